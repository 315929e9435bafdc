"""Time stamps, kept as whole nanoseconds."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
from torch import Tensor

from torch6d.io._table import Table

NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
TIME_COLUMN = r"(?:t|time|times|timestamp|time_stamp|stamp|datetime|date_time)(?:_(?:s|sec|ms|us|ns|utc))?"
_CLOCK = r"[T ](\d\d?:\d\d(?::\d\d)?)(?:[.,](\d+))? ?([AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)" + _CLOCK, re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})" + _CLOCK, re.ASCII)
_LIMIT = 2**62  # so that differences fit too
_START = datetime.fromtimestamp(0, UTC)


def is_date_time(table: Table, column: int) -> bool:
    return bool(re.match(r"\d+[-/.]\d+[-/.]\d+[T ]\d", table.first(column)))


def _date_order(table: Table, cells: list[str]) -> tuple[re.Pattern[str], tuple[int, int, int]]:
    """The dates' form, and which of its groups hold the year, the month and the day."""
    if re.match(r"\d{4}", cells[0]):
        return _YEAR_FIRST, (1, 2, 3)
    if not _YEAR_LAST.fullmatch(cells[0]):
        raise table.error(
            f"the date in {cells[0][:40]!r} is unclear; write it like 2025-01-31 12:00:00.25", 0
        )
    day_first = "." in cells[0][:3]
    if not day_first:
        dates = {match.group(1, 2) for cell in cells if (match := _YEAR_LAST.fullmatch(cell))}
        day_first, month_first = (any(int(date[part]) > 12 for date in dates) for part in (0, 1))
        if not (day_first or month_first or all(int(a) == int(b) for a, b in dates)):
            raise table.error(f"day and month are unclear in {cells[0]!r}; write the year first", 0)
    table.note(f"dates are read with the {'day' if day_first else 'month'} first")
    return _YEAR_LAST, (3, 2, 1) if day_first else (3, 1, 2)


def _nanoseconds(match: re.Match[str] | None, order: tuple[int, int, int]) -> int:
    if not match:
        raise ValueError
    year, month, day = match.group(*order)
    clock, fraction, half, zone = match.groups()[3:]
    hour, _, rest = clock.partition(":")
    if half:
        if not 1 <= int(hour) <= 12:
            raise ValueError
        hour = str(int(hour) % 12 + 12 * (half == "PM"))
    zone = (zone or "Z").replace("UTC", "Z")
    moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{rest}{zone}")
    return (moment - _START) // timedelta(seconds=1) * 10**9 + int((fraction or "").ljust(9, "0")[:9])


def _read_dates(table: Table, column: int) -> np.ndarray:
    cells, codes = table.labels(column)
    form, order = _date_order(table, cells)
    stamps = np.empty(len(cells), np.int64)
    for code, cell in enumerate(cells):
        try:
            stamp = _nanoseconds(form.fullmatch(cell), order)
        except ValueError:
            like = cells[0] if code else "2025-01-31T12:00:00.25"
            raise table.error(
                f"{cell[:40]!r} is not a date and time like {like}", int(np.argmax(codes == code))
            ) from None
        stamps[code] = max(-_LIMIT, min(stamp, _LIMIT))
    table.require(np.abs(stamps[codes]) < _LIMIT, "this date is out of range")
    return stamps[codes]


def stated_unit(table: Table, column: int) -> str | None:
    suffix = table.header[column].rpartition("_")[2].replace("sec", "s") if table.header else None
    return suffix if suffix in NANOSECONDS else None


def evident_unit(table: Table, column: int) -> str:
    """Seconds, or nanoseconds since 1970. Anything between could be either, or milli- or microseconds."""
    values = table.numbers(column)
    steps = np.diff(np.unique(np.clip(values, -1e30, 1e30)))
    if np.abs(values).min() >= 1e17:
        return "ns"
    if np.abs(values).max() < 1e11 and (len(steps) == 0 or np.median(steps) < 1000):
        return "s"
    raise table.error(
        f"the unit of time {table.cells(column)[-1]!r} is unclear; give --time-unit s, ms, us or ns (time_unit=)",
        len(values) - 1,
    )


def read_times(table: Table, column: int, unit: str | None) -> np.ndarray:
    """Nanoseconds, as int64. A unit in the column's name wins over ``unit``."""
    if is_date_time(table, column):
        return _read_dates(table, column)
    unit = stated_unit(table, column) or unit or evident_unit(table, column)
    scale = NANOSECONDS[unit]
    values = table.numbers(column)
    table.require(np.abs(values) < _LIMIT / scale, f"this time is too large to be in {unit}")
    if np.abs(values).max() * scale < 2**48:  # a double still holds a small part of a nanosecond
        return np.rint(values * scale).astype(np.int64)
    cells = table.plain_numbers(column)
    return np.fromiter((round(Decimal(cell) * scale) if float(cell) else 0 for cell in cells), np.int64)


def named_times(table: Table, column: int | None, unit: str | None) -> np.ndarray:
    """Times from a column whose unit must be stated, in its name or by the caller."""
    if column is None:
        raise table.error("the column time_s is missing")
    if not (unit or stated_unit(table, column) or is_date_time(table, column)):
        raise table.error(f"{table.column_name(column)} has no unit; name it time_s, or give --time-unit")
    return read_times(table, column, unit)


def in_order(table: Table, stamps: np.ndarray) -> np.ndarray:
    """The rows by time, with the first of any that share one."""
    backwards = np.flatnonzero(np.diff(stamps) < 0)
    if len(backwards):
        table.note(
            f"time goes back {len(backwards)} times, "
            f"first at {table.row_word} {table.lines[backwards[0] + 1]}; rows are sorted"
        )
    kept = np.unique(stamps, return_index=True)[1]
    if len(repeats := np.delete(np.arange(len(stamps)), kept)):
        table.note(
            f"{len(repeats)} rows repeat an earlier time and are left out, "
            f"first at {table.row_word} {table.lines[repeats[0]]}"
        )
    return kept


def format_seconds(nanoseconds: int) -> str:
    whole, fraction = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{whole}.{fraction:09d}"


def format_span(time_ns: Tensor) -> str:
    """From the first to the last, in seconds."""
    return " to ".join(format_seconds(int(stamp)) for stamp in time_ns[[0, -1]])


def intervals(time_ns: Tensor) -> Tensor:
    """The time into each epoch (s), zero for the first."""
    return time_ns.diff(prepend=time_ns[:1]).double() / 1e9
