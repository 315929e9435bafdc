"""Decides whether a file gains from its reflections, and chooses the noise for the filter on them."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torch6d._record import concatenated
from torch6d._stamps import usual_step
from torch6d.filters import Belief, Track
from torch6d.filters._belief import pose_of, state_means
from torch6d.io import Recording
from torch6d.lie import _se3 as se3
from torch6d.recordings._input._columns import heard_anchors
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._model._residuals import correlated_errors, residuals_of
from torch6d.recordings._settings import Settings
from torch6d.recordings._solve._choice import Chosen
from torch6d.recordings._solve._final import restart_estimator
from torch6d.recordings._solve._fit import least_noise, motion_levels
from torch6d.recordings._solve._frame import as_measured
from torch6d.recordings._solve._reflection_runs import Reflected, lone_anchor, search
from torch6d.recordings._start._gather import from_snapshots
from torch6d.recordings._tuning import TUNING

_ACCELERATIONS, _TURNS = ("forward", "sideways", "vertical"), ("yaw", "tilt")


def check_reflections(recording: Recording, settings: Settings) -> None:
    if settings.reflections == "use" and settings.fixes:
        raise ValueError("--reflections use does not go with --fixes")
    if settings.reflections == "use" and not _has_wavefronts(recording):
        raise ValueError("--reflections use needs rows with both a range and an azimuth of arrival")


def _has_wavefronts(recording: Recording) -> bool:
    return bool(recording.values[..., [0, 3]].isfinite().all(-1).any())


def _finds_direct(report: Any) -> torch.Tensor:
    return (report.choice >= 0).any(-1)


def _has_one_anchor(device: RadioDevice) -> bool:
    return len(heard_anchors(device.recording)) == 1


def _has_gaps(device: RadioDevice, direct: Track) -> bool:
    """Whether paths were heard for long with none direct; or the direct filter could take reflections unnoticed."""
    dt, found = device.recording.dt, _finds_direct(direct.diagnostics)
    is_blind = ~found & direct.diagnostics.rejected.any(-1)
    blind = dt.clamp(max=(usual := usual_step(dt[1:]))) * is_blind
    may_hide = device.has_candidates and usual >= TUNING.long_step and _has_one_anchor(device)
    return bool(may_hide or found.cumsum(0).bincount(blind).max() >= TUNING.long_gap)


def has_no_distance(device: RadioDevice, model: Hyperparameters) -> bool:
    """A filter on the direct paths may still claim it, from its own linearisation errors."""
    settings = device.settings
    has_height = settings.height is not None or (settings.planar and settings.initial_pose is not None)
    is_helped = device.streams or settings.fixes or (has_height and device.summary.has_elevations)
    return device.summary.links == 1 and model.clock == "free" and not is_helped


def _needs_reflections(device: RadioDevice, direct: Track, model: Hyperparameters) -> bool:
    """They also give what a clock takes from a lone anchor's range, and the side of an array that a path is on."""
    ends = device.recording.values[..., :2]
    has_two_sides = (ends[:, :, 1:] == ends[:, :, :-1]).all(-1).flatten(1).any(-1).double().mean() > 0.5
    is_open = _has_one_anchor(device) and bool(model.clock != "none" or has_two_sides)
    return _has_gaps(device, direct) or (device.has_candidates and is_open)


def _groups(device: RadioDevice, model: Hyperparameters) -> tuple[list[list[str]], list[str]]:
    """The noise levels that are open: the accelerations and the turns, and the sensors'."""
    names = motion_levels(device, model.changed({"level": False}))
    sensors = [k for k in device.scaled if k in device.sensors and k not in device.settings.given_stds]
    return [[name for name in group if name in names] for group in (_ACCELERATIONS, _TURNS)], sensors


def _variants(device: RadioDevice, model: Hyperparameters) -> tuple[list[Hyperparameters], torch.Tensor]:
    """Also whether each one's reflectors move. The direct filter's process noise is no guide: it stands in for gaps."""
    (accelerations, turns), sensors = _groups(device, model)
    found = dict[tuple[Hyperparameters, bool], None]()
    for way, turn, share, moving in TUNING.variants:
        motion = dict.fromkeys(accelerations, way) | dict.fromkeys(turns, turn)
        found[model.changed(motion).scaled(sensors, share), moving] = None
    return [each for each, _ in found], torch.tensor([moving for _, moving in found])


def _refined(found: Reflected) -> Hyperparameters:
    """The noise that suits the labels best. The solver does not hold wavefronts, so each level is tried on a grid."""
    device, model = found.device, found.model
    motion, sensors = _groups(device, model)

    def best(groups: Sequence[Sequence[str]], factor: float, count: int) -> Hyperparameters:
        factors = [factor**power for power in range(-count, count + 1)]
        tried = [model.scaled(group, each) for group in groups for each in factors]
        scores = found.followed(tried).log_likelihood.sum(-1).cpu().nan_to_num(-math.inf)
        scores = scores.view(len(groups), -1)
        # A step must gain something, or a flat likelihood would lead to the grid's end.
        chosen = (scores - torch.arange(-count, count + 1).abs()).argmax(-1).tolist()
        pairs = zip(groups, chosen, strict=True)
        return model.changed({k: getattr(model, k) * factors[i] for group, i in pairs for k in group})

    for groups, grid in zip(
        ([[name] for name in sensors], list(filter(None, motion))), TUNING.reflection_grids, strict=True
    ):
        model = best(groups, *grid) if groups else model
    return model.changed({name: max(getattr(model, name), least_noise(device, name)) for name in sensors})


