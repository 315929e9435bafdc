"""What a file's columns say before any geometry is used: which were measured, and how they scatter in time."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch6d._stamps import round_numbers
from torch6d.io import Recording
from torch6d.recordings._input._columns import (
    ANGLES,
    ARRIVALS,
    DEPARTURES,
    ELEVATIONS,
    KINDS,
    RANGES,
    link_numbers,
    series_numbers,
)
from torch6d.recordings._tuning import TUNING

_UPPER_QUARTILE = 1.15  # of a standard normal's size


class Scatter(NamedTuple):
    """Of ranges (m) or of angles (rad)."""

    white: float  # from one epoch to the next; too large where the epochs are far apart for the motion
    floor: float  # from quantisation
    size: int  # how many values there are


class Stated(NamedTuple):
    """Of the standard deviations that rows state (m or rad)."""

    typical: float
    poor: float  # for a row that reports none, as a receiver does that had too few samples


class Summary(NamedTuple):
    ranges: Scatter
    angles: Scatter
    has_departures: bool
    has_arrivals: bool
    has_elevations: bool
    clutter_density: float | None  # among candidates, for each measured dimension (1/m or 1/rad)
    sees_orientation: bool
    links: int  # that were ever heard
    stated: dict[str, Stated]  # for those of ranges and angles that have any

    @property
    def has_candidates(self) -> bool:
        return self.clutter_density is not None

    @property
    def scatters(self) -> dict[str, Scatter]:
        """By the names of their noise levels."""
        return {"range": self.ranges, "angle": self.angles}

    @property
    def usual_range_noise(self) -> float:
        """The most (m) that a fit leaves of the ranges if its model lacks nothing."""
        return max(TUNING.healthy_range, TUNING.rough_scatters * self.ranges.white)

    @property
    def healthy_errors(self) -> tuple[float, float]:
        """The most that a healthy file's ranges (m) and angles (rad) are off."""
        times = TUNING.healthy_scatters
        by_range, by_angle = times * self.ranges.white, times * self.angles.white
        return max(TUNING.healthy_range, by_range), max(TUNING.healthy_angle, by_angle)


def series(links: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each link's finite values ``[T, link]`` in the order of time, one link after another: epoch, link, value."""
    epoch, slot = np.nonzero(np.isfinite(values))
    order = np.argsort(links[epoch, slot], kind="stable")
    epoch, slot = epoch[order], slot[order]
    return epoch, links[epoch, slot], values[epoch, slot]


def wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + math.pi) % (2 * math.pi) - math.pi


def _second_differences(
    time: np.ndarray, links: np.ndarray, values: np.ndarray, is_angle: bool
) -> tuple[np.ndarray, ...]:
    """How far each value lies off the line between its neighbours, in units of the noise; its epoch; the jumps."""
    epoch, link, value = series(links, values)
    jumps, steps = wrapped(np.diff(value)) if is_angle else np.diff(value), np.diff(time[epoch])
    follows = np.diff(link) == 0
    inner = follows[1:] & follows[:-1]
    share = steps[:-1][inner] / (steps[:-1] + steps[1:])[inner]
    differences = (1 - share) * jumps[:-1][inner] - share * jumps[1:][inner]
    return differences / np.sqrt(1 + share**2 + (1 - share) ** 2), epoch[1:-1][inner], jumps[follows]


def _size(errors: np.ndarray) -> float:
    if len(errors) < TUNING.fewest_differences:
        return math.inf
    return float(np.quantile(np.abs(errors), 0.75)) / _UPPER_QUARTILE


def white_noise(time_ns: Tensor, values: Tensor) -> float:
    """Of series ``[T, n]``, from one epoch to the next; infinite if they are too short to show it."""
    time, numbers = (time_ns - time_ns[0]).numpy() / 1e9, np.indices(values.shape)[1]
    return _size(_second_differences(time, numbers, values.numpy(), False)[0])


