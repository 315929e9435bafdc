"""Chi-square gates and robust losses."""

from collections.abc import Sequence
from functools import cache

import torch
from scipy.special import chdtri
from torch import Tensor

from torch6d._checks import constant_when_compiled

LOSSES = ("none", "huber", "cauchy")
# Within this share of Gaussian errors a robust loss is exactly quadratic, and costs no efficiency.
CORE_LEVEL = 0.99
_UNREACHABLE = 1e30
# Of the errors beyond a gate, the share that is over x times as far out is x to the minus this. Outliers span
# decades, and a tail so heavy lets them say next to nothing of the noise.
TAIL_INDEX = 0.3


@cache
def _quantiles(level: float | None, most: int) -> tuple[float, ...]:
    return tuple(
        _UNREACHABLE if level is None else float(chdtri(max(dof, 1), 1 - level)) for dof in range(most + 1)
    )


@constant_when_compiled
def chi_square_limits(level: float | None, most: int = 7) -> tuple[float, ...]:
    """The quantiles for 0 to ``most`` degrees of freedom; with no level, limits that nothing reaches."""
    return _quantiles(level, most)


def limit_for(limits: Sequence[float | Tensor], dof: Tensor) -> Tensor:
    limit = torch.zeros_like(dof) + limits[0]
    for count in range(2, len(limits)):  # plain numbers, so that no table has to reach the device
        limit = torch.where(dof == count, limits[count], limit)
    return limit


def tail_loss(squared: Tensor, limit: Tensor, dof: Tensor) -> Tensor:
    """What stands for a squared error beyond the gate's ``limit``.

    It must go on rising: were it flat, the density would have no finite mass, and rejecting would pay.
    """
    return limit + (dof + TAIL_INDEX) * (squared / limit).clamp(min=1).log()


def robust_loss(kind: str, squared: Tensor, core: Tensor) -> tuple[Tensor, Tensor]:
    """The loss of a squared error, and its slope, which is the error's weight."""
    if kind == "none":
        return squared, torch.ones_like(squared)
    ratio = (squared / core).clamp(min=1)
    if kind == "huber":
        tail, weight = 2 * (ratio.sqrt() - 1), ratio.rsqrt()
    else:
        tail, weight = 2 * ((1 + ratio) / 2).log(), 2 / (1 + ratio)
    return torch.minimum(squared, core) + core * tail, weight
