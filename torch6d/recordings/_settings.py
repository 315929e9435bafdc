"""A file's model and its noise as one row of positive numbers, so that candidates can run as a batch."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch6d.recordings._options import Options
from torch6d.recordings._search import Group

# A state whose standard deviation is this small is left out; one that is this large is unknown.
OFF, FREE = 1e-9, 1e12
MOTIONS = "body", "world", "imu", "odometry"
_TABLE: list[tuple[float, float, float]] = []


def _settings(*rows: tuple[float, float, float]) -> Group:
    """Places in the row, for settings given as first guess, least and most."""
    _TABLE.extend(rows)
    return tuple(range(len(_TABLE) - len(rows), len(_TABLE)))


# Choices from a list, counted from one.
MOTION, START, HEIGHT = (_settings((1, 1, 1000)) for _ in range(3))
LEVEL = _settings((OFF, OFF, 1))
ACCELERATION = _settings(*[(1.0, 1e-3, 1e3)] * 3)
TURN = _settings(*[(0.3, 1e-3, 100)] * 3)
SPEED = _settings((15.0, 0.1, 150))
SPIN = _settings((1.0, 0.01, 10))
CLOCK = _settings((OFF, OFF, FREE), (OFF, OFF, 1e3))
FIRST_CLOCK = _settings((OFF, OFF, FREE), (OFF, OFF, 1e4))
RANGE = _settings((0.1, 1e-5, 1e3))
ANGLE = _settings((math.radians(2), 1e-5, 1))
RATE = _settings((0.3, 1e-4, 100))
RANGE_SCALE = _settings((OFF, OFF, 0.3))
RANGE_BIAS = _settings((OFF, OFF, 1e3))
ANGLE_BIAS = _settings((OFF, OFF, 0.5))
# The first biases and scales are those of a calibrated sensor, and can only widen.
IMU = _settings((0.003, 1e-3, 1), (0.05, 1e-2, 30), (1e-4, 1e-5, 0.01), (1e-3, 1e-4, 0.3))
IMU_START = _settings((0.003, 0.003, 0.3), (0.2, 0.2, 2), (0.03, 0.03, 0.1))
ODOMETRY = _settings(*[(guess, 1e-4, 3) for guess in (0.01, 0.003, 0.03, 0.003, 0.01, 0.01)])
ODOMETRY_START = _settings((0.005, 0.005, 0.5), (1e-3, 1e-3, 0.1))

DEFAULTS, LEAST, MOST = zip(*_TABLE, strict=True)
DEFAULT_RANGE_STD, DEFAULT_ANGLE_STD = DEFAULTS[RANGE[0]], DEFAULTS[ANGLE[0]]

# The values of ``CLOCK + FIRST_CLOCK``.
NO_CLOCK, FIXED_OFFSET, FREE_CLOCK = (OFF,) * 4, (OFF, OFF, FREE, OFF), (FREE, OFF, FREE, OFF)
DRIFTING_CLOCKS = (0.01, 0.01, FREE, 10.0), (1.0, 1.0, FREE, 1e3)
# The values of ``SPEED + SPIN``: a walker's, and anything.
FIRST_SPEEDS = (1.0, 0.3), (15.0, 1.0)


def is_on(rows: Tensor, group: Group) -> bool:
    return bool((rows[..., list(group)] > 1e3 * OFF).any())


def changed(row: Tensor, changes: Mapping[Group, Any]) -> Tensor:
    row = row.clone()
    for group, value in changes.items():
        row[..., list(group)] = torch.as_tensor(value, dtype=row.dtype)
    return row


def index_of(rows: Tensor, choice: Group) -> Tensor:
    return rows[..., choice[0]].round().long() - 1


def motion_of(rows: Tensor) -> str:
    """Of the first row; those of a batch agree in this and in ``LEVEL``."""
    return MOTIONS[int(index_of(rows, MOTION).flatten()[0])]


def with_motion(row: Tensor, motion: str) -> Tensor:
    return changed(row, {MOTION: MOTIONS.index(motion) + 1})


def every_start(row: Tensor, count: int) -> Tensor:
    return changed(row.repeat(count, 1), {START: torch.arange(1, count + 1)[:, None]})


def has_free_clock(rows: Tensor) -> Tensor:
    return rows[..., CLOCK[0]] >= FREE


def has_drift(row: Tensor) -> bool:
    return is_on(row, FIRST_CLOCK[1:])


def first_guess(options: Options, range_std: float, angle_std: float) -> Tensor:
    given = {
        ACCELERATION: options.acceleration_std,
        TURN: options.turn_std,
        RANGE: options.range_std or range_std,
        ANGLE: options.angle_std or angle_std,
        LEVEL: 1 if options.planar else None,
    }
    guess = torch.tensor(DEFAULTS, dtype=torch.float64)
    guess = changed(guess, {group: value for group, value in given.items() if value is not None})
    if options.learned is not None:
        guess = changed(guess, {ACCELERATION + TURN: options.learned.motion.std.cpu()})
    return with_motion(guess, options.motion or "body")


_OF_MOTION = {
    "body": {"acceleration_std": ACCELERATION, "turn_std": TURN, "initial_speed_std": SPEED},
    "world": {
        "world_acceleration_std": ACCELERATION,
        "orientation_std": TURN[2:],
        "initial_speed_std": SPEED,
    },
    "imu": {"imu_std": IMU, "initial_imu_std": IMU_START, "initial_speed_std": SPEED},
    "odometry": {"odometry_std": ODOMETRY, "initial_odometry_std": ODOMETRY_START},
}
_OPTIONAL = {"range_scale_std": RANGE_SCALE, "range_bias_std": RANGE_BIAS, "angle_bias_std": ANGLE_BIAS}


def describe(best: Tensor, sensors: Mapping[str, Group]) -> dict[str, Any]:
    groups = {**_OF_MOTION[motion_of(best)], **sensors, **_OPTIONAL}
    if has_drift(best):
        groups["clock_std"] = CLOCK
    return {name: best[list(group)].tolist() for name, group in groups.items() if is_on(best, group)}
