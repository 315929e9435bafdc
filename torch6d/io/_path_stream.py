"""The rows of a paths file that comes bit by bit. A bad one is reported and skipped."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from torch6d._checks import check_choice
from torch6d.io._bags._open import open_bag
from torch6d.io._devices import NamedPoses
from torch6d.io._path_columns import RANGE, RATE, Rows
from torch6d.io._paths import PathRows, in_epochs, is_header_for, path_rows, paths_table
from torch6d.io._placeholders import drop_usual_placeholders
from torch6d.io._recording import Recording
from torch6d.io._renaming import NoValidRow, rename_columns, renamed
from torch6d.io._stream import Say, stream_tables
from torch6d.io._table import Table
from torch6d.io._text import FileError, PathLike
from torch6d.io._times import NANOSECONDS

_BLOCK = 2048  # rows of a bag that are taken at once
_MOST_NOTES = 100


class Row(NamedTuple):
    time_ns: int
    line: int
    numbers: list[float]  # anchor, panel, reference and strength; then the six values, and their deviations


class _Part(Table):
    """Some rows of a table. It keeps the row of an error, since a bag's message may have several."""

    rows: np.ndarray  # in the table
    failed: int | None = None

    @classmethod
    def of(cls, table: Table, cells: list[list[str]], rows: range) -> "_Part":
        part = cls(
            table.path, [], list(table.header or ()), table.header_line, table.units_line, table.unit_faults
        )
        part.columns = ["\n".join(column[rows.start : rows.stop]) for column in cells]
        part.lines, part.rows = table.lines[rows.start : rows.stop], np.array(rows)
        return part

    def keep(self, rows: np.ndarray) -> None:
        super().keep(rows)
        self.rows = self.rows[rows]

    def error(self, reason: str, row: int | None = None) -> FileError:
        self.failed = None if row is None else int(self.rows[row])
        return super().error(reason, row)


