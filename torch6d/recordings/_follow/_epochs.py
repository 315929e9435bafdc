"""Gathers a stream's rows into epochs, and says when each is due."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from torch6d.io._path_stream import Row
from torch6d.io._text import FileError, PathLike
from torch6d.io._times import format_seconds
from torch6d.recordings._tuning import TUNING


class Epoch(NamedTuple):
    time_ns: int
    rows: tuple[Row, ...]
    is_new: bool  # or else late rows have added to it, or have made it after a later one was due


class Epochs:
    """An epoch is due at the first row of a later one, or at a pause. Late rows are due a few at a time, since each
    makes the filters go back.

    Attributes:
        due: what the caller has yet to take. None marks where the stream's clock was set back.
    """

    def __init__(self, path: PathLike, lag: float, say: Callable[[str], None]) -> None:
        self._path, self._lag, self._say = path, round(lag * 1e9), say
        self.due: list[Epoch | None] = []
        self.late = self.dropped = 0
        self._start()

    def _start(self) -> None:
        self._rows: dict[int, list[Row]] = {}  # of the epochs within the lag
        self._latest: int | None = None
        self._is_open, self._revised, self._revised_at = False, set[int](), 0
        self._ahead: Row | None = None
        self._behind: list[Row] = []

    def add(self, rows: Iterable[Row]) -> None:
        for row in rows:
            if self._ahead:
                self._settle_jump(row)
            if self._latest is not None and row.time_ns > self._latest + max(self._lag, TUNING.jump * 1e9):
                self._ahead = row  # one wrong stamp must not make all that follows late
            else:
                self._take(row)

    def pause(self) -> None:
        if self._ahead and self._ahead.time_ns - (self._latest or 0) < TUNING.longest_pause * 1e9:
            self._settle_jump(self._ahead)
        self._close()

    def finish(self) -> None:
        self.pause()
        if self._ahead:
            self._skip_ahead(self._ahead)

    def _settle_jump(self, following: Row) -> None:
        assert self._ahead and self._latest is not None
        row, self._ahead = self._ahead, None
        if following.time_ns - self._latest > row.time_ns - following.time_ns:
            self._take(row)
        else:
            self._skip_ahead(row)

    def _skip_ahead(self, row: Row) -> None:
        reason = f"its time of {format_seconds(row.time_ns)} s lies far ahead of the other rows'"
        self._say(f"{FileError(self._path, reason, row.line)}; it is skipped")

    def _take(self, row: Row) -> None:
        time = row.time_ns
        if self._latest is None or time > self._latest:
            self._close()
            self._revised_at = time if self._latest is None else self._revised_at
            self._latest, self._is_open = time, True
        elif time < self._latest - self._lag:
            self._drop(row)
            return
        elif time < self._latest or not self._is_open:
            self._revised.add(time)
            self.late += time < self._latest
        self._rows.setdefault(time, []).append(row)
        self._behind.clear()

    def _drop(self, row: Row) -> None:
        assert self._latest is not None
        if not self.dropped:
            reason = f"is {(self._latest - row.time_ns) / 1e9:.3g} s late, which is beyond --lag"
            self._say(f"{FileError(self._path, reason, row.line)}; such rows are dropped")
        self.dropped += 1
        self._behind.append(row)
        seconds, count = TUNING.set_back
        del self._behind[: -100 * count]
        behind = self._behind
        if len(behind) >= count and row.time_ns - behind[0].time_ns > self._lag + seconds * 1e9:
            self._say(f"{self._path}, line {behind[0].line}: time has gone back, so the track starts anew")
            self._close()
            self.due.append(None)
            self.dropped -= len(behind)
            self._start()
            self.add(behind)

    def _close(self) -> None:
        if not self._is_open or (latest := self._latest) is None:
            return
        # None may leave the lag before it has been due.
        horizon = latest - self._lag
        if latest - self._revised_at >= TUNING.revision * 1e9 or min(self._revised, default=latest) < horizon:
            self.due += [Epoch(time, tuple(self._rows[time]), False) for time in sorted(self._revised)]
            self._revised, self._revised_at = set(), latest
            self._rows = {time: rows for time, rows in self._rows.items() if time >= horizon}
        self.due.append(Epoch(latest, tuple(self._rows[latest]), True))
        self._is_open = False
