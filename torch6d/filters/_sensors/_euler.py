"""The Euler-angle EKF, as a baseline."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, sandwich
from torch6d.filters._belief import Belief
from torch6d.filters._core._linear import Linear, absorb_information
from torch6d.filters._core._step import Core, Step
from torch6d.filters._layers import Update
from torch6d.filters._sensors._pose import ErrorStateModel, Source, read_poses
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3


def _coordinates(pose: Tensor) -> Tensor:
    return torch.cat([pose[..., :3], so3.to_euler(pose[..., 3:])], -1)


def _chart(coordinates: Tensor, *, inverse: bool = False) -> Tensor:
    """The body-frame error that a change in world position, yaw, pitch and roll makes; or the inverse."""
    rotation = so3.matrix(so3.from_euler(coordinates[..., 3:]))
    (sp, sr), (cp, cr) = coordinates[..., 4:].sin().unbind(-1), coordinates[..., 4:].cos().unbind(-1)
    zero, one = torch.zeros_like(sp), torch.ones_like(sp)
    # At gimbal lock the chart has no inverse; this keeps the covariance factorisable.
    least = torch.finfo(cp.dtype).eps ** 0.25
    cp = torch.where(cp.abs() < least, least, cp)
    if inverse:
        rates = [zero, sr / cp, cr / cp, zero, cr, -sr, one, sr * sp / cp, cr * sp / cp]
    else:
        rates = [-sp, zero, one, cp * sr, cr, zero, cp * cr, -sr, zero]
    return block_diagonal(
        [rotation if inverse else rotation.mT, torch.stack(rates, -1).unflatten(-1, (3, 3))]
    )


def _enter(pose: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    mean = _coordinates(pose)
    return mean, sandwich(_chart(mean, inverse=True), covariance)


def _absorb(state: Linear, mean: Tensor, predicted: Tensor, source: Source) -> Linear:
    pose, information = source.as_information(predicted)
    measured = _coordinates(pose)
    difference = measured - mean
    innovation = torch.cat([difference[..., :3], so3.wrap_angle(difference[..., 3:])], -1)
    return absorb_information(state, innovation, sandwich(_chart(measured).mT, information)).where(
        source.valid, state
    )


def _leave(mean: Tensor, state: Linear) -> tuple[Tensor, Tensor]:
    mean = mean + state.correction
    return se3.assemble(mean[..., :3], so3.from_euler(mean[..., 3:])), sandwich(
        _chart(mean), state.covariance
    )


@dataclass(frozen=True)
class EulerModel(ErrorStateModel):
    def run(self, core: Core) -> None:
        mean, covariance = core.call(_enter, core.pose, core.pose_covariance)
        state = Linear(core.zeros(6), covariance, core.zeros(3))
        for source in self.sources(core):
            state = core.call(_absorb, state, mean, core.pose, source)
        core.replace_pose(*core.call(_leave, mean, state))
        core.report(**state.scores())


class EulerUpdate(Update):
    """The EKF update on world position, yaw, pitch and roll, with every covariance fully transformed.

    Beliefs enter and leave in the body frame. The chart's Jacobians cancel between steps, so with
    ``Odometry`` this is exactly the Euler-angle EKF.
    """

    _is_quick = True

    def _step(self, belief: Belief, measurement: Any, name: str) -> Step:
        forms, fields = read_poses(belief, measurement, name)
        return Step(EulerModel(forms), fields, {})
