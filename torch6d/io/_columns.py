"""Columns that carry their unit in their name."""

import math
import re
from typing import NoReturn

import numpy as np

from torch6d._limits import MAX_COORDINATE
from torch6d.io._table import Table
from torch6d.radio import SPEED_OF_LIGHT

LENGTH = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
DELAY = {
    "ns": SPEED_OF_LIGHT * 1e-9,
    "s": SPEED_OF_LIGHT,
    "us": SPEED_OF_LIGHT * 1e-6,
    "ps": SPEED_OF_LIGHT * 1e-12,
}
ANGLE = {"deg": math.pi / 180, "rad": 1.0}
_NO_STD = 0, -1  # what logs write where they have no standard deviation
_FORMS = {False: ("{0}{1}",), True: ("{0}_std{1}", "{0}{1}_std", "std_{0}{1}", "{0}_sigma{1}")}  # by ``std``

_REMARKS = re.compile(
    r"(?:^|_)(?:unused|rssi?|rsrp|rsrq|si?nr|power|dbm?|id|idx|index|seq|count|quality|confidence|valid|flag|"
    r"status|n?los$|true|truth|gt|err|error|residual|spread)(?:_|$)"
)


def is_remark(name: str) -> bool:
    """Whether a column says something about a measurement, and is not one."""
    return bool(_REMARKS.search(name))


def column_names(stems: dict[str, dict[str, float]], *, std: bool = False) -> dict[str, float]:
    """Each name of a quantity or of its standard deviation, with the factor to SI units."""
    return {
        form.format(stem, f"_{unit}"): factor
        for stem, units in stems.items()
        for unit, factor in units.items()
        for form in _FORMS[std]
    }


class Columns:
    """Reads quantities in SI units, and remembers which columns were read."""

    def __init__(self, table: Table, needed: str) -> None:
        if table.header is None:
            line = table.titles[-1][0] if table.titles else int(table.lines[0])
            table.header_line = line
            raise table.error(f"needs a header with the column {needed!r}")
        self.table, self.header = table, table.header
        self.read: set[int] = set()
        self.unreported: dict[int, np.ndarray] = {}  # for each column, the lines that hold ``_NO_STD``

    def find(self, pattern: str) -> int | None:
        column = self.table.find(pattern)
        if column is not None:
            self.read.add(column)
        return column

    def first_of(self, *patterns: str) -> int | None:
        """The column of the first pattern that has one, so that our own name wins over other usual ones."""
        return next((column for pattern in patterns if (column := self.find(pattern)) is not None), None)

    def has(self, stems: dict[str, dict[str, float]]) -> bool:
        return any(f"{stem}_{unit}" in self.header for stem, units in stems.items() for unit in units)

    def quantity(
        self, stems: dict[str, dict[str, float]], *, std: bool = False, required: bool = False
    ) -> np.ndarray | None:
        """The one column among the stems and their units, with NaN for empty cells."""
        forms, factors = _FORMS[std], column_names(stems, std=std)
        column = self.find("|".join(factors))
        if column is None:
            for stem, units in stems.items():
                choices = " or ".join(forms[0].format(stem, f"_{unit}") for unit in list(units)[:2])
                near = "|".join(form.format(stem, r"(_(?!std|id)[a-z]{1,7})?") for form in forms)
                for name in self.unread():
                    if re.fullmatch(near, name) and not name.endswith("_sigma") and not is_remark(name):
                        self.refuse(name, f"column {name!r} has no unit that we know; name it {choices}")
            if required:
                stem, units = next(iter(stems.items()))
                choices = " or ".join(f"{stem}_{unit}" for unit in list(units)[:2])
                raise self.table.error(f"the column {choices} is missing")
            return None
        return self.scaled(column, factors[self.header[column]], std=std, required=required)

    def scaled(self, column: int, factor: float, *, std: bool = False, required: bool = False) -> np.ndarray:
        self.read.add(column)
        values = self.table.numbers(column, required=required, allow_infinite=std)
        self.table.require(
            ~(np.abs(values) > MAX_COORDINATE / factor) | np.isinf(values),
            f"{self.table.column_name(column)} is too large",
        )
        if std:
            if (unreported := np.isin(values, _NO_STD)).any():
                values[unreported] = np.nan
                self.unreported[column] = self.table.lines[unreported]
            self.table.require(
                ~(values < 1e-12 / factor),
                f"{self.table.column_name(column)} must be positive, or empty if it is not known",
            )
        return values * factor

    def refuse(self, name: str, reason: str) -> NoReturn:
        """Raise an error about a column's name, or about its unit if that is the cause."""
        self.table.check_unit(self.header.index(name))
        raise self.table.error(reason)

    def unread(self) -> list[str]:
        return [name for i, name in enumerate(self.header) if name and i not in self.read]

    def note_unread(self) -> None:
        """Note the cells and the columns that are left out."""
        if self.unreported:
            lines = np.concatenate(list(self.unreported.values()))
            names = ", ".join(self.header[column] for column in sorted(self.unreported))
            self.table.note(
                f"{len(lines):,} standard deviations of 0 or -1 are taken as not reported, "
                f"in {names}, first at {self.table.row_word} {lines.min()}"
            )
        if unread := self.unread():
            self.table.note(f"these columns are not used: {', '.join(unread)}")
