"""Tracks the devices of a paths file, with the model and the noise chosen by likelihood."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.estimation import SnapshotEstimator
from torch6d.filters import Belief, Reacquire, Track, Tracker, pad_tracks
from torch6d.io import Recording
from torch6d.recordings import _settings as settings
from torch6d.recordings._device import Device
from torch6d.recordings._findings import Evidence, findings_of, fits_poorly
from torch6d.recordings._frame import turned_back
from torch6d.recordings._lasting import lasting_errors, spread_by
from torch6d.recordings._likelihood import of_links
from torch6d.recordings._misplaced import misplaced_anchor
from torch6d.recordings._mistakes import misreading
from torch6d.recordings._options import Options
from torch6d.recordings._reflection_runs import Reflected
from torch6d.recordings._reflections import check_reflections, with_reflections
from torch6d.recordings._reflectors import reflectors_of
from torch6d.recordings._residuals import link_offsets, residuals_of
from torch6d.recordings._result import DeviceTrack, Residuals
from torch6d.recordings._rivals import make_estimator
from torch6d.recordings._running import Inputs, Run, run
from torch6d.recordings._scatter import survey
from torch6d.recordings._selection import Chosen, choose_model
from torch6d.recordings._spread import rivalry, unmeasured_axes
from torch6d.recordings._steps import Stream, covered
from torch6d.recordings._verdict import Finding, Verdict
from torch6d.recordings._words import model_in_words

_PATIENCES, _PATTERN_PASSES = (5, 2), 2
# A stream carries a track through false alarms, so a restart is tried only if this share of the steps contradict it.
_LOST_SHARE = 0.2
# Where reflections hold the track too, about this much of a direct path's errors shows in its residuals.
_REDUNDANCY_WITH_REFLECTIONS = 0.7


class Prepared(NamedTuple):
    device: Device
    chosen: Chosen
    notes: list[str]

    @property
    def prior(self) -> Belief:
        return self.chosen.starts.priors(self.chosen.row[None])[0]


def filtered_poses(device: Device, chosen: Chosen) -> Tensor:
    """``[T, 7]``."""
    row, steps = chosen.row, device.steps
    with unchecked():
        inputs = Inputs(device.measurement(row), steps.increments, steps.dt)
        return (
            run(device.tracker(row), chosen.starts.priors(row[None]), inputs)
            .track._pose[0, steps.is_epoch]
            .cpu()
        )


def prepare(recording: Recording, options: Options, stream: Stream | None) -> Prepared:
    """Choose one device's model."""
    if recording.has_differences:
        if options.learned_clock is not None or options.clock_bias is False:
            raise ValueError("time differences have no clock that a checkpoint or --no-clock-bias could set")
        options = replace(options, clock_bias=True)
    if recording._rates is not None and options.motion == "odometry":
        raise ValueError(
            "range rates need a velocity, which --odometry has no state for; leave out one of the two"
        )
    check_reflections(recording, options)
    notes: list[str] = []
    first = int(recording.time_ns[0])
    site = options.site
    if stream is not None:
        stream = site.corrected_stream(stream) if site else stream
        recording = recording._at(covered(recording.time_ns, stream, notes))
    if not recording._values.isfinite().any():
        raise ValueError("a track needs ranges or angles; range rates alone do not give a position")
    read, wait = site.corrected(recording) if site else recording, (int(recording.time_ns[0]) - first) / 1e9
    device = Device(read, stream, options, survey(read))
    chosen = choose_model(device, wait)
    if site and site.has_patterns:  # these need the bearings, and so a first track
        for _ in range(_PATTERN_PASSES):
            device = device.on(site.corrected(recording, filtered_poses(device, chosen)))
        chosen = choose_model(device, wait)
    if (seen := float(chosen.searched.recording.dt.sum())) < 0.9 * float(recording.dt.sum()):
        notes.append(f"The model and the noise are chosen from the first {seen:.0f} s.")
    return Prepared(device, chosen, notes)


