"""One device's measurements, and the tracker and the solver's chain on them for any model."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from torch6d._checks import unchecked
from torch6d.filters import (
    Belief,
    Blockage,
    ChannelUpdate,
    Diagnostics,
    ErrorStateUpdate,
    Measurement,
    PoseMeasurement,
    RangeRateUpdate,
    SensorUpdate,
    Tracker,
    UpdateChain,
)
from torch6d.filters._chains import of_first_layer
from torch6d.filters._solver import Chain
from torch6d.filters._tracker import read_inputs
from torch6d.io import Recording, Trajectory
from torch6d.radio import ChannelMeasurement
from torch6d.radio._robust import OUTLIER_SHARE
from torch6d.recordings._input._columns import KINDS, heard_anchors, is_heard
from torch6d.recordings._input._fixes import FixStream
from torch6d.recordings._input._job import Streams
from torch6d.recordings._input._summary import Stated, Summary
from torch6d.recordings._model._hyperparameters import Hyperparameters, Models
from torch6d.recordings._model._layers import as_list, odometry_beside_imu, position_fix, prediction, stacked
from torch6d.recordings._model._steps import Inputs, Steps
from torch6d.recordings._settings import Settings
from torch6d.recordings._tuning import TUNING


class Device:
    """What files of paths and of poses share. The streams must cover the epochs."""

    links, has_candidates, sees_orientation = 0, False, True
    sensors: dict[str, str]  # the noise levels that the file leaves open, and their names in results

    def __init__(self, time_ns: Tensor, streams: Streams, settings: Settings) -> None:
        self.time_ns, self.streams, self.settings = time_ns, streams, settings
        self.steps = Steps.of(time_ns, streams, settings.device)
        self.stated: dict[
            str, float
        ] = {}  # the typical standard deviations that rows state, where they are a hint
        self._increments = lru_cache(maxsize=3)(self.steps.increments)

    @property
    def given_stds(self) -> dict[str, float]:
        """The noise levels that the user fixes. Among stated ones, the user's only fills the gaps."""
        return {name: std for name, std in self.settings.given_stds.items() if name not in self.stated}

    def at(self, epochs: Any) -> "Device":
        raise NotImplementedError

    def _layers(self, models: Models, **changes: Any) -> list[nn.Module]:
        raise NotImplementedError

    def _measurements(self, model: Hyperparameters, own: Any) -> list[Any]:
        raise NotImplementedError

    def _shared(self, model: Hyperparameters) -> tuple[Any, ...]:
        """What the models of a batch must agree in, since it decides their layers or their inputs."""
        odometry = (model.odometry_way, model.odometry_turn) if len(self.streams) > 1 else ()
        fixes = model.fix, model.fix_vertical
        return model.motion, model.level, model.imu_lag, model.odometry_lag, *odometry, *fixes

    @property
    def loose_lever(self) -> float:
        """The length (m) of the fixes' lever arm in x and y, if no heading says where that points."""
        fixes = self.settings.fixes
        return (
            math.hypot(*fixes.lever_arm[:2]) if fixes and not (self.streams or self.sees_orientation) else 0.0
        )

    def _fixes(self, fixes: FixStream, model: Hyperparameters) -> Measurement:
        position, shape = fixes.at(self.time_ns)
        lever = position.new_tensor([0, 0, fixes.lever_arm[2]] if self.loose_lever else fixes.lever_arm)
        fields = {
            "position": position.nan_to_num(),
            "valid": position.isfinite(),
            "scale": shape,
            "std": model.fix * shape * shape.new_tensor([1, 1, model.fix_vertical]),
            "lever_arm": lever.expand_as(position),
        }
        return self.steps.spread(Measurement([len(position)], **fields).to(self.settings.device))

    def tracker(self, models: Models, *, solves: bool = False, **changes: Any) -> Tracker:
        """``changes`` are to the channel update's options."""
        layers = self._layers(models, **changes)
        if len(self.streams) > 1:
            layers.append(SensorUpdate(odometry_beside_imu, loss=self.settings.loss))
        if self.settings.fixes:  # with no gate, so that they draw back a track that has strayed
            layers.append(SensorUpdate(position_fix, loss=self.settings.loss))
        predict = prediction(models, self.settings, self.streams, self.links, solves)
        return Tracker(predict, UpdateChain(*layers) if len(layers) > 1 else layers[0])

    def inputs(self, model: Hyperparameters, own: Any = None) -> tuple[Any, Any]:
        """The tracker's measurements and increments; with ``own`` ``[..., T]`` in place of the file's paths."""
        parts = self._measurements(model, own)
        if len(self.streams) > 1:
            twist, window = self.steps.twists(model.odometry_lag)
            causes = 1 + twist[:, :3].norm(dim=-1) + twist[:, 3:].norm(dim=-1)
            levels = twist.new_tensor([model.odometry_way] * 3 + [model.odometry_turn])
            std = (causes / window).sqrt()[:, None] * levels
            fields = {"twist": twist, "gyro": self.steps.yaw_rates(model.imu_lag), "std": std}
            parts.append(Measurement([len(twist)], **fields).to(self.settings.device))
        if self.settings.fixes:
            parts.append(self._fixes(self.settings.fixes, model))
        return parts if len(parts) > 1 else parts[0], self._increments(model.imu_lag, model.odometry_lag)

    def run_inputs(self, model: Hyperparameters, own: Any = None) -> Inputs:
        return Inputs(*self.inputs(model, own), self.steps.dt)

    def chain(self, model: Hyperparameters, prior: Belief, own: Any = None, **changes: Any) -> Chain:
        with unchecked():
            tracker = self.tracker(model, solves=True, **changes)
            return Chain(tracker, read_inputs(tracker, prior, *self.inputs(model, own), self.steps.dt))

    def diagnostics(self, models: Models, prior: Belief, own: Any = None, **changes: Any) -> Diagnostics:
        """Of filters that keep no track."""
        with unchecked():
            inputs = self.inputs(as_list(models)[0], own)
            return self.tracker(models, **changes).diagnose(prior, *inputs, dt=self.steps.dt)

    def likelihood(self, diagnostics: Diagnostics, models: Models) -> Tensor:
        """The logarithm ``[...]``, of whole tracks."""
        return diagnostics.log_likelihood.sum(-1).cpu()

    def scores(self, models: Sequence[Hyperparameters], starts: Any, *, of_paths: bool = False) -> Tensor:
        """``[start, model]``, the log-likelihoods of filters from these ``Starts``. Like models run as a batch.

        With ``of_paths`` only the first of several sensors counts.
        """
        found = torch.empty(len(starts), len(models), dtype=torch.float64)
        kinds = list(map(self._shared, models))
        for kind in dict.fromkeys(kinds):
            places = [index for index, each in enumerate(kinds) if each == kind]
            alike = [models[index] for index in places]
            report = self.diagnostics(alike, starts.priors(alike[0], self.settings)[:, None])
            found[:, places] = self.likelihood(report.layer_0 if of_paths else report, alike)
        return found.nan_to_num(-math.inf, -math.inf, -math.inf)


