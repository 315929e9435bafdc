"""What the first path shows over time, and no snapshot alone: jitter, and a timing offset that jumps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch6d.estimation._response_search import LinkPaths

# The scatter at one snapshot is taken from this many on either side.
_WINDOW = 10
# Ranges jump if they scatter by more than this (m), and by more than such an acceleration (m/s²) explains.
_LEAST_JUMP, _HARD_ACCELERATION = 1.0, 2.0
_MEDIAN_SIZE = 0.6745  # of a standard normal


class Heard(NamedTuple):
    paths: LinkPaths
    period: float  # m, after which ranges repeat
    resolution: float  # m

    @property
    def first(self) -> int:
        """The shortest of the paths within 10 dB of the strongest: the direct one, if there is one."""
        paths = self.paths
        return int(paths.ranges.where(paths.snr > paths.snr[0] / 10, torch.inf).argmin())


Link = Sequence[Heard | None]


class Timing(NamedTuple):
    """Why the ranges hold an offset that is new in each snapshot, if they do; and whether it is each link's own."""

    cause: str | None = None
    is_per_link: bool = False


def _deviations(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each value ``[T]`` lies off the cubic through its four neighbours, scaled to white noise; or NaN."""
    deviations, seen = np.full(len(time), np.nan), np.flatnonzero(np.isfinite(values))
    if len(seen) >= 5:
        windows = np.lib.stride_tricks.sliding_window_view(seen, 5)
        weights = 1 / (time[windows, None] - time[windows][:, None] + np.eye(5)).prod(-1)
        deviations[seen[2:-2]] = (weights * values[windows]).sum(-1) / np.linalg.norm(weights, axis=-1)
    return deviations


def excess_variance(time: np.ndarray, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """``[T]``: by how much the values scatter more than their variances say, around each snapshot."""
    deviations, excess = _deviations(time, values), np.zeros(len(time))
    seen = np.flatnonzero(np.isfinite(deviations))
    if len(seen) < _WINDOW:
        return excess
    width = min(2 * _WINDOW + 1, len(seen))
    squares, stated = (
        np.lib.stride_tricks.sliding_window_view(each[seen], width) for each in (deviations**2, variances)
    )
    # A change of path or a corner spoils five of them, so none counts for more than three standard deviations.
    limits = 9 * np.median(squares, -1, keepdims=True) / _MEDIAN_SIZE**2
    found = np.minimum(squares, limits).mean(-1) - np.median(stated, -1)
    return np.interp(time, time[seen[width // 2 :][: len(found)]], found.clip(min=0))


def first_ranges(link: Link) -> tuple[np.ndarray, np.ndarray]:
    """``[T]``, with their variances; NaN where nothing is heard."""
    rows = [
        (float(each.paths.ranges[each.first]), float(each.paths.range_variances[each.first]))
        if each
        else (np.nan, np.nan)
        for each in link
    ]
    return np.array(rows)[:, 0], np.array(rows)[:, 1]


def unwrapped(link: Link) -> list[Heard | None]:
    """With whole periods added where the device has passed beyond the longest range that the subcarriers tell."""
    seen = [(index, each) for index, each in enumerate(link) if each]
    ranges, periods = (
        np.array([(float(each.paths.ranges[0]), each.period) for _, each in seen]).reshape(-1, 2).T
    )
    steps = np.diff(ranges, prepend=ranges[:1])
    turns = np.cumsum(np.where(np.abs(steps) > 0.9 * periods, -np.sign(steps), 0))
    found = list(link)
    for (index, each), turn in zip(seen, turns - turns.min(initial=0), strict=True):
        found[index] = _shifted(each, turn)
    return found


def _shifted(heard: Heard, periods: float) -> Heard:
    return heard._replace(paths=heard.paths._replace(ranges=heard.paths.ranges + periods * heard.period))


def gathered(links: Sequence[Link], *, around_zero: bool) -> list[list[Heard | None]]:
    """With each snapshot's links within half a period of its first, since an offset may split them."""
    found = [list(link) for link in links]
    for snapshot in range(len(links[0])):
        centre = None
        for link in found:
            if heard := link[snapshot]:
                own = float(heard.paths.ranges[0])
                wanted = centre if centre is not None else 0.0 if around_zero else own
                turns = round((wanted - own) / heard.period)
                link[snapshot] = _shifted(heard, turns)
                centre = own + turns * heard.period if centre is None else centre
    return found


def _jumps(time: np.ndarray, ranges: np.ndarray, variances: np.ndarray) -> bool:
    deviations, seen = _deviations(time, ranges), np.isfinite(ranges)
    if seen.sum() < 5:
        return False
    by_motion = _HARD_ACCELERATION * np.median(np.diff(time[seen])) ** 2
    limit = max(_LEAST_JUMP, by_motion, 10 * np.sqrt(np.nanmedian(variances)))
    return bool(np.nanmedian(np.abs(deviations)) / _MEDIAN_SIZE > limit)


def _is_at_zero(heard: Heard | None) -> bool:
    if heard is None:
        return False
    return bool(
        (heard.paths.ranges.abs() < 4 * heard.paths.range_variances.sqrt() + 0.05 * heard.resolution).any()
    )


def timing_of(time: np.ndarray, links: Sequence[Link]) -> Timing:
    heard = np.array([[each is not None for each in link] for link in links]).sum(0)
    at_zero = np.array([[_is_at_zero(each) for each in link] for link in links]).sum(0)
    if (at_zero > 0).sum() > 0.5 * (heard > 0).sum():
        cause = "The first path lies at a delay of 0, as Sionna's cfr puts it without normalize_delays=False"
        return Timing(cause, bool((at_zero > 1).sum() > 0.5 * (heard > 1).sum()))
    series = [first_ranges(link) for link in gathered(links, around_zero=True)]
    series = sorted(
        (each for each in series if np.isfinite(each[0]).sum() >= 5), key=lambda each: np.isnan(each[0]).sum()
    )
    if 2 * sum(_jumps(time, *each) for each in series) <= len(series):
        return Timing()
    (ranges, variances), *others = series
    apart = sum(_jumps(time, own - ranges, spread + variances) for own, spread in others)
    return Timing("The delays jump from one snapshot to the next", 2 * apart > len(others))
