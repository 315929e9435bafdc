"""Columns that carry their unit in their name."""

import math
import re

import numpy as np

from torch6d._limits import MAX_COORDINATE
from torch6d.io._table import Table
from torch6d.radio import SPEED_OF_LIGHT

LENGTH = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
DELAY = {"ns": SPEED_OF_LIGHT * 1e-9, "s": SPEED_OF_LIGHT, "us": SPEED_OF_LIGHT * 1e-6}
ANGLE = {"deg": math.pi / 180, "rad": 1.0}


class Columns:
    """Reads quantities in SI units, and remembers which columns were read."""

    def __init__(self, table: Table, needed: str) -> None:
        if table.header is None:
            line = table.titles[-1][0] if table.titles else table.lines[0]
            table.header_line = line
            raise table.error(f"needs a header with the column {needed!r}")
        self.table, self.header = table, table.header
        self.read: set[int] = set()

    def find(self, pattern: str) -> int | None:
        column = self.table.find(pattern)
        if column is not None:
            self.read.add(column)
        return column

    def names(self, pattern: str) -> list[str] | None:
        column = self.find(pattern)
        return None if column is None else self.table.cells(column)

    def quantity(
        self, stems: dict[str, dict[str, float]], *, std: bool = False, required: bool = False
    ) -> np.ndarray | None:
        """The one column among the stems and their units, with NaN for empty cells."""
        forms = ("{0}_std{1}", "{0}{1}_std", "std_{0}{1}", "{0}_sigma{1}") if std else ("{0}{1}",)
        factors = {
            form.format(stem, f"_{unit}"): factor
            for stem, units in stems.items()
            for unit, factor in units.items()
            for form in forms
        }
        choices = " or ".join(
            forms[0].format(stem, f"_{unit}") for stem, units in stems.items() for unit in list(units)[:2]
        )
        column = self.find("|".join(factors))
        if column is None:
            near = "|".join(
                form.format(stem, r"(_(?!std|id)[a-z]{1,7})?") for stem in stems for form in forms
            )
            if unitless := [
                name for name in self.header if re.fullmatch(near, name) and not name.endswith("_sigma")
            ]:
                raise self.table.error(f"column {unitless[0]!r} has no unit that we know; name it {choices}")
            if required:
                raise self.table.error(f"the column {choices} is missing")
            return None
        values, factor = self.table.numbers(column, required=required), factors[self.header[column]]
        self.table.require(
            ~(np.abs(values) > MAX_COORDINATE / factor), f"{self.table.column_name(column)} is too large"
        )
        if std:
            self.table.require(
                ~(values < 1e-12 / factor), f"{self.table.column_name(column)} must be positive"
            )
        return values * factor

    def note_unread(self) -> None:
        if unread := [name for i, name in enumerate(self.header) if name and i not in self.read]:
            self.table.note(f"these columns are not used: {', '.join(unread)}")
