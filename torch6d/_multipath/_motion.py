"""Steady motion with sudden manoeuvres, and bounce points that slide as the device moves."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch6d._linalg import eye, outer, sandwich
from torch6d._multipath._paths import surface_normal
from torch6d._multipath._state import SLOTS, State
from torch6d._record import pad_right
from torch6d._rules import COINCIDENT
from torch6d.filters._chains import flatten_layers
from torch6d.filters._smoother import predict_with_jacobian
from torch6d.lie import _so3 as so3
from torch6d.radio._layout import Layout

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
# A point's variance (m²) for each metre that the device moves: along its surface, and in all directions.
_SLIDE, _ROUGHNESS = 0.1, 0.002
# On a wall it slides about this share of the device's own move, which rules in long steps.
_SLIDE_SHARE = 0.5


def manoeuvre_log_odds(dt: Tensor) -> Tensor:
    rates = dt.new_tensor(_MANOEUVRES)[:, 3]
    steady = -rates.sum() * dt
    return torch.cat([steady[None], (-steady.expm1() * rates[1:] / rates.sum()).log()])


@dataclass(frozen=True)
class Motion:
    steady: Callable[[Tensor], nn.Module]  # the prediction layer for hypotheses of these variants
    variants: int
    planar: bool
    layout: Layout

    def predict(self, state: State, variant: Tensor, owner: Tensor, dt: Tensor) -> tuple[State, Tensor]:
        """The steady prediction, and its Jacobian for all but the points. ``owner`` is each point's link."""
        core = state.mean.shape[-1] - 3 * SLOTS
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
        blocks = covariance[:, core:, core:].unflatten(2, (SLOTS, 3)).unflatten(1, (SLOTS, 3))
        moved = (after.position - before.position).norm(dim=-1)
        blocks.diagonal(dim1=1, dim2=3).add_(self._slide(predicted, owner, moved).permute(0, 2, 3, 1))
        return predicted, jacobian

    def _slide(self, state: State, owner: Tensor, moved: Tensor) -> Tensor:
        """``[n, slot, 3, 3]``, what a move adds to each point's covariance."""
        layout, axes = self.layout, eye(3, moved)
        anchor = layout.anchor_poses._plain(moved)[owner // layout.panels, :3]
        panel = layout.panel_poses._plain(moved)[owner % layout.panels, :3]
        receiver = state.mean[:, None, :3] + panel @ so3.matrix(state.orientation).mT
        normal = nn.functional.normalize(
            surface_normal(state.points, anchor, receiver), dim=-1, eps=COINCIDENT
        )
        moved = pad_right(moved, 3)
        along = _SLIDE * moved + (_SLIDE_SHARE * moved) ** 2
        return along * (axes - outer(normal, normal)) + _ROUGHNESS * moved * axes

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
