"""Tables of position fixes, from GNSS or from another solver."""

import re
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torch6d.io._columns import LENGTH, Columns
from torch6d.io._devices import _LATITUDE, _LONGITUDE, NamedPoses
from torch6d.io._reader import read_table
from torch6d.io._table import Table
from torch6d.io._text import FileError, PathLike
from torch6d.io._times import TIME_COLUMN, in_order, named_times, read_times
from torch6d.io._trajectory import read_trajectory
from torch6d.lie._boundary import strip

_UNIT = r"(?:_[cm]?m)?"
_X, _Y, _Z = (
    rf"(?:(?:t|p|pos|position|translation|p_rs_r)?_?{axis}|{word}){_UNIT}"
    for axis, word in zip("xyz", ("east", "north", "up"), strict=True)
)
_HEIGHTS = rf"(?:ellipsoid(?:al)?_)?(?:height|h){_UNIT}", rf"(?:altitude|alt|elevation|ele){_UNIT}"
_SPREAD = r"(?:std|stddev|std_dev|sd|sigma|accuracy|acc)"


def _std_of(axis: str, *others: str) -> str:
    forms = rf"(?:{axis})_?{_SPREAD}", rf"{_SPREAD}_?(?:{axis})", rf"(?:{axis})_[cm]?m_{_SPREAD}", *others
    return rf"(?:{'|'.join(forms)}){_UNIT}"


_HORIZONTAL, _ANY = _std_of("horizontal|horiz|h|xy", "eph"), rf"(?:position_|pos_)?{_SPREAD}{_UNIT}"
# For each axis, the most specific first.
_STDS = (
    (_std_of("x|e|east|lon|longitude"), _HORIZONTAL, _ANY),
    (_std_of("y|n|north|lat|latitude"), _HORIZONTAL, _ANY),
    (_std_of("z|u|up|height|alt|altitude"), _std_of("vertical|vert|v", "epv"), _ANY),
)


@dataclass(frozen=True, eq=False)
class Fixes:
    """Positions at increasing times, in the anchors' frame."""

    time_ns: Tensor  # [F]
    position: Tensor  # [F, 3] (m); z is NaN where there is no height
    std: Tensor  # [F, 3] (m), as stated; NaN where none is
    notes: tuple[str, ...]


def _is_header(names: list[str]) -> bool:
    known = TIME_COLUMN, _X, _Y, _LATITUDE, _LONGITUDE
    return sum(any(re.fullmatch(pattern, name) for name in names) for pattern in known) >= 2


def _is_length(name: str) -> bool:
    return any(re.fullmatch(pattern, name) for pattern in chain([_Z], _HEIGHTS, *_STDS))


def _lengths(columns: Columns, column: int | None, *, std: bool = False) -> np.ndarray:
    """In metres; NaN for empty cells, and without a column. As in a trajectory, a position needs no unit."""
    if column is None:
        return np.full(len(columns.table), np.nan)
    name = columns.header[column]
    unit = next((word for word in name.split("_") if word in LENGTH), None)
    if std and unit is None:  # receivers give these in metres or in millimetres
        columns.refuse(name, f"column {name!r} has no unit; name it {name}_m or {name}_mm")
    return columns.scaled(column, LENGTH[unit or "m"], std=std)


def _heights(columns: Columns, *patterns: str) -> np.ndarray:
    if (column := columns.first_of(*patterns)) is None:
        columns.table.note("there is no column z_m or height_m, so the fixes are horizontal only")
    return _lengths(columns, column)


