"""The density of a range's error, where the direct path may be blocked.

The numbers ``[..., 4]`` are a hazard and its growth for each metre, so that a path is direct with probability
``exp(−hazard)``; and a blocked path's median excess (m) and its growth for each metre.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import LOG_2PI

# The excess is the size of a Student's t with three degrees of freedom: its median, and its density at zero.
_MEDIAN, _PEAK = 0.7648923284043453, 4 / (math.pi * math.sqrt(3))
# No blockage shortens a range, so nothing changes below this many standard deviations.
_SHORTEST = -4.0
_ANY_ANGLE = -math.log(4 * math.pi) / 2  # the log-density on each axis of a sphere
_LEAST_SHARE, _LEAST_WEIGHT = 1e-30, 1e-12


def _hazard(distance: Tensor, numbers: Tensor) -> Tensor:
    return numbers[..., 0] + numbers[..., 1] * distance.clamp(min=0)


def log_densities(
    error: Tensor, variance: Tensor, distance: Tensor, numbers: Tensor
) -> tuple[Tensor, Tensor]:
    """Of an error (m) and a direct path, and of it and a blocked one. ``variance`` is that of a direct path's error.

    The second is Azzalini's skew-t density, which stands for the sum of the noise and the excess.
    """
    hazard, distance = _hazard(distance, numbers), distance.clamp(min=0)
    width = variance + ((numbers[..., 2] + numbers[..., 3] * distance) / _MEDIAN).square()
    direct = -hazard - (error.square() / variance + variance.log() + LOG_2PI) / 2
    side = (1 + ((error * variance.rsqrt()).clamp(min=_SHORTEST) / math.sqrt(2)).erf()) / 2
    peak = (-(-hazard).expm1()).clamp(min=_LEAST_SHARE) * _PEAK * side
    return direct, peak.log() - width.log() / 2 - 2 * (1 + error.square() / (3 * width)).log()


class Direct(NamedTuple):
    """The Gaussian factor that stands for a path: a weight on its information, and a cost (−2 log-likelihood).

    It moves a prediction as the direct path would, times the probability that it is direct, and has the mixture's
    likelihood. A blocked path moves nothing: its excess lasts, and would pull the same way at every step.
    """

    weight: Tensor
    cost: Tensor


def _mixed(direct: Tensor, blocked: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The weight, and the mixture's log-density."""
    most = torch.maximum(direct, blocked).detach()
    total = most + ((direct - most).exp() + (blocked - most).exp()).log()
    share = (direct - total).exp()
    return (share / (1 + (1 - share) * spread)).clamp(min=_LEAST_WEIGHT), total


def as_direct(value: Tensor, spread: Tensor, root: Tensor, distance: Tensor, numbers: Tensor) -> Direct:
    """Of a bare range.

    Args:
        value, spread: its residual and the variance of its prediction, at unit noise.
        root: of its information (1/m); 0 where none is measured.
    """
    variance, is_measured = 1 + spread, root > 0
    value, std = torch.maximum(value, _SHORTEST * variance.sqrt()), 1 / torch.where(is_measured, root, 1.0)
    weight, total = _mixed(*log_densities(value * std, variance * std.square(), distance, numbers), spread)
    gain = 1 + weight * spread
    cost = -2 * (total + std.log()) - LOG_2PI - weight * value.square() / gain - gain.log()
    return Direct(torch.where(is_measured, weight, 1.0), torch.where(is_measured, cost, 0.0))


def with_angles(
    bare: Direct,
    ranged: tuple[Tensor, Tensor, Tensor, Tensor, Tensor],
    rank: Tensor,
    log_det: Tensor,
    squared: Callable[[Tensor], Tensor],
) -> Direct:
    """Of a path that may have angles too. If it is blocked, they point anywhere.

    Args:
        bare: ``as_direct`` of the arguments ``ranged``.
        log_det: of the path's information.
        squared: for a weight on that, the NIS plus the log-determinant of the innovation's whitened covariance.
    """
    value, spread, root, distance, numbers = ranged
    std = 1 / torch.where(root > 0, root, 1.0)
    blocked = log_densities(value * std, (1 + spread) * std.square(), distance, numbers)[1]
    volume = rank * LOG_2PI - log_det
    direct = -_hazard(distance, numbers) - (squared(torch.ones_like(value)) + volume) / 2
    weight, total = _mixed(direct, blocked + (rank - 1) * _ANY_ANGLE, spread)
    has_both, cost = (root > 0) & (rank > 1), -2 * total - volume - squared(weight)
    return Direct(torch.where(has_both, weight, bare.weight), torch.where(has_both, cost, bare.cost))
