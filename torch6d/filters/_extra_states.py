"""Prediction layers for states other than the pose."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch6d._linalg import eye, matvec, outer
from torch6d._record import pad_right
from torch6d.filters._belief import Belief
from torch6d.filters._increment import Increment
from torch6d.filters._noise import Noise, as_std
from torch6d.filters._prediction import Prediction, Transition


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
        std = self.initial_std.to(belief.joint_covariance)
        if self.name not in belief.states:
            return belief.with_state(self.name, std.new_zeros(std.shape[-1]), torch.diag_embed(std.square()))
        if belief.state(self.name).shape[-1] != std.shape[-1]:
            raise ValueError(f"the belief's state {self.name!r} must have size {std.shape[-1]}")
        return belief

    def _transition(self, belief: Belief, increment: Increment | None, dt: Tensor) -> Transition:
        axes = eye(belief.joint_covariance.shape[-1], dt)
        own = axes[belief.states[self.name]]
        return Transition(
            belief._pose, None, axes, pad_right(dt, 2) * (own.mT @ self.noise.covariance.to(dt) @ own)
        )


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

    def _transition(self, belief: Belief, increment: Increment | None, dt: Tensor) -> Transition:
        _, _, axes, noise = super()._transition(belief, increment, dt)
        bias, drift = axes[belief.states["clock"]].unbind()
        coupling, interval = outer(bias, drift), pad_right(dt, 2)
        integrated = (coupling + coupling.mT) * interval**2 / 2 + outer(bias, bias) * interval**3 / 3
        noise = noise + pad_right(self.std[..., 1].to(dt).square(), 2) * integrated
        jacobian = axes + interval * coupling
        return Transition(belief._pose, matvec(jacobian[..., 6:, 6:], belief._extras), jacobian, noise)
