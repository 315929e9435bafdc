"""Reads and checks what ``track_file`` is given."""

import math
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

from torch6d import io, lie
from torch6d._checks import check_choice, check_positive, check_probability
from torch6d.io._array_files import holds_arrays
from torch6d.io._checkpoint import SITE_VERSION, load_checkpoint, read_record
from torch6d.io._paths import looks_like_paths
from torch6d.io._text import PathLike
from torch6d.recordings._channel import FoundPaths
from torch6d.recordings._channel_job import ChannelJob
from torch6d.recordings._conventions import Conventions
from torch6d.recordings._options import Options
from torch6d.recordings._paths import track_devices
from torch6d.recordings._poses import track_poses
from torch6d.recordings._result import DeviceTrack
from torch6d.recordings._site import site_from
from torch6d.recordings._steps import Stream
from torch6d.recordings._truth import match_truth


class Job(NamedTuple):
    data: io.Recording | io.Trajectory
    stream: Stream | None
    truth: io.Trajectory | None
    options: Options
    notes: list[str]
    found: FoundPaths | None = None

    @property
    def anchors(self) -> io.NamedPoses | None:
        if isinstance(self.data, io.Trajectory):
            return None
        return (self.options.site.placed(self.data) if self.options.site else self.data).anchors

    def track(self) -> dict[str, DeviceTrack]:
        if isinstance(self.data, io.Recording):
            return track_devices(self.data, self.options, self.stream)
        return {"": track_poses(self.data, self.options, self.stream)}


def _numbers(name: str, values: Sequence[float], count: int) -> list[float]:
    if len(values) != count or not all(map(math.isfinite, values)):
        raise ValueError(f"{name} must be {count} finite numbers, got {values}")
    return [float(value) for value in values]


def _read_stream(
    imu: PathLike | None, odometry: PathLike | None, options: Options, reading: dict[str, Any]
) -> Stream | None:
    if imu and odometry:
        raise ValueError("give --imu or --odometry, not both")
    if (imu or odometry) and (options.acceleration_std or options.turn_std):
        raise ValueError(
            "--acceleration-std and --turn-std describe motion that no --imu or --odometry measures"
        )
    if imu:
        return io.read_imu(imu, time_unit=reading["time_unit"])
    return io.read_trajectory(odometry, **reading) if odometry else None


def _one_device(data: io.Recording, tag: str | None, for_one: dict[str, Any]) -> io.Recording:
    if tag is not None:
        return data.of(tag)
    if len(data.devices) > 1 and (given := [flag for flag, value in for_one.items() if value is not None]):
        raise ValueError(
            f"{given[0]} is of one device, but the file has {', '.join(data.devices)}; pick one with --tag"
        )
    return data


def _options(given: SimpleNamespace) -> Options:
    position_std, rotation_std = _numbers("initial_std", given.initial_std, 2)
    check_positive("initial_std", min(position_std, rotation_std))
    for name in ("range_std", "angle_std_deg", "acceleration_std", "turn_std"):
        if getattr(given, name) is not None:
            check_positive(name, getattr(given, name))
    pose, height, motion = None, given.height, given.motion
    if given.initial_pose is not None:
        values = _numbers("initial_pose", given.initial_pose, 6)
        pose = lie.from_pypose(lie.pose_from_euler(values[:3], [math.radians(angle) for angle in values[3:]]))
    if height is not None and pose is not None:
        raise ValueError("--initial-pose gives the height; leave out --height")
    if motion is not None:
        check_choice("motion", motion, ("body", "world"))
        if given.imu or given.odometry:
            raise ValueError("--motion picks a model for motion that no --imu or --odometry measures")
    plain = (
        "range_std",
        "acceleration_std",
        "turn_std",
        "clock_bias",
        "range_scale",
        "link_biases",
        "smooth",
        "device",
    )
    return Options(
        initial_pose=pose,
        initial_std=(position_std, rotation_std),
        height=None if height is None else _numbers("height", [height], 1)[0],
        angle_std=given.angle_std_deg and math.radians(given.angle_std_deg),
        motion="imu" if given.imu else "odometry" if given.odometry else motion,
        planar=True if given.planar is None and height is not None else given.planar,
        gate=check_probability("gate", given.gate),
        loss=check_choice("loss", given.loss, ("none", "huber", "cauchy")),
        reflections=check_choice("reflections", given.reflections, ("auto", "use", "ignore")),
        **{name: getattr(given, name) for name in plain},
    )


