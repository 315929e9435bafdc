"""The update from a sensor of the user's."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch6d._checks import HALVES, callers_level, check_mask, checking_values
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Core, Step
from torch6d.filters._core._transition import State
from torch6d.filters._core._user import (
    UserFunction,
    UserModel,
    as_measurement,
    as_vector,
    cast_to,
    check_memory,
    fields_of,
    new_memories,
)
from torch6d.filters._layers import Update
from torch6d.filters._measurement import Measurement
from torch6d.filters._sensors._blockage import Blockage, check_loss, split_loss
from torch6d.filters._sensors._gate import GATE_OPTIONS, as_settings, gated_update, read_limits
from torch6d.radio._robust import chi_square_limits


def _as_noise(noise: Any, residual: Tensor) -> Tensor:
    """Standard deviations ``[m]``, or a covariance ``[m, m]``."""
    count = len(residual)
    if not isinstance(noise, Tensor) or noise.ndim < 2:
        return as_vector("std", noise, residual, count)
    if noise.shape != (count, count):
        raise ValueError(
            f"the model's covariance must have shape [{count}, {count}], got {list(noise.shape)}"
        )
    return noise.to(residual)


@dataclass(frozen=True)
class UserSensorModel(UserModel):
    loss: str
    has_gate: bool

    reports = ("log_likelihood", "nis", "dof", "rejected", "weight")

    def traced(self, pose: Tensor, step: Step) -> Step:
        """Only the tape tells how many limits the gate needs. As settings, they change without a new kernel."""
        found: Any = super().traced(pose, step)
        (count,) = found.model.function.tape.outputs[1].shape
        limits = as_settings(gate=chi_square_limits(step.settings["gate"], count)) if self.has_gate else {}
        return found._replace(settings=found.settings | limits)

    def run(self, core: Core) -> None:
        _, residual, noise, _ = linearized = core.linearize_user(self.function)
        gate: Any = None
        if self.has_gate and self.function.tape:
            gate = read_limits(core, "gate", residual.shape[-1])
        elif self.has_gate:
            gate = chi_square_limits(core.number("gate"), residual.shape[-1])
        is_matrix = len(noise.shape) > len(residual.shape)
        core.report(**gated_update(core, linearized, self.loss, gate, has_covariance=is_matrix))


def _check_loss(name: str, value: str | Blockage) -> str | Blockage:
    loss = check_loss(name, value)
    if isinstance(loss, Blockage) and checking_values() and (loss.rate_per_m + loss.excess_per_m).any():
        raise ValueError(
            "a sensor's model gives no distance, so its Blockage can have no rate_per_m or excess_per_m; "
            "ChannelUpdate takes those"
        )
    return loss


class SensorUpdate(Update):
    """Updates from your own sensor. Its Jacobian, its kernel and their gradients are derived from its model.

    ``model(state, measurement)`` takes one track and one step, with no batch dimensions: ``state.position`` ``[3]``,
    ``state.rotation`` ``[3, 3]`` (body to world), ``state["name"]`` for an extra state, and a ``Measurement``. It
    returns the residual ``[m]``, measured minus predicted, and its standard deviations ``[m]`` or its covariance
    ``[m, m]``. It may also read the pose's ``state.covariance`` ``[6, 6]``, and any layer's ``state.memory["name"]``.

    The measurement's ``valid`` masks it, as a whole or entry by entry; so does an infinite noise.
    Besides ``log_likelihood``, ``nis`` and ``dof``, the diagnostics hold ``rejected`` and ``weight``.

    Args:
        model: an ``nn.Module`` or a function.
        gate: the share of good measurements that the gate lets through, or None for no gate.
        loss: ``"none"``, ``"huber"`` or ``"cauchy"``. The robust ones are quadratic for 99% of Gaussian errors.
            Or a ``Blockage``, if every residual is a range (m) with a standard deviation of its own.
        memory: the size of each vector that the model carries from step to step, such as ``{"hidden": 16}``. It
            returns their new values as a third result, ``{"hidden": values}``. They start at zero, and stay as they
            are where nothing is valid.
    """

    _OPTIONS: ClassVar = GATE_OPTIONS | {"loss": _check_loss}

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        gate: float | None = None,
        loss: str | Blockage = "none",
        memory: Mapping[str, int] | None = None,
    ) -> None:
        super().__init__()
        if not callable(model):
            raise TypeError(f"model must be an nn.Module or a function, got {type(model).__name__}")
        self.model, self.gate, self.loss = model, gate, loss
        self._memory_sizes = check_memory(memory)

    def augment(self, belief: Belief) -> Belief:
        """The belief with this layer's memories, where it lacks them."""
        return self._with_memories(belief)

    def _step(self, belief: Belief, measurement: Any, name: str) -> Step:
        if not isinstance(measurement, Measurement):
            raise TypeError(f"{name} must be a torch6d.Measurement, got {type(measurement).__name__}")
        if "valid" in measurement._fields:
            check_mask(f"{name}.valid", measurement.valid)
        like, memory = belief.joint_covariance, self._memory_sizes
        model, fields = cast_to(self.model, like), fields_of(measurement, like)
        loss, blockage = split_loss(self.loss, like)

        def observed(state: State, values: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
            result = model(state, given := as_measurement(values))
            if not isinstance(result, tuple) or len(result) not in (2, 3):
                raise TypeError("it must return (residual, std), or (residual, std, {name: memory})")
            if getattr(result[0], "dtype", None) in HALVES:
                warnings.warn(
                    f"the model of {type(self).__name__} gives its residual in {result[0].dtype}, which keeps three "
                    "digits at most; compute geometry in the state's dtype",
                    RuntimeWarning,
                    stacklevel=callers_level(),
                )
            residual, changed = as_vector("residual", result[0], state._pose), result[2] if result[2:] else {}
            if unknown := [key for key in changed if key not in memory]:
                raise KeyError(f"it writes the memory {unknown[0]!r}; give that to SensorUpdate in memory=")
            valid = given._fields.get("valid", torch.ones_like(residual, dtype=torch.bool))
            if valid.shape not in ((), residual.shape):
                raise ValueError(
                    f"{name}.valid must hold one value for a step, or one for each of {len(residual)} residuals"
                )
            memories = [
                torch.where(valid.any(), new, state.memory[key]) if "valid" in given._fields else new
                for key, new in zip(memory, new_memories(changed, memory, state), strict=True)
            ]
            noise = _as_noise(result[1], residual)
            if blockage and noise.ndim > 1:
                raise ValueError("with a Blockage it must return standard deviations, and not a covariance")
            return residual, noise, valid.expand_as(residual), *memories

        function = UserFunction.of(self, observed, fields, belief)
        return Step(
            UserSensorModel(function, loss, self.gate is not None),
            fields | blockage,
            {"gate": self.gate or 1.0},
        )