def _scatter(
    time: np.ndarray,
    rounds: np.ndarray,
    links: np.ndarray,
    columns: np.ndarray,
    is_angle: bool,
    stated: Stated | None,
) -> Scatter:
    found = [_second_differences(time, links, column, is_angle) for column in np.moveaxis(columns, -1, 0)]
    differences, epoch, jumps = map(np.concatenate, zip(*found, strict=True))
    white, floor = _size(differences), 0.0
    epochs = (links >= 0).any(-1).sum()
    has_origin = not is_angle and (columns == 0).sum() > 0.5 * epochs  # as differences have, in each epoch
    if not is_angle and len(differences):  # a clock's jumps are shared by the epoch's links
        count = np.bincount(epoch := rounds[epoch])[epoch]
        own = (differences - np.bincount(epoch, differences)[epoch] / count)[count > 1]
        apart = _size(own / np.sqrt(1 - 1 / count[count > 1]))
        white = apart if apart < white / 2 or (has_origin and apart < math.inf) else white
    repeats = (jumps == 0).sum() - has_origin * (columns == 0).sum()
    if (changes := np.abs(jumps[jumps != 0])).size >= 2 and repeats > TUNING.repeats * len(jumps):
        floor = float(np.quantile(changes, 0.25)) / math.sqrt(12)
    if not 0 < max(white, floor) < math.inf:
        white = math.radians(TUNING.usual_stds[1]) if is_angle else TUNING.usual_stds[0]
        white = stated.typical if stated else white
    white = min(max(white, floor, 1e-5), 1 if is_angle else 1e3)
    return Scatter(white, floor, int(np.isfinite(columns).sum()))


def _clutter_density(paths: np.ndarray) -> float | None:
    """From how many further paths the links ``[link, candidate, 5]`` have, and how far from the first."""
    further = np.isfinite(paths[:, 1:]).any(-1)
    if further.any(-1).mean() < TUNING.candidate_share:
        return None
    apart = (paths[:, 1:] - paths[:, :1])[further]
    apart[:, ANGLES] = wrapped(apart[:, ANGLES])
    # As if uniform: ranges lie to one side of the shortest, and angles to both.
    widths = [
        np.nanmedian(np.abs(column)) * (4 if k else 2)
        for k, column in enumerate(apart.T)
        if np.isfinite(column).any()
    ]
    if not widths:
        return None
    return float((further.sum(-1).mean() / np.prod(np.maximum(widths, 1.0))) ** (1 / len(widths)))


def _stated(recording: Recording) -> dict[str, Stated]:
    stds = recording.stds.where(recording.values.isfinite(), math.nan).numpy()
    given = {
        name: own[np.isfinite(own)]
        for name, kind in KINDS.items()
        if np.isfinite(own := stds[..., kind]).any()
    }
    return {
        name: Stated(*np.quantile(own, [0.5, TUNING.poor_quantile]).tolist()) for name, own in given.items()
    }


def summarise(recording: Recording) -> Summary:
    values, links = recording.values[:, :, 0].numpy(), link_numbers(recording)
    rounds = round_numbers(recording.time_ns).numpy()
    time = (recording.time_ns - recording.time_ns[0]).numpy() / 1e9
    measured = recording.values.isfinite().flatten(0, 2).any(0)
    places = recording.panels.pose.tensor()[recording.panel.numpy()[links >= 0], :3]
    stated = _stated(recording)
    return Summary(
        _scatter(time, rounds, series_numbers(recording), values[..., RANGES], False, stated.get("range")),
        _scatter(time, rounds, links, values[..., ANGLES], True, stated.get("angle")),
        has_departures=bool(measured[DEPARTURES].any()),
        has_arrivals=bool(measured[ARRIVALS].any()),
        has_elevations=bool(measured[ELEVATIONS].any()),
        clutter_density=_clutter_density(recording.values.numpy()[links >= 0]),
        sees_orientation=bool(measured[ARRIVALS].any() or (places != places[:1]).any()),
        links=len(np.unique(links[links >= 0])),
        stated=stated,
    )
