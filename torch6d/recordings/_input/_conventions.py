"""Other ways to read a file's columns."""

import math
from dataclasses import dataclass, fields

from torch6d._checks import check_choice, check_positive
from torch6d.io import Recording
from torch6d.recordings._input._columns import ANGLES

ENDS = {"anchor": [1], "device": [3], "both": [1, 3]}  # the columns of their azimuths


@dataclass(frozen=True)
class Conventions:
    """How a file departs from ours. The ends are exchanged first, and the others speak of the right ends.

    Args:
        swap_ends: the angles at the anchor are in the device's columns, and the other way round.
        clockwise, zenith, elevation_down: ``"anchor"``, ``"device"`` or ``"both"``: where azimuths turn clockwise,
            where the elevation columns hold zenith angles, and where elevations are positive downwards.
        azimuth_offset_deg: is added to the azimuths at the anchors, once they turn our way.
        range_factor, angle_factor: multiply the ranges and the angles, before all else.
    """

    swap_ends: bool = False
    clockwise: str | None = None
    zenith: str | None = None
    elevation_down: str | None = None
    azimuth_offset_deg: float = 0.0
    range_factor: float = 1.0
    angle_factor: float = 1.0

    def __post_init__(self) -> None:
        for name in ("clockwise", "zenith", "elevation_down"):
            check_choice(name, getattr(self, name) or "both", list(ENDS))
        for name in ("range_factor", "angle_factor"):
            check_positive(name, getattr(self, name))
        if not math.isfinite(self.azimuth_offset_deg):
            raise ValueError(f"azimuth_offset_deg must be finite, got {self.azimuth_offset_deg}")

    def __str__(self) -> str:
        """As options of the command line."""
        words = []
        for field in fields(self):
            if (value := getattr(self, field.name)) != field.default:
                shown = "" if value is True else f" {value}" if isinstance(value, str) else f" {value:.6g}"
                words.append(f"--{field.name.replace('_', '-')}{shown}")
        return " ".join(words)


def read_as(conventions: Conventions, recording: Recording) -> Recording:
    """The recording in our conventions."""
    if conventions == Conventions():
        return recording
    order = [0, 3, 4, 1, 2] if conventions.swap_ends else list(range(5))
    values, stds = recording.values[..., order], recording.stds[..., order]
    for part in (values, stds):
        part[..., 0] *= conventions.range_factor
        part[..., ANGLES] *= conventions.angle_factor
    for column in ENDS.get(conventions.clockwise or "", ()):
        values[..., column] *= -1
    for column in ENDS.get(conventions.zenith or "", ()):
        values[..., column + 1] = math.pi / 2 - values[..., column + 1]
    for column in ENDS.get(conventions.elevation_down or "", ()):
        values[..., column + 1] *= -1
    values[..., 1] += math.radians(conventions.azimuth_offset_deg)
    return recording.with_values(values, stds)