def _geodetic(columns: Columns, anchors: NamedPoses) -> np.ndarray:
    import pymap3d

    table, degrees = columns.table, []
    for name, pattern, limit in (("latitude", _LATITUDE, 90), ("longitude", _LONGITUDE, 360)):
        if (column := columns.find(pattern)) is None:
            raise table.error(f"the column {name}_deg is missing")
        degrees.append(table.numbers(column, required=False))
        table.require(~(np.abs(degrees[-1]) > limit), f"the {name} is beyond ±{limit}°; give decimal degrees")
    if anchors.origin is None:
        raise table.error(
            "the fixes are in latitude and longitude, and the anchors in metres; give the anchors' latitude and "
            "longitude, or the fixes' x_m and y_m in the anchors' frame"
        )
    height, usual = _heights(columns, *_HEIGHTS, _Z), float(strip(anchors.pose)[:, 2].mean())
    position = np.stack(
        pymap3d.geodetic2enu(*np.nan_to_num(degrees), np.nan_to_num(height, nan=usual), *anchors.origin), -1
    )
    position[np.isnan(height), 2] = np.nan
    position[:, :2][np.isnan(degrees).T] = np.nan
    position[(degrees[0] == 0) & (degrees[1] == 0)] = np.nan  # what receivers write without a fix
    return position


def _positions(columns: Columns, anchors: NamedPoses) -> np.ndarray:
    """A file with both kinds is read in the anchors' own."""

    def has(*patterns: str) -> bool:
        return any(re.fullmatch(pattern, name) for pattern in patterns for name in columns.header)

    if has(_LATITUDE, _LONGITUDE) and (anchors.origin is not None or not has(_X)):
        return _geodetic(columns, anchors)
    if None in (plane := [columns.find(_X), columns.find(_Y)]):
        raise columns.table.error("needs the columns x_m and y_m, or latitude_deg and longitude_deg")
    return np.stack([*[_lengths(columns, column) for column in plane], _heights(columns, _Z, *_HEIGHTS)], -1)


def _stds(columns: Columns) -> np.ndarray:
    found = np.full((len(columns.table), 3), np.nan)
    for own, patterns in zip(found.T, _STDS, strict=True):
        for pattern in patterns:
            own[:] = np.where(np.isnan(own), _lengths(columns, columns.find(pattern), std=True), own)
    return found


def _without_header(table: Table, time_unit: str | None) -> Fixes:
    if table.width not in (4, 8, 17):
        line = table.titles[-1][0] if table.titles else int(table.lines[0])
        reason = "needs a header with time_s, and x_m and y_m or latitude_deg and longitude_deg"
        raise FileError(table.path, reason, line)
    order = None if table.width == 4 else "xyzw"  # any will do
    found = read_trajectory(table.path, time_unit=time_unit, quaternion_order=order, positions_only=True)
    position = strip(found.pose)[:, :3]
    note = f"{table.path}: read as a trajectory, of which only the times and positions are used"
    return Fixes(found.time_ns, position, torch.full_like(position, torch.nan), (*found.notes, note))


def read_fixes(path: PathLike, anchors: NamedPoses, *, time_unit: str | None = None) -> Fixes:
    """Read times with positions, in metres or in WGS84, and any stated accuracy. See docs/formats.md."""
    table = read_table(path, _is_header)
    if table.header is None:
        return _without_header(table, time_unit)
    columns = Columns(table, "time_s")
    time = columns.find(TIME_COLUMN)
    if time is not None and any(name.startswith("q") and name.endswith("w") for name in columns.header):
        stamps = read_times(table, time, time_unit)  # TUM's header names no unit
    else:
        stamps = named_times(table, time, time_unit)
    position, std = _positions(columns, anchors), _stds(columns)
    position[np.isinf(std)] = np.nan
    std[np.isnan(position)] = np.nan
    for name in columns.unread():  # or a height or an accuracy would be lost to a mere note
        if re.fullmatch(r"\w+_(?:ft|feet|in|yd|km|dm)", name) and _is_length(name.rpartition("_")[0]):
            columns.refuse(name, f"column {name!r} has no unit that we know; give it in m, cm or mm")
    columns.note_unread()
    is_fix = ~np.isnan(position[:, :2]).any(-1)
    if not is_fix.any():
        raise table.error("no row holds a position")
    if not is_fix.all():
        table.note(
            f"{(~is_fix).sum():,} rows hold no position and are left out, first at line {table.lines[~is_fix][0]}"
        )
    table.lines = table.lines[is_fix]
    kept = np.flatnonzero(is_fix)[in_order(table, stamps[is_fix])]
    time_ns, places, stds = (torch.from_numpy(part[kept]) for part in (stamps, position, std))
    return Fixes(time_ns, places, stds, tuple(table.notes))
