"""The error-state filter in plain eager PyPose."""

from collections.abc import Callable

import pypose as pp
import torch
from torch import Tensor

from benchmarks.problem import Problem, Result, with_backward


def _blocks(diagonal: Tensor, corner: Tensor) -> Tensor:
    return torch.cat(
        [torch.cat([diagonal, corner], -1), torch.cat([torch.zeros_like(corner), diagonal], -1)], -2
    )


def _right_jacobian(twist: Tensor) -> Tensor:
    """PyPose has no public one. Four terms of the series are cheaper than the closed form, and close."""
    small = -_blocks(pp.vec2skew(twist[..., 3:]), pp.vec2skew(twist[..., :3]))
    unit = torch.eye(6, dtype=twist.dtype, device=twist.device)
    return unit + small @ (unit / 2 + small @ (unit / 6 + small / 24))


def track(problem: Problem) -> tuple[Tensor, Tensor]:
    pose, covariance, noise = pp.SE3(problem.prior_pose), problem.prior_covariance, torch.diag(problem.std**2)
    poses, covariances, origin = [], [], noise.new_zeros(1, 3)
    inputs = (value.unbind(1) for value in (problem.increments, problem.measured, problem.covariances))
    for increment, measured, spread in zip(*inputs, strict=True):
        step = pp.SE3(increment)
        back = step.Inv().matrix()
        adjoint = _blocks(back[..., :3, :3], pp.vec2skew(back[..., :3, 3]) @ back[..., :3, :3])
        pose, covariance = pose * step, adjoint @ covariance @ adjoint.mT + noise
        gain = torch.linalg.solve(covariance + spread, covariance).mT
        correction = (gain @ (pose.Inv() * pp.SE3(measured)).Log().tensor()[..., None])[..., 0]
        reset = _right_jacobian(correction)
        pose = pose * pp.se3(correction).Exp()
        covariance = reset @ (covariance - gain @ covariance) @ reset.mT
        poses.append(pose.Act(origin))  # translation() would give wrong gradients
        covariances.append(covariance)
    return torch.stack(poses, 1), torch.stack(covariances, 1)


def prepare(problem: Problem, backward: bool) -> Callable[[], Result]:
    return with_backward(track, problem, backward)
