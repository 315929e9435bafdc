"""Any update layer as a list of ``Sensor``: built in, a user's model, or a user's whole layer."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch6d._engine import Program, Routine
from torch6d._linalg import cholesky, dot, eye, inverse, join, matvec, pivoted_root, sandwich, whiten
from torch6d.filters._belief import Belief, as_diagnostics, pad_identity
from torch6d.filters._chains import UpdateChain
from torch6d.filters._core._residuals import Residuals, Sensor
from torch6d.filters._core._step import Step
from torch6d.filters._core._user import UserModel
from torch6d.filters._layers import is_absent, runs_its_step
from torch6d.filters._sensors import Reacquire
from torch6d.filters._sensors._gate import weigh_ranges, whiten_apart, whiten_jointly
from torch6d.filters._solver._motion import core_for, read_state, run_routine, traced
from torch6d.lie import _se3 as se3
from torch6d.radio._blockage import Direct

# A whole layer is shown this share of the filter's covariance, so that it hardly moves from the given state.
_PROBE_SHARE = 1e-4
# By how much the inversions that give its information may magnify rounding errors.
_ROUNDING_GAIN = 100.0


def _whitening(linearized: Any) -> Any:
    return whiten_jointly if len(linearized[2].shape) > len(linearized[1].shape) else whiten_apart


def _describe(p: Program, steps: Any, size: int, memories: Any) -> None:
    ((model, fields),) = steps
    linearized = core_for(read_state(p, size, memories), 0, fields, True).linearize_user(model.function)
    rows, values, _, rank = p.call(_whitening(linearized), *linearized)
    found = {"rows": rows, "values": values, "rank": rank}
    if "blockage" in fields:
        found |= {"std": linearized[2], "valid": linearized[3]}
    for name, value in found.items():
        p.write(name, value)


_ROUTINE = Routine("the solver's sensor", _describe)


def _of_model(step: Any, fused: Step | None, beliefs: Belief, _: Tensor | None) -> Residuals:
    if fused is not None and (found := run_routine(_ROUTINE, {}, [fused], beliefs)):
        rows, values, rank, *noise = found.values()
    else:
        fields = {name: field.value for name, field in step.fields.items() if name != "blockage"}
        state = beliefs._pose, beliefs._extras, beliefs.covariance, beliefs.memory
        linearized = step.model.function.over(beliefs.batch_shape, *state, fields)[:4]
        (rows, values, _, rank), noise = _whitening(linearized)(*linearized), linearized[2:]
    direct = None
    if "blockage" in step.fields:
        numbers = step.fields["blockage"].value[..., None, :]
        weight, cost = weigh_ranges(values, torch.zeros_like(values), noise[0], noise[1].bool(), numbers)
        direct = Direct(weight[..., None, :], cost.sum(-1, keepdim=True))
    return Residuals(rows[..., None, :, :], values[..., None, :], rank[..., None], direct=direct)


def _of_layer(layer: Any, measurement: Any, beliefs: Belief, _: Tensor | None) -> Residuals:
    """The information that the layer adds to a narrow belief, as rows. A last one holds what no state explains."""
    probe = beliefs._with(beliefs._pose, _PROBE_SHARE * beliefs.joint_covariance)
    after, report = layer(probe, measurement)
    correction, root = probe._error_to(after), cholesky(probe.joint_covariance)
    axes = eye(correction.shape[-1], correction)
    to_unit = whiten(root, axes)
    back = to_unit @ pad_identity(se3.right_jacobian_inverse(correction[..., :6]), len(axes))
    precision = inverse(sandwich(back, after.joint_covariance))
    added, kept, _ = pivoted_root(precision - axes, torch.full_like(correction, _ROUNDING_GAIN))
    gradient = matvec(precision, matvec(to_unit, correction))
    values = matvec(inverse(added.mT @ added + ~kept[..., None] * axes), matvec(added.mT, gradient))
    left = (as_diagnostics(report).nis - dot(values, values)).detach().clamp(min=0).sqrt()
    rows = torch.nn.functional.pad(added.mT @ to_unit, (0, 0, 0, 1))
    return Residuals(
        rows[..., None, :, :], join([values, left[..., None]], -1, 1)[..., None, :], kept.sum(-1)[..., None]
    )


def sensors_of(update: Any, measurement: Any, belief: Belief, backend: str) -> list[Sensor]:
    """``belief`` gives the states' layout and the dtype."""
    if is_absent(measurement):
        return []
    if type(update) is UpdateChain:
        return [each for pair in update._pairs(measurement) for each in sensors_of(*pair, belief, backend)]
    if type(update) is Reacquire:  # a restart only helps to find the track
        return sensors_of(update.update, measurement, belief, backend)
    if not runs_its_step(update):
        return [Sensor(partial(_of_layer, update, measurement))]
    step = update._step(belief, measurement, "measurements")
    if not isinstance(step.model, UserModel):
        return [step.model.sensor(step, belief, getattr(update, "gate", None))]
    model: Any = step.model
    return [Sensor(partial(_of_model, step, traced(step, belief, backend)), model.loss, update.gate)]
