"""Decides whether a file gains from its reflections, and chooses the noise for the filter on them."""

from typing import Any

import torch
from torch import Tensor

from torch6d.filters import Belief, Track
from torch6d.io import Recording
from torch6d.recordings import _settings as settings
from torch6d.recordings._device import Device
from torch6d.recordings._frame import as_measured
from torch6d.recordings._lasting import lasting_errors
from torch6d.recordings._options import Options
from torch6d.recordings._reflection_runs import Reflected, lone_anchor, search
from torch6d.recordings._residuals import residuals_of
from torch6d.recordings._rivals import starts_from_bounces
from torch6d.recordings._search import Group, Search
from torch6d.recordings._selection import Chosen
from torch6d.recordings._settings import ACCELERATION, ANGLE, RANGE, TURN

# Each variant's steady acceleration and turn noise, its share of the direct filter's measurement noise, and whether its
# reflectors move. That filter's own process noise is no guide, since it has to stand in for manoeuvres and gaps.
_VARIANTS = (
    (0.02, 0.01, 1, False),
    (0.15, 0.07, 1, False),
    (1, 0.4, 1, False),
    (0.05, 0.03, 0.5, False),
    (0.3, 0.15, 1, True),
)
# A shorter gap (s) is bridged as well by coasting.
_LONG_GAP = 1.5
# From this time step (s) on, one anchor's prediction is too loose to keep reflections out.
_LONG_STEP = 0.2
# The noise is chosen on the first so many paths.
_SEARCHED_PATHS = 800
# The log-likelihood on each direct path that bridging long gaps may cost.
_WORTH_OF_GAPS = 0.5
# A track is lost if the direct filter goes on finding direct paths for this many epochs after its last one.
_LOST_EPOCHS = 12


def check_reflections(recording: Recording, options: Options) -> None:
    if options.reflections == "use" and not _has_wavefronts(recording):
        raise ValueError("--reflections use needs rows with both a range and an azimuth of arrival")


def _has_wavefronts(recording: Recording) -> bool:
    return bool(recording._values[..., [0, 3]].isfinite().all(-1).any())


def _finds_direct(report: Any) -> Tensor:
    return (report.choice >= 0).any(-1)


def _longest_gap(track: Track, dt: Tensor) -> float:
    """The longest time (s) for which paths were heard, and none was direct."""
    found = _finds_direct(track.diagnostics)
    blind = dt.minimum(dt[1:].median() if len(dt) > 1 else dt) * (~found & track.diagnostics.rejected.any(-1))
    return float(found.cumsum(0).bincount(blind).max())


def _has_one_anchor(recording: Recording) -> bool:
    return len(recording._anchor[recording._values.isfinite().any(-1).any(-1)].unique()) == 1


def _has_lone_clock(device: Device, row: Tensor) -> bool:
    """Whether a clock takes up the only anchor's range."""
    return _has_one_anchor(device.recording) and settings.is_on(row, settings.FIRST_CLOCK)


def has_no_distance(device: Device, row: Tensor) -> bool:
    """A filter on the direct paths may still claim it, from its own linearisation errors."""
    options = device.options
    has_height = options.height is not None or (options.planar and options.initial_pose is not None)
    is_helped = device.stream or (has_height and device.survey.has_elevations)
    return device.survey.links == 1 and bool(settings.has_free_clock(row)) and not is_helped


def _has_two_readings(recording: Recording) -> bool:
    """Whether most epochs give a path for both sides of the device's array; only reflections tell which is right."""
    ends = recording._values[..., :2]
    return bool((ends[:, :, 1:] == ends[:, :, :-1]).all(-1).flatten(1).any(-1).double().mean() > 0.5)


def _may_hide_gaps(device: Device) -> bool:
    """Whether the direct filter could take reflections all through a gap, and never show it."""
    is_slow = bool(device.recording.dt.median() >= _LONG_STEP)
    return device.survey.has_candidates and is_slow and _has_one_anchor(device.recording)


def _needs_reflections(device: Device, direct: Track, row: Tensor) -> bool:
    recording = device.recording
    is_open = _has_lone_clock(device, row) or (_has_one_anchor(recording) and _has_two_readings(recording))
    has_gaps = _may_hide_gaps(device) or _longest_gap(direct, recording.dt) >= _LONG_GAP
    return has_gaps or (device.survey.has_candidates and is_open)


def _process_groups(row: Tensor, options: Options) -> list[Group]:
    if options.has_stream or options.learned is not None:
        return []
    given = {ACCELERATION: options.acceleration_std, TURN: options.turn_std}
    return [group for group, value in given.items() if value is None and settings.is_on(row, group)]


def _sensor_groups(row: Tensor, device: Device) -> list[Group]:
    return [
        group
        for name, group in device.sensors.items()
        if group in (RANGE, ANGLE)
        and getattr(device.options, name) is None
        and device.unscaled(row)[0][group] == 1
    ]


def _variants(row: Tensor, device: Device) -> tuple[Tensor, Tensor]:
    """Rows of settings, and for each whether the reflectors move."""
    rows, groups = [], _process_groups(row, device.options)
    for *noise, share, moving in _VARIANTS:
        changes = {
            group: value for group, value in zip((ACCELERATION, TURN), noise, strict=True) if group in groups
        }
        changed = settings.changed(
            row, changes | {group: share * row[group] for group in _sensor_groups(row, device)}
        )
        rows.append(torch.cat([changed, row.new_tensor([moving])]))
    distinct = torch.stack(rows).unique(dim=0)
    return distinct[:, :-1], distinct[:, -1] > 0


