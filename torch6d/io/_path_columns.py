"""The measured columns of a paths file, under each of their names."""

import math
import re
from dataclasses import dataclass, fields
from functools import cache

import numpy as np

from torch6d.io._columns import ANGLE, DELAY, LENGTH, Columns, column_names, is_remark
from torch6d.io._devices import NamedPoses
from torch6d.io._names import listed, name_patterns, plain_name
from torch6d.io._table import normalize_name
from torch6d.io._times import TIME_COLUMN
from torch6d.lie._boundary import strip

RANGE, ANGLES, RATE = 0, slice(1, 5), 5  # places in a row's values

_LENGTHS = "range", "distance", "dist"
_ROUND_TRIP = {unit: factor / 2 for unit, factor in DELAY.items()}
_RANGE = {
    **dict.fromkeys(_LENGTHS, LENGTH),
    **dict.fromkeys(("delay", "toa", "rtoa", "tof", "time_of_flight"), DELAY),
    **dict.fromkeys(("rtt", "round_trip_time"), _ROUND_TRIP),
}
PSEUDO_RANGE = dict.fromkeys(("pseudorange", "pseudo_range"), LENGTH)
DIFFERENCE = {"range_difference": LENGTH, "range_diff": LENGTH, "tdoa": DELAY | LENGTH, "rstd": DELAY}
_RATE = {"range_rate": {"m_s": 1.0, "mps": 1.0}}
_ENDS = ("aod", "anchor", "zod"), ("aoa", "device", "zoa")
DEVICE = "device", "tag", *name_patterns("device")
REFERENCE = "reference_anchor", r"(?:reference|ref)(?:_anchor|_trp)?(?:_id)?"
MEASURED = "range", "range_rate", "aod_az", "aod_el", "aoa_az", "aoa_el"  # as ``quantity_of`` calls them
USUAL_NAMES = (
    *("time_s", "anchor", "panel", "device", "valid", "range_m", "range_mm", "range_std_m", "delay_ns"),
    *("tdoa_ns", "reference_anchor", "range_rate_m_s", "aod_az_deg", "aoa_az_deg", "aoa_el_deg", "power_dbm"),
)

_MENDS = {
    r"doppler|range_?rate|radial|cfo": "range_rate_m_s (minus the Doppler shift times the wavelength)",
    r"tdoa|rstd|(?:range|time|delay|dist|distance)_?(?:diff|difference)": (
        "range_difference_m, tdoa_ns or rstd_ns, beside reference_anchor"
    ),
    r"rtt|round_?trip|rx_?tx": "rtt_ns (there and back)",
    r"pseudo_?ranges?": "pseudorange_m if the offset is new at each epoch, or else range_m with --clock-bias",
    r"ranges?|ranging|rng|dist|[a-z]*distance[a-z]*|delay|r?toa|tof|flight|twr": "range_m or delay_ns",
    r"[az]o[ad](?:az|el)?|p?doa|az|azi|azim|el|elev|theta|phi|angle|[a-z]*(?:azimuth|elevation|zenith|bearing)[a-z]*": (
        "anchor_az_deg or anchor_el_deg if it is measured at the anchor, or else device_az_deg or device_el_deg"
    ),
}


@dataclass
class Rows:
    """Detected paths, in no order."""

    source: np.ndarray  # the table's row
    anchor: np.ndarray
    values: np.ndarray  # [row, 6]: range, the four angles and range rate, NaN where not measured
    stds: np.ndarray

    def keep(self, chosen: np.ndarray) -> None:
        """In place and one array at a time, so that a long log is never held twice."""
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name)[chosen])


def _mend(name: str) -> str | None:
    """What to call a column that looks like a measurement."""
    found = (
        mend
        for words, mend in _MENDS.items()
        if re.search(rf"(?:^|_)(?:{words})(?:\d+|[cm]?m|ns|deg|hz)?(?:_|$)", name)
    )
    return None if is_remark(name) else next(found, None)


def is_measured(name: str) -> bool:
    return _mend(name) is not None


def refuse_unread(columns: Columns) -> None:
    """A track that leaves out a measurement would look fine, so a note is not enough."""
    for name in columns.unread():
        if mend := _mend(name):
            if re.search(r"(?:^|_)(?:std|stddev|sigma|var|variance)(?:_|$)", name):
                mend = "like range_std_m or aoa_az_std_deg, as a standard deviation"
            columns.refuse(
                name,
                f"column {name!r} looks like a measurement, under a name or unit that we do not know; "
                f"name it {mend}, or unused_{name} to leave it out",
            )


