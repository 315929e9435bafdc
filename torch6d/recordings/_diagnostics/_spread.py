"""What a track's own covariance leaves out: time-correlated errors, alternative modes, and unmeasured axes.

A filter that holds time-correlated errors as states trusts each change of a range to millimetres, and on measured data
it goes astray. So all noise is taken as white, and the covariance is widened by what such errors would make of a track.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_banded
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._engine import batched
from torch6d._linalg import diagonal, mahalanobis_squared, outer
from torch6d._record import expanded, replaced
from torch6d.filters import Track
from torch6d.filters._belief import pose_of
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.recordings._input._columns import (
    AZIMUTHS,
    ELEVATIONS,
    as_parameters,
    heard_anchors,
    link_numbers,
)
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._model._residuals import Correlated, chosen_values
from torch6d.recordings._solve._choice import Chosen
from torch6d.recordings._solve._frame import STATE
from torch6d.recordings._solve._reflection_runs import Reflected
from torch6d.recordings._solve._running import pieces, run, state_size
from torch6d.recordings._start._heights import lone_anchor
from torch6d.recordings._tuning import TUNING

_UNKNOWN_VARIANCE = math.pi**2 / 3  # of an angle that may be anything


@batched(1, 1)
def _deviations(reference: Tensor, poses: Tensor) -> Tensor:
    """``[..., 6]`` in the reference's frame. Unlike the logarithm, a large turn does not bend the translation."""
    back = so3.inverse(reference[..., 3:])
    shift = so3.rotate(back, poses[..., :3] - reference[..., :3])
    return torch.cat([shift, so3.log(so3.compose(back, poses[..., 3:]))], -1)


def _second_moment(deviations: Tensor) -> Tensor:
    by_step = deviations.nan_to_num().transpose(0, 1)
    return by_step.mT @ by_step


def _drawn(
    random: np.random.Generator, time: np.ndarray, sources: np.ndarray, memory: float, constant: bool
) -> Tensor:
    """For each source ``[T, ...]`` an error that wanders, and perhaps a constant one; both of unit variance."""
    place = np.unique((time * 4 / memory).astype(np.int64), return_inverse=True)[1]
    kept, count = math.exp(-1 / 4), sources.max() + 1
    steps = random.normal(size=(place[-1] + 1, count))
    steps[1:] *= math.sqrt(1 - kept**2)
    wander = solve_banded((1, 0), np.repeat([[1], [-kept]], len(steps), 1), steps)
    return torch.tensor(wander[place[:, None, None], sources] + constant * random.normal(size=count)[sources])


