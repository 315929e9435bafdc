"""From files to tracks, in one call."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch6d import io, lie
from torch6d._checks import check_choice, check_positive, check_probability
from torch6d.filters import Track
from torch6d.io._checkpoint import load_checkpoint
from torch6d.io._paths import looks_like_paths
from torch6d.io._text import PathLike
from torch6d.recordings._comparison import compare
from torch6d.recordings._conventions import Conventions
from torch6d.recordings._options import Options
from torch6d.recordings._paths import track_devices
from torch6d.recordings._poses import track_poses
from torch6d.recordings._result import DeviceTrack
from torch6d.recordings._steps import Stream
from torch6d.recordings._truth import Match, match_truth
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
    def notes(self) -> list[str]:
        """All the devices' notes, each once."""
        return list(dict.fromkeys(note for result in self.devices.values() for note in result.notes))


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


def track_file(
    file: PathLike,
    anchors: PathLike | None = None,
    panels: PathLike | None = None,
    *,
    imu: PathLike | None = None,
    odometry: PathLike | None = None,
    tag: str | None = None,
    initial_pose: Sequence[float] | None = None,
    initial_std: Sequence[float] = Options.initial_std,
    range_std: float | None = None,
    angle_std_deg: float | None = None,
    acceleration_std: float | None = None,
    turn_std: float | None = None,
    motion: str | None = None,
    height: float | None = None,
    planar: bool | None = None,
    clock_bias: bool | None = None,
    range_scale: bool | None = None,
    link_biases: bool | None = None,
    conventions: Conventions | None = None,
    gate: float = Options.gate,
    loss: str = Options.loss,
    reflections: str = Options.reflections,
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
    """Track a file of paths or of noisy poses, as ``torch6d track`` does; the arguments are its options.

    The model and the noise that no argument gives are chosen from the file by likelihood.
    ``initial_pose`` is x, y and z in metres, and yaw, pitch and roll in degrees.
    """
    stds = {
        "range_std": range_std,
        "angle_std_deg": angle_std_deg,
        "acceleration_std": acceleration_std,
        "turn_std": turn_std,
    }
    for name, std in [
        *stds.items(),
        *[("initial_std", std) for std in _numbers("initial_std", initial_std, 2)],
    ]:
        if std is not None:
            check_positive(name, std)
    pose = None
    if initial_pose is not None:
        given = _numbers("initial_pose", initial_pose, 6)
        pose = lie.from_pypose(lie.pose_from_euler(given[:3], [math.radians(angle) for angle in given[3:]]))
    if motion is not None and (imu or odometry):
        raise ValueError("--motion picks a model for motion that no --imu or --odometry measures")
    if height is not None and pose is not None:
        raise ValueError("--initial-pose gives the height; leave out --height")
    options = Options(
        height=None if height is None else _numbers("height", [height], 1)[0],
        range_scale=range_scale,
        link_biases=link_biases,
        initial_pose=pose,
        initial_std=(initial_std[0], initial_std[1]),
        range_std=range_std,
        angle_std=angle_std_deg and math.radians(angle_std_deg),
        acceleration_std=acceleration_std,
        turn_std=turn_std,
        planar=True if planar is None and height is not None else planar,
        clock_bias=clock_bias,
        gate=check_probability("gate", gate),
        loss=check_choice("loss", loss, ("none", "huber", "cauchy")),
        reflections=check_choice("reflections", reflections, ("auto", "use", "ignore")),
        smooth=smooth,
        device=device,
        motion="imu"
        if imu
        else "odometry"
        if odometry
        else motion and check_choice("motion", motion, ("body", "world")),
    )
    if truth is None and (truth_offset or align_truth or truth_time_unit):
        raise ValueError("--truth-offset, --align-truth and --truth-time-unit need --truth")

    reading: dict[str, Any] = {"times": times, "quaternion_order": quaternion_order, "time_unit": time_unit}
    data: io.Recording | io.Trajectory
    conventions = conventions or Conventions()
    if anchors:
        ends = io.read_anchors(anchors), io.read_panels(panels) if panels else None
        data = io.read_paths(file, *ends, time_unit=time_unit, _any_elevation=bool(conventions.zenith))
        if data._rates is not None and conventions.range_factor != 1:
            raise ValueError("--range-factor cannot tell whether the range rates need it too; mend the file")
        data = conventions._apply(data)
        data = _one_device(
            data, tag, {"--imu": imu, "--odometry": odometry, "--initial-pose": pose, "--truth": truth}
        )
    elif panels or clock_bias or tag or looks_like_paths(file):
        raise ValueError(
            "a paths file needs --anchors FILE, and --panels, --tag and --clock-bias need a paths file"
        )
    elif reflections == "use":
        raise ValueError("--reflections use needs a paths file")
    elif height is not None or range_scale or link_biases or conventions != Conventions():
        raise ValueError("--height, --range-scale, --link-biases and the conventions need a paths file")
    else:
        data = io.read_trajectory(file, **reading)
    stream = _read_stream(imu, odometry, options, reading)
    notes = [*data.notes, *(stream.notes if stream else ())]
    notes += [f"The columns are read with {conventions}."] * (conventions != Conventions())
    reference = None
    if truth:
        reference = io.read_trajectory(truth, **reading | {"time_unit": truth_time_unit}, positions_only=True)
        if not truth_offset:
            match_truth(data.time_ns, reference)  # to fail before the work
    if checkpoint:
        options = options.with_learned(
            load_checkpoint(checkpoint).to(device), "channel" if anchors else "pose", notes
        )

    results = (
        track_devices(data, options, stream)
        if isinstance(data, io.Recording)
        else {"": track_poses(data, options, stream)}
    )
    match = None
    for result in results.values():
        result.notes[:0] = notes
        if reference:
            match = compare(result, reference, truth_offset, align_truth, bool(options.planar))
    return TrackedFile(
        results, data.anchors if isinstance(data, io.Recording) else None, match, bool(options.planar)
    )
