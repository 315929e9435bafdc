"""The joint kernel's inputs and scratch space, and the linear algebra on a measurement's rows."""

import math
from typing import NamedTuple

import numpy as np

from torch6d.kernels._blocks import entry
from torch6d.kernels._joint_state import State, add_row
from torch6d.kernels._launch import routine

Array = np.ndarray
# A whitened row: six entries for the pose, then these.
OFFSET, VALUE = 6, 7


class Sensor(NamedTuple):
    """Data is ``[track or 1, step or 1, number]``. A pose sensor has no anchors, and uses the first four."""

    parameters: Array
    information: Array
    valid: Array
    kinds: Array  # for a pose sensor, whether its matrix is information
    anchor_index: Array
    panel_index: Array
    anchors: Array
    panels: Array
    gates: Array  # by degrees of freedom
    narrowest_gates: Array
    cores: Array
    precision: Array
    clock_at: int
    bias_at: int
    loss: int
    max_iterations: int
    tolerance: float
    clutter_density: float  # 0 for none


class Room(NamedTuple):
    state: State
    prior: Array  # the predicted covariance
    correction: Array
    previous: Array
    gain: Array
    pose: Array
    information: Array
    predicted: Array
    geometry: Array
    residual: Array
    jacobian: Array
    spread: Array  # [7, 7]
    measured: Array  # [link, candidate, 7]
    roots: Array  # [link, candidate, 7, 7]
    sizes: Array  # [link, candidate, 2]: log-determinant and rank
    rows: Array  # [7, 8]

    @classmethod
    def empty(cls, size: int, links: int, candidates: int) -> "Room":
        paths = links, candidates
        shapes = (size, size), size, size, size, 7, 49, 7, (7, 6), 7, (7, 6), (7, 7)
        return cls(
            State.empty(size),
            *[np.zeros(shape) for shape in (*shapes, (*paths, 7), (*paths, 7, 7), (*paths, 2), (7, 8))],
        )


@routine
def link_of(sensor: Sensor, track: int, step: int, link: int) -> tuple[int, int, int]:
    """The anchor, the panel, and the place of the link's bias."""
    anchor, panel = (
        int(entry(sensor.anchor_index, track, step)[link]),
        int(entry(sensor.panel_index, track, step)[link]),
    )
    anchor, panel = min(max(anchor, 0), len(sensor.anchors) - 1), min(max(panel, 0), len(sensor.panels) - 1)
    return anchor, panel, sensor.bias_at + anchor * len(sensor.panels) + panel if sensor.bias_at >= 0 else -1


@routine
def range_offset(values: Array, clock: int, bias: int) -> float:
    return (values[clock] if clock >= 0 else 0.0) + (values[bias] if bias >= 0 else 0.0)


@routine
def along(row: Array, values: Array, clock: int, bias: int) -> float:
    total = row[OFFSET] * range_offset(values, clock, bias)
    for i in range(6):
        total += row[i] * values[i]
    return total


@routine
def _times_covariance(row: Array, covariance: Array, clock: int, bias: int, result: Array) -> None:
    result[:] = 0.0
    for i in range(6):
        add_row(result, row[i], covariance[i])
    for place in (clock, bias):
        if place >= 0:
            add_row(result, row[OFFSET], covariance[place])


@routine
def variance_between(first: Array, second: Array, covariance: Array, clock: int, bias: int) -> float:
    total = 0.0
    for i in range(6):
        total += first[i] * along(second, covariance[i], clock, bias)
    for place in (clock, bias):
        if place >= 0:
            total += first[OFFSET] * along(second, covariance[place], clock, bias)
    return total


@routine
def whiten(room: Room, root: Array, rank: int) -> float:
    """Fill the rows from the residual and its Jacobian; give the squared error."""
    squared = 0.0
    for k in range(rank):
        row = room.rows[k]
        row[:] = 0.0
        row[OFFSET] = root[k, 0]
        for i in range(7):
            if root[k, i] != 0:
                row[VALUE] += root[k, i] * room.residual[i]
                for j in range(6):
                    row[j] += root[k, i] * room.jacobian[i, j]
        squared += row[VALUE] ** 2
    return squared


@routine
def absorb(room: Room, rank: int, weight: float, clock: int, bias: int) -> tuple[float, float]:
    """Kalman updates from the rows; give what they add to the NIS and to the log-determinant."""
    covariance, gain, nis, determinant = room.state.covariance, room.gain, 0.0, 1.0
    for k in range(rank):
        row = room.rows[k]
        _times_covariance(row, covariance, clock, bias, gain)
        variance = 1 / weight + along(row, gain, clock, bias)
        surprise = row[VALUE] - along(row, room.correction, clock, bias)
        add_row(room.correction, surprise / variance, gain)
        for i in range(len(gain)):
            add_row(covariance[i], -gain[i] / variance, gain)
        nis, determinant = nis + surprise**2 / variance, determinant * variance * weight
    return nis, math.log(determinant)
