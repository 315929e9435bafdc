"""How well one path fits a label. Both back ends run these, on any batch shape.

A path sees a few states: the pose's error, one wavefront, and its link's ``Offsets``.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import (
    LOG_2PI,
    cholesky,
    diagonal,
    dot,
    eye,
    join,
    log_det,
    matvec,
    mirror,
    outer,
    whiten,
)
from torch6d._record import pad_right
from torch6d.filters._core._charts import SHIFT_AND_TURN
from torch6d.filters._reflections._memory import Counts, Slot, log_odds
from torch6d.filters._reflections._wavefronts import (
    DIRECT,
    KNOWN,
    OTHER,
    SINGLE,
    SIZE,
    Ends,
    front_at,
    new_wavefront,
    predict_reflection,
)
from torch6d.filters._sensors._offsets import Offsets
from torch6d.filters._sensors._paths import read_candidate, with_noise_scale
from torch6d.lie import _so3 as so3
from torch6d.radio._kinds import AZIMUTH, ELEVATION
from torch6d.radio._residuals import path_residual
from torch6d.radio._robust import limit_for, robust_loss

# A path measures at most this many numbers.
RANK = 5
# New paths spread evenly over this much range (m), azimuth and elevation (rad).
_SPREADS = 20.0, 2 * math.pi, 1.0
# A new wavefront's length and angles have standard deviations so wide that the path alone sets them …
_OPEN_STD = 300.0, 10.0, 10.0
# … but for an elevation that is not measured.
_ELEVATION_STD = 0.1
# Of the rate (m/s) in a world at rest.
_LEAST_RATE_STD = 1e-4
# How much the variance of a reflection's departure exceeds the stated one.
_DEPARTURE_EXCESS = 2.0
# A known wavefront is tried only if its length fits to this many standard deviations.
_REACH_SIGMAS = 6.0
# How much rarer paths are below the direct one's range, where only false alarms lie.
_FALSE_ALARMS = 0.01


class Path(NamedTuple):
    parameters: Tensor  # [..., 7]
    kind: Tensor  # [..., 2]
    whitening: Tensor  # [..., RANK, 7]
    log_det: Tensor  # of the information
    rank: Tensor
    weights: Tensor  # [..., 3]: the information of the range, and of one angle at each end
    measured: Tensor  # [..., 5]: 1 for each of range, and azimuth and elevation at both ends

    @property
    def gives_wavefront(self) -> Tensor:
        return self.measured[..., 0] * self.measured[..., 3] > 0

    @property
    def departure_dof(self) -> Tensor:
        return self.measured[..., 1] + self.measured[..., 2]


def read_path(parameters: Tensor, information: Tensor, valid: Tensor, kind: Tensor, scale: Tensor) -> Path:
    information = with_noise_scale(torch.where(pad_right(valid, 2), information, 0.0), scale)
    found, entries = read_candidate(parameters, information, valid, kind), diagonal(information)
    traces = entries[..., 1:].unflatten(-1, (2, 3)).sum(-1)
    angles = torch.stack([(traces > 0) & (kind != ELEVATION), (traces > 0) & (kind != AZIMUTH)], -1).to(
        entries.dtype
    )
    weights = join([entries[..., :1], traces / angles.sum(-1).clamp(min=1)], -1, 1)
    measured = join([(entries[..., :1] > 0).to(entries.dtype), angles.flatten(-2)], -1, 1)
    return Path(
        found.parameters, kind, found.root[..., :RANK].mT, found.log_det, found.rank, weights, measured
    )


class Local(NamedTuple):
    """The belief in what a path sees."""

    means: Tensor  # of the wavefront and the offsets
    covariance: Tensor


class Trial(NamedTuple):
    """What a label says of a path, before the update."""

    label: Tensor
    slot: Tensor
    wavefront: Tensor  # [..., 5]
    fresh: Tensor  # [..., 5], the variances of a new one; else zeros
    origin: Tensor  # [..., 4]
    departure: Tensor  # [..., 3], unless the geometry gives it
    is_geometric: Tensor
    looseness: Tensor  # the departure's variance, in units of the stated one


class Fit(NamedTuple):
    log_density: Tensor
    nis: Tensor
    weight: Tensor
    excess: Tensor  # the measured range less the predicted one, in its standard deviations
    step: Tensor  # the update of the local states by one linearisation


def first_trials(
    path: Path, ends: Ends, pose: Tensor, offset: Tensor, speed: Tensor, spare: Tensor
) -> tuple[Trial, ...]:
    """As direct, as a single bounce, and as any other new path. ``speed`` is how fast reflectors may move."""
    event, zero = ends.event(pose), 0 * offset
    arrival = so3.rotate(pose[..., 3:], so3.rotate(ends.panel[..., 3:], path.parameters[..., 4:]))
    has_elevation, back = path.measured[..., 4] > 0, ends.anchor[..., :3] - event[..., :3]
    wavefront, curvature_std = new_wavefront(path.parameters[..., 0] - offset, arrival, has_elevation, back)
    spreads = (
        zero + _OPEN_STD[0],
        zero + _OPEN_STD[1],
        torch.where(has_elevation, zero + _OPEN_STD[2], _ELEVATION_STD),
        curvature_std + torch.where(speed > 0, wavefront[..., 3], 0.0),
        _LEAST_RATE_STD + speed,
    )
    fresh = torch.stack(torch.broadcast_tensors(*spreads), -1).square()
    single = Trial(
        zero + SINGLE,
        spare,
        wavefront,
        fresh,
        event,
        path.parameters[..., 1:4],
        zero == 0,
        zero + _DEPARTURE_EXCESS,
    )
    direct = single._replace(label=zero + DIRECT, fresh=0 * fresh, looseness=zero + 1)
    return direct, single, single._replace(label=zero + OTHER, is_geometric=zero != 0)


def is_in_reach(
    path: Path, event: Tensor, slot: Slot, wavefront: Tensor, variances: Tensor, spread: Tensor
) -> Tensor:
    """A coarse gate on the length, which saves most of the work. ``spread`` is the link's offset and its variance."""
    offset = event - slot.origin
    miss = front_at(wavefront, offset)[0] + spread[..., 0] - path.parameters[..., 0]
    variance = spread[..., 1] + variances[..., 0] + variances[..., 4] * offset[..., 3].square()
    return (miss.square() / _REACH_SIGMAS**2 - variance) * path.weights[..., 0] <= 1


