"""Sudden changes of the motion, between which hypotheses choose. A restart from a snapshot is one of them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, dot, eye, outer
from torch6d._record import pad_right
from torch6d.filters._core._charts import SHIFT_AND_TURN
from torch6d.filters._core._step import Core, Model
from torch6d.filters._core._transition import Motion, State, predict_with
from torch6d.lie import _se3 as se3

# Whether the velocity, the heading, the turn rate and the pose jump; and how often that comes in a second.
JUMPS = (0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (1, 1, 1, 0), (1, 1, 1, 1)
_RATES, RESTART, RESTART_LOG_ODDS = (0.08, 0.04, 0.04, 0.04), 5, -10.0
# The size of a jump: of the velocity (m/s, or the speed if that is more), the heading (rad) and its rate.
_VELOCITY_JUMP, _HEADING_JUMP, _RATE_JUMP = 0.4, 1.0, 0.75
# A restart's spread (m, rad). The epoch's paths then narrow it again.
_RESTART_STD = 3.0, 0.5


def manoeuvre_log_odds(dt: Tensor) -> Tensor:
    """``[..., 6]``, with no restart."""
    rates = dt.new_tensor(_RATES)
    steady = -rates.sum() * dt[..., None]
    return torch.cat([steady, (-steady.expm1() * rates / rates.sum()).log(), steady - torch.inf], -1)


def _jump(state: State, jumps: Tensor, pose: Tensor, target: Tensor, model: "ManoeuvreModel") -> Motion:
    velocity, heading, rate, restart = pad_right(jumps, 2).unbind(-3)
    axes, up = eye(3, jumps), state.rotation[..., 2, :]
    vertical, restart = outer(up, up), restart * model.is_late
    level, turns = (axes - vertical, vertical) if model.planar else (axes, axes)
    blocks = [restart * _RESTART_STD[0] ** 2 * level, restart * _RESTART_STD[1] ** 2 * turns]
    if model.state:  # half of it comes at either end of the step
        blocks[1] = blocks[1] + heading * _HEADING_JUMP**2 / 2 * vertical
        moving = state[model.state][..., :3]
        way = level if model.state == "twist" else axes * (1 - model.planar * axes[2])
        blocks.append(velocity * pad_right(dot(moving, moving).clamp(min=_VELOCITY_JUMP**2), 2) / 2 * way)
        blocks += [rate * _RATE_JUMP**2 / 2 * turns] * (model.state == "twist")
    increment = torch.where(restart[..., 0] > 0, se3.between(pose, target), se3.identity(pose))
    return Motion(increment if model.is_late else se3.identity(pose), {}, block_diagonal(blocks))


@dataclass(frozen=True)
class ManoeuvreModel(Model):
    state: str  # "twist" or "velocity"; empty where the motion is measured
    planar: bool
    is_late: bool  # whether it comes after the steady motion

    def run(self, core: Core) -> None:
        states = ((self.state, 6 if self.state == "twist" else 3),) if self.state else ()
        given = core.read("jumps", 4), core.pose, core.read("target", 7)
        predict_with(core, lambda *inputs: _jump(*inputs, self), states, *given)  # type: ignore[call-arg]


@dataclass(frozen=True)
class RenewalModel(Model):
    """For the smoother, what an update did to the wavefronts before it used them."""

    chart = SHIFT_AND_TURN

    def run(self, core: Core) -> None:
        core.diffuse("wavefronts", lambda lasts, added: (lasts, added), lasts="lasts", added="added")
