"""The paper's fusion of poses."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch6d._checks import check_count, check_positive
from torch6d._linalg import cholesky, dot, inverse, matvec, sandwich, solve_with_factor
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Core, Step
from torch6d.filters._layers import Update
from torch6d.filters._sensors._pose import (
    ErrorStateModel,
    Source,
    linear_scores,
    read_poses,
    residual_and_slope,
)
from torch6d.lie import _se3 as se3

Pair = tuple[Tensor, Tensor]


class _Descent(NamedTuple):
    estimate: Tensor  # relative to the prediction, where the numbers are small
    done: Tensor
    iterations: Tensor


def _source_term(predicted: Tensor, source: Source) -> Pair:
    pose, information = source.as_information(predicted)
    return se3.between(predicted, pose), information


def _linearize(estimate: Tensor, pose: Tensor, information: Tensor) -> Pair:
    residual, slope = residual_and_slope(estimate, pose)
    return sandwich(slope.mT, information), matvec(slope.mT @ information, residual)


def _hessian(estimate: Tensor, pose: Tensor, information: Tensor) -> Tensor:
    return _linearize(estimate, pose, information)[0]


def _solve(normals: list[Pair]) -> Pair:
    """The Hessian's Cholesky factor, and the step."""
    factor = cholesky(_total([pair[0] for pair in normals]))
    return factor, solve_with_factor(factor, _total([pair[1] for pair in normals]))


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def _held_linearize(*arguments: Tensor) -> Pair:
    hessian, right = _linearize(*arguments)
    return hessian.detach(), right.detach()


def _change_of_misfit(estimate: Tensor, pose: Tensor, information: Tensor, step: Tensor) -> Tensor:
    """Zero, with the gradient of a term's ``right − hessian · step``. That takes no product of two matrices."""
    residual, slope = residual_and_slope(estimate, pose)
    misfit = matvec(slope.mT, matvec(information, residual - matvec(slope, step.detach())))
    return misfit - misfit.detach()


def _with_gradient(step: Tensor, factor: Tensor, changes: list[Tensor]) -> Tensor:
    change = solve_with_factor(factor.detach(), _total(changes))
    return step.detach() + (change - change.detach())


def _with_inverse_gradient(held: Tensor, matrix: Tensor) -> Tensor:
    change = -sandwich(held.detach(), matrix)
    return held.detach() + (change - change.detach())


def _inverse(core: Core, matrix: Tensor) -> Tensor:
    if core.has_second_derivatives:
        return core.call(inverse, matrix)
    return core.call(
        _with_inverse_gradient, core.call(lambda matrix: inverse(matrix).detach(), matrix), matrix
    )


def _step_from(core: Core, estimate: Tensor, terms: list[Pair]) -> Tensor:
    if core.has_second_derivatives:
        return core.call(_solve, [core.call(_linearize, estimate, *term) for term in terms])[1]
    factor, step = core.call(_solve, [core.call(_held_linearize, estimate, *term) for term in terms])
    changes = [core.call(_change_of_misfit, estimate, *term, step) for term in terms]
    return core.call(_with_gradient, step, factor, changes)


def _start(zero: Tensor) -> _Descent:
    return _Descent(se3.identity(zero), zero > 0, zero)


def _advance(state: _Descent, step: Tensor, tolerance: Any) -> _Descent:
    estimate = torch.where(state.done[..., None], state.estimate, se3.retract(state.estimate, step))
    # Second derivatives need a second step, even from the very solution.
    converged = ~(dot(step, step) > tolerance**2) & (state.iterations > 0)
    return _Descent(estimate, state.done | converged, state.iterations + ~state.done)


@dataclass(frozen=True)
class FusionModel(ErrorStateModel):
    reports = (*ErrorStateModel.reports, "converged", "iterations")

    def run(self, core: Core) -> None:
        sources, tolerance = self.sources(core), core.number("tolerance")
        terms = [(core.call(se3.identity, core.zeros()), _inverse(core, core.pose_covariance))]
        terms += [core.call(_source_term, core.pose, source) for source in sources]

        def iteration(state: _Descent) -> _Descent:
            return core.call(_advance, state, _step_from(core, state.estimate, terms), tolerance)

        # The first stands apart, since much of its work is on zeros.
        last = core.iterate(iteration, iteration(core.call(_start, core.zeros())), "max_iterations", done=1)
        hessians = [core.call(_hessian, last.estimate, *term) for term in terms]
        covariance = _inverse(core, core.call(_total, hessians))
        core.report(**linear_scores(core, sources), converged=last.done, iterations=last.iterations)
        core.replace_pose(core.call(se3.compose, core.pose, last.estimate), covariance)


class FusionUpdate(Update):
    """Gauss-Newton on ``Σ hᵀC⁻¹h``, ``h = Log(X⁻¹M)``, over the prediction and every measurement.

    It takes a ``PoseMeasurement`` or a list of them. Each track stops by itself, and the diagnostics add
    ``converged`` and ``iterations``. The covariance is taken at the final pose; the likelihood is that
    of the innovations at the prediction.

    Args:
        tolerance: the length of a step (m and rad) that counts as converged; in float32, at least 1e-5.
        max_iterations: the most steps taken.
    """

    _OPTIONS: ClassVar = {
        "tolerance": partial(check_positive, allow_zero=True),
        "max_iterations": check_count,
    }
    _is_quick = True

    def __init__(self, *, tolerance: float = 1e-8, max_iterations: int = 20) -> None:
        super().__init__()
        self.tolerance, self.max_iterations = tolerance, max_iterations

    def _step(self, belief: Belief, measurement: Any, name: str) -> Step:
        forms, fields = read_poses(belief, measurement, name)
        least = 1e-5 if belief.joint_covariance.dtype == torch.float32 else 0.0
        settings = {"tolerance": max(self.tolerance, least), "max_iterations": self.max_iterations}
        return Step(FusionModel(forms), fields, settings)
