"""TUM, EuRoC and KITTI trajectories, recognised by content."""

import re
from dataclasses import dataclass

import numpy as np
import pypose as pp
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from torch6d._checks import UNIT_TOLERANCE, check_choice
from torch6d._limits import MAX_COORDINATE
from torch6d.io._columns import LENGTH
from torch6d.io._reader import read_table
from torch6d.io._table import Table
from torch6d.io._text import FileError, PathLike
from torch6d.io._times import (
    NANOSECONDS,
    TIME_COLUMN,
    evident_unit,
    format_seconds,
    in_order,
    is_date_time,
    read_times,
)
from torch6d.io._units import is_units_row
from torch6d.lie._boundary import strip, wrap

_COLUMNS = {
    "time": TIME_COLUMN,
    **{axis: rf"(?:t|p|pos|position|translation|p_rs_r)?_?{axis}(?:_[cm]?m)?" for axis in "xyz"},
    **{f"q{axis}": rf"(?:q|quat|quaternion|orientation|q_rs)_?{axis}" for axis in "xyzw"},
}
_KITTI_STEP_NS = 10**8


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Poses ``[T]`` at increasing times, and ``notes`` on whatever the reader assumed or mended.

    Without ``has_orientation`` the rotations are identities that stand for nothing. ``lines`` are those of the
    first and the last stamp in the file ``source``.
    """

    time_ns: Tensor
    pose: pp.LieTensor
    notes: tuple[str, ...] = ()
    has_orientation: bool = True
    source: str = ""
    lines: tuple[int, int] = (0, 0)

    @property
    def elapsed(self) -> Tensor:
        """Seconds since the first pose, ``[T]``."""
        return (self.time_ns - self.time_ns[0]).double() / 1e9


def _is_header(names: list[str]) -> bool:
    known = sum(any(re.fullmatch(pattern, name) for pattern in _COLUMNS.values()) for name in names)
    return known >= 4


def _find(table: Table) -> dict[str, int | None]:
    """Each quantity's column. One in metres wins over the same in another unit."""
    found = {}
    for name, pattern in _COLUMNS.items():
        column = table.find(rf"{pattern}(?<!_[cm]m)")
        found[name] = table.find(pattern) if column is None else column
    return found


def _columns(table: Table, columns: list[int] | range) -> np.ndarray:
    values = np.stack([table.numbers(column) for column in columns], -1)
    table.require((np.abs(values) < MAX_COORDINATE).all(-1), f"holds a value beyond {MAX_COORDINATE:g}")
    return values


def _has_unknown_header(table: Table) -> bool:
    above = [cells for _, cells in table.titles[-2:]]
    if len(above) == 2 and is_units_row(*above, in_comment=False):
        above.pop()
    return bool(above) and sum(map(bool, above[-1])) == table.width


def _position_layout(table: Table) -> list[int] | None:
    """The columns of time and position, if the table holds no quaternion."""
    if not table.header:
        if table.width != 4:
            return None
        if _has_unknown_header(table):
            raise FileError(table.path, "the header must name time_s, x_m, y_m and z_m", table.titles[-1][0])
        table.note("no header, so read as time, x, y, z")
        return [0, 1, 2, 3]
    found = list(_find(table).values())
    columns = [column for column in found if column is not None]
    unread = [name for column, name in enumerate(table.header) if name and column not in columns]
    if columns != found[:4] or sum(name.startswith(("q", "orientation", "rot")) for name in unread) >= 4:
        return None
    if unread:
        table.note(f"read as positions alone; these columns are not used: {', '.join(unread)}")
    return columns


def _layout(table: Table, order: str | None, unit: str | None) -> list[int]:
    """The columns of time, position and xyzw."""
    width = table.width
    if table.header:
        found = _find(table)
        missing = [name for name, column in found.items() if column is None]
        if not missing:
            return [column for column in found.values() if column is not None]
        if (
            order is None
            or missing != ["qx", "qy", "qz", "qw"]
            or sorted(filter(None, found.values())) != [1, 2, 3]
        ):
            hint = "; if they follow the position, give --quaternion-order" if missing[0] == "qx" else ""
            raise table.error(f"the header has no column for {', '.join(missing)}{hint}")
    if width < 8:
        raise table.error(f"has {width} fields; TUM needs 8, EuRoC 8 or more, and KITTI 12", 0)
    if order is None:
        in_seconds = is_date_time(table, 0) or (unit or evident_unit(table, 0)) == "s"
        order = (
            None
            if _has_unknown_header(table)
            else {(8, True): "xyzw", (17, False): "wxyz"}.get((width, in_seconds))
        )
        if order is None:
            raise table.error(
                "the quaternion's order is unclear, as no header names qx, qy, qz and qw, and the layout is "
                "neither TUM's nor EuRoC's; give --quaternion-order xyzw or wxyz (quaternion_order=)",
                0,
            )
        table.note(f"no header, so read as {'TUM' if order == 'xyzw' else 'EuRoC'}: time, position, {order}")
    return [0, 1, 2, 3, *[4 + order.index(axis) for axis in "xyzw"]]


