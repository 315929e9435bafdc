"""A pose with bounce points, and its Kalman update from one path.

Here the position's error is in the world frame. The filters' ``X·Exp(δ)`` would bend it by half of a sharp
turn, and so tear it from the errors of the points.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, cholesky, diagonal, dot, eye, log_det, matvec, symmetrize, whiten
from torch6d._multipath._paths import Device, Path
from torch6d._record import pad_right
from torch6d.filters import Belief
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3

# What a path may be: the direct one, one by way of a known or a new bounce point, or none of these.
DIRECT, KNOWN, NEW, CLUTTER = range(4)
# The last slot holds a point just for its own update, when all others are in use.
SLOTS = 11
# Without elevations a point's height is taken as known to this (m).
_HEIGHT_STD = 0.1
# A known point is tried only if its range fits to this many standard deviations of position and range.
_GATE_SIGMAS = 6.0


class Labels(NamedTuple):
    kind: Tensor
    slot: Tensor

    def take(self, rows: Tensor | slice) -> "Labels":
        return Labels(self.kind[rows], self.slot[rows])


class State(NamedTuple):
    """``[n]`` Gaussians over position, a turn from ``orientation``, the motion's states and the points."""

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
        """A copy of the leading states: the pose's 6, or all but the points."""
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
    def points(self) -> Tensor:
        return self.mean[:, -3 * SLOTS :].unflatten(-1, (SLOTS, 3))

    @property
    def clock(self) -> int | None:
        """The clock bias's place, after the pose and the twist."""
        return 12 if "clock" in dict(self.sizes) else None

    def columns(self, slot: Tensor) -> Tensor:
        """``[n, 10]``: the places of what a path depends on. Without a clock, its column has no effect."""
        point = self.mean.shape[-1] + 3 * (slot[:, None] - SLOTS) + slot.new_tensor([0, 1, 2])
        return torch.cat([slot.new_tensor([*range(6), self.clock or 6]).expand(len(slot), -1), point], -1)

    def device(self, local: Tensor | None = None) -> Device:
        """At the mean, or at values ``[n, 10]`` of the ``columns``."""
        values = self.mean if local is None else local
        turn = values[:, 3:6]
        by_turn = so3.left_jacobian(-turn)
        rotation = so3.matrix(self.orientation) @ (eye(3, turn) + so3.hat(turn) @ by_turn.mT)
        clock = None if self.clock is None else values[:, self.clock if local is None else 6]
        return Device(values[:, :3], rotation, by_turn, clock)


def _transform_pose(transform: Tensor, covariance: Tensor) -> Tensor:
    covariance = symmetrize(covariance)
    covariance[..., :6, :] = transform @ covariance[..., :6, :]
    covariance[..., :6] = covariance[..., :6] @ transform.mT
    return covariance


def with_points(belief: Belief) -> Belief:
    like = belief.joint_covariance
    return belief.with_state("points", like.new_zeros(3 * SLOTS), eye(3 * SLOTS, like))


def new_point_variance(path: Path) -> Tensor:
    """``[3]``, so wide that the path alone places the point."""
    variance = (path.targets[0].abs() / 2).clamp(min=2.0).square().repeat(3)
    if not path.has_elevation:
        variance[2] = _HEIGHT_STD**2
    return variance


def within_reach(state: State, device: Device, path: Path) -> Tensor:
    """``[n, slot]``: a coarse gate on the range by way of each point, which saves most of the work."""
    lengths = (state.points - path.anchor).norm(dim=-1) + (
        state.points - path.receiver(device)[:, None]
    ).norm(dim=-1)
    variances = diagonal(state.covariance)
    variance = variances[:, :3].sum(-1) + variances[:, 3:6].sum(-1) * dot(path.panel, path.panel)
    if state.clock is not None:
        variance = variance + variances[:, state.clock]
    variance = variance + 1 / path.whitener[:, 0].square().sum()
    return (lengths - path.length(device)[:, None]).square() <= _GATE_SIGMAS**2 * variance[:, None]


class Fit(NamedTuple):
    """Each ``[n, ...]``."""

    log_density: Tensor
    nis: Tensor
    excess: Tensor  # the measured range less the predicted one, in its standard deviations
    point: Tensor  # before the update
    step: Tensor  # [10], the update of the ``columns`` by one linearisation

    def take(self, rows: Tensor) -> "Fit":
        return Fit(*(part[rows] for part in self))


def _innovation_factor(jacobian: Tensor, by_state: Tensor) -> Tensor:
    return cholesky(by_state @ jacobian.mT + eye(jacobian.shape[-2], jacobian))


def fit(state: State, device: Device, path: Path, rows: Tensor, labels: Labels, guess: Tensor) -> Fit:
    """How the hypotheses in ``rows`` would explain the path under these labels; ``guess`` is each one's new point."""
    new, columns = (labels.kind == NEW)[:, None], state.columns(labels.slot)
    point = torch.where(new, guess[rows], state.points[rows, labels.slot])
    residual, jacobian = path.linearize(device.take(rows), point, labels.kind == DIRECT)
    size = state.mean.shape[-1]
    covariance = state.covariance.take(
        ((rows[:, None] * size + columns) * size)[..., None] + columns[:, None]
    )
    fresh = torch.nn.functional.pad(new * new_point_variance(path), (7, 0))
    old = fresh == 0
    by_state = ((jacobian * old[:, None]) @ covariance) * old[:, None] + jacobian * fresh[:, None]
    factor = _innovation_factor(jacobian, by_state)
    white, gain_root = whiten(factor, torch.cat([residual[..., None], by_state], -1)).split([1, 10], -1)
    nis = white.square().sum((1, 2))
    return Fit(
        path.log_peak - (nis + log_det(factor)) / 2, nis, white[:, 0, 0], point, (white * gain_root).sum(1)
    )


def absorb_(state: State, path: Path, labels: Labels, found: Fit) -> None:
    """Update each hypothesis in place, linearised anew where its fit leads."""
    mean, covariance, columns = state.mean, state.covariance, state.columns(labels.slot)
    if len(new := (labels.kind == NEW).nonzero()):
        places = columns[new[:, 0], 7:]
        covariance[new, places], covariance[new, :, places] = 0.0, 0.0
        covariance[new, places, places], mean[new, places] = new_point_variance(path), found.point[new[:, 0]]

    used = labels.kind != CLUTTER
    step = torch.where(used[:, None], found.step, 0.0)
    local = mean.gather(1, columns) + step
    residual, jacobian = path.linearize(state.device(local), local[:, 7:], (labels.kind == DIRECT) | ~used)
    jacobian = jacobian * pad_right(used, 2)
    by_state = jacobian @ covariance.gather(1, columns[..., None].expand(-1, -1, mean.shape[-1]))
    factor = _innovation_factor(jacobian, by_state.gather(2, columns[:, None].expand_as(jacobian)))
    innovation = (residual + matvec(jacobian, step))[..., None]
    white, gain_root = whiten(factor, torch.cat([innovation, by_state], -1)).tensor_split([1], -1)
    mean += (white * gain_root).sum(1)
    covariance.baddbmm_(gain_root.mT, gain_root, alpha=-1)
