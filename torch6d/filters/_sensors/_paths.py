"""What the channel update does with one path. Both back ends run these, on any batch shape.

A link sees a few states: the pose's error, and then its ``Offsets``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import (
    LOG_2PI,
    block_scale,
    diagonal,
    dot,
    eye,
    join,
    log_det_of_root,
    matvec,
    outer,
    pivoted_root,
    sandwich,
)
from torch6d._record import pad_right
from torch6d.filters._core._linear import innovation_size
from torch6d.filters._sensors._gate import weigh
from torch6d.radio._blockage import Direct, as_direct, with_angles
from torch6d.radio._kinds import CHANNEL_BLOCKS
from torch6d.radio._residuals import clean_path, on_wrong_side, path_residual
from torch6d.radio._robust import limit_for, outlier_cost

# A candidate that is clearly longer than another pays this much of −2 log-likelihood: 2 log 100. It is not
# infinite, because the shorter one may be a false alarm.
LONGER_PENALTY = 9.210340371976184
# No path is shorter than the direct one, so one this far below the prediction contradicts it.
UNDERCUT_SIGMAS = 4.0
# A rejected link may just be blocked if its shortest path lies this many of its own standard deviations
# above the prediction. The prediction's spread is left out, or every long outage would look like a loss.
BLOCKED_SIGMAS = 5.0


class Limits(NamedTuple):
    """Each table holds a chi-square quantile for 0 to 7 degrees of freedom."""

    gate: Sequence[Any]
    narrowest: Sequence[Any]
    core: Sequence[Any]
    clutter_cost: Any  # of a rejection, for each dimension; infinite to take the heavy tail


class Candidate(NamedTuple):
    parameters: Tensor  # [..., 7]
    kind: Tensor  # [..., 2]
    root: Tensor  # [..., size, size], of the information
    log_det: Tensor
    rank: Tensor


class Fit(NamedTuple):
    """How a candidate fits the prediction."""

    nis: Tensor
    cost: Tensor  # by which one is chosen; infinite outside the gate
    rejection_cost: Tensor  # −2 log-likelihood
    on_wrong_side: Tensor


class RangeSigns(NamedTuple):
    """Whether any of a link's candidates has a range, is shorter than the direct path can be, or is not too long."""

    measured: Tensor
    undercuts: Tensor
    is_near: Tensor


def read_candidate(
    parameters: Tensor, information: Tensor, valid: Tensor, kind: Tensor, size: int = 7
) -> Candidate:
    """``size`` 1 is for a bare range, which is common and needs far less work."""
    parameters, information = clean_path(parameters, information, valid, kind)
    # A bare range has no gradient by its coupling to directions, whichever size it is taken at.
    is_range = eye(7, information)[0] > 0
    has_direction = pad_right(diagonal(information)[..., 1:].sum(-1) > 0, 2)
    information = torch.where(has_direction | (is_range == is_range[:, None]), information, 0.0)[
        ..., :size, :size
    ]
    root, kept, _ = pivoted_root(information, block_scale(information, CHANNEL_BLOCKS[:size]))
    return Candidate(parameters, kind, root, log_det_of_root(root, kept), kept.sum(-1).to(root.dtype))


def with_noise_scale(information: Tensor, scale: Tensor) -> Tensor:
    """For factors ``[..., 2]`` on the standard deviations of the range and of the directions."""
    inverse = 1 / scale
    factors = torch.where(eye(information.shape[-1], information)[0] > 0, inverse[..., :1], inverse[..., 1:])
    return information * outer(factors, factors)


def range_weight(information: Tensor, valid: Tensor) -> Tensor:
    return torch.where(valid, information[..., 0, 0], 0.0).detach()


def _by_correction(slopes: Tensor, slope: Tensor) -> Tensor:
    return join([slopes[..., :6] @ slope, slopes[..., 6:]], -1, 2)


def linearize_path(candidate: Candidate, expected: Tensor, slopes: Tensor) -> tuple[Tensor, ...]:
    """The residual and its Jacobian by the link's states; then both with unit noise."""
    residual, jacobian = path_residual(
        candidate.parameters, candidate.kind, expected, slopes, expected.new_zeros(())
    )
    whitening, size = candidate.root.mT, candidate.root.shape[-2]
    return residual, jacobian, matvec(whitening, residual[..., :size]), whitening @ jacobian[..., :size, :]


def range_axis(root: Tensor) -> tuple[Tensor, Tensor]:
    """The direction in which a longer range moves the whitened residual, and by how much for a metre."""
    squared = dot(root[..., 0, :], root[..., 0, :])
    length = torch.where(squared > 0, squared, 1.0).sqrt()
    return root[..., 0, :] / length[..., None], torch.where(squared > 0, length, 0.0)


def weigh_blockage(
    candidate: Candidate, link: tuple[Tensor, Tensor], offset: Tensor, covariance: Tensor, numbers: Tensor
) -> Direct:
    """A path's factor, by the prediction.

    Args:
        offset: what the clock and the biases add to the ``link``'s range.
        covariance: of the link's states.
    """
    (axis, root), (_, _, values, rows) = range_axis(candidate.root), linearize_path(candidate, *link)
    predicted = sandwich(rows, covariance)
    spread = dot(axis, matvec(predicted, axis)).clamp(min=0)
    bare = as_direct(*(ranged := (dot(axis, values), spread, root, link[0][..., 0] - offset, numbers)))
    if values.shape[-1] == 1:
        return bare

    def squared(weight: Tensor) -> Tensor:
        return torch.add(
            *innovation_size(predicted * pad_right(weight, 2), values * weight.sqrt()[..., None])
        )

    return with_angles(bare, ranged, candidate.rank, candidate.log_det, squared)


