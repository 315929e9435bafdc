"""The update from a sensor of the user's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch6d._checks import check_mask
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Core, Step
from torch6d.filters._core._transition import State
from torch6d.filters._core._user import UserFunction, UserModel, as_measurement, as_vector, cast_to, fields_of
from torch6d.filters._layers import Update
from torch6d.filters._measurement import Measurement
from torch6d.filters._sensors._gate import GATE_OPTIONS, gated_update


@dataclass(frozen=True)
class UserSensorModel(UserModel):
    loss: str
    gate: float | None

    reports = ("log_likelihood", "nis", "dof", "rejected", "weight")

    def run(self, core: Core) -> None:
        core.report(**gated_update(core, self.linearized(core), self.loss, self.gate))


class SensorUpdate(Update):
    """Updates from your own sensor. Its Jacobian, its kernel and their gradients are derived from its model.

    ``model(state, measurement)`` takes one track and one step, with no batch dimensions: ``state.position`` ``[3]``,
    ``state.rotation`` ``[3, 3]`` (body to world), ``state["name"]`` for an extra state, and a ``Measurement``. It
    returns the residual ``[m]``, measured minus predicted, and its standard deviations ``[m]``.

    The measurement's ``valid`` masks it, as a whole or entry by entry; so does an infinite standard deviation.
    Besides ``log_likelihood``, ``nis`` and ``dof``, the diagnostics hold ``rejected`` and ``weight``.

    Args:
        model: an ``nn.Module`` or a function.
        gate: the share of good measurements that the gate lets through, or None for no gate.
        loss: ``"none"``, ``"huber"`` or ``"cauchy"``. The robust ones are quadratic for 99% of Gaussian errors.
    """

    _OPTIONS: ClassVar = GATE_OPTIONS

    def __init__(self, model: Callable[..., Any], *, gate: float | None = None, loss: str = "none") -> None:
        super().__init__()
        if not callable(model):
            raise TypeError(f"model must be an nn.Module or a function, got {type(model).__name__}")
        self.model, self.gate, self.loss = model, gate, loss

    def _step(self, belief: Belief, measurement: Any, name: str) -> Step:
        if not isinstance(measurement, Measurement):
            raise TypeError(f"{name} must be a torch6d.Measurement, got {type(measurement).__name__}")
        if "valid" in measurement._fields:
            check_mask(f"{name}.valid", measurement.valid)
        states, model, fields = (
            belief._static or (),
            cast_to(self.model, belief.joint_covariance),
            fields_of(measurement),
        )

        def observed(state: State, values: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
            result = model(state, given := as_measurement(values))
            if not isinstance(result, tuple) or len(result) != 2:
                raise TypeError("the model must return (residual, std)")
            residual = as_vector("residual", result[0], state._pose)
            valid = given._fields.get("valid", torch.ones_like(residual, dtype=torch.bool))
            if valid.shape not in ((), residual.shape):
                raise ValueError(
                    f"{name}.valid must hold one value for a step, or one for each of {len(residual)} residuals"
                )
            return residual, as_vector("std", result[1], residual, len(residual)), valid.expand_as(residual)

        return Step(
            UserSensorModel(UserFunction.of(observed, fields, states), self.loss, self.gate), fields, {}
        )
