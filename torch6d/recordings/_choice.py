"""The order in which a file's settings are searched."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torch6d._checks import unchecked
from torch6d.recordings import _settings as settings
from torch6d.recordings._options import Options
from torch6d.recordings._search import Group, Search
from torch6d.recordings._settings import ACCELERATION, CLOCK, IMU, ODOMETRY, SPEED, SPIN, START, TURN

_STEP = math.sqrt(10)
# Good data overrules a narrow prior on a constant anyway, while a wide one lets the constant soak up what the model
# lacks. So such a prior widens only for the log-likelihood of a value some seven deviations off.
_WIDENING_COST = 25.0
_FIRST_SPREADS = {"imu": settings.IMU_START, "odometry": settings.ODOMETRY_START}

Grid = dict[Group, Sequence[float]]


def _motion_grid(options: Options, thorough: bool) -> Grid:
    if options.motion == "imu":
        return {IMU[:1]: (0.003, 0.03), IMU[1:2]: (0.03, 0.3, 3)}
    if options.motion == "odometry":
        return {ODOMETRY[::2]: (0.01, 0.03, 0.1), ODOMETRY[1::2]: (0.001, 0.01, 0.1)}
    grid: Grid = {}
    if options.acceleration_std is None and options.learned is None:
        grid[ACCELERATION] = (0.03, 0.1, 0.3, 1, 3, 10, 30) if thorough else (0.03, 0.3, 3, 30)
    if options.turn_std is None and options.learned is None and options.motion == "twist":
        grid[TURN] = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3) if thorough else (0.03, 0.3, 3)
    return grid


def _single_settings(options: Options, grid: Grid) -> list[Group]:
    places: Any = [place for group in grid for place in group]
    if options.motion == "imu":
        places = IMU
    elif options.motion == "odometry":
        places = ODOMETRY
    elif options.planar:
        places = ACCELERATION[:2] if ACCELERATION in grid else ()
    return [(place,) for place in places]


def choose(
    score: Callable[[Tensor], Tensor],
    guess: Tensor,
    options: Options,
    epochs: int,
    *,
    sensors: Sequence[Group],
    starts: int = 1,
    thorough: bool = False,
    lasting: Mapping[Group, Callable[[Tensor], float]] | None = None,
) -> tuple[Tensor, float]:
    """The best settings, and their score. ``lasting`` names states to try, each with a first size from the settings."""
    search = Search(score, guess, guess.new_tensor([settings.LEAST, settings.MOST]), epochs)
    motion, lasting = _motion_grid(options, thorough), lasting or {}
    beginnings: Grid = (
        {SPEED: (0.5, 1.5, 5, 15), SPIN: (0.1, 1)} if thorough and options.motion == "twist" else {}
    )
    has_clock = options.clock_bias and getattr(options.learned, "clock", None) is None
    with unchecked():
        if starts > 1:
            search.grid({START: range(1, starts + 1)})
        if has_clock and guess[CLOCK[0]] < settings.FREE:
            search.grid({CLOCK: (0.01, 1, 100), settings.FIRST_DRIFT: (10, 1000)})
            search.attempt(CLOCK[:1], [settings.FREE])
        has_clock = has_clock and bool(search.best[CLOCK[0]] < settings.FREE)
        if settings.RANGE_SCALE in lasting:  # first, since no white noise can stand in for it
            search.attempt(settings.RANGE_SCALE, [lasting[settings.RANGE_SCALE](search.best)])
        search.grid(motion | beginnings)
        search.climb([*motion, *sensors, *[CLOCK] * has_clock], _STEP)
        if starts > 1:
            search.grid({START: range(1, starts + 1)})
        search.climb([(place,) for place in _FIRST_SPREADS.get(options.motion, ())], 10, _WIDENING_COST)
        for group, size in lasting.items():
            if not settings.is_on(search.best, group):
                search.attempt(group, [size(search.best) / _STEP, size(search.best)])
        states = [group for group in lasting if settings.is_on(search.best, group)]
        if settings.is_on(search.best, settings.RANGE_ERROR + settings.ANGLE_ERROR):
            states.append(settings.MEMORY)
        search.climb([*_single_settings(options, motion), *states, *(sensors if states else ())], _STEP)
        search.climb(sensors, math.sqrt(2))
    return search.best, search.best_score
