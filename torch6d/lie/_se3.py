"""SE(3) on plain tensors: poses ``[..., 7]``, twists ``[..., 6]`` as [translation, rotation]."""

import torch
from torch import Tensor

from torch6d._linalg import block_matrix, cross, dot, eye, join, matvec, outer
from torch6d.lie import _so3 as so3


def assemble(position: Tensor, quaternion: Tensor) -> Tensor:
    return join([position, quaternion], -1, 1)


def identity(like: Tensor) -> Tensor:
    return eye(7, like)[6]


def normalize(pose: Tensor) -> Tensor:
    return torch.cat([pose[..., :3], so3.normalize(pose[..., 3:])], -1)


def inverse(pose: Tensor) -> Tensor:
    rotation = so3.inverse(pose[..., 3:])
    return torch.cat([-so3.rotate(rotation, pose[..., :3]), rotation], -1)


def compose(a: Tensor, b: Tensor) -> Tensor:
    position = a[..., :3] + so3.rotate(a[..., 3:], b[..., :3])
    return torch.cat([position, so3.normalize(so3.compose(a[..., 3:], b[..., 3:]))], -1)


def between(a: Tensor, b: Tensor) -> Tensor:
    """``a⁻¹·b``. Positions are subtracted first, so a distant origin costs no precision."""
    back = so3.inverse(a[..., 3:])
    return torch.cat([so3.rotate(back, b[..., :3] - a[..., :3]), so3.compose(back, b[..., 3:])], -1)


def accumulate(start: Tensor, increments: Tensor) -> Tensor:
    """``start·U₁``, ``start·U₁·U₂``, … for increments ``[..., T, 7]``, by a doubling scan."""
    shift = 1
    while shift < increments.shape[-2]:
        joined = compose(increments[..., :-shift, :], increments[..., shift:, :])
        increments = torch.cat([increments[..., :shift, :], joined], -2)
        shift *= 2
    return compose(start[..., None, :], increments)


def exp(twist: Tensor) -> Tensor:
    rho, phi = twist[..., :3], twist[..., 3:]
    # One series at the half angle serves the quaternion and, by doubling, the Jacobian.
    f0, f1, f2, f3, _, _ = so3.trig_series(dot(phi, phi)[..., None] / 4)
    turned = cross(phi, rho)
    position = rho + f1.square() / 2 * turned + (f3 + f2 * f1) / 4 * cross(phi, turned)
    return torch.cat([position, f1 / 2 * phi, f0], -1)


def log(pose: Tensor) -> Tensor:
    phi = so3.log(pose[..., 3:])
    return torch.cat([matvec(so3.left_jacobian_inverse(phi), pose[..., :3]), phi], -1)


def retract(pose: Tensor, twist: Tensor) -> Tensor:
    return compose(pose, exp(twist))


def local(pose: Tensor, other: Tensor) -> Tensor:
    """The twist that ``retract`` needs to reach ``other``."""
    return log(between(pose, other))


def _triangular(block: Tensor, corner: Tensor) -> Tensor:
    return block_matrix([[block, corner], [torch.zeros_like(block), block]])


def adjoint(pose: Tensor) -> Tensor:
    rotation = so3.matrix(pose[..., 3:])
    return _triangular(rotation, so3.hat(pose[..., :3]) @ rotation)


def _jacobian_blocks(twist: Tensor) -> tuple[Tensor, Tensor]:
    """The SO(3) Jacobian, and its derivative along the translation, which is the coupling block."""
    rho, phi = twist[..., :3], twist[..., 3:]
    _, f1, f2, f3, f4, f5 = so3.trig_series(dot(phi, phi)[..., None, None])
    unit, skew, square = eye(3, twist), so3.hat(phi), outer(phi, phi)
    slope = (f3 - f2) * unit + (2 * f4 - f3) * skew + (3 * f5 - f4) * square
    mixed = outer(rho, phi)
    coupling = f2 * so3.hat(rho) + f3 * (mixed + mixed.mT) + dot(phi, rho)[..., None, None] * slope
    return f1 * unit + f2 * skew + f3 * square, coupling


def left_jacobian(twist: Tensor) -> Tensor:
    return _triangular(*_jacobian_blocks(twist))


def left_jacobian_inverse(twist: Tensor) -> Tensor:
    """The coupling block is the derivative of SO(3)'s ``I − Φ/2 + c·Φ²`` along the translation."""
    rho, phi = twist[..., :3], twist[..., 3:]
    squared = dot(phi, phi)[..., None, None]
    c, small = so3.inverse_jacobian_factor(squared), squared < 0.01
    series = 1 / 360 + squared * (1 / 7560 + squared * (1 / 201600 + squared / 5987520))
    slope = torch.where(small, series, (0.25 - 3 * c) / torch.where(small, 1.0, squared) + c * c)  # 2 dc/dθ²
    skew, mixed, along = so3.hat(phi), outer(rho, phi), dot(phi, rho)[..., None, None]
    coupling = c * (mixed + mixed.mT - 2 * along * eye(3, twist)) + slope * along * (skew @ skew)
    return _triangular(so3.left_jacobian_inverse(phi), coupling - so3.hat(rho) / 2)


def right_jacobian(twist: Tensor) -> Tensor:
    return left_jacobian(-twist)


def right_jacobian_inverse(twist: Tensor) -> Tensor:
    return left_jacobian_inverse(-twist)
