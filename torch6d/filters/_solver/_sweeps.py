"""The linear problem's Kalman filter, and its smoother in the form of Bryson and Frazier, which inverts no matrix.

``δ_t = F_t·δ_(t−1) + shift_t + w_t`` with ``w_t ~ N(0, Q_t)``, and ``value = row·δ_t + unit noise``. Both sweeps take
several columns of shifts and values at once, since they share the gains. The start is known exactly.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._engine import Program, Recurrence, Rows, View
from torch6d._linalg import dot, matvec, mirror, outer

# A column that decays would reach subnormal numbers, which are slow.
_FLOOR = 1e-100


class Filtered(NamedTuple):
    """``[B, T, ...]``, after each step's rows."""

    means: Tensor  # [column, n]
    covariance: Tensor  # [n, n]
    innovations: Tensor  # [row, column], whitened
    gains: Tensor  # [row, n]
    scales: Tensor  # [row], one over the innovation's standard deviation


class Smoothed(NamedTuple):
    """``[B, T, ...]``. The last three are second moments, and are left out unless they are asked for."""

    corrections: Tensor  # [column, n], what later rows add to the filter's means
    costates: Tensor  # [column, n]: λ, with the smoothed process noise Q·λ
    residuals: Tensor  # [row, column]
    covariance: Tensor | None = None  # [n, n]
    costate_covariance: Tensor | None = None  # [n, n]
    residual_variances: Tensor | None = None  # [row]


def _square(rows: Rows) -> View:
    return rows.block(0, rows.shape * 2)


def _sandwich(p: Program, transform: View, matrix: Rows) -> None:
    """``matrix ← transform·matrix·transformᵀ``, a vector at a time to keep the code short."""
    (size,), half = matrix.shape, p.rows(matrix.count, *matrix.shape)
    with p.loop(size) as j:
        p.call(matvec, transform, matrix[j], into=half[j])
    with p.loop(size) as j:
        p.call(matvec, transform, half.block(j, (size, size))[:, 0], into=matrix[j])


