"""SO(3) on plain tensors: quaternions ``[..., 4]`` as xyzw, rotation vectors ``[..., 3]``."""

import math

import torch
from torch import Tensor

from torch6d._linalg import cross, dot, eye, outer

_SERIES_TERMS = 6


def trig_series(angle_squared: Tensor) -> list[Tensor]:
    """``f₀ … f₅`` with ``fₙ = Σₖ (−θ²)ᵏ / (2k + n)!``: cos θ, sin θ / θ, (1 − cos θ) / θ², and so on.

    Every Jacobian is a polynomial in these. The closed forms cancel badly well before θ reaches
    machine epsilon, so the series reaches out as far as its terms allow.
    """
    small = angle_squared < (1.5 if angle_squared.dtype == torch.float32 else 0.25)
    near = torch.where(small, angle_squared, 0.0)
    far = torch.where(small, 1.0, angle_squared)
    angle = far.sqrt()
    result = [angle] * 6
    for first, closed in enumerate((angle.cos(), angle.sin() / angle)):
        last = torch.zeros_like(near)
        for k in range(_SERIES_TERMS - 1, -1, -1):
            last = 1 / math.factorial(2 * k + first + 4) - near * last
        middle = 1 / math.factorial(first + 2) - near * last
        closed_middle = (1 - closed) / far
        result[first] = torch.where(small, 1 - near * middle, closed)
        result[first + 2] = torch.where(small, middle, closed_middle)
        result[first + 4] = torch.where(small, last, (1 / math.factorial(first + 2) - closed_middle) / far)
    return result


def hat(vector: Tensor) -> Tensor:
    x, y, z = vector.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))


def normalize(quaternion: Tensor) -> Tensor:
    return quaternion * dot(quaternion, quaternion).rsqrt()[..., None]


def inverse(quaternion: Tensor) -> Tensor:
    return torch.cat([-quaternion[..., :3], quaternion[..., 3:]], -1)


def compose(a: Tensor, b: Tensor) -> Tensor:
    av, aw, bv, bw = a[..., :3], a[..., 3:], b[..., :3], b[..., 3:]
    return torch.cat([aw * bv + bw * av + cross(av, bv), aw * bw - dot(av, bv)[..., None]], -1)


def rotate(quaternion: Tensor, vector: Tensor) -> Tensor:
    axis, w = quaternion[..., :3], quaternion[..., 3:]
    twice = 2 * cross(axis, vector)
    return vector + w * twice + cross(axis, twice)


def matrix(quaternion: Tensor) -> Tensor:
    skew = hat(quaternion[..., :3])
    return eye(3, quaternion) + 2 * (quaternion[..., 3, None, None] * skew + skew @ skew)


def from_matrix(rotation: Tensor) -> Tensor:
    """Shepperd's method: of the four multiples of the quaternion, take the longest."""
    trace = rotation.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    skew = rotation - rotation.mT
    axis = torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], -1)[..., None]
    top = torch.cat([rotation + rotation.mT + (1 - trace) * eye(3, rotation), axis], -1)
    multiples = torch.cat([top, torch.cat([axis.mT, 1 + trace], -1)], -2)
    best = multiples.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None]
    return normalize(torch.take_along_dim(multiples, best, -2)[..., 0, :])


def exp(rotation_vector: Tensor) -> Tensor:
    half = rotation_vector / 2
    cosine, sinc, *_ = trig_series(dot(half, half)[..., None])
    return torch.cat([sinc * half, cosine], -1)


def log(quaternion: Tensor) -> Tensor:
    quaternion = torch.where(quaternion[..., 3:] < 0, -quaternion, quaternion)
    axis, w = quaternion[..., :3], quaternion[..., 3:]
    sine_squared = dot(axis, axis)[..., None]
    small = sine_squared < (0.04 if quaternion.dtype == torch.float32 else 1e-3)
    sine = torch.where(small, 1.0, sine_squared).sqrt()
    cosine = torch.where(small, w, 1.0)
    tangent_squared = sine_squared / cosine.square()
    series = torch.zeros_like(w)
    for k in range(_SERIES_TERMS - 1, -1, -1):
        series = 1 / (2 * k + 1) - tangent_squared * series
    return 2 * torch.where(small, series / cosine, torch.atan2(sine, w) / sine) * axis


def left_jacobian(rotation_vector: Tensor) -> Tensor:
    _, f1, f2, f3, _, _ = trig_series(dot(rotation_vector, rotation_vector)[..., None, None])
    return f1 * eye(3, f1) + f2 * hat(rotation_vector) + f3 * outer(rotation_vector, rotation_vector)


def inverse_jacobian_factor(angle_squared: Tensor) -> Tensor:
    """``(1 − θ/2 · cot θ/2) / θ²``."""
    _, _, f2, f3, f4, _ = trig_series(angle_squared)
    return (f3 - 2 * f4) / (2 * f2)


def left_jacobian_inverse(rotation_vector: Tensor) -> Tensor:
    skew, factor = (
        hat(rotation_vector),
        inverse_jacobian_factor(dot(rotation_vector, rotation_vector)[..., None, None]),
    )
    return eye(3, skew) - skew / 2 + factor * (skew @ skew)


def from_euler(yaw_pitch_roll: Tensor) -> Tensor:
    cy, cp, cr = (yaw_pitch_roll / 2).cos().unbind(-1)
    sy, sp, sr = (yaw_pitch_roll / 2).sin().unbind(-1)
    x, y = cy * cp * sr - sy * sp * cr, cy * sp * cr + sy * cp * sr
    z, w = sy * cp * cr - cy * sp * sr, cy * cp * cr + sy * sp * sr
    return torch.stack([x, y, z, w], -1)


def to_euler(quaternion: Tensor) -> Tensor:
    """Works from half-angle sums and differences, which stay accurate at gimbal lock."""
    x, y, z, w = quaternion.unbind(-1)
    half_sum, half_difference = torch.atan2(z + x, w - y), torch.atan2(z - x, w + y)
    pitch = 2 * torch.atan2(torch.hypot(z - x, w + y), torch.hypot(z + x, w - y)) - math.pi / 2
    yaw, roll = wrap_angle(half_sum + half_difference), wrap_angle(half_sum - half_difference)
    return torch.stack([yaw, pitch, roll], -1)


def wrap_angle(angle: Tensor) -> Tensor:
    return angle - 2 * math.pi * torch.round(angle / (2 * math.pi))
