"""One device's paths, and the filter on them for rows of settings."""

from copy import copy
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
from torch6d.recordings._likelihood import FREE_CLOCK_COST, log_likelihood
from torch6d.recordings._models import motion_for
from torch6d.recordings._options import Options
from torch6d.recordings._scatter import ANGLES, RANGES, Survey
from torch6d.recordings._settings import ANGLE, RANGE, RATE
from torch6d.recordings._steps import Stream, make_steps

_NARROWEST_GATE = 0.9


class Device:
    """The stream, if there is one, must cover the recording."""

    def __init__(self, recording: Recording, stream: Stream | None, options: Options, survey: Survey) -> None:
        self.recording, self.stream, self.options, self.survey = recording, stream, options, survey
        self.steps = make_steps(recording.time_ns, stream, options.device)
        self.channel = ChannelUpdate(
            recording.anchors.pose,
            recording.panels.pose,
            gate=options.gate,
            narrowest_gate=_NARROWEST_GATE if survey.has_candidates else None,
            clutter_density=survey.clutter_density,
            loss=options.loss,
            max_iterations=10,
            tolerance=1e-2,
        ).to(options.device)
        self.links = self.channel.layout.links
        self.paths_for = lru_cache(maxsize=2)(self._measure)
        measured, stated = recording._values.isfinite(), recording._stds.isfinite()
        self.dof = measured.sum(-1).amax(-1)[self.steps.epoch.cpu()]
        lacking = zip(("range_std", "angle_std"), (RANGE, ANGLE), recording._lacks_std(), strict=True)
        self.sensors = {name: group for name, group, lacks in lacking if lacks}
        # Where no row states its own noise, one measurement serves every level of it.
        states = [bool((measured & stated)[..., kind].any()) for kind in (RANGES, ANGLES)]
        self._is_scaled = torch.tensor([not (own or options.calibration) for own in states])
        rates, stds = recording._rates, recording._rate_stds
        if rates is not None and (stds is None or (stds.isnan() & ~rates.isnan()).any()):
            self.sensors["range_rate_std"] = RATE

    def on(self, recording: Recording) -> "Device":
        return Device(recording, self.stream, self.options, self.survey)

    def _measure(self, range_std: float, angle_std: float) -> ChannelMeasurement:
        stated = self.recording.measurement(range_std=range_std, angle_std=angle_std).to(self.options.device)
        return self.options.calibration(stated) if self.options.calibration else stated

    def paths(self, row: Tensor) -> ChannelMeasurement:
        """At the file's epochs."""
        return self.paths_for(float(row[RANGE]), float(row[ANGLE]))

    def measurement(self, row: Tensor, paths: ChannelMeasurement | None = None) -> Any:
        """What ``update`` takes, at the steps."""
        paths, recording = self.steps.spread(paths or self.paths(row)), self.recording
        if (rates := recording._rates) is None:
            return paths
        stated = rates * torch.nan if recording._rate_stds is None else recording._rate_stds
        fields = {"range_rate": rates, "std": stated.nan_to_num(float(row[RATE])), "valid": ~rates.isnan()}
        measured = Measurement([len(rates)], **fields, anchor=recording._anchor, panel=recording._panel)
        return [paths, self.steps.spread(measured.to(self.options.device))]

    def update(self, **changes: Any) -> nn.Module:
        """With these of the channel update's options changed."""
        channel, options = copy(self.channel), self.options
        channel._modules = dict(channel._modules)  # or a new part would be the original's too
        for name, value in changes.items():
            setattr(channel, name, value)
        if self.recording._rates is None:
            return channel
        ends = self.recording.anchors.pose, self.recording.panels.pose
        return UpdateChain(
            channel, RangeRateUpdate(*ends, gate=options.gate, loss=options.loss).to(options.device)
        )

    def tracker(self, rows: Tensor, states_of: Tensor | None = None, **changes: Any) -> Tracker:
        return Tracker(
            motion_for(rows, self.options, self.links, states_of=states_of), self.update(**changes)
        )

    def unscaled(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The rows whose measurements serve these, and the factors on that noise."""
        scale = rows[..., RANGE + ANGLE].where(self._is_scaled, 1.0)
        return settings.changed(rows, {RANGE + ANGLE: rows[..., RANGE + ANGLE] / scale}), scale

    def against(self, report: Diagnostics) -> Tensor:
        """The links that speak against a track. Among candidates half may be blocked, and are then merely too long."""
        return (
            report._fields.get("contradicts", report.rejected)
            if self.survey.has_candidates
            else report.rejected
        )

    def likelihood(self, diagnostics: Diagnostics, rows: Tensor) -> Tensor:
        found = log_likelihood(diagnostics, self.survey.has_candidates)
        return found - FREE_CLOCK_COST * len(self.recording.time_ns) * settings.has_free_clock(rows)

    def scores(self, rows: Tensor, priors: Belief) -> Tensor:
        """The rows' likelihoods, from one batch for each kind of motion and each measurement among them."""
        scores, (base, scale) = torch.empty_like(rows[:, 0]), self.unscaled(rows)
        kinds = base[:, settings.MOTION + settings.LEVEL + RANGE + ANGLE + RATE]
        for kind in kinds.unique(dim=0):
            same = (kinds == kind).all(-1)
            tracker, steps = self.tracker(rows[same], noise_scale=scale[same]), self.steps
            with unchecked():
                found = tracker.diagnose(
                    priors[same], self.measurement(base[same][0]), steps.increments, dt=steps.dt
                )
            scores[same] = self.likelihood(found, rows[same])
        return scores
