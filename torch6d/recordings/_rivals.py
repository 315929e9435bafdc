"""Gathers the rival starts of a file of paths, from scouts and from snapshots."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch6d._linalg import diagonal, inverse, sandwich
from torch6d.estimation import Snapshot, SnapshotEstimator
from torch6d.io import Recording
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.radio import ChannelMeasurement
from torch6d.recordings._device import Device
from torch6d.recordings._options import Options
from torch6d.recordings._scatter import link_numbers
from torch6d.recordings._scouts import Sighting
from torch6d.recordings._start import HELD_STD, Starts, widening, with_headings

_MOST_SNAPSHOTS = 4
# Heights above the anchors to try, and the spread of each, as shares of the distance to them.
_RISES, _RISE_STD = (0, -0.06, -0.15, -0.27, -0.45, 0.06, 0.15, 0.27, 0.45), 0.06
# Anchors whose heights spread by more than this share of that distance do not lie near one plane.
_FLAT = 0.2
_LEAST_REACH = 6.0  # m, so that the heights span a room where nothing tells them apart
_STREAM_TILT_STD = 0.15


def make_estimator(
    recording: Recording,
    options: Options,
    *,
    clock: bool,
    level: bool,
    height: float | None = None,
    reflections: bool = False,
) -> SnapshotEstimator:
    ends = recording.anchors.pose, recording.panels.pose
    estimator = SnapshotEstimator(
        *ends, clock_bias=clock, planar=level, height=height if level else None, reflections=reflections
    )
    return estimator.to(options.device)


def windows(device: Device, places: Tensor) -> Tensor:
    """The epochs ``[place, width]`` of a snapshot at each place among the heard ones, as far as those fit.

    Where links report in turns, each takes in the epochs that follow it.
    """
    links = torch.from_numpy(link_numbers(device.recording) >= 0).sum(-1)
    heard = links.nonzero()[:, 0]
    width = 1 if device.recording.has_differences else -(-min(device.survey.links, 8) // int(links.max()))
    width = min(len(heard), width)
    return heard[places.clamp(max=len(heard) - width).unique()[:, None] + torch.arange(width)]


def merged(recording: Recording, epochs: Tensor, range_std: float, angle_std: float) -> ChannelMeasurement:
    """A measurement ``[place]`` with the links of all of each window's epochs."""
    paths = recording._at(epochs.flatten()).measurement(range_std=range_std, angle_std=angle_std)
    return paths._expand(paths.batch_shape)._map(
        lambda value, _: value.unflatten(0, epochs.shape).flatten(1, 2)
    )


def _from_snapshots(found: Snapshot, wait: Tensor, options: Options) -> tuple[Tensor, Tensor]:
    """Several, since any one snapshot may be of a reflection."""
    merit = 4 * found.position_known + 2 * found.consistent + found.observable
    kept = (merit == merit.max()).nonzero()[:_MOST_SNAPSHOTS, 0]
    found, wait = found[kept], wait[kept]
    covariance = inverse(found.information + torch.diag(wait.new_tensor([30.0] * 3 + [1.0] * 3) ** -2))
    to_world = so3.matrix(found._pose[:, 3:])
    own = [diagonal(sandwich(to_world, covariance[:, axes, axes])) for axes in (slice(0, 3), slice(3, 6))]
    # Wider than the snapshot, whose paths the filter will see again, and wider still for a later epoch.
    spread = wait.new_tensor(options.initial_std).repeat_interleave(3) * widening(wait[:, None])
    std, twins = (torch.cat(own, -1) + spread.square()).sqrt(), found.ambiguous.nonzero()[:2, 0]
    return torch.cat([found._pose, found.swapped()._pose[twins]]), torch.cat([std, std[twins]])


def _snapshots(
    device: Device, clock: bool, levels: tuple[bool, ...], reflections: bool = False
) -> list[tuple[Tensor, Tensor]]:
    recording, options, survey = device.recording, device.options, device.survey
    count = 4 if reflections else 8 if survey.has_candidates else 3
    epochs = windows(device, torch.tensor([0, 1, 2, 4, 7, 12, 20, 40][:count]))
    stds = options.range_std or 2 * survey.ranges.white, options.angle_std or 2 * survey.angles.white
    paths, wait = merged(recording, epochs, *stds).to(options.device), recording.dt.cumsum(0)[epochs[:, 0]]
    settings: dict[str, Any] = {"clock": clock, "height": options.height, "reflections": reflections}
    found = [make_estimator(recording, options, level=level, **settings)(paths) for level in levels]
    return [_from_snapshots(each.to("cpu"), wait, options) for each in found]


def starts_from_bounces(device: Device, level: bool) -> Starts:
    """With one anchor and an unknown clock, only the reflections give the distance."""
    return Starts(*_snapshots(device, True, (level,), reflections=True)[0], device.options)


def require_a_position(device: Device) -> None:
    """A lone anchor's range, and the angle at the device, are the same all around it."""
    recording, survey = device.recording, device.survey
    anchors = len(set(recording._anchor.numpy()[link_numbers(recording) >= 0].tolist()))
    has_distance = survey.ranges.size or survey.has_elevations or device.stream is not None
    least = 1 if survey.has_departures and has_distance else 2
    if anchors < least:
        raise ValueError(
            "cannot start without --initial-pose: the position needs a second anchor, "
            "or both a range and an angle at the anchor"
        )


def gather_starts(device: Device, seen: Sighting | None, clock: bool) -> Starts:
    options, survey, up = device.options, device.survey, device.steps.up
    levels = (True, False) if options.planar is None else (options.planar,)
    found = _snapshots(device, clock, levels) if survey.sees_orientation else []
    if seen is not None:
        std = 2 * seen.std.clamp(max=seen.reach) + max(options.initial_std[0], 0.02 * seen.reach)
        if up is not None or (survey.sees_orientation and not survey.has_candidates):
            count = 1 if survey.sees_orientation else len(std)
            found.append(with_headings(seen.position[:count], std[:count], up, _STREAM_TILT_STD))
        else:
            pose = se3.assemble(seen.position, se3.identity(std)[3:])
            turn_std = 1.0 if survey.sees_orientation else HELD_STD
            found.append((pose, torch.cat([std, torch.full_like(std, turn_std)], -1)))
    poses, stds = map(torch.cat, zip(*found, strict=True))
    starts = Starts(poses, stds, options, tilt_is_known=up is not None)
    if survey.has_elevations or options.height is not None:
        return starts
    # Ranges say little of the height near the anchors' own, and nothing of the side. So a filter cannot find it.
    heard = device.recording._anchor[:200][
        torch.from_numpy(link_numbers(device.recording)[:200] >= 0)
    ].unique()
    anchors = strip(device.recording.anchors.pose)[heard, :3]
    reach = float((anchors - starts.pose[0, :3])[:, :2].norm(dim=-1).median().clamp(min=1))
    if survey.ranges.size and anchors[:, 2].std(correction=0) > _FLAT * reach:
        return starts
    reach = max(reach, _LEAST_REACH) if survey.links == 1 else reach
    starts.std[:, 2] = _RISE_STD * reach
    return replace(starts, heights=tuple(float(anchors[:, 2].mean()) + rise * reach for rise in _RISES))
