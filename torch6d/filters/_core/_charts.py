"""Ways for six numbers to stand for a pose near another. They agree to first order."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, join
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3


class Chart(NamedTuple):
    """Each function also gives the map of a covariance, from the old axes to the new."""

    moved: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # a pose and an error, to the other pose
    error_to: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # two poses, to the second's error


def _screwed(pose: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
    return se3.retract(pose, error), se3.right_jacobian(error)


def _screw_to(pose: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    error = se3.local(pose, other)
    return error, se3.right_jacobian_inverse(error)


def _screwed_in_world(pose: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
    return se3.retract(pose, error), se3.adjoint(se3.exp(-error))


def _world_screw_to(pose: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    return se3.local(pose, other), se3.adjoint(se3.between(pose, other))


def _shifted(pose: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
    turn = so3.exp(error[..., 3:])
    slope = block_diagonal([so3.matrix(turn).mT, so3.left_jacobian(-error[..., 3:])])
    return se3.normalize(se3.compose(pose, se3.assemble(error[..., :3], turn))), slope


def _shift_to(pose: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    shift, turn = torch.split(se3.between(pose, other), [3, 4], -1)
    angle = so3.log(turn)
    return join([shift, angle], -1, 1), block_diagonal([so3.matrix(turn), so3.left_jacobian_inverse(-angle)])


# ``X·Exp(δ)``, as everywhere in the public interface.
SCREW = Chart(_screwed, _screw_to)
# The same, but a covariance keeps its place in the world, as in the right-invariant filter.
INVARIANT = Chart(_screwed_in_world, _world_screw_to)
# A shift, and then a turn. A screw would bend the shift by half of a sharp turn, away from states fixed in the world.
SHIFT_AND_TURN = Chart(_shifted, _shift_to)
