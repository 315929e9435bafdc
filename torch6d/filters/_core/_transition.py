"""What a model sees of a belief, and how a motion model's result becomes a step of the filter."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._engine import linearize
from torch6d._linalg import block_matrix, eye, join, matvec
from torch6d.filters._core._step import Core, States
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3


class State:
    """``position`` ``[3]`` (m), ``rotation`` ``[3, 3]`` from body to world, and ``state["name"]`` for an extra state.

    It is the mean, moved to first order by an error ``delta``, by which a model is differentiated. A user's model also
    gets the pose's ``covariance`` ``[6, 6]``, and ``memory["name"]``; its Jacobian takes both as constants.
    """

    covariance: Tensor
    memory: Mapping[str, Tensor]

    def __init__(self, pose: Tensor, means: Tensor, states: States, delta: Tensor) -> None:
        self._pose, self._delta = pose, delta
        parts = (means + delta[..., 6:]).split([size for _, size in states], -1) if states else ()
        self._states = {name: part for (name, _), part in zip(states, parts, strict=True)}

    @property
    def position(self) -> Tensor:
        return self._pose[..., :3] + matvec(so3.matrix(self._pose[..., 3:]), self._delta[..., :3])

    @property
    def rotation(self) -> Tensor:
        rotation = so3.matrix(self._pose[..., 3:])
        return rotation + rotation @ so3.hat(self._delta[..., 3:6])

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._states:
            raise KeyError(f"the belief has no state {name!r}; it has {list(self._states)}")
        return self._states[name]

    def __contains__(self, name: str) -> bool:
        return name in self._states


class Motion(NamedTuple):
    """A motion model's result."""

    increment: Tensor  # [..., 7], in the body frame
    states: Mapping[str, Tensor]  # the new means of those that change
    noise: Tensor  # the covariance that the step adds, over the pose and the model's states


class Transition(NamedTuple):
    """One step over the pose and some states: the new mean, its Jacobian ``F``, and the noise ``Q``."""

    pose: Tensor
    means: Tensor
    jacobian: Tensor
    noise: Tensor


def transition(pose: Tensor, increment: Tensor, means: Tensor, slopes: Tensor, noise: Tensor) -> Transition:
    """``slopes`` ``[..., n, n]`` are those of the increment's body-frame error, and then of the new means."""
    carried = se3.adjoint(se3.inverse(increment)) @ eye(slopes.shape[-1], pose)[:6]
    jacobian = block_matrix([[carried + slopes[..., :6, :]], [slopes[..., 6:, :]]])
    return Transition(se3.compose(pose, increment), means, jacobian, noise)


def _as_error(increment: Tensor, slopes: Tensor) -> Tensor:
    """From the slopes of an increment's seven numbers to those of its body-frame error; further rows stay."""
    back = so3.inverse(increment[..., None, 3:])
    by_translation = so3.matrix(increment[..., 3:]).mT @ slopes[..., :3, :]
    by_rotation = 2 * so3.compose(back, slopes[..., 3:7, :].mT)[..., :3].mT
    return torch.cat([by_translation, by_rotation, slopes[..., 7:, :]], -2)


def predict_with(core: Core, move: Callable[..., Motion], states: States, *inputs: Any) -> None:
    """Predict by ``move(state, *inputs)``, which reads or changes these extra states."""

    def linearized(pose: Tensor, means: Tensor, zero: Tensor, *inputs: Any) -> Transition:
        def moved(delta: Tensor) -> tuple[Tensor, ...]:
            state = State(pose, means, states, delta)
            motion = move(state, *inputs)
            parts = [motion.states.get(name, state[name]) for name, _ in states]
            return join([motion.increment, *parts], -1, 1), motion.noise

        slopes, result, noise = linearize(moved, zero)
        return transition(pose, result[..., :7], result[..., 7:], _as_error(result[..., :7], slopes), noise)

    means, zero = core.means(states), core.zeros(6 + sum([size for _, size in states]))
    core.propagate(states, core.call(linearized, core.pose, means, zero, *inputs))