def reweigh_blockage(
    before: Direct,
    done: Tensor,
    candidate: Candidate,
    link: tuple[Tensor, Tensor],
    offset: Tensor,
    posterior: tuple[Tensor, Tensor, Tensor, Tensor],
    numbers: Tensor,
) -> Direct:
    """A bare range's factor, by all that the prediction and the other links say, as in expectation propagation.

    Args:
        posterior: the Jacobian of the twist at which the link is linearised; the step from there to the posterior's
            mean, and its covariance; and the weight with which this range has entered it.
    """
    (expected, slopes), (slope, step, covariance, weight) = link, posterior
    _, _, values, rows = linearize_path(candidate, expected, _by_correction(slopes, slope))
    axis, root = range_axis(candidate.root)
    value, row = dot(axis, values), matvec(rows.mT, axis)
    spread = dot(row, matvec(covariance, row)).clamp(min=0)
    rest = (1 - weight * spread).clamp(min=torch.finfo(spread.dtype).eps)
    new = as_direct((value - dot(row, step)) / rest, spread / rest, root, expected[..., 0] - offset, numbers)
    return Direct(
        *[torch.where(done | (candidate.rank > 1), *pair) for pair in zip(before, new, strict=True)]
    )


def thinned(candidate: Candidate, direct: Direct) -> Candidate:
    """With its factor in its place."""
    root = candidate.root * pad_right(direct.weight.sqrt(), 2)
    return candidate._replace(root=root, log_det=candidate.log_det - direct.cost)


def assess(
    candidate: Candidate,
    weight: Tensor,
    is_longer: Tensor,
    link: tuple[Tensor, Tensor],
    covariance: Tensor,
    limits: Limits,
) -> tuple[Fit, RangeSigns]:
    """``weight`` is the range's information; ``link`` is from ``Offsets.apply``, for states of this ``covariance``."""
    residual, jacobian, values, rows = linearize_path(candidate, *link)
    predicted = sandwich(rows, covariance)
    nis, log_gain = innovation_size(predicted, values)
    rank, spread = candidate.rank, dot(jacobian[..., 0, :], matvec(covariance, jacobian[..., 0, :]))
    volume, limit = log_gain - candidate.log_det + rank * LOG_2PI, limit_for(limits.gate, rank)
    narrowed = torch.maximum(limit - rank * (1 + spread * weight).log(), limit_for(limits.narrowest, rank))
    cost = torch.where(
        (rank > 0) & (nis <= narrowed), nis + volume + LONGER_PENALTY * is_longer.to(nis.dtype), torch.inf
    )
    clutter = torch.zeros_like(rank) + limits.clutter_cost
    rejection_cost = torch.where(
        clutter == torch.inf,
        outlier_cost(predicted, values, candidate.log_det, rank),
        (clutter * rank).detach(),
    )
    wrong_side = on_wrong_side(candidate.parameters, candidate.kind, residual)

    measured, surprise = weight > 0, residual[..., 0]
    variance = 1 / torch.where(measured, weight, 1.0)
    undercuts = measured & (surprise < -UNDERCUT_SIGMAS * (variance + spread).sqrt())
    is_near = measured & ~(surprise > BLOCKED_SIGMAS * variance.sqrt())
    return Fit(nis, cost.detach(), rejection_cost, wrong_side), RangeSigns(measured, undercuts, is_near)


class Verdict(NamedTuple):
    """On a link. The first four are diagnostics."""

    choice: Tensor
    rejected: Tensor
    link_nis: Tensor
    contradicts: Tensor
    used: Tensor
    rejection_cost: Tensor


def judge(choice: Tensor, rank: Tensor, fit: Fit, signs: RangeSigns) -> Verdict:
    """From the cheapest candidate inside the gate, or else the nearest."""
    used = fit.cost < torch.inf
    rejected, may_be_blocked = (rank > 0) & ~used, signs.measured & ~signs.is_near
    contradicts = (fit.on_wrong_side & used) | signs.undercuts | (rejected & ~may_be_blocked)
    cost = torch.where(rejected, fit.rejection_cost, 0.0)
    return Verdict(torch.where(used, choice, -1), rejected, fit.nis, contradicts, used, cost)


class Weighted(NamedTuple):
    rows: Tensor  # [..., size, state]
    values: Tensor  # [..., size]
    weight: Tensor
    cost: Tensor
    dof: Tensor


def weigh_path(
    loss: str,
    candidate: Candidate,
    verdict: Verdict,
    link: tuple[Tensor, Tensor],
    point: tuple[Tensor, Tensor],
    is_first: Tensor,
    cores: Sequence[Any],
) -> Weighted:
    """``point`` is the correction of the link's states at which it is linearised, and its twist's Jacobian."""
    (expected, slopes), (correction, slope) = link, point
    _, _, values, rows = linearize_path(candidate, expected, _by_correction(slopes, slope))
    squared = torch.where(is_first, verdict.link_nis, dot(values, values))
    weight, scale, cost = weigh(loss, squared, candidate.rank, candidate.log_det, verdict.used, cores)
    values = values + matvec(rows, correction)
    return Weighted(
        rows * pad_right(scale, 2), values * scale[..., None], weight, cost, candidate.rank * verdict.used
    )


def has_settled(done: Tensor, correction: Tensor, point: Tensor, tolerance: Any) -> Tensor:
    step = (correction - point)[..., :6]
    return done | ~(dot(step, step) > tolerance**2)