class PoseDevice(Device):
    """Of a file of noisy poses."""

    def __init__(self, trajectory: Trajectory, streams: Streams, settings: Settings) -> None:
        super().__init__(trajectory.time_ns, streams, settings)
        self.pose = trajectory.pose.to(settings.device)
        self.sensors = {"range": "position_std", "angle": "rotation_std"}

    def at(self, epochs: Any) -> "PoseDevice":
        return PoseDevice(Trajectory(self.time_ns[epochs], self.pose[epochs]), self.streams, self.settings)

    def _shared(self, model: Hyperparameters) -> tuple[Any, ...]:
        return *super()._shared(model), model.range, model.angle

    def _layers(self, models: Models, **changes: Any) -> list[nn.Module]:
        return [ErrorStateUpdate()]

    def _measurements(self, model: Hyperparameters, own: Any) -> list[Any]:
        std = stacked(model, lambda _: [model.range] * 3 + [model.angle] * 3, self.settings.device)
        stated, calibration = PoseMeasurement(self.pose, std.square().diag()), self.settings.calibration
        return [self.steps.spread(calibration(stated) if calibration else stated)]


def _measure(
    recording: Recording, settings: Settings, hints: Mapping[str, Stated], *levels: float
) -> ChannelMeasurement:
    """``levels`` are of ranges and of angles: the trust in its ``hints``, or else the noise of rows that state none."""
    stds = recording.stds.clone() if hints else recording.stds
    for (name, columns), trust in zip(KINDS.items(), levels, strict=True):
        if name in hints:
            own = stds[..., columns].nan_to_num(settings.given_stds.get(name, hints[name].poor), torch.inf)
            stds[..., columns] = (trust * (own / hints[name].typical).square() + 1 - trust).sqrt()
    recording = recording.with_values(recording.values, stds)
    stated = recording.measurement(range_std=levels[0], angle_std=levels[1]).to(settings.device)
    return settings.calibration(stated) if settings.calibration else stated


