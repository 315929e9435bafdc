"""Tables of anchors and of panels."""

from dataclasses import dataclass

import numpy as np
import pypose as pp
import torch

from torch6d.io._columns import ANGLE, LENGTH, Columns
from torch6d.io._table import read_table
from torch6d.io._text import PathLike
from torch6d.lie import pose_from_euler


@dataclass(frozen=True, eq=False)
class NamedPoses:
    """Anchors in the world, or panels on the body: ``names``, and ``pose`` ``[n]``."""

    names: tuple[str, ...]
    pose: pp.LieTensor
    notes: tuple[str, ...] = ()


def _read(path: PathLike, kind: str) -> NamedPoses:
    table = read_table(
        path, lambda names: len(names) > 1 and (kind in names or "x_m" in names), may_be_cut=False
    )
    columns = Columns(table, kind)
    names = columns.names(kind)
    if names is None:
        raise table.error(f"the column {kind} is missing")
    first_rows: dict[str, int] = {}
    for row, name in enumerate(names):
        if not name or first_rows.setdefault(name, row) != row:
            raise table.error(f"{kind} {name!r} is listed twice" if name else f"the {kind} has no name", row)
    position = [columns.quantity({axis: LENGTH}, required=True) for axis in "xyz"]
    angles = [columns.quantity({angle: ANGLE}) for angle in ("yaw", "pitch", "roll")]
    values = np.stack([np.zeros(len(names)) if part is None else part for part in position + angles], -1)
    if np.isnan(values).any():
        table.note("empty angles are taken as 0")
    columns.note_unread()
    return NamedPoses(
        tuple(names),
        pose_from_euler(*torch.from_numpy(np.nan_to_num(values)).split(3, -1)),
        tuple(table.notes),
    )


def read_anchors(path: PathLike) -> NamedPoses:
    """Read ``anchor, x_m, y_m, z_m``, and optionally ``yaw_deg, pitch_deg, roll_deg``."""
    return _read(path, "anchor")


def read_panels(path: PathLike) -> NamedPoses:
    """Read ``panel, x_m, y_m, z_m``, and optionally ``yaw_deg, pitch_deg, roll_deg``."""
    return _read(path, "panel")
