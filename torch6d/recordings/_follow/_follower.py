"""Tracks epochs as they are due: finds a start, goes back for late rows, and starts again where it is lost."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch6d._stamps import INSTANT_NS
from torch6d.io import Recording
from torch6d.io._times import format_seconds
from torch6d.recordings._follow._bank import Bank, Estimate
from torch6d.recordings._follow._epochs import Epoch
from torch6d.recordings._tuning import TUNING

Pose = tuple[int, list[float]]  # a time (ns), and the seven numbers
_FEWEST_EPOCHS = 4  # of a start, so that one gap among them does not pass for the usual step


class NoStart(ValueError):
    """Too little is heard to find one."""


@dataclass
class _Held:
    epoch: Epoch
    measurement: Any = None
    estimate: Estimate | None = None  # after it


def _time_of(held: _Held) -> int:
    return held.epoch.time_ns


def _at(time_ns: int) -> str:
    return f"At {format_seconds(time_ns)[:-6]} s"


def _start_among(held: Sequence[_Held]) -> int | None:
    """The first of the fewest last epochs that are enough to seek a start in."""
    seconds, least, longest = TUNING.start_window
    rows = 0
    for place in reversed(range(len(held))):
        rows, span = rows + len(held[place].epoch.rows), (_time_of(held[-1]) - _time_of(held[place])) / 1e9
        if span >= seconds and (rows >= least or span >= longest) and len(held) - place >= _FEWEST_EPOCHS:
            return place
    return None


class Follower:
    """It holds the epochs of the lag, and those that a new start would need.

    Args:
        read: gives the epochs' paths.
        start: gives a bank for some paths; it is told whether they are the stream's first.
    """

    def __init__(
        self,
        read: Callable[[Sequence[Epoch]], Recording],
        start: Callable[[Recording, bool], Bank],
        lag: float,
        say: Callable[[str], None],
    ) -> None:
        self._read, self._start, self._lag, self._say = read, start, round(lag * 1e9), say
        self._bank: Bank | None = None
        self._held: list[_Held] = []
        self._base: tuple[int, Estimate] | None = None  # before the first that is held
        self.obstacle: NoStart | None = None  # why the last try at a first start failed
        self._stale = 0  # the first whose estimate is yet to be made
        self._is_first, self._is_lost, self._sought_after = True, False, 0

    def feed(self, epochs: Sequence[Epoch]) -> Iterator[Pose]:
        """A pose for each new epoch; those of the first second come together."""
        measured: dict[int, Any] = {}
        for place, epoch in enumerate(epochs):
            if (bank := self._bank) and place not in measured:
                measured = dict(enumerate(bank.measure(self._read(epochs[place:])), place))
            self._hold(_Held(epoch, measured.get(place)))
            if epoch.is_new and bank:
                yield self._track(bank)
            elif epoch.is_new and _start_among(self._held) is not None:
                yield from self._begin()
            if self._bank is not bank:
                measured = {}

    def finish(self) -> Iterator[Pose]:
        """The poses of a stream that ends before its start was sought. Further epochs begin another track."""
        if self._held and not self._bank:
            yield from self._begin()
        self._bank, self._held, self._is_lost = None, [], False

    def _hold(self, new: _Held) -> None:
        place = bisect_left(self._held, _time_of(new), key=_time_of)
        is_there = place < len(self._held) and _time_of(self._held[place]) == _time_of(new)
        if self._bank and self._base and _time_of(new) < self._base[0]:  # from before a new start
            return
        self._held[place : place + is_there] = [new]
        self._stale = min(self._stale, place)

    def _run(self, bank: Bank, base: tuple[int, Estimate], held: Sequence[_Held]) -> Estimate:
        time, estimate = base
        for each in held:
            step, time = _time_of(each) - time, _time_of(each)
            estimate = each.estimate = bank.step(estimate, each.measurement, step / 1e9 * (step > INSTANT_NS))
        return estimate

    def _tried(self, epochs: Sequence[Epoch]) -> tuple[Bank, list[_Held], Estimate]:
        recording = self._read(epochs)
        try:
            bank = self._start(recording, self._is_first)
        except ValueError as error:
            raise NoStart(str(error)) from None
        held = list(map(_Held, epochs, bank.measure(recording)))
        return bank, held, self._run(bank, (epochs[0].time_ns, bank.first), held)

    def _adopt(self, bank: Bank, held: list[_Held]) -> None:
        self._bank, self._held, self._stale, self._is_first = bank, held, len(held), False
        self._base, self._sought_after = (_time_of(held[0]), bank.first), _time_of(held[-1])

    def _begin(self) -> Iterator[Pose]:
        try:
            bank, held, estimate = self._tried([each.epoch for each in self._held])
        except NoStart as error:
            if not self.obstacle:
                self._say(f"{_at(_time_of(self._held[-1]))} there is no pose yet: {error}.")
            self._held, self.obstacle = [], error
            return
        self.obstacle = None
        self._adopt(bank, held)
        self._say(f"{_at(_time_of(held[0]))} the track starts, with {bank.noise_in_words(estimate)}.")
        yield from ((_time_of(each), each.estimate.pose) for each in held if each.estimate)

    def _before(self, place: int) -> tuple[int, Estimate]:
        last = self._held[place - 1]
        found = (_time_of(last), last.estimate) if place and last.estimate else self._base
        assert found
        return found

    def _track(self, bank: Bank) -> Pose:
        held, now = self._held, _time_of(self._held[-1])
        estimate, self._stale = self._run(bank, self._before(self._stale), held[self._stale :]), len(held)
        if (gap := (now - self._before(len(held) - 1)[0]) / 1e9) > bank.longest_step:
            self._say(f"{_at(now)} the track resumes after a gap of {gap:.3g} s.")
            self._sought_after = now
        if estimate.misfit > TUNING.against[0]:
            estimate = self._recover(estimate, now)
        elif self._is_lost and estimate.misfit < TUNING.against[0] / 2:
            self._is_lost = False
            self._say(f"{_at(now)} the track has recovered: the measurements agree with it again.")
        self._forget(now)
        return now, estimate.pose

    def _recover(self, estimate: Estimate, now: int) -> Estimate:
        """Seeks a start in the epochs since it was lost, and takes it if that fits them much better."""
        if not self._is_lost:
            self._is_lost = True
            self._say(
                f"{_at(now)} the track is lost: {estimate.misfit:.0%} of the measurements contradict it."
            )
            self._sought_after = now
        since = self._held[bisect_left(self._held, self._sought_after, key=_time_of) :]
        if (first := _start_among(since)) is None:
            return estimate
        self._sought_after = now
        try:
            bank, held, other = self._tried([each.epoch for each in since[first:]])
        except NoStart:
            return estimate
        if other.misfit > estimate.misfit / 2:
            return estimate
        self._adopt(bank, held)
        self._is_lost = False
        self._say(f"{_at(now)} the track has recovered from a new start, with {bank.noise_in_words(other)}.")
        return other

    def _forget(self, now: int) -> None:
        # A late row may lie within the lag of the epoch before this one, and wait for a revision.
        horizon = self._before(len(self._held) - 1)[0] - self._lag - round(TUNING.revision * 1e9)
        count = bisect_left(
            self._held, min(horizon, self._sought_after) if self._is_lost else horizon, key=_time_of
        )
        if count:
            self._base = self._before(count)
            del self._held[:count]
            self._stale -= count
