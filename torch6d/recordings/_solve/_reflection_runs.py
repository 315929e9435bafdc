"""One device's filter on reflections, for any models."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._linalg import LOG_2PI
from torch6d._record import expanded, mapped, replaced
from torch6d.filters import Belief, Reacquire, Reflections, Track, Tracker, UpdateChain
from torch6d.filters._belief import as_track
from torch6d.filters._chains import of_first_layer
from torch6d.filters._layers import augmented
from torch6d.filters._reflections._follow import Followed, follow
from torch6d.filters._reflections._hypotheses import Hypotheses
from torch6d.filters._reflections._lineages import lineages_of
from torch6d.filters._reflections._manoeuvres import RESTART_LOG_ODDS, manoeuvre_log_odds
from torch6d.filters._reflections._problem import pose_problem, shortest_first
from torch6d.filters._reflections._update import CLOCK_STD
from torch6d.filters._reflections._wavefronts import DIRECT
from torch6d.filters._tracker import read_inputs
from torch6d.radio import ChannelMeasurement
from torch6d.recordings._input._columns import ends_of, is_heard
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters, Models
from torch6d.recordings._solve._frame import true_poses
from torch6d.recordings._tuning import TUNING


def lone_anchor(device: RadioDevice) -> Tensor:
    """Where the anchor of a single link stands."""
    return ends_of(device.recording)[0][is_heard(device.recording)][0, :3].to(device.settings.device)


def _tracker(device: RadioDevice, models: Models, moving: Tensor) -> Tracker:
    """A short file gets more hypotheses."""
    share = TUNING.work // (moving.numel() * int(device.recording.values.isfinite().any(-1).sum()))
    count = min(max(share // 8 * 8, TUNING.hypotheses[0]), TUNING.hypotheses[1])
    reflections = Reflections(moving=moving, hypotheses=count).to(device.settings.device)
    return device.tracker(models, reflections=reflections, invariant=False)


class Reflected(NamedTuple):
    """The result of a search among the paths' labels."""

    device: RadioDevice
    model: Hyperparameters
    moving: bool
    tracker: Tracker
    track: Track  # at the steps

    @property
    def report(self) -> Any:
        return of_first_layer(self.track.diagnostics)

    @property
    def filtered(self) -> Track:
        """Without what only its smoother needs."""
        return as_track(replaced(self.track, lineages=None), self.report)

    @property
    def anchor(self) -> Tensor:
        return lone_anchor(self.device)

    def followed(
        self, models: Sequence[Hyperparameters], paths: ChannelMeasurement | None = None, smooth: bool = False
    ) -> Followed:
        """``[model, S]``: the likeliest association history again, with other noise or other values of its paths."""
        device, histories = self.device, lineages_of(self.track)
        tracker = _tracker(device, models, torch.tensor(self.moving))
        prior = expanded(histories.priors[0], [len(models)])
        with unchecked():
            inputs = read_inputs(tracker, prior, *device.inputs(models[0], paths), device.steps.dt)
            problem = pose_problem(tracker.predict, tracker.update, inputs, "auto")
            return follow(problem, histories, slice(1), smooth=smooth)

    def poses_for(self, parameters: Tensor) -> list[Tensor]:
        """The filter's and any smoother's ``[draw, S, 7]``, for other values ``[draw, T, link, candidate, 7]``."""
        paths = replaced(self.device.paths(self.model), parameters=parameters)
        found = self.followed([self.model] * len(parameters), paths, self.device.settings.smooth)
        return [true_poses(track, self.anchor) for track in (found.filtered, found.smoothed) if track]

    def gain(self, model: Hyperparameters, prior: Belief) -> float:
        """How much better it foresees its direct paths than the filter on those alone does, with this model."""
        device, steps, noted = self.device, self.device.steps, self.followed([self.model]).paths
        with_all = float(torch.where(noted.label == DIRECT, noted.log_density, 0.0).sum())
        if not device.streams:  # its manoeuvres were chosen with hindsight
            taken = lineages_of(self.track).manoeuvres[:, :1]
            with_all += float(manoeuvre_log_odds(steps.dt).gather(1, taken).clamp(min=RESTART_LOG_ODDS).sum())
        if model.clock == "free":  # the other's likelihood is that of the differences alone
            with_all += float((noted.label == DIRECT).any(-1).sum()) * (math.log(CLOCK_STD) + LOG_2PI / 2)
        paths = device.paths(model)
        is_direct = (noted.label[0, steps.is_epoch] == DIRECT).view_as(paths.valid)
        direct = replaced(paths, valid=is_direct.gather(-1, shortest_first(paths).argsort(-1)))
        report = device.diagnostics(model, prior, direct, gate=None)
        return with_all - float(of_first_layer(report).log_likelihood.sum())


def search(
    device: RadioDevice,
    models: Sequence[Hyperparameters],
    moving: Tensor,
    priors: Belief,
    restarts: Any = None,
) -> Reflected:
    """The likeliest of these variants, each from all priors at once. ``restarts`` is a snapshot estimator."""
    tracker, given = _tracker(device, models, moving), device.inputs(models[0])
    if restarts is not None and isinstance(tracker.update, UpdateChain):
        tracker.update[0] = Reacquire(tracker.update[0], restarts)
    elif restarts is not None:
        tracker.update = Reacquire(tracker.update, restarts)
    # Each prior at each first speed. If hypotheses are too few for all, the first ones are tried.
    speeds = [models[0].changed({"speed": speed, "spin": spin}) for speed, spin in TUNING.first_speeds]
    with unchecked():
        tried = models[:1] if device.streams else speeds
        every = [augmented(device.tracker(each).predict, priors) for each in tried]
        first = mapped(Belief.stack(every, -1), lambda value: value.flatten(0, 1))
        inputs = read_inputs(tracker, first[0], *given, device.steps.dt)
        hypotheses = Hypotheses.of(pose_problem(tracker.predict, tracker.update, inputs, "auto").start(first))
        track = tracker(replaced(first[0], hypotheses=hypotheses), *given, dt=device.steps.dt)
    best = int((track.log_likelihood.sum(-1).cpu() - TUNING.moving_cost * moving).argmax())
    tracker = _tracker(device, models[best], moving[best])
    return Reflected(device, models[best], bool(moving[best]), tracker, track[best])
