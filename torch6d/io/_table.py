"""A table's cells, and the numbers and names in them."""

import contextlib
import math
import re
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np

from torch6d.io._bags._address import row_word
from torch6d.io._text import FileError, PathLike

_MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none"})
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_PLAIN = re.compile(rf"[+-]?(?:\d+\.?\d*|\.\d+){_EXPONENT}", re.ASCII)
WITH_COMMA = re.compile(rf"[+-]?\d*,\d+{_EXPONENT}", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}


def normalize_name(name: str) -> str:
    """``" Range (m)"`` becomes ``"range_m"``."""
    name = unicodedata.normalize("NFKC", name).lower().replace("°", " deg").replace("μ", "u")
    return re.sub(r"[\W_]+", "_", name).strip("_")


def tidy(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")


@dataclass
class Table:
    path: PathLike
    notes: list[str]
    header: list[str] | None = None  # normalised names
    header_line: int | None = None
    units_line: int | None = None
    unit_faults: dict[int, str] = field(default_factory=dict)  # by column; harmless in one that is not used
    columns: list[str] = field(default_factory=list)  # cells joined by line feeds: a tenth of a list's size
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # of the rows
    titles: list[tuple[int, list[str]]] = field(default_factory=list)  # the lines above, with their numbers
    was_cut: bool = False
    units: tuple[list[str], list[str]] | None = None  # the names without their row of units, and that row

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def row_word(self) -> str:
        return row_word(self.path)

    def keep(self, rows: np.ndarray) -> None:
        """Only the rows of a mask, in place."""
        self.columns = ["\n".join(compress(self.cells(column), rows)) for column in range(self.width)]
        self.lines = self.lines[rows]

    def error(self, reason: str, row: int | None = None) -> FileError:
        """An error at a row, or else at the header."""
        return FileError(self.path, reason, self.header_line if row is None else int(self.lines[row]))

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path}: {text}")

    def column_name(self, column: int) -> str:
        return f"column {self.header[column]!r}" if self.header else f"column {column + 1}"

    def check_unit(self, column: int) -> None:
        if column in self.unit_faults:
            raise FileError(self.path, self.unit_faults[column], self.units_line)

    def find(self, pattern: str) -> int | None:
        """The one column whose name matches."""
        found = [i for i, name in enumerate(self.header or []) if re.fullmatch(pattern, name)]
        if len(found) > 1:
            raise self.error(f"{' and '.join(map(self.column_name, found))} give the same quantity; keep one")
        if not found:
            return None
        self.check_unit(found[0])
        return found[0]

    def cells(self, column: int) -> list[str]:
        return self.columns[column].split("\n")

    def first(self, column: int) -> str:
        return self.columns[column].partition("\n")[0]

    def labels(self, column: int | None) -> tuple[list[str], np.ndarray]:
        """A column's distinct cells as they first appear, and each row's place among them."""
        if column is None:
            return [""], np.zeros(len(self), np.int64)
        places: dict[str, int] = {}
        codes = np.fromiter((places.setdefault(cell, len(places)) for cell in self.cells(column)), np.int64)
        return list(places), codes

    @cached_property
    def _has_points(self) -> bool:
        dotted = (column for column in range(self.width) if "." in self.columns[column])
        return any("." in cell and _PLAIN.fullmatch(cell) for i in dotted for cell in self.cells(i))

    def plain_numbers(self, column: int) -> list[str]:
        """A column with decimal points and no grouping; what is no number stays as it is."""
        cells, joined = self.cells(column), self.columns[column]
        if joined.isascii() and not re.search(r"[,' ]", joined):
            return cells
        return [self._plain_number(tidy(cell), column, row) for row, cell in enumerate(cells)]

    def _plain_number(self, cell: str, column: int, row: int) -> str:
        readings = {
            re.sub(r"[^\d+\-" + mark + "]", "", cell).replace(",", ".")
            for mark, form in _GROUPED.items()
            if form.fullmatch(cell)
        }
        if WITH_COMMA.fullmatch(cell):
            if readings and self._has_points:
                raise self.error(
                    f"{cell!r} in {self.column_name(column)} may hold a decimal comma or a thousands separator, "
                    "since other cells have decimal points; write every number one way",
                    row,
                )
            return cell.replace(",", ".")
        return readings.pop() if len(readings) == 1 and not _PLAIN.fullmatch(cell) else cell

    def numbers(self, column: int, *, required: bool = True, allow_infinite: bool = False) -> np.ndarray:
        """Finite numbers, or +∞ if that is allowed; with NaN for an empty cell unless the column is ``required``."""
        self.check_unit(column)
        cells = self.plain_numbers(column)
        if not re.search(r"[^0-9eE+\-.,\n]", self.columns[column]):
            with contextlib.suppress(ValueError):  # the loop below names the cell
                values = np.fromiter((float(cell) if cell else np.nan for cell in cells), float, len(cells))
                if (np.isfinite(values) if required else ~np.isinf(values)).all():
                    return values
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            if _PLAIN.fullmatch(cell) and math.isfinite(value := float(cell)):
                values[row] = value
            elif not required and cell.lower() in _MISSING:
                values[row] = np.nan
            elif allow_infinite and cell.lower().removeprefix("+") in ("inf", "infinity", "∞"):
                values[row] = np.inf
            else:
                found = f"holds {cell[:40]!r}, not a finite number" if cell else "is empty"
                raise self.error(f"{self.column_name(column)} {found}", row)
        return values

    def require(self, good: np.ndarray, reason: str) -> None:
        if not good.all():
            raise self.error(reason, int(np.argmin(good)))
