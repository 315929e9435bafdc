"""The paper's fusion of poses."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch6d._checks import check_count, check_positive
from torch6d._linalg import dot, inverse, matvec, sandwich
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Core, Step
from torch6d.filters._layers import Update
from torch6d.filters._sensors._pose import ErrorStateModel, Source, linear_update, read_poses
from torch6d.lie import _se3 as se3

Pair = tuple[Tensor, Tensor]


class _Descent(NamedTuple):
    estimate: Tensor  # relative to the prediction, where the numbers are small
    covariance: Tensor
    step: Tensor
    done: Tensor
    iterations: Tensor


def _prediction_term(covariance: Tensor) -> Pair:
    return se3.identity(covariance), inverse(covariance)


def _source_term(predicted: Tensor, source: Source) -> Pair:
    pose, information = source.as_information(predicted)
    return se3.between(predicted, pose), information


def _linearize(estimate: Tensor, pose: Tensor, information: Tensor) -> Pair:
    residual = se3.local(estimate, pose)
    slope = se3.left_jacobian_inverse(residual)
    return sandwich(slope.mT, information), matvec(slope.mT @ information, residual)


def _solve(normals: list[Pair]) -> Pair:
    covariance = inverse(torch.stack(torch.broadcast_tensors(*[pair[0] for pair in normals])).sum(0))
    return covariance, matvec(covariance, sum(pair[1] for pair in normals))  # type: ignore[arg-type]


def _start(zero: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return se3.identity(zero), zero > 0, zero


def _advance(state: _Descent, tolerance: Any) -> tuple[Tensor, Tensor, Tensor]:
    estimate = torch.where(state.done[..., None], state.estimate, se3.retract(state.estimate, state.step))
    # Second derivatives need a second step, even from the very solution.
    converged = ~(dot(state.step, state.step) > tolerance**2) & (state.iterations > 0)
    return estimate, state.done | converged, state.iterations + ~state.done


@dataclass(frozen=True)
class FusionModel(ErrorStateModel):
    reports = (*ErrorStateModel.reports, "converged", "iterations")

    def run(self, core: Core) -> None:
        sources, tolerance = self.sources(core), core.number("tolerance")
        terms = [core.call(_prediction_term, core.pose_covariance)]
        terms += [core.call(_source_term, core.pose, source) for source in sources]

        def linearized(estimate: Tensor, done: Tensor, iterations: Tensor) -> _Descent:
            covariance, step = core.call(_solve, [core.call(_linearize, estimate, *term) for term in terms])
            return _Descent(estimate, covariance, step, done, iterations)

        first = linearized(*core.call(_start, core.zeros()))
        last = core.iterate(
            lambda state: linearized(*core.call(_advance, state, tolerance)), first, "max_iterations"
        )
        core.report(**linear_update(core, sources).scores, converged=last.done, iterations=last.iterations)
        core.replace_pose(core.call(se3.compose, core.pose, last.estimate), last.covariance)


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
