"""The linearised problem: sweeps along each chain, and the dense system of the constants that they leave.

A chain's columns are the data, the unknowns that all chains share, its own constant states, and its first moving ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import cholesky, diagonal, eye, log_det, whiten
from torch6d.filters._solver._chain import Measured, Start
from torch6d.filters._solver._motion import Dynamics
from torch6d.filters._solver._sweeps import Filtered, Smoothed, filter_columns, smooth_columns

# A direction is unmeasured below this share of its axes' information. Rounding alone gives a thousandth of that.
_UNMEASURED = 1e-11


class Slopes(NamedTuple):
    """By the shared unknowns, in units of their priors."""

    defect: Tensor  # [B, T, unknown, n]
    values: Tensor  # [B, T, row, unknown]


class Factors(NamedTuple):
    """A chain, linearised."""

    start: Start
    dynamics: Dynamics
    measured: Measured


class _Swept(NamedTuple):
    factors: Factors
    rows: Tensor
    filtered: Filtered
    information: Tensor  # [B, column, column], of the data alone


def _sweep(factors: Factors, slopes: Slopes | None, damping: Tensor | None) -> _Swept:
    (jacobian, noise, defect), (rows, values, weights, *_) = factors.dynamics, factors.measured
    size, shifts, columns = defect.shape[-1], [defect[:, :, None]], [values[..., None]]
    if slopes is not None:
        shifts, columns = [*shifts, slopes.defect], [*columns, slopes.values]
    values = torch.cat([*columns, -rows[..., size:]], -1) * weights[..., None]
    rows = rows[..., :size] * weights[..., None]
    if damping is not None:  # each pose is measured where it is, by a share of what the sensors say of it
        root = (damping * rows[..., :6].square().sum((2, 3)).mean(1) / 6).sqrt()
        held = (root[:, None, None, None] * eye(size, rows)[:6]).expand(-1, rows.shape[1], -1, -1)
        rows, values = torch.cat([rows, held], 2), torch.nn.functional.pad(values, (0, 0, 0, 6))
    filtered = filter_columns(jacobian, noise, -torch.cat(shifts, 2), rows, values)
    innovations = filtered.innovations.flatten(1, 2)
    return _Swept(factors, rows, filtered, innovations.mT @ innovations)


def _with_prior(information: Tensor, start: Start, size: int) -> Tensor:
    """The normal equations of a chain with ``size`` moving states."""
    shared = information.shape[-1] - start.rows.shape[-1]
    rows = torch.cat(
        [torch.nn.functional.pad(start.values[..., None], (0, shared - 1)), start.rows.roll(-size, -1)], -1
    )
    return information + rows.mT @ rows


def _eliminate(normal: Tensor, kept: int) -> tuple[Tensor, Tensor, Tensor]:
    """The first columns' system once the others are solved for; the root of the others'; and their coupling."""
    root = cholesky(normal[..., kept:, kept:])
    coupling = whiten(root, normal[..., kept:, :kept])
    return normal[..., :kept, :kept] - coupling.mT @ coupling, root, coupling


def _back_substitute(root: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root.mT, right, upper=True)


class Marginals(NamedTuple):
    """One chain's posterior, by the sums of columns in ``mix``: the step, and then a root of the constants' spread."""

    swept: _Swept
    mix: Tensor  # [B, column, sum]
    smoothed: Smoothed

    @property
    def information(self) -> Tensor:
        return self.swept.information

    def _responses(self, sums: slice) -> Tensor:
        """``[B, T + 1, N, sum]``, the deviations that these sums give."""
        mix, (_, steps, _, size) = self.mix[..., sums], self.swept.filtered.means.shape
        own = mix[:, None, -self.swept.factors.start.rows.shape[-1] :]
        means = self.swept.filtered.means
        if mix.shape[-1] == 1:  # one product for each track, with no copy
            moving = (means.flatten(2) @ (mix[..., None] * eye(size, mix)).flatten(1, 2))[..., None]
        else:
            moving = torch.einsum("btcn,bcs->btns", means, mix)
        moving = moving + self.smoothed.corrections[:, :, sums].mT
        moving = torch.cat([own[:, :, -size:], moving], 1)
        return torch.cat([moving, own[:, :, :-size].expand(-1, steps + 1, -1, -1)], 2)

    @property
    def step(self) -> Tensor:
        """``[B, T + 1, N]``, to the optimum of the linearised problem."""
        return self._responses(slice(1))[..., 0]

    def covariances(self) -> Tensor:
        """``[B, T, N, N]``, marginal over all else."""
        assert self.smoothed.covariance is not None
        responses, size = self._responses(slice(1, None))[:, 1:], self.smoothed.covariance.shape[-1]
        found = responses @ responses.mT
        found[..., :size, :size] += self.smoothed.covariance
        return found

    def first_covariance(self) -> Tensor:
        """``[B, N, N]``, of the state at the prior's step."""
        own, size = self.swept.factors.start.rows.shape[-1], self.smoothed.costates.shape[-1]
        root = self.mix[:, -own:, 1:].roll(size, 1)
        return root @ root.mT

    def unmeasured(self) -> Tensor:
        """``[B]``: in how many directions the track can move as a whole, with no cost but its prior's."""
        own = self.swept.factors.start.rows.shape[-1]
        shift = self.smoothed.costates.shape[-1]
        information = self.information[:, -own:, -own:].roll((shift, shift), (1, 2)).detach()
        scale = diagonal(information).clone()
        scale[:, :6] = scale[:, :6].amax(-1, keepdim=True)  # with a metre for a radian
        return count_unmeasured(information, scale) - count_unmeasured(information[:, 6:, 6:], scale[:, 6:])


