"""Gates and robust losses, for any sensor."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch6d._checks import check_choice, check_probability
from torch6d._linalg import LOG_2PI
from torch6d._options import Check, optional
from torch6d.filters._core._step import Core
from torch6d.radio._robust import LOSSES, limit_for, robust_loss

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
