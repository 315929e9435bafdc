"""Gradients at the optimum, by the implicit function theorem.

The optimum is a fixed point of the Gauss-Newton step. Differentiating that equation takes in the residuals' curvature,
which the step's own Hessian lacks.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch6d.filters._solver._problem import Point, Problem

_TOLERANCE, _RESTART, _MOST_RESTARTS = 1e-9, 30, 4


class _AtFixedPoint(torch.autograd.Function):
    """Zero, with the gradient of the ``deviation`` at which ``step`` vanishes."""

    @staticmethod
    def forward(ctx: Any, step: Tensor, graph: tuple[Tensor, Tensor, torch.dtype]) -> Tensor:
        ctx.graph = graph
        return torch.zeros_like(step)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None]:
        from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

        step, deviation, dtype = ctx.graph

        def product(vector: np.ndarray) -> np.ndarray:
            (found,) = torch.autograd.grad(step, deviation, torch.tensor(vector).to(step), retain_graph=True)
            return -found.cpu().numpy()

        right, operator = seed.cpu().numpy(), LinearOperator((len(seed),) * 2, product, dtype=float)
        if not np.isfinite(right).all():
            return torch.full_like(seed, torch.nan), None
        tolerance = max(_TOLERANCE, 100 * torch.finfo(dtype).eps)
        found, failed = gmres(operator, right, rtol=tolerance, restart=_RESTART, maxiter=_MOST_RESTARTS)
        if failed:
            warnings.warn(
                "the gradient of solve is inexact: its optimum is flat, or was not reached",
                RuntimeWarning,
                stacklevel=2,
            )
        return torch.from_numpy(found).to(seed), None


def with_gradients(problem: Problem, point: Point) -> Point:
    """The same optimum of one chain, as a function of all that the problem is built from."""
    (track,), count = point.tracks, point.unknowns.shape[-1]
    shape = (*track.extras.shape[:-1], 6 + track.extras.shape[-1])

    def moved(deviation: Tensor) -> Point:
        return Point(
            [track.moved(deviation[count:].view(shape))], point.costates, point.unknowns + deviation[:count]
        )

    deviation = point.unknowns.new_zeros(count + int(np.prod(shape)), requires_grad=True)
    posterior = problem.posterior(moved(deviation), moments=False)
    step = torch.cat([posterior.step, posterior.chains[0].step.flatten()])
    return moved(_AtFixedPoint.apply(step, (step, deviation, track.pose.dtype)))
