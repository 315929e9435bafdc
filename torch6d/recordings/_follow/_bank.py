"""Filters side by side that differ in their motion, of which the one that predicts best gives the pose.

A stream's first seconds show its scatter, but not how the device will move, nor the errors that last: it often stands
still. So nothing is fitted. The offsets are states with usual priors, and the filters keep competing.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torch6d._checks import unchecked
from torch6d._record import concatenated, expanded, replaced, unbound
from torch6d._stamps import usual_step
from torch6d.filters import Belief
from torch6d.filters._belief import pose_of
from torch6d.filters._chains import of_first_layer
from torch6d.filters._layers import augmented
from torch6d.io import Recording
from torch6d.radio._robust import chi_square_limits
from torch6d.recordings._input._summary import summarise
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._model._layers import OFF
from torch6d.recordings._settings import Settings
from torch6d.recordings._solve import _evidence as evidence
from torch6d.recordings._solve._coarse import first_model
from torch6d.recordings._start._gather import gather_starts
from torch6d.recordings._start._heights import is_under_floor, usual_height, with_assumed_height
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING

# Where each motion state's entries lie that a level device keeps at zero.
_OUT_OF_PLANE = {"twist": (2, 3, 4), "velocity": (2,)}


class Estimate(NamedTuple):
    belief: Belief  # [filter]
    sums: np.ndarray  # [3, filter], fading: the values, their NIS, and the rest of −2 log-likelihood
    links: np.ndarray  # [2, filter], fading quickly: those heard, and those against the filter
    widening: float = 1.0  # of the measurements' noise
    best: int = 0

    @property
    def misfits(self) -> np.ndarray:
        """``[filter]``, the share of recent links that speak against each."""
        return self.links[1] / (self.links[0] + 3)

    @property
    def misfit(self) -> float:
        return float(self.misfits[self.best])

    @property
    def pose(self) -> list[float]:
        return pose_of(self.belief)[self.best].tolist()


def _sensor_noise(device: RadioDevice) -> dict[str, float]:
    """Wide enough for errors that last, which no scatter shows; or as a site's calibration has found them."""
    site, scatters = device.settings.site, device.summary.scatters
    least = [TUNING.healthy_range / 2, TUNING.healthy_angle / 2]
    if site:
        least = [2 * math.hypot(*own[:2]) or usual for own, usual in zip(site.noise, least, strict=True)]
    return {
        name: max(floor, 1.5 * own.white) for (name, own), floor in zip(scatters.items(), least, strict=True)
    }


def _clocks(device: RadioDevice, model: Hyperparameters) -> list[Hyperparameters]:
    """With the links' usual offsets. A constant clock has a prior, so that one which may drift is told from it."""
    offset, scale, bias = TUNING.usual_offsets
    usual = {"range_scale": scale, "range_bias": bias}
    model = model.changed({k: usual[k] for k, *_ in evidence.possible_offsets(device, model) if k in usual})
    spreads = {
        "none": offset * device.shows_offsets * (device.settings.clock_bias is None),
        "offset": TUNING.two_way_offset,
    }
    return [
        each.changed({"clock": "offset", "clock_offset": spreads[each.clock]})
        if spreads.get(each.clock)
        else each
        for each in evidence.clock_models(device, model)
    ]


def _best_start(device: RadioDevice) -> tuple[Hyperparameters, Starts, float]:
    """With its model, and the factor on that one's noise."""
    settings, model = device.settings, first_model(device, True, _sensor_noise(device))
    clocks = _clocks(device, model)
    if settings.first_pose is None:
        starts = gather_starts(device, evidence.clock_models(device, model))
    else:
        starts = Starts.given(settings.first_pose, settings)
    count = sum(evidence.value_counts(device).values())
    costs = TUNING.clock_cost * count * torch.arange(len(clocks)).clamp(max=2)
    # A clock must explain more than mere noise would.
    names, quick = set(device.sensors) - set(device.given_stds), _pace(device, *TUNING.paces[-2])
    models = [each.changed(quick).scaled(names, factor) for factor in TUNING.wider_noise for each in clocks]
    scores = device.scores(models, starts).unflatten(1, (-1, len(clocks))) - costs
    start, factor, clock = map(int, torch.unravel_index(scores.argmax(), scores.shape))
    return clocks[clock], starts[start], TUNING.wider_noise[factor] if names else 1.0


