"""torch6d through its public API, with input checks on, and the memory floor."""

from collections.abc import Callable

import numpy as np
import pypose as pp
import torch

import torch6d as t6
from benchmarks.problem import Problem, Result, with_backward


def prepare(
    problem: Problem, backward: bool, *, fusion: bool = False, backend: str = "auto"
) -> Callable[[], Result]:
    def track(problem: Problem) -> tuple[torch.Tensor, torch.Tensor]:
        update = t6.FusionUpdate() if fusion else t6.ErrorStateUpdate()
        found = t6.Tracker(t6.Odometry(problem.std), update, backend)(
            t6.Belief(pp.SE3(problem.prior_pose), problem.prior_covariance),
            t6.PoseMeasurement(pp.SE3(problem.measured), problem.covariances),
            pp.SE3(problem.increments),
        )
        return found.position, found.covariance

    return with_backward(track, problem, backward)


def prepare_online(problem: Problem, backward: bool = False, *, layers: bool = False) -> Callable[[], Result]:
    """The first track, one call for each step. As for GTSAM, the inputs are made beforehand."""
    tracker = t6.Tracker(t6.Odometry(problem.std), t6.ErrorStateUpdate())
    predict, update = tracker.predict, tracker.update
    steps = [
        (pp.SE3(u), t6.PoseMeasurement(pp.SE3(z), s))
        for u, z, s in zip(*[value[0] for value in problem[2:5]], strict=True)
    ]

    def run() -> Result:
        belief = t6.Belief(pp.SE3(problem.prior_pose[0]), problem.prior_covariance[0])
        for increment, measurement in steps:
            belief, _ = (
                update(predict(belief, increment), measurement)
                if layers
                else tracker.step(belief, measurement, increment)
            )
        return belief.position.numpy(force=True)[None, None]

    return run


def prepare_floor(problem: Problem, backward: bool = False) -> Callable[[], Result]:
    """Read every input once, and fill fresh outputs that are allocated as ours are."""

    def run() -> Result:
        poses, covariances = (torch.from_numpy(np.empty_like(value.numpy())) for value in problem[3:5])
        torch.add(problem.increments, problem.measured, out=poses)
        covariances.copy_(problem.covariances)
        return np.empty(0)

    return run
