"""One device's recording, as a calibration uses it."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.filters import Track
from torch6d.io import Recording, Trajectory
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip
from torch6d.recordings import _settings as settings
from torch6d.recordings._device import Device
from torch6d.recordings._job import Job
from torch6d.recordings._paths import filtered_poses, prepare
from torch6d.recordings._running import Inputs, Run, run
from torch6d.recordings._selection import CLOCKS, Chosen
from torch6d.recordings._site import Site
from torch6d.recordings._truth import align_truth, match_truth

# Of each recording, its end is held back: errors last, so epochs between the fitted ones would be no test.
HELD_SHARE = 0.3
_LEAST_EPOCHS = 40


@dataclass(frozen=True)
class Sample:
    device: Device  # on the recording as it was read
    chosen: Chosen
    row: Tensor  # the chosen model, without the states that a calibration stands in for
    pose: Tensor  # [T, 7], the truth where there is one, and else the track as read
    has_truth: Tensor  # [T]
    truth: Trajectory | None

    @property
    def recording(self) -> Recording:
        return self.device.recording

    @property
    def split(self) -> int:
        """The first epoch that is held back."""
        return round((1 - HELD_SHARE) * len(self.pose))

    @property
    def has_true_orientation(self) -> bool:
        return bool(self.truth and self.truth.has_orientation)

    def on(self, site: Site, pose: Tensor | None) -> Device:
        device = self.device
        return Device(
            site.corrected(self.recording, pose),
            site.corrected_stream(device.stream),
            device.options,
            device.survey,
        )

    def track(self, site: Site, row: Tensor, **changes: Any) -> tuple[Device, Run]:
        """The filter ``[T]`` with this calibration. It does not see the truth, not even in the bearings."""
        pose = None
        for _ in range(1 + 2 * site.has_patterns):
            device = self.on(site, pose)
            steps, prior = device.steps, self.chosen.starts.priors(row[None])
            with unchecked():
                track, states = run(
                    device.tracker(row, **changes),
                    prior,
                    Inputs(device.measurement(row), steps.increments, steps.dt),
                )
            pose = track._pose[0, steps.is_epoch].cpu()
        return device, Run(
            track[0, steps.is_epoch].to("cpu"),
            {name: value[0, steps.is_epoch].cpu() for name, value in states.items()},
        )

    def poses_from(self, track: Track) -> Tensor:
        """The best poses that are known."""
        known = (
            self.pose if self.has_true_orientation else torch.cat([self.pose[:, :3], track._pose[:, 3:]], -1)
        )
        return known.where(self.has_truth[:, None], track._pose)


def _plain_row(chosen: Chosen, device: Device, has_truth: bool) -> Tensor:
    """A constant offset that is large is a clock's, and not the site's."""
    row = settings.changed(chosen.row, {settings.RANGE_BIAS + settings.ANGLE_BIAS: settings.OFF})
    if has_truth or device.stream is None:
        row = settings.changed(row, {settings.RANGE_SCALE: settings.OFF})
    if (
        not has_truth
        and device.options.planar is None
        and not device.survey.has_elevations
        and device.stream is None
    ):
        row = row if chosen.is_white else settings.changed(row, {settings.LEVEL: 1})
    if not (settings.has_drift(row) or settings.has_free_clock(row) or device.options.clock_bias):
        row = settings.changed(row, {CLOCKS: settings.NO_CLOCK}) if _offset(chosen) < 3 else row
    return row


def _offset(chosen: Chosen) -> float:
    searched = chosen.searched
    inputs = Inputs(searched.measurement(chosen.row), searched.steps.increments, searched.steps.dt)
    with unchecked():
        states = run(searched.tracker(chosen.row), chosen.starts.priors(chosen.row[None]), inputs).states
    return abs(float(states["clock"][0, -1, 0])) if "clock" in states else 0.0


def samples_of(job: Job, offset: float | str, frame: bool) -> list[Sample]:
    assert isinstance(job.data, Recording)
    found = []
    for name in job.data.devices:
        device, chosen, _ = prepare(job.data.of(name), replace(job.options, reflections="ignore"), job.stream)
        time_ns, truth = device.recording.time_ns, job.truth
        if len(time_ns) < _LEAST_EPOCHS:
            raise ValueError(
                f"a calibration needs at least {_LEAST_EPOCHS} epochs, since it holds some back; got {len(time_ns)}"
            )
        pose, has_truth = filtered_poses(device, chosen), torch.zeros(len(time_ns), dtype=torch.bool)
        sample = Sample(device, chosen, _plain_row(chosen, device, truth is not None), pose, has_truth, truth)
        if truth is not None:
            if offset or frame:
                track = sample.track(Site.as_listed(job.data.anchors, job.data.panels), chosen.row)[1].track
                truth = align_truth(time_ns, track, truth, time_offset=offset, frame=frame)
            match = match_truth(time_ns, truth)
            columns = slice(7 if truth.has_orientation else 3)
            pose[match.epochs, columns], has_truth[match.epochs] = (
                se3.normalize(strip(match.truth))[:, columns],
                True,
            )
            if min(has_truth[: sample.split].sum(), has_truth[sample.split :].sum()) < 5:
                raise ValueError(
                    "--truth must cover both the first 70% of the recording and the rest, which is held back"
                )
        found.append(replace(sample, truth=truth))
    return found