def _has_frame_offsets(found: Reflected) -> bool:
    """Time-correlated errors mark a measured array, and those have offsets."""
    device, settings = found.device, found.device.settings
    if (
        device.summary.links > 1
        or not device.summary.has_departures
        or settings.site
        or settings.link_biases is not None
    ):
        return False
    track = found.filtered[device.steps.is_epoch].to("cpu")
    choice = track.diagnostics.choice
    residuals = residuals_of(device.recording, pose_of(track), choice, state_means(track))
    residuals = residuals.where(choice[..., None] >= 0, torch.nan)
    return any(part.std for part in correlated_errors(device.recording, residuals))


def _missed_at_the_end(found: Reflected, direct: Track) -> int:
    after_last = _finds_direct(found.report)[found.device.steps.is_epoch].cpu().flip(0).cumsum(0).flip(0) == 0
    return int((_finds_direct(direct.diagnostics) & after_last).sum())


def _is_contradicted(found: Reflected) -> bool:
    """Whether paths speak against it for much of a stretch without a direct one."""
    has_direct = _finds_direct(found.report)
    against = found.report.contradicts.any(-1) & ~has_direct
    return bool(has_direct.cumsum(0).bincount(against).max() >= TUNING.lost_epochs / 2)


def _does_harm(found: Reflected, chosen: Chosen, direct: Track) -> bool:
    """The direct paths are the judge. They cannot see what is gained in their gaps, or of a distance that they lack."""
    device, model = found.device, chosen.model
    allowed = _has_gaps(device, direct) * TUNING.worth_of_gaps * int((found.report.choice >= 0).sum())
    prior = chosen.fit.start.priors(model, device.settings)
    return not has_no_distance(device, model) and found.gain(model, prior) < -allowed


def _priors(device: RadioDevice, chosen: Chosen) -> Belief:
    """With one anchor and an unknown clock, only the reflections give the distance."""
    model, settings, own = chosen.model, device.settings, chosen.fit.start
    if (
        _has_one_anchor(device)
        and model.clock != "none"
        and device.summary.has_departures
        and not settings.initial_pose
    ):
        bounced = from_snapshots(device, True, model.level, reflections=True)
        return concatenated([each.priors(model, settings) for each in (bounced, own)], 0)
    starts = own + chosen.modes[2 + len(own.heights) if own.heights else 1 :]
    priors, spreads = starts.priors(model, settings), starts.std.view(-1, 2, 3).amax(-1)
    # One that overlaps the fit's own is the same mode, and worse placed.
    distances = se3.local(pose_of(priors[0]), pose_of(priors)).cpu().view(-1, 2, 3).norm(dim=-1)
    return priors[[0, *(distances > spreads[0] + spreads).any(-1).nonzero()[:, 0].tolist()]]


def _searched(device: RadioDevice, chosen: Chosen, direct: Track) -> Reflected | str:
    """Or else the reason to keep to the direct paths."""
    recording, priors = device.recording, _priors(device, chosen)
    count = int((recording.values.isfinite().any(-1).sum((1, 2)).cumsum(0) <= TUNING.fitted_paths).sum())
    part = device if count == len(recording.time_ns) else device.on(recording.at(slice(max(count, 2))))
    first = search(part, *_variants(device, chosen.model), priors)
    model, moving = _refined(first), torch.tensor([first.moving])
    if any(
        abs(math.log(getattr(model, name) / getattr(first.model, name))) > 0.3 for name in ("range", "angle")
    ):
        model = _refined(first := search(part, [model], moving, priors))  # other noise gives other labels
    if _has_frame_offsets(first):
        priors = as_measured(priors, lone_anchor(device), not device.streams)
    found = search(device, [model], moving, priors)
    if _missed_at_the_end(found, direct) >= TUNING.lost_epochs or _is_contradicted(found):
        estimator = restart_estimator(device, model, chosen.fit.start)
        restarted = search(device, [model], moving, priors, estimator)
        found = max(found, restarted, key=lambda each: float(each.track.log_likelihood.sum()))
    if (missed := _missed_at_the_end(found, direct)) >= TUNING.lost_epochs:
        return f"the track on reflections misses the last {missed} of them, and seems lost"
    harms = _does_harm(found, chosen, direct)
    return "the reflections do not help the track to foresee them" if harms else found


def with_reflections(
    device: RadioDevice, chosen: Chosen, direct: Track, notes: list[str]
) -> Reflected | None:
    """The search among labels, if it is wanted and to be trusted."""
    wish = device.settings.reflections
    if wish == "ignore" or not _has_wavefronts(device.recording):
        return None
    if wish == "auto" and not _needs_reflections(device, direct, chosen.model):
        return None
    try:
        found = (
            "reflections do not go with fixes" if device.settings.fixes else _searched(device, chosen, direct)
        )
    except FloatingPointError as error:
        found = str(error)
    if isinstance(found, str):
        notes.append(f"Only direct paths are used, because {found}.")
        return None
    notes.append(
        "Reflections are tracked too, and sudden turns are allowed for. --reflections ignore keeps to direct paths."
    )
    if found.moving:
        notes.append("The reflections fit moving reflectors best.")
    return found
