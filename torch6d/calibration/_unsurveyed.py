"""Finds anchors that nobody surveyed, from ranges and odometry, in the odometry's frame."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from torch6d._record import replaced
from torch6d.filters._solver import Point, Problem, Trajectory, Unknown, fit_noise
from torch6d.io import Recording
from torch6d.io._names import listed
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings._input._columns import ends_of, link_owners
from torch6d.recordings._input._job import Job
from torch6d.recordings._input._site import Noise, Site
from torch6d.recordings._input._summary import summarise
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._residuals import correlated_errors, residuals_of
from torch6d.recordings._model._steps import covered
from torch6d.recordings._solve._choice import fitted_part
from torch6d.recordings._solve._coarse import first_model, seems_level
from torch6d.recordings._solve._evidence import margin
from torch6d.recordings._solve._fit import level_values, noise_levels
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING


class Surveyed(NamedTuple):
    site: Site
    stds: Tensor  # [anchor, 3] (m)
    residual: float  # the ranges' root mean square (m)
    notes: list[str]


def _trilaterated(
    places: np.ndarray, ranges: np.ndarray, std: float, is_level: bool
) -> tuple[np.ndarray, float]:
    """An anchor from ranges at these places, by many starts; and how far off another lies that fits about as well."""
    kept = np.linspace(0, len(ranges) - 1, min(len(ranges), TUNING.first_links)).astype(int)
    places, ranges, axes = places[kept], ranges[kept], 3 - is_level
    nearest = places[ranges.argmin()]

    def misfit(anchor: np.ndarray) -> np.ndarray:
        return (np.linalg.norm(places[:, :axes] - anchor, axis=1) - ranges) / std

    turns = 2 * np.pi * np.arange(TUNING.headings) / TUNING.headings
    directions = np.column_stack([np.cos(turns), np.sin(turns), 0.5 * (-1) ** np.arange(len(turns))])
    seeds = nearest + (std + ranges.min()) * directions
    fits = [least_squares(misfit, seed[:axes], loss="soft_l1", xtol=1e-4) for seed in seeds]
    best, *others = sorted(fits, key=lambda fit: fit.cost)
    apart = [
        np.linalg.norm(fit.x - best.x) for fit in others if fit.cost < 1.1 * best.cost + TUNING.state_cost
    ]
    return np.append(best.x, places[:, 2].mean())[:3], float(max(apart, default=0.0))


class _Survey:
    """Odometry drifts, so the anchors are found on the first part of the route, and the part is then doubled."""

    def __init__(self, whole: RadioDevice) -> None:
        self.whole, self.count = whole, len(whole.recording.anchors.names)
        model = first_model(whole, seems_level(whole), {"range": whole.summary.ranges.white})
        scales = {"odometry_scale": TUNING.odometry_scale, "range_scale": TUNING.unsurveyed_scale}
        self.model = model.changed(scales)
        first = whole.steps.odometry_at(torch.zeros(1, dtype=torch.float64))
        start = Starts(first, first.new_full((1, 6), TUNING.held_std), tilt_is_known=True)
        self.prior = start.priors(self.model, whole.settings)[0]
        self.trajectory = Trajectory(first[None], first.new_zeros(1, 1, 3))
        self.anchors, self.offset = first.new_zeros(self.count, 3), first.new_zeros(())
        self.apart = np.zeros(self.count)

    def extend(self, epochs: int) -> None:
        """To so many epochs by dead reckoning; the anchors are found anew, so that no early mirror image stays."""
        self.device = device = self.whole.at(slice(epochs))
        (pose, extras), recording = (part[0].cpu() for part in self.trajectory), device.recording
        increments = strip(device.inputs(self.model)[1]).cpu()[len(pose) - 1 :]
        pose = torch.cat([pose, se3.accumulate(pose[-1], increments)[-len(increments) :]])
        like = device.steps.dt
        self.trajectory = Trajectory(pose[None].to(like), extras[-1].expand(1, len(pose), -1).to(like))
        tags = se3.compose(pose[1:][device.steps.is_epoch.cpu(), None], ends_of(recording)[1])
        ranges = (recording.values[:, :, 0, 0] - self.offset) / (1 + extras[-1, -1])
        for anchor in range(self.count):
            if (own := (recording.anchor == anchor) & ranges.isfinite()).any():
                given = tags[own][:, :3].numpy(), ranges[own].numpy(), self.model.range, self.model.level
                place, self.apart[anchor] = _trilaterated(*given)
                self.anchors[anchor] = torch.from_numpy(place)

    def solve(self, rise: float) -> tuple[Problem, Point, Tensor]:
        """With heights of this spread about the present ones; also gives the unknowns' covariance."""
        device, levels = self.device, noise_levels(self.device, self.model, self.device.given_stds)
        spread = self.anchors.new_tensor([TUNING.free_clock_span, TUNING.free_clock_span, rise])
        by_link = link_owners(device.recording.anchors, device.recording.panels)["anchor"]
        unknowns = {
            "anchors": Unknown(self.anchors, spread, in_motion=False, by_link=by_link),
            "offset": Unknown(0 * self.offset, self.offset.new_tensor(TUNING.lone_offset), in_motion=False),
        }

        def build(values: dict[str, Tensor]) -> list:
            paths = device.paths(model := self.model.with_levels({name: values[name] for name in levels}))
            anchors = se3.assemble(values["anchors"], se3.identity(self.anchors)[3:]).to(paths.parameters)
            shifted = paths.parameters - values["offset"].to(anchors) * torch.eye(7).to(anchors)[0]
            own = replaced(paths, parameters=shifted).with_anchors(wrap(anchors[paths.anchor]))
            return [device.chain(model, self.prior, own, loss="cauchy", gate=None)]

        problem = Problem(build, unknowns, level_values(device, self.model, levels))
        point = problem.point([self.trajectory], {"offset": self.offset})
        point = problem.solve(point, TUNING.iterations, 1.0).point
        point, posterior, _ = fit_noise(problem, point, levels, TUNING.noise_rounds // 3, 1.0)
        return problem, point, posterior.root

    def adopt(self, problem: Problem, point: Point) -> None:
        values, self.trajectory = problem.values(point), point.tracks[0]
        self.anchors, self.offset = values["anchors"].cpu(), values["offset"].cpu()
        self.model = self.model.with_levels(problem.given)


def _stds(problem: Problem, root: Tensor) -> Tensor:
    return problem.named(root.norm(dim=-1).cpu())["anchors"] * problem.unknowns["anchors"].std


def _with_heights(survey: _Survey, problem: Problem, point: Point, stds: Tensor) -> tuple[Tensor, str]:
    """A level route cannot show the side that an anchor is on, and hardly shows a small rise."""
    level = (survey.anchors.clone(), survey.offset, survey.trajectory, survey.model)
    plane = survey.anchors[:, 2].clone()
    survey.anchors = survey.anchors + survey.anchors.new_tensor([0, 0, TUNING.usual_rise])
    raised, found, root = survey.solve(TUNING.anchor_rise)
    survey.adopt(raised, found)
    rise, own = (survey.anchors[:, 2] - plane).abs(), _stds(raised, root)
    problem.given = raised.given
    gain = float(problem.solve(point, 2, 1.0).fit.cost - raised.fit(found).cost) / 2
    if gain > margin(survey.device, survey.model) + survey.count:
        survey.anchors[:, 2] = plane + rise
        return own, "The route is level, so the anchors' mirror image fits as well. They are taken as above."
    survey.anchors, survey.offset, survey.trajectory, survey.model = level
    stds = torch.cat([stds[:, :2], rise.hypot(own[:, 2]).clamp(max=TUNING.anchor_rise)[:, None]], -1)
    return stds, "The route is level, and hides the anchors' heights. They are taken as the device's."


def survey_anchors(job: Job) -> Surveyed:
    recording, notes = job.data, list[str]()
    assert isinstance(recording, Recording)
    if recording.has_differences or not recording.values[..., 0].isfinite().any():
        raise ValueError(
            "without --anchors, a calibration needs ranges; time differences or angles will not do"
        )
    if recording.values[..., 1:].isfinite().any() or "imu" in job.streams:
        notes.append("The anchors are found from odometry and ranges alone.")
    streams = {"odometry": job.streams["odometry"]}
    recording = recording.at(covered(recording.time_ns, streams, notes))
    ranges = recording.values[:, :, :1].where(torch.arange(5) == 0, torch.nan)
    recording = recording.with_values(ranges, recording.stds[:, :, :1], range_rates=False)
    names = recording.anchors.names
    counts = recording.anchor[ranges[:, :, 0, 0].isfinite()].bincount(minlength=len(names))
    if rare := [name for name, count in zip(names, counts, strict=True) if count < TUNING.fewest]:
        raise ValueError(
            f"the anchors {listed(rare)} have fewer than {TUNING.fewest} ranges each; leave their rows out"
        )
    whole = RadioDevice(recording, streams, job.settings, summarise(recording))
    survey = _Survey(fitted_part(whole, TUNING.fitted_links))
    for share in (8, 4, 2, 1):
        if share == 1 or len(survey.whole.time_ns) // share >= TUNING.first_links:
            survey.extend(len(survey.whole.time_ns) // share)
            problem, point, root = survey.solve(0.0 if survey.model.level else TUNING.free_clock_span)
            survey.adopt(problem, point)
    stds, words = _stds(problem, root), ""
    if survey.model.level:
        stds, words = _with_heights(survey, problem, point, stds)

    device = survey.device
    pose, extras = (part[0, 1:][survey.device.steps.is_epoch].cpu() for part in survey.trajectory)
    anchors = replace(recording.anchors, pose=wrap(se3.assemble(survey.anchors, se3.identity(stds)[3:])))
    site = Site.as_listed(anchors, recording.panels)
    site.values["range_offset"][:], site.values["range_scale"][:] = survey.offset, extras[-1, -1]
    residuals = residuals_of(site.corrected(device.recording), pose, 0 * device.recording.anchor, {})
    correlated = correlated_errors(device.recording, residuals)[0]
    apart = torch.from_numpy(survey.apart)
    is_open = apart > 4 * stds[:, : 3 - survey.model.level].norm(dim=-1) + survey.model.range
    # A bias that lasts moves its anchor by as much.
    stds = (stds.square() + correlated.std**2 + (apart * is_open)[:, None] ** 2 / 4).sqrt()
    notes += [
        "The anchors are in the odometry's frame, as it stands at the first epoch.",
        f"The site's scale rests on the odometry, whose distances are trusted to {TUNING.odometry_scale:.0%}. The "
        f"ranges then read {float(extras[-1, -1]):+.1%} and {float(survey.offset):+.2f} m long.",
        *filter(None, [words]),
    ]
    if is_open.any():
        notes.append(
            f"For the anchors {listed([names[k] for k in is_open.nonzero()[:, 0]])} another place fits as well, as a "
            "mirror image across a straight or flat route does. Their deviations cover both; turns would decide."
        )
    noise = Noise(survey.model.range, correlated.std, correlated.time), Noise()
    return Surveyed(replace(site, noise=noise), stds, math.sqrt(residuals[..., 0].square().nanmean()), notes)
