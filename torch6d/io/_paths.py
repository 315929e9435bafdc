"""Files of detected paths."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from torch6d._checks import check_choice
from torch6d._limits import MAX_PATH_SLOTS
from torch6d.io._bags._open import open_bag
from torch6d.io._columns import Columns
from torch6d.io._devices import NamedPoses
from torch6d.io._names import indices, name_patterns
from torch6d.io._path_columns import (
    DEVICE,
    PSEUDO_RANGE,
    RANGE,
    RATE,
    REFERENCE,
    Rows,
    is_measured,
    long_values,
    refuse_unread,
    wide_columns,
    wide_rows,
)
from torch6d.io._placeholders import drop_placeholders
from torch6d.io._reader import read_table
from torch6d.io._recording import Recording
from torch6d.io._renaming import drop_invalid, rename_columns, renamed
from torch6d.io._table import Table
from torch6d.io._text import FileError, PathLike
from torch6d.io._times import NANOSECONDS, TIME_COLUMN, named_times
from torch6d.lie import pose_from_euler

_ANCHOR = re.compile("|".join(name_patterns("anchor")))


def _has_time(names: list[str]) -> bool:
    return any(re.fullmatch(TIME_COLUMN, name) for name in names)


def is_paths_header(names: list[str]) -> bool:
    timed = _has_time(names) or any(name.startswith("time") for name in names)
    measured = any(name.startswith(("range", "delay", "aod_", "aoa_")) for name in names)
    return len(names) > 1 and (
        "anchor" in names
        or (any(map(_ANCHOR.fullmatch, names)) and (timed or any(map(is_measured, names))))
        or (timed and measured)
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
    names, codes = table.labels(columns.first_of(*DEVICE))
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
    table, column = columns.table, columns.first_of(*REFERENCE)
    if column is None:
        raise table.error("the column reference_anchor is missing; differences need it")
    needed = ~np.isnan(rows.values[:, RANGE])
    reference = indices(table, column, "reference anchor", anchors.names, needed)
    table.require(
        ~needed | (reference != rows.anchor),
        "the reference is this row's own anchor; leave the difference empty on the reference's row",
    )
    return reference


def _refuse_references(table: Table, rows: Rows, anchors: NamedPoses) -> None:
    """A range beside a reference anchor is a difference under the wrong name."""
    for column, name in enumerate(table.header or []):
        if re.fullmatch(REFERENCE[1], name):
            names, codes = table.labels(column)
            table.require(
                ~np.isin(names, anchors.names)[codes[rows.source]] | np.isnan(rows.values[:, RANGE]),
                "holds a reference beside a range; name a difference range_difference_m, tdoa_ns or rstd_ns",
            )


def _ranks_within(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For sorted rows: which start a new group of equal keys, and each row's place in its group."""
    starts = np.concatenate([[True], np.any([np.diff(key) != 0 for key in keys], 0)])
    rows = np.arange(len(starts))
    return starts, rows - np.maximum.accumulate(np.where(starts, rows, 0))


