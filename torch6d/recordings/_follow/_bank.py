"""Filters side by side in one kernel, of which the one that has lately predicted best gives the pose."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torch6d._checks import unchecked
from torch6d._record import concatenated, expanded, replaced, unbound
from torch6d._stamps import usual_step
from torch6d.filters import Belief, Diagnostics
from torch6d.filters._belief import pose_of, state_means
from torch6d.filters._chains import of_first_layer
from torch6d.filters._layers import augmented
from torch6d.io import Recording
from torch6d.radio._robust import chi_square_limits
from torch6d.recordings._follow._models import choose_filters, widening_limits
from torch6d.recordings._input._summary import summarise
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._layers import OFF
from torch6d.recordings._settings import Settings
from torch6d.recordings._start._heights import with_assumed_height
from torch6d.recordings._tuning import TUNING

# The entries of each motion state that a level device keeps at zero.
_OUT_OF_PLANE = {"twist": (2, 3, 4), "velocity": (2,)}
_FEW_LINKS = 3  # are added to those heard, so that the first alone does not decide a share


class Estimate(NamedTuple):
    belief: Belief  # [filter]
    sums: np.ndarray  # [3, filter], fading: the values, their NIS, and the rest of −2 log-likelihood
    links: np.ndarray  # [2, filter], fading quickly: those heard, and those against the filter
    widening: float  # of the measurements' noise
    best: int = 0

    @property
    def misfits(self) -> np.ndarray:
        """``[filter]``, the share of recent links that speak against each."""
        return self.links[1] / (self.links[0] + _FEW_LINKS)

    @property
    def misfit(self) -> float:
        return float(self.misfits[self.best])

    @property
    def pose(self) -> list[float]:
        return pose_of(self.belief)[self.best].tolist()


class Bank:
    """For the device and the site of some first epochs.

    Attributes:
        first: the estimate at the first of those epochs, before its paths.
        longest_step: (s) beyond which a step is a gap.
    """

    def __init__(self, recording: Recording, settings: Settings) -> None:
        if not recording.values.isfinite().any():
            raise ValueError("a track needs ranges or angles; range rates alone do not give a position")
        settings = replace(settings, clock_bias=True) if recording.has_differences else settings
        settings = with_assumed_height(recording, settings, False)
        self.longest_step = max(TUNING.gap[0], TUNING.gap[1] * usual_step(recording.dt[1:]))
        steps = (1e9 * recording.dt.clamp(max=self.longest_step)).round().long()
        recording = replace(recording, time_ns=steps.cumsum(0))
        self._device = device = RadioDevice(recording, {}, settings, summarise(recording))
        filters, widening = choose_filters(device)
        models = [each.model for each in filters]
        self._model, self._costs = models[0], np.array([each.cost for each in filters])
        self._is_level = torch.tensor([model.level for model in models])
        if (
            not settings.planar
        ):  # all share a kernel, so a level one is a free one that has no noise out of its plane
            flat = {"vertical": OFF, "tilt": OFF, "level": False}
            models = [model.changed(flat) if model.level else model for model in models]
        self._tracker = device.tracker(models, gate=settings.gate)
        prior = concatenated([each.start.priors(each.model, settings) for each in filters], 0)
        prior = self._levelled(expanded(augmented(self._tracker.predict, prior), [len(filters)]))
        self.first = Estimate(prior, np.zeros((3, len(filters))), np.zeros((2, len(filters))), widening)
        self._widening_limits = widening_limits(device, self._model)
        self._link_dof = int(device.dof[device.dof > 0].median())
        self._rejected_nis = chi_square_limits(settings.gate)[self._link_dof]

    def measure(self, recording: Recording) -> list[Any]:
        """What ``step`` takes, for each epoch. They may come in any order."""
        device = self._device.on(replace(recording, time_ns=torch.arange(len(recording.time_ns))))
        device.scaled = self._device.scaled
        found = device.inputs(self._model)[0]
        if not isinstance(found, list):
            return unbound(found)
        return [list(parts) for parts in zip(*map(unbound, found), strict=True)]

    def noise_in_words(self, estimate: Estimate) -> str:
        device, by_range, by_angle = self._device, self._model.range, math.degrees(self._model.angle)
        words = {
            "range": f"{estimate.widening * by_range:.2g} m on ranges",
            "angle": f"{estimate.widening * by_angle:.2g}° on angles",
        }
        found = [text for k, text in words.items() if k in device.sensors and device.summary.scatters[k].size]
        return f"a noise of {' and '.join(found)}" if found else "the noise that the rows state"

    def step(self, before: Estimate, measurement: Any, dt: float) -> Estimate:
        """Over a gap, the filters predict only its first part."""
        dt = min(dt, self.longest_step)
        if before.widening != 1:
            paths, *rates = measurement if isinstance(measurement, list) else [measurement]
            paths = paths.with_information(paths.information / before.widening**2)
            measurement = [paths, *rates] if rates else paths
        with unchecked():  # a filter that breaks down is revived below
            belief, report = self._tracker.step(before.belief, measurement, dt=dt)
        after = self._scored(before._replace(belief=belief), of_first_layer(report), dt)
        is_lost = ~np.isfinite(after.sums).all(0) | (after.misfits > after.misfit + TUNING.against[0])
        return self._revived(after, is_lost) if is_lost.any() else after

    def _scored(self, before: Estimate, report: Diagnostics, dt: float) -> Estimate:
        names = "log_likelihood", "nis", "weight", "link_nis", "rejected", "choice"
        log_likelihood, nis, weight, link_nis, rejected, choice = (report[name].numpy() for name in names)
        heard, lost = rejected | (choice >= 0), rejected.sum(-1)
        values = self._link_dof * (weight.sum(-1) + lost)
        new = values, nis + self._rejected_nis * lost, -2 * log_likelihood - nis
        sums, count = before.sums * math.exp(-dt / TUNING.score_memory) + new, int(heard.sum(-1).max())
        fading = math.exp(-min(dt / TUNING.misfit_memory[0], count / TUNING.misfit_memory[1]))
        links = before.links * fading + (heard.sum(-1), self._device.against(report).numpy().sum(-1))

        # −2 log-likelihood at the noise level that suits each best, since the stated one is wide on purpose.
        level = np.log((sums[1] + OFF) / (sums[0] + OFF))
        costs = sums[2] + sums[0] * (level + 1) + 2 * self._costs * np.fmax.reduce(sums[0])
        if not np.isfinite(costs).any():
            raise FloatingPointError(
                "the track turned non-finite; check the units of the rows and the anchors"
            )
        best = int(np.nan_to_num(costs, nan=np.inf).argmin())

        # Among candidates, a large error may be a reflection's.
        large = 0 if self._device.has_candidates else (heard[best] & (link_nis[best] > self._link_dof)).sum()
        share, by_link, by_second = TUNING.widening_rule
        change = (large / max(count, 1) - share) * min(by_link * count, by_second * dt)
        least, most = self._widening_limits
        return Estimate(
            before.belief, sums, links, min(max(before.widening * math.exp(change), least), most), best
        )

    def _levelled(self, belief: Belief) -> Belief:
        """With the level filters' vertical speed and tilt rates at zero."""
        covariance, level = belief.joint_covariance.clone(), self._is_level
        extras = torch.cat(list(state_means(belief).values()), -1)
        for name in _OUT_OF_PLANE.keys() & belief.states.keys():
            for place in (belief.states[name].start + k for k in _OUT_OF_PLANE[name]):
                covariance[level, place], covariance[level, :, place], extras[level, place - 6] = 0, 0, 0
                covariance[level, place, place] = OFF**2
        return replaced(belief, covariance=covariance, extras=extras)

    def _revived(self, estimate: Estimate, is_lost: np.ndarray) -> Estimate:
        """Those that are lost go on from the best one's belief. They keep their scores, if they have any."""
        source = np.where(is_lost, estimate.best, np.arange(len(is_lost)))
        sums = np.where(np.isfinite(estimate.sums).all(0), estimate.sums, estimate.sums[:, source] + 1)
        belief = self._levelled(estimate.belief[torch.from_numpy(source)])
        return estimate._replace(belief=belief, sums=sums, links=estimate.links[:, source])
