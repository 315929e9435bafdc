"""Conversions to and from the paper's state, error and velocities. Its ``R`` is world to body."""

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_real
from torch6d._linalg import block_matrix, eye, full_precision, matvec, outer
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import plain_pose, wrap


@full_precision
def to_paper_state(pose: pp.LieTensor) -> Tensor:
    """The paper's ``[R, Rp; 0, 1]``, ``[..., 4, 4]``."""
    plain = plain_pose("pose", pose)
    rotation = so3.matrix(plain[..., 3:]).mT
    top = torch.cat([rotation, rotation @ plain[..., :3, None]], -1)
    return block_matrix([[top], [eye(4, plain)[3:]]])


def from_paper_state(state: Tensor) -> pp.LieTensor:
    """The SE3 for the paper's ``[R, Rp; 0, 1]``, ``[..., 4, 4]``."""
    rotation = check_real("state", state, 4, 4)[..., :3, :3].mT
    return wrap(se3.assemble(matvec(rotation, state[..., :3, 3]), so3.from_matrix(rotation)))


def flip_paper_error(error: Tensor) -> Tensor:
    """Turn the paper's error ``(ρ, φ)`` ``[..., 6]`` into ours, ``(ρ, −φ)``, or back."""
    check_real("error", error, 6)
    return torch.cat([error[..., :3], -error[..., 3:]], -1)


def flip_paper_covariance(covariance: Tensor) -> Tensor:
    """Turn the paper's covariance or information ``[..., 6, 6]`` into ours, or back."""
    signs = flip_paper_error(check_real("covariance", covariance, 6, 6).new_ones(6))
    return covariance * outer(signs, signs)


def _interval(dt: float | Tensor, like: Tensor) -> Tensor:
    return torch.as_tensor(dt, dtype=like.dtype, device=like.device)[..., None]


def from_paper_velocity(linear: Tensor, angular: Tensor, dt: float | Tensor) -> pp.LieTensor:
    """The increment ``[Eᵀ, Eᵀ·Δ·v]``, ``E = exp(Δ·w^)``, for ``v``, ``w`` ``[..., 3]`` and ``Δ`` (s)."""
    interval = _interval(dt, check_real("linear", linear, 3))
    rotation = so3.exp(-interval * check_real("angular", angular, 3))
    return wrap(se3.assemble(so3.rotate(rotation, interval * linear), rotation))


def to_paper_velocity(increment: pp.LieTensor, dt: float | Tensor) -> tuple[Tensor, Tensor]:
    """The paper's ``v`` (m/s) and ``w`` (rad/s), each ``[..., 3]``, for an increment over ``dt`` seconds."""
    back = se3.inverse(plain_pose("increment", increment))
    interval = _interval(dt, back)
    return -back[..., :3] / interval, so3.log(back[..., 3:]) / interval
