"""Gathers the starts of a file of paths, from the multi-start and from snapshots."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, diagonal, inverse, sandwich
from torch6d._record import expanded, mapped
from torch6d.estimation import SnapshotEstimator
from torch6d.io import Recording
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.radio import ChannelMeasurement
from torch6d.recordings._input._columns import heard_anchors, is_heard
from torch6d.recordings._input._fixes import FixStream
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._start._heights import usual_height
from torch6d.recordings._start._multi_start import first_positions
from torch6d.recordings._start._starts import Starts, widening
from torch6d.recordings._tuning import TUNING


def snapshot_estimator(
    device: RadioDevice, *, clock: bool, level: bool, height: float | None, reflections: bool = False
) -> SnapshotEstimator:
    ends, height = (device.recording.anchors.pose, device.recording.panels.pose), height if level else None
    estimator = SnapshotEstimator(
        *ends, clock_bias=clock, planar=level, height=height, reflections=reflections
    )
    return estimator.to(device.settings.device)


def windows(device: RadioDevice, places: Tensor) -> Tensor:
    """The epochs ``[place, width]`` of a snapshot at each place among the heard ones, as far as those fit.

    Where links report in turns, each takes in the epochs that follow it.
    """
    links = is_heard(device.recording).sum(-1)
    heard = links.nonzero()[:, 0]
    width = 1 if device.recording.has_differences else -(-min(device.summary.links, 8) // int(links.max()))
    width = min(len(heard), width)
    return heard[places.clamp(max=len(heard) - width).unique()[:, None] + torch.arange(width)]


def merged(recording: Recording, epochs: Tensor, range_std: float, angle_std: float) -> ChannelMeasurement:
    """A measurement ``[place]`` with the links of all of each window's epochs."""
    paths = recording.at(epochs.flatten()).measurement(range_std=range_std, angle_std=angle_std)
    paths = expanded(paths, paths.batch_shape)
    return mapped(paths, lambda value: value.unflatten(0, epochs.shape).flatten(1, 2))


def from_snapshots(device: RadioDevice, clock: bool, level: bool, reflections: bool = False) -> Starts:
    """Several of the first epochs', since any one may be of a reflection."""
    recording, settings, summary = device.recording, device.settings, device.summary
    count = 4 if reflections else 8 if summary.has_candidates else 3
    epochs = windows(device, torch.tensor([0, 1, 2, 4, 7, 12, 20, 40][:count]))
    stds = [settings.given_stds.get(name, 2 * scatter.white) for name, scatter in summary.scatters.items()]
    estimator = snapshot_estimator(
        device, clock=clock, level=level, height=settings.height, reflections=reflections
    )
    found = estimator(merged(recording, epochs, *stds).to(settings.device)).to("cpu")
    merit = 4 * found.position_known + 2 * found.consistent + found.observable
    kept = (merit == merit.max()).nonzero()[: TUNING.most_starts, 0]
    found, wait = found[kept], recording.dt.cumsum(0)[epochs[kept, 0]]
    covariance = inverse(found.information + torch.diag(wait.new_tensor([30.0] * 3 + [1.0] * 3) ** -2))
    own = diagonal(sandwich(block_diagonal([so3.matrix(strip(found.pose)[:, 3:])] * 2), covariance))
    # Wider than the snapshot, whose paths the filter will see again, and wider still for a later epoch.
    spread = wait.new_tensor(settings.initial_std).repeat_interleave(3) * widening(wait[:, None])
    starts = Starts(strip(found.pose), (own + spread.square()).sqrt())
    mirrored = found.ambiguous.nonzero()[:2, 0]
    return starts + replace(starts, pose=strip(found.swapped().pose))[mirrored]


def _gives_a_position(device: RadioDevice) -> bool:
    """A lone anchor's range, and the angle at the device, are the same all around it."""
    summary = device.summary
    has_distance = summary.ranges.size or summary.has_elevations or device.streams
    return len(heard_anchors(device.recording)) >= (1 if summary.has_departures and has_distance else 2)


def _first_anchors(device: RadioDevice) -> Tensor:
    """The places ``[n, 3]`` of those that are heard first."""
    first = device.recording.at(device.has_paths.nonzero()[:200, 0])
    return strip(first.anchors.pose)[heard_anchors(first), :3]


