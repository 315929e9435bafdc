"""From messages to rows with times, and from those to a table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any

import numpy as np

from torch6d._limits import MAX_TABLE_BYTES
from torch6d.io._bags._fields import Field, Kind, getter
from torch6d.io._bags._topics import Topics
from torch6d.io._table import Table
from torch6d.io._text import FileError

_BLOCK = 2**15  # rows; only one block's cells exist as objects at a time
_CELL_BYTES = 16  # of a typical cell as text
_SIMULATION_START_NS = 10**9  # a first stamp of 0 is real on a clock that reads less than this


@dataclass(kw_only=True)
class TopicTable(Table):
    """Its ``lines`` are the messages' numbers in their topics."""

    topics: Topics
    topic: np.ndarray
    hint: str = ""

    def error(self, reason: str, row: int | None = None) -> FileError:
        if row is None:
            return self.topics.error(reason + self.hint)
        return self.topics.error_at(self.topic[row], int(self.lines[row]), reason)

    def keep(self, rows: np.ndarray) -> None:
        super().keep(rows)
        self.topic = self.topic[rows]


def _spread(cells: Sequence[Any], depth: int) -> Iterator[tuple[Any, ...]]:
    """A row for each element of the arrays among the cells, ending in its place in the innermost."""
    lengths = {len(cell) for cell in cells if type(cell) is list} - {0}  # an empty array is not reported
    if len(lengths) > 1:
        raise ValueError(" and ".join(map(str, sorted(lengths))))
    columns = [(cell or repeat(None)) if type(cell) is list else repeat(cell) for cell in cells]
    rows = zip(*columns, range(max(lengths, default=0)), strict=False)
    return rows if depth == 1 else (inner for row in rows for inner in _spread(row[:-1], depth - 1))


def _array(cells: Sequence[Any], kind: Kind) -> np.ndarray:
    if kind == "text":
        texts = {
            cell: "" if cell is None else " ".join(str(cell).replace("\0", "").split()) for cell in cells
        }
        return np.array([texts[cell] for cell in cells], object)
    return np.array(cells, float) if kind == "number" else np.array([cell or 0 for cell in cells], np.int64)


def _text(values: np.ndarray) -> str:
    """Cells joined by line feeds: whole numbers as such, since they may be names, and NaN as nothing."""
    if values.dtype.kind != "f":
        return "\n".join(map(str, values.tolist()))
    known = values[~np.isnan(values)]
    form = "{:.0f}".format if ((known == np.rint(known)) & (np.abs(known) < 2**53)).all() else repr
    blocks = (values[start : start + _BLOCK].tolist() for start in range(0, len(values), _BLOCK))
    return "\n".join("\n".join(map(form, block)).replace("nan", "") for block in blocks)