def _assume_metres(columns: Columns, chosen: list[int], values: np.ndarray, anchors: NamedPoses) -> None:
    """Take lengths without a unit as metres, unless the anchors' spread speaks for another unit."""
    table, names = columns.table, [columns.header[column] for column in chosen]
    spread = float(np.linalg.norm(np.ptp(strip(anchors.pose)[:, :3].numpy(), axis=0)))
    given = values[~np.isnan(values)]
    if len(given) and (typical := np.median(np.abs(given))) > max(10 * spread, 50):
        raise table.error(
            f"column {names[0]!r} has no unit, and {typical:g} is far for metres, with anchors within "
            f"{spread:.3g} m of each other; name it {names[0]}_m, {names[0]}_cm or {names[0]}_mm"
        )
    table.note(f"no unit is given for {listed(names)}, so ranges in metres are assumed")


def _ranges(columns: Columns, anchors: NamedPoses) -> np.ndarray | None:
    if columns.has(PSEUDO_RANGE):
        return columns.quantity(_RANGE | PSEUDO_RANGE)
    if columns.has(_RANGE) or (column := columns.find("|".join(_LENGTHS))) is None:
        return columns.quantity(_RANGE)
    values = columns.scaled(column, 1.0)
    _assume_metres(columns, [column], values, anchors)
    return values


def _first_std(columns: Columns, *choices: dict[str, dict[str, float]]) -> np.ndarray | None:
    found = [columns.quantity(stems, std=True) for stems in choices]
    return next((std for std in found if std is not None), None)


def _angle_stems(end: tuple[str, str, str], is_elevation: bool) -> tuple[dict[str, dict[str, float]], ...]:
    """The stems of an angle, of the same as a zenith angle, and of both angles at that end."""
    words = ("el", "elevation") if is_elevation else ("az", "azimuth")
    stems = {f"{side}_{word}": ANGLE for word in words for side in end[:2]}
    zenith = dict.fromkeys([end[2], *[f"{side}_zenith" for side in end[:2]]] if is_elevation else [], ANGLE)
    return stems, zenith, dict.fromkeys((end[0], f"{end[1]}_angle"), ANGLE)