def _rotation_defect(matrices: np.ndarray) -> np.ndarray:
    rotation = matrices[..., :3]
    defect = np.abs(rotation @ rotation.swapaxes(-1, -2) - np.eye(3)).max((-2, -1))
    return np.where(np.linalg.det(rotation) > 0, defect, np.inf)


def _read_kitti(
    table: Table, times: PathLike | None, unit: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    matrices = _columns(table, range(12)).reshape(-1, 3, 4)
    defect = _rotation_defect(matrices)
    table.require(defect < 2 * UNIT_TOLERANCE, "is not a KITTI pose: its 3×3 part is not a rotation")
    if times is None:
        table.note("KITTI poses carry no times, so 10 Hz is assumed; --times FILE gives them")
        stamps = np.arange(len(matrices)) * _KITTI_STEP_NS
    else:
        clock = read_table(times, lambda names: len(names) == 1 and bool(re.fullmatch(TIME_COLUMN, names[0])))
        if clock.width != 1:
            raise clock.error("must hold one time on each line", 0)
        stamps = read_times(clock, 0, unit)
        table.notes += clock.notes
        if len(stamps) != len(matrices) + table.was_cut:
            raise FileError(times, f"holds {len(stamps)} times for the {len(matrices)} poses of {table.path}")
    poses = np.concatenate([matrices[..., 3], Rotation.from_matrix(matrices[..., :3]).as_quat()], -1)
    return stamps[: len(poses)], poses, defect


def read_trajectory(
    path: PathLike,
    *,
    times: PathLike | None = None,
    quaternion_order: str | None = None,
    time_unit: str | None = None,
    positions_only: bool = False,
) -> Trajectory:
    """Read a TUM, EuRoC or KITTI file, or any table whose header names time, position and quaternion.

    Args:
        times: for KITTI, the file with one time on each line.
        quaternion_order: ``"xyzw"`` or ``"wxyz"``, for a file whose header does not say.
        time_unit: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``, for a file whose header does not say.
        positions_only: whether a file with time and positions alone is allowed too.
    """
    check_choice("quaternion_order", quaternion_order or "xyzw", ("xyzw", "wxyz"))
    check_choice("time_unit", time_unit or "s", list(NANOSECONDS))
    table = read_table(path, _is_header)
    is_kitti = table.header is None and table.width == 12 and quaternion_order is None
    bare = _position_layout(table) if positions_only and quaternion_order is None else None
    if is_kitti:
        stamps, poses, defect = _read_kitti(table, times, time_unit)
    else:
        if times is not None:
            raise FileError(path, "has times of its own; --times is only for KITTI files")
        time_column, *columns = bare or _layout(table, quaternion_order, time_unit)
        stamps, poses = read_times(table, time_column, time_unit), _columns(table, columns)
        if table.header:
            poses[:, :3] *= [LENGTH.get(table.header[column].rpartition("_")[2], 1) for column in columns[:3]]
        if bare:
            poses = np.concatenate([poses, np.tile([0.0, 0.0, 0.0, 1.0], (len(poses), 1))], -1)
        norm = np.linalg.norm(poses[:, 3:], axis=-1)
        defect = np.abs(norm - 1)
        table.require(defect < 2 * UNIT_TOLERANCE, "the quaternion is not of unit length; check the columns")
        poses[:, 3:] /= norm[:, None]
    if defect.max() > 1e-5:
        table.note(f"rotations are rounded by up to {defect.max():.0e}, and are normalised")

    kept = in_order(table, stamps)
    stamps, poses = stamps[kept], poses[kept]
    flips = (poses[1:, 3:] * poses[:-1, 3:]).sum(-1) < 0
    poses[1:, 3:] *= np.where(np.cumsum(flips) % 2, -1, 1)[:, None]
    if flips.any() and not is_kitti:
        table.note(f"{flips.sum()} quaternion sign flips are undone; the rotations are the same")
    return Trajectory(
        torch.from_numpy(stamps),
        wrap(torch.from_numpy(poses)),
        tuple(table.notes),
        has_orientation=not bare,
        source=str(path),
        lines=(int(table.lines[kept[0]]), int(table.lines[kept[-1]])),
    )


def tum_line(time_ns: int, pose: list[float]) -> str:
    return " ".join([format_seconds(time_ns), *[f"{value:.9f}" for value in pose]])


def format_tum(trajectory: Trajectory) -> str:
    """The trajectory as the text of a TUM file, with times exact to the nanosecond."""
    rows = zip(trajectory.time_ns.tolist(), strip(trajectory.pose).tolist(), strict=True)
    lines = [tum_line(stamp, pose) for stamp, pose in rows]
    return "\n".join(["# timestamp tx ty tz qx qy qz qw", *lines, ""])