def _pace(device: RadioDevice, acceleration: float, turn: float) -> dict[str, float]:
    turns = {"yaw": turn, "tilt": turn} if device.sees_orientation or device.settings.motion == "body" else {}
    return {"forward": acceleration, "sideways": acceleration, "vertical": acceleration / 2, **turns} | {
        name: std for name, std in device.given_stds.items() if name not in device.sensors
    }


def _families(device: RadioDevice, start: Starts) -> list[tuple[Starts, bool, float]]:
    """Each kind of filter's start, whether it is level, and the evidence for each value that it must gain."""
    settings, cost = device.settings, TUNING.cost_if_correlated
    found = [(start, True, 0.0), (start, False, cost)]
    if start.heights and settings.site and settings.site.height is not None:
        known = replace(start.at_heights([settings.site.height]), heights=())
        known.std[:, 2] = TUNING.calibrated_height_std
        found = [(known, True, 0.0), (start.at_heights([settings.site.height]), False, cost)]
    elif (
        start.heights
    ):  # in the anchors' plane ranges have no slope by the height, so some set out from beside it
        plane, below, above = (start.heights[i] for i in (0, 2, 6))
        apart = start.at_heights([above if is_under_floor(torch.tensor(below), plane) else below])
        found = [
            (start.at_heights([usual_height(plane)]), True, 0.0),
            (apart, True, cost / 2),
            (apart, False, cost),
        ]
    return [each for each in found if settings.planar in (None, each[1])]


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
        self._device = device = RadioDevice(recording, {}, settings, summarise(recording))
        self.model, start, widening = _best_start(device)
        self.longest_step = max(TUNING.gap[0], TUNING.gap[1] * usual_step(recording.dt[1:]))
        paces = list(
            {tuple(each.values()): each for each in (_pace(device, *own) for own in TUNING.paces)}.values()
        )
        filters = [(*family, pace) for family in _families(device, start) for pace in paces]
        # All share a kernel, so a level one is a free one whose height and tilt have no noise.
        flat, shared = {"vertical": OFF, "tilt": OFF}, self.model.changed({"level": bool(settings.planar)})
        self._tracker = device.tracker(
            [shared.changed(pace | flat if level else pace) for _, level, _, pace in filters]
        )
        priors = [own.priors(self.model.changed({"level": level}), settings) for own, level, *_ in filters]
        self._is_level, self._costs = (np.array([each[i] for each in filters]) for i in (1, 2))
        prior = augmented(self._tracker.predict, concatenated(priors, 0))
        prior = self._levelled(expanded(prior, prior.batch_shape))
        self.first = Estimate(prior, np.zeros((3, len(filters))), np.zeros((2, len(filters))), widening)
        self._link_dof = max(int(device.dof[device.dof > 0].median()), 1)
        self._rejected_nis = chi_square_limits(settings.gate)[self._link_dof]

    def measure(self, recording: Recording) -> list[Any]:
        """What ``step`` takes, for each epoch."""
        device = self._device.on(replace(recording, time_ns=torch.arange(len(recording.time_ns))))
        device.scaled = self._device.scaled
        found = device.inputs(self.model)[0]
        return (
            list(map(list, zip(*map(unbound, found), strict=True)))
            if isinstance(found, list)
            else unbound(found)
        )

    def noise_in_words(self, estimate: Estimate) -> str:
        summary, factor = self._device.summary, estimate.widening
        words = {
            "range": f"{factor * self.model.range:.2g} m on ranges",
            "angle": f"{math.degrees(factor * self.model.angle):.2g}° on angles",
        }
        found = [
            text
            for name, text in words.items()
            if name in self._device.sensors and summary.scatters[name].size
        ]
        return f"a noise of {' and '.join(found)}" if found else "the noise that the rows state"

    def _levelled(self, belief: Belief) -> Belief:
        """With the level filters' vertical speed and tilt rates at zero."""
        covariance, extras = (
            belief.joint_covariance.clone(),
            torch.cat(list(map(belief.state, belief.states)), -1),
        )
        level = torch.from_numpy(self._is_level)
        for name in _OUT_OF_PLANE.keys() & belief.states.keys():
            for place in (belief.states[name].start + k for k in _OUT_OF_PLANE[name]):
                covariance[level, place], covariance[level, :, place], extras[level, place - 6] = 0, 0, 0
                covariance[level, place, place] = OFF**2
        return replaced(belief, covariance=covariance, extras=extras)

    def step(self, before: Estimate, measurement: Any, dt: float) -> Estimate:
        """Over a gap, the filters predict only its first part."""
        dt = min(dt, self.longest_step)
        if before.widening > 1:
            paths, *rates = measurement if isinstance(measurement, list) else [measurement]
            paths = paths.with_information(paths.information / before.widening**2)
            measurement = [paths, *rates] if rates else paths
        with unchecked():  # a filter that breaks down is replaced below
            belief, report = self._tracker.step(before.belief, measurement, dt=dt)
        report = of_first_layer(report)
        log_likelihood, nis, dof, rejected = (
            report[k].numpy() for k in ("log_likelihood", "nis", "dof", "rejected")
        )
        heard = rejected | (report.choice.numpy() >= 0)
        count, lost = int(heard.sum(-1).max()), rejected.sum(-1)
        new = dof + self._link_dof * lost, nis + self._rejected_nis * lost, -2 * log_likelihood - nis
        sums = before.sums * math.exp(-dt / TUNING.score_memory) + new
        fading = math.exp(-min(dt / TUNING.misfit_memory[0], count / TUNING.misfit_memory[1]))
        links = before.links * fading + (heard.sum(-1), self._device.against(report).numpy().sum(-1))

        # The likelihood at the noise level that suits each best, since the stated one is wide on purpose.
        values = np.fmax.reduce(sums[0])
        costs = sums[2] + values * (np.log(sums[1] / max(values, 1e-9) + 1e-6) + 2 * self._costs)
        if not (is_sound := np.isfinite(costs)).any():
            raise FloatingPointError(
                "the track turned non-finite; check the units of the rows and the anchors"
            )
        best = int(np.where(is_sound, costs, np.inf).argmin())
        large = (
            (heard[best] & ~(report.link_nis.numpy()[best] <= self._link_dof)).sum()
            if not self._device.has_candidates
            else 0
        )
        share, pace = TUNING.widening_rule
        change = pace * (large - share * count) * min(1, 25 * dt / max(count, 1))
        after = Estimate(belief, sums, links, max(1.0, before.widening * math.exp(change)), best)
        is_lost = ~is_sound | (after.misfits > after.misfit + TUNING.against[0])
        return self._revived(after, is_lost) if is_lost.any() else after

    def _revived(self, estimate: Estimate, is_lost: np.ndarray) -> Estimate:
        """Those that are lost go on from the best one's belief. They keep their scores, if they have any."""
        source = np.where(is_lost, estimate.best, np.arange(len(is_lost)))
        sums = np.where(np.isfinite(estimate.sums).all(0), estimate.sums, estimate.sums[:, source] + 1)
        belief = self._levelled(estimate.belief[torch.from_numpy(source)])
        return estimate._replace(belief=belief, sums=sums, links=estimate.links[:, source])
