"""Topics of radio measurements, as a table of paths."""

import re
from collections.abc import Mapping

import numpy as np

from torch6d.io._bags._fields import Field, Fields, find_field, prefixes
from torch6d.io._bags._rows import Rows
from torch6d.io._bags._standard import pose_fields
from torch6d.io._bags._topics import Topics
from torch6d.io._devices import NamedPoses
from torch6d.io._names import listed, plain_name
from torch6d.io._path_columns import MEASURED, is_measured, quantity_of, wide_columns
from torch6d.io._renaming import check_known, our_names
from torch6d.io._table import Table, normalize_name

# What the bag knows of a message, beside its fields.
_RECORDED, _TOPIC = Field(("bag", "time"), "time"), Field(("bag", "topic"), "text")
_OUTER = {str(field): field for field in (_RECORDED, _TOPIC)}
_LIMITS = "min_range", "max_range"
_DISTANCE = re.compile(r"(?:range|distance|dist)(?:_[cm]?m)?")
_HINT = "; --column OURS=THEIRS picks a field and gives its unit, as in --column range_mm=FIELD"


def holds_paths(topics: Topics) -> bool:
    return not pose_fields(topics.fields) and any(is_measured(normalize_name(name)) for name in topics.fields)


def _given(topics: Topics, columns: Mapping[str, str], anchors: NamedPoses | None) -> Fields:
    found = {}
    for ours, theirs in columns.items():
        if (field := find_field(topics.fields | _OUTER, theirs)) is None:
            raise topics.error(f"has no field {theirs!r}, which --column names")
        check_known(ours, anchors)
        found["time_ns" if field.kind == "time" and quantity_of(ours) == "time" else ours] = field
    return found


def _by_own_name(topics: Topics, given: Fields, anchors: NamedPoses | None) -> Fields:
    """The fields that bear our names, for the quantities that are not given. Time is the header's."""
    free = {
        normalize_name(name): field for name, field in topics.fields.items() if field not in given.values()
    }
    starts = prefixes(topics.fields, "range", *_LIMITS)
    if len(starts) == 1 and (field := free.pop(normalize_name(f"{starts[0]}range"), None)):
        free["range_m"] = field  # a sensor_msgs/Range is in metres
    taken = {None, "time", *map(quantity_of, given)}
    found = {name: field for name, field in free.items() if quantity_of(name) not in taken}
    if anchors and not any(quantity_of(name) in MEASURED for name in found | given):
        names = [name for name in free if not free[name].arrays and quantity_of(name) is None]
        found |= {names[column]: free[names[column]] for column in wide_columns(names, anchors)}
    return found


def _range_parts(topics: Topics, fields: Fields) -> Fields:
    """The limits and the variance of the sensor_msgs/Range that is in use, if one is."""
    for start in prefixes(topics.fields, "range", *_LIMITS):
        if topics.fields[f"{start}range"] in fields.values():
            names = (name for name in ("range", *_LIMITS, "variance") if start + name in topics.fields)
            return {f".{name}": topics.fields[start + name] for name in names}  # no column starts with a dot
    return {}


def _drop_unmeasured(rows: Rows, measured: list[str]) -> None:
    """Leave out what REP 117 and the drivers write for no measurement, which a user cannot mend."""
    if ".range" in rows.values:
        value, least, most = rows.stacked(".range", ".min_range", ".max_range").T
        # Many drivers leave the limits at 0.
        rows.drop((value < least) | ((value > most) & (most > 0)), "lie outside min_range and max_range")
    if measured := [name for name in measured if rows.values[name].dtype.kind == "f"]:
        for name in measured:
            values, is_distance = rows.values[name], _DISTANCE.fullmatch(name) or quantity_of(name) is None
            values[np.isinf(values) | ((values == 0) & bool(is_distance))] = np.nan
        rows.drop(np.isnan(rows.stacked(*measured)).all(-1), "hold only NaN, infinity or a range of 0")


