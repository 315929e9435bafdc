"""Chi-square gates and robust losses."""

import math
from collections.abc import Sequence
from functools import cache

import torch
from scipy.special import betaln, chdtri
from torch import Tensor

from torch6d._checks import constant_when_compiled

LOSSES = ("none", "huber", "cauchy")
# Within this share of Gaussian errors a robust loss is exactly quadratic, and costs no efficiency.
CORE_LEVEL = 0.99
_UNREACHABLE = 1e30
# The likelihood takes this share of the measurements as outliers. On each axis their errors follow Student's t, with
# this few degrees of freedom and this squared width. They span decades, and then say next to nothing of the noise.
OUTLIER_SHARE, _TAIL_DOF, _TAIL_WIDTH = 0.01, 0.3, 0.3
_TAIL_COST = math.log(_TAIL_WIDTH) + 2 * float(betaln(0.5, _TAIL_DOF / 2))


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


def outlier_cost(spread: Tensor, values: Tensor, log_det_information: Tensor, dof: Tensor) -> Tensor:
    """−2 log-likelihood of rejected ``values`` ``[..., n]`` of unit noise, for a prediction of this ``spread``.

    It is a density, so rejecting never pays; and each axis has its own tail, so no outlier bends the others' noise.
    """
    variance = 1 + spread.diagonal(dim1=-2, dim2=-1)
    tails = (1 + _TAIL_DOF) * (1 + values.square() / (_TAIL_WIDTH * variance)).log() + variance.log()
    return tails.sum(-1) - log_det_information + dof * _TAIL_COST - 2 * math.log(OUTLIER_SHARE)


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