def _first_part(device: Device) -> Device:
    recording = device.recording
    count = int((recording._values.isfinite().any(-1).sum((1, 2)).cumsum(0) <= _SEARCHED_PATHS).sum())
    return device if count == len(recording.time_ns) else device.on(recording._at(slice(max(count, 2))))


def _refined(found: Reflected) -> Tensor:
    """The noise that suits the labels best. Reflections show it far better than the direct paths alone."""
    device, row = found.device, found.row
    bounds = torch.tensor([settings.LEAST, settings.MOST], dtype=torch.float64)
    bounds[0] = settings.changed(
        bounds[0], {RANGE: device.survey.ranges.floor or 1e-5, ANGLE: device.survey.angles.floor or 1e-5}
    )
    climber = Search(lambda rows: found.followed(rows).log_likelihood.sum(-1).cpu(), bounds, 1.0)
    row = climber.climb(row, _sensor_groups(row, device), 1.25)
    return climber.climb(row, _process_groups(row, device.options), 2.5)


def _has_frame_offsets(found: Reflected) -> bool:
    """Errors that last mark a measured array, and those have offsets."""
    device, track, options = (
        found.device,
        found.track[found.device.steps.is_epoch].to("cpu"),
        found.device.options,
    )
    if (
        device.survey.links > 1
        or not device.survey.has_departures
        or options.site
        or options.link_biases is not None
    ):
        return False
    choice, states = (
        found.report.choice[device.steps.is_epoch].cpu(),
        {name: track.state(name) for name in track.states},
    )
    residuals = residuals_of(device.recording, track._pose, choice, states).where(
        choice[..., None] >= 0, torch.nan
    )
    return any(part.std for part in lasting_errors(device, residuals, 1.0))


def _missed_at_the_end(found: Reflected, direct: Track) -> int:
    after_last = _finds_direct(found.report)[found.device.steps.is_epoch].cpu().flip(0).cumsum(0).flip(0) == 0
    return int((_finds_direct(direct.diagnostics) & after_last).sum())


def _is_contradicted(found: Reflected) -> bool:
    """Whether paths speak against it for much of a stretch without a direct one."""
    has_direct = _finds_direct(found.report)
    against = found.report.contradicts.any(-1) & ~has_direct
    return bool(has_direct.cumsum(0).bincount(against).max() >= _LOST_EPOCHS / 2)


def _does_harm(found: Reflected, chosen: Chosen, direct: Track) -> bool:
    """The direct paths are the judge. They cannot see what is gained in their gaps, or of a distance that they lack."""
    device = found.device
    if has_no_distance(device, chosen.row):
        return False
    has_gaps = _may_hide_gaps(device) or _longest_gap(direct, device.recording.dt) >= _LONG_GAP
    allowed = has_gaps * _WORTH_OF_GAPS * int((found.report.choice >= 0).sum())
    return found.gain(chosen.row, chosen.starts.priors(chosen.row[None])) < -allowed


def _priors(device: Device, chosen: Chosen) -> Belief:
    row, survey = chosen.row, device.survey
    if not (_has_lone_clock(device, row) and survey.has_departures and device.options.initial_pose is None):
        rows = settings.every_start(row, len(chosen.starts))
        return chosen.starts.priors(rows.roll(-int(settings.index_of(row, settings.START)), 0))
    starts = starts_from_bounces(device, settings.is_on(row, settings.LEVEL))
    own = starts.priors(settings.every_start(settings.changed(row, {settings.HEIGHT: 1}), len(starts)))
    return Belief.stack([*own, *chosen.starts.priors(row[None])])


def _searched(device: Device, chosen: Chosen, direct: Track, restarts: Any) -> Reflected | str:
    """Or else the reason to keep to the direct paths."""
    priors, part = _priors(device, chosen), _first_part(device)
    first = search(part, *_variants(chosen.row, device), priors)
    row, moving = _refined(first), torch.tensor([first.moving])
    if ((row / first.row)[list(RANGE + ANGLE)].log().abs() > 0.3).any():  # other noise gives other labels
        row = _refined(first := search(part, row[None], moving, priors))
    if _has_frame_offsets(first):
        priors = as_measured(priors, lone_anchor(device), device.stream is None)
    found = search(device, row[None], moving, priors)
    if _missed_at_the_end(found, direct) >= _LOST_EPOCHS or _is_contradicted(found):
        rival = search(device, row[None], moving, priors, restarts())
        found = max(found, rival, key=lambda each: float(each.track.log_likelihood.sum()))
    if (missed := _missed_at_the_end(found, direct)) >= _LOST_EPOCHS:
        return f"the track on reflections misses the last {missed} of them, and seems lost"
    if _does_harm(found, chosen, direct):
        return "the reflections do not help the track to foresee them"
    return found


def with_reflections(
    device: Device, chosen: Chosen, direct: Track, restarts: Any, notes: list[str]
) -> Reflected | None:
    """The search, if it is wanted and to be trusted. ``restarts()`` gives a snapshot estimator."""
    recording, wish = device.recording, device.options.reflections
    if (
        wish == "ignore"
        or not _has_wavefronts(recording)
        or (wish == "auto" and not _needs_reflections(device, direct, chosen.row))
    ):
        return None
    try:
        found = _searched(device, chosen, direct, restarts)
    except FloatingPointError as error:
        found = str(error)
    if isinstance(found, str):
        notes.append(f"Only direct paths are used, because {found}.")
        return None
    notes.append(
        "Reflections are tracked too, and sudden turns are allowed for. --reflections ignore keeps to direct paths."
    )
    notes += ["The reflections fit moving reflectors best."] * found.moving
    return found
