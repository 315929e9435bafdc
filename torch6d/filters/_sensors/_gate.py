"""Gates and robust losses, for any sensor."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch6d._checks import check_choice, check_probability
from torch6d._linalg import LOG_2PI, cholesky, diagonal, eye, symmetrize, whiten
from torch6d._linalg import log_det as log_det_of
from torch6d._options import Check, optional
from torch6d.filters._core._linear import innovation_size
from torch6d.filters._core._step import Core
from torch6d.radio._blockage import Direct, as_direct
from torch6d.radio._robust import CORE_LEVEL, LOSSES, chi_square_limits, limit_for, outlier_cost, robust_loss

GATE_OPTIONS: dict[str, Check] = {
    "gate": optional(check_probability),
    "loss": partial(check_choice, choices=LOSSES),
}


def as_settings(**tables: Sequence[float]) -> dict[str, float]:
    """Tables of limits by degrees of freedom, as a step's settings."""
    return {f"{name} {dof}": limit for name, table in tables.items() for dof, limit in enumerate(table)}


def read_limits(core: Core, name: str, most: int) -> list[Any]:
    return [core.number(f"{name} {dof}") for dof in range(most + 1)]


def weigh(
    loss: str, squared: Tensor, rank: Tensor, log_det_information: Tensor, used: Tensor, cores: Sequence[Any]
) -> tuple[Tensor, Tensor, Tensor]:
    """A measurement's weight, its root, and what it costs (−2 log-likelihood) beyond its weighted innovation."""
    value, weight = robust_loss(loss, squared, limit_for(cores, rank))
    cost = value - weight * squared - log_det_information + rank * LOG_2PI
    return torch.where(used, weight, 0.0), torch.where(used, weight.sqrt(), 0.0), torch.where(used, cost, 0.0)


def whiten_apart(slopes: Tensor, residual: Tensor, std: Tensor, valid: Tensor) -> tuple[Tensor, ...]:
    """Rows and values with unit noise, the log-determinant of the information, and how many were measured."""
    measured = valid & (std != torch.inf)
    std = torch.where(measured, torch.where(std > 0, std, torch.nan), 1.0)
    # Constant zeros stay, so that a kernel leaves out the states that the model does not touch.
    rows, values = torch.where(measured[..., None], -slopes, 0.0), torch.where(measured, residual, 0.0)
    return rows / std[..., None], values / std, -2 * std.log().sum(-1), measured.sum(-1).to(std.dtype)


def whiten_jointly(slopes: Tensor, residual: Tensor, covariance: Tensor, valid: Tensor) -> tuple[Tensor, ...]:
    """The same for a covariance. What is not measured leaves the marginal of the rest."""
    measured = valid & (diagonal(covariance) != torch.inf)
    kept = torch.where(
        measured[..., None] & measured[..., None, :], covariance, eye(valid.shape[-1], residual)
    )
    factor = cholesky(symmetrize(kept))
    rows, values = torch.where(measured[..., None], -slopes, 0.0), torch.where(measured, residual, 0.0)
    whitened = whiten(factor, rows), whiten(factor, values[..., None])[..., 0]
    return *whitened, -log_det_of(factor), measured.sum(-1).to(factor.dtype)


def weigh_ranges(values: Tensor, spread: Tensor, std: Tensor, valid: Tensor, numbers: Tensor) -> Direct:
    """For the whitened residuals ``[..., m]`` of a user's ranges, whose distances are unknown."""
    root = torch.where(valid, 1 / torch.where(valid, std, 1.0), 0.0)
    return as_direct(values, spread, root, torch.zeros_like(values), numbers[..., None, :])


def _thinned(
    spread: Tensor, rows: Tensor, values: Tensor, log_det: Tensor, *given: Tensor
) -> tuple[Tensor, ...]:
    """With the ranges' factors in their place; and the mean weight of those that were measured."""
    weight, cost = weigh_ranges(values, diagonal(spread), *given)
    root, measured = weight.sqrt(), (given[1] & (given[0] != torch.inf)).to(weight.dtype)
    mean = (weight * measured).sum(-1) / measured.sum(-1).clamp(min=1)
    return rows * root[..., None], values * root, log_det - cost.sum(-1), mean


def _ungated(log_det: Tensor, rank: Tensor) -> tuple[Tensor, ...]:
    return rank * LOG_2PI - log_det, rank, rank < 0, (rank > 0).to(rank.dtype)


def _gate(
    loss: str,
    spread: Tensor,
    rows: Tensor,
    values: Tensor,
    log_det: Tensor,
    rank: Tensor,
    limits: Sequence[Any],
) -> tuple[Tensor, ...]:
    nis = innovation_size(spread, values)[0]
    rejected = nis > limit_for(limits[0], rank)
    used = (rank > 0) & ~rejected
    weight, scale, cost = weigh(loss, nis, rank, log_det, used, limits[1])
    cost = torch.where(rejected, outlier_cost(spread, values, log_det, rank), cost)
    return rows * scale[..., None, None], values * scale[..., None], cost, rank * used, rejected, weight


def gated_update(
    core: Core,
    linearized: Sequence[Any],
    loss: str,
    gate: Sequence[Any] | None,
    *,
    has_covariance: bool = False,
) -> dict[str, Any]:
    """Update from a residual's Jacobian, the residual, its standard deviations or covariance, and its mask.

    ``gate`` holds the limits by degrees of freedom, if there is one. Gives the diagnostics.
    """
    rows, values, log_det, rank = core.call(whiten_jointly if has_covariance else whiten_apart, *linearized)
    if is_blocked := core.has("blockage"):
        given = *linearized[2:], core.read("blockage", 4)
        rows, values, log_det, direct = core.call(_thinned, core.spread(rows), rows, values, log_det, *given)
    if gate is None and loss == "none":  # the innovation's own factor would grow with the cube of its size
        cost, dof, rejected, weight = core.call(_ungated, log_det, rank)
    else:
        most = values.shape[-1]
        limits = gate or chi_square_limits(None, most), chi_square_limits(CORE_LEVEL, most)
        gated = core.call(_gate, loss, core.spread(rows), rows, values, log_det, rank, limits)
        rows, values, cost, dof, rejected, weight = gated
    weight = core.call(torch.mul, weight, direct) if is_blocked else weight
    nis, log_gain = core.correct_by(rows, values)
    log_likelihood = core.call(lambda *terms: -sum(terms) / 2, nis, log_gain, cost)
    return {"log_likelihood": log_likelihood, "nis": nis, "dof": dof, "rejected": rejected, "weight": weight}
