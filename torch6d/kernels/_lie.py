"""Traced SE(3) routines. Polynomials stand in for the trigonometry, which would not vectorise."""

import math
from collections.abc import Sequence

import numpy as np

from torch6d._checks import UNIT_TOLERANCE
from torch6d.kernels._graph import Node, Scalar, floor, select, sqrt
from torch6d.kernels._matrix import Array, all_finite, choose, identity, vector

IDENTITY = vector(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)


def _polynomial(coefficients: Sequence[Scalar], x: Node) -> Node:
    """Estrin's scheme, whose chain of dependent operations is short."""
    while len(coefficients) > 1:
        pairs = [coefficients[i : i + 2] for i in range(0, len(coefficients), 2)]
        coefficients, x = [pair[0] + pair[1] * x if len(pair) == 2 else pair[0] for pair in pairs], x * x
    return coefficients[0]


def _extend_down(f4: Node, f5: Node, square: Node) -> Array:
    f2, f3 = 1 / 2 - square * f4, 1 / 6 - square * f5
    return vector(1 - square * f2, 1 - square * f3, f2, f3, f4, f5)


def _series(square: Node) -> Array:
    """``f₀ … f₅`` of ``lie._so3.trig_series``, for angles up to π."""
    f4, f5 = (_polynomial([1 / math.factorial(2 * k + n) for k in range(12)], -square) for n in (4, 5))
    return _extend_down(f4, f5, square)


def _series_anywhere(square: Node) -> Array:
    near = square < math.pi**2
    far_square = select(near, 1.0, square)
    angle = sqrt(far_square)
    reduced = wrap_angle(angle)
    f = _series(select(near, square, reduced * reduced))
    closed = [f[0], f[1] * reduced / angle]
    for n in range(4):
        closed.append((1 / math.factorial(n) - closed[n]) / far_square)
    return choose(near, f, vector(*closed))


def cosine_and_sine(angle: Node) -> tuple[Node, Node]:
    reduced = wrap_angle(angle)
    f = _series(reduced * reduced)
    return f[0], f[1] * reduced


def _double_angle(half: Array, square: Node) -> Array:
    _, f1, f2, f3, f4, f5 = half
    high = _extend_down(f3 * (1 + f1) / 8, (f5 + f4 * f1 + f3 / 2) / 16, square)
    return vector(high[0], f1 * half[0], f1 * f1 / 2, (f3 + f2 * f1) / 4, *high[4:])


def hat(v: Array) -> Array:
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]], object)


def wrap_angle(angle: Node) -> Node:
    return angle - 2 * math.pi * floor(angle / (2 * math.pi) + 0.5)


def _conjugate(q: Array) -> Array:
    return vector(*-q[:3], q[3])


def _multiply(a: Array, b: Array) -> Array:
    return vector(*(b[:3] * a[3] + a[:3] * b[3] + hat(a[:3]) @ b[:3]), a[3] * b[3] - a[:3] @ b[:3])


def rotation_matrix(q: Array) -> Array:
    twice = hat(q[:3] * 2)
    return identity(3) + twice * q[3] + twice @ hat(q[:3])


def normalize(pose: Array) -> Array:
    return vector(*pose[:3], *pose[3:] / sqrt(pose[3:] @ pose[3:]))


def is_pose(pose: Array) -> Node:
    return (abs(pose[3:] @ pose[3:] - 1) < UNIT_TOLERANCE) & all_finite(pose[:3])


def compose(a: Array, b: Array) -> Array:
    return vector(*(a[:3] + rotation_matrix(a[3:]) @ b[:3]), *_multiply(a[3:], b[3:]))


def between(a: Array, b: Array) -> Array:
    return vector(*(rotation_matrix(a[3:]).T @ (b[:3] - a[:3])), *_multiply(_conjugate(a[3:]), b[3:]))


def _triangular(block: Array, corner: Array) -> Array:
    return np.block([[block, corner], [identity(3) * 0.0, block]])


