"""Updates from measured poses, and the paper's error-state update."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch6d._checks import check_alike, is_positive, is_sound_pose
from torch6d._engine import batched
from torch6d._linalg import block_scale, cholesky, eye, inverse, matvec, pivoted_root, symmetrize, whiten
from torch6d._record import pad_right
from torch6d.filters._belief import Belief
from torch6d.filters._core._linear import Linear, absorb_covariance, absorb_information
from torch6d.filters._core._residuals import Residuals, Sensor
from torch6d.filters._core._step import Core, Field, Model, Step
from torch6d.filters._layers import Update
from torch6d.filters._measurement import PoseMeasurement, named_parts
from torch6d.filters._sensors._placeholders import without_placeholders
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import unwrap

# Odometry marks unused axes with the largest float. This is as good as infinite, and leaves room to compute.
_LARGEST_VARIANCE = 1e30


def _capped(matrix: Tensor) -> Tensor:
    is_huge = (eye(6, matrix) > 0) & (matrix > _LARGEST_VARIANCE) & (matrix < torch.inf)
    return torch.where(is_huge, _LARGEST_VARIANCE, matrix)


class Source(NamedTuple):
    """One measured pose, as it was given."""

    pose: Tensor
    matrix: Tensor
    valid: Tensor
    is_information: bool

    def is_sound(self) -> Tensor:
        return (
            is_sound_pose(self.pose) & is_positive(_capped(self.matrix), self.is_information)
        ) | ~self.valid

    def cleaned(self, stand_in: Tensor) -> tuple[Tensor, Tensor]:
        """Pose and matrix, with harmless values where masked, so that no NaN reaches a gradient."""
        pose = torch.where(pad_right(self.valid, 1), self.pose, stand_in)
        matrix = torch.where(pad_right(self.valid, 2), symmetrize(_capped(self.matrix)), eye(6, self.matrix))
        pose = se3.normalize(pose)
        return without_placeholders(pose, matrix, stand_in) if self.is_information else (pose, matrix)

    def as_information(self, stand_in: Tensor) -> tuple[Tensor, Tensor]:
        pose, matrix = self.cleaned(stand_in)
        return pose, torch.where(
            pad_right(self.valid, 2), matrix if self.is_information else inverse(matrix), 0.0
        )


def _absorb(state: Linear, predicted: Tensor, source: Source) -> Linear:
    pose, matrix = source.cleaned(predicted)
    absorb = absorb_information if source.is_information else absorb_covariance
    return absorb(state, se3.local(predicted, pose), matrix).where(source.valid, state)


def linear_update(core: Core, sources: list[Source]) -> Linear:
    state = Linear(core.zeros(6), core.pose_covariance, core.zeros(3))
    for source in sources:
        state = core.call(_absorb, state, core.pose, source)
    return state


def linear_scores(core: Core, sources: list[Source]) -> dict[str, Tensor]:
    """The scores of ``linear_update`` alone, which spares a kernel the last correction."""
    state = linear_update(core, sources[:-1])
    return core.call(lambda *given: _absorb(*given).scores(), state, core.pose, sources[-1])


def residual_and_slope(estimate: Tensor, pose: Tensor) -> tuple[Tensor, Tensor]:
    """``r = Log(X⁻¹Z)``, and ``H`` with ``r(X·Exp δ) ≈ r − Hδ``."""
    residual = se3.local(estimate, pose)
    return residual, se3.left_jacobian_inverse(residual)


@batched(1, 1, 2, 0)
def _residuals(
    estimate: Tensor, pose: Tensor, matrix: Tensor, valid: Tensor, *, form: bool
) -> tuple[Tensor, ...]:
    """Rows, values and rank, for a ``Source`` whose ``is_information`` is ``form``."""
    pose, matrix = Source(pose, matrix, valid, form).cleaned(estimate)
    residual, slope = residual_and_slope(estimate, pose)
    root = (
        pivoted_root(matrix, block_scale(matrix)).root.mT
        if form
        else whiten(cholesky(matrix), eye(6, matrix))
    )
    root = torch.where(pad_right(valid, 2), root, 0.0).expand_as(slope)
    return root @ slope, matvec(root, residual), (root != 0).any(-1).sum(-1).to(root.dtype)


@dataclass(frozen=True)
class ErrorStateModel(Model):
    is_information: tuple[bool, ...]  # for each source

    reports: ClassVar[tuple[str, ...]] = ("log_likelihood", "nis", "dof")
    is_pose_filter = True

    def sources(self, core: Core) -> list[Source]:
        found = [
            Source(
                core.read(f"pose {i}", 7),
                core.read(f"matrix {i}", 6, 6),
                core.read(f"valid {i}", default=True),
                form,
            )
            for i, form in enumerate(self.is_information)
        ]
        for source in found:
            core.check(Source.is_sound, source)
        return found

    def run(self, core: Core) -> None:
        state = linear_update(core, self.sources(core))
        core.correct_pose(state.correction, state.covariance)
        core.report(**state.scores())

    def sensor(self, step: Step, belief: Belief, gate: None) -> Sensor:
        given = {name: field.value for name, field in step.fields.items()}
        always = torch.ones((), dtype=torch.bool, device=belief.position.device)

        def at(beliefs: Belief, _: Tensor | None) -> Residuals:
            found = [
                _residuals(
                    beliefs._pose,
                    given[f"pose {i}"],
                    given[f"matrix {i}"],
                    given.get(f"valid {i}", always),
                    form=form,
                )
                for i, form in enumerate(self.is_information)
            ]
            rows, values, rank = zip(*found, strict=True)
            return Residuals(torch.stack(rows, -3), torch.stack(values, -2), torch.stack(rank, -1))

        return Sensor(at)


def read_poses(belief: Belief, measurement: Any, name: str) -> tuple[tuple[bool, ...], dict[str, Field]]:
    """Each source's form, and their fields."""
    forms, fields = [], {}
    for i, (label, part) in enumerate(named_parts(name, measurement).items()):
        if not isinstance(part, PoseMeasurement):
            raise TypeError(f"{label} must be a torch6d.PoseMeasurement, got {type(part).__name__}")
        check_alike(label, part._matrix, "belief", belief.joint_covariance)
        forms.append(part._is_information)
        fields[f"pose {i}"], fields[f"matrix {i}"] = (
            Field(unwrap(part._fields["pose"]), 1),
            Field(part._matrix, 2),
        )
        if part.valid is not None:
            fields[f"valid {i}"] = Field(part.valid, 0)
    return tuple(forms), fields


class ErrorStateUpdate(Update):
    """``K = P (P+S)⁻¹``, ``d = K·Log(X⁻¹Z)``, ``X ← X·Exp(d)``, ``P ← J_r(d) (I−K) P J_r(d)ᵀ``.

    It takes a ``PoseMeasurement`` or a list of them, all linearised at the prediction.
    """

    _is_quick = True

    def _step(self, belief: Belief, measurement: Any, name: str) -> Step:
        forms, fields = read_poses(belief, measurement, name)
        return Step(ErrorStateModel(forms), fields, {})
