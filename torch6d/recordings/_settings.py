"""The noise settings of a file's tracker, as one vector, so that candidates can run as a batch."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch6d.recordings._options import Options
from torch6d.recordings._search import Group

# A state whose standard deviation is this small is left out; a clock whose noise is this large is new at each epoch.
OFF, FREE = 1e-9, 1e12
_TABLE: list[tuple[float, float, float]] = []


def _settings(*rows: tuple[float, float, float]) -> Group:
    """Places in the vector, for settings given as first guess, least and most."""
    _TABLE.extend(rows)
    return tuple(range(len(_TABLE) - len(rows), len(_TABLE)))


ACCELERATION = _settings(*[(1.0, 1e-3, 1e3)] * 3)
TURN = _settings(*[(0.3, 1e-3, 100)] * 3)
SPEED = _settings((15.0, 0.1, 50))
SPIN = _settings((1.0, 0.01, 10))
CLOCK = _settings((0.01, 1e-3, FREE), (0.01, 1e-3, 1e3))
FIRST_DRIFT = _settings((10.0, 10, 1e4))
RANGE = _settings((0.1, 1e-5, 100))
ANGLE = _settings((math.radians(2), 1e-5, 1))
RATE = _settings((0.3, 1e-4, 100))
START = _settings((1, 1, 1000))  # which of the priors, counted from one
# Errors that last. The memory (s) serves both of the slow ones.
RANGE_SCALE = _settings((OFF, OFF, 0.3))
RANGE_BIAS = _settings((OFF, OFF, 100))
RANGE_ERROR = _settings((OFF, OFF, 100))
ANGLE_ERROR = _settings((OFF, OFF, 0.5))
MEMORY = _settings((3.0, 0.1, 1e3))
# The first biases and scales are those of a calibrated sensor, and can only widen.
IMU = _settings((0.003, 1e-4, 1), (0.05, 3e-3, 30), (1e-4, 1e-5, 0.01), (1e-3, 1e-4, 0.3))
IMU_START = _settings((0.003, 0.003, 0.3), (0.2, 0.2, 2), (0.03, 0.03, 0.1))
ODOMETRY = _settings(*[(guess, 1e-4, 3) for guess in (0.01, 0.003, 0.03, 0.003, 0.01, 0.01)])
ODOMETRY_START = _settings((0.005, 0.005, 0.5), (1e-3, 1e-3, 0.1))

DEFAULTS, LEAST, MOST = zip(*_TABLE, strict=True)
DEFAULT_RANGE_STD, DEFAULT_ANGLE_STD = DEFAULTS[RANGE[0]], DEFAULTS[ANGLE[0]]


def is_on(rows: Tensor, group: Group) -> bool:
    return bool((rows[..., list(group)] > 1e3 * OFF).any())


def first_guess(
    options: Options, range_std: float = DEFAULT_RANGE_STD, angle_std: float = DEFAULT_ANGLE_STD
) -> Tensor:
    guess = torch.tensor(DEFAULTS, dtype=torch.float64, device=options.device)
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
        guess[list(ACCELERATION + TURN)] = options.learned.motion.std
        if options.learned.clock is not None:
            guess[list(CLOCK)] = options.learned.clock.std
    return guess


_OF_MOTION = {
    "twist": {"acceleration_std": ACCELERATION, "turn_std": TURN, "initial_speed_std": SPEED},
    "world": {"world_acceleration_std": ACCELERATION, "initial_speed_std": SPEED},
    "imu": {"imu_std": IMU, "initial_imu_std": IMU_START, "initial_speed_std": SPEED},
    "odometry": {"odometry_std": ODOMETRY, "initial_odometry_std": ODOMETRY_START},
}
_LASTING = {
    "range_scale_std": RANGE_SCALE,
    "range_bias_std": RANGE_BIAS,
    "range_error_std": RANGE_ERROR,
    "angle_error_std": ANGLE_ERROR,
}


def describe(best: Tensor, options: Options, sensors: Mapping[str, Group]) -> dict[str, Any]:
    groups = {**_OF_MOTION[options.motion], **sensors}
    if options.clock_bias and best[CLOCK[0]] < FREE:
        groups["clock_std"] = CLOCK
    groups |= {name: group for name, group in _LASTING.items() if is_on(best, group)}
    if is_on(best, RANGE_ERROR + ANGLE_ERROR):
        groups["error_time"] = MEMORY
    return {name: best[list(group)].tolist() for name, group in groups.items()}
