"""Keeps a tracker's or a layer's planned steps, for as long as nothing that they depend on changes.

They take only the plain case. For anything else, a fault included, the result is None, and the caller goes the long
way, which also finds the right error.
"""

from array import array
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch6d._checks import SYMMETRY_TOLERANCE, UNIT_TOLERANCE, checking_values, is_transformed
from torch6d._engine import Guard, Guarded, is_by_thread
from torch6d._linalg import full_precision
from torch6d.filters._backends._execute import is_intercepted, wants_plain_torch
from torch6d.filters._backends._fused import Unfused
from torch6d.filters._backends._packing import NOTHING, Form, Packed, in_place
from torch6d.filters._backends._planned_step import PlannedStep, State, split_belief
from torch6d.filters._belief import Belief, Diagnostics
from torch6d.filters._chains import PredictionChain
from torch6d.filters._increment import Increment
from torch6d.filters._layers import Prediction, Update, has_hooks
from torch6d.filters._measurement import Measurement
from torch6d.lie._boundary import is_pose

_CPU = torch.device("cpu")
_TYPE_CODES = {torch.float64: "d", torch.float32: "f"}
_SCALARS = {dtype: Form((torch.Size(), dtype)) for dtype in _TYPE_CODES}
NO_PREDICTION, _NO_UPDATE = PredictionChain(), Update()
_MOST_FORMS = 64


def pack_interval(dt: float, dtype: torch.dtype) -> Packed:
    memory = array(_TYPE_CODES[dtype], (dt,))
    return Packed(_SCALARS[dtype], [memory.buffer_info()[0]], memory)


class Plans(Guarded):
    """Of a tracker, or of one layer.

    Attributes:
        changes: at how many calls in a row the layers were found changed.
        last_belief: the numbers of the last step's result, which need no check if they come back.
    """

    def __init__(self, owner: nn.Module) -> None:
        self.owner, self.changes = owner, 0
        vars(owner)["_plans"] = self
        self.last_belief = bytearray()
        self._renew()

    @classmethod
    def of(cls, owner: nn.Module) -> "Plans":
        """As the layers are now."""
        plans = vars(owner).get("_plans")
        if plans is None or plans.owner is not owner:  # a shallow copy has the original's
            return cls(owner)
        if plans.guard.holds():
            plans.changes = 0
        else:
            plans.changes += 1
            plans._renew()
        return plans

    def _renew(self) -> None:
        self._steps: dict[Any, PlannedStep | None] = {}
        self.guard = Guard(self.owner)

    def _layers(self) -> tuple[Any, Any]:
        owner: Any = self.owner
        if isinstance(owner, Prediction | Update):
            return (owner, _NO_UPDATE) if isinstance(owner, Prediction) else (NO_PREDICTION, owner)
        if owner.backend not in ("auto", "fused") or has_hooks(owner) or not owner._runs_as_built():
            raise Unfused("the tracker itself must be called")
        return owner.predict, owner.update

    @full_precision
    def _plan(self, given: tuple[Packed, ...], predicts: bool) -> PlannedStep | None:
        try:
            predict, update = self._layers()
            with torch.no_grad():
                examples = [each.unpack() for each in given]
                return PlannedStep(predict if predicts else NO_PREDICTION, update, examples)
        except Unfused:
            return None

    def step_for(
        self, state: State, measurement: Packed, control: Packed, dt: Packed, predicts: bool = True
    ) -> PlannedStep | None:
        forms = state.packed.form, measurement.form, control.form, dt.form
        key, steps = (forms, predicts, checking_values(), torch.get_default_dtype()), self._steps
        try:
            return steps[key]
        except KeyError:
            if self.guard.obstacle or not _may_plan():
                return None
        try:
            step = self._plan((state.packed, measurement, control, dt), predicts)
        except (ValueError, TypeError, AttributeError, KeyError):  # the long way names the argument
            return None
        if len(steps) >= _MOST_FORMS:
            steps.clear()
        steps[key] = step
        return step


def _may_plan() -> bool:
    """Whether nothing follows the operators, or asks for another back end."""
    is_followed = is_intercepted() or is_transformed() or torch.jit.is_tracing()
    return not (is_followed or wants_plain_torch() or is_by_thread(_CPU))


def _is_sound(belief: Belief) -> bool:
    """True only if ``belief._validate`` would pass. NumPy is quicker than PyTorch on so few numbers."""
    values = {name: value.numpy(force=True) for name, value in belief._plain_fields().items()}
    if not all([np.isfinite(value).all() for value in values.values()]):  # noqa: C419
        return False
    covariance, turn = values["covariance"], values["pose"][..., 3:]
    mirrored, spread = covariance.swapaxes(-1, -2), SYMMETRY_TOLERANCE * covariance.diagonal(0, -2, -1)
    try:
        np.linalg.cholesky(np.add(covariance, mirrored, dtype=float))
    except np.linalg.LinAlgError:
        return False
    is_symmetric = np.square(covariance - mirrored) <= spread[..., None] * spread[..., None, :]
    return bool(is_symmetric.all() and (abs((turn * turn).sum(-1) - 1) <= UNIT_TOLERANCE).all())


def _interval(dt: Any, dtype: torch.dtype) -> Packed | None:
    if dt is None:
        return NOTHING
    if isinstance(dt, (int, float)):
        return pack_interval(dt, dtype) if 0 <= dt <= torch.finfo(dtype).max else None
    if (
        not isinstance(dt, Tensor)
        or dt.dtype not in _TYPE_CODES
        or not (found := in_place(dt := dt.to(dtype)))
    ):
        return None
    values = dt.numpy(force=True)
    return found if ((values >= 0) & (values < np.inf)).all() else None


def quick_step(
    owner: nn.Module, belief: Any, measurement: Any, increment: Any, dt: Any
) -> tuple[Belief, Diagnostics] | None:
    if not (isinstance(belief, Belief) and _may_plan() and belief.joint_covariance.dtype in _TYPE_CODES):
        return None
    if is_pose(increment):
        increment = Increment._build({"pose": increment})
    elif not (increment is None or isinstance(increment, Increment | Measurement)):
        return None
    belief, kept = split_belief(belief)
    packed, interval = in_place(belief), _interval(dt, belief.joint_covariance.dtype)
    measured, control = in_place(measurement), in_place(increment)
    if packed is None or measured is None or control is None or interval is None:
        return None
    plans = Plans.of(owner)
    if torch.is_grad_enabled() and plans.guard.needs_gradients:
        return None
    inputs = State(packed, kept), measured, control, interval
    step = plans.step_for(*inputs)
    if step is None:
        return None
    needs_check = checking_values() and not step.checks_belief
    if needs_check and packed.numbers() != plans.last_belief and not _is_sound(belief):
        return None
    if (state := step(*inputs)) is None:
        return None
    if needs_check:
        plans.last_belief = state.packed.numbers()
    return step.belief(state.packed.memory, kept), step.diagnostics(state.packed.memory)
