"""The Euler-angle EKF, as a baseline."""

import torch
from torch import Tensor, nn

from torch6d._linalg import block_diagonal, full_precision, sandwich
from torch6d.filters._belief import Belief, Diagnostics
from torch6d.filters._linear import Linear, absorb_information
from torch6d.filters._pose_updates import PoseMeasurements, read_sources, with_new_pose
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


class EulerUpdate(nn.Module):
    """The EKF update on world position, yaw, pitch and roll, with every covariance fully transformed.

    Beliefs enter and leave in the body frame. The chart's Jacobians cancel between steps, so with
    ``Odometry`` this is exactly the Euler-angle EKF.
    """

    @full_precision
    def forward(self, belief: Belief, measurement: PoseMeasurements) -> tuple[Belief, Diagnostics]:
        predicted, sources, batch = read_sources(belief, measurement)
        mean = _coordinates(predicted)
        state = Linear.start(sandwich(_chart(mean, inverse=True), belief.covariance))
        for source in sources:
            measured = _coordinates(source.pose)
            difference = measured - mean
            innovation = torch.cat([difference[..., :3], so3.wrap_angle(difference[..., 3:])], -1)
            information = sandwich(_chart(measured).mT, source.information)
            state = absorb_information(state, innovation, information).where(source.valid, state)
        mean = mean + state.correction
        pose = se3.assemble(mean[..., :3], so3.from_euler(mean[..., 3:]))
        updated = with_new_pose(belief, pose, sandwich(_chart(mean), state.covariance))
        return updated._expand(batch), state.diagnostics(batch)