def known_trial(path: Path, event: Tensor, number: Tensor, slot: Slot, wavefront: Tensor) -> Trial:
    # A mirror swings the departure as the receiver moves, in a way that the wavefront does not say.
    way = event[..., :3] - slot.heard_at
    swing = dot(way, way) / wavefront[..., 0].clamp(min=1).square()
    is_geometric = slot.single > 0
    looseness = _DEPARTURE_EXCESS + torch.where(is_geometric, 0.0, swing * path.weights[..., 1])
    return Trial(
        0 * swing + KNOWN,
        number,
        wavefront,
        0 * wavefront,
        slot.origin,
        slot.departure,
        is_geometric,
        looseness,
    )


class Linearized(NamedTuple):
    rows: Tensor  # [..., RANK, local], with unit noise
    values: Tensor
    range_row: Tensor  # [..., local], in metres
    range_value: Tensor


def linearized(
    offsets: Offsets, path: Path, ends: Ends, pose: Tensor, trial: Trial, shifts: Tensor, zero: Tensor
) -> Linearized:
    """``shifts`` are the link's offsets, and ``zero`` is ``[..., 11]``."""
    expected, slopes = predict_reflection(
        pose, trial.wavefront, trial.origin, trial.label == DIRECT, ends, zero
    )
    expected, slopes = offsets.apply(expected, slopes, shifts)
    is_departure = eye(7, pose)[1:4].sum(0) > 0
    is_given = is_departure & ~trial.is_geometric[..., None]
    expected = torch.where(is_given, torch.nn.functional.pad(trial.departure, (1, 3)), expected)
    slopes = torch.where(is_given[..., None], 0.0, slopes)
    residual, jacobian = path_residual(path.parameters, path.kind, expected, slopes, expected.new_zeros(()))
    whitening = (
        path.whitening * torch.where(is_departure, trial.looseness.rsqrt()[..., None], 1.0)[..., None, :]
    )
    return Linearized(
        whitening @ jacobian, matvec(whitening, residual), jacobian[..., 0, :], residual[..., 0]
    )


