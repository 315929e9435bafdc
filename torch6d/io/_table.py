"""The one way in for every table: delimiters, titles, headers, decimal marks and cut rows."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch6d._limits import MAX_TABLE_BYTES
from torch6d.io._text import FileError, PathLike, read_text

_COMMENTS = ("#", "%", "//")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")
_MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none"})
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_PLAIN = re.compile(rf"[+-]?(?:\d+\.?\d*|\.\d+){_EXPONENT}", re.ASCII)
_WITH_COMMA = re.compile(rf"[+-]?\d*,\d+{_EXPONENT}", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_NUMBER_LIKE = re.compile(r"[+\-−]?[.,]?\d[\d.,:/'+\-−eETZ ]*")
_DATE_THEN_TIME = re.compile(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:)")


def normalize_name(name: str) -> str:
    """``" Range (m)"`` becomes ``"range_m"``."""
    name = unicodedata.normalize("NFKC", name).lower().replace("°", " deg").replace("μ", "u")
    return re.sub(r"[\W_]+", "_", name).strip("_")


def _tidy(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")


@dataclass
class Table:
    path: PathLike
    header: list[str] | None  # normalised names
    header_line: int | None
    rows: list[list[str]]
    lines: list[int]
    notes: list[str]
    titles: list[tuple[int, list[str]]]  # the lines above the table, with their numbers
    was_cut: bool = False

    def error(self, reason: str, row: int | None = None) -> FileError:
        """An error at a row, or else at the header."""
        return FileError(self.path, reason, self.header_line if row is None else self.lines[row])

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path}: {text}")

    def column_name(self, column: int) -> str:
        return f"column {self.header[column]!r}" if self.header else f"column {column + 1}"

    def find(self, pattern: str) -> int | None:
        """The one column whose name matches."""
        found = [i for i, name in enumerate(self.header or []) if re.fullmatch(pattern, name)]
        if len(found) > 1:
            raise self.error(f"{' and '.join(map(self.column_name, found))} give the same quantity; keep one")
        return found[0] if found else None

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    @cached_property
    def _has_points(self) -> bool:
        return any("." in cell and _PLAIN.fullmatch(cell) for row in self.rows for cell in row)

    def plain_numbers(self, column: int) -> list[str]:
        """A column with decimal points and no grouping; what is no number stays as it is."""
        cells = self.cells(column)
        joined = "".join(cells)
        if joined.isascii() and not re.search(r"[,' ]", joined):
            return cells
        return [self._plain_number(_tidy(cell), column, row) for row, cell in enumerate(cells)]

    def _plain_number(self, cell: str, column: int, row: int) -> str:
        readings = {
            re.sub(r"[^\d+\-" + mark + "]", "", cell).replace(",", ".")
            for mark, form in _GROUPED.items()
            if form.fullmatch(cell)
        }
        if _WITH_COMMA.fullmatch(cell):
            if readings and self._has_points:
                raise self.error(
                    f"{cell!r} in {self.column_name(column)} may hold a decimal comma or a thousands separator, "
                    "since other cells have decimal points; write every number one way",
                    row,
                )
            return cell.replace(",", ".")
        return readings.pop() if len(readings) == 1 and not _PLAIN.fullmatch(cell) else cell

    def numbers(self, column: int, *, required: bool = True) -> np.ndarray:
        """Finite numbers, with NaN for an empty cell unless the column is ``required``."""
        values = np.empty(len(self.rows))
        for row, cell in enumerate(self.plain_numbers(column)):
            if _PLAIN.fullmatch(cell) and math.isfinite(value := float(cell)):
                values[row] = value
            elif not required and cell.lower() in _MISSING:
                values[row] = np.nan
            else:
                found = f"holds {cell[:40]!r}, not a finite number" if cell else "is empty"
                raise self.error(f"{self.column_name(column)} {found}", row)
        return values

    def require(self, good: np.ndarray, reason: str) -> None:
        if not good.all():
            raise self.error(reason, int(np.argmin(good)))


def _delimiter(lines: list[str], is_header: Callable[[list[str]], bool]) -> str | None:
    """The header's, or else that of the end of the file, away from titles. None stands for runs of spaces."""
    for line in lines[:20]:
        mark = max(",;\t|", key=line.count)
        if mark in line and is_header([normalize_name(cell) for cell in line.split(mark)]):
            return mark
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[-41:]]
    sample = [line for line in sample if re.search(r"\d", line)] or sample
    for mark in ";\t|,":
        if 2 * sum(mark in line for line in sample) < len(sample):
            continue
        if mark == "," and all(_is_spaced_with_decimal_commas(line) for line in sample[len(sample) // 2 :]):
            return None
        if mark == "\t" and any(re.search(r",\t", line) for line in sample):
            continue  # tabs that only pad
        return mark
    return None


def _is_spaced_with_decimal_commas(line: str) -> bool:
    words = _DATE_THEN_TIME.sub("T", line).split()
    return all("," not in word or _WITH_COMMA.fullmatch(_tidy(word).rpartition(":")[2]) for word in words)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = re.sub(r"\s+", " ", _DATE_THEN_TIME.sub("T", line.strip()))
    cells = (
        next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _header_names(line: str, delimiter: str | None) -> list[str]:
    line = line.strip(" ").lstrip("#%/")
    if delimiter is None or delimiter not in line:  # a commented header may keep a delimiter of its own
        delimiter = next((mark for mark in ",;\t" if mark in line), None)
        line = re.sub(r" +(?=[(\[])", "", line)
    return [normalize_name(cell) for cell in _split(line, delimiter)]


def _is_numeric(cells: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER_LIKE.fullmatch(cell)) for cell in cells) > sum(map(bool, cells))


def read_table(path: PathLike, is_header: Callable[[list[str]], bool], *, may_be_cut: bool = True) -> Table:
    """Read a table. Without a line that ``is_header`` accepts, it starts at the first row of numbers.

    Args:
        may_be_cut: whether the file is a log, whose last row is dropped with a note if it is cut short.
    """
    text, notes = read_text(path, MAX_TABLE_BYTES)
    numbered = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip().strip(' \t,;|"')]
    content = [(n, line) for n, line in numbered if not _is_comment(line)]
    if not content:
        raise FileError(path, "holds no data")
    delimiter = _delimiter([line for _, line in content], is_header)
    table = Table(path, None, None, [], [], notes, [])
    try:
        for number, line in numbered:
            if not table.rows and is_header(names := _header_names(line, delimiter)):
                table.header, table.header_line = names, number
            elif not _is_comment(line):
                cells = _split(line, delimiter)
                if table.rows or table.header or _is_numeric(cells):
                    table.rows.append(cells)
                    table.lines.append(number)
                elif not line.lower().lstrip('"').startswith("sep="):
                    table.titles.append((number, cells))
    except csv.Error as error:
        raise FileError(path, str(error), number) from None
    if skipped := [
        n
        for n, line in numbered
        if table.lines and n > (table.header_line or table.lines[0]) and _is_comment(line)
    ]:
        table.note(f"{len(skipped)} comment lines among the rows are skipped, first at line {skipped[0]}")
    if table.titles:
        table.note(f"text above the table is skipped, up to line {table.titles[-1][0]}")
    if table.header and table.rows and _is_comment(dict(numbered[:1000]).get(table.header_line or 0, "")):
        table.header = _without_remarks(table.header, len(table.rows[0]))
    _square_up(table, may_be_cut, ends_cleanly=text.endswith("\n"))
    return table


def _is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    return start.startswith(_COMMENTS) and not _SPREADSHEET_ERROR.match(start)


def _without_remarks(names: list[str], width: int) -> list[str]:
    """A header in a comment may have words around it, as in ``# format: time x y z … (world frame)``."""
    first = next((i for i, name in enumerate(names) if name == "t" or name.startswith("time")), 0)
    return names[first:][:width] if len(names) > width <= len(names) - first else names


def _filled_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _square_up(table: Table, may_be_cut: bool, ends_cleanly: bool) -> None:
    """Give every row the header's width, or else the first row's."""
    if not table.rows:
        raise table.error("holds no rows of data")
    width = _filled_width(table.header or table.rows[0])
    allowed = max(width, len(table.header or ()))
    if may_be_cut and len(table.rows) > 1:
        last, before = table.rows[-1], [row[width - 1] for row in table.rows[-201:-1] if len(row) >= width]
        if len(last) < width or (not ends_cleanly and _looks_cut(last[width - 1], before)):
            table.note(f"line {table.lines.pop()} is cut short and is left out")
            table.rows.pop()
            table.was_cut = True
    for index, row in enumerate(table.rows):
        if len(row) != width:
            if len(row) < width or _filled_width(row) > allowed:
                raise table.error(f"has {len(row)} fields where {width} are expected", index)
            del row[width:]
    if table.header:
        del table.header[width:]


def _looks_cut(cell: str, above: list[str]) -> bool:
    """Whether a last cell is a stump, in a column that is printed to a fixed number of places."""
    if cell in ("-", "+") or re.fullmatch(r"[+-]?[\d.,]+[eE][+-]?", cell):
        return True
    *usual, found = (len(re.sub(r"^[^.,]*[.,]?", "", text)) for text in [*above, cell])
    return len(usual) >= 20 and len(set(usual)) == 1 and found < usual[0]
