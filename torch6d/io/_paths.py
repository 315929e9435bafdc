"""Files of detected paths."""

import math
import re

import numpy as np
import torch

from torch6d._checks import check_choice
from torch6d._limits import MAX_PATH_SLOTS
from torch6d.io._columns import Columns
from torch6d.io._devices import NamedPoses
from torch6d.io._names import indices, name_patterns
from torch6d.io._path_columns import (
    RANGE,
    RATE,
    Rows,
    is_measured,
    long_values,
    refuse_unread,
    wide_columns,
    wide_rows,
)
from torch6d.io._reader import read_table
from torch6d.io._recording import Recording
from torch6d.io._table import Table
from torch6d.io._text import FileError, PathLike
from torch6d.io._times import NANOSECONDS, TIME_COLUMN, named_times
from torch6d.io._trajectory import is_trajectory_header
from torch6d.lie import pose_from_euler

_ANCHOR = re.compile("|".join(name_patterns("anchor")))
_REFERENCE = "reference_anchor", r"(?:reference|ref)(?:_anchor|_trp)?(?:_id)?"


def _has_time(names: list[str]) -> bool:
    return any(re.fullmatch(TIME_COLUMN, name) for name in names)


def is_paths_header(names: list[str]) -> bool:
    timed = _has_time(names) or any(name.startswith("time") for name in names)
    measured = any(map(is_measured, names))
    return len(names) > 1 and (
        "anchor" in names
        or (any(map(_ANCHOR.fullmatch, names)) and (timed or measured))
        or (timed and measured and not is_trajectory_header(names))
    )


def _panels(columns: Columns, panels: NamedPoses | None, needed: np.ndarray) -> tuple[NamedPoses, np.ndarray]:
    table, column = columns.table, columns.first_of(*name_patterns("panel"))
    if panels is None:
        if len(named := set(table.labels(column)[0]) - {""}) > 1:
            raise table.error(f"names {len(named)} panels; give their places on the body with --panels")
        panels = NamedPoses(tuple(named) or ("",), pose_from_euler(torch.zeros(1, 3, dtype=torch.float64)))
    elif len(panels.names) > 1 and column is None:
        raise table.error(f"the column panel is missing, and there are {len(panels.names)} panels")
    return panels, indices(table, column, "panel", panels.names, needed)


