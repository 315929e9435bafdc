"""Least squares of a pose and a clock bias to one epoch's paths."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import (
    block_scale,
    dot,
    eye,
    matvec,
)
from torch6d._record import pad_right
from torch6d.lie import _se3 as se3
from torch6d.radio._kinds import COSINES
from torch6d.radio._residuals import Paths, linearize, take_candidate
from torch6d.radio._robust import CORE_LEVEL, chi_square_limits, limit_for, robust_loss

# A second solution is a twin if its χ² is within this of the best: odds of about 1 in 100.
TWIN_MARGIN = 9.0
WRONG_SIDE_COST = 25.0


class _Fit(NamedTuple):
    """The cost and its normal equations over the pose's error and the clock bias."""

    cost: Tensor
    hessian: Tensor
    pull: Tensor
    squared: Tensor  # [..., link]
    jacobian: Tensor


class PoseProblem:
    """One ``choice`` ``[..., batch, link]`` of candidates, which poses ``[..., batch]`` are fitted to."""

    def __init__(
        self, candidates: Paths, choice: Tensor, loss: str, free: Tensor, ranks: Tensor | None = None
    ) -> None:
        self.candidates, self.choice, self.loss, self.free = candidates, choice, loss, free
        self.paths = paths = candidates.pick(choice)
        self.ranks = candidates.log_det_and_rank()[1] if ranks is None else ranks
        self.rank = take_candidate(self.ranks, choice)[..., 0]
        self.core = limit_for(chi_square_limits(CORE_LEVEL), self.rank)
        self.simple = bool(((paths.kind >= COSINES).all(-1)[..., 0] | (self.rank == 0)).all())

    def on(self, choice: Tensor) -> "PoseProblem":
        return PoseProblem(self.candidates, choice, self.loss, self.free, self.ranks)

    def losses(self, pose: Tensor) -> Tensor:
        """``[..., link]``, at the best clock bias."""
        residual = self.residuals(pose, self.best_bias(pose))[0]
        return robust_loss(
            self.loss, dot(residual, matvec(self.paths.information[..., 0, :, :], residual)), self.core
        )[0]

    def residuals(self, pose: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        residual, jacobian = linearize(self.paths, pose, bias[..., None], simple=self.simple)
        return residual[..., 0, :], jacobian[..., 0, :, :]

    def fit(self, pose: Tensor, bias: Tensor) -> _Fit:
        residual, by_pose = self.residuals(pose, bias)
        information = self.paths.information[..., 0, :, :]
        weighted = matvec(information, residual)
        squared = dot(residual, weighted)
        loss, weight = robust_loss(self.loss, squared, self.core)
        jacobian = torch.cat([by_pose, eye(7, pose)[:, :1].expand(*by_pose.shape[:-1], 1)], -1) * self.free
        rows = (jacobian * pad_right(weight, 2)).flatten(-3, -2).mT
        hessian = rows @ (information @ jacobian).flatten(-3, -2)
        return _Fit(loss.sum(-1), hessian, matvec(rows, weighted.flatten(-2)), squared, by_pose)

    def best_bias(self, pose: Tensor) -> Tensor:
        zero = torch.zeros_like(pose[..., 0])
        if not self.free[6]:
            return zero
        weight = self.paths.information[..., 0, 0, 0]
        return dot(self.residuals(pose, zero)[0][..., 0], weight) / weight.sum(-1).clamp(min=1e-30)

    def descend(self, pose: Tensor, iterations: int) -> tuple[Tensor, Tensor, _Fit]:
        """Levenberg-Marquardt. A start that has settled stands still, whatever its batch mates do."""
        bias = self.best_bias(pose)
        fit = self.fit(pose, bias)
        damping, settled = torch.full_like(bias, 1e-3), torch.zeros_like(bias, dtype=torch.bool)
        epsilon = torch.finfo(pose.dtype).eps
        for _ in range(iterations):
            step = damped_step(fit.hessian, fit.pull, damping)
            moved, shifted = se3.retract(pose, step[..., :6]), bias + step[..., 6]
            trial = self.fit(moved, shifted)
            better = (trial.cost < fit.cost) & ~settled
            settled = settled | (dot(step, fit.pull) < epsilon**0.6)
            pose, bias = torch.where(better[..., None], moved, pose), torch.where(better, shifted, bias)
            fit = _Fit(
                *(
                    torch.where(pad_right(better, a.ndim - better.ndim), a, b)
                    for a, b in zip(trial, fit, strict=True)
                )
            )
            damping = torch.where(better, damping / 8, damping * 6).clamp(min=100 * epsilon)
            if settled.all():
                break
        return pose, bias, fit

    def with_gradients(self, pose: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The same minimum, with the gradients that the implicit function theorem gives it."""
        pull = self.fit(pose, bias).pull
        if not pull.requires_grad:
            return pose, bias
        nudge = torch.zeros_like(pull, requires_grad=True)
        nudged = self.fit(se3.retract(pose, nudge[..., :6]), bias + nudge[..., 6]).pull
        rows = [torch.autograd.grad(part.sum(), nudge, retain_graph=True)[0] for part in nudged.unbind(-1)]
        ridge = torch.full_like(bias, 100 * torch.finfo(pose.dtype).eps)
        step = damped_step(-torch.stack(rows, -2) * self.free, pull - pull.detach(), ridge)
        return se3.retract(pose, step[..., :6]), bias + step[..., 6]


def damped(hessian: Tensor, damping: Tensor, blocks: tuple[int, ...]) -> Tensor:
    return hessian + torch.diag_embed(damping[..., None] * block_scale(hessian.abs(), blocks) / 3)


def damped_step(
    hessian: Tensor, pull: Tensor, damping: Tensor, blocks: tuple[int, ...] = (3, 3, 1)
) -> Tensor:
    return torch.linalg.solve_ex(damped(hessian, damping, blocks), pull[..., None]).result[..., 0]