def _number_in(name: str) -> str | None:
    if re.fullmatch(r"0x[0-9a-f]+", name, re.IGNORECASE):
        return str(int(name, 16))
    return plain_name(match[1]) if (match := re.fullmatch(r"\D*(\d+)", name)) else None


def _listed_as(name: str, anchors: NamedPoses) -> list[str]:
    """The anchors that a number may stand for, as 7 for A7; or a topic, as /uwb/A7/range."""
    if name in anchors.names:
        return [name]
    if name.isdecimal():
        return [anchor for anchor in anchors.names if _number_in(anchor) == plain_name(name)]
    return [anchor for anchor in anchors.names if "/" in name and f"/{anchor.strip('/')}/" in f"/{name}/"]


def _as_listed(table: Table, column: int, anchors: NamedPoses, first: list[str], is_topic: bool) -> None:
    """Respell a column of anchors, if each of its names, and of ``first``, fits one anchor of its own."""
    names, codes = table.labels(column)
    found = {name: _listed_as(name, anchors) for name in (*names, *first) if name}
    if is_topic and len(names) == len(anchors.names) == 1:
        found = {names[0]: list(anchors.names)}
    matched = {name: each[0] for name, each in found.items() if len(each) == 1}
    if len(set(matched.values())) == len(found) and (
        pairs := [f"{name} as {anchor}" for name, anchor in matched.items() if name != anchor]
    ):
        table.note(f"anchors are taken: {listed(pairs)}")
        table.columns[column] = "\n".join(np.array([matched.get(name, "") for name in names], object)[codes])


def paths_table(topics: Topics, columns: Mapping[str, str] | None, anchors: NamedPoses | None) -> Table:
    """The fields that ``columns`` names, and those that bear our names, with a time and an anchor."""
    if topics.address.frame:
        raise topics.error(f"paths have no frame to pick by :{topics.address.frame}")
    given = _given(topics, our_names(columns), anchors)
    own = _by_own_name(topics, given, anchors)
    fields = {name: field for name, field in (given | own).items() if not name.startswith("unused_")}
    wide = [list(fields)[column] for column in wide_columns(list(fields), anchors)] if anchors else []
    wide = [name for name in wide if quantity_of(name) is None]
    if not (measured := [name for name in fields if quantity_of(name) in MEASURED] + wide):
        raise topics.error(f"has no measured column{_HINT}")
    parts = _range_parts(topics, fields)
    if said := [str(field) for field in own.values() if field not in parts.values()]:
        topics.note(f"these fields are read by their names: {listed(said)}")

    rows = Rows(topics, {k: f for k, f in (fields | parts).items() if f not in (_RECORDED, _TOPIC)})
    quantities = set(map(quantity_of, fields))
    if "time" not in quantities:
        rows.values["time_ns"] = rows.times()
    _drop_unmeasured(rows, [name for name in measured if name in rows.values])
    outer = {_RECORDED: rows.recorded, _TOPIC: rows.topic_names()}
    cells = {name: outer[field] if field in outer else rows.values[name] for name, field in fields.items()}
    if "time" not in quantities:
        cells["time_ns"] = rows.values["time_ns"]
    if ".variance" in parts and "range_m" in cells and "range_std" not in quantities:
        cells["range_std_m"] = np.sqrt(np.where((variance := rows.values[".variance"]) > 0, variance, np.nan))
    is_unnamed = "anchor" not in quantities and not wide
    if is_unnamed:
        cells["anchor"] = rows.place if rows.array else rows.topic_names()
        if rows.array:
            topics.note(f"with no anchor column, each anchor is its place in {rows.array}, from 0")
    table = rows.table(cells, _HINT)
    for column, name in enumerate(cells):
        if anchors and quantity_of(name) in ("anchor", "reference_anchor"):
            # Places count from 0, so anchors that count from 1 must not pass for them.
            first = ["0"] if is_unnamed and rows.array else []
            _as_listed(table, column, anchors, first, is_unnamed and not rows.array)
    return table