def _downdate(covariance: Tensor, row: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    spread = matvec(covariance, row)
    share = 1 / (1 + dot(row, spread))
    return mirror(covariance - outer(spread * share, spread)), spread * share, share.sqrt()


def _innovate(mean: Tensor, value: Tensor, row: Tensor, gain: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    surprise = value - dot(row, mean)
    return mean + gain * surprise, surprise * scale


def _describe_filter(p: Program, size: int) -> None:
    columns, count, shifted, valued = (p.size(name) for name in ("columns", "rows", "shifted", "valued"))
    means = p.read("start", p.rows(columns, size, carried=True))
    covariance = p.rows(size, size, carried=True)
    p.each_step()
    jacobian, noise = (p.read(name, p.new(size, size)) for name in ("jacobian", "noise"))
    _sandwich(p, jacobian, covariance)
    p.update(_square(covariance), lambda old, noise: mirror(old + noise), noise)
    with p.loop(columns) as c:
        p.update(means[c], lambda mean, jacobian: matvec(jacobian, mean) + _FLOOR, jacobian)
    with p.loop(shifted) as c:
        p.update(means[c], torch.add, p.read("shifts", p.new(size), c))

    innovations, gains, scales = p.rows(count * columns), p.rows(count, size), p.rows(count)
    with p.loop(count) as r:
        row, values = p.read("rows", p.new(size), r), p.read("values", p.rows(valued), r)
        p.call(_downdate, _square(covariance), row, into=(_square(covariance), gains[r], scales[r]))
        for start, stop in ((0, valued), (valued, columns)):
            with p.loop(stop, start=start) as c:
                value, into = values[c] if stop is valued else 0.0, (means[c], innovations[r * columns + c])
                p.call(_innovate, means[c], value, row, gains[r], scales[r], into=into)
    p.write("means", means)
    p.write("covariance", covariance)
    p.write("innovations", innovations, (count, columns))
    p.write("gains", gains)
    p.write("scales", scales)


def _recede(
    costate: Tensor, innovation: Tensor, row: Tensor, gain: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    residual = innovation * scale - dot(gain, costate)
    return costate + row * residual, residual


def _recede_moment(moment: Tensor, row: Tensor, gain: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    along = matvec(moment, gain)
    variance = scale * scale + dot(gain, along)
    return mirror(moment + outer(row, variance * row - along) - outer(along, row)), variance


def _describe_smoother(p: Program, size: int, has_moments: bool) -> None:
    columns, count = p.size("columns"), p.size("rows")
    costates, moment = p.rows(columns, size, carried=True), p.rows(size, size, carried=has_moments)
    p.each_step()
    covariance, corrections = p.read("covariance", p.new(size, size)), p.rows(columns, size)
    with p.loop(columns) as c:
        p.call(matvec, covariance, costates[c], into=corrections[c])
    p.write("corrections", corrections)
    if has_moments:
        explained = p.rows(size, size)
        p.copy(moment, explained)
        _sandwich(p, covariance, explained)
        p.write("smoothed covariance", p.call(lambda a, b: mirror(a - b), covariance, _square(explained)))

    residuals, variances = p.rows(count * columns), p.rows(count)
    with p.loop(count) as from_end:
        r = count - 1 - from_end
        given = p.read("rows", p.new(size), r), p.read("gains", p.new(size), r), p.read("scales", p.new(), r)
        innovations = p.read("innovations", p.rows(columns), r)
        with p.loop(columns) as c:
            p.call(
                _recede, costates[c], innovations[c], *given, into=(costates[c], residuals[r * columns + c])
            )
        if has_moments:
            p.call(_recede_moment, _square(moment), *given, into=(_square(moment), variances[r]))
    p.write("costates", costates)
    p.write("residuals", residuals, (count, columns))

    jacobian = p.read("jacobian", p.new(size, size))
    back = View(jacobian.buffer, jacobian.base, jacobian.entries.T, jacobian.dtype)
    with p.loop(columns) as c:
        p.update(costates[c], lambda costate, back: matvec(back, costate), back)
    if has_moments:
        p.write("costate covariance", moment)
        p.write("residual variances", variances)
        _sandwich(p, back, moment)


_FILTER = Recurrence("the solver's filter", _describe_filter)
_SMOOTHER = Recurrence("the solver's smoother", _describe_smoother, reverse=True)


def filter_columns(jacobian: Tensor, noise: Tensor, shifts: Tensor, rows: Tensor, values: Tensor) -> Filtered:
    """The forward sweep. After the columns of ``values`` come ``n`` more: the responses to each axis of the start.

    Args:
        jacobian, noise: ``[B, T, n, n]``, ``F`` and ``Q``.
        shifts: ``[B, T, column, n]``, for the first so many columns.
        rows, values: ``[B, T, row, n]`` and ``[B, T, row, column]``.
    """
    size, valued = jacobian.shape[-1], values.shape[-1]
    start = torch.eye(valued + size, dtype=values.dtype, device=values.device)[None, None, :, valued:]
    arrays = {
        "jacobian": jacobian,
        "noise": noise,
        "shifts": shifts,
        "rows": rows,
        "values": values,
        "start": start,
    }
    sizes = {"columns": valued + size, "rows": rows.shape[2], "shifted": shifts.shape[2], "valued": valued}
    return Filtered(**_FILTER.run(arrays, sizes, size))


def smooth_columns(
    jacobian: Tensor, rows: Tensor, filtered: Filtered, mix: Tensor, moments: bool
) -> Smoothed:
    """The backward sweep, for the sums of the filter's columns that ``mix`` ``[B, column, sum]`` gives."""
    innovations = (filtered.innovations.flatten(1, 2) @ mix).unflatten(1, rows.shape[1:3])
    arrays = {"jacobian": jacobian, "rows": rows, "innovations": innovations}
    arrays |= {"covariance": filtered.covariance, "gains": filtered.gains, "scales": filtered.scales}
    found = _SMOOTHER.run(
        arrays, {"columns": mix.shape[-1], "rows": rows.shape[2]}, jacobian.shape[-1], moments
    )
    second = map(found.get, ("smoothed covariance", "costate covariance", "residual variances"))
    return Smoothed(found["corrections"], found["costates"], found["residuals"], *second)