def _run(tracker: Tracker, batch: list[Prepared]) -> tuple[list[Run], str]:
    """The devices' tracks from one batch, and its back end."""
    prior, devices = Belief.stack([each.prior for each in batch]), [each.device for each in batch]
    measurement, increments, dt, active = pad_tracks(
        [each.device.measurement(each.chosen.row) for each in batch],
        [device.steps.increments for device in devices],
        [device.steps.dt for device in devices],
    )
    active = None if active.all() else active
    backend = tracker.choose_backend(prior, measurement, increments, dt=dt, active=active).backend
    tracks, states = run(
        tracker, prior, Inputs(measurement, increments, dt, active), whole=devices[0].options.smooth
    )
    own = [(index, slice(len(device.steps.dt))) for index, device in enumerate(devices)]
    return [Run(tracks[part], {name: value[part] for name, value in states.items()}) for part in own], backend


def _snapshots(one: Prepared) -> SnapshotEstimator:
    device, row = one.device, one.chosen.row
    level, clock = settings.is_on(row, settings.LEVEL), settings.is_on(row, settings.FIRST_CLOCK)
    height = (
        None
        if device.survey.has_elevations and device.options.initial_pose is None
        else float(one.prior.position[2])
    )
    return make_estimator(device.recording, device.options, clock=clock, level=level, height=height)


def _with_restarts(one: Prepared, tracker: Tracker, found: Run) -> tuple[Tracker, Run]:
    """Short false alarms can pass for a lost track, so restarts must earn their place too."""
    device, row = one.device, one.chosen.row
    share = float(found.track.diagnostics.contradicts.any(-1)[device.steps.is_epoch].double().mean())
    is_complete = int(device.dof.sum(-1).median()) >= 3  # or no epoch gives a snapshot
    if (
        device.recording._rates is not None
        or not is_complete
        or share <= (_LOST_SHARE if device.stream else 0)
    ):
        return tracker, found
    estimator = _snapshots(one)
    for patience in (
        _PATIENCES if device.survey.has_candidates or len(device.steps.dt) < 1000 else _PATIENCES[:1]
    ):
        rival = Tracker(tracker.predict, Reacquire(device.channel, estimator, patience=patience))
        with unchecked():
            (restarted,), _ = _run(rival, [one])
        if device.likelihood(restarted.track.diagnostics, row) > device.likelihood(
            found.track.diagnostics, row
        ):
            tracker, found = rival, restarted
    if isinstance(tracker.update, Reacquire):
        restarts = int(found.track.diagnostics.restarted.sum())
        one.notes.append(f"Restarts from a snapshot, after the track was lost: {restarts}.")
    return tracker, found


def _redundancy(device: Device, row: Tensor) -> float:
    """The share of a round of measurements that is left once it has given the pose."""
    found, is_level = device.survey, settings.is_on(row, settings.LEVEL)
    heard = device.dof > 0
    links = max(float(heard.sum() / heard.any(-1).sum()), min(found.links, 4))
    unknown = (
        3 - is_level + found.sees_orientation * (1 if is_level else 3) + bool(settings.has_free_clock(row))
    )
    share = 0.5 if device.stream else 1  # the stream gives the rest
    return 1 - share * unknown / (links * float(device.dof[heard].double().mean()))


def _cause(chosen: Chosen, seen: Evidence, is_good: bool) -> Finding | None:
    causes = [misreading(chosen, is_good)]
    if not (causes[0] and causes[0].is_complete):
        causes.append(misplaced_anchor(chosen, seen.misfit()))
    found = [cause for cause in causes if cause]
    return max(found, key=lambda cause: cause.gain).finding if found else None


