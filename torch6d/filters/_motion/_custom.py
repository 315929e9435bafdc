"""Prediction by a motion model of the user's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Core, Field, States, Step
from torch6d.filters._core._transition import Motion, State, outcome, transition
from torch6d.filters._core._user import UserFunction, UserModel, as_measurement, as_vector, cast_to, fields_of
from torch6d.filters._increment import Control
from torch6d.filters._layers import Prediction
from torch6d.filters._motion._noise import Noise, as_std
from torch6d.lie import _se3 as se3


def _as_motion(result: Any, states: States, like: Tensor) -> Motion:
    if not isinstance(result, tuple) or len(result) not in (2, 3):
        raise TypeError("the model must return (twist, std), or (twist, std, {name: (mean, std)})")
    twist, std, changed = result[0], result[1], result[2] if len(result) == 3 else {}
    if unknown := [name for name in changed if name not in dict(states)]:
        raise KeyError(f"the belief has no state {unknown[0]!r}; give it to MotionPrediction in states=")
    means = {
        name: as_vector(f"mean of {name!r}", changed[name][0], like, n)
        for name, n in states
        if name in changed
    }
    spreads = [as_vector(f"std of {name!r}", changed.get(name, (0, 0.0))[1], like, n) for name, n in states]
    noise = torch.cat([as_vector("std", std, like, 6), *spreads]).square().diag_embed()
    return Motion(se3.exp(as_vector("twist", twist, like, 6)), means, noise)


@dataclass(frozen=True)
class UserMotionModel(UserModel):
    def run(self, core: Core) -> None:
        core.propagate(self.function.states, core.call(transition, core.pose, *self.linearized(core)))


class MotionPrediction(Prediction):
    """Predicts with your own motion model. Its Jacobian, its kernel and their gradients are derived from it.

    ``model(state, control, dt)`` takes one track and one step, with no batch dimensions. ``state`` is as for
    ``SensorUpdate``. ``control`` is the step's ``Measurement``, if the tracker was given one as its ``increments``
    (for poses, ``control.pose`` holds their seven numbers), and ``dt`` the step's length (s); either may be None.

    It returns ``twist, std``: the step's motion in the body frame ``[6]`` (m, rad), with ``X ← X·Exp(twist)``, and
    the standard deviations of that step's noise. A third result ``{name: (mean, std)}`` changes extra states.

    Args:
        model: an ``nn.Module`` or a function.
        states: for each extra state that it needs, the standard deviations ``[..., size]`` at the start, for a
            belief that lacks it; it then starts at zero.
    """

    _FIXED = ("states",)

    def __init__(
        self, model: Callable[..., Any], *, states: Mapping[str, Tensor | Sequence[float]] | None = None
    ) -> None:
        super().__init__()
        if not callable(model):
            raise TypeError(f"model must be an nn.Module or a function, got {type(model).__name__}")
        self.model, self._names = model, list(states or {})
        self._priors = torch.nn.ModuleList(
            Noise(name, as_std(f"states[{name!r}]", std, None, positive=True), None, False)
            for name, std in (states or {}).items()
        )

    def augment(self, belief: Belief) -> Belief:
        for name, prior in zip(self._names, self._priors, strict=True):
            belief = belief._ensure_state(name, prior.std)  # type: ignore[arg-type]
        return belief

    def _step(self, belief: Belief, control: Control, dt: Tensor | None) -> Step:
        states, model = belief._static or (), cast_to(self.model, belief.joint_covariance)
        fields = {} if control is None else fields_of(control)
        if dt is not None:
            fields["dt"] = Field(dt, 0)

        def moved(state: State, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
            given = (
                None if control is None else as_measurement({k: v for k, v in values.items() if k != "dt"})
            )
            return outcome(
                _as_motion(model(state, given, values.get("dt")), states, state._pose), state, states
            )

        return Step(UserMotionModel(UserFunction.of(moved, fields, states)), fields, {})