def inverse_adjoint(pose: Array) -> Array:
    back = rotation_matrix(pose[3:]).T
    return _triangular(back, -back @ hat(pose[:3]))


def exp(twist: Array) -> Array:
    rho, phi = twist[:3], twist[3:]
    half = _series_anywhere(phi @ phi / 4)
    f = _double_angle(half, phi @ phi)
    turned = hat(phi) @ rho
    return vector(*(rho + turned * f[2] + hat(phi) @ turned * f[3]), *phi * (half[1] / 2), half[0])


def right_jacobian(twist: Array) -> Array:
    rho, phi = -twist[:3], -twist[3:]
    _, f1, f2, f3, f4, f5 = _double_angle(_series_anywhere(phi @ phi / 4), phi @ phi)
    along = phi @ rho
    partner = rho * f3 + phi * (along * (3 * f5 - f4) / 2)
    coupling = identity(3) * (along * (f3 - f2)) + hat(rho * f2 + phi * (along * (2 * f4 - f3)))
    coupling = coupling + (np.outer(partner, phi) + np.outer(phi, partner))
    return _triangular(identity(3) * f1 + hat(phi * f2) + np.outer(phi * f3, phi), coupling)


def _arctangent_ratio(tangent_squared: Node) -> Node:
    """``atan(t) / t``, for ``t`` up to tan(π/8)."""
    return _polynomial([1 / (2 * k + 1) for k in range(20)], -tangent_squared)


def atan2(y: Node, x: Node) -> Node:
    shifted = sqrt(x * x + y * y + 1e-300) + abs(x)
    tangent = y / (shifted + sqrt(shifted * shifted + y * y))
    angle = 4 * tangent * _arctangent_ratio(tangent * tangent)
    return select(x < 0, select(y < 0, -math.pi, math.pi) - angle, angle)


def _rotation_log(q: Array) -> Array:
    # Two half-angle steps bring the arctangent's argument below tan(π/8), with no special case at 0 or π.
    shifted = 1 + abs(q[3])
    reciprocal = 1 / (shifted + sqrt(2 * shifted))
    ratio = _arctangent_ratio(q[:3] @ q[:3] * (reciprocal * reciprocal))
    return q[:3] * (select(q[3] < 0, -8.0, 8.0) * reciprocal * ratio)


def _inverse_jacobian_terms(square: Node) -> tuple[Node, Node]:
    """``γ`` of ``J⁻¹ = I − φ^/2 + γ φ^²`` on SO(3), and ``γ′/θ``."""
    _, f1, f2, f3, f4, f5 = _series(square / 4)
    gamma = (f2 - f3) / f1 / 4
    return gamma, ((3 * f4 - f3 - 3 * f5) / 4 - gamma * (f3 - f2)) / f1 / 4


def log(pose: Array) -> Array:
    phi = _rotation_log(pose[3:])
    turned = hat(phi) @ pose[:3]
    return vector(*(pose[:3] - turned / 2 + hat(phi) @ turned * _inverse_jacobian_terms(phi @ phi)[0]), *phi)


def left_jacobian_inverse(twist: Array) -> Array:
    """For rotations up to 2π. The coupling block is the diagonal block's derivative along ``ρ``."""
    rho, phi = twist[:3], twist[3:]
    square, along = phi @ phi, phi @ rho
    gamma, slope = _inverse_jacobian_terms(square)
    block = identity(3) * (1 - gamma * square) - hat(phi / 2) + np.outer(phi * gamma, phi)
    partner = rho * gamma + phi * (along * slope / 2)
    coupling = np.outer(partner, phi) + np.outer(phi, partner) - hat(rho / 2)
    return _triangular(block, coupling - identity(3) * (along * (2 * gamma + slope * square)))


def tangent_gradient(pose: Array, gradient: Array) -> Array:
    """The gradient by a body-frame perturbation, from the gradient by the seven numbers."""
    by_rotation = _multiply(_conjugate(pose[3:]), gradient[3:])[:3] / 2
    return vector(*(rotation_matrix(pose[3:]).T @ gradient[:3]), *by_rotation)