class Rows:
    """Some fields of the topics, with a row for each element of the arrays that those fields are in.

    Attributes:
        values: the fields, under the keys that they were asked for by.
        topic, number, recorded: each row's message: its topic's index, its number and its time of recording.
        place: in the innermost array, if there is an ``array``.
    """

    def __init__(self, topics: Topics, fields: Mapping[str, Field]) -> None:
        self.topics = topics
        deepest = max(fields.values(), key=lambda field: len(field.arrays), default=Field((), "number"))
        self.array, arrays = deepest if deepest.arrays else None, deepest.arrays
        for field in fields.values():
            if len(field.arrays) < len(arrays) and field.arrays != arrays[: len(field.arrays)]:
                raise topics.error(f"it is unclear which elements of {field} and {deepest} go together")
        stamps = [
            field
            for field in topics.fields.values()
            if field.kind == "time" and field.steps[-1] == "stamp" and set(field.arrays) <= set(arrays)
        ]
        stamps.sort(key=lambda field: (len(field.arrays), "header" not in field.steps, len(field.steps)))
        self._stamps = list(map(str, stamps))
        wanted = {**fields, **dict(zip(self._stamps, stamps, strict=True))}
        kinds: list[Kind] = ["time", "time", "time", *[field.kind for field in wanted.values()], "time"]
        rows, blocks = self._rows(list(wanted.values()), len(arrays)), list[list[np.ndarray]]()
        while block := list(islice(rows, _BLOCK)):
            if len(blocks) * _BLOCK * len(kinds) * _CELL_BYTES > MAX_TABLE_BYTES:
                raise FileError(
                    topics.path, f"gives a table above the limit of {MAX_TABLE_BYTES // 2**20} MiB"
                )
            blocks.append(list(map(_array, zip(*block, strict=True), kinds)))
        if not blocks:
            raise topics.error(f"{deepest} is empty in every message" if arrays else "holds no messages")
        self.topic, self.number, self.recorded, *values, self.place = map(
            np.concatenate, zip(*blocks, strict=True)
        )
        self.values = dict(zip(wanted, values, strict=True))

    def _rows(self, fields: list[Field], depth: int) -> Iterator[tuple[Any, ...]]:
        getters = list(map(getter, fields))
        for *about, message in self.topics.messages():
            cells = about + [get(message) for get in getters]
            try:
                yield from _spread(cells, depth) if depth else [(*cells, 0)]
            except ValueError as lengths:
                names = ", ".join(str(field) for field in fields if field.arrays)
                reason = f"the arrays in use ({names}) have {lengths} elements, and need the same number"
                raise self.topics.error_at(about[0], about[1], reason) from None

    def stacked(self, *keys: str) -> np.ndarray:
        return np.stack([self.values[key] for key in keys], -1).astype(float)

    def topic_names(self) -> np.ndarray:
        return np.array(self.topics.names, object)[self.topic]

    def keep(self, rows: np.ndarray) -> None:
        self.values = {key: values[rows] for key, values in self.values.items()}
        for name in ("topic", "number", "recorded", "place"):
            setattr(self, name, getattr(self, name)[rows])

    def drop(self, rows: np.ndarray, reason: str) -> None:
        """Leave rows out, with a note; the ``reason`` goes after "rows"."""
        if rows.all():
            raise FileError(self.topics.path, f"all {len(rows):,} rows {reason}")
        if rows.any():
            self.topics.note(
                f"{rows.sum():,} rows {reason} and are left out, first at message {self.number[rows][0]}"
            )
            self.keep(~rows)

    def times(self) -> np.ndarray:
        """The header's stamps (ns), or for a topic with none that advance, the times of recording."""
        times, notes = self.recorded.copy(), {}
        for topic in np.unique(self.topic):
            own = self.topic == topic
            is_single = np.ptp(self.number[own]) == 0
            for name in self._stamps:
                if (stamps := self.values[name][own]).any() and (is_single or np.ptp(stamps)):
                    times[own] = self._filled(stamps, self.recorded[own])
                    notes[f"times are those of {name}"] = not name.endswith("header.stamp")
                    break
            else:
                cause = f"{self._stamps[0]} does not advance" if self._stamps else "there is no header"
                where = f" in {self.topics.names[topic]}" if self._stamps and not own.all() else ""
                notes[f"{cause}{where}, so times are those of recording"] = True
        for note in filter(notes.get, notes):
            self.topics.note(note)
        return times

    def _filled(self, stamps: np.ndarray, recorded: np.ndarray) -> np.ndarray:
        """Stamps of 0 follow from the time of recording, by the delay of the messages around them."""
        unset, first = stamps == 0, int(np.argmax(stamps != 0))
        unset[:first] &= stamps[first] > _SIMULATION_START_NS
        if not unset.any():
            return stamps
        self.topics.note(f"{unset.sum():,} stamps are 0, and are set from the time of recording")
        delays, elapsed = recorded - stamps, recorded - recorded[0]
        change = np.interp(elapsed, elapsed[stamps != 0], delays[stamps != 0] - delays[first])
        return np.where(unset, recorded - delays[first] - np.rint(change).astype(np.int64), stamps)

    def table(self, columns: Mapping[str, np.ndarray], hint: str = "") -> TopicTable:
        """A table of these columns. The ``hint`` ends errors about its header."""
        return TopicTable(
            self.topics.path,
            self.topics.notes,
            list(columns),
            columns=list(map(_text, columns.values())),
            lines=self.number,
            topics=self.topics,
            topic=self.topic,
            hint=hint,
        )
