"""The update from a sensor of the user's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch6d._checks import check_mask
from torch6d._linalg import LOG_2PI
from torch6d.filters._belief import Belief
from torch6d.filters._core._linear import innovation_size
from torch6d.filters._core._step import Core, Step
from torch6d.filters._core._transition import State
from torch6d.filters._core._user import UserFunction, UserModel, as_measurement, as_vector, cast_to, fields_of
from torch6d.filters._layers import Update
from torch6d.filters._measurement import Measurement
from torch6d.filters._sensors._gate import GATE_OPTIONS, weigh
from torch6d.radio._robust import CORE_LEVEL, chi_square_limits, limit_for


def _whiten(slopes: Tensor, residual: Tensor, std: Tensor, valid: Tensor) -> tuple[Tensor, ...]:
    """Rows and values with unit noise, the log-determinant of the information, and how many were measured."""
    measured = valid & (std != torch.inf)
    std = torch.where(measured, torch.where(std > 0, std, torch.nan), 1.0)
    # Constant zeros stay, so that a kernel leaves out the states that the model does not touch.
    rows, values = torch.where(measured[..., None], -slopes, 0.0), torch.where(measured, residual, 0.0)
    return rows / std[..., None], values / std, -2 * std.log().sum(-1), measured.sum(-1).to(std.dtype)


def _gate(
    loss: str,
    spread: Tensor,
    rows: Tensor,
    values: Tensor,
    log_det: Tensor,
    rank: Tensor,
    limits: Sequence[Any],
) -> tuple[Tensor, ...]:
    nis, log_gain = innovation_size(spread, values)
    limit = limit_for(limits[0], rank)
    rejected = nis > limit
    used = (rank > 0) & ~rejected
    weight, scale, cost = weigh(loss, nis, rank, log_det, used, limits[1])
    # A rejected measurement counts as lying on the gate's edge.
    cost = torch.where(rejected, limit + log_gain - log_det + rank * LOG_2PI, cost)
    return rows * scale[..., None, None], values * scale[..., None], cost, rank * used, rejected, weight


@dataclass(frozen=True)
class UserSensorModel(UserModel):
    loss: str
    gate: float | None

    reports = ("log_likelihood", "nis", "dof", "rejected", "weight")

    def run(self, core: Core) -> None:
        rows, values, log_det, rank = core.call(_whiten, *self.linearized(core))
        limits = [chi_square_limits(level, values.shape[-1]) for level in (self.gate, CORE_LEVEL)]
        gated = core.call(_gate, self.loss, core.spread(rows), rows, values, log_det, rank, limits)
        rows, values, cost, dof, rejected, weight = gated
        nis, log_gain = core.correct_by(rows, values)
        log_likelihood = core.call(lambda *terms: -sum(terms) / 2, nis, log_gain, cost)
        core.report(log_likelihood=log_likelihood, nis=nis, dof=dof, rejected=rejected, weight=weight)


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