def count_unmeasured(information: Tensor, scale: Tensor) -> Tensor:
    unit = scale.clamp(min=torch.finfo(scale.dtype).tiny).rsqrt()
    return (
        torch.linalg.eigvalsh((information * unit[..., None] * unit[..., None, :]).nan_to_num(0, 0, 0))
        < _UNMEASURED
    ).sum(-1)


class Posterior(NamedTuple):
    """The shared unknowns are in units of their priors."""

    chains: list[Marginals]
    step: Tensor  # [unknown]
    root: Tensor  # [unknown, unknown], of their covariance
    information: Tensor  # [1 + unknown, 1 + unknown], of the data on them, after all else is solved for


def solve_linear(
    factors: Sequence[Factors],
    slopes: Sequence[Slopes | None],
    unknowns: Tensor,
    damping: Tensor | None,
    moments: bool,
) -> Posterior:
    """``unknowns`` are their distances from their priors' means. ``moments`` adds what covariances need."""
    count = len(unknowns)
    swept = [_sweep(own, slope, damping) for own, slope in zip(factors, slopes, strict=True)]
    parts = [
        _eliminate(_with_prior(each.information, each.factors.start, each.rows.shape[-1]), 1 + count)
        for each in swept
    ]
    reduced, axes = torch.stack([part[0].sum(0) for part in parts]).sum(0), eye(1 + count, unknowns)
    normal = reduced[1:, 1:] + axes[1:, 1:]
    if damping is not None and count:  # as the poses are, by a share of what the data says of them
        normal = normal + damping * diagonal(normal).mean() * axes[1:, 1:]
    inverse_root = _back_substitute(torch.linalg.cholesky_ex(normal)[0], axes[1:, 1:])
    step = -inverse_root @ (inverse_root.mT @ (reduced[1:, 0] + unknowns))
    shared = torch.cat([axes[:1], torch.cat([step[:, None], inverse_root], 1)])[:, : None if moments else 1]

    chains = []
    for each, (_, root, coupling) in zip(swept, parts, strict=True):
        spread = eye(root.shape[-1], root).expand_as(root)[..., : None if moments else 0]
        own = _back_substitute(root, torch.cat([-coupling @ shared, spread], -1))
        mix = torch.cat(
            [torch.nn.functional.pad(shared, (0, spread.shape[-1])).expand(len(own), -1, -1), own], 1
        )
        chains.append(
            Marginals(
                each,
                mix,
                smooth_columns(each.factors.dynamics.jacobian, each.rows, each.filtered, mix, moments),
            )
        )
    return Posterior(chains, step, inverse_root, reduced)


def column_moments(information: Tensor, start: Start, size: int) -> tuple[Tensor, Tensor]:
    """The step ``[..., N]`` to the optimum and the covariance, of a chain's constants and its first moving states.

    The arguments are as for ``log_evidence``, with no shared unknowns.
    """
    normal = _with_prior(information, start, size)
    covariance = torch.cholesky_inverse(cholesky(normal[..., 1:, 1:]))
    return -(covariance @ normal[..., 1:, :1])[..., 0], covariance


def log_evidence(information: Tensor, start: Start, size: int) -> Tensor:
    """Of a chain's data under the priors ``[...]``, up to a constant. Any shared unknowns stay where they are.

    Args:
        information: of ``Marginals``, or the ``Posterior``'s with a ``size`` of 0.
    """
    normal = _with_prior(information, start, size)
    left, root, _ = _eliminate(normal, normal.shape[-1] - start.rows.shape[-1])
    return start.rows.slogdet()[1] - (left[..., 0, 0] + log_det(root)) / 2
