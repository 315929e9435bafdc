"""Prediction layers for states other than the pose."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch6d._linalg import eye
from torch6d._record import pad_right
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Core, Field, Model, Step
from torch6d.filters._core._transition import Motion, State, predict_with
from torch6d.filters._increment import Control
from torch6d.filters._layers import Prediction
from torch6d.filters._motion._noise import Noise, as_std, integrated_noise
from torch6d.lie import _se3 as se3


def random_walk(dt: Tensor, std: Tensor) -> Tensor:
    return dt * std.square()


def clock(state: State, dt: Tensor, std: Tensor) -> Motion:
    bias, drift = state["clock"].unbind(-1)
    own, drifting = pad_right(random_walk(dt[..., None], std), 2).unbind(-3)
    noise = integrated_noise(pad_right(dt, 2), drifting) + own * eye(2, dt)[0].diag()
    new = torch.stack([bias + dt * drift, drift], -1)
    return Motion(se3.identity(dt), {"clock": new}, nn.functional.pad(noise, (6, 0, 6, 0)))


@dataclass(frozen=True)
class RandomWalkModel(Model):
    name: str

    def run(self, core: Core) -> None:
        core.diffuse(self.name, random_walk, core.read("dt"), std="std")


@dataclass(frozen=True)
class ClockModel(Model):
    def run(self, core: Core) -> None:
        predict_with(core, clock, (("clock", 2),), core.read("dt"), core.read("std", 2))


class RandomWalk(Prediction):
    """An extra state that starts at zero and wanders, or with no noise stays constant.

    ``ChannelUpdate`` adds a state named ``"range_bias"``, of size anchors × panels, to each link's range.

    Args:
        std: ``[..., size]``, how far it wanders in one second, for each √s.
        initial_std: ``[..., size]``, for a belief that lacks the state.
    """

    initial_std: Tensor

    def __init__(
        self,
        name: str,
        std: Tensor | Sequence[float],
        learnable: bool = False,
        *,
        initial_std: Tensor | Sequence[float],
    ) -> None:
        super().__init__()
        self.name, self.noise = name, Noise("std", std, None, learnable)
        size = self.noise.std.shape[-1]
        self.register_buffer("initial_std", as_std("initial_std", initial_std, size, positive=True).clone())

    @property
    def std(self) -> Tensor:
        return self.noise.std

    def augment(self, belief: Belief) -> Belief:
        return belief._ensure_state(self.name, self.initial_std)

    def _step(self, belief: Belief, control: Control, dt: Tensor | None) -> Step:
        fields = {"dt": self._interval(dt), "std": Field(self.std.to(belief.joint_covariance), 1, False)}
        return Step(RandomWalkModel(self.name), fields, {})


class Clock(RandomWalk):
    """The state ``"clock"``: a bias (m) that ``ChannelUpdate`` adds to every range, and its drift (m/s).

    Args:
        std: ``[..., 2]``, how far bias and drift wander in one second, for each √s.
        initial_std: ``[..., 2]``, for a belief that has no clock yet; it starts at zero.
    """

    def __init__(
        self,
        std: Tensor | Sequence[float] = (0.01, 0.01),
        learnable: bool = False,
        *,
        initial_std: Tensor | Sequence[float] = (100.0, 10.0),
    ) -> None:
        super().__init__("clock", as_std("std", std, 2), learnable, initial_std=initial_std)

    def _step(self, belief: Belief, control: Control, dt: Tensor | None) -> Step:
        if self.name != "clock":
            raise ValueError(f"a Clock's name must stay 'clock', got {self.name!r}")
        return super()._step(belief, control, dt)._replace(model=ClockModel())
