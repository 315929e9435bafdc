"""Files of detected paths."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch6d._checks import check_choice
from torch6d._limits import MAX_PATH_SLOTS
from torch6d.io._columns import ANGLE, DELAY, LENGTH, Columns
from torch6d.io._devices import NamedPoses
from torch6d.io._table import Table, read_table
from torch6d.io._text import FileError, PathLike
from torch6d.io._times import NANOSECONDS, TIME_COLUMN, intervals, is_date_time, read_times, stated_unit
from torch6d.lie import pose_from_euler
from torch6d.radio import ChannelMeasurement

_ANGLES = "aod_az", "aod_el", "aoa_az", "aoa_el"
_RANGE = {"range": LENGTH, "delay": DELAY}


@dataclass(frozen=True, eq=False)
class Recording:
    """The paths of a file, as ``[T, link, candidate]``, with each link's candidates from short to long."""

    time_ns: Tensor
    anchors: NamedPoses
    panels: NamedPoses
    notes: tuple[str, ...]
    _values: Tensor  # [T, link, candidate, 5]: range and the four angles, NaN where not measured
    _stds: Tensor  # the same; NaN where the file gives none
    _anchor: Tensor  # [T, link]
    _panel: Tensor

    @property
    def dt(self) -> Tensor:
        """``[T]`` (s). The first is zero, so a prior stands at the first epoch."""
        return intervals(self.time_ns)

    def _lacks_std(self) -> tuple[bool, bool]:
        """Whether some range, and whether some angle, has no standard deviation in the file."""
        lacking = (~self._values.isnan() & self._stds.isnan()).flatten(0, -2).any(0)
        return bool(lacking[0]), bool(lacking[1:].any())

    def measurement(
        self, *, range_std: float | None = None, angle_std: float | None = None
    ) -> ChannelMeasurement:
        """The paths as a measurement ``[T]``. The arguments (m, rad) serve rows that give none of their own."""
        for name, lacks, given in zip(
            ("range_std", "angle_std"), self._lacks_std(), (range_std, angle_std), strict=True
        ):
            if lacks and given is None:
                raise ValueError(f"give {name}: some rows have no standard deviation of their own")
        stds = self._stds.clone()
        for azimuth in (1, 3):  # a file's azimuth error is an arc that shrinks towards the pole
            elevation, spread = (
                self._values[..., azimuth + 1],
                stds[..., azimuth + 1].nan_to_num(angle_std or 0),
            )
            stds[..., azimuth] *= (elevation.cos().square() + spread.square()).sqrt().nan_to_num(1.0)
        defaults = stds.new_tensor([1.0 if std is None else std for std in (range_std, *[angle_std] * 4)])
        by_range, *by_angle = torch.where(stds.isnan(), defaults, stds).unbind(-1)
        columns = dict(zip(("range_m", *_ANGLES), self._values.unbind(-1), strict=True))
        return ChannelMeasurement.from_angles(
            **columns,
            range_std=by_range,
            angle_std=tuple(by_angle),
            anchor=self._anchor,
            panel=self._panel,
            candidates=True,
        )


def is_paths_header(names: list[str]) -> bool:
    measured = any(name.startswith(("range", "delay", "aod_", "aoa_")) for name in names)
    return len(names) > 1 and (
        "anchor" in names or (measured and any(name.startswith("time") for name in names))
    )


def _times(columns: Columns, unit: str | None) -> np.ndarray:
    column, table = columns.find(TIME_COLUMN), columns.table
    if column is None:
        raise table.error("the column time_s is missing")
    if not (unit or stated_unit(table, column) or is_date_time(table, column)):
        raise table.error(f"{table.column_name(column)} has no unit; name it time_s, or give --time-unit")
    return read_times(table, column, unit)


