"""The noise settings of a file's tracker, as one vector, and their choice by likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch6d._checks import unchecked
from torch6d.filters import (
    Clock,
    ConstantVelocity,
    PredictionChain,
    RandomWalk,
)
from torch6d.recordings._options import Options
from torch6d.recordings._search import Search

# The settings that are searched, as places in one vector.
ACCELERATION, TURN, SPEED, SPIN, CLOCK, RANGE, ANGLE, START = (
    (0, 1, 2),
    (3, 4, 5),
    (6,),
    (7,),
    (8, 9),
    (10,),
    (11,),
    (12,),
)
FIRST_GUESS = (*[1.0] * 3, *[0.3] * 3, 15.0, 1.0, 0.01, 0.01, 0.1, math.radians(2), 1.0)
_BOUNDS = (
    (*[1e-3] * 6, 0.1, 0.01, 1e-3, 1e-3, 1e-5, 1e-5, 1),
    (*[1e3] * 3, *[100] * 3, 50, 10, 1e3, 1e3, 100, 1, 100),
)
_STEP = math.sqrt(10)


def motion_for(rows: Tensor, options: Options, biases: Tensor | None = None) -> nn.Module:
    initial = rows[..., [*SPEED * 3, *SPIN * 3]]
    layers: list[nn.Module] = [ConstantVelocity(rows[..., :6], planar=options.planar, initial_std=initial)]
    if options.clock_bias:
        layers.append(Clock(rows[..., list(CLOCK)]))
    if options.learned is not None:
        layers[0].noise = options.learned.motion.noise
        if options.clock_bias and options.learned.clock is not None:
            layers[1] = options.learned.clock
    if biases is not None:
        layers.append(RandomWalk("range_bias", torch.zeros_like(biases), initial_std=biases))
    return PredictionChain(*layers)


def first_guess(options: Options, range_std: float, angle_std: float) -> Tensor:
    guess = torch.tensor(FIRST_GUESS, dtype=torch.float64, device=options.device)
    given = (
        options.acceleration_std,
        options.turn_std,
        options.range_std or range_std,
        options.angle_std or angle_std,
    )
    for group, value in zip((ACCELERATION, TURN, RANGE, ANGLE), given, strict=True):
        if value is not None:
            guess[list(group)] = value
    if options.learned is not None:
        guess[:6] = options.learned.motion.std
        if options.learned.clock is not None:
            guess[list(CLOCK)] = options.learned.clock.std
    return guess


def choose(
    score: Callable[[Tensor], Tensor],
    guess: Tensor,
    options: Options,
    epochs: int,
    *,
    sensors: Sequence[tuple[int, ...]],
    starts: int = 1,
    thorough: bool = False,
) -> tuple[Tensor, float]:
    """The best settings, and their score."""
    search = Search(score, guess, guess.new_tensor(_BOUNDS), epochs)
    motion: dict[Any, Any] = {}
    if options.acceleration_std is None and options.learned is None:
        motion[ACCELERATION] = (0.03, 0.1, 0.3, 1, 3, 10, 30) if thorough else (0.03, 0.3, 3, 30)
    if options.turn_std is None and options.learned is None:
        motion[TURN] = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3) if thorough else (0.03, 0.3, 3)
    beginnings: dict[Any, Any] = {SPEED: (0.5, 1.5, 5, 15), SPIN: (0.1, 1)}
    with unchecked():
        if starts > 1:
            search.grid({START: range(1, starts + 1)})
        if free_clock := options.clock_bias and getattr(options.learned, "clock", None) is None:
            search.grid({CLOCK: (0.01, 1, 100)})
        search.grid(motion | beginnings if thorough else motion)
        search.climb([*motion, *sensors, *[CLOCK] * free_clock], _STEP)
        if starts > 1:
            search.grid({START: range(1, starts + 1)})
        axes = [(axis,) for group in motion for axis in group]
        search.climb(
            [(0,), (1,)] if options.planar and ACCELERATION in motion else [] if options.planar else axes,
            _STEP,
        )
        search.climb(sensors, math.sqrt(2))
    return search.best, search.best_score


def describe(best: Tensor, options: Options, sensors: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    groups = {"acceleration_std": ACCELERATION, "turn_std": TURN, "initial_speed_std": SPEED, **sensors}
    if options.clock_bias:
        groups["clock_std"] = CLOCK
    return {name: best[list(group)].tolist() for name, group in groups.items()}