@cache
def _quantities() -> dict[str, str]:
    """The pattern of each quantity's names."""
    measured = {"range": _RANGE | PSEUDO_RANGE | DIFFERENCE, "range_rate": _RATE}
    spreads = {"angle": {"angle": ANGLE}}
    for place, name in enumerate(MEASURED[2:]):
        stems, zenith, spreads[name[:3]] = _angle_stems(_ENDS[place // 2], place % 2 == 1)
        measured[name] = stems | zenith
    names = {name: list(column_names(stems)) for name, stems in measured.items()}
    names |= {
        f"{name}_std": list(column_names(stems, std=True)) for name, stems in (measured | spreads).items()
    }
    names |= {kind: list(name_patterns(kind)) for kind in ("anchor", "panel")}
    names |= {"device": list(DEVICE), "reference_anchor": list(REFERENCE)}
    names |= {"time": [TIME_COLUMN], "power": ["power_dbm"], "range": [*names["range"], *_LENGTHS]}
    return {name: "|".join(forms) for name, forms in names.items()}


def quantity_of(name: str) -> str | None:
    """What a column of this name holds, whatever its spelling and unit; None if we do not read it."""
    return next((quantity for quantity, names in _quantities().items() if re.fullmatch(names, name)), None)


def _angle(
    columns: Columns, end: tuple[str, str, str], is_elevation: bool, any_elevation: bool
) -> tuple[np.ndarray | None, ...]:
    stems, zenith, both = _angle_stems(end, is_elevation)
    values, name = columns.quantity(stems | zenith), next(iter(stems))
    if values is not None:
        reason = f"{name} is out of range; check its unit, and that elevation is not zenith, which goes in {end[2]}_deg"
        if columns.has(zenith):
            values = math.pi / 2 - values
            reason = f"{end[2]} is out of range; check its unit, and that zenith is not elevation"
        # Noise may carry an angle a little past its range; degrees taken for radians go far past it.
        columns.table.require(
            ~(np.abs(values) > (math.radians(110) if is_elevation and not any_elevation else 4 * math.pi)),
            reason,
        )
    return values, _first_std(columns, stems | zenith, both, {"angle": ANGLE})


def _leave_out_infinite(values: np.ndarray, stds: np.ndarray) -> None:
    """A value whose standard deviation is infinite was not measured."""
    values[np.isinf(stds)] = np.nan
    stds[np.isinf(stds)] = np.nan


def long_values(
    columns: Columns, anchors: NamedPoses, any_elevation: bool
) -> tuple[np.ndarray, np.ndarray, bool, bool]:
    """Values and standard deviations ``[row, 6]``, whether the first are differences, and if rates have a column."""
    table = columns.table
    values, stds = (np.full((len(table), 6), np.nan) for _ in range(2))

    def put(place: int, *parts: np.ndarray | None) -> bool:
        for array, part in zip((values, stds), parts, strict=True):
            if part is not None:
                array[:, place] = part
        return parts[0] is not None

    has_rates = put(RATE, columns.quantity(_RATE), columns.quantity(_RATE, std=True))
    differences, ranges = columns.quantity(DIFFERENCE), _ranges(columns, anchors)
    has_differences = differences is not None and not np.isnan(differences).all()
    if has_differences and ranges is not None:
        table.require(np.isnan(ranges), "holds a range, in a file of differences; keep one kind in a file")
    own, plain = columns.quantity(DIFFERENCE, std=True), columns.quantity(_RANGE | PSEUDO_RANGE, std=True)
    std = own if has_differences and own is not None else plain
    found = [has_rates, put(RANGE, differences if has_differences or ranges is None else ranges, std)]
    found += [
        put(1 + place, *_angle(columns, _ENDS[place // 2], place % 2 == 1, any_elevation))
        for place in range(4)
    ]
    if not any(found):
        refuse_unread(columns)
        raise table.error(
            "has no measured column: range_m, delay_ns, aod_az_deg, aod_el_deg, aoa_az_deg or aoa_el_deg"
        )
    _leave_out_infinite(values, stds)
    return values, stds, has_differences, has_rates


def wide_columns(header: list[str], anchors: NamedPoses) -> dict[int, tuple[int, float | None]]:
    """The columns that are named after an anchor, each with that anchor and its unit's length, if it has one."""
    places: dict[str, list[int]] = {}
    for index, name in enumerate(anchors.names):
        places.setdefault(plain_name(normalize_name(name)), []).append(index)
    found = {}
    for column, name in enumerate(header):
        stem, _, unit = name.rpartition("_")
        for text, factor in [(name, None), *([(stem, LENGTH[unit])] if unit in LENGTH else [])]:
            bare = re.sub(r"^(?:range|distance|dist|anchor)_|_(?:range|distance|dist)$", "", text)
            if len(named := places.get(plain_name(text)) or places.get(plain_name(bare), [])) == 1 and name:
                found[column] = named[0], factor
                break
    return found


def wide_rows(columns: Columns, anchors: NamedPoses) -> Rows:
    """The ranges of a table with one column for each anchor."""
    table, found = columns.table, wide_columns(columns.header, anchors)
    owners = [anchor for anchor, _ in found.values()]
    if twice := [anchors.names[anchor] for anchor in owners if owners.count(anchor) > 1]:
        raise table.error(f"anchor {twice[0]!r} has several columns; keep one")
    ranges = {column: columns.scaled(column, factor or 1.0) for column, (_, factor) in found.items()}
    if bare := [column for column, (_, factor) in found.items() if factor is None]:
        _assume_metres(columns, bare, np.stack([ranges[column] for column in bare]), anchors)
    std = columns.quantity(_RANGE, std=True)
    for column, name in enumerate(columns.header):
        if (
            name in columns.unread()
            and not is_remark(name)
            and re.search(r"(?m)^[-+]?\d", table.columns[column])
        ):
            raise table.error(
                f"column {name!r} names no anchor; the anchors are {listed(anchors.names)}. "
                f"Name it unused_{name} to leave it out"
            )
    source = np.repeat(np.arange(len(table)), len(found))
    values, stds = (np.full((len(source), 6), np.nan) for _ in range(2))
    values[:, RANGE] = np.stack(list(ranges.values()), -1).ravel()
    if std is not None:
        stds[:, RANGE] = std[source]
    _leave_out_infinite(values, stds)
    return Rows(source, np.tile(owners, len(table)), values, stds)
