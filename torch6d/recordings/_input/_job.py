"""Reads the files that ``track_file`` is given, and checks that they and the settings go together."""

from dataclasses import replace
from typing import Any, NamedTuple

from torch6d import io
from torch6d._evaluation import match_truth
from torch6d.io._array_files import holds_arrays
from torch6d.io._checkpoint import SITE_VERSION, load_checkpoint, read_record
from torch6d.io._paths import looks_like_paths
from torch6d.recordings._input._channel import FoundPaths
from torch6d.recordings._input._channel_job import ChannelJob
from torch6d.recordings._input._conventions import Conventions, read_as
from torch6d.recordings._input._fixes import fix_stream, with_fix_epochs
from torch6d.recordings._input._site import site_from
from torch6d.recordings._settings import Files, Settings

# By the names "imu" and "odometry".
Streams = dict[str, Any]


class Job(NamedTuple):
    data: io.Recording | io.Trajectory
    streams: Streams
    truth: io.Trajectory | None
    settings: Settings
    notes: list[str]
    found: FoundPaths | None = None

    @property
    def anchors(self) -> io.NamedPoses | None:
        if isinstance(self.data, io.Trajectory):
            return None
        return (self.settings.site.placed(self.data) if self.settings.site else self.data).anchors


def _read_streams(files: Files, settings: Settings, reading: dict[str, Any]) -> Streams:
    if files.imu or files.odometry:
        if settings.acceleration_std or settings.turn_std:
            raise ValueError(
                "--acceleration-std and --turn-std describe motion that no --imu or --odometry measures"
            )
        if settings.motion:
            raise ValueError("--motion picks a model for motion that no --imu or --odometry measures")
    if settings.odometry_std is not None and not files.odometry:
        raise ValueError("--odometry-std needs --odometry")
    streams: Streams = {"imu": io.read_imu(files.imu, time_unit=files.time_unit)} if files.imu else {}
    return streams | ({"odometry": io.read_trajectory(files.odometry, **reading)} if files.odometry else {})


def _read_paths(files: Files, settings: Settings, anchors: io.NamedPoses) -> io.Recording:
    panels = io.read_panels(files.panels) if files.panels else None
    conventions = files.conventions or Conventions()
    data = io.read_paths(
        files.file,
        anchors,
        panels,
        time_unit=files.time_unit,
        columns=files.columns,
        _any_elevation=bool(conventions.zenith),
    )
    if data.range_rates is not None and conventions.range_factor != 1:
        raise ValueError("--range-factor cannot tell whether the range rates need it too; mend the file")
    data = read_as(conventions, data)
    if files.tag is not None:
        return data.of(files.tag)
    for_one: dict[str, Any] = {"imu": files.imu, "odometry": files.odometry, "fixes": files.fixes}
    for_one |= {"initial-pose": settings.initial_pose, "truth": files.truth}
    if len(data.devices) > 1 and (given := [flag for flag, value in for_one.items() if value is not None]):
        raise ValueError(
            f"--{given[0]} is of one device, but the file has {', '.join(data.devices)}; pick one with --tag"
        )
    return data


def _read_poses(files: Files, settings: Settings, reading: dict[str, Any]) -> io.Trajectory:
    if files.panels or settings.clock_bias or files.tag or files.columns or looks_like_paths(files.file):
        raise ValueError(
            "a paths file needs --anchors FILE, and --panels, --tag, --column and --clock-bias need a paths file"
        )
    if files.fixes:
        raise ValueError(
            "--fixes needs a paths file and --anchors, whose frame they are in; poses that drift go in --odometry"
        )
    if settings.reflections == "use":
        raise ValueError("--reflections use needs a paths file")
    is_converted = files.conventions not in (None, Conventions())
    if settings.height is not None or settings.range_scale or settings.link_biases or is_converted:
        raise ValueError("--height, --range-scale, --link-biases and the conventions need a paths file")
    return io.read_trajectory(files.file, **reading)


def with_checkpoint(job: Job, path: Any) -> Settings:
    record, data = read_record(path), job.data
    if record["version"] != SITE_VERSION:
        kind, model = "channel" if isinstance(data, io.Recording) else "pose", load_checkpoint(path)
        return job.settings.with_learned(model.to(job.settings.device), kind, bool(job.streams), job.notes)
    if not isinstance(data, io.Recording):
        raise io.FileError(path, "is a site's calibration, and needs a paths file")
    job.notes.append(f"The site is calibrated by {path}.")
    return replace(job.settings, site=site_from(path, record, data.anchors, data.panels))


def read_job(files: Files, settings: Settings, anchors: io.NamedPoses | None = None) -> Job:
    """``anchors`` stand in for their file."""
    if files.truth is None and (files.truth_offset or files.align_truth or files.truth_time_unit):
        raise ValueError("--truth-offset, --align-truth and --truth-time-unit need --truth")
    reading: dict[str, Any] = {k: getattr(files, k) for k in ("times", "quaternion_order", "time_unit")}
    channel, found, truth = ChannelJob(files) if files.scenario else None, None, None
    data: Any = channel and channel.recording
    if not channel and holds_arrays(files.file):
        message = "holds arrays and not a table; channel data needs --scenario FILE, in place of --anchors"
        raise io.FileError(files.file, message)
    if not channel:
        anchors = io.read_anchors(files.anchors) if files.anchors else anchors
        data = _read_paths(files, settings, anchors) if anchors else _read_poses(files, settings, reading)
    streams, conventions = _read_streams(files, settings, reading), files.conventions or Conventions()
    fix_notes: tuple[str, ...] = ()
    if files.fixes:
        fixes, fix_notes = fix_stream(files.fixes, data, files.fix_std, files.fix_lever_arm, files.time_unit)
        settings = replace(settings, fixes=fixes)
    if files.truth:
        own = reading | {"time_unit": files.truth_time_unit}
        truth = io.read_trajectory(files.truth, **own, positions_only=True)
        if not files.truth_offset:
            epochs = with_fix_epochs(data, settings.fixes) if settings.fixes else data
            match_truth(epochs.time_ns, truth)  # to fail before the work
    if channel:
        found, settings = channel.search(settings)
        data = read_as(conventions, found.recording)
    notes = [*data.notes, *[note for stream in streams.values() for note in stream.notes], *fix_notes]
    if conventions != Conventions():
        notes.append(f"The columns are read with {conventions}.")
    job = Job(data, streams, truth, settings, notes, found)
    return job._replace(settings=with_checkpoint(job, files.checkpoint)) if files.checkpoint else job
