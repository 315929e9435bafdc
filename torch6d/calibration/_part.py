"""A stretch of a recording as one of the solver's chains, for any calibration of the site."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch6d.calibration._sample import Sample
from torch6d.filters import ErrorStateUpdate, PoseMeasurement
from torch6d.filters._solver import Chain, Trajectory
from torch6d.lie._boundary import wrap
from torch6d.recordings._input._columns import ANGLES, RANGES, is_heard
from torch6d.recordings._input._site import Noise, Site
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters, Models
from torch6d.recordings._model._residuals import correlated_errors, residuals_of
from torch6d.recordings._solve._choice import fitted_part
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING


class _Surveyed(RadioDevice):
    """With the truth as one more sensor, if there is one."""

    truth: PoseMeasurement | None = None

    def _layers(self, models: Models, **changes: Any) -> list[nn.Module]:
        return [*super()._layers(models, **changes), *([ErrorStateUpdate()] if self.truth else [])]

    def _measurements(self, model: Hyperparameters, own: Any) -> list[Any]:
        return [*super()._measurements(model, own), *([self.truth] if self.truth else [])]


class Part:
    """Its track, the bearings and the noise follow the calibration, by ``adopt``."""

    def __init__(self, sample: Sample, epochs: slice, site: Site) -> None:
        whole, self.sample, self.model = sample.device, sample, sample.model
        self.device = device = fitted_part(whole.at(epochs), TUNING.fitted_links)
        self.recording = device.recording.with_values(device.recording.values, range_rates=False)
        kept, steps = torch.searchsorted(whole.time_ns, device.time_ns), device.steps
        self.settings = replace(whole.settings, height=None, planar=None) if sample.truth else whole.settings
        turn_std = TUNING.stream_tilt_std if sample.turns else TUNING.held_std
        std = sample.pose.new_tensor([[1.0] * 3 + [turn_std] * 3])
        if not sample.truth and whole.settings.planar and whole.settings.initial_pose is not None:
            std[:, 2] = TUNING.held_std
        start = Starts(sample.pose[kept[:1]], std, tilt_is_known=True)
        self.prior = start.priors(self.model, self.settings)[0]
        self.truth = None
        if sample.truth:
            known = torch.tensor([1] * 3 + [sample.has_true_orientation or not sample.turns] * 3)
            information = known.double().diag() / TUNING.truth_std**2
            truth = PoseMeasurement(
                wrap(sample.pose[kept]), information=information, valid=sample.has_truth[kept]
            )
            self.truth = steps.spread(truth.to(self.settings.device))

        self.bearings, at = site.bearings(self.recording, sample.pose[kept]), kept[steps.epoch.cpu()]
        at, self.states = torch.cat([at[:1], at]), self.chain(site).prior.states
        zeros = {k: torch.zeros(len(sample.pose), own.stop - own.start) for k, own in self.states.items()}
        extras = torch.cat([sample.states.get(name, zero)[at].double() for name, zero in zeros.items()], -1)
        self.adopt(site, Trajectory(sample.pose[at][None].to(steps.dt), extras[None].to(steps.dt)))

    def chain(self, site: Site) -> Chain:
        recording = site.corrected(self.recording, self.bearings)
        streams = site.corrected_streams(self.device.streams)
        device = _Surveyed(recording, streams, self.settings, self.device.summary)
        device.truth, gate = self.truth, self.settings.gate if device.has_candidates else None
        return device.chain(self.model, self.prior, loss="cauchy", gate=gate)

    def _residuals(self, site: Site, pose: Tensor, states: dict[str, Tensor]) -> Tensor:
        """``[T, link, 5]``, of each link's nearest candidate."""
        recording = site.corrected(self.recording, self.bearings)
        scale = pose.new_tensor([self.model.range, *[self.model.angle] * 4])
        choices = [torch.full_like(recording.anchor, index) for index in range(recording.values.shape[2])]
        every = torch.stack([residuals_of(recording, pose, choice, states) for choice in choices])
        sizes = (every / scale).square().nanmean(-1).nan_to_num(torch.inf)
        return every.gather(0, sizes.argmin(0)[None, ..., None].expand_as(every[:1]))[0]

    def adopt(self, site: Site, trajectory: Trajectory) -> None:
        """Also finds the noise, and the ``worth`` of a measurement, as a share of one whose error is new."""
        self.trajectory, summary = trajectory, self.device.summary
        pose, extras = (part[0, 1:][self.device.steps.is_epoch].cpu() for part in trajectory)
        self.bearings = site.bearings(self.recording, pose)
        states = {name: extras[:, own.start - 6 : own.stop - 6] for name, own in self.states.items()}
        residuals = self._residuals(site, pose, states)
        # Among candidates many links are blocked, and only the nearer half says anything of the noise.
        share, quantile = (0.38, 0.5) if self.device.has_candidates else (0.8, 1.28)
        parts = [residuals[..., kind].abs().numpy() for kind in (RANGES, ANGLES)]
        if self.model.blocking and (is_short := residuals[..., 0] < 0).any():  # those are direct for sure
            parts[0] = -residuals[..., 0][is_short].numpy()
        sizes = [
            float(np.nanquantile(each, share)) / quantile if np.isfinite(each).any() else 0.0
            for each in parts
        ]
        stds = [max(size, own.white) for size, own in zip(sizes, summary.scatters.values(), strict=True)]
        limits = TUNING.outlier_sigmas * residuals.new_tensor([stds[0], *[stds[1]] * 4])
        is_near = ~(residuals.abs() > limits).any(-1)
        correlated = correlated_errors(self.recording, residuals.where(is_near[..., None], torch.nan))
        interval = float(self.recording.dt.sum()) * summary.links / int(is_heard(self.recording).sum())
        self.noise = [
            Noise(std, min(own.std, std), own.time) if size else Noise()
            for size, std, own in zip(sizes, stds, correlated, strict=True)
        ]
        repeats = [
            (own.correlated_std / own.std) ** 2 * min(own.time / interval, TUNING.most_repeats)
            for own in self.noise
            if own.std
        ]
        self.worth = 1 / (1 + max(repeats, default=0))
        self.model = self.model.changed(dict(zip(summary.scatters, stds, strict=True)))