def _slots(
    path: PathLike, rows: Rows, epochs: int, epoch: np.ndarray, panel: np.ndarray, strength: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which row fills each slot, or -1: of paths ``[T, link, candidate]``, of links and of rates ``[T, link]``."""
    is_path, has_rate = ~np.isnan(rows.values[:, :RATE]).all(-1), ~np.isnan(rows.values[:, RATE])
    epoch, panel = epoch[rows.source], panel[rows.source]
    order = np.lexsort((-strength[rows.source], rows.values[:, RANGE], ~is_path, panel, rows.anchor, epoch))
    order = order[(is_path | has_rate)[order]]
    epoch, is_path = epoch[order], is_path[order]
    new_link, candidate = _ranks_within(epoch, rows.anchor[order], panel[order])
    link = _ranks_within(epoch[new_link])[1][np.cumsum(new_link) - 1]
    shape = epochs, link.max() + 1, candidate[is_path].max(initial=0) + 1
    if math.prod(shape) > MAX_PATH_SLOTS:
        raise FileError(
            path,
            "{} epochs × {} links × {} candidates is above the limit of {:,}; split the file".format(
                *shape, MAX_PATH_SLOTS
            ),
        )
    paths, links, rates = (np.full(size, -1, np.int32) for size in (shape, shape[:2], shape[:2]))
    paths[epoch[is_path], link[is_path], candidate[is_path]] = order[is_path]
    links[epoch, link] = order
    # A reflection's rate is not the link's. A row with a rate alone serves if the shortest path has none.
    rated = np.flatnonzero(has_rate[order] & (new_link | ~is_path))
    rated = rated[np.diff(np.cumsum(new_link)[rated], prepend=0) > 0]
    rates[epoch[rated], link[rated]] = order[rated]
    return paths, links, rates


def _fill(slots: np.ndarray, values: np.ndarray, empty: float) -> torch.Tensor:
    filled = values[slots]
    filled[slots < 0] = empty
    return torch.from_numpy(filled)


def read_paths(
    path: PathLike,
    anchors: NamedPoses,
    panels: NamedPoses | None = None,
    *,
    time_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    _any_elevation: bool = False,
) -> Recording:
    """Read a table with a row for each detected path, or a column for each anchor. See docs/formats.md.

    ``FILE:TOPIC`` names a topic of a ROS bag, as for every reader of tables. See docs/live.md.

    Args:
        columns: the file's own names of columns by ours, as in ``{"range_m": "ranges.range"}``.
    """
    check_choice("time_unit", time_unit or "s", list(NANOSECONDS))
    table = paths_table(path, columns, anchors)
    found = path_rows(table, anchors, panels, time_unit, _any_elevation)
    if not found.measured.any():
        raise FileError(table.path, "holds no measured value")
    table.columns.clear()  # the text is the largest thing held
    time_ns, epoch, starts = _epochs(table, found.stamps, found.device)
    recording = in_epochs(table, found, anchors, time_ns, epoch)
    return replace(recording, devices=found.devices, _starts=tuple(starts))


def paths_table(path: PathLike, columns: Mapping[str, str] | None, anchors: NamedPoses | None) -> Table:
    """The table of a file or of a bag's topics, under our names."""
    if bag := open_bag(path):
        from torch6d.io._bags._paths import paths_table as of_topics

        with bag as topics:
            return of_topics(topics, columns, anchors)

    def is_header(names: list[str]) -> bool:
        names = renamed(names, columns)
        return is_header_for(names, anchors) if anchors else is_paths_header(names)

    rename_columns(table := read_table(path, is_header), columns, anchors)
    return table


def is_header_for(names: list[str], anchors: NamedPoses) -> bool:
    return is_paths_header(names) or (_has_time(names) and bool(wide_columns(names, anchors)))


@dataclass
class PathRows:
    """A table's paths, before they are put in epochs. The arrays run over the table's rows."""

    paths: Rows
    stamps: np.ndarray  # (ns)
    measured: np.ndarray
    panel: np.ndarray
    device: np.ndarray
    strength: np.ndarray
    reference: np.ndarray | None  # in a table of differences
    panels: NamedPoses
    devices: tuple[str, ...]
    has_differences: bool  # or pseudo-ranges
    has_rates: bool


def path_rows(
    table: Table,
    anchors: NamedPoses,
    panels: NamedPoses | None,
    time_unit: str | None,
    any_elevation: bool = False,
    drop: Callable[[Table, np.ndarray, np.ndarray], None] = drop_placeholders,
) -> PathRows:
    """``drop`` takes out the numbers that stand for no range."""
    drop_invalid(table)
    columns = Columns(table, "anchor")
    stamps = named_times(table, columns.find(TIME_COLUMN), time_unit)
    anchor_column = columns.first_of(*name_patterns("anchor"))
    is_wide = anchor_column is None and bool(wide_columns(columns.header, anchors))
    if is_wide:
        columns.first_of(*name_patterns("panel"))  # may hold numbers, and names no anchor
        columns.first_of(*DEVICE)
        rows, has_differences, has_rates = wide_rows(columns, anchors), False, False
        drop(table, rows.values[:, RANGE], stamps[rows.source])
        measured = ~np.isnan(rows.values[:, RANGE].reshape(len(table), -1)).all(-1)
    else:
        values, stds, has_differences, has_rates = long_values(columns, anchors, any_elevation)
        if not (has_differences or columns.has(PSEUDO_RANGE)):
            drop(table, values[:, RANGE], stamps)
        if anchor_column is None:
            raise table.error("the column anchor is missing")
        measured = ~np.isnan(values).all(-1)
        anchor = indices(table, anchor_column, "anchor", anchors.names, measured)
        rows = Rows(np.arange(len(table)), anchor, values, stds)
    reference = _references(columns, rows, anchors) if has_differences else None
    if reference is None:
        _refuse_references(table, rows, anchors)
    refuse_unread(columns)
    panels, panel = _panels(columns, panels, measured)
    devices, device = _devices(columns, measured)
    power = columns.find("power_dbm")
    strength = np.zeros(len(stamps)) if power is None else table.numbers(power, required=False)
    columns.note_unread()
    has_differences = has_differences or (not is_wide and columns.has(PSEUDO_RANGE))
    return PathRows(
        rows,
        stamps,
        measured,
        panel,
        device,
        strength,
        reference,
        panels,
        devices,
        has_differences,
        has_rates,
    )


def in_epochs(
    table: Table, found: PathRows, anchors: NamedPoses, time_ns: np.ndarray, epoch: np.ndarray
) -> Recording:
    """As one device's, given each row's ``epoch``. The table gives only the lines for errors, and the notes."""
    rows, panel, has_rates = found.paths, found.panel, found.has_rates
    if found.reference is not None:
        from torch6d.io._differences import make_pseudo_ranges  # sparse solvers are slow to import

        rows.keep(found.measured)
        make_pseudo_ranges(table, rows, found.reference, epoch, panel, found.strength)
    paths, links, rates = _slots(table.path, rows, len(time_ns), epoch, panel, found.strength)
    return Recording(
        torch.from_numpy(time_ns),
        anchors,
        found.panels,
        (*anchors.notes, *found.panels.notes, *table.notes),
        _fill(paths, rows.values[:, :RATE], np.nan),
        _fill(paths, rows.stds[:, :RATE], np.nan),
        _fill(links, rows.anchor, 0),
        _fill(links, panel[rows.source], 0),
        has_differences=found.has_differences,
        _rates=_fill(rates, rows.values[:, RATE], np.nan) if has_rates else None,
        _rate_stds=_fill(rates, rows.stds[:, RATE], np.nan) if has_rates else None,
    )


def anchors_named_in(path: PathLike, columns: Mapping[str, str] | None = None) -> NamedPoses:
    """Those of a paths file, all at the origin."""
    drop_invalid(table := paths_table(path, columns, None))
    if (column := Columns(table, "anchor").first_of(*name_patterns("anchor"))) is None:
        raise table.error(
            "the column anchor is missing, and without --anchors nothing else names the anchors"
        )
    if not (names := tuple(sorted(filter(None, table.labels(column)[0])))):
        raise table.error("names no anchor")
    return NamedPoses(names, pose_from_euler(torch.zeros(len(names), 3, dtype=torch.float64)), has_yaw=False)


def looks_like_paths(path: PathLike) -> bool:
    if bag := open_bag(path):
        from torch6d.io._bags._paths import holds_paths

        with bag as topics:
            return holds_paths(topics)
    return read_table(path, is_paths_header).header is not None