class RadioDevice(Device):
    """Of a file of paths."""

    def __init__(self, recording: Recording, streams: Streams, settings: Settings, summary: Summary) -> None:
        super().__init__(recording.time_ns, streams, settings)
        self.recording, self.summary = recording, summary
        self.has_candidates, self.sees_orientation = summary.has_candidates, summary.sees_orientation
        self.has_few_anchors = len(heard_anchors(recording)) <= 2 and not (
            summary.angles.size or settings.fixes
        )
        # [T]: the epochs of the file of paths, among those of any fixes
        self.has_paths = (
            is_heard(recording).any(-1) if settings.fixes else torch.ones_like(self.time_ns).bool()
        )
        self.channel = ChannelUpdate(
            recording.anchors.pose,
            recording.panels.pose,
            gate=settings.gate,
            narrowest_gate=TUNING.narrowest_gate if summary.has_candidates else None,
            clutter_density=summary.clutter_density,
            loss=settings.loss,
            max_iterations=10,
            tolerance=1e-2,
            invariant=list(streams) == ["odometry"] and self.has_few_anchors,
        ).to(settings.device)
        self.links = self.channel.layout.links
        hints = {} if settings.calibration or summary.has_candidates else summary.stated
        self.stated = {name: own.typical for name, own in hints.items()}
        # These must not refer to the device, or only the garbage collector would free its tensors.
        paths, steps = lru_cache(maxsize=2)(partial(_measure, recording, settings, hints)), self.steps
        self._paths, self._laid = paths, lru_cache(maxsize=2)(lambda *stds: steps.spread(paths(*stds)))
        measured, stated = recording.values.isfinite(), recording.stds.isfinite()
        self.dof = measured.sum(-1).amax(-1)  # [T, link]
        self.sensors = {
            k: f"{k}_std" for k, kind in KINDS.items() if k in hints or (measured & ~stated)[..., kind].any()
        }
        # Unless rows have a noise that is believed, one measurement serves every level of it.
        unstated = [k for k, kind in KINDS.items() if k in hints or not (measured & stated)[..., kind].any()]
        self.scaled = [] if settings.calibration else unstated
        rates, stds = recording.range_rates, recording.range_rate_stds
        if rates is not None and (stds is None or (stds.isnan() & ~rates.isnan()).any()):
            self.sensors["range_rate"] = "range_rate_std"

    def on(self, recording: Recording) -> "RadioDevice":
        return RadioDevice(recording, self.streams, self.settings, self.summary)

    def at(self, epochs: Any) -> "RadioDevice":
        return self.on(self.recording.at(epochs))

    @property
    def shows_offsets(self) -> bool:
        """On one link alone, an offset would be chosen only because it makes the route look smoother."""
        return self.summary.links > 1 or bool(self.streams or self.settings.fixes)

    @property
    def instants(self) -> int:
        """How many epochs of paths differ in their time."""
        return 1 + int((self.steps.dt[self.steps.is_epoch].cpu()[self.has_paths][1:] > 0).sum())

    def _stds(self, model: Hyperparameters) -> tuple[float, ...]:
        levels = {k: 1.0 if k in self.scaled else getattr(model, k) for k in KINDS}
        return tuple((levels | {k: getattr(model, f"{k}_trust") for k in self.stated}).values())

    def _shared(self, model: Hyperparameters) -> tuple[Any, ...]:
        return *super()._shared(model), *self._stds(model), model.range_rate, model.blocking is None

    def paths(self, model: Hyperparameters) -> ChannelMeasurement:
        """At the file's epochs. The noise levels that are ``scaled`` are the update's, and are 1 here."""
        return self._paths(*self._stds(model))

    def _measurements(self, model: Hyperparameters, own: Any) -> list[Any]:
        paths = self._laid(*self._stds(model)) if own is None else self.steps.spread(own)
        recording = self.recording
        if (rates := recording.range_rates) is None:
            return [paths]
        stated = rates * torch.nan if recording.range_rate_stds is None else recording.range_rate_stds
        fields = {"range_rate": rates, "std": stated.nan_to_num(model.range_rate), "valid": ~rates.isnan()}
        if model.motion == "odometry":
            fields["twist"] = self.steps.twists(model.odometry_lag)[0][self.steps.is_epoch.cpu()]
        measured = Measurement([len(rates)], **fields, anchor=recording.anchor, panel=recording.panel)
        return [paths, self.steps.spread(measured.to(self.settings.device))]

    def _layers(self, models: Models, **changes: Any) -> list[nn.Module]:
        channel, settings = copy(self.channel), self.settings
        vars(channel)["_modules"] = dict(channel.named_children())  # or the original would get new parts
        scale = stacked(
            models,
            lambda m: [getattr(m, k) if k in self.scaled else 1 for k in ("range", "angle")],
            settings.device,
        )
        if as_list(models)[0].blocking:
            share, rate, excess, growth = stacked(
                models, lambda m: list(m.blocking or ()), settings.device
            ).unbind(-1)
            symmetric = changes.get("loss", settings.loss)
            changes["loss"] = Blockage(
                share, excess, rate_per_m=rate, excess_per_m=growth, symmetric=symmetric
            )
            # A track that is off is drawn back only by the ranges that are too short.
            changes.setdefault("gate", None)
        for name, value in {"noise_scale": scale, **changes}.items():
            setattr(channel, name, value)
        if self.recording.range_rates is None:
            return [channel]
        ends = self.recording.anchors.pose, self.recording.panels.pose
        return [channel, RangeRateUpdate(*ends, gate=settings.gate, loss=settings.loss).to(settings.device)]

    def against(self, report: Diagnostics) -> Tensor:
        """The links that speak against a track. Among candidates half may be blocked, and are then merely too long."""
        return getattr(report, "contradicts", report.rejected) if self.has_candidates else report.rejected

    def likelihood(self, diagnostics: Diagnostics, models: Models) -> Tensor:
        """A link is an outlier with a fitted probability. It then lies in a heavy tail beyond the gate, or among
        candidates is one more of the clutter. Either is a density like any other, so a track pays for what it rejects.
        """
        report = of_first_layer(diagnostics).to("cpu")
        rejected, used = (flags.sum((-2, -1)).double() for flags in (report.rejected, report.choice >= 0))
        share = (rejected + 0.5) / (rejected + used + 1)
        total = report.log_likelihood.sum(-1) + rejected * share.log() + used * (-share).log1p()
        if self.has_candidates:
            total = total - math.log(TUNING.contradiction_odds) * report.contradicts.sum((-2, -1))
        else:
            total = total - rejected * math.log(OUTLIER_SHARE)
        if hasattr(report, "restarted"):
            total = total - TUNING.restart_cost * report.restarted.sum(-1)
        is_free = total.new_tensor([model.clock == "free" for model in as_list(models)]).squeeze(0)
        return total - is_free * math.log(TUNING.free_clock_span) * self.instants
