"""From files to tracks, in one call."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from torch6d import io
from torch6d.filters import Track
from torch6d.io._text import PathLike
from torch6d.recordings._channel import FoundPaths
from torch6d.recordings._comparison import compare
from torch6d.recordings._conventions import Conventions
from torch6d.recordings._job import read_job
from torch6d.recordings._options import Options
from torch6d.recordings._result import DeviceTrack
from torch6d.recordings._truth import Match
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


def track_file(
    file: PathLike,
    anchors: PathLike | None = None,
    panels: PathLike | None = None,
    *,
    scenario: PathLike | None = None,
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
    """Track a file of paths, of channel data or of noisy poses, as ``torch6d track`` does, with its options.

    The model and the noise that no argument gives are chosen from the file by likelihood.
    ``initial_pose`` is x, y and z in metres, and yaw, pitch and roll in degrees.
    """
    job = read_job(SimpleNamespace(**locals()))
    results = job.track()
    match = None
    for result in results.values():
        result.notes[:0] = job.notes
        if job.truth:
            match = compare(result, job.truth, truth_offset, align_truth, bool(job.options.planar))
    return TrackedFile(results, job.anchors, match, bool(job.options.planar), job.found)
