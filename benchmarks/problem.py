"""The problem that every contestant solves, and the clock."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6d.lie import _se3 as se3

# Positions [track, step, 3]; or with a backward pass, the gradient by the process noise.
Result = np.ndarray
_MOST_DRAWN = 100_000


class Problem(NamedTuple):
    """Plain tensors. Every track and step has an increment, a measurement and a covariance of its own."""

    prior_pose: Tensor
    prior_covariance: Tensor
    increments: Tensor
    measured: Tensor
    covariances: Tensor
    std: Tensor


def make_problem(tracks: int, steps: int, dtype: torch.dtype = torch.float64) -> Problem:
    """Noise levels are those of the paper's experiment at 20 dBm."""
    if (
        tracks * steps > _MOST_DRAWN and tracks > 1
    ):  # copies cost the contestants as much, and are quicker to make
        half = make_problem(-(-tracks // 2), steps, dtype)
        return Problem(*[torch.cat([value, value])[:tracks] for value in half[:5]], half.std)  # type: ignore[call-arg]
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator).double()

    std = torch.tensor([0.02] * 3 + [0.005] * 3, dtype=torch.float64)
    spread = torch.tensor([0.14] * 3 + [0.02] * 3, dtype=torch.float64)
    start, increments = se3.exp(normal(tracks, 6)), se3.exp(0.2 * normal(tracks, steps, 6))
    truth = se3.accumulate(start, se3.retract(increments, std * normal(tracks, steps, 6)))
    roots = spread[:, None] * (torch.eye(6) + 0.3 * normal(tracks, steps, 6, 6).tril(-1))
    measured = se3.retract(truth, (roots @ normal(tracks, steps, 6, 1))[..., 0])
    prior = torch.diag(4 * spread**2).repeat(tracks, 1, 1)
    return Problem(
        *[value.to(dtype) for value in (start, prior, increments, measured, roots @ roots.mT, std)]
    )


def with_backward(
    track: Callable[[Problem], tuple[Tensor, Tensor]], problem: Problem, backward: bool
) -> Callable[[], Result]:
    """The backward pass takes all outputs' gradients to the process noise and every measurement's covariance."""
    if not backward:
        return lambda: track(problem)[0].numpy(force=True)
    leaves = problem.std.requires_grad_(), problem.covariances.requires_grad_()
    return lambda: torch.autograd.grad([part.sum() for part in track(problem)], leaves)[0].numpy(force=True)


def best_seconds(work: Callable[[], object], budget_s: float = 3.0) -> float:
    """The fastest of at least three calls."""
    times: list[float] = []
    while len(times) < 3 or (sum(times) < budget_s and len(times) < 2000):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