def _judge(
    one: Prepared,
    result: DeviceTrack,
    row: Tensor,
    states: dict[str, Tensor],
    values: Tensor,
    reflected: Reflected | None,
) -> None:
    """Widen the covariances by what the filter leaves out, and give the verdict."""
    (device, chosen, _), track = one, result.filtered
    recording, choice, redundancy = device.recording, track.diagnostics.choice, _redundancy(device, row)
    if reflected:
        redundancy = max(redundancy, _REDUNDANCY_WITH_REFLECTIONS)
    residuals = Residuals(values, choice >= 0, recording._anchor)
    left = (residuals.values - link_offsets(recording, states)).where(residuals.used[..., None], torch.nan)
    # Hypotheses hold every start, though at one height.
    rivals = rivalry(
        chosen._replace(weights=chosen.weights * (not reflected or bool(chosen.starts.heights))),
        recording.time_ns,
    )
    lasting = lasting_errors(device, left, redundancy)
    if site := device.options.site:  # a truth shows what no residual does
        ranges, angles = (
            own if own.std >= known.lasting_std else own._replace(std=known.lasting_std, time=known.time)
            for own, known in zip(lasting, site.noise, strict=True)
        )
        lasting = ranges, angles
    if any(part.std for part in lasting):
        result._widen(
            *(
                reflected.spread_by(*lasting)
                if reflected
                else spread_by(device, row, one.prior, track, *lasting)
            )
        )
    result._widen(rivals.spread + unmeasured_axes(device, row, track))
    seen = Evidence(device, row, result.filtered, states, residuals, lasting, rivals, redundancy)
    findings = findings_of(seen)
    is_good = Verdict.of(findings).status == "good"
    # States that were chosen may only make up for a mistake.
    is_suspect = not is_good or fits_poorly(seen) or chosen.extras > 2 * recording.has_differences
    if is_suspect and (cause := _cause(chosen, seen, is_good)):
        # What was read wrongly says nothing of the anchors or the clock.
        rest = [each for each in findings if cause.anchor or (each.status != "good" and not each.anchor)]
        findings = [cause, *[each for each in rest if each.code != cause.code]]
    result.verdict, result._residuals = Verdict.of(findings), residuals


def _finish(one: Prepared, rows: Tensor, found: Run, backend: str) -> DeviceTrack:
    """``rows`` are the whole batch's settings, whose states this device's track has."""
    device, row = one.device, one.chosen.row
    options, steps, recording = device.options, device.steps, device.recording
    tracker, (track, states) = _with_restarts(one, device.tracker(row, states_of=rows), found)
    epochs = slice(None) if steps.is_epoch.all() else steps.is_epoch
    filtered = track[epochs].to("cpu")
    if reflected := with_reflections(device, one.chosen, filtered, lambda: _snapshots(one), one.notes):
        tracker, track, row = reflected.tracker, reflected.track, reflected.row
        states = {name: track.state(name) for name in track.states}
        filtered = Track._of(track._replace(lineages=None), reflected.report)[epochs].to("cpu")
    smoothed = tracker.smooth(track, steps.increments, dt=steps.dt) if options.smooth else None
    smoothed = smoothed and Track._of(smoothed, of_links(smoothed.diagnostics))[epochs].to("cpu")
    result = DeviceTrack(recording.time_ns, filtered, smoothed, backend)
    states = {name: value[epochs].cpu() for name, value in states.items()}
    residuals = residuals_of(recording, filtered._pose, filtered.diagnostics.choice, states)
    if reflected:
        result.reflectors, anchor = reflectors_of(recording, result.track), reflected.anchor.cpu()
        result.filtered, result.smoothed = (
            turned_back(filtered, anchor),
            smoothed and turned_back(smoothed, anchor),
        )
    _judge(one, result, row, states, residuals, reflected)
    result.model = model_in_words(row, options, has_ranges=bool(device.survey.ranges.size))
    result.noise, result.notes = settings.describe(row, device.sensors), one.notes + result.notes
    return result


@torch.no_grad()
def track_devices(
    recording: Recording, options: Options, stream: Stream | None = None
) -> dict[str, DeviceTrack]:
    """Each device has its own model. Those whose motion is of one kind run as one batch."""
    names, batches = recording.devices, dict[tuple[str, bool], dict[str, Prepared]]()
    for name in names:
        try:
            one = prepare(recording.of(name), options, stream)
        except ValueError as error:
            if len(names) == 1:
                raise
            raise ValueError(f"device {name!r}: {error}; --tag picks the others one by one") from None
        kind = settings.motion_of(one.chosen.row), settings.is_on(one.chosen.row, settings.LEVEL)
        batches.setdefault(kind, {})[name] = one
    results: dict[str, DeviceTrack] = {}
    for batch in batches.values():
        members = list(batch.values())
        rows = torch.stack([one.chosen.row for one in members])
        runs, backend = _run(members[0].device.tracker(rows), members)
        results |= {
            name: _finish(batch[name], rows, found, backend) for name, found in zip(batch, runs, strict=True)
        }
    return {name: results[name] for name in names}
