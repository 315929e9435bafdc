"""The one way in for every table: delimiters, titles, headers and cut rows."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np

from torch6d.io._bags._open import open_bag
from torch6d.io._containers import table_text
from torch6d.io._table import WITH_COMMA, Table, normalize_name, tidy
from torch6d.io._text import FileError, PathLike
from torch6d.io._units import apply_units, is_units_row

_COMMENTS = ("#", "%", "//")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")
_NUMBER_LIKE = re.compile(r"[+\-−]?[.,]?\d[\d.,:/'+\-−eETZ ]*")
_DATE_THEN_TIME = re.compile(r"(?:(?<=\d{4}[-/]\d\d[-/]\d\d)|(?<=\d[./]\d{4})) (?=\d\d?:\d)")
_BLOCK = 2**18  # characters; only one block's cells exist as objects at a time
_LAST_ROWS = 201  # enough to tell whether the very last is cut

_Line = tuple[int, str]


def find_delimiter(text: str, is_header: Callable[[list[str]], bool]) -> str | None:
    """The header's, or else that of the end of the file, away from titles. None stands for runs of spaces."""
    for line in islice((line for _, line in _all_lines(text) if not is_comment(line)), 20):
        mark = max(",;\t|", key=line.count)
        if mark in line and is_header([normalize_name(cell) for cell in line.split(mark)]):
            return mark
    sample = [re.sub(r'"[^"]*"', "0", line) for line in _last_lines(text)[-41:]]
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
    return all("," not in word or WITH_COMMA.fullmatch(tidy(word).rpartition(":")[2]) for word in words)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = re.sub(r"\s+", " ", _DATE_THEN_TIME.sub("T", line.strip()))
    cells = (
        next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _header_cells(line: str, delimiter: str | None) -> list[str]:
    line = line.strip(" ").lstrip("#%/")
    if delimiter is None or delimiter not in line:  # a commented header may keep a delimiter of its own
        delimiter = next((mark for mark in ",;\t" if mark in line), None)
        if not line.lstrip().startswith(("(", "[")):  # a unit belongs to the name before it
            line = re.sub(r" +(?=[(\[])", "", line)
    return _split(line, delimiter)


def _is_numeric(cells: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER_LIKE.fullmatch(cell)) for cell in cells) > sum(map(bool, cells))


def is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    return start.startswith(_COMMENTS) and not _SPREADSHEET_ERROR.match(start)


def _without_remarks(names: list[str], width: int) -> list[str]:
    """A header in a comment may have words around it, as in ``# format: time x y z … (world frame)``."""
    first = next((i for i, name in enumerate(names) if name == "t" or name.startswith("time")), 0)
    return names[first:][:width] if len(names) > width <= len(names) - first else names


def filled_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _looks_cut(cell: str, above: list[str]) -> bool:
    """Whether a last cell is a stump, in a column that is printed to a fixed number of places."""
    if cell in ("-", "+") or re.fullmatch(r"[+-]?[\d.,]+[eE][+-]?", cell):
        return True
    *usual, found = (len(re.sub(r"^[^.,]*[.,]?", "", text)) for text in [*above, cell])
    return len(usual) >= 20 and len(set(usual)) == 1 and found < usual[0]


def _blocks(text: str, start: int, end: int, number: int) -> Iterator[tuple[int, str]]:
    """Runs of whole lines, each with the number of its first."""
    while start < end:
        stop = text.find("\n", start + _BLOCK, end)
        block = text[start : end if stop < 0 else stop]
        yield number, block
        start, number = start + len(block) + 1, number + block.count("\n") + 1


def is_filled(line: str) -> bool:
    return bool(line.strip().strip(' \t,;|"'))


def _lines(first: int, block: str) -> Iterator[_Line]:
    return ((n, line) for n, line in enumerate(block.split("\n"), first) if is_filled(line))


def _all_lines(text: str) -> Iterator[_Line]:
    return chain.from_iterable(_lines(*block) for block in _blocks(text, 0, len(text), 1))


def _last_lines(text: str) -> list[str]:
    """The last lines that are neither empty nor comments."""
    found: list[str] = []
    end = len(text)
    while end > 0 and len(found) < _LAST_ROWS:
        start = text.rfind("\n", 0, end)
        if is_filled(line := text[start + 1 : end]) and not is_comment(line):
            found.append(line)
        end = start
    return found[::-1]


def line_cells(path: PathLike, line: _Line, delimiter: str | None) -> list[str]:
    try:
        return _split(line[1], delimiter)
    except csv.Error as error:
        raise FileError(path, str(error), line[0]) from None


