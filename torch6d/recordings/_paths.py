"""Tracks a paths file, with the noise chosen by likelihood."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.filters import (
    ChannelUpdate,
    Diagnostics,
    Reacquire,
    Tracker,
)
from torch6d.io import Recording
from torch6d.radio import ChannelMeasurement
from torch6d.recordings._options import Options
from torch6d.recordings._reflections import check_reflections, track_reflections, wants_reflections
from torch6d.recordings._result import Result, finish
from torch6d.recordings._settings import (
    ANGLE,
    FIRST_GUESS,
    RANGE,
    START,
    choose,
    describe,
    first_guess,
    motion_for,
)
from torch6d.recordings._start import given_prior, make_estimator, snapshot_priors

# Log-likelihood that a track pays for a link that contradicts it, and for a restart.
_CONTRADICTION_COST, _RESTART_COST = math.log(100), 10.0
_PATIENCES = 5, 2
_CLUTTER_DENSITY = 0.2  # a few reflections, spread over tens of metres and all directions
_NARROWEST_GATE = 0.9
_MOST_BIASES = 64
# Up to this many paths, searching more settings jointly is cheap.
_FEW_PATHS = 5000


def _merit(diagnostics: Diagnostics) -> Tensor:
    costs = _CONTRADICTION_COST * diagnostics.contradicts.sum((-2, -1))
    if "restarted" in diagnostics._fields:
        costs = costs + _RESTART_COST * diagnostics.restarted.sum(-1)
    return (diagnostics.log_likelihood.sum(-1) - costs).cpu()


class _Trials:
    """Runs the filter on direct paths over a file, for rows of settings."""

    def __init__(self, recording: Recording, options: Options, notes: list[str]) -> None:
        self.recording, self.options, self.dt = recording, options, recording.dt.to(options.device)
        self._measurement_for = lru_cache(maxsize=2)(self._measure)
        self.guess = first_guess(options, *FIRST_GUESS[10:12])
        if (pose := options.initial_pose) is None:
            self.priors, self.estimator = snapshot_priors(
                recording, self.measurement(self.guess), options, notes
            )
        else:
            self.priors = given_prior(pose.to(options.device), options)[None]
            self.estimator = make_estimator(recording, options, float(pose[2]) if options.planar else None)
        self.update = ChannelUpdate(
            recording.anchors.pose,
            recording.panels.pose,
            gate=options.gate,
            narrowest_gate=_NARROWEST_GATE if recording._values.shape[2] > 1 else None,
            clutter_density=_CLUTTER_DENSITY,
            loss=options.loss,
            max_iterations=10,
            tolerance=1e-2,
        ).to(options.device)

    def _measure(self, range_std: float, angle_std: float) -> ChannelMeasurement:
        stated = self.recording.measurement(range_std=range_std, angle_std=angle_std).to(self.options.device)
        return self.options.calibration(stated) if self.options.calibration else stated

    def measurement(self, row: Tensor) -> ChannelMeasurement:
        return self._measurement_for(float(row[RANGE]), float(row[ANGLE]))

    def merit(self, rows: Tensor, biases: Tensor | None = None) -> Tensor:
        """The rows' merits, one batch for each measurement noise among them."""
        merits, noises = torch.empty_like(rows[:, 0]), rows[:, RANGE + ANGLE]
        for noise in noises.unique(dim=0):
            same = (noises == noise).all(-1)
            tracker = Tracker(motion_for(rows[same], self.options, biases), self.update)
            prior, measurement = self.priors[rows[same, START].long() - 1], self.measurement(rows[same][0])
            merits[same] = _merit(tracker.diagnose(prior, measurement, dt=self.dt)).to(merits)
        return merits.cpu()

    def range_biases(self, best: Tensor, merit: float) -> Tensor | None:
        """The spread of each link's range bias, if having them raises the merit."""
        links, measurement = self.update.layout.links, self.measurement(best)
        weights = measurement.information[..., 0, 0][measurement.valid]
        if not (1 < links <= _MOST_BIASES and (weights > 0).any()):
            return None
        trial = weights[weights > 0].median().rsqrt().expand(links)
        with unchecked():
            return trial if self.merit(best[None], trial) > merit + _RESTART_COST else None

    def track(self, best: Tensor, biases: Tensor | None) -> Result:
        inputs = self.priors[int(best[START]) - 1], self.measurement(best)
        tracker = Tracker(motion_for(best, self.options, biases), self.update)
        track = tracker(*inputs, dt=self.dt)
        # Short false alarms can pass for a lost track, so restarts must earn their place too.
        for patience in _PATIENCES if track.diagnostics.contradicts.any() else ():
            rival = Tracker(tracker.predict, Reacquire(self.update, self.estimator, patience=patience))
            with unchecked():
                restarted = rival(*inputs, dt=self.dt)
            if _merit(restarted.diagnostics) > _merit(track.diagnostics):
                tracker, track = rival, restarted
        result = finish(tracker, track, *inputs, self.recording.time_ns, self.options)
        if isinstance(tracker.update, Reacquire):
            restarts = int(track.diagnostics.restarted.sum())
            result.notes.append(f"Restarts from a snapshot, after the track was lost: {restarts}.")
        if biases is not None:
            result.settings["range_bias_std"] = [float(biases[0])]
        return result


@torch.no_grad()
def track_paths(recording: Recording, options: Options) -> Result:
    check_reflections(recording, options)
    notes: list[str] = []
    trials = _Trials(recording, options, notes)
    lacks = dict(zip(("range_std", "angle_std"), recording._lacks_std(), strict=True))
    sensors = {name: group for name, group in (("range_std", RANGE), ("angle_std", ANGLE)) if lacks[name]}
    best, merit = choose(
        trials.merit,
        trials.guess,
        options,
        len(trials.dt),
        sensors=[group for name, group in sensors.items() if getattr(options, name) is None],
        starts=len(trials.priors),
        thorough=int(trials.measurement(trials.guess).valid.sum()) <= _FEW_PATHS,
    )
    result = trials.track(best, trials.range_biases(best, merit))
    if wants_reflections(recording, result, options):
        result, best = track_reflections(
            result, best, trials.priors, trials.measurement(best), trials.update.layout, options
        )
    result.settings, result.notes = describe(best, options, sensors) | result.settings, notes + result.notes
    return result
