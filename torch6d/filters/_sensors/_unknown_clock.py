"""A clock whose bias is unknown, as at the start or at every epoch, leaves only the differences of the ranges.

No variance is wide enough for any offset and yet safe from rounding. So the bias is first moved to the ranges' median
residual. The gate then takes it as well known as that one range, and the update as a thousand times less so.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import LOG_2PI, diagonal

# A bias is unknown from this variance (m²) on.
_UNKNOWN = 1e15
_WIDENING = 1e6


class Lead(NamedTuple):
    """A link's shortest range less its prediction, infinite if it has none; and that range's information."""

    residual: Tensor
    weight: Tensor


def is_unknown(variance: Tensor) -> Tensor:
    return variance >= _UNKNOWN


def lead_of(distance: Tensor, weight: Tensor, expected: Tensor) -> Lead:
    return Lead(torch.where(weight > 0, distance - expected, torch.inf).detach(), weight)


def centre(
    bias: Tensor, variance: Tensor, median: Lead, pose_covariance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether the bias is moved; and then the bias, and its variance for the gate."""
    moves = is_unknown(variance) & (median.residual < torch.inf)
    spread = 1 / median.weight + diagonal(pose_covariance)[..., :3].sum(-1).detach()
    return (
        moves,
        torch.where(moves, (bias + median.residual).detach(), bias),
        torch.where(moves, spread, variance),
    )


def widen(variance: Tensor, moved: Tensor) -> Tensor:
    return torch.where(moved, variance * _WIDENING, variance)


def settle(after: Tensor, before: Tensor, moved: Tensor, log_gain: Tensor, dof: Tensor) -> Any:
    """The bias's variance, and the scores of the differences alone. If no range was used, it stays unknown."""
    is_found = moved & (after < before / 2)
    log_gain = log_gain - torch.where(is_found, before.detach().log() + LOG_2PI, 0.0)
    return torch.where(moved & ~is_found, 10 * _UNKNOWN, after), log_gain, dof - is_found.to(dof.dtype)
