"""Lays an IMU's or an odometer's stream, at its own rate, over a file's epochs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d.filters import Inertial
from torch6d.io import FileError, ImuRecording, Trajectory
from torch6d.io._times import format_seconds, intervals
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip, wrap

Stream = ImuRecording | Trajectory

# A stream is held for this many of its own intervals, or this long (ns), beyond its ends.
_SLACK_INTERVALS, _SLACK_NS = 2, 100_000_000
# The least and most IMU intervals in a step. Each step is padded to the longest, so gaps in the radio are cut up.
_IMU_STEP = 4, 32
# Odometry's noise is that of a short step, so steps are no longer (ns) unless the odometer's own are.
_ODOMETRY_STEP_NS = 500_000_000


class Steps(NamedTuple):
    """The tracker's steps ``[S]``: the epochs, and between distant ones steps that only predict."""

    dt: Tensor
    increments: Any
    epoch: Tensor  # the file's epoch that each step ends at or leads to
    is_epoch: Tensor
    up: Tensor | None = None  # in the body frame at the start, as far as the stream tells

    def spread(self, measurement: Any) -> Any:
        """A measurement ``[..., T]`` at the steps."""
        if self.increments is None:
            return measurement
        laid = measurement[..., self.epoch]
        valid = laid._fields.get("valid")
        if valid is None:
            return laid._replace(valid=self.is_epoch.expand(laid.batch_shape))
        return laid._replace(valid=valid & self.is_epoch[(..., *[None] * laid._event_dims("valid"))])

    @property
    def samples(self) -> float:
        """Predictions in a step."""
        held = getattr(self.increments, "dt", None)
        return 1.0 if held is None else float((held > 0).sum() / len(held))


def covered(time_ns: Tensor, stream: Stream, notes: list[str]) -> Tensor:
    """The epochs that the stream reaches."""
    stamps, source = stream.time_ns, stream.source or "the stream"
    if len(stamps) < 2:
        raise FileError(source, "needs at least two rows")
    slack = max(_SLACK_INTERVALS * int(stamps.diff().median()), _SLACK_NS)
    inside = ((time_ns >= stamps[0] - slack) & (time_ns <= stamps[-1] + slack)).nonzero()[:, 0]
    own, theirs = (" to ".join(format_seconds(int(t)) for t in times[[0, -1]]) for times in (stamps, time_ns))
    if len(inside) == 0:
        line = None if stream.lines is None else int(stream.lines[0 if stamps[0] > time_ns[0] else -1])
        raise FileError(source, f"runs from {own} s, and does not overlap the measurements' {theirs} s", line)
    if len(inside) < len(time_ns):
        notes.append(
            f"{source} runs from {own} s, so {len(time_ns) - len(inside):,} of {len(time_ns):,} epochs lie outside "
            "it and are not tracked."
        )
    return inside


def _with_fillers(time_ns: Tensor, longest: int) -> tuple[Tensor, Tensor, Tensor]:
    gaps = time_ns.diff(prepend=time_ns[:1])
    parts = (-(-gaps // longest)).clamp(min=1)
    epoch = torch.repeat_interleave(parts)
    to_go = parts.cumsum(0)[epoch] - 1 - torch.arange(len(epoch))
    return time_ns[epoch] - to_go * (gaps // parts)[epoch], epoch, to_go == 0


def _interpolated(odometry: Trajectory, time_ns: Tensor) -> Tensor:
    stamps, poses = odometry.time_ns, strip(odometry.pose)
    after = torch.searchsorted(stamps, time_ns).clamp(1, len(stamps) - 1)
    share = (time_ns - stamps[after - 1]).double() / (stamps[after] - stamps[after - 1])
    return se3.retract(poses[after - 1], share[:, None] * se3.local(poses[after - 1], poses[after]))


def make_steps(time_ns: Tensor, stream: Stream | None, device: str) -> Steps:
    if stream is None:
        every = torch.arange(len(time_ns), device=device)
        return Steps(intervals(time_ns).to(device), None, every, every >= 0)
    interval = int(stream.time_ns.diff().median())
    increments: Any
    if isinstance(stream, Trajectory):
        stamps, epoch, is_epoch = _with_fillers(time_ns, max(_ODOMETRY_STEP_NS, 2 * interval))
        poses = _interpolated(stream, stamps)
        increments = wrap(se3.between(torch.cat([poses[:1], poses[:-1]]), poses).to(device))
        up = so3.matrix(poses[0, 3:])[2]
    else:
        usual = int(time_ns.diff().median()) if len(time_ns) > 1 else 0
        longest = min(max(3 * usual // 2, _IMU_STEP[0] * interval), _IMU_STEP[1] * interval)
        stamps, epoch, is_epoch = _with_fillers(time_ns, longest)
        sampled, ends = ((times - stamps[0]).double() / 1e9 for times in (stream.time_ns, stamps))
        increments = Inertial.samples(sampled, stream.gyro, stream.accel, ends).to(device)
        up = stream.accel[sampled.abs() <= max(0.25, float(sampled.abs().min()))].mean(0)
    return Steps(
        intervals(stamps).to(device), increments, epoch.to(device), is_epoch.to(device), up.to(device)
    )
