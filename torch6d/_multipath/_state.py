"""A pose with wavefronts, jointly Gaussian.

Here the position's error is in the world frame. The filters' ``X·Exp(δ)`` would bend it by half of a sharp
turn, and so tear it from the errors of the wavefronts.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, eye, symmetrize
from torch6d._multipath._wavefronts import CLOCK, SIZE, Device
from torch6d.filters import Belief
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3

# The last slot holds a wavefront just for its own update, when all others are in use.
SLOTS = 12
WAVEFRONT_STATES = SIZE * SLOTS
# A clock's bias follows the pose and the twist.
CLOCK_STATE = 12


class State(NamedTuple):
    """``[n]`` Gaussians over position, a turn from ``orientation``, the motion's states and the wavefronts."""

    orientation: Tensor  # a quaternion
    mean: Tensor
    covariance: Tensor
    sizes: Any  # each extra state's name and size, as a ``Belief`` holds them

    @classmethod
    def of(cls, belief: Belief) -> "State":
        position, orientation = belief._pose.split([3, 4], -1)
        to_world = block_diagonal([so3.matrix(orientation), eye(3, position)])
        mean = torch.cat([position, 0 * position, belief._extras.expand(len(position), -1)], -1)
        return cls(orientation, mean, _transform_pose(to_world, belief.joint_covariance), belief._static)

    def belief(self) -> Belief:
        position, _, extras = self.mean.tensor_split([3, 6], -1)
        fields = {
            "pose": se3.assemble(position, self.turned()),
            "covariance": _transform_pose(self.to_body(), self.covariance),
            "extras": extras if self.sizes else None,
        }
        return Belief._build(fields, self.sizes)

    def to_body(self) -> Tensor:
        """``[n, 6, 6]``, from errors of position and turn to a ``Belief``'s."""
        return block_diagonal([so3.matrix(self.turned()).mT, so3.left_jacobian(-self.mean[:, 3:6])])

    def marginal(self, size: int) -> "State":
        """A copy of the leading states: the pose's 6, or all but the wavefronts."""
        covariance = self.covariance[:, :size, :size].clone()
        return State(
            self.orientation, self.mean[:, :size].clone(), covariance, self.sizes[:-1] if size > 6 else None
        )

    def turned(self) -> Tensor:
        return so3.normalize(so3.compose(self.orientation, so3.exp(self.mean[:, 3:6])))

    def about(self, orientation: Tensor) -> "State":
        """The same Gaussians, with their turns taken from other orientations."""
        turn = so3.log(so3.compose(so3.inverse(orientation), self.turned()))
        by_turn = so3.left_jacobian_inverse(-turn) @ so3.left_jacobian(-self.mean[:, 3:6])
        mean = torch.cat([self.mean[:, :3], turn, self.mean[:, 6:]], -1)
        covariance = _transform_pose(block_diagonal([eye(3, turn), by_turn]), self.covariance)
        return State(orientation.expand(len(turn), -1), mean, covariance, self.sizes)

    def take(self, rows: Tensor) -> "State":
        orientation, mean, covariance = (part.index_select(0, rows) for part in self[:3])
        return State(orientation, mean, covariance, self.sizes)

    @property
    def wavefronts(self) -> Tensor:
        return self.mean[:, -WAVEFRONT_STATES:].unflatten(-1, (SLOTS, SIZE))

    @property
    def has_clock(self) -> bool:
        return "clock" in dict(self.sizes)

    def columns(self, slot: Tensor) -> Tensor:
        """``[n, 12]``: the places of what a path depends on. Without a clock, its column has no effect."""
        wavefront = self.mean.shape[-1] + SIZE * (slot[:, None] - SLOTS) + slot.new_tensor(range(SIZE))
        return torch.cat([slot.new_tensor([*range(6), CLOCK_STATE]).expand(len(slot), -1), wavefront], -1)

    def device(self, local: Tensor | None = None) -> Device:
        """At the mean, or at values ``[n, 12]`` of the ``columns``."""
        values, clock = (self.mean, self.mean[:, CLOCK_STATE]) if local is None else (local, local[:, CLOCK])
        turn = values[:, 3:6]
        by_turn = so3.left_jacobian(-turn)
        rotation = so3.matrix(self.orientation) @ (eye(3, turn) + so3.hat(turn) @ by_turn.mT)
        return Device(values[:, :3], rotation, by_turn, clock * self.has_clock)


def _transform_pose(transform: Tensor, covariance: Tensor) -> Tensor:
    covariance = symmetrize(covariance)
    covariance[..., :6, :] = transform @ covariance[..., :6, :]
    covariance[..., :6] = covariance[..., :6] @ transform.mT
    return covariance


def with_wavefronts(belief: Belief) -> Belief:
    like = belief.joint_covariance
    return belief.with_state("wavefronts", like.new_zeros(WAVEFRONT_STATES), eye(WAVEFRONT_STATES, like))
