"""The first fit of a file: its plainest model, with the clock and the start that filters find likeliest."""

from collections.abc import Collection
from dataclasses import replace

import torch

from torch6d.lie import _so3 as so3
from torch6d.recordings._input._columns import heard_anchors
from torch6d.recordings._model._device import Device, RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._solve import _evidence as evidence
from torch6d.recordings._solve._fit import (
    Fit,
    coarse_fit,
    least_noise,
    motion_levels,
)
from torch6d.recordings._start._gather import among_anchors, gather_starts, is_remote
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING


def seems_level(device: Device) -> bool:
    """As a first guess. An IMU measures the vertical, and odometry shows whether it climbs or tilts."""
    if device.settings.fixes and device.settings.fixes.climbs:
        return False
    if list(device.streams) != ["odometry"]:
        return not device.streams
    steps = device.steps
    poses = steps.odometry_at(
        torch.linspace(0, float(steps.seconds(steps.time_ns[-1])), 50, dtype=torch.float64)
    )
    ways, up = poses[:, :3].diff(dim=0), so3.matrix(poses[:, 3:])[:, 2]
    climbs = ways[:, 2].norm() > TUNING.level_slope * ways.norm()
    return not (climbs or up.std(0).norm() > TUNING.level_slope)


def first_model(device: Device, level: bool, stds: dict[str, float]) -> Hyperparameters:
    """``stds`` are the sensors' noise, where the user gives none."""
    settings = device.settings
    is_blind = not device.sees_orientation and settings.turn_std is None
    motion = next(iter(device.streams), settings.motion or ("world" if is_blind else "body"))
    model = Hyperparameters(motion, level if settings.planar is None else settings.planar)
    if fixes := settings.fixes:
        datum = TUNING.fix_shift * fixes.has_heights
        stds = stds | {
            "fix": max(fixes.scatter, fixes.accuracy),
            "fix_slow": fixes.accuracy,
            "fix_datum": datum,
        }
    return model.changed(stds | ({"yaw": 0.0} if is_blind and motion == "world" else {}) | device.given_stds)


def _from_best_start(
    device: RadioDevice, clocks: list[Hyperparameters], starts: Starts, held: Collection[str]
) -> tuple[Fit, Starts]:
    model, count = clocks[0], sum(evidence.value_counts(device).values())
    if len(starts) * len(clocks) > 1:
        quick = [each.scaled(motion_levels(device, each), 3) for each in clocks]
        costs = TUNING.clock_cost * count * torch.tensor([each.clock_states for each in clocks])
        scores = device.scores(quick, starts) - costs
        model = clocks[int(scores.amax(0).argmax())]
        starts = starts[scores.amax(1).argsort(descending=True, stable=True)[: TUNING.most_starts]]
    in_plane = starts.at_heights(starts.heights[:1]) if starts.heights else starts
    return coarse_fit(device, model, in_plane, held), starts


def _may_hide_a_clock(device: RadioDevice, fit: Fit) -> bool:
    """Bare ranges on a clock that wanders also fit a place far from the anchors, or a constant offset, if poorly."""
    summary = device.summary
    if summary.angles.size or len(heard_anchors(device.recording)) <= 3 or fit.model.clock_states > 1:
        return False
    is_poor = fit.model.range > summary.usual_range_noise
    return is_poor and bool(is_remote(device, fit.start) or not evidence.is_two_way(fit))


def coarse_start(device: RadioDevice, wait: float, held: Collection[str]) -> tuple[Fit, Starts]:
    """The plainest model that the file may have, as solved; and the likelier starts."""
    scatters, pose = device.summary.scatters, device.settings.first_pose
    model = first_model(device, seems_level(device), {name: own.white for name, own in scatters.items()})
    loose = {k: max(3 * getattr(model, k), least_noise(device, k)) for k in device.sensors if k not in held}
    possible = list(evidence.possible_offsets(device, model))
    offsets = {name: spread for name, spread, must in possible if must}
    clocks = evidence.clock_models(device, model.changed(loose | offsets))
    if pose is not None:
        # The turn about too few anchors comes from the start alone, so it is exact unless that misfits.
        is_exact = device.has_few_anchors and bool(device.streams)
        given = replace(Starts.given(pose, device.settings, wait), is_exact=is_exact)
        return _from_best_start(device, clocks, given, held)
    sought = [each for each in clocks if each.clock != "drifting" or each.drift > model.drift] or clocks
    found = _from_best_start(device, clocks, gather_starts(device, sought), held)
    if len(clocks) > 1 and _may_hide_a_clock(device, fit := found[0]):
        # Offsets of the links would hide one clock from another, so each is tried with them.
        allowed = any(name == "range_bias" and wish is not False for name, _, wish in possible)
        clocks = [
            each.changed({"range_bias": allowed * fit.model.range})
            for each in clocks
            if each.clock_states > 1
        ]
        other = _from_best_start(
            device, clocks, among_anchors(device, gather_starts(device, sought[1:])), held
        )
        own, theirs = (float(device.scores([each.model], each.start)) for each in (fit, other[0]))
        if theirs > own - evidence.margin(device, fit.model) and not is_remote(device, other[0].start):
            return other
    return found
