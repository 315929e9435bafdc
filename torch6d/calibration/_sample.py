"""One device's recording, as a calibration uses it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6d._evaluation import align_truth, match_truth
from torch6d.filters._belief import pose_of
from torch6d.io import Recording, Trajectory
from torch6d.lie import _se3 as se3
from torch6d.recordings._input._job import Job
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._settings import Files
from torch6d.recordings._solve._final import filtered
from torch6d.recordings._tracking import Prepared, at_epochs, prepare
from torch6d.recordings._tuning import TUNING


@dataclass(frozen=True)
class Sample:
    prepared: Prepared  # on the recording as it was read
    model: Hyperparameters  # the chosen one, without the offsets that a calibration stands in for
    pose: Tensor  # [T, 7], the truth where there is one, and else the filter's
    states: dict[str, Tensor]  # the filter's
    has_truth: Tensor  # [T]
    truth: Trajectory | None

    @property
    def device(self) -> RadioDevice:
        return self.prepared.device

    @property
    def recording(self) -> Recording:
        return self.device.recording

    @property
    def split(self) -> int:
        """The first epoch that is held back."""
        return round((1 - TUNING.held_share) * len(self.pose))

    @property
    def has_true_orientation(self) -> bool:
        return bool(self.truth and self.truth.has_orientation)

    @property
    def turns(self) -> bool:
        """Whether a track without the truth knows how the device is turned."""
        return self.device.sees_orientation or bool(self.device.streams)


def _plain_model(prepared: Prepared, states: dict[str, Tensor], has_truth: bool) -> Hyperparameters:
    device = prepared.device
    model = prepared.chosen.model.changed({"range_bias": 0.0, "angle_bias": 0.0, "imu_lag": 0.0})
    if has_truth or not device.streams:
        model = model.changed({"range_scale": 0.0})
    is_small = model.clock == "offset" and abs(states["clock"][-1, 0]) < TUNING.clock_offset
    if is_small and not device.settings.clock_bias:  # the site's offset, and no clock's
        model = model.changed({"clock": "none"})
    if has_truth:  # it gives the height and the tilt, and the motion need only bridge its gaps
        loose = dict.fromkeys(("forward", "sideways", "vertical", "yaw", "tilt"), 1.0)
        return model.changed(loose | {"level": False})
    return model


def samples_of(job: Job, files: Files) -> list[Sample]:
    assert isinstance(job.data, Recording)
    settings = replace(job.settings, reflections="ignore", smooth=False, fitted_links=TUNING.sampled_links)
    found = []
    for name in job.data.devices:
        prepared = prepare(job.data.of(name), settings, job.streams)
        truth = job.truth
        device, time_ns, least = prepared.device, prepared.device.time_ns, 2 * TUNING.fewest
        if len(time_ns) < least:
            raise ValueError(
                f"a calibration needs at least {least} epochs, since it holds some back; got {len(time_ns)}"
            )
        run = filtered(device, prepared.chosen.model, prepared.fit)
        track = at_epochs(device, run.track)
        states = {k: v[device.steps.is_epoch].cpu() for k, v in run.states.items()}
        pose, has_truth = pose_of(track).clone(), torch.zeros(len(time_ns), dtype=torch.bool)
        if truth is not None:
            truth = align_truth(
                time_ns, track, truth, time_offset=files.truth_offset, frame=files.align_truth
            )
            match, columns = match_truth(time_ns, truth), slice(7 if truth.has_orientation else 3)
            pose[match.epochs, columns] = se3.normalize(match.truth)[:, columns]
            has_truth[match.epochs] = True
        model = _plain_model(prepared, states, bool(truth))
        found.append(sample := Sample(prepared, model, pose, states, has_truth, truth))
        if truth and min(has_truth[: sample.split].sum(), has_truth[sample.split :].sum()) < 5:
            raise ValueError(
                "--truth must cover both the first 70% of the recording and the rest, which is held back"
            )
    return found