def _values_and_stds(columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    table = columns.table
    values = [columns.quantity(_RANGE), *[columns.quantity({name: ANGLE}) for name in _ANGLES]]
    if all(column is None for column in values):
        raise table.error(
            "has no measured column: range_m, delay_ns, aod_az_deg, aod_el_deg, aoa_az_deg or aoa_el_deg"
        )
    absent = np.full(len(table.rows), np.nan)
    stds = [columns.quantity(_RANGE, std=True)]
    for name, column in zip(_ANGLES, values[1:], strict=True):
        # Noise may carry an angle a little past its range; degrees taken for radians go far past it.
        limit = math.radians(110) if name.endswith("el") else 4 * math.pi
        if column is not None:
            table.require(
                ~(np.abs(column) > limit),
                f"{name} is out of range; check its unit, and that elevation is not zenith",
            )
        found = [columns.quantity({stem: ANGLE}, std=True) for stem in (name, name[:3], "angle")]
        stds.append(next((std for std in found if std is not None), None))
    stacked = [np.stack([absent if part is None else part for part in parts], -1) for parts in (values, stds)]
    return stacked[0], stacked[1]


def _indices(
    table: Table, kind: str, names: list[str], known: NamedPoses, measured: np.ndarray
) -> np.ndarray:
    places = {name: index for index, name in enumerate(known.names)}
    if len(places) == 1:
        places[""] = 0
    indices = np.array([places.get(name, -1) for name in names])
    if len(unknown := np.flatnonzero((indices < 0) & measured)):
        listed = ", ".join(known.names[:12]) + (", …" if len(known.names) > 12 else "")
        raise table.error(f"unknown {kind} {names[unknown[0]]!r}; the {kind}s are {listed}", int(unknown[0]))
    return indices


def _ranks_within(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For sorted rows: which start a new group of equal keys, and each row's place in its group."""
    starts = np.concatenate([[True], (np.diff(np.stack(keys)) != 0).any(0)])
    rows = np.arange(len(starts))
    return starts, rows - np.maximum.accumulate(np.where(starts, rows, 0))


def read_paths(
    path: PathLike, anchors: NamedPoses, panels: NamedPoses | None = None, *, time_unit: str | None = None
) -> Recording:
    """Read a CSV with one row for each detected path. docs/formats.md lists the columns."""
    check_choice("time_unit", time_unit or "s", list(NANOSECONDS))
    table = read_table(path, is_paths_header)
    columns = Columns(table, "anchor")
    stamps, (values, stds) = _times(columns, time_unit), _values_and_stds(columns)
    anchor_names, panel_names = columns.names("anchor"), columns.names("panel") or [""] * len(stamps)
    if anchor_names is None:
        raise table.error("the column anchor is missing")
    if panels is None:
        if len(named := set(panel_names) - {""}) > 1:
            raise table.error(f"names {len(named)} panels; give their places on the body with --panels")
        panels = NamedPoses(tuple(named) or ("",), pose_from_euler(torch.zeros(1, 3, dtype=torch.float64)))
    elif len(panels.names) > 1 and table.find("panel") is None:
        raise table.error(f"the column panel is missing, and there are {len(panels.names)} panels")
    measured = ~np.isnan(values).all(-1)
    if not measured.any():
        raise FileError(path, "holds no measured value")
    anchor = _indices(table, "anchor", anchor_names, anchors, measured)
    panel = _indices(table, "panel", panel_names, panels, measured)
    power = columns.find("power_dbm")
    strength = np.zeros(len(stamps)) if power is None else table.numbers(power, required=False)
    columns.note_unread()
    if (np.diff(stamps) < 0).any():
        table.note("rows are not in the order of time, and are sorted")

    time_ns, epoch = np.unique(stamps, return_inverse=True)
    order = np.lexsort((-strength, values[:, 0], panel, anchor, epoch))
    order = order[measured[order]]
    epoch, anchor, panel = epoch[order], anchor[order], panel[order]
    new_link, candidate = _ranks_within(epoch, anchor, panel)
    link = _ranks_within(epoch[new_link])[1][np.cumsum(new_link) - 1]
    shape = len(time_ns), link.max() + 1, candidate.max() + 1
    if math.prod(shape) > MAX_PATH_SLOTS:
        raise FileError(
            path,
            "{} epochs × {} links × {} candidates is above the limit of {:,}; split the file".format(
                *shape, MAX_PATH_SLOTS
            ),
        )
    numbers, ends = np.full((2, *shape, 5), np.nan), np.zeros((2, *shape[:2]), np.int64)
    numbers[:, epoch, link, candidate], ends[:, epoch, link] = (values[order], stds[order]), (anchor, panel)
    notes = (*anchors.notes, *panels.notes, *table.notes)
    return Recording(
        torch.from_numpy(time_ns), anchors, panels, notes, *torch.from_numpy(numbers), *torch.from_numpy(ends)
    )


def looks_like_paths(path: PathLike) -> bool:
    return read_table(path, is_paths_header).header is not None