def fit(
    loss: str, path: Path, trial: Trial, linear: Linearized, covariance: Tensor, limits: Sequence[Any]
) -> Fit:
    """``limits`` are the gate's and the loss's. Outside the gate the density is zero."""
    size = covariance.shape[-1]
    fresh = torch.nn.functional.pad(trial.fresh, (6, size - 6 - SIZE))
    covariance = torch.where(outer(fresh == 0, fresh == 0), covariance, fresh.diag_embed())
    by_state = linear.rows @ covariance
    factor = cholesky(eye(RANK, by_state) + mirror(by_state @ linear.rows.mT))
    white = whiten(factor, linear.values[..., None])
    nis, dof = white.square().sum((-2, -1)), degrees_of_freedom(path, trial.label)
    cost, weight = robust_loss(loss, nis, limit_for(limits[1], dof))
    cost = (
        cost
        + log_det(factor)
        - path.log_det
        + path.rank * LOG_2PI
        + path.departure_dof * trial.looseness.log()
    )

    # For what is new, the even spread takes the place of the wide Gaussian.
    widths = [math.log(std / spread) + LOG_2PI / 2 for std, spread in zip(_OPEN_STD, _SPREADS, strict=True)]
    to_even = dot(path.measured, nis.new_tensor([widths[0], 0, 0, *widths[1:]]))
    density = torch.where(trial.label == SINGLE, to_even, 0.0) - cost / 2
    spread = dot(linear.range_row, matvec(covariance, linear.range_row))
    excess = linear.range_value * (spread + 1 / (path.weights[..., 0] + 1e-30)).rsqrt()
    step = matvec(by_state.mT, torch.linalg.solve_triangular(factor.mT, white, upper=True)[..., 0])
    return Fit(torch.where(nis <= limit_for(limits[0], dof), density, -torch.inf), nis, weight, excess, step)


def degrees_of_freedom(path: Path, label: Tensor) -> Tensor:
    return torch.where(label == SINGLE, path.departure_dof, torch.where(label == OTHER, 0.0, path.rank))


def even_fit(path: Path, direct: Fit) -> Fit:
    """Of a path that says nothing yet."""
    density = -dot(path.measured, direct.nis.new_tensor([*_SPREADS, *_SPREADS[1:]]).log())
    zero = torch.zeros_like(direct.nis)
    return Fit(density + zero, zero, zero + 1, zero, torch.zeros_like(direct.step))


def prior_odds(
    path: Path, counts: Counts, direct_chance: Tensor, has_direct: Tensor, excess: Tensor, yields: Tensor
) -> Tensor:
    """Logarithms ``[..., 4]``, by label; a known wavefront's lack its own chance. ``excess`` is the direct fit's."""
    # A reflection is longer than the direct path.
    longer = torch.where(
        path.measured[..., 0] > 0, ((1 + (excess / 2**0.5).erf()) / 2 + _FALSE_ALARMS).log(), 0.0
    )
    shows_bounce = path.gives_wavefront & (path.measured[..., 1] > 0)
    new, share = longer + counts.new_rate.log(), counts.single_share
    parts = (
        torch.where(has_direct, -torch.inf, log_odds(direct_chance)),
        longer,
        torch.where(shows_bounce, new + share.log(), -torch.inf),
        new + torch.where(shows_bounce, (1 - share).log(), 0.0),
    )
    return torch.stack(
        torch.broadcast_tensors(*[torch.where(yields, -torch.inf, part) for part in parts[:3]], parts[3]), -1
    )


def stepped(pose: Tensor, trial: Trial, shifts: Tensor, step: Tensor) -> tuple[Tensor, Trial, Tensor, Tensor]:
    """Where a fit's step leads, and the map from the pose's error to that one's."""
    pose, slope = SHIFT_AND_TURN.moved(pose, step[..., :6])
    return (
        pose,
        trial._replace(wavefront=trial.wavefront + step[..., 6 : 6 + SIZE]),
        shifts + step[..., 6 + SIZE :],
        slope,
    )


def weighted(linear: Linearized, slope: Tensor, found: Fit, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Rows and values about the belief's mean, from those at the end of the step."""
    rows = join([linear.rows[..., :6] @ slope, linear.rows[..., 6:]], -1, 2)
    scale = torch.where(valid, found.weight.sqrt(), 0.0)[..., None]
    return rows * scale[..., None], (linear.values + matvec(rows, found.step)) * scale