def _shared_std(device: RadioDevice, model: Hyperparameters, position: Tensor, ranges: Correlated) -> float:
    """Of an error in all ranges, as the device's antenna and body make: no more than the residuals allow, given how
    much of it a position cannot explain."""
    anchors = strip(device.recording.anchors.pose)[heard_anchors(device.recording), :3]
    lines = position[:: len(position) // 50 + 1, None] - anchors
    nearest = lines.norm(dim=-1).argsort(-1)[:, :8, None]
    directions = so3.normalize(torch.take_along_dim(lines, nearest, 1))[..., : 3 - model.level]
    ones, (times, more) = torch.ones_like(directions[..., :1]), TUNING.shared_error
    shown = float((ones - directions @ (directions.pinverse() @ ones)).square().mean((1, 2)).median())
    return min(ranges.std / math.sqrt(shown + times**-2), ranges.std + more)


def _direct_reruns(
    device: RadioDevice, chosen: Chosen, choice: Tensor
) -> tuple[Tensor, int, Callable[[Tensor], list[Tensor]]]:
    """The paths that were used; how many draws fit in memory; and the filter's and the smoother's poses for them."""
    recording, model, smooth = device.recording, chosen.model, device.settings.smooth
    values, stds = (chosen_values(part, choice)[:, :, None] for part in (recording.values, recording.stds))
    used = device.on(recording.with_values(values.where(choice[..., None, None] >= 0, torch.nan), stds))
    tracker, steps = used.tracker(model, gate=None), used.steps
    prior = chosen.fit.start.priors(model, device.settings)[0]

    def rerun(parameters: Tensor) -> list[Tensor]:
        inputs = used.run_inputs(model, replaced(used.paths(model), parameters=parameters))
        poses = []
        for piece in pieces(tracker, expanded(prior, [len(parameters)]), inputs, whole=smooth):
            poses.append(pose_of(piece).clone())
        smoothed = [pose_of(tracker.smooth(piece, inputs.increments, dt=steps.dt))] if smooth else []
        return [torch.cat(poses, 1), *smoothed]

    size = max(7 * choice.numel(), smooth * len(steps.dt) * state_size(tracker, prior) ** 2)
    count = min(max(TUNING.most_numbers // size // 8 * 8, 4 if smooth else 8), 16)
    return used.recording.values, count, rerun


def correlated_spread(
    device: RadioDevice,
    chosen: Chosen,
    track: Track,
    parts: Sequence[Correlated],
    reflected: Reflected | None,
) -> list[Tensor]:
    """What the ranges' and the angles' time-correlated errors add to the filter's and the smoother's covariances
    ``[T, 6, 6]``. They run again, on the same paths with errors drawn at random."""
    recording, model, random = device.recording, chosen.model, np.random.default_rng(0)
    numbers, time = link_numbers(recording), recording.dt.cumsum(0).numpy()
    sources = np.unique(numbers, return_inverse=True)[1].reshape(*numbers.shape, 1)
    # Constant errors that the track has states for are in its covariance already.
    is_held = [model.angle_bias or (column % 2 and STATE in track.states) for column in range(1, 5)]
    constant = [not each for each in (model.range_bias, *is_held)]
    rerun: Callable[[Tensor], list[Tensor]]
    if reflected:  # each wavefront has errors of its own
        slots = track.diagnostics.wavefront.numpy()
        values, sources = recording.values, np.where(slots < 0, sources, sources.max() + 1 + slots)
        shared = 0.0
        count, chunk, rerun = TUNING.draws // 2, TUNING.draws // 4, reflected.poses_for
    else:
        count, (values, chunk, rerun) = TUNING.draws, _direct_reruns(device, chosen, track.diagnostics.choice)
        shared = parts[0].std and _shared_std(
            device, model, track.position[device.has_paths], parts[0]
        ) / math.sqrt(2)

    def draws() -> Iterator[Tensor]:
        yield (plain := as_parameters(values))
        while True:
            errors = torch.zeros_like(values)
            for column, part in enumerate([parts[0], *[parts[1]] * 4]):
                if part.std:
                    errors[..., column] = part.std * _drawn(
                        random, time, sources, part.time, constant[column]
                    )
            if shared:
                errors[..., 0] += shared * _drawn(random, time, 0 * sources, 4 * parts[0].time, True)
            if not parts[1].std:
                yield torch.cat([plain[..., :1] + errors[..., :1], plain[..., 1:]], -1)
                continue
            errors[..., AZIMUTHS] /= values[..., ELEVATIONS].cos().nan_to_num(1.0).abs().clamp(min=0.1)
            yield as_parameters(values + errors)

    drawn, found = draws(), []
    for own in torch.arange(count).split(chunk):
        with unchecked():
            poses = rerun(torch.stack([next(drawn) for _ in own]).to(device.settings.device))
        found.append([each[:, device.steps.is_epoch].cpu() for each in poses])
    kinds = [
        [_second_moment(_deviations(own[0][0], part)) for part in own] for own in zip(*found, strict=True)
    ]
    return [torch.stack(moments).sum(0) / (count - 1) for moments in kinds]


class Modes(NamedTuple):
    spread: Tensor  # [T, 6, 6]
    horizontal: float = (
        0.0  # how far off (m) the farthest lies, if that is beyond the track's own uncertainty
    )
    mirror_plane: float | None = None  # its height, if both sides of it fit


def alternative_modes(chosen: Chosen, time_ns: Tensor, are_tracked: bool) -> Modes:
    """The tracks from other starts that do not merge with the chosen one, each by its weight."""
    device, model, likely = chosen.device, chosen.model, chosen.weights > TUNING.least_weight / 2
    if likely.sum() <= 1 or are_tracked:
        return Modes(torch.zeros(len(time_ns), 6, 6, dtype=torch.float64))
    weights, starts = chosen.weights[likely], chosen.fit.start + chosen.modes[likely]
    with unchecked():
        inputs = device.run_inputs(model)
        tracks = run(device.tracker(model), starts.priors(model, device.settings), inputs).track
    pose = pose_of(tracks)[:, device.steps.is_epoch].cpu()
    covariance = tracks.covariance[0, device.steps.is_epoch].cpu()
    apart, offset = _deviations(pose[0], pose[1:]), pose[1:, :, :3] - pose[0, :, :3]
    sampled = slice(None, None, len(covariance) // 200 + 1)
    weights = weights * (mahalanobis_squared(covariance[sampled], apart[:, sampled]).median(-1).values > 2)
    spread = _second_moment(apart * weights.sqrt()[:, None, None]) / (1 + weights.sum())
    counts, heights = weights > TUNING.least_weight, pose[..., 2].median(-1).values
    horizontal = offset[..., :2].norm(dim=-1).median(-1).values * counts
    plane = (starts.heights or [math.inf])[0]
    limit = 4 * diagonal(covariance)[:, :3].topk(2, largest=False).values.sum(-1).sqrt().median()
    is_mirrored = bool((((heights[1:] - plane) * (heights[0] - plane) < 0) & counts).any())
    is_mirrored &= device.shows_offsets and bool((heights[0] - plane).abs() > 1e-3)
    # Ranges hardly move with a level track's height, so those modes lie straight above and below.
    aside = horizontal.where(horizontal > offset[..., 2].abs().median(-1).values / 2, 0.0).max()
    nearest = torch.searchsorted(device.time_ns, time_ns).clamp(max=len(spread) - 1)
    return Modes(spread[nearest], float(aside * (aside > limit)), plane if is_mirrored else None)


def unmeasured_axes(device: RadioDevice, model: Hyperparameters, track: Track) -> Tensor:
    """``[T, 6, 6]``. A track learns nothing of them but what its motion model pretends."""
    summary, recording, pose = device.summary, device.recording, pose_of(track)
    spread, axes = pose.new_zeros(len(pose), 6, 6), torch.eye(3, dtype=pose.dtype)
    if not (device.streams or summary.sees_orientation):
        up, lever = so3.matrix(pose[:, 3:])[:, 2], strip(recording.panels.pose)[recording.panel[0, 0], :3]
        spread[:, 3:, 3:] = _UNKNOWN_VARIANCE * (outer(up, up) if device.settings.planar else axes)
        spread[:, :3, :3] = lever.square().sum() * axes + device.loose_lever**2 * (axes - outer(up, up))
    line = lone_anchor(recording)[:3] - pose[:, :3]
    sight = so3.rotate(so3.inverse(pose[:, 3:]), line)
    if summary.sees_orientation and not device.streams and summary.links == 1 and not model.level:
        spread[:, 3:, 3:] = _UNKNOWN_VARIANCE * outer(*[so3.normalize(sight)] * 2)
    if device.settings.assumes_height:  # it sets the distance along the ray
        spread[:, :3, :3] += outer(*[sight * TUNING.assumed_height_std / line[:, 2:]] * 2)
    return spread
