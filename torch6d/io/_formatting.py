"""Anchors, panels and paths as the tables that their readers take."""

import csv
import io
import math

import torch
from torch import Tensor

from torch6d.io._devices import NamedPoses
from torch6d.io._recording import Recording
from torch6d.io._times import format_seconds
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip

_ANGLES = "anchor_az", "anchor_el", "device_az", "device_el"


def format_poses(kind: str, poses: NamedPoses, stds: Tensor | None = None) -> str:
    """What ``read_anchors`` or ``read_panels`` reads; with the positions' ``stds`` ``[n, 3]`` (m) at the end."""
    values, text = strip(poses.pose), io.StringIO()
    names, places, digits = ["x_m", "y_m", "z_m"], values[:, :3], [4] * 3
    if poses.origin is not None:
        names, places, digits = ["latitude", "longitude", "height_m"], poses.to_wgs84(places), [10, 10, 4]
    angles = (
        so3.to_euler(values[:, 3:]).rad2deg()
        if poses.has_yaw or (values[:, 3:6] != 0).any()
        else values[:, :0]
    )
    stds = values[:, :0] if stds is None else stds
    std_names = [f"{axis}_std_m" for axis in "xyz"[: stds.shape[1]]]
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([kind, *names, *["yaw_deg", "pitch_deg", "roll_deg"][: angles.shape[1]], *std_names])
    for name, row in zip(poses.names, torch.cat([places, angles, stds], -1).tolist(), strict=True):
        writer.writerow(
            [name, *[f"{value:z.{count}f}" for value, count in zip(row, [*digits, *[4] * 6], strict=False)]]
        )
    return text.getvalue()


def format_paths(recording: Recording, gains_db: Tensor) -> str:
    """For one device with one panel. ``gains_db`` is ``[T, link, candidate]``."""
    length = "pseudorange" if recording.has_differences else "range"
    names = [
        f"{name}{std}_{unit}"
        for std in ("", "_std")
        for name, unit in [(length, "m"), *[(angle, "deg") for angle in _ANGLES]]
    ]
    units = torch.tensor([1, *[math.degrees(1)] * 4], dtype=torch.float64)
    is_written = recording._values.isfinite().any(-1)
    is_written[:, 0, 0] |= ~is_written.flatten(1).any(-1)  # an empty row keeps an epoch without paths
    epoch, link, _ = found = is_written.nonzero(as_tuple=True)
    numbers = torch.cat([recording._values[found] * units, recording._stds[found] * units], -1)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time_s", "anchor", *names, "gain_db"])
    columns = recording.time_ns[epoch], recording._anchor[epoch, link], numbers, gains_db[found]
    for stamp, anchor, row, gain in zip(*[column.tolist() for column in columns], strict=True):
        cells = ["" if math.isnan(value) else f"{value:z.9g}" for value in row]
        cells.append("" if math.isnan(gain) else f"{gain:z.2f}")
        writer.writerow([format_seconds(stamp), recording.anchors.names[anchor], *cells])
    return text.getvalue()
