"""A table that comes bit by bit, as on standard input."""

import codecs
import io
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from queue import Empty, Queue
from threading import Thread
from typing import IO, Any

import numpy as np

from torch6d.io._reader import (
    filled_width,
    find_delimiter,
    find_start,
    is_comment,
    is_filled,
    line_cells,
    plain_columns,
)
from torch6d.io._table import Table
from torch6d.io._text import FileError, PathLike, marked_encoding

Say = Callable[[str], None]
_READ_BYTES, _MOST_WAITING = 2**16, 16
_LONGEST_LINE = 2**20  # characters
_MOST_TITLES = 200  # lines
# After so long (s) without input, the rows so far are taken as their epoch's all.
_PAUSE = 0.02


def _arrivals(path: PathLike, file: IO[Any]) -> Iterator[bytes | None]:
    """The bytes as they come, and None at each pause. A thread reads, since Windows cannot poll a pipe."""
    waiting: Queue[bytes | OSError] = Queue(_MOST_WAITING)

    read_some: Callable[[int], bytes]
    try:  # a thread that waits in Python's buffer would hold its lock at the exit
        read_some = partial(os.read, file.fileno())
    except io.UnsupportedOperation:  # it is in memory
        read_some = getattr(file, "buffer", file).read

    def read() -> None:
        try:
            while data := read_some(_READ_BYTES):
                waiting.put(data)
            waiting.put(b"")
        except OSError as error:
            waiting.put(error)

    Thread(target=read, daemon=True).start()
    has_paused = True
    while True:
        try:
            data = waiting.get(timeout=0.5 if has_paused else _PAUSE)  # an endless wait may not see Ctrl-C
        except Empty:
            if not has_paused:
                yield None
            has_paused = True
            continue
        if isinstance(data, OSError):
            raise FileError(path, f"cannot be read: {data.strerror}")
        if not data:
            return
        has_paused = False
        yield data


def _whole_lines(path: PathLike, file: IO[Any]) -> Iterator[str | None]:
    """Runs of lines without the last line feed, and None at each pause."""
    decoder, rest = None, ""
    for data in _arrivals(path, file):
        if data is None:
            yield None
            continue
        if decoder is None:
            encoding = marked_encoding(data)
            if b"\0" in data[:512] and not encoding:
                raise FileError(path, "is not text; pipe it in as CSV")
            decoder = io.IncrementalNewlineDecoder(
                codecs.getincrementaldecoder(encoding or "utf-8")("replace"), True
            )
        lines, ending, rest = (rest + decoder.decode(data)).rpartition("\n")
        rest = rest[:_LONGEST_LINE]
        if ending:
            yield lines
    if rest:
        yield rest


def _rows(start: Table, delimiter: str | None, text: str, first: int, say: Say) -> Table:
    """The lines that have the header's fields."""
    header = start.header or []
    width, lines = filled_width(header), list(range(first, first + text.count("\n") + 1))
    if (columns := plain_columns(text, delimiter, width)) is None:
        rows, lines = [], []
        for number, line in enumerate(text.split("\n"), first):
            if not is_filled(line) or is_comment(line):
                continue
            try:
                row = line_cells(start.path, (number, line), delimiter)
                if len(row) < width or filled_width(row) > len(header):
                    raise FileError(start.path, f"has {len(row)} fields where {width} are expected", number)
            except FileError as error:
                say(f"{error}; it is skipped")
                continue
            rows.append(row)
            lines.append(number)
        columns = [[row[column] for row in rows] for column in range(width)]
    cells = ["\n".join(column) for column in columns]
    return replace(start, notes=[], header=header[:width], columns=cells, lines=np.array(lines, np.int64))


def stream_tables(
    path: PathLike, file: IO[Any], is_header: Callable[[list[str]], bool], say: Say
) -> Iterator[Table | None]:
    """A table for each run of rows that has come, and None at each pause. Lines that are no rows are reported."""
    start, delimiter, head, count = None, None, "", 0
    for text in _whole_lines(path, file):
        if text is None:
            yield None
            continue
        first, count = count + 1, count + text.count("\n") + 1
        if start is None:
            head += text + "\n"
            table, delimiter = Table(path, []), find_delimiter(head, is_header)
            try:
                first = find_start(table, head, delimiter, is_header)[0]
            except FileError as error:
                if error.line not in (None, table.header_line) or count > _MOST_TITLES:
                    raise
                continue  # the first row is still to come
            if table.header is None:
                raise FileError(path, "needs a header before its rows, such as time_s,anchor,range_m", first)
            start, text = table, head[:-1].split("\n", first - 1)[-1]
        if len(table := _rows(start, delimiter, text, first, say)):
            yield table
    if start is None:
        raise FileError(path, "holds no rows of data")
