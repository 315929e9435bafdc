"""The likelihood of a site, through the fused filter on a recording's windows as one batch."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.calibration._sample import Sample
from torch6d.calibration._unknowns import Unknowns
from torch6d.filters import (
    Belief,
    ChannelUpdate,
    ErrorStateUpdate,
    Measurement,
    PoseMeasurement,
    Tracker,
    UpdateChain,
)
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import wrap
from torch6d.recordings import _settings as settings
from torch6d.recordings._lasting import as_parameters, lasting_part
from torch6d.recordings._models import motion_for
from torch6d.recordings._residuals import chosen_values, differences, expected_values, residuals_of
from torch6d.recordings._scatter import ANGLES, RANGES, link_numbers
from torch6d.recordings._site import Noise, Site
from torch6d.recordings._start import HELD_STD

# Sixteen windows fill two cores' vector units.
_WINDOWS, _LEAST_STEPS, _MOST_LINKS, _MOST_FOR_CURVATURE = 16, 25, 40_000, 2500
# How well a truth is taken to be known, and how loosely a window's first pose (m, rad).
_TRUTH_STD, _FIRST_STD = (0.005, 0.005), (1.0, 0.1)
_OUTLIER_SIGMAS = 5.0
# Among the epochs of so many links the pose's error counts as one.
_LINKS_IN_SNAPSHOT = 8


def _size(values: Tensor) -> float:
    return float(np.nanquantile(values.abs().numpy(), 0.8)) / 1.28 if values.isfinite().any() else 0.0


class Objective:
    """One sample's first ``count`` epochs. Which paths count, the bearings and the noise are those at ``site``."""

    def __init__(self, sample: Sample, site: Site, count: int) -> None:
        self.sample, self.count = sample, count
        many = sample.device.survey.has_candidates
        _, (track, states) = sample.track(site, sample.row, **({} if many else {"gate": None}))
        self.pose, choice = sample.poses_from(track), track.diagnostics.choice
        self.device = device = sample.on(site, self.pose)
        self.bearings, raw = site.bearings(sample.recording, self.pose), sample.recording
        residuals = residuals_of(device.recording, self.pose, choice, states).where(
            choice[..., None] >= 0, torch.nan
        )
        if "clock" in states and sample.truth:  # the filter's clock goes with its own poses
            residuals[..., 0] -= (
                residuals[..., 0].nanmedian(-1, keepdim=True).values * (device.dof > 0).sum(-1).ge(3).all()
            )
        floors = device.survey.ranges.white, device.survey.angles.white
        stds = [
            max(_size(residuals[:count, :, kind]), floor)
            for kind, floor in zip((RANGES, ANGLES), floors, strict=True)
        ]
        self.std = torch.tensor([stds[0], *[stds[1]] * 4], dtype=torch.float64)
        # An anchor that is far off is no outlier.
        centred = residuals - self._medians(residuals)[raw._anchor]
        used = (choice >= 0) & ~((centred / self.std).abs() > _OUTLIER_SIGMAS).any(-1)
        used[count:] = False
        values, own = (
            chosen_values(part, choice).where(used[..., None], torch.nan) for part in (raw._values, raw._stds)
        )
        self.picked = replace(
            raw, _values=values[:, :, None], _stds=own[:, :, None], _rates=None, _rate_stds=None
        )
        self.noise, self.weight = self._noise(residuals.where(used[..., None], torch.nan), stds)
        self._imu_turn = so3.matrix(so3.exp(site.values["imu_turn"]))  # which the device's stream has already
        self._lay_out(stds)

    def _medians(self, residuals: Tensor) -> Tensor:
        anchor = self.sample.recording._anchor
        rows = [residuals[anchor == index] for index in range(len(self.sample.recording.anchors.names))]
        return torch.stack(
            [each.nanmedian(0).values if len(each) else torch.zeros(5) for each in rows]
        ).nan_to_num()

    def _noise(self, residuals: Tensor, stds: list[float]) -> tuple[tuple[Noise, Noise], float]:
        """Also what a measurement is worth, as a share of one whose error is new."""
        recording, found, repeats = self.picked, [], 1.0
        time, links = recording.dt.cumsum(0).numpy(), link_numbers(recording)
        interval = float(time[self.count - 1]) * self.device.survey.links / max(int((links >= 0).sum()), 1)
        for kind, std in zip((RANGES, ANGLES), stds, strict=True):
            lasting = lasting_part(time, links, residuals[..., kind].numpy())
            found.append(
                Noise(std, min(lasting.std, std), lasting.time)
                if residuals[..., kind].isfinite().any()
                else Noise()
            )
            repeats = max(repeats, 1 + min(lasting.std / std, 1) ** 2 * min(lasting.time / interval, 30))
        return (found[0], found[1]), 1 / repeats

    def _lay_out(self, stds: list[float]) -> None:
        steps, sample = self.device.steps, self.sample
        total = int((steps.epoch < self.count).sum())
        windows = max(1, min(_WINDOWS // (2 if self.device.stream else 1), total // _LEAST_STEPS))
        length = min(
            total // windows, max(_LEAST_STEPS, _MOST_LINKS // (windows * self.picked._anchor.shape[1]))
        )
        starts = torch.linspace(0, total - length, windows).long()
        self.index = index = starts[:, None] + torch.arange(length)
        self.epoch, is_epoch = steps.epoch.cpu()[index], steps.is_epoch.cpu()[index]
        paths = self.picked.measurement(range_std=stds[0], angle_std=stds[1])[self.epoch]
        self.paths = paths._replace(valid=paths.valid & is_epoch[..., None, None]).to(steps.dt.device)
        self.share = float(self.paths.valid.sum() / self.picked._values.isfinite().any(-1).sum())

        first, level = self.pose[self.epoch[:, 0]], settings.is_on(sample.row, settings.LEVEL)
        std = first.new_tensor(_FIRST_STD).repeat_interleave(3)
        turns = self.device.survey.sees_orientation or self.device.stream is not None
        std[3:] = std[3:] if turns else HELD_STD
        if level and not sample.truth:
            std[3:5] = HELD_STD
            std[2] = std[2] if self.device.survey.has_elevations else HELD_STD
        self.prior = Belief(wrap(first), std.square().diag()).to(steps.dt.device)
        self.row = sample.row
        self.truth = None
        if sample.truth:  # it gives the height and the tilt, and perhaps the orientation
            self.row = settings.changed(sample.row, {settings.LEVEL: settings.OFF})
            if not turns:
                self.row = settings.changed(self.row, {settings.TURN: 1})
            if self.device.stream is None:
                noise = self.row[list(settings.ACCELERATION + settings.TURN)].clamp(min=1)
                self.row = settings.changed(self.row, {settings.ACCELERATION + settings.TURN: noise})
            known = first.new_tensor(_TRUTH_STD).repeat_interleave(3) ** -2
            known[3:] *= sample.has_true_orientation or not turns
            valid = sample.has_truth[self.epoch] & is_epoch
            self.truth = PoseMeasurement(
                wrap(self.pose[self.epoch]), information=known.diag(), valid=valid
            ).to(steps.dt.device)

    def _increments(self, site: Site) -> Any:
        increments = self.device.steps.increments
        if increments is None:
            return None
        laid = increments[self.index]
        if not isinstance(laid, Measurement):
            return laid
        turn = (so3.matrix(so3.exp(site.values["imu_turn"])) @ self._imu_turn.mT).to(laid.gyro)
        return laid._replace(gyro=laid.gyro @ turn.mT, accel=laid.accel @ turn.mT)

    def cost(self, site: Site) -> Tensor:
        """Minus the log-likelihood, with each measurement at its worth."""
        picked, epoch, place = self.picked, self.epoch, self.device.steps.dt.device
        values = site.corrected_values(
            picked._values[epoch], picked._anchor[epoch], picked._panel[epoch], self.bearings[epoch]
        )
        paths: Any = self.paths._replace(parameters=as_parameters(values).to(place))
        with unchecked():
            ends = wrap(site.anchor_poses.to(place)), wrap(site.panel_poses.to(place))
            update: Any = ChannelUpdate(
                *ends, gate=None, loss="cauchy", max_iterations=1 if self.truth else 2, tolerance=0
            )
            if self.truth:
                update, paths = UpdateChain(ErrorStateUpdate(), update), [self.truth, paths]
            tracker = Tracker(motion_for(self.row, self.device.options), update)
            dt = self.device.steps.dt[self.index] * (torch.arange(self.index.shape[1], device=place) > 0)
            found = tracker(self.prior, paths, self._increments(site), dt=dt).log_likelihood.sum().cpu()
        ranges = int((picked._values[epoch][..., 0].isfinite() & self.paths.valid.cpu()).sum())
        return self.weight * (ranges * site.values["range_scale"].log1p()[0] - found)

    def _misfit(self, site: Site, epochs: Tensor, nudge: Tensor) -> Tensor:
        """``[epoch, link, 5]`` in units of the noise; ``nudge`` moves the poses, in the world, and the clock."""
        picked = self.picked
        anchor, panel, pose = picked._anchor[epochs], picked._panel[epochs], self.pose[epochs]
        pose = se3.assemble(pose[:, :3] + nudge[:3], so3.compose(so3.exp(nudge[3:6]), pose[:, 3:]))
        measured = site.corrected_values(picked._values[epochs], anchor, panel, self.bearings[epochs])[
            :, :, 0
        ]
        expected = expected_values(pose[:, None], site.anchor_poses[anchor], site.panel_poses[panel])
        expected[..., 0] += nudge[6]
        return (differences(measured, expected) / self.std).nan_to_num()

    def curvature(self, unknowns: Unknowns, vector: Tensor) -> Tensor:
        """The Gauss-Newton information on the unknowns, from snapshots whose poses are free unless there is a truth."""
        sample, links = self.sample, self.picked._values.isfinite().any(-1).any(-1)
        width = max(
            1, round(min(self.device.survey.links, _LINKS_IN_SNAPSHOT) / float(links.sum() / self.count))
        )
        count = max(1, min(self.count // width, _MOST_FOR_CURVATURE // (width * links.shape[1])))
        epochs = (
            torch.linspace(0, self.count - width, count).long()[:, None] + torch.arange(width)
        ).flatten()
        site, still, step = unknowns.at(vector), vector.new_zeros(7), 1e-5
        base = self._misfit(site, epochs, still)

        def slopes(misfits: list[Tensor]) -> Tensor:
            return ((torch.stack(misfits, -1) - base[..., None]) / step).reshape(count, -1, len(misfits))

        axes = torch.eye(len(vector), dtype=vector.dtype)
        own = slopes([self._misfit(unknowns.at(vector + step * axis), epochs, still) for axis in axes])
        free = (
            [not sample.truth] * 3
            + [not sample.has_true_orientation] * 3
            + [settings.is_on(sample.row, settings.FIRST_CLOCK)]
        )
        if any(free):
            nuisance = slopes(
                [self._misfit(site, epochs, step * axis) for axis in torch.eye(7, dtype=vector.dtype)[free]]
            )
            own = own - nuisance @ (torch.linalg.pinv(nuisance, rtol=1e-5) @ own)
        own = own.flatten(0, 1)
        return (
            own.mT @ own * (self.weight * self.share * float(links.sum() / links[epochs].sum().clamp(min=1)))
        )
