"""Chooses a motion model and its noise, for any kind of measurement."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch6d.recordings import _settings as settings
from torch6d.recordings._options import Options
from torch6d.recordings._search import Group, Search, lattice
from torch6d.recordings._settings import ACCELERATION, CLOCK, IMU, ODOMETRY, SPEED, SPIN, TURN

STEP = math.sqrt(10)
# A move must gain this much log-likelihood, and this much more for each epoch, to be worth making.
_LEAST_GAIN, _LEAST_GAIN_IN_EPOCH = 1.5, 0.003
# Good data overrules a narrow prior on a constant anyway, while a wide one lets the constant soak up what the model
# lacks. So such a prior widens only for the log-likelihood of a value some seven deviations off.
_WIDENING_COST = 25.0
_FIRST_SPREADS = {"imu": settings.IMU_START, "odometry": settings.ODOMETRY_START}
_FINE_GRID = {
    ACCELERATION: (0.03, 0.1, 0.3, 1, 3, 10, 30),
    TURN: (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3),
    SPEED: (0.5, 1.5, 5, 15),
    SPIN: (0.1, 1),
}
_MOST_FOR_FINE = 500  # links, for which that grid takes under a second

Grid = dict[Group, Sequence[float]]


class NoiseChoice:
    """``sensors`` are the measurement noises to choose, each with its least value."""

    def __init__(
        self, score: Callable[[Tensor], Tensor], options: Options, epochs: int, sensors: dict[Group, float]
    ) -> None:
        floors = {group: max(least, settings.LEAST[group[0]]) for group, least in sensors.items()}
        least = settings.changed(torch.tensor(settings.LEAST, dtype=torch.float64), floors)
        self.options, self.sensors, self._epochs = options, list(sensors), epochs
        # What a step in a stream's noise must gain; else it would grow until the track follows lasting errors.
        self.stream_cost = 0.0
        self.search = Search(
            score,
            torch.stack([least, least.new_tensor(settings.MOST)]),
            _LEAST_GAIN + _LEAST_GAIN_IN_EPOCH * epochs,
        )

    def _motion_grid(self, row: Tensor) -> Grid:
        options, motion = self.options, settings.motion_of(row)
        if motion == "imu":
            return {IMU[:1]: (0.003, 0.03), IMU[1:2]: (0.03, 0.3, 3)}
        if motion == "odometry":
            return {ODOMETRY[::2]: (0.01, 0.03, 0.1), ODOMETRY[1::2]: (0.001, 0.01, 0.1)}
        grid: Grid = {}
        if options.acceleration_std is None and options.learned is None:
            grid[ACCELERATION] = 0.03, 0.3, 3, 30
        if options.turn_std is None and options.learned is None and settings.is_on(row, TURN):
            grid[TURN] = 0.03, 0.3, 3
        return grid

    def _single_settings(self, row: Tensor) -> list[Group]:
        motion, grid = settings.motion_of(row), self._motion_grid(row)
        is_level = settings.is_on(row, settings.LEVEL)
        if motion in _FIRST_SPREADS:
            return [(place,) for place in (IMU if motion == "imu" else ODOMETRY)]
        groups: Any = []
        if ACCELERATION in grid:
            # The world's x and y are arbitrary; the body's are not.
            groups += [ACCELERATION[:1], ACCELERATION[1:2]] if motion == "body" else [ACCELERATION[:2]]
            groups += [ACCELERATION[2:]] * (not is_level)
        if TURN in grid:
            groups += [TURN[2:], *[TURN[:1], TURN[1:2]] * (motion == "body" and not is_level)]
        return groups

    def _climb_motion(self, row: Tensor, groups: list[Group], others: list[Group], factor: float) -> Tensor:
        if not (self.stream_cost and self.options.has_stream):
            return self.search.climb(row, [*groups, *others], factor)
        return self.search.climb(self.search.climb(row, groups, factor, self.stream_cost), others, factor)

    def survey(self, row: Tensor, links_with_candidates: int = 0) -> Tensor:
        """From far off. Among candidates, a start or a noise that is too loose loses the track to a reflection."""
        grid: Any = self._motion_grid(row)
        if links_with_candidates > _MOST_FOR_FINE and not self.options.has_stream:
            grid[SPEED + SPIN] = settings.FIRST_SPEEDS
        elif links_with_candidates and not self.options.has_stream:
            grid = {group: values for group, values in _FINE_GRID.items() if group in (*grid, SPEED, SPIN)}
        best = self.search.best(row, lattice(row, grid))
        cost = self.stream_cost * self.options.has_stream
        return self.settle(best if self.search.score(best) > self.search.score(row) + cost else row)

    def settle(self, row: Tensor) -> Tensor:
        clock = [CLOCK] * (settings.has_drift(row) and self.options.learned_clock is None)
        row = self._climb_motion(row, list(self._motion_grid(row)), [*self.sensors, *clock], STEP)
        return self.search.climb(row, self.sensors, math.sqrt(2))

    def polish(self, row: Tensor) -> Tensor:
        search, motion = self.search, settings.motion_of(row)
        if motion in ("body", "world") and self._epochs < 1000:  # only then does the start matter
            first: Grid = {SPEED: (0.5, 1.5, 5, 15, 50), SPIN: (0.1, 1) if motion == "body" else (1,)}
            row = search.best(row, lattice(row, first))
        spreads = [(place,) for place in _FIRST_SPREADS.get(motion, ())]
        row = search.climb(row, spreads, 10, _WIDENING_COST + self.stream_cost)
        biases = [group for group in (settings.RANGE_BIAS, settings.ANGLE_BIAS) if settings.is_on(row, group)]
        for group in biases:
            row = search.best(lattice(row, {group: (row[group[0]] / row.new_tensor([1, STEP])).tolist()}))
        row = self._climb_motion(row, self._single_settings(row), biases, STEP)
        row = self._climb_motion(row, list(self._motion_grid(row)), self.sensors, math.sqrt(2))
        return search.climb(row, self.sensors, 2**0.25)
