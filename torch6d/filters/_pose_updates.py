"""The paper's two update layers."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch6d._checks import broadcast_batches, check_alike, check_count, check_positive, checking_values
from torch6d._linalg import (
    block_matrix,
    cholesky,
    dot,
    eye,
    full_precision,
    inverse,
    inverse_from_factor,
    matvec,
    sandwich,
    symmetrize,
    whiten,
)
from torch6d._record import pad_right
from torch6d.filters._belief import Belief, Diagnostics, check_belief
from torch6d.filters._linear import Linear, absorb_covariance, absorb_information
from torch6d.filters._measurement import PoseMeasurement, named_parts
from torch6d.filters._online import quick_step
from torch6d.kernels._pose_forward import FUSION
from torch6d.lie import _se3 as se3

PoseMeasurements = PoseMeasurement | Sequence[PoseMeasurement]


class Source(NamedTuple):
    pose: Tensor
    matrix: Tensor
    is_information: bool
    valid: Tensor | None

    @property
    def information(self) -> Tensor:
        information = self.matrix if self.is_information else inverse(self.matrix)
        return information if self.valid is None else information * pad_right(self.valid, 2)


def read_sources(belief: Belief, measurement: PoseMeasurements) -> tuple[Tensor, list[Source], torch.Size]:
    """Check the inputs; give the predicted pose, the cleaned measurements and the batch shape."""
    check_belief("belief", belief)
    parts = named_parts("measurement", measurement)
    batch = broadcast_batches({"belief": belief.batch_shape, **{k: v.batch_shape for k, v in parts.items()}})
    if checking_values():
        belief._validate("belief")
    predicted, sources = se3.normalize(belief._pose), []
    for name, part in parts.items():
        if not isinstance(part, PoseMeasurement):
            raise TypeError(f"{name} must be a torch6d.PoseMeasurement, got {type(part).__name__}")
        check_alike(name, part._matrix, "belief", predicted)
        if checking_values():
            part._validate(name)
        sources.append(Source(*part._cleaned(predicted), part._is_information, part.valid))
    return predicted, sources, batch


def linear_update(predicted: Tensor, covariance: Tensor, sources: list[Source]) -> Linear:
    state = Linear.start(covariance)
    for source in sources:
        absorb = absorb_information if source.is_information else absorb_covariance
        state = absorb(state, se3.local(predicted, source.pose), source.matrix).where(source.valid, state)
    return state


def spread_to_extras(belief: Belief, correction: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The joint correction and covariance that follow from the pose's, since nothing else was measured."""
    if not belief.states:
        return correction, covariance
    joint = symmetrize(belief.joint_covariance)
    factor = cholesky(joint[..., :6, :6])
    root = whiten(factor, joint[..., :6, 6:])
    regression = root.mT @ whiten(factor, eye(6, factor))
    lift = block_matrix([[eye(6, factor)], [regression]])
    unexplained = nn.functional.pad(joint[..., 6:, 6:] - root.mT @ root, (6, 0, 6, 0))
    return matvec(lift, correction), sandwich(lift, covariance) + unexplained


def with_new_pose(belief: Belief, pose: Tensor, covariance: Tensor) -> Belief:
    """The belief with a pose and covariance that were found some other way, and its extras to match."""
    if not belief.states:
        return belief._with(pose, covariance)
    correction = se3.local(se3.normalize(belief._pose), pose)
    before_reset = sandwich(se3.right_jacobian_inverse(correction), covariance)
    return belief.corrected(*spread_to_extras(belief, correction, before_reset))


class ErrorStateUpdate(nn.Module):
    """``K = P (P+S)⁻¹``, ``d = K·Log(X⁻¹Z)``, ``X ← X·Exp(d)``, ``P ← J_r(d) (I−K) P J_r(d)ᵀ``.

    It takes a ``PoseMeasurement`` or a list of them, all linearised at the prediction.
    """

    @full_precision
    def forward(self, belief: Belief, measurement: PoseMeasurements) -> tuple[Belief, Diagnostics]:
        if measurement is not None and (quick := quick_step(belief, measurement=measurement)):
            return quick
        predicted, sources, batch = read_sources(belief, measurement)
        state = linear_update(predicted, belief.covariance, sources)
        updated = belief.corrected(*spread_to_extras(belief, state.correction, state.covariance))
        return updated._expand(batch), state.diagnostics(batch)


class FusionUpdate(nn.Module):
    """Gauss-Newton on ``Σ hᵀC⁻¹h``, ``h = Log(X⁻¹M)``, over the prediction and every measurement.

    It takes a ``PoseMeasurement`` or a list of them. Each track stops by itself, and the diagnostics add
    ``converged`` and ``iterations``. The covariance is taken at the final pose; the likelihood is that
    of the innovations at the prediction.

    Args:
        tolerance: the length of a step (m and rad) that counts as converged; in float32, at least 1e-5.
        max_iterations: the most steps taken.
    """

    def __init__(self, *, tolerance: float = 1e-8, max_iterations: int = 20) -> None:
        super().__init__()
        self.tolerance = check_positive("tolerance", tolerance, allow_zero=True)
        self.max_iterations = check_count("max_iterations", max_iterations)

    def _limits(self, dtype: torch.dtype) -> tuple[float, int]:
        return max(self.tolerance, 1e-5) if dtype == torch.float32 else self.tolerance, self.max_iterations

    @full_precision
    def forward(self, belief: Belief, measurement: PoseMeasurements) -> tuple[Belief, Diagnostics]:
        check_belief("belief", belief)
        limits = self._limits(belief.joint_covariance.dtype)
        if measurement is not None and (quick := quick_step(belief, None, None, measurement, FUSION, limits)):
            return quick
        predicted, sources, batch = read_sources(belief, measurement)
        # Everything is taken relative to the prediction, where the numbers are small.
        origin = se3.identity(predicted).expand(*batch, 7)
        poses = torch.stack(
            [origin, *[se3.between(predicted, s.pose).expand_as(origin) for s in sources]], -2
        )
        weights = [inverse(symmetrize(belief.covariance)), *[s.information for s in sources]]
        information = torch.stack([weight.expand(*batch, 6, 6) for weight in weights], -3)

        estimate, converged = origin, torch.zeros_like(origin[..., 0], dtype=torch.bool)
        iterations = torch.zeros_like(origin[..., 0])
        covariance, pull = _linearize(estimate, poses, information)
        for iteration in range(self.max_iterations):
            step = matvec(covariance, pull)
            estimate = torch.where(converged[..., None], estimate, se3.retract(estimate, step))
            iterations = iterations + ~converged
            covariance, pull = _linearize(estimate, poses, information)
            if iteration > 0:  # second derivatives need a second step, even from the very solution
                converged = converged | ~(dot(step, step) > limits[0] ** 2)
            if can_stop_early(converged):
                break

        state = linear_update(predicted, belief.covariance, sources)
        diagnostics = state.diagnostics(batch, converged=converged, iterations=iterations)
        return with_new_pose(belief, se3.compose(predicted, estimate), covariance)._expand(batch), diagnostics


def can_stop_early(done: Tensor) -> bool:
    """Whether all are done, where asking is free. Elsewhere the masked steps run on and change nothing."""
    return not torch.compiler.is_compiling() and type(done) is Tensor and done.is_cpu and bool(done.all())


def _linearize(estimate: Tensor, poses: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    residual = se3.local(estimate[..., None, :], poses)
    slope = se3.left_jacobian_inverse(residual)
    weighted = slope.mT @ information
    return inverse_from_factor(cholesky((weighted @ slope).sum(-3))), matvec(weighted, residual).sum(-2)
