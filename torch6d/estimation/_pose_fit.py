"""Least squares of a pose and a clock bias to one epoch's direct paths. Each function takes any batch shape."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import block_scale, cholesky, dot, eye, join, matvec, mirror, outer, solve_with_factor
from torch6d._record import pad_right
from torch6d.lie import _se3 as se3
from torch6d.radio._residuals import path_residual, predict_path
from torch6d.radio._robust import CORE_LEVEL, chi_square_limits, limit_for, robust_loss

# A second solution is a twin if its χ² is within this of the best: odds of about 1 in 100.
TWIN_MARGIN = 9.0
WRONG_SIDE_COST = 25.0
_BLOCKS = (3, 3, 1)


class Path(NamedTuple):
    """A measured path that is taken for the direct one."""

    parameters: Tensor  # [..., 7]
    information: Tensor  # [..., 7, 7]
    kind: Tensor  # [..., 2]
    rank: Tensor  # how many values it measures
    anchor: Tensor  # [..., 7]
    panel: Tensor  # [..., 7]


class Point(NamedTuple):
    pose: Tensor  # [..., 7]
    bias: Tensor  # [...] (m), of the clock

    def moved(self, step: Tensor) -> "Point":
        return Point(se3.retract(self.pose, step[..., :6]), self.bias + step[..., 6])


class Normal(NamedTuple):
    """The cost, and its normal equations ``hessian · step = right`` over the pose's error and the clock bias."""

    cost: Tensor
    hessian: Tensor  # [..., 7, 7]
    right: Tensor  # [..., 7]


def linearize(path: Path, point: Point) -> tuple[Tensor, Tensor]:
    """The residual ``[..., 7]``, and the prediction's Jacobian ``[..., 7, 6]`` by the pose's error."""
    return path_residual(
        path.parameters, path.kind, *predict_path(point.pose, path.anchor, path.panel), point.bias
    )


def squared_error(information: Tensor, residual: Tensor) -> Tensor:
    return dot(residual, matvec(information, residual))


def loss_and_weight(loss: str, squared: Tensor, rank: Tensor) -> tuple[Tensor, Tensor]:
    return robust_loss(loss, squared, limit_for(chi_square_limits(CORE_LEVEL), rank))


def normal_terms(
    information: Tensor, residual: Tensor, by_pose: Tensor, cost: Tensor, weight: Tensor
) -> Normal:
    """One path's part of the normal equations."""
    jacobian = join([by_pose, eye(7, residual)[:, :1]], -1, 2)
    rows = jacobian.mT @ information
    return Normal(
        cost, pad_right(weight, 2) * mirror(rows @ jacobian), weight[..., None] * matvec(rows, residual)
    )


def propose(point: Point, normal: Normal, damping: Tensor, free: Tensor) -> tuple[Point, Tensor]:
    """A damped step along the axes that are ``free`` ``[..., 7]``, and the decrease that it predicts."""
    right = normal.right * free
    step = solve_with_factor(
        cholesky(damped(mirror(normal.hessian * outer(free, free)), damping, _BLOCKS)), right
    )
    return point.moved(step), dot(step, right)


def with_gradients(paths: Path, minimum: Point, loss: str, free: Tensor) -> Point:
    """The same minimum of paths ``[..., link]``, with the gradients that the implicit function theorem gives it."""

    def right_side(point: Point) -> Tensor:
        residual, by_pose = linearize(paths, Point(point.pose[..., None, :], point.bias[..., None]))
        weighed = loss_and_weight(loss, squared_error(paths.information, residual), paths.rank)
        return normal_terms(paths.information, residual, by_pose, *weighed).right.sum(-2) * free

    right = right_side(minimum)
    delta = torch.zeros_like(right, requires_grad=True)
    perturbed = right_side(minimum.moved(delta))
    rows = [torch.autograd.grad(part.sum(), delta, retain_graph=True)[0] for part in perturbed.unbind(-1)]
    ridge = torch.full_like(minimum.bias, 100 * torch.finfo(right.dtype).eps)
    return minimum.moved(damped_step(-torch.stack(rows, -2) * free, right - right.detach(), ridge))


def damped(hessian: Tensor, damping: Tensor, blocks: tuple[int, ...]) -> Tensor:
    return hessian + torch.diag_embed(damping[..., None] * block_scale(hessian.abs(), blocks) / 3)


def damped_step(hessian: Tensor, right: Tensor, damping: Tensor, blocks: tuple[int, ...] = _BLOCKS) -> Tensor:
    """For a matrix that need not be positive."""
    return torch.linalg.solve_ex(damped(hessian, damping, blocks), right[..., None]).result[..., 0]
