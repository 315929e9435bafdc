"""Tracks the devices of a paths file, with the noise chosen by likelihood."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.filters import Belief, Reacquire, Track, Tracker, pad_tracks
from torch6d.io import Recording
from torch6d.recordings import _settings as settings
from torch6d.recordings._models import motion_for
from torch6d.recordings._options import Options
from torch6d.recordings._reflections import check_reflections, track_reflections, wants_reflections
from torch6d.recordings._result import DeviceTrack, finish, run
from torch6d.recordings._steps import Stream, make_steps
from torch6d.recordings._trials import Trials, merit_of

_PATIENCES = 5, 2
# A stream carries a track through false alarms, so a restart is tried only if this share of the steps contradict it.
_LOST_SHARE = 0.2
# Of an angle that may be anything (rad²).
_UNKNOWN_VARIANCE = math.pi**2 / 3


def _sees_orientation(recording: Recording) -> bool:
    return bool(recording._values[..., 3:].isfinite().any() or recording.panels.pose.tensor()[:, :3].any())


def _for_recording(recording: Recording, options: Options) -> Options:
    if recording.has_differences:
        if getattr(options.learned, "clock", None) is not None:
            raise ValueError("the checkpoint's clock cannot serve time differences, which have none")
        options = replace(options, clock_bias=True)
    if recording._rates is not None and options.motion == "odometry":
        raise ValueError(
            "range rates need a velocity, which --odometry has no state for; leave out one of the two"
        )
    is_free = options.motion == "twist" and options.turn_std is None and options.learned is None
    if (
        is_free
        and (recording.has_differences or recording._rates is not None)
        and not _sees_orientation(recording)
    ):
        return replace(options, motion="world")
    return options


def _unoriented(track: Track, planar: bool) -> Track:
    """The filter holds an orientation that nothing measures still, lest its variance leak into the position's."""
    covariance, up = track.joint_covariance.clone(), track.pose.matrix()[..., 2, :3]
    covariance[..., 3:6, 3:6] += _UNKNOWN_VARIANCE * (
        up[..., None] * up[..., None, :] if planar else torch.eye(3).to(up)
    )
    return Track._of(track._with(track._pose, covariance), track.diagnostics)


def _run(tracker: Tracker, devices: list[Trials], rows: Tensor) -> tuple[list[Track], str]:
    """The devices' tracks from one batch, and its back end."""
    pairs = list(zip(devices, rows, strict=True))
    prior = Belief.stack([device.prior(row) for device, row in pairs])
    measurement, increments, dt, active = pad_tracks(
        [device.measurement(row, device.steps) for device, row in pairs],
        [device.steps.increments for device in devices],
        [device.steps.dt for device in devices],
    )
    active = None if active.all() else active
    backend = tracker.choose_backend(prior, measurement, increments, dt=dt, active=active).backend
    tracks = run(tracker, prior, (measurement, increments, dt, active), whole=devices[0].options.smooth)
    return [tracks[index, : len(device.steps.dt)] for index, device in enumerate(devices)], backend


def _may_be_lost(device: Trials, track: Track) -> bool:
    share = float(track.diagnostics.contradicts.any(-1)[device.steps.is_epoch].double().mean())
    return device.update is device.channel and share > (0 if device.steps.increments is None else _LOST_SHARE)


def _finish(device: Trials, rows: Tensor, index: int, track: Track, backend: str) -> DeviceTrack:
    """``rows`` are the whole batch's settings, whose states this device's track has."""
    options, best, recording = device.options, rows[index], device.recording
    tracker = Tracker(motion_for(best, options, device.links, states_of=rows), device.update)
    # Short false alarms can pass for a lost track, so restarts must earn their place too.
    for patience in _PATIENCES if _may_be_lost(device, track) else ():
        rival = Tracker(tracker.predict, Reacquire(device.channel, device.estimator, patience=patience))
        with unchecked():
            (restarted,), its_backend = _run(rival, [device], best[None])
        if merit_of(restarted.diagnostics) > merit_of(track.diagnostics):
            tracker, track, backend = rival, restarted, its_backend
    result = finish(tracker, track, backend, device.steps, recording.time_ns, options)
    if isinstance(tracker.update, Reacquire):
        restarts = int(track.diagnostics.restarted.sum())
        result.notes.append(f"Restarts from a snapshot, after the track was lost: {restarts}.")
    if options.motion == "world":
        result.filtered = _unoriented(result.filtered, options.planar)
        result.smoothed = result.smoothed and _unoriented(result.smoothed, options.planar)
        result.notes.append(
            "Nothing measures the orientation: it stays as at the start, and its covariance says unknown."
        )
    elif best[settings.CLOCK[0]] < settings.FREE and wants_reflections(recording, result, options):
        result, best = track_reflections(
            result, best, device.priors, device.paths(best), device.channel.layout, options
        )
    result.noise, result.notes = settings.describe(best, options, device.sensors), device.notes + result.notes
    return result


@torch.no_grad()
def track_devices(
    recording: Recording, options: Options, stream: Stream | None = None
) -> dict[str, DeviceTrack]:
    """Each device has its own noise, and then all run as one batch."""
    options = _for_recording(recording, options)
    check_reflections(recording, options)
    names = recording.devices or ("",)
    devices, rows = [], []
    for name in names:
        own, notes = recording.of(name) if len(names) > 1 else recording, list[str]()
        try:
            devices.append(
                Trials(own, make_steps(own.time_ns, stream, options.device, notes), options, notes)
            )
        except ValueError as error:
            if len(names) == 1:
                raise
            raise ValueError(f"device {name!r}: {error}; --tag picks the others one by one") from None
        rows.append(devices[-1].choose())
    best = torch.stack(rows)
    tracks, backend = _run(
        Tracker(motion_for(best, options, devices[0].links), devices[0].update), devices, best
    )
    return {
        name: _finish(devices[index], best, index, tracks[index], backend) for index, name in enumerate(names)
    }
