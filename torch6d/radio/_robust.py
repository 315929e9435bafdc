"""Chi-square gates and robust losses."""

from functools import cache

import torch
from scipy.special import chdtri
from torch import Tensor

# Within this share of Gaussian errors a robust loss is exactly quadratic, and costs no efficiency.
CORE_LEVEL = 0.99
_UNREACHABLE = 1e30


@cache
def chi_square_limits(level: float | None) -> tuple[float, ...]:
    """The quantiles for 0 to 7 degrees of freedom; with no level, limits that nothing reaches."""
    return tuple(_UNREACHABLE if level is None else float(chdtri(max(dof, 1), 1 - level)) for dof in range(8))


def limit_for(limits: tuple[float, ...], dof: Tensor) -> Tensor:
    limit = torch.full_like(dof, limits[1])
    for count in range(2, 8):  # plain numbers, so that no table has to reach the device
        limit = torch.where(dof == count, limits[count], limit)
    return limit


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
