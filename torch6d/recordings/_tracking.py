"""Each device's way through the rooms: model, start, solve, diagnose."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torch6d.filters import Track
from torch6d.filters._belief import as_track, pose_of, state_means
from torch6d.filters._chains import of_first_layer
from torch6d.io import Recording, Trajectory
from torch6d.recordings._diagnostics._findings import solver_findings
from torch6d.recordings._diagnostics._judge import judge_paths, judge_poses
from torch6d.recordings._diagnostics._offsets import range_errors
from torch6d.recordings._input._fixes import with_fix_epochs
from torch6d.recordings._input._job import Streams
from torch6d.recordings._input._summary import summarise
from torch6d.recordings._model._device import Device, PoseDevice, RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._model._residuals import residuals_of
from torch6d.recordings._model._steps import covered
from torch6d.recordings._result import DeviceTrack, Residuals
from torch6d.recordings._settings import Settings
from torch6d.recordings._solve import _final as final
from torch6d.recordings._solve._choice import Chosen, choose_model, fitted_part
from torch6d.recordings._solve._coarse import coarse_start
from torch6d.recordings._solve._fit import Fit
from torch6d.recordings._solve._frame import turned_back
from torch6d.recordings._solve._lags import large_lags, shifted
from torch6d.recordings._solve._poses import fit_poses
from torch6d.recordings._solve._reflections import check_reflections, with_reflections
from torch6d.recordings._solve._reflectors import reflectors_of
from torch6d.recordings._start._heights import above_floor, mirror_plane, with_assumed_height
from torch6d.recordings._tuning import TUNING
from torch6d.recordings._verdict import Verdict


class Prepared(NamedTuple):
    device: Any  # the whole recording's, with its streams' large lags taken out
    fit: Fit
    chosen: Any  # for a file of paths
    lags: dict[str, float]  # those large ones
    notes: list[str]

    def reported(self, model: Hyperparameters) -> Hyperparameters:
        """With the whole of each lag."""
        return model.changed({f"{k}_lag": getattr(model, f"{k}_lag") + lag for k, lag in self.lags.items()})


def _with_lags(streams: Streams, prepare: Callable[[Streams], Prepared]) -> Prepared:
    """A large lag changes which epochs a stream covers, and may have misled the model. So all is done again."""
    found = prepare(streams)
    lags = large_lags(found.fit, found.chosen.margin if found.chosen else TUNING.state_cost)
    return prepare(shifted(streams, lags))._replace(lags=lags) if lags else found


def prepare(whole: Recording, settings: Settings, streams: Streams) -> Prepared:
    """Choose one device's model."""
    if whole.has_differences:
        if settings.learned_clock is not None or settings.clock_bias is False:
            raise ValueError("time differences have no clock that a checkpoint or --no-clock-bias could set")
        settings = replace(settings, clock_bias=True)
    check_reflections(whole, settings)
    settings = with_assumed_height(whole, settings, bool(streams or settings.fixes))
    whole = with_fix_epochs(whole, settings.fixes) if settings.fixes else whole
    site = settings.site

    def with_streams(streams: Streams) -> Prepared:
        notes: list[str] = []
        recording = whole.at(covered(whole.time_ns, streams, notes)) if streams else whole
        if not recording.values.isfinite().any():
            raise ValueError("a track needs ranges or angles; range rates alone do not give a position")
        if settings.fixes and not torch.isin(settings.fixes.time_ns, recording.time_ns).any():
            raise ValueError("no fix lies within the time of --imu and --odometry")
        read = site.corrected(recording) if site else recording
        wait = int(recording.time_ns[0] - whole.time_ns[0]) / 1e9
        device = RadioDevice(read, streams, settings, summarise(read))
        if site and site.has_patterns:  # these need the bearings, and so a first track
            fit = coarse_start(fitted_part(device, settings.fitted_links), wait, device.given_stds)[0]
            for _ in range(2):
                pose = pose_of(at_epochs(device, final.filtered(device, fit.model, fit).track))
                device = device.on(site.corrected(recording, site.bearings(recording, pose)))
        if device.loose_lever:
            notes.append(
                "Nothing measures the heading, so the lever arm's x and y only widen the covariances."
            )
        chosen = choose_model(device, wait)
        if (seen := float(chosen.device.recording.dt.sum())) < 0.9 * float(recording.dt.sum()):
            notes.append(f"The model and the noise are chosen from the first {seen:.0f} s.")
        return Prepared(device, chosen.fit, chosen, {}, notes)

    return _with_lags(site.corrected_streams(streams) if site else streams, with_streams)


def at_epochs(device: Device, track: Track) -> Track:
    return (track if device.steps.is_epoch.all() else track[device.steps.is_epoch]).to("cpu")


