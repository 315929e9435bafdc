"""The stages that move the linear filter into Euler coordinates and back. See ``filters._euler``."""

import math

import numpy as np

from torch6d.kernels import _lie as lie
from torch6d.kernels._graph import Node, select, sqrt
from torch6d.kernels._matrix import Array, choose, identity, sandwich, symmetrize, vector
from torch6d.kernels._pose_stages import LINEAR, POSE, Parts
from torch6d.kernels._stage import MATRIX, SCALAR, stage

_LEAST_COSINE = float(np.finfo(float).eps) ** 0.25


def _coordinates(pose: Array) -> Array:
    x, y, z, w = pose[3:]
    half_sum, half_difference = lie.atan2(z + x, w - y), lie.atan2(z - x, w + y)
    rising, falling = vector(z - x, w + y), vector(z + x, w - y)
    pitch = 2 * lie.atan2(sqrt(rising @ rising), sqrt(falling @ falling)) - math.pi / 2
    return vector(*pose[:3], half_sum + half_difference, pitch, half_sum - half_difference)


def _pose_and_charts(coordinates: Array) -> tuple[Array, Array, Array]:
    """The pose, the Jacobian from coordinates to body-frame error, and its inverse."""
    turns = [
        lie.exp(identity(6)[axis] * angle) for axis, angle in zip((5, 4, 3), coordinates[3:], strict=True)
    ]
    (sp, cp), (sr, cr) = ((2 * s * c, c * c - s * s) for s, c in (turns[1][[4, 6]], turns[2][[3, 6]]))
    cp = select(abs(cp) < _LEAST_COSINE, _LEAST_COSINE, cp)
    quaternion = lie.compose(lie.compose(turns[0], turns[1]), turns[2])[3:]
    chart, inverse = identity(6), identity(6)
    inverse[:3, :3] = lie.rotation_matrix(quaternion)
    chart[:3, :3] = inverse[:3, :3].T
    chart[3:, 3:] = [[-sp, 0.0, 1.0], [cp * sr, cr, 0.0], [cp * cr, -sr, 0.0]]
    inverse[3:, 3:] = [[0.0, sr / cp, cr / cp], [0.0, cr, -sr], [1.0, sr * sp / cp, cr * sp / cp]]
    return vector(*coordinates[:3], *quaternion), chart, inverse


@stage(POSE, LINEAR)
def enter_euler(predicted: Array, linear: Parts) -> Parts:
    mean = _coordinates(lie.normalize(predicted))
    return mean, (linear[0], sandwich(_pose_and_charts(mean)[2], linear[1]), linear[2])


@stage(6, POSE, MATRIX, SCALAR, SCALAR)
def innovate_euler(mean: Array, measured: Array, raw: Array, valid: Node, is_information: Node) -> Parts:
    coordinates = _coordinates(lie.normalize(choose(valid > 0, measured, lie.IDENTITY)))
    _, chart, inverse = _pose_and_charts(coordinates)
    innovation = coordinates - mean
    innovation[3:] = [lie.wrap_angle(angle) for angle in innovation[3:]]
    return innovation, sandwich(choose(is_information > 0, chart.T, inverse), symmetrize(raw)).ravel()


@stage(6, LINEAR)
def leave_euler(mean: Array, linear: Parts) -> Parts:
    pose, chart, _ = _pose_and_charts(mean + linear[0])
    return (pose, sandwich(chart, linear[1])), linear[2]
