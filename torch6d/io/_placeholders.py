"""Numbers that logs write where they have no range."""

import numpy as np

from torch6d.io._table import Table

_LOW_VALUES = 2  # such as 0 and −1
# Among fewer distinct values, none can be said to stand apart.
_LEAST_VALUES = 8


def _high(values: np.ndarray, counts: np.ndarray) -> list[float]:
    """The largest of the distinct values, if it repeats exactly and is over twice the next, as 65535 is."""
    return [values[-1]] * bool(counts[-1] > 2 and values[-1] - values[-2] > values[-2] - min(values[0], 0))


def _low(values: np.ndarray, ranges: np.ndarray, stamps: np.ndarray) -> list[float]:
    """Those that no distance can be, if they are the only such. A clock's offset would give many."""
    low = values[values <= 0]
    if not 0 < len(low) <= _LOW_VALUES:
        return []
    steps = np.diff(values[: len(low) + 3])
    is_lattice = np.ptp(steps) < 0.01 * steps[0]
    # Times that count from each epoch's first arrival have a zero in every epoch.
    is_origin = len(np.unique(stamps[ranges == 0])) > 0.9 * len(np.unique(stamps))
    repeats = all((ranges == value).sum() > 1 or value in (0, -1) for value in low)
    return list(low) if repeats and not (is_lattice or is_origin) else []


def drop_usual_placeholders(table: Table, ranges: np.ndarray, stamps: np.ndarray) -> None:
    """For a stream, whose values cannot be counted beforehand: 0 and −1. The gate takes care of large ones."""
    if (found := np.isin(ranges, (0, -1))).any():
        ranges[found] = np.nan
        table.note("ranges of exactly 0 or -1 m are dropped, as they stand for no range")


def drop_placeholders(table: Table, ranges: np.ndarray, stamps: np.ndarray) -> None:
    """In place, with a note."""
    values, counts = np.unique(ranges[~np.isnan(ranges)], return_counts=True)
    if len(values) < _LEAST_VALUES:
        return
    for value in (*_high(values, counts), *_low(values, ranges, stamps)):
        found = ranges == value
        ranges[found] = np.nan
        table.note(f"{found.sum():,} ranges of exactly {value:g} m are dropped, as they stand for no range")
