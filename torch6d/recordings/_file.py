"""From files to tracks, in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch6d import io
from torch6d._evaluation import Match
from torch6d.filters import Track
from torch6d.io._text import PathLike
from torch6d.recordings._diagnostics._comparison import compare
from torch6d.recordings._input._channel import FoundPaths
from torch6d.recordings._input._conventions import Conventions
from torch6d.recordings._input._job import read_job
from torch6d.recordings._result import DeviceTrack
from torch6d.recordings._settings import Settings, split_arguments
from torch6d.recordings._tracking import track_devices
from torch6d.recordings._verdict import Verdict


@dataclass(frozen=True)
class TrackedFile:
    """What ``track_file`` returns. For a file of one device, it has that ``DeviceTrack``'s attributes too.

    Attributes:
        devices: each device's result by its name, which is empty if the file gives none.
        anchors: as read; they convert positions back to WGS84 if they were given in it.
    """

    devices: dict[str, DeviceTrack]
    anchors: io.NamedPoses | None
    _match: Match | None
    _planar: bool
    _found: FoundPaths | None = None

    @property
    def _only(self) -> DeviceTrack:
        if len(self.devices) > 1:
            raise ValueError(f"the file has the devices {', '.join(self.devices)}; take one from .devices")
        return next(iter(self.devices.values()))

    @property
    def track(self) -> Track:
        return self._only.track

    @property
    def time_ns(self) -> Tensor:
        return self._only.time_ns

    @property
    def verdict(self) -> Verdict:
        return self._only.verdict

    @property
    def model(self) -> dict[str, str]:
        return self._only.model

    @property
    def noise(self) -> dict[str, Any]:
        return self._only.noise

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        return self._only.errors

    @property
    def paths(self) -> io.Recording | None:
        """Those that were found in channel data; None for any other file."""
        return self._found.recording if self._found else None

    @property
    def notes(self) -> list[str]:
        """All the devices' notes, each once."""
        return list(dict.fromkeys(note for result in self.devices.values() for note in result.notes))


def comparison_in(tracked: TrackedFile) -> tuple[Match | None, bool]:
    """The epochs that were paired with the truth, and whether the errors are a planar track's."""
    return tracked._match, tracked._planar


def paths_found_in(tracked: TrackedFile) -> FoundPaths | None:
    return tracked._found


def track_file(
    file: PathLike,
    anchors: PathLike | None = None,
    panels: PathLike | None = None,
    *,
    scenario: PathLike | None = None,
    imu: PathLike | None = None,
    odometry: PathLike | None = None,
    fixes: PathLike | None = None,
    fix_std: float | None = None,
    fix_lever_arm: Sequence[float] | None = None,
    tag: str | None = None,
    initial_pose: Sequence[float] | None = None,
    initial_std: Sequence[float] = Settings.initial_std,
    range_std: float | None = None,
    angle_std_deg: float | None = None,
    acceleration_std: float | None = None,
    turn_std: float | None = None,
    odometry_std: Sequence[float] | None = None,
    motion: str | None = None,
    height: float | None = None,
    planar: bool | None = None,
    clock_bias: bool | None = None,
    range_scale: bool | None = None,
    link_biases: bool | None = None,
    blockage: bool | None = None,
    columns: Mapping[str, str] | None = None,
    conventions: Conventions | None = None,
    gate: float = Settings.gate,
    loss: str = Settings.loss,
    reflections: str = Settings.reflections,
    smooth: bool = False,
    truth: PathLike | None = None,
    truth_offset: float | str = 0.0,
    align_truth: bool = False,
    truth_time_unit: str | None = None,
    checkpoint: PathLike | None = None,
    times: PathLike | None = None,
    quaternion_order: str | None = None,
    time_unit: str | None = None,
    device: str = "cpu",
) -> TrackedFile:
    """Track a file of paths, of channel data or of noisy poses, as ``torch6d track`` does, with its options.

    Whatever is None of the model and the noise is found from the file. docs/formats.md describes the files.

    Args:
        file: a table of paths, channel data, or a trajectory.
        anchors: the anchors' poses, which a table of paths needs.
        panels: the poses of arrays or tags on the body.
        scenario: the anchors, the arrays and the radio, for channel data.
        imu: gyro and accelerometer samples, in the body frame.
        odometry: dead-reckoned poses, in a frame of their own. It can go with an IMU.
        fixes: positions from GNSS or another solver, beside paths. The track covers their epochs too.
        fix_std: (m, on each axis) the accuracy of fixes that state none or a better one.
        fix_lever_arm: x, y and z (m) of the point that they are of, in the body frame.
        tag: one of the file's devices; by default each.
        initial_pose: x, y and z (m), and yaw, pitch and roll (degrees) at the first epoch.
        initial_std: how good that is (m, rad).
        range_std: (m) of ranges, or of a pose file's positions; for channel data, what is added to each path's own.
        angle_std_deg: likewise, of angles or rotations.
        acceleration_std: how far the velocity wanders in a second (m/s), without a stream.
        turn_std: likewise, the turn rate (rad/s).
        odometry_std: its error in position (m) and rotation (rad) after a second; it gains as much again in each
            metre, and in each radian that it turns.
        motion: ``"body"`` or ``"world"``, the frame in which the velocity is steady.
        height: the device's z (m); implies ``planar``.
        planar: whether height, pitch and roll stay as at the start.
        clock_bias: whether all ranges share an offset, which may drift.
        range_scale: whether they all read long by a share.
        link_biases: whether each link has range and angle biases of its own.
        blockage: whether some ranges are of blocked paths, and so too long.
        columns: the file's own names of columns by ours, as in ``{"range_m": "ranges.range"}``.
        conventions: how the file's columns depart from ours.
        gate: the share of direct paths that pass.
        loss: ``"none"``, ``"huber"`` or ``"cauchy"``: how large errors are discounted.
        reflections: ``"use"`` to track on them too, ``"ignore"``, or ``"auto"``.
        smooth: also give the most probable whole track, where each pose uses later measurements too.
        truth: a trajectory to compare with, matched by time.
        truth_offset: seconds to add to its times, or ``"auto"``.
        align_truth: move and turn it to fit the track.
        truth_time_unit: as ``time_unit``, for the truth.
        checkpoint: of ``torch6d calibrate`` or ``torch6d train``.
        times: the stamps of a KITTI file.
        quaternion_order: ``"xyzw"`` or ``"wxyz"``, where a trajectory's header does not say.
        time_unit: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``, where a header does not say.
        device: PyTorch's, to compute on.
    """
    job = read_job(*split_arguments(locals()))
    results, match = track_devices(job.data, job.settings, job.streams), None
    is_planar = bool(job.settings.planar)
    for result in results.values():
        result.notes[:0] = job.notes
        if job.truth:
            match = compare(result, job.truth, truth_offset, align_truth, is_planar)
    return TrackedFile(results, job.anchors, match, is_planar, job.found)
