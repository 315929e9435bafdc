"""Steady motion with sudden manoeuvres, and wavefronts that change as the device moves."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch6d._linalg import diagonal, eye, outer, sandwich
from torch6d._multipath._state import SLOTS, WAVEFRONT_STATES, State
from torch6d._record import pad_right
from torch6d.filters._backends._reference import predict_with_jacobian
from torch6d.filters._chains import flatten_layers
from torch6d.lie import _so3 as so3

# Each manoeuvre: whether the velocity, the heading and the turn rate jump, and how often in a second.
_MANOEUVRES = (
    (0, 0, 0, 0.0),
    (1, 0, 0, 0.08),
    (0, 1, 0, 0.04),
    (0, 0, 1, 0.04),
    (1, 1, 1, 0.04),
)
# The size of a jump: of the velocity (m/s, or the speed if that is more), the heading (rad) and its rate.
_VELOCITY_JUMP, _HEADING_JUMP, _RATE_JUMP = 0.4, 1.0, 0.75
# How far a wavefront wanders in a metre of the device's way, among reflectors at rest and among moving
# ones: its length (m) and angles (rad), and the share of its curvature and rate.
_DRIFT = (0.04, 0.005, 0.005, 0.1, 0.0), (0.2, 0.03, 0.03, 0.3, 0.1)


def manoeuvre_log_odds(dt: Tensor) -> Tensor:
    rates = dt.new_tensor(_MANOEUVRES)[:, 3]
    steady = -rates.sum() * dt
    return torch.cat([steady[None], (-steady.expm1() * rates[1:] / rates.sum()).log()])


@dataclass(frozen=True)
class Motion:
    steady: Callable[[Tensor], nn.Module]  # the prediction layer for hypotheses of these variants
    reflectors_move: Tensor  # [variant]
    planar: bool

    def predict(self, state: State, variant: Tensor, dt: Tensor) -> tuple[State, Tensor]:
        """The steady prediction, and its Jacobian for all but the wavefronts."""
        core = state.mean.shape[-1] - WAVEFRONT_STATES
        before = state.marginal(core).belief()
        after, jacobian = predict_with_jacobian(flatten_layers(self.steady(variant)), before, None, dt)
        moving = State.of(after)
        jacobian[:, :3] = so3.matrix(moving.orientation) @ jacobian[:, :3]
        jacobian[..., :6] = jacobian[..., :6] @ state.to_body()
        covariance = state.covariance.clone()
        covariance[:, :core, :core] = moving.covariance
        covariance[:, :core, core:] = jacobian @ covariance[:, :core, core:]
        covariance[:, core:, :core] = covariance[:, :core, core:].mT
        predicted = State(
            moving.orientation, torch.cat([moving.mean, state.mean[:, core:]], -1), covariance, state.sizes
        )
        drift = dt.new_tensor(_DRIFT)[self.reflectors_move[variant].long(), None].repeat(1, SLOTS, 1)
        drift[..., 3:] *= state.wavefronts[..., 3:]
        moved = (after.position - before.position).norm(dim=-1, keepdim=True)
        diagonal(covariance)[:, core:] += moved * drift.flatten(1).square()
        return predicted, jacobian

    def manoeuvre_(self, predicted: State, jacobian: Tensor, manoeuvre: Tensor) -> None:
        """Add, in place, the spread of a jump that came at either end of the step."""
        velocity, heading, rate = pad_right(jacobian.new_tensor(_MANOEUVRES)[manoeuvre, :3].mT, 2)
        up = so3.matrix(predicted.orientation)[:, 2]
        vertical, axes = outer(up, up), eye(3, up)
        speed = pad_right(predicted.mean[:, 6:9].norm(dim=-1), 2).clamp(min=_VELOCITY_JUMP)
        jump, core = torch.zeros_like(jacobian), jacobian.shape[-1]
        jump[:, 3:6, 3:6] = heading * _HEADING_JUMP**2 * vertical
        jump[:, 6:9, 6:9] = velocity * speed**2 * (axes - vertical if self.planar else axes)
        jump[:, 9:12, 9:12] = rate * _RATE_JUMP**2 * (vertical if self.planar else axes)
        predicted.covariance[:, :core, :core] += (jump + sandwich(jacobian, jump)) / 2