class PathStream:
    """Of one device: the ``tag``, or else the first.

    Args:
        file: ``-`` for standard input; or a text file, a named pipe or a bag's topic.
        say: takes each note.
    """

    def __init__(
        self,
        file: PathLike,
        anchors: NamedPoses,
        panels: NamedPoses | None,
        say: Say,
        *,
        columns: Mapping[str, str] | None = None,
        time_unit: str | None = None,
        tag: str | None = None,
    ) -> None:
        check_choice("time_unit", time_unit or "s", list(NANOSECONDS))
        self.path = "standard input" if str(file) == "-" else file
        self._is_standard, self._anchors, self._panels, self._say = str(file) == "-", anchors, panels, say
        self._columns, self._time_unit, self._tag = columns, time_unit, tag
        self._noted: set[str] = set()
        self._has_differences = self._has_rates = self._has_rows = False

    def __iter__(self) -> Iterator[list[Row] | None]:
        """The rows that have come, and None at each pause."""
        for table in self._tables():
            if table is None:
                yield None
            else:
                yield [row for found, part in self._sound_parts(table) for row in self._rows(found, part)]

    def recording(self, epochs: Sequence[tuple[int, Sequence[Row]]]) -> Recording:
        """Of these times and their rows, in this order."""
        rows = [row for _, own in epochs for row in own]
        # One more epoch, with a range rate alone, lets all the others be empty.
        spare = [0.0] * 4 + [0.0 if column == RATE else np.nan for column in range(12)]
        table = np.array([*[row.numbers for row in rows], spare])
        (anchor, panel, reference), count = table[:, :3].T.astype(np.int64), len(table)
        paths = Rows(np.arange(count), anchor, table[:, 4:10], table[:, 10:])
        is_referred = (reference[:-1] >= 0) & ~np.isnan(paths.values[:-1, RANGE])
        assert self._panels is not None
        found = PathRows(
            paths=paths,
            stamps=np.zeros(0),
            measured=~np.isnan(paths.values).all(-1),
            panel=panel,
            device=np.zeros(0),
            strength=table[:, 3],
            reference=reference if is_referred.any() else None,
            panels=self._panels,
            devices=("",),
            has_differences=self._has_differences,
            has_rates=self._has_rates,
        )
        lines = Table(self.path, [], lines=np.array([*[row.line for row in rows], 0]))
        time_ns = np.array([*[time for time, _ in epochs], 0], np.int64)
        epoch = np.repeat(np.arange(len(time_ns)), [*[len(own) for _, own in epochs], 1])
        return in_epochs(lines, found, self._anchors, time_ns, epoch).at(slice(-1))

    def _note(self, text: str) -> None:
        """Once for each kind, whatever its numbers."""
        if (kind := re.sub(r"[\d,]+", "", text)) not in self._noted and len(self._noted) < _MOST_NOTES:
            self._noted.add(kind)
            self._say(text)

    def _tables(self) -> Iterator[Table | None]:
        if not self._is_standard and open_bag(self.path):
            whole = paths_table(self.path, self._columns, self._anchors)
            cells = [whole.cells(column) for column in range(whole.width)]
            for note in whole.notes:
                self._note(note)
            yield from (
                _Part.of(whole, cells, range(len(whole))[i : i + _BLOCK])
                for i in range(0, len(whole), _BLOCK)
            )
            return
        with ExitStack() as stack:
            try:
                file = sys.stdin if self._is_standard else stack.enter_context(open(self.path, "rb"))
            except OSError as error:
                raise FileError(self.path, f"cannot be read: {error.strerror}") from None
            for table in stream_tables(self.path, file, self._is_header, self._say):
                if table is not None:
                    rename_columns(table, self._columns, self._anchors)
                yield table

    def _is_header(self, names: list[str]) -> bool:
        return is_header_for(renamed(names, self._columns), self._anchors)

    def _sound_parts(self, table: Table) -> Iterator[tuple[PathRows, Table]]:
        """The rows before a bad one may hold another, since the reader goes by columns."""
        cells, waiting = [table.cells(column) for column in range(table.width)], [range(len(table))]
        while waiting:
            part = _Part.of(table, cells, rows := waiting.pop())
            try:
                given = self._anchors, self._panels, self._time_unit
                found = path_rows(part, *given, drop=drop_usual_placeholders)
            except NoValidRow:
                continue
            except FileError as error:
                if part.failed is None and not self._has_rows:  # the header is at fault
                    raise
                if part.failed is None and len(rows) > 1:
                    waiting += rows[len(rows) // 2 :], rows[: len(rows) // 2]
                    continue
                bad = rows[0] if part.failed is None else part.failed
                self._say(f"{FileError(self.path, error.reason, int(table.lines[bad]))}; it is skipped")
                waiting += filter(None, (range(bad + 1, rows.stop), range(rows.start, bad)))
                continue
            for note in part.notes:
                self._note(note)
            yield found, part

    def _rows(self, found: PathRows, table: Table) -> list[Row]:
        if found.measured.any():
            self._panels, self._has_rows = found.panels, True
            self._tag = found.devices[0] if self._tag is None else self._tag
        if not self._has_rows:
            return []
        self._has_differences |= found.has_differences
        self._has_rates |= found.has_rates
        if others := [name for name in found.devices if name != self._tag and found.measured.any()]:
            self._note(
                f"Device {self._tag!r} is followed, and the rows of {others[0]!r} are not; --tag picks another."
            )
        is_own = np.array([name == self._tag for name in found.devices] + [False])[found.device]
        is_own |= found.devices == ("",) and not found.measured.any()
        paths, source = found.paths, found.paths.source
        reference = np.full(len(table), -1) if found.reference is None else found.reference
        ends = paths.anchor, found.panel[source], reference[source], found.strength[source]
        numbers, kept = (
            np.column_stack([*ends, paths.values, paths.stds])[is_own[source]],
            source[is_own[source]],
        )
        return list(map(Row, found.stamps[kept].tolist(), table.lines[kept].tolist(), numbers.tolist()))
