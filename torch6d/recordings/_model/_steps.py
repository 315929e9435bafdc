"""Lays an IMU's and an odometer's streams, each at its own rate, over a file's epochs."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6d._engine import batched
from torch6d._record import replaced
from torch6d._stamps import round_numbers, usual_step
from torch6d.filters import Inertial
from torch6d.io import FileError, ImuRecording, Trajectory
from torch6d.io._times import format_span, intervals
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings._input._job import Streams
from torch6d.recordings._tuning import TUNING


def covered(time_ns: Tensor, streams: Streams, notes: list[str]) -> Tensor:
    """The epochs that every stream reaches."""
    kept = torch.arange(len(time_ns))
    for stream in streams.values():
        stamps, source, times = stream.time_ns, stream.source or "the stream", time_ns[kept]
        if len(stamps) < 2:
            raise FileError(source, "needs at least two rows")
        slack = max(2 * int(usual_step(stamps.diff(), 1e9)), int(TUNING.stream_slack * 1e9))
        # A file that begins earlier is cut where the stream begins, so that the first pose has a time that users know.
        first = stamps[0] - slack if times[0] >= stamps[0] - slack or times[-1] < stamps[0] else stamps[0]
        kept = kept[(times >= first) & (times <= stamps[-1] + slack)]
        own, theirs = format_span(stamps), format_span(times)
        if len(kept) == 0:
            line = None if stream.lines is None else int(stream.lines[0 if stamps[0] > times[0] else -1])
            raise FileError(
                source, f"runs from {own} s, and does not overlap the measurements' {theirs} s", line
            )
        if len(kept) < len(times):
            notes.append(
                f"{source} runs from {own} s, so {len(times) - len(kept):,} of {len(times):,} epochs lie outside "
                "it and are not tracked."
            )
    return kept


@batched(1, 1, 0)
def _between(before: Tensor, after: Tensor, share: Tensor) -> Tensor:
    return se3.retract(before, share[..., None] * se3.local(before, after))


class Inputs(NamedTuple):
    """Each has the steps as its last batch dimension."""

    measurement: Any
    increments: Any
    dt: Tensor

    def during(self, steps: slice) -> "Inputs":
        def part(value: Any) -> Any:
            return [each[..., steps] for each in value] if isinstance(value, list) else value[..., steps]

        increments = None if self.increments is None else self.increments[steps]
        return Inputs(part(self.measurement), increments, self.dt[steps])


class Steps(NamedTuple):
    """The tracker's steps ``[S]``: the epochs, and between distant ones steps that only predict."""

    time_ns: Tensor
    dt: Tensor
    epoch: Tensor  # the file's epoch that each step ends at or leads to
    is_epoch: Tensor
    streams: Streams

    @classmethod
    def of(cls, time_ns: Tensor, streams: Streams, device: str) -> "Steps":
        gaps, parts = time_ns.diff(prepend=time_ns[:1]), torch.ones_like(time_ns)
        if streams:
            interval = int(usual_step(next(iter(streams.values())).time_ns.diff(), 1e9))
            least, most = (count * interval for count in TUNING.imu_intervals)
            usual = int(1.5 * usual_step(gaps[1:], 1e9))
            longest = (
                min(max(usual, least), most)
                if "imu" in streams
                else max(int(TUNING.odometry_step * 1e9), 2 * interval)
            )
            parts = (-(-gaps // longest)).clamp(min=1)
        epoch = torch.repeat_interleave(parts)
        to_go = parts.cumsum(0)[epoch] - 1 - torch.arange(len(epoch))
        stamps = time_ns[epoch] - to_go * (gaps // parts)[epoch]
        # A burst is one instant, so that a clock that is new at each epoch holds through it.
        instants = stamps if streams else stamps[torch.searchsorted(*[round_numbers(stamps)] * 2)]
        return cls(stamps, intervals(instants).to(device), epoch.to(device), (to_go == 0).to(device), streams)

    def seconds(self, time_ns: Tensor) -> Tensor:
        """Since the first step."""
        return (time_ns - self.time_ns[0]).double() / 1e9

    def spread(self, measurement: Any) -> Any:
        """A measurement ``[..., T]`` at the steps."""
        if self.is_epoch.all():
            return measurement
        laid = measurement[..., self.epoch]
        valid = self.is_epoch.expand(laid.batch_shape) if laid.valid is None else laid.valid
        return replaced(
            laid, valid=valid & self.is_epoch[(..., *[None] * (valid.ndim - len(laid.batch_shape)))]
        )

    def odometry_at(self, seconds: Tensor) -> Tensor:
        """Its poses ``[..., 7]``, by its own clock."""
        odometry: Trajectory = self.streams["odometry"]
        stamps, poses = self.seconds(odometry.time_ns), strip(odometry.pose)
        after = torch.searchsorted(stamps, seconds).clamp(1, len(stamps) - 1)
        return _between(
            poses[after - 1],
            poses[after],
            (seconds - stamps[after - 1]) / (stamps[after] - stamps[after - 1]),
        )

    def increments(self, imu_lag: float, odometry_lag: float) -> Any:
        """What the prediction takes: the IMU's samples if there are any, or else odometry's increments."""
        ends, imu = self.seconds(self.time_ns), self.streams.get("imu")
        if imu is not None:
            return Inertial.samples(self.seconds(imu.time_ns) - imu_lag, imu.gyro, imu.accel, ends).to(
                self.dt.device
            )
        if not self.streams:
            return None
        poses = self.odometry_at(ends + odometry_lag)
        return wrap(se3.between(torch.cat([poses[:1], poses[:-1]]), poses).to(self.dt.device))

    def _windows(self) -> Tensor:
        """``[S + 1]`` (s), the edges of a window around each step."""
        ends = self.seconds(self.time_ns)
        return torch.cat([ends[:1] - 1e-3, (ends[1:] + ends[:-1]) / 2, ends[-1:] + 1e-3])

    def twists(self, lag: float) -> tuple[Tensor, Tensor]:
        """Odometry's mean twist ``[S, 6]`` around each step, and the length (s) of that window."""
        poses, lengths = self.odometry_at((edges := self._windows()) + lag), edges.diff()
        return se3.local(poses[:-1], poses[1:]) / lengths[:, None], lengths

    def yaw_rates(self, lag: float) -> Tensor:
        """The gyro's mean ``[S]`` about the body's z axis, in the same windows."""
        imu: ImuRecording = self.streams["imu"]
        times, rate, edges = self.seconds(imu.time_ns).numpy() - lag, imu.gyro[:, 2].numpy(), self._windows()
        turned = np.concatenate([[0], np.cumsum((rate[1:] + rate[:-1]) / 2 * np.diff(times))])
        beyond = rate[0] * (edges - times[0]).clamp(max=0) + rate[-1] * (edges - times[-1]).clamp(min=0)
        return (torch.from_numpy(np.interp(edges.numpy(), times, turned)) + beyond).diff() / edges.diff()

    @property
    def up(self) -> Tensor | None:
        """The vertical in the body frame at the start, as far as a stream tells."""
        if imu := self.streams.get("imu"):
            apart = self.seconds(imu.time_ns).abs()
            return imu.accel[apart <= max(2 * TUNING.stream_slack, float(apart.min()))].mean(0)
        return (
            so3.matrix(self.odometry_at(torch.zeros(1, dtype=torch.float64))[0, 3:])[2]
            if self.streams
            else None
        )
