"""Tables of anchors and of panels."""

import re
from dataclasses import dataclass

import numpy as np
import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_real
from torch6d.io._bags._open import open_bag
from torch6d.io._columns import ANGLE, LENGTH, Columns
from torch6d.io._names import name_patterns
from torch6d.io._reader import read_table
from torch6d.io._text import PathLike
from torch6d.lie import pose_from_euler

_LATITUDE, _LONGITUDE = r"lat(?:itude)?(?:_deg)?", r"(?:lon|lng|long|longitude)(?:_deg)?"
_HEIGHT = dict.fromkeys(("height", "altitude", "alt", "h"), LENGTH)
_LIKE_HEIGHT = re.compile(r"(?:^|_)(?:z|h|up|alt|altitude|height|elev|elevation)(?:_(?!deg|rad)|$)")


@dataclass(frozen=True, eq=False)
class NamedPoses:
    """Anchors in the world, or panels on the body: ``names``, and ``pose`` ``[n]``.

    Without ``has_height`` or ``has_yaw`` the file gave none, and that is 0. If it gave latitudes and
    longitudes, the world is east, north and up at ``origin``: latitude, longitude (deg) and height (m) in WGS84.
    """

    names: tuple[str, ...]
    pose: pp.LieTensor
    notes: tuple[str, ...] = ()
    has_height: bool = True
    origin: tuple[float, float, float] | None = None
    has_yaw: bool = True

    def to_wgs84(self, positions: Tensor) -> Tensor:
        """World positions ``[..., 3]`` as latitude (deg), longitude (deg) and height (m), always in float64."""
        if self.origin is None:
            raise ValueError(
                "the anchors were not given in latitude and longitude, so the world has no origin"
            )
        import pymap3d

        local = check_real("positions", positions, 3).detach().cpu().double().reshape(-1, 3).numpy()
        geodetic = np.stack(pymap3d.enu2geodetic(*local.T, *self.origin), -1)
        return torch.from_numpy(geodetic).reshape(positions.shape).to(positions.device)


def _names(columns: Columns, kind: str) -> list[str]:
    table, column = columns.table, columns.first_of(*name_patterns(kind), "name", "id")
    if column is None:
        raise table.error(f"the column {kind} is missing")
    names = table.cells(column)
    first_rows: dict[str, int] = {}
    for row, name in enumerate(names):
        if not name or first_rows.setdefault(name, row) != row:
            raise table.error(f"{kind} {name!r} is listed twice" if name else f"the {kind} has no name", row)
    if len(names) > 2 and names[-1].lower().rstrip(":") in ("total", "totals", "sum"):
        raise table.error(
            f"{names[-1]!r} looks like a spreadsheet's sums; remove the row, or rename it", len(names) - 1
        )
    return names


def _anchor_heights(columns: Columns) -> np.ndarray | None:
    for stems in ({"z": LENGTH}, _HEIGHT):
        if columns.has(stems):
            return columns.quantity(stems, required=True)
    if alike := [name for name in columns.unread() if _LIKE_HEIGHT.search(name)]:
        columns.refuse(
            alike[0],
            f"the column z_m or height_m is missing; if {alike[0]!r} is the height, give it one of these names",
        )
    columns.table.note("the anchors have no height, so z is taken as 0")
    return None


def _east_north_up(columns: Columns) -> tuple[list[np.ndarray | None], tuple[float, float, float]]:
    import pymap3d

    table, degrees = columns.table, []
    for name, pattern, limit in (("latitude", _LATITUDE, 90), ("longitude", _LONGITUDE, 360)):
        if (column := columns.find(pattern)) is None:
            raise table.error(f"the column {name}_deg is missing")
        degrees.append(table.numbers(column))
        table.require(np.abs(degrees[-1]) <= limit, f"the {name} is beyond ±{limit}°; give decimal degrees")
    height = _anchor_heights(columns)
    origin = float(degrees[0][0]), float(degrees[1][0]), 0.0
    east, north, up = pymap3d.geodetic2enu(
        *degrees, np.zeros(len(table)) if height is None else height, *origin
    )
    table.note(
        f"x is east, y north and z up, from latitude {origin[0]}°, longitude {origin[1]}° and height 0"
    )
    return [east, north, None if height is None else up], origin


def _read(path: PathLike, kind: str) -> NamedPoses:
    known = re.compile("|".join([kind, f"{kind}_?id", "x_m", _LATITUDE]))
    named = re.compile("|".join([*name_patterns(kind), "name", "id"]))

    def is_header(names: list[str]) -> bool:
        is_bare = {"x", "y"} <= set(names) and any(map(named.fullmatch, names))  # the units may follow
        return is_bare or (len(names) > 1 and any(map(known.fullmatch, names)))

    if bag := open_bag(path):
        from torch6d.io._bags._places import places_table

        with bag as topics:
            table = places_table(topics, kind)
    else:
        table = read_table(path, is_header, may_be_cut=False)
    columns = Columns(table, kind)
    names, origin = _names(columns, kind), None
    is_geodetic = any(re.fullmatch(f"{_LATITUDE}|{_LONGITUDE}", name) for name in columns.header)
    if kind == "anchor" and is_geodetic and not columns.has({"x": LENGTH}):
        position, origin = _east_north_up(columns)
    else:
        position = [columns.quantity({axis: LENGTH}, required=True) for axis in "xy"]
        position.append(
            _anchor_heights(columns) if kind == "anchor" else columns.quantity({"z": LENGTH}, required=True)
        )
    angles = [columns.quantity({angle: ANGLE}) for angle in ("yaw", "pitch", "roll")]
    values = np.stack([np.zeros(len(names)) if part is None else part for part in position + angles], -1)
    if np.isnan(values).any():
        table.note("empty angles are taken as 0")
    columns.note_unread()
    pose = pose_from_euler(*torch.from_numpy(np.nan_to_num(values)).split(3, -1))
    has_yaw = angles[0] is not None and not np.isnan(angles[0]).all()
    return NamedPoses(tuple(names), pose, tuple(table.notes), position[2] is not None, origin, has_yaw)


def read_anchors(path: PathLike) -> NamedPoses:
    """Read ``anchor, x_m, y_m``, and optionally ``z_m, yaw_deg, pitch_deg, roll_deg``.

    ``latitude, longitude, height_m`` in WGS84 may stand for the position.
    """
    return _read(path, "anchor")


def read_panels(path: PathLike) -> NamedPoses:
    """Read ``panel, x_m, y_m, z_m``, and optionally ``yaw_deg, pitch_deg, roll_deg``."""
    return _read(path, "panel")
