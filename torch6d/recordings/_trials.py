"""One device's paths, and the filter on them for rows of settings."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from torch6d._checks import unchecked
from torch6d.filters import (
    Belief,
    ChannelUpdate,
    Diagnostics,
    Measurement,
    RangeRateUpdate,
    Tracker,
    UpdateChain,
)
from torch6d.io import Recording
from torch6d.radio import ChannelMeasurement
from torch6d.recordings import _settings as settings
from torch6d.recordings._choice import choose
from torch6d.recordings._models import motion_for
from torch6d.recordings._options import Options
from torch6d.recordings._result import of_links
from torch6d.recordings._search import Group
from torch6d.recordings._settings import ANGLE, CLOCK, RANGE, RANGE_BIAS, RATE, START
from torch6d.recordings._start import given_start, make_estimator, snapshot_priors
from torch6d.recordings._steps import Steps

# Log-likelihood that a track pays for a link that contradicts it, and for a restart.
_CONTRADICTION_COST, _RESTART_COST = math.log(100), 10.0
# And for each epoch whose clock is new: the density of a bias spread over a kilometre.
_FREE_CLOCK_COST = math.log(1000)
_CLUTTER_DENSITY = 0.2  # a few reflections, spread over tens of metres and all directions
_NARROWEST_GATE = 0.9
# The most states of one kind; a step's cost grows with the square of their number.
_MOST_STATES = 64
# Up to this many paths, searching more settings jointly is cheap.
_FEW_PATHS = 5000
# With a stream, the search sees this many predictions and links; it runs the filter some hundred times.
_SEARCHED_WORK = 50_000
_USUAL_SCALE = 0.03


def merit_of(diagnostics: Diagnostics) -> Tensor:
    diagnostics = of_links(diagnostics)
    costs = _CONTRADICTION_COST * diagnostics.contradicts.sum((-2, -1))
    if "restarted" in diagnostics._fields:
        costs = costs + _RESTART_COST * diagnostics.restarted.sum(-1)
    return (diagnostics.log_likelihood.sum(-1) - costs).cpu()


class Trials:
    def __init__(self, recording: Recording, steps: Steps, options: Options, notes: list[str]) -> None:
        self.recording, self.steps, self.options, self.notes = recording, steps, options, notes
        self._paths_for = lru_cache(maxsize=2)(self._measure)
        self.guess = settings.first_guess(options)
        if recording.has_differences:
            self.guess[CLOCK[0]] = settings.FREE
        if (pose := options.initial_pose) is None:
            self.priors, self.estimator = snapshot_priors(
                recording, self.paths(self.guess), steps, options, notes
            )
        else:
            self.priors = given_start(recording.time_ns, steps, options)[None]
            self.estimator = make_estimator(recording, options, float(pose[2]) if options.planar else None)
        ends = recording.anchors.pose, recording.panels.pose
        self.channel = ChannelUpdate(
            *ends,
            gate=options.gate,
            narrowest_gate=_NARROWEST_GATE if recording._values.shape[2] > 1 else None,
            clutter_density=_CLUTTER_DENSITY,
            loss=options.loss,
            max_iterations=10,
            tolerance=1e-2,
        ).to(options.device)
        self.update: nn.Module = self.channel
        self.links = self.channel.layout.links
        lacks = recording._lacks_std()
        self.sensors = {
            name: group
            for name, group, lack in zip(("range_std", "angle_std"), (RANGE, ANGLE), lacks, strict=True)
            if lack
        }
        if recording._rates is not None:
            by_rates = RangeRateUpdate(*ends, gate=options.gate, loss=options.loss).to(options.device)
            self.update = UpdateChain(self.channel, by_rates)
            if (
                recording._rate_stds is None
                or (recording._rate_stds.isnan() & ~recording._rates.isnan()).any()
            ):
                self.sensors["range_rate_std"] = RATE
        self._searched = steps
        if options.motion != "twist":
            self._searched = steps.head(int(_SEARCHED_WORK / (steps.samples + recording._values.shape[1])))

    def _measure(self, range_std: float, angle_std: float) -> ChannelMeasurement:
        stated = self.recording.measurement(range_std=range_std, angle_std=angle_std).to(self.options.device)
        return self.options.calibration(stated) if self.options.calibration else stated

    def paths(self, row: Tensor) -> ChannelMeasurement:
        """At the file's epochs."""
        return self._paths_for(float(row[RANGE]), float(row[ANGLE]))

    def measurement(self, row: Tensor, steps: Steps) -> Any:
        """What ``update`` takes, at the steps."""
        paths, recording = steps.spread(self.paths(row)), self.recording
        if (rates := recording._rates) is None:
            return paths
        stated = rates * torch.nan if recording._rate_stds is None else recording._rate_stds
        fields = {"range_rate": rates, "std": stated.nan_to_num(float(row[RATE])), "valid": ~rates.isnan()}
        measured = Measurement([len(rates)], **fields, anchor=recording._anchor, panel=recording._panel)
        return [paths, steps.spread(measured.to(self.options.device))]

    def prior(self, rows: Tensor) -> Belief:
        return self.priors[rows[..., START[0]].long() - 1]

    def merit(self, rows: Tensor) -> Tensor:
        """The rows' merits, one batch for each measurement noise among them."""
        merits, noises, steps = torch.empty_like(rows[:, 0]), rows[:, RANGE + ANGLE + RATE], self._searched
        for noise in noises.unique(dim=0):
            same = (noises == noise).all(-1)
            tracker = Tracker(motion_for(rows[same], self.options, self.links), self.update)
            inputs = self.prior(rows[same]), self.measurement(rows[same][0], steps), steps.increments
            merits[same] = merit_of(tracker.diagnose(*inputs, dt=steps.dt)).to(merits)
        return (
            merits - _FREE_CLOCK_COST * int(steps.is_epoch.sum()) * (rows[:, CLOCK[0]] >= settings.FREE)
        ).cpu()

    def _usual_std(self, row: Tensor, axes: slice) -> float:
        """Of the ranges or of the directions; zero if there are none."""
        paths = self.paths(row)
        weights = paths.information.diagonal(dim1=-2, dim2=-1)[..., axes].amax(-1)[paths.valid]
        return float(weights[weights > 0].median().rsqrt()) if (weights > 0).any() else 0.0

    def _lasting(self) -> dict[Group, Callable[[Tensor], float]]:
        """Errors that last can be told from motion only where a stream measures that."""
        found: dict[Group, Callable[[Tensor], float]] = {}
        if self.steps.increments is None:
            return found
        if self._usual_std(self.guess, slice(1)):
            found[settings.RANGE_SCALE] = lambda _: _USUAL_SCALE
            if self.links <= _MOST_STATES // 2:
                found[RANGE_BIAS] = found[settings.RANGE_ERROR] = lambda row: self._usual_std(row, slice(1))
        if self._usual_std(self.guess, slice(1, None)) and 4 * self.links <= _MOST_STATES:
            found[settings.ANGLE_ERROR] = lambda row: self._usual_std(row, slice(1, None))
        return found

    def _with_biases(self, best: Tensor, merit: float) -> Tensor:
        """With a range bias for each link, as large as the noise, if that raises the merit."""
        if not (1 < self.links <= _MOST_STATES and (std := self._usual_std(best, slice(1)))):
            return best
        trial = best.clone()
        trial[RANGE_BIAS] = std
        with unchecked():
            return trial if self.merit(trial[None]) > merit + _RESTART_COST else best

    def choose(self) -> Tensor:
        searched, options = self._searched, self.options
        best, merit = choose(
            self.merit,
            self.guess,
            options,
            int(searched.is_epoch.sum()),
            sensors=[group for name, group in self.sensors.items() if getattr(options, name, None) is None],
            starts=len(self.priors),
            thorough=int(self.paths(self.guess).valid.sum()) <= _FEW_PATHS,
            lasting=self._lasting(),
        )
        if len(searched.dt) < len(self.steps.dt):
            self.notes.append(f"The noise is chosen from the first {float(searched.dt.sum()):.0f} s.")
        if best[CLOCK[0]] >= settings.FREE and not self.recording.has_differences:
            self.notes.append(
                "The clock jumps, so it is taken as new at each epoch: only the ranges' differences count."
            )
        return self._with_biases(best, merit) if searched.increments is None else best