def _read_paths(given: SimpleNamespace, conventions: Conventions) -> io.Recording:
    ends = io.read_anchors(given.anchors), io.read_panels(given.panels) if given.panels else None
    data = io.read_paths(
        given.file, *ends, time_unit=given.time_unit, _any_elevation=bool(conventions.zenith)
    )
    if data._rates is not None and conventions.range_factor != 1:
        raise ValueError("--range-factor cannot tell whether the range rates need it too; mend the file")
    for_one = {
        f"--{name.replace('_', '-')}": getattr(given, name)
        for name in ("imu", "odometry", "initial_pose", "truth")
    }
    return _one_device(conventions._apply(data), given.tag, for_one)


def _refuse_path_options(given: SimpleNamespace, conventions: Conventions) -> None:
    if given.panels or given.clock_bias or given.tag or looks_like_paths(given.file):
        raise ValueError(
            "a paths file needs --anchors FILE, and --panels, --tag and --clock-bias need a paths file"
        )
    if given.reflections == "use":
        raise ValueError("--reflections use needs a paths file")
    if given.height is not None or given.range_scale or given.link_biases or conventions != Conventions():
        raise ValueError("--height, --range-scale, --link-biases and the conventions need a paths file")


def _read_table(
    given: SimpleNamespace, conventions: Conventions, reading: dict[str, Any]
) -> io.Recording | io.Trajectory:
    if holds_arrays(given.file):
        raise io.FileError(
            given.file,
            "holds arrays and not a table; channel data needs --scenario FILE, in place of --anchors",
        )
    if given.anchors:
        return _read_paths(given, conventions)
    _refuse_path_options(given, conventions)
    return io.read_trajectory(given.file, **reading)


def _with_checkpoint(
    path: PathLike, data: io.Recording | io.Trajectory, options: Options, notes: list[str]
) -> Options:
    record = read_record(path)
    if record["version"] != SITE_VERSION:
        kind = "channel" if isinstance(data, io.Recording) else "pose"
        return options.with_learned(load_checkpoint(path).to(options.device), kind, notes)
    if not isinstance(data, io.Recording):
        raise io.FileError(path, "is a site's calibration, and needs a paths file")
    notes.append(f"The site is calibrated by {path}.")
    return replace(options, site=site_from(path, record, data.anchors, data.panels))


def read_job(given: SimpleNamespace) -> Job:
    """From all of ``track_file``'s arguments."""
    options, conventions = _options(given), given.conventions or Conventions()
    if given.truth is None and (given.truth_offset or given.align_truth or given.truth_time_unit):
        raise ValueError("--truth-offset, --align-truth and --truth-time-unit need --truth")
    reading = {name: getattr(given, name) for name in ("times", "quaternion_order", "time_unit")}
    channel, found = ChannelJob(given) if given.scenario else None, None
    data = channel.recording if channel else _read_table(given, conventions, reading)
    stream, truth = _read_stream(given.imu, given.odometry, options, reading), None
    if given.truth:
        truth = io.read_trajectory(
            given.truth, **reading | {"time_unit": given.truth_time_unit}, positions_only=True
        )
        if not given.truth_offset:
            match_truth(data.time_ns, truth)  # to fail before the work
    if channel:
        found, options = channel.search(options)
        data = conventions._apply(found.recording)
    assert not isinstance(data, io.ChannelRecording)
    notes = [*data.notes, *(stream.notes if stream else ())]
    notes += [f"The columns are read with {conventions}."] * (conventions != Conventions())
    if given.checkpoint:
        options = _with_checkpoint(given.checkpoint, data, options, notes)
    return Job(data, stream, truth, options, notes, found)