def _devices(columns: Columns, needed: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """The devices that measured anything, and each row's, or -1 for an empty row of none of them."""
    table = columns.table
    names, codes = table.labels(columns.first_of("device", "tag", *name_patterns("device")))
    devices = [names[code] for code in np.unique(codes[needed]) if names[code]] or [""]
    places = {name: index for index, name in enumerate(devices)} | ({"": 0} if len(devices) == 1 else {})
    device = np.array([places.get(name, -1) for name in names])[codes]
    table.require((device >= 0) | ~needed, "names no device, in a file with several")
    return tuple(devices), device


def _epochs(table: Table, stamps: np.ndarray, device: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The epochs' times, one device after another; each row's epoch; and each device's first."""
    order = np.flatnonzero(device >= 0)
    order = order[np.argsort(device[order], kind="stable")]
    if ((np.diff(stamps[order]) < 0) & (np.diff(device[order]) == 0)).any():
        table.note("rows are not in the order of time, and are sorted")
        order = order[np.lexsort((stamps[order], device[order]))]
    starts = _ranks_within(device[order], stamps[order])[0]
    epoch = np.zeros(len(stamps), np.int64)
    epoch[order] = np.cumsum(starts) - 1
    return stamps[order[starts]], epoch, np.flatnonzero(np.diff(device[order[starts]], prepend=-1)).tolist()


def _references(columns: Columns, rows: Rows, anchors: NamedPoses) -> np.ndarray:
    table, column = columns.table, columns.first_of(*_REFERENCE)
    if column is None:
        raise table.error("the column reference_anchor is missing; differences need it")
    needed = ~np.isnan(rows.values[:, RANGE])
    reference = indices(table, column, "reference anchor", anchors.names, needed)
    table.require(
        ~needed | (reference != rows.anchor),
        "the reference is this row's own anchor; leave the difference empty on the reference's row",
    )
    return reference


def _ranks_within(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For sorted rows: which start a new group of equal keys, and each row's place in its group."""
    starts = np.concatenate([[True], np.any([np.diff(key) != 0 for key in keys], 0)])
    rows = np.arange(len(starts))
    return starts, rows - np.maximum.accumulate(np.where(starts, rows, 0))


def _arrange(
    path: PathLike, rows: Rows, epochs: int, epoch: np.ndarray, panel: np.ndarray, strength: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values and stds ``[2, T, link, candidate, 5]``; anchors and panels, and rates and stds ``[2, T, link]``."""
    epoch, panel = epoch[rows.source], panel[rows.source]
    is_path, has_rate = ~np.isnan(rows.values[:, :RATE]).all(-1), ~np.isnan(rows.values[:, RATE])
    order = np.lexsort((-strength[rows.source], rows.values[:, RANGE], ~is_path, panel, rows.anchor, epoch))
    order = order[(is_path | has_rate)[order]]
    epoch, anchor, panel, is_path = epoch[order], rows.anchor[order], panel[order], is_path[order]
    new_link, candidate = _ranks_within(epoch, anchor, panel)
    link = _ranks_within(epoch[new_link])[1][np.cumsum(new_link) - 1]
    shape = epochs, link.max() + 1, candidate[is_path].max(initial=0) + 1
    if math.prod(shape) > MAX_PATH_SLOTS:
        raise FileError(
            path,
            "{} epochs × {} links × {} candidates is above the limit of {:,}; split the file".format(
                *shape, MAX_PATH_SLOTS
            ),
        )
    numbers, rates = np.full((2, *shape, 5), np.nan), np.full((2, *shape[:2]), np.nan)
    ends = np.zeros((2, *shape[:2]), np.int64)
    ends[0, epoch, link], ends[1, epoch, link] = anchor, panel
    slots, paths = (epoch[is_path], link[is_path], candidate[is_path]), order[is_path]
    # A reflection's rate is not the link's. A row with a rate alone serves if the shortest path has none.
    rated = np.flatnonzero(has_rate[order] & (new_link | ~is_path))
    rated = rated[np.diff(np.cumsum(new_link)[rated], prepend=0) > 0]
    for part, array in enumerate((rows.values, rows.stds)):
        for column in range(5):
            numbers[part, ..., column][slots] = array[paths, column]
        rates[part, epoch[rated], link[rated]] = array[order[rated], RATE]
    return numbers, ends, rates


def read_paths(
    path: PathLike, anchors: NamedPoses, panels: NamedPoses | None = None, *, time_unit: str | None = None
) -> Recording:
    """Read a table with a row for each detected path, or a column for each anchor. See docs/formats.md."""
    check_choice("time_unit", time_unit or "s", list(NANOSECONDS))
    table = read_table(
        path,
        lambda names: is_paths_header(names) or (_has_time(names) and bool(wide_columns(names, anchors))),
    )
    columns = Columns(table, "anchor")
    stamps = named_times(table, columns.find(TIME_COLUMN), time_unit)
    anchor_column = columns.first_of(*name_patterns("anchor"))
    is_wide = anchor_column is None and bool(wide_columns(columns.header, anchors))
    if is_wide:
        columns.first_of(*name_patterns("panel"))  # may hold numbers, and names no anchor
        columns.first_of("device", "tag", *name_patterns("device"))
        rows, has_differences, has_rates = wide_rows(columns, anchors), False, False
        measured = ~np.isnan(rows.values[:, RANGE].reshape(len(table), -1)).all(-1)
    else:
        values, stds, has_differences, has_rates = long_values(columns, anchors)
        if anchor_column is None:
            raise table.error("the column anchor is missing")
        measured = ~np.isnan(values).all(-1)
        anchor = indices(table, anchor_column, "anchor", anchors.names, measured)
        rows = Rows(np.arange(len(table)), anchor, values, stds)
        del values, stds
    reference = _references(columns, rows, anchors) if has_differences else None
    refuse_unread(columns)
    panels, panel = _panels(columns, panels, measured)
    if not measured.any():
        raise FileError(path, "holds no measured value")
    devices, device = _devices(columns, measured)
    power = columns.find("power_dbm")
    strength = np.zeros(len(stamps)) if power is None else table.numbers(power, required=False)
    if reference is None and "reference_anchor" in columns.header:
        named = np.array([bool(cell) for cell in table.cells(columns.header.index("reference_anchor"))])
        table.require(
            ~named[rows.source] | np.isnan(rows.values[:, RANGE]),
            "holds a reference beside a range; name a difference range_difference_m, tdoa_ns or rstd_ns",
        )
    columns.note_unread()
    table.columns.clear()  # the text is the largest thing held

    time_ns, epoch, starts = _epochs(table, stamps, device)
    if reference is not None:
        from torch6d.io._differences import to_pseudo_ranges

        rows = to_pseudo_ranges(
            table, rows if measured.all() else rows[measured], reference, epoch, panel, strength
        )
    (numbers, spreads), (anchor_of, panel_of), rates = map(
        torch.from_numpy, _arrange(path, rows, len(time_ns), epoch, panel, strength)
    )
    return Recording(
        torch.from_numpy(time_ns),
        anchors,
        panels,
        (*anchors.notes, *panels.notes, *table.notes),
        numbers,
        spreads,
        anchor_of,
        panel_of,
        has_differences=has_differences,
        _rates=rates[0] if has_rates else None,
        _rate_stds=rates[1] if has_rates else None,
        devices=devices,
        _starts=tuple(starts),
    )


def looks_like_paths(path: PathLike) -> bool:
    return read_table(path, is_paths_header).header is not None