def find_start(
    table: Table, text: str, delimiter: str | None, is_header: Callable[[list[str]], bool]
) -> tuple[int, list[str]]:
    """Take in the titles, the header and its units, and give the first row with its line."""
    in_comment, units = False, list[str]()
    for number, line in _all_lines(text):
        try:
            words = _header_cells(line, delimiter)
        except csv.Error as error:
            raise FileError(table.path, str(error), number) from None
        names = [normalize_name(word) for word in words]
        # A remark below a header may use the same words.
        if is_header(names) and (in_comment or not table.header or not is_comment(line)):
            table.header, table.header_line, in_comment = names, number, is_comment(line)
            table.units_line, units = None, []
        elif is_comment(line):
            if table.header and not units and is_units_row(table.header, words, in_comment=True):
                table.units_line, units = number, words
        else:
            cells = line_cells(table.path, (number, line), delimiter)
            if table.header and not units and is_units_row(table.header, cells, in_comment=False):
                table.units_line, units = number, cells
                continue
            if table.header and in_comment:
                table.header = _without_remarks(table.header, len(cells))
            if table.header and units:
                width = len(table.header)
                # Between spaces, a missing unit would shift the others to the wrong columns.
                if filled_width(units) > width or (delimiter is None and len(units) < width):
                    reason = f"has {len(units)} units for {width} columns; write - where there is none"
                    raise FileError(table.path, reason, table.units_line)
                apply_units(table, table.header, units)
            if table.header or _is_numeric(cells):
                return number, cells
            if not line.lower().lstrip('"').startswith("sep="):
                table.titles.append((number, cells))
    raise table.error("holds no rows of data")


def plain_columns(block: str, delimiter: str | None, width: int) -> list[list[str]] | None:
    """A block's columns in one pass, if it has only full rows, and no quotes or comments."""
    mark = delimiter or " "
    if not block.isascii() or any(sign in block for sign in ('"', *_COMMENTS)):
        return None
    if delimiter is None and any(sign in block for sign in ":\t\v\f\x1c\x1d\x1e\x1f"):
        return None
    # Line ends stay as cells of their own, so that a short row cannot make up for a long one.
    cells, count = block.replace("\n", f"{mark}\n{mark}").split(mark), block.count("\n") + 1
    if len(cells) != count * (width + 1) - 1 or cells[width :: width + 1].count("\n") != count - 1:
        return None
    columns = [cells[column :: width + 1] for column in range(width)]
    if any(space in block for space in " \t\v\f\x1c\x1d\x1e\x1f" if space != mark):
        columns = [[cell.strip() for cell in column] for column in columns]
    return None if any("" in column for column in (columns[:1] if delimiter else columns)) else columns


def _is_cut(last: list[list[str]], width: int, ends_cleanly: bool) -> bool:
    before = [row[width - 1] for row in last[:-1] if len(row) >= width]
    return len(last[-1]) < width or (not ends_cleanly and _looks_cut(last[-1][width - 1], before))


def read_table(path: PathLike, is_header: Callable[[list[str]], bool], *, may_be_cut: bool = True) -> Table:
    """Read a table. Without a line that ``is_header`` accepts, it starts at the first row of numbers.

    ``FILE:TOPIC`` gives a topic of a ROS bag, which always has a header.

    Args:
        may_be_cut: whether the file is a log, whose last row is dropped with a note if it is cut short.
    """
    if bag := open_bag(path):
        from torch6d.io._bags._standard import standard_table

        with bag as topics:
            return standard_table(topics, is_header)
    text, notes = table_text(path)
    last = _last_lines(text)
    if not last:
        raise FileError(path, "holds no data")
    delimiter = find_delimiter(text, is_header)
    table = Table(path, notes)
    start, first_row = find_start(table, text, delimiter, is_header)
    width = filled_width(table.header or first_row)
    allowed = max(width, len(table.header or ()))

    parts: list[list[str]] = [[] for _ in range(width)]
    numbers, skipped, misfits = [], [], []
    for number, block in _blocks(text, 0, len(text) - text.endswith("\n"), 1):
        columns = plain_columns(block, delimiter, width) if number >= start else None
        if columns:
            numbers.append(number + np.arange(len(columns[0])))
        else:
            rows, places = [], []
            for line in _lines(number, block):
                if is_comment(line[1]):
                    skipped += [line[0]] * (line[0] > (table.units_line or table.header_line or start))
                elif line[0] >= start:
                    row = line_cells(path, line, delimiter)
                    if len(row) < width or (len(row) > allowed and filled_width(row) > allowed):
                        misfits.append((line[0], len(row)))
                    rows.append(row + [""] * (width - len(row)))
                    places.append(line[0])
            if len(misfits) > 1:
                break
            if not rows:
                continue
            columns = [[row[column] for row in rows] for column in range(width)]
            numbers.append(np.array(places))
        for part, column in zip(parts, columns, strict=True):
            part.append("\n".join(column))

    if skipped:
        table.note(f"{len(skipped)} comment lines among the rows are skipped, first at line {skipped[0]}")
    if table.titles:
        table.note(f"text above the table is skipped, up to line {table.titles[-1][0]}")
    if len(misfits) < 2:
        table.lines = np.concatenate(numbers)
        ending = zip(table.lines[::-1].tolist(), last[::-1], strict=False)
        rows = [line_cells(path, line, delimiter) for line in ending][::-1]
        table.was_cut = may_be_cut and len(rows) > 1 and _is_cut(rows, width, text.endswith("\n"))
    del text
    if misfits and not (table.was_cut and misfits[0][0] == table.lines[-1]):
        raise FileError(path, f"has {misfits[0][1]} fields where {width} are expected", misfits[0][0])
    while parts:
        joined = "\n".join(parts.pop(0))
        table.columns.append(joined.rpartition("\n")[0] if table.was_cut else joined)
    if table.was_cut:
        table.note(f"line {table.lines[-1]} is cut short and is left out")
        table.lines = table.lines[:-1]
    if table.header:
        del table.header[width:]
    return table
