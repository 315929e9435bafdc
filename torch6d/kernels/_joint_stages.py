"""Scalar stages for filters with extra states. They mirror ``filters._motion`` and ``radio._residuals``."""

from functools import partial

import numpy as np

from torch6d._rules import AZIMUTH, CHANNEL_BLOCKS, COINCIDENT, COSINES, POLE_GUARD, SPHERE
from torch6d.kernels import _lie as lie
from torch6d.kernels._graph import Node, select, sqrt
from torch6d.kernels._matrix import (
    Array,
    choose,
    identity,
    inverse,
    pivoted_root,
    sandwich,
    symmetrize,
    vector,
)
from torch6d.kernels._pose_stages import POSE, PRECISION, Parts
from torch6d.kernels._stage import MATRIX, SCALAR, stage

scalar_stage = partial(stage, lanes=1)
_TINY = float(np.finfo(float).eps) ** (1 / 3)


def _block_diagonal(*blocks: Array) -> Array:
    matrix, start = identity(sum(map(len, blocks))), 0
    for block in blocks:
        matrix[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return matrix


@scalar_stage(POSE, POSE)
def move_by_increment(pose: Array, increment: Array) -> Parts:
    step = lie.normalize(increment)
    return lie.normalize(lie.compose(pose, step)), lie.inverse_adjoint(step).ravel()


@scalar_stage(POSE, 6, SCALAR, MATRIX, SCALAR)
def move_by_twist(pose: Array, twist: Array, dt: Node, density: Array, planar: Node) -> Parts:
    """The pose, its Jacobians by pose and twist, and the noise's pose, cross and twist blocks."""
    up = lie.rotation_matrix(pose[3:])[2]
    plane = choose(planar > 0, _block_diagonal(identity(3) - np.outer(up, up), np.outer(up, up)), identity(6))
    moved = plane @ twist * dt
    step, by_twist = lie.exp(moved), lie.right_jacobian(moved) * dt
    linear, angular = (identity(3) * (up @ part) + np.outer(up, part) for part in (twist[:3], twist[3:]))
    by_pose = lie.inverse_adjoint(step)
    by_pose[:, 3:] += by_twist @ np.vstack([-linear, angular]) @ lie.hat(up * planar)
    by_twist, density = by_twist @ plane, sandwich(plane, density) * dt
    noise = np.array([sandwich(by_twist, density) / 3, by_twist @ density / 2, density])
    return lie.normalize(lie.compose(pose, step)), by_pose.ravel(), by_twist.ravel(), noise.ravel()


@scalar_stage(POSE, 6)
def retract(pose: Array, twist: Array) -> Parts:
    return lie.normalize(lie.compose(pose, lie.exp(twist))), lie.right_jacobian(twist).ravel()


@scalar_stage(POSE, POSE)
def local(pose: Array, other: Array) -> Parts:
    twist = lie.log(lie.between(pose, lie.normalize(other)))
    return twist, lie.left_jacobian_inverse(-twist).ravel()


@scalar_stage(MATRIX, SCALAR)
def pose_information(raw: Array, is_information: Node) -> Parts:
    """Laid out as channel information with no range, so that one routine takes the roots of both."""
    information = choose(is_information > 0, symmetrize(raw), inverse(symmetrize(raw)))
    return (_block_diagonal(identity(1) * 0.0, information).ravel(),)


@scalar_stage(7, 49, 2)
def clean_path(parameters: Array, information: Array, kinds: Array) -> Parts:
    ends = [choose(end @ end > 0.25, end, identity(3)[0]) for end in (parameters[1:4], parameters[4:])]
    ends = [end / sqrt(end @ end) for end in ends]
    across = [
        identity(3) - choose(_is(kind, SPHERE), np.outer(end, end), 0.0)
        for end, kind in zip(ends, kinds, strict=True)
    ]
    projected = sandwich(_block_diagonal(identity(1), *across), symmetrize(information.reshape(7, 7)))
    return vector(parameters[0], *ends[0], *ends[1]), projected.ravel()


@scalar_stage(49, PRECISION)
def information_root(information: Array, precision: Array) -> Parts:
    rows, log_det, rank = pivoted_root(information.reshape(7, 7), precision, CHANNEL_BLOCKS)
    return rows.ravel(), vector(log_det, rank)


@scalar_stage(POSE, POSE, POSE)
def predict_link(pose: Array, anchor: Array, panel: Array) -> Parts:
    """The direct path's parameters, and their Jacobian by the body-frame error."""
    seen = lie.between(anchor, lie.compose(pose, panel))
    apart = ~(seen[:3] @ seen[:3] < COINCIDENT**2)
    offset, rotation = choose(apart, seen[:3], identity(3)[0]), lie.rotation_matrix(seen[3:])
    distance = sqrt(offset @ offset)
    departure = offset / distance
    arrival = -(rotation.T @ departure)
    across, zero = (identity(3) - np.outer(arrival, arrival)) / distance, identity(3) * 0.0
    jacobian = np.block([[-arrival[None], zero[:1]], [rotation @ across, zero], [-across, lie.hat(arrival)]])
    return vector(distance, *departure, *arrival), choose(
        apart, jacobian @ lie.inverse_adjoint(panel), 0.0
    ).ravel()


def _is(kind: Node, code: int) -> Node:
    return abs(kind - code) < 0.5


def _on_sphere(measured: Array, predicted: Array) -> tuple[Array, Array]:
    cosine = measured @ predicted
    across = predicted - measured * cosine
    sideways = lie.hat(choose(abs(measured[2]) < 0.9, identity(3)[2], identity(3)[0])) @ measured
    across = choose(
        (across @ across < _TINY**3) & (cosine < 0), sideways * (_TINY / sqrt(sideways @ sideways)), across
    )
    sine_squared = across @ across
    near = (sine_squared < _TINY) & (cosine > 0)
    stretch = lie.atan2(sqrt(sine_squared), cosine) / sqrt(sine_squared)
    slope = select(near, -1 / 3 - 2 / 15 * sine_squared, (stretch * cosine - 1) / sine_squared)
    stretch = select(near, 1 + sine_squared * (1 / 6 + 3 / 40 * sine_squared), stretch)
    return -across * stretch, (identity(3) - np.outer(measured, measured)) * stretch + np.outer(
        across * slope, measured
    )


def _lone_angle(direction: Array, is_azimuth: Node) -> tuple[Node, Array]:
    x, y, z = direction
    flat_squared = x * x + y * y + POLE_GUARD
    flat = sqrt(flat_squared)
    angle = lie.atan2(*choose(is_azimuth, (y, select(flat_squared > 2 * POLE_GUARD, x, 1.0)), (z, flat)))
    return angle, choose(
        is_azimuth, vector(-y, x, 0.0) / flat_squared, vector(-x * z / flat, -y * z / flat, flat)
    )


@scalar_stage(7, 2, 7, 42)
def path_residual(measured: Array, kinds: Array, predicted: Array, geometry: Array) -> Parts:
    geometry, first = geometry.reshape(7, 6), identity(3)[0]
    residual, jacobian = measured - predicted, geometry.copy()
    for end, kind in zip((slice(1, 4), slice(4, 7)), kinds, strict=True):
        angle, slope = _lone_angle(predicted[end], _is(kind, AZIMUTH))
        lone = (
            first * lie.wrap_angle(_lone_angle(measured[end], _is(kind, AZIMUTH))[0] - angle),
            np.outer(first, slope),
        )
        flat = choose(kind > COSINES - 0.5, (residual[end], identity(3)), lone)
        residual[end], slope = choose(_is(kind, SPHERE), _on_sphere(measured[end], predicted[end]), flat)
        jacobian[end] = slope @ geometry[end]
    return residual, jacobian.ravel()
