"""Time stamps, kept as whole nanoseconds."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
from torch import Tensor

from torch6d.io._table import Table

NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
TIME_COLUMN = r"(?:t|time|times|timestamp|time_stamp|stamp|datetime|date_time)(?:_(?:s|sec|ms|us|ns|utc))?"
_DATE_TIME = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)[T ](\d\d?:\d\d(?::\d\d)?)(?:[.,](\d+))? ?(Z|UTC|[+-]\d\d:?\d\d)?"
)
_LIMIT = 2**62  # so that differences fit too


def is_date_time(table: Table, column: int) -> bool:
    return bool(_DATE_TIME.fullmatch(table.rows[0][column]))


def _date_time(table: Table, row: int, cell: str) -> int:
    try:
        if not (match := _DATE_TIME.fullmatch(cell)):
            raise ValueError
        year, month, day, clock, fraction, zone = match.groups()
        clock = "0" * (clock[1] == ":") + clock
        moment = datetime.fromisoformat(f"{year}-{month}-{day}T{clock}{(zone or 'Z').replace('UTC', 'Z')}")
    except ValueError:
        raise table.error(f"{cell[:40]!r} is not a date and time like 2025-01-31T12:00:00.25", row) from None
    seconds = (moment - datetime.fromtimestamp(0, UTC)) // timedelta(seconds=1)
    return seconds * 10**9 + int((fraction or "").ljust(9, "0")[:9])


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
        f"the unit of time {table.rows[-1][column]!r} is unclear; give --time-unit s, ms, us or ns (time_unit=)",
        len(values) - 1,
    )


def read_times(table: Table, column: int, unit: str | None) -> np.ndarray:
    """Nanoseconds, as int64. A unit in the column's name wins over ``unit``."""
    if is_date_time(table, column):
        stamps = [_date_time(table, row, cell) for row, cell in enumerate(table.cells(column))]
    else:
        if re.match(r"\d+[/.]\d+[/.]\d+ \d", table.rows[0][column]):
            raise table.error(
                f"day and month are unclear in {table.rows[0][column]!r}; write the year first", 0
            )
        unit = stated_unit(table, column) or unit or evident_unit(table, column)
        table.require(
            np.abs(table.numbers(column)) < _LIMIT / NANOSECONDS[unit],
            f"this time is too large to be in {unit}",
        )
        cells = table.plain_numbers(column)
        exact = {cell: round(Decimal(cell) * NANOSECONDS[unit]) if float(cell) else 0 for cell in set(cells)}
        stamps = [exact[cell] for cell in cells]
    table.require(np.array([abs(stamp) < _LIMIT for stamp in stamps]), "this date is out of range")
    return np.array(stamps, np.int64)


def format_seconds(nanoseconds: int) -> str:
    whole, fraction = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{whole}.{fraction:09d}"


def intervals(time_ns: Tensor) -> Tensor:
    """The time into each epoch (s), zero for the first."""
    return time_ns.diff(prepend=time_ns[:1]).double() / 1e9
