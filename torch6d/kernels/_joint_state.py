"""One track's joint state inside a kernel: its working memory, prediction and correction."""

from typing import NamedTuple

import numpy as np

from torch6d.kernels import _joint_stages as stages
from torch6d.kernels._blocks import entry
from torch6d.kernels._launch import routine

Array = np.ndarray


class Motion(NamedTuple):
    """Arrays are ``[track or 1, step or 1, number]``. A place in the joint state is −1 where there is none."""

    increments: Array
    dt: Array
    active: Array
    density: Array  # the odometry's Q, or the acceleration's spectral density
    wander: Array  # for each entry of the joint state, its variance's growth in a second
    planar: Array  # one number
    twist_at: int
    clock_at: int


class State(NamedTuple):
    pose: Array
    mean: Array  # [n]; the first six entries are unused
    covariance: Array
    by_pose: Array
    by_twist: Array
    noise: Array
    rows: Array  # [6, n], spare

    @classmethod
    def empty(cls, size: int) -> "State":
        return cls(
            *[np.zeros(shape) for shape in (7, size, (size, size), (6, 6), (6, 6), (3, 6, 6), (6, size))]
        )


@routine
def copy(source: Array, target: Array) -> None:
    """Between contiguous arrays of any shapes."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@routine
def add_row(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@routine
def transpose(matrix: Array) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]


@routine
def mirror(matrix: Array) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@routine
def _transform_pose_rows(state: State, matrix: Array, twist_at: int) -> None:
    state.rows[:] = 0.0
    for i in range(6):
        for k in range(6):
            add_row(state.rows[i], state.by_pose[i, k], matrix[k])
            if twist_at >= 0:
                add_row(state.rows[i], state.by_twist[i, k], matrix[twist_at + k])
    copy(state.rows, matrix)


@routine
def transform_pose_block(state: State, matrix: Array) -> None:
    """``matrix ← T·matrix·Tᵀ``, for ``T = state.by_pose`` on the pose's axes."""
    for _ in range(2):
        _transform_pose_rows(state, matrix, -1)
        transpose(matrix)
    mirror(matrix)


@routine
def apply_transition(state: State, matrix: Array, motion: Motion, dt: float) -> None:
    """``matrix ← F·matrix``, for the step last predicted."""
    _transform_pose_rows(state, matrix, motion.twist_at)
    if motion.clock_at >= 0:
        add_row(matrix[motion.clock_at], dt, matrix[motion.clock_at + 1])


@routine
def predict(state: State, motion: Motion, track: int, step: int) -> None:
    interval, density = entry(motion.dt, track, step), entry(motion.density, track, step)
    dt, twist, clock, covariance = interval[0], motion.twist_at, motion.clock_at, state.covariance
    if twist >= 0:
        given = (state.pose, state.mean[twist:], interval, density, motion.planar)
        stages.move_by_twist(given, (state.pose, state.by_pose, state.by_twist, state.noise))
    else:
        stages.move_by_increment(
            (state.pose, entry(motion.increments, track, step)), (state.pose, state.by_pose)
        )
        copy(density, state.noise)
    for _ in range(2):
        apply_transition(state, covariance, motion, dt)
        transpose(covariance)

    for i in range(6):
        for j in range(6):
            covariance[i, j] += state.noise[0, i, j]
            if twist >= 0:
                covariance[twist + j, i] += state.noise[1, i, j]
                covariance[twist + i, twist + j] += state.noise[2, i, j]
    wander = entry(motion.wander, track, 0)
    for i in range(6, len(covariance)):
        covariance[i, i] += dt * wander[i]
    if clock >= 0:
        state.mean[clock] += dt * state.mean[clock + 1]
        covariance[clock, clock] += wander[clock + 1] * dt**3 / 3
        covariance[clock + 1, clock] += wander[clock + 1] * dt**2 / 2
    mirror(covariance)


@routine
def correct(state: State, correction: Array) -> None:
    """Apply a correction, whose covariance is already in the state."""
    stages.retract((state.pose, correction), (state.pose, state.by_pose))
    add_row(state.mean[6:], 1.0, correction[6:])
    transform_pose_block(state, state.covariance)


class Beliefs(NamedTuple):
    """Each ``[track, step or 1, number]``."""

    poses: Array
    extras: Array
    covariances: Array


@routine
def load(state: State, beliefs: Beliefs, track: int, step: int) -> None:
    copy(entry(beliefs.poses, track, step), state.pose)
    copy(entry(beliefs.extras, track, step), state.mean[6:])
    copy(entry(beliefs.covariances, track, step), state.covariance)


@routine
def store(state: State, beliefs: Beliefs, track: int, step: int) -> None:
    copy(state.pose, entry(beliefs.poses, track, step))
    copy(state.mean[6:], entry(beliefs.extras, track, step))
    copy(state.covariance, entry(beliefs.covariances, track, step))
