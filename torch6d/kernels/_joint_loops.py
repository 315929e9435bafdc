"""The time loops for filters with extra states: forward, and the smoother's backward sweep."""

import math
from typing import NamedTuple

import numpy as np

from torch6d._rules import ADRIFT_VARIANCE, SETTLED_VARIANCE
from torch6d.kernels import _joint_stages as stages
from torch6d.kernels._blocks import entry
from torch6d.kernels._joint_room import Room, Sensor
from torch6d.kernels._joint_state import (
    Beliefs,
    Motion,
    State,
    add_row,
    apply_transition,
    copy,
    correct,
    load,
    predict,
    store,
    transform_pose_block,
    transpose,
)
from torch6d.kernels._joint_update import (
    CHOICE,
    count_misses,
    update_from_paths,
    update_from_pose,
)
from torch6d.kernels._launch import Kernel, routine

Array = np.ndarray


class Progress(NamedTuple):
    """Where each track stands, so that it can stop for a restart and go on."""

    beliefs: Beliefs
    next_step: Array
    missed: Array


@routine
def _turn_variance(covariance: Array) -> float:
    return covariance[3, 3] + covariance[4, 4] + covariance[5, 5]


@Kernel
def joint_forward(
    first: int,
    last: int,
    room: Room,
    scores: Array,
    reports: Array,
    history: Beliefs,
    progress: Progress,
    motion: Motion,
    sensor: Sensor,
    patience: float,
) -> None:
    """``scores`` is ``[track, step, 4]``: log-likelihood, NIS, dof and misses; ``reports`` ``[…, link, 5]``."""
    state, steps = room.state, scores.shape[1]
    for track in range(first, last):
        load(state, progress.beliefs, track, 0)
        step, missed = progress.next_step[track], progress.missed[track]
        while step < steps and missed < patience:
            score, report = scores[track, step], reports[track, step]
            for link in range(len(report)):
                report[link, CHOICE] = -1.0
            if entry(motion.active, track, step)[0]:
                predict(state, motion, track, step)
                if len(sensor.anchors):
                    update_from_paths(room, sensor, track, step, score, report)
                    missed = count_misses(sensor, track, step, report, missed)
                    if (
                        _turn_variance(room.prior) > ADRIFT_VARIANCE
                        and _turn_variance(state.covariance) < SETTLED_VARIANCE
                    ):
                        missed = patience if patience < math.inf else missed
                else:
                    update_from_pose(room, sensor, track, step, score)
            score[3] = missed
            if history.poses.shape[1] == steps:
                store(state, history, track, step)
            step += 1
        store(state, progress.beliefs, track, 0)
        progress.next_step[track], progress.missed[track] = step, missed


class SmootherRoom(NamedTuple):
    state: State
    later: State
    gain: Array  # transposed
    product: Array
    error: Array
    correction: Array

    @classmethod
    def empty(cls, size: int) -> "SmootherRoom":
        arrays = [np.zeros(shape) for shape in ((size, size), (size, size), size, size)]
        return cls(State.empty(size), State.empty(size), *arrays)


@routine
def _solve_in_place(matrix: Array, right: Array) -> None:
    """``right ← matrix⁻¹·right``, by elimination, which needs no pivoting for a positive matrix."""
    size = len(matrix)
    for k in range(size):
        scale = 1 / matrix[k, k] if matrix[k, k] > 0 else math.nan
        for i in range(k + 1, size):
            factor = -matrix[i, k] * scale
            add_row(matrix[i, k + 1 :], factor, matrix[k, k + 1 :])
            add_row(right[i], factor, right[k])
        for j in range(size):
            matrix[k, j], right[k, j] = matrix[k, j] * scale, right[k, j] * scale
    for k in range(size - 1, 0, -1):
        for i in range(k):
            add_row(right[i], -matrix[i, k], right[k])


@routine
def _add_product(target: Array, transposed: Array, right: Array) -> None:
    for k in range(len(right)):
        for i in range(len(target)):
            add_row(target[i], transposed[k, i], right[k])


@routine
def _smooth_step(room: SmootherRoom, filtered: Beliefs, motion: Motion, track: int, step: int) -> None:
    """From the filtered belief in ``room.state`` and the next smoothed one in ``room.later``."""
    state, later = room.state, room.later
    copy(state.covariance, room.gain)
    predict(state, motion, track, step + 1)
    apply_transition(state, room.gain, motion, entry(motion.dt, track, step + 1)[0])
    stages.local((state.pose, later.pose), (room.error, later.by_pose))
    transform_pose_block(later, later.covariance)
    for i in range(len(room.error)):
        add_row(later.covariance[i], -1.0, state.covariance[i])
        if i >= 6:
            room.error[i] = later.mean[i] - state.mean[i]
    _solve_in_place(state.covariance, room.gain)

    load(state, filtered, track, step)
    room.product[:], room.correction[:] = 0.0, 0.0
    _add_product(room.product, room.gain, later.covariance)
    transpose(room.product)
    _add_product(state.covariance, room.gain, room.product)
    for i in range(len(room.error)):
        add_row(room.correction, room.error[i], room.gain[i])
    correct(state, room.correction)


@Kernel
def joint_smoother(
    first: int,
    last: int,
    room: SmootherRoom,
    restarted: Array,
    filtered: Beliefs,
    smoothed: Beliefs,
    motion: Motion,
) -> None:
    steps = filtered.poses.shape[1]
    for track in range(first, last):
        for step in range(steps - 1, -1, -1):
            load(room.state, filtered, track, step)
            if step < steps - 1 and not entry(restarted, track, step + 1)[0]:
                if entry(motion.active, track, step + 1)[0]:
                    load(room.later, smoothed, track, step + 1)
                    _smooth_step(room, filtered, motion, track, step)
                else:
                    load(room.state, smoothed, track, step + 1)
            store(room.state, smoothed, track, step)
