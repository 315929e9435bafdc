"""A row of units under the header, which stand for the ends of the columns' names."""

import re

from torch6d.io._names import name_patterns
from torch6d.io._table import Table, normalize_name

# Each suffix that the readers know, with its spellings once normalised.
_UNITS = {
    "m": r"m|met(?:re|er)s?",
    "cm": r"cm|centimet(?:re|er)s?",
    "mm": r"mm|millimet(?:re|er)s?",
    "s": r"s|sec(?:ond)?s?",
    **{
        f"{letter}s": rf"(?:{letter}|{prefix})(?:s|sec(?:ond)?s?)"
        for letter, prefix in (("m", "milli"), ("u", "micro"), ("n", "nano"), ("p", "pico"))
    },
    "deg": r"deg(?:rees?)?(?:_?[ne])?",
    "rad": r"rad(?:ians?)?",
    "m_s": r"m_s(?:ec|_1)?|mps",
    "m_s2": r"m_s(?:ec)?_?2|m_s_s",
    "rad_s": r"rad_s(?:ec|_1)?",
    "deg_s": r"deg_s(?:ec|_1)?|dps",
    "g": "g",
    "dbm": "dbm",
}
# These mark a row as one of units too, so that the error can say what is wrong.
_OTHER_UNITS = re.compile(r"[kdu]m|ft|feet|in|inch(?:es)?|yd|min|h|ticks|[mg]rad|gon|mg|rpm|db|[kmg]?hz")
_NO_UNIT = re.compile(r"[-–—−]*|1|n/?a|none|id|name|text|utc|(?:yyyy|dd|mm)[-./][-./: dhmstyfz]+", re.I)
_NAMES = re.compile(
    "|".join(["name|id", *[form for kind in ("anchor", "panel", "device") for form in name_patterns(kind)]])
)


def _stated(cell: str) -> str:
    """The cell without its brackets, or nothing if it says that there is no unit."""
    text = cell.strip("[]() ")
    return "" if _NO_UNIT.fullmatch(text) else text


def _suffix(text: str) -> str | None:
    name = normalize_name(text)
    return next((unit for unit, spellings in _UNITS.items() if re.fullmatch(spellings, name)), None)


def _is_unit(text: str) -> bool:
    return bool(_suffix(text) or _OTHER_UNITS.fullmatch(normalize_name(text)))


def _own_suffix(name: str) -> str | None:
    """The unit that a name ends in; the longest, so that ``rad_s`` is not taken for seconds."""
    words = name.removesuffix("_std").split("_")
    return next(filter(None, (_suffix("_".join(words[start:])) for start in range(1, len(words)))), None)


def is_units_row(header: list[str], cells: list[str], *, in_comment: bool) -> bool:
    """Whether a row holds a unit and no number. A comment may be any remark, so it must hold nothing else."""
    texts = [_stated(cell) for cell in cells]
    if in_comment and (len(cells) != len(header) or not all(map(_is_unit, filter(None, texts)))):
        return False
    if any(re.match(r"[+\-−]?[.,]?\d(?!/[a-zA-Z])", cell) for cell in cells):
        return False
    # An anchor may be called S or M.
    return any(
        text and (_is_unit(text) or cell[0] in "[(") and not _NAMES.fullmatch(name)
        for name, cell, text in zip(header, cells, texts, strict=False)
    )


def end_in_units(header: list[str], cells: list[str]) -> dict[int, str]:
    """End the names in their units, in place, and give the fault of each column whose unit does not fit."""
    faults = {}
    for column, (name, text) in enumerate(zip(header, map(_stated, cells), strict=False)):
        if not (name and text):
            continue
        unit, own = _suffix(text), _own_suffix(name)
        if unit is None or _NAMES.fullmatch(name):
            faults[column] = f"{text[:40]!r} is no unit that we know for column {name!r}"
        elif own is None:
            header[column] = f"{name}_{unit}"
        elif own != unit:
            faults[column] = f"the unit {text!r} contradicts the name of column {name!r}; keep one"
    return faults


def apply_units(table: Table, header: list[str], cells: list[str]) -> None:
    """End the names in their units, in place. A unit that does not fit is an error once its column is used."""
    table.units = list(header), cells
    table.unit_faults = end_in_units(header, cells)
    table.note(f"line {table.units_line} is read as the columns' units")