def _lift(result: DeviceTrack, device: RadioDevice, model: Hyperparameters) -> None:
    """A device that takes off among anchors on the floor leaves their plane to either side, as the noise has it."""
    summary, plane = device.summary, mirror_plane(device.recording, model.range)
    if (
        plane is None
        or model.level
        or model.motion != "world"
        or summary.angles.size
        or summary.sees_orientation
    ):
        return
    tracks = above_floor(result.filtered, plane), result.smoothed and above_floor(result.smoothed, plane)
    if tracks[0] is not result.filtered or tracks[1] is not result.smoothed:
        result.filtered, result.smoothed = tracks
        result.notes.append("The ranges fit both sides of the anchors' plane. The side above z = 0 is taken.")


def track_prepared(prepared: Prepared, explains: bool = True) -> DeviceTrack:
    """Unless it ``explains``, no mistake is sought in a file that fits poorly."""
    device: RadioDevice = prepared.device
    chosen: Chosen = prepared.chosen
    recording, model, settings, notes = device.recording, chosen.model, device.settings, list(prepared.notes)
    found = final.filtered(device, model, chosen.fit)
    if found.restarts:
        notes.append(f"Restarts from a snapshot, after the track was lost: {found.restarts}.")
    track, states, converged = found.track, found.states, True
    smoothed: Any = None
    if reflected := with_reflections(device, chosen, at_epochs(device, track), notes):
        model, states, track = reflected.model, state_means(reflected.track), reflected.filtered
        if settings.smooth:
            smoothed = reflected.tracker.smooth(reflected.track, device.inputs(model)[1], dt=device.steps.dt)
            smoothed = as_track(smoothed, of_first_layer(smoothed.diagnostics))
    elif settings.smooth:
        smoothed, converged = final.smoothed(device, model, chosen.fit, found)
    tracks = at_epochs(device, track), smoothed and at_epochs(device, smoothed)
    result = DeviceTrack(recording.time_ns, *tracks, found.backend, notes=notes)
    result._fixes = settings.fixes.position[:, :2] if settings.fixes else None
    _lift(result, device, model)
    states = {name: value[device.steps.is_epoch].cpu() for name, value in states.items()}
    choice = result.filtered.diagnostics.choice
    values = residuals_of(recording, pose_of(result.filtered), choice, states)
    ranges = range_errors(device, model if reflected else chosen.fitted, result.filtered, states, values)
    residuals = Residuals(values, choice >= 0, recording.anchor, ranges)
    if reflected:
        result.reflectors, anchor = reflectors_of(recording, result.track), reflected.anchor.cpu()
        result.filtered = turned_back(result.filtered, anchor)
        result.smoothed = result.smoothed and turned_back(result.smoothed, anchor)
    findings = judge_paths(device, chosen, result, states, residuals, reflected, explains)
    return _described(replace(result, _residuals=residuals), prepared, model, findings, converged)


def _described(
    result: DeviceTrack, prepared: Prepared, model: Hyperparameters, findings: list[Any], converged: bool
) -> DeviceTrack:
    device, model = prepared.device, prepared.reported(model)
    result.verdict = Verdict.of([*findings, *solver_findings(model, prepared.fit.lag_stds, converged)])
    has_ranges = bool(device.summary.ranges.size) if isinstance(device, RadioDevice) else None
    result.model = model.in_words(device.settings, device.streams, has_ranges)
    result.noise = model.by_name(device.sensors, device.streams, device.stated)
    return result


def _track_poses(whole: Trajectory, settings: Settings, streams: Streams) -> DeviceTrack:
    def with_streams(streams: Streams) -> Prepared:
        notes: list[str] = []
        kept = covered(whole.time_ns, streams, notes)
        trajectory = replace(whole, time_ns=whole.time_ns[kept], pose=whole.pose[kept])
        device = PoseDevice(trajectory, streams, settings)
        wait = int(trajectory.time_ns[0] - whole.time_ns[0]) / 1e9
        return Prepared(device, fit_poses(device, trajectory, wait), None, {}, notes)

    prepared = _with_lags(streams, with_streams)
    device, fit = prepared.device, prepared.fit
    found = final.filtered(device, fit.model, fit)
    smoothed, converged = final.smoothed(device, fit.model, fit, found) if settings.smooth else (None, True)
    tracks = at_epochs(device, found.track), smoothed and at_epochs(device, smoothed)
    result = DeviceTrack(device.time_ns, *tracks, found.backend, notes=prepared.notes)
    return _described(result, prepared, fit.model, judge_poses(device, fit.model, result.filtered), converged)


@torch.no_grad()
def track_devices(
    data: Recording | Trajectory, settings: Settings, streams: Streams
) -> dict[str, DeviceTrack]:
    """Each device has a model of its own."""
    if isinstance(data, Trajectory):
        return {"": _track_poses(data, settings, streams)}
    results = {}
    for name in data.devices:
        try:
            results[name] = track_prepared(prepare(data.of(name), settings, streams))
        except ValueError as error:
            if len(data.devices) == 1:
                raise
            raise ValueError(f"device {name!r}: {error}; --tag picks the others one by one") from None
    return results