def _from_fixes(device: RadioDevice, fixes: FixStream) -> Starts:
    """At the median of the first, since any one may be far off; and at the anchors' height, whatever the datum."""
    position, shape = fixes.at(device.time_ns)
    first = position[:, 0].isfinite().nonzero()[: TUNING.first_fixes[0], 0]
    anchors, wait = _first_anchors(device), float(device.recording.dt.cumsum(0)[first[0]])
    place = torch.cat([position[first, :2].median(0).values, anchors[:, 2].mean()[None]])
    apart = (position[first, :2] - place[:2]).norm(dim=-1).median() + fixes.accuracy * shape[
        first, :2
    ].median()
    spread = 3 * float(apart) + device.settings.initial_std[0] + TUNING.first_speeds[0][0] * wait
    std = place.new_tensor([[spread, spread, TUNING.usual_rise + float(anchors[:, 2].std(correction=0))]])
    if device.streams or device.sees_orientation:
        return Starts.with_headings(place[None], std, device.steps.up)
    pose = se3.assemble(place[None], se3.identity(std)[3:])
    return Starts(pose, torch.cat([std, torch.full_like(std, TUNING.held_std)], -1))


def _with_heights(device: RadioDevice, starts: Starts) -> Starts:
    """Ranges say little of the height near the anchors' own, and nothing of the side. So no descent can find it."""
    summary, anchors = device.summary, _first_anchors(device)
    reach = float((anchors - starts.pose[0, :3])[:, :2].norm(dim=-1).median().clamp(min=1))
    if device.settings.fixes and summary.ranges.size:  # the start may lie far from where the paths begin
        reach = min(reach, max(float(device.recording.values[:, :, 0, 0].nanmedian()), TUNING.least_reach))
    if summary.ranges.size and anchors[:, 2].std(correction=0) > TUNING.flat * reach:
        return starts
    reach = max(reach, TUNING.least_reach) if summary.links == 1 else reach
    starts.std[:, 2], plane = abs(TUNING.rises[1]) * reach, float(anchors[:, 2].mean())
    if not device.shows_offsets and summary.ranges.size:  # no range is shorter than the drop
        nearest = float(device.recording.values[:, :, 0, 0].flatten().nanquantile(0.02))
        plane = max(usual_height(plane), plane - 0.9 * max(nearest, 0))
    return replace(starts, heights=tuple(plane + rise * reach for rise in TUNING.rises))


def _from_paths(device: RadioDevice, clocks: Sequence[Hyperparameters]) -> list[Starts]:
    settings, summary, up = device.settings, device.summary, device.steps.up
    seen = first_positions(device, clocks)
    levels = (True, False) if settings.planar is None else (settings.planar,)
    has_clock = bool(seen and seen.has_clock)
    found = [from_snapshots(device, has_clock, level) for level in levels if summary.sees_orientation]
    if seen is not None:
        std = 2 * seen.std.clamp(max=seen.reach) + max(settings.initial_std[0], 0.02 * seen.reach)
        if up is not None or (summary.sees_orientation and not summary.has_candidates):
            count = 1 if summary.sees_orientation else len(std)
            found.append(Starts.with_headings(seen.position[:count], std[:count], up))
        else:
            turn_std = torch.full_like(std, 1.0 if summary.sees_orientation else TUNING.held_std)
            pose = se3.assemble(seen.position, se3.identity(std)[3:])
            found.append(Starts(pose, torch.cat([std, turn_std], -1)))
    return found


def gather_starts(device: RadioDevice, clocks: Sequence[Hyperparameters]) -> Starts:
    """``clocks`` are models with the kinds of clock that the file may have."""
    settings, summary = device.settings, device.summary
    begin_soon = device.recording.dt.cumsum(0)[device.has_paths][0] <= TUNING.first_fixes[1]
    found = _from_paths(device, clocks) if begin_soon and _gives_a_position(device) else []
    found += [_from_fixes(device, settings.fixes)] if settings.fixes else []
    if not found:
        raise ValueError(
            "cannot start without --initial-pose: the position needs a second anchor, "
            "or both a range and an angle at the anchor"
        )
    starts = replace(reduce(Starts.__add__, found), tilt_is_known=device.steps.up is not None)
    return starts if summary.has_elevations or settings.height is not None else _with_heights(device, starts)


def _centre_and_span(device: RadioDevice) -> tuple[Tensor, float]:
    anchors = strip(device.recording.anchors.pose)[heard_anchors(device.recording), :3]
    return anchors.mean(0), float((anchors - anchors.mean(0)).norm(dim=-1).max())


def is_remote(device: RadioDevice, starts: Starts) -> Tensor:
    """``[n]``: whether each lies far outside the anchors."""
    centre, span = _centre_and_span(device)
    return (starts.pose[:, :3] - centre).norm(dim=-1) > TUNING.remote * span


def among_anchors(device: RadioDevice, starts: Starts) -> Starts:
    """With those that are remote moved to the anchors' middle, and all as uncertain as the anchors are apart."""
    (centre, span), pose, std = _centre_and_span(device), starts.pose.clone(), starts.std.clone()
    pose[is_remote(device, starts), :3], std[:, :2] = centre, std[:, :2].clamp(span / 4, span / 2)
    return replace(starts, pose=pose, std=std)
