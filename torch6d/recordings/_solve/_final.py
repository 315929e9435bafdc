"""The filter and the smoother on a whole recording, under the model that was found."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._record import replaced
from torch6d.estimation import SnapshotEstimator
from torch6d.filters import Reacquire, Track, Tracker, UpdateChain
from torch6d.filters._layers import augmented
from torch6d.filters._solver import Trajectory
from torch6d.recordings._model._device import Device, RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._solve._fit import Fit
from torch6d.recordings._solve._running import run, solve
from torch6d.recordings._start._gather import snapshot_estimator
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING


class Filtered(NamedTuple):
    track: Track  # at the steps
    states: dict[str, Tensor]
    backend: str
    restarts: int = 0


def restart_estimator(device: RadioDevice, model: Hyperparameters, start: Starts) -> SnapshotEstimator:
    is_measured = device.summary.has_elevations and device.settings.initial_pose is None
    height = None if is_measured else float(start.priors(model, device.settings).position[0, 2])
    return snapshot_estimator(device, clock=model.clock != "none", level=model.level, height=height)


def _patiences(device: Device, tracker: Tracker, track: Track) -> tuple[int, ...]:
    """For the restarts that are worth trying. A stream carries a track through false alarms."""
    if not isinstance(device, RadioDevice) or isinstance(tracker.update, UpdateChain):
        return ()
    share = float(track.diagnostics.contradicts.any(-1)[..., device.steps.is_epoch].double().mean())
    gives_snapshots = int(device.dof.sum(-1).median()) >= 3
    if not gives_snapshots or share <= (TUNING.lost_share if device.streams else 0):
        return ()
    return TUNING.patiences if device.has_candidates or len(device.steps.dt) < 1000 else TUNING.patiences[:1]


def filtered(device: Device, model: Hyperparameters, fit: Fit) -> Filtered:
    """It restarts from snapshots if that raises the likelihood."""
    tracker, inputs, settings = device.tracker(model), device.run_inputs(model), device.settings
    held, loose = fit.start.priors(model, settings)[0], fit.start.loosened(model, settings)
    prior, loose = (each and fit.known(augmented(tracker.predict, each))[None] for each in (held, loose))
    assert prior is not None
    backend = tracker.choose_backend(prior, *inputs[:2], dt=inputs.dt).backend
    track, states = run(tracker, prior, inputs, whole=settings.smooth)
    for patience in _patiences(device, tracker, track):
        assert isinstance(device, RadioDevice)
        update = Reacquire(tracker.update, restart_estimator(device, model, fit.start), patience=patience)
        with unchecked():
            other = run(Tracker(tracker.predict, update), prior, inputs, whole=settings.smooth)
        if device.likelihood(other.track.diagnostics, model) > device.likelihood(track.diagnostics, model):
            track, states = other
    restarts = int(getattr(track.diagnostics, "restarted", torch.zeros(())).sum())
    if loose and not restarts:
        track = replaced(
            track, covariance=run(tracker, loose, inputs, whole=settings.smooth).track.joint_covariance
        )
    return Filtered(track[0], {name: value[0] for name, value in states.items()}, backend, restarts)


def smoothed(device: Device, model: Hyperparameters, fit: Fit, found: Filtered) -> tuple[Track, bool]:
    """At the steps; and whether it has converged."""
    settings = device.settings
    is_solved = len(fit.device.time_ns) == len(device.time_ns) and not found.restarts
    guess = fit.trajectory if is_solved else Trajectory.of(found.track[0], found.track)
    priors = fit.start.priors(model, settings)[0], fit.start.loosened(model, settings)
    return solve(device.tracker(model, solves=True), *priors, device.run_inputs(model), found.track, guess)
