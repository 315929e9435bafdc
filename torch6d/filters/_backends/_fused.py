"""The fused back end: from layers and inputs to a plan, and from its outputs to a track."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch6d._checks import is_transformed
from torch6d._engine import Untraceable
from torch6d.filters._backends._execute import execute, is_intercepted, needs_gradients
from torch6d.filters._backends._plan import Plan, Recipe, belief_fields, make_plan
from torch6d.filters._backends._restarts import execute_with_restarts
from torch6d.filters._backends._self_check import distrust
from torch6d.filters._belief import MEMORY, Belief, Diagnostics, Track
from torch6d.filters._chains import UpdateChain, chained, flatten_layers
from torch6d.filters._core._step import Absent, Field, Step
from torch6d.filters._core._user import UserModel
from torch6d.filters._inputs import Inputs
from torch6d.filters._layers import Prediction, has_hooks, is_absent, runs_its_step
from torch6d.filters._sensors import Reacquire


class Unfused(Exception):
    """Its arguments are why a call cannot run in a kernel, and perhaps the layer at fault."""


class Call(NamedTuple):
    plan: Plan
    shape: torch.Size  # [..., T]


def check_context(layers: Sequence[nn.Module], like: Tensor) -> None:
    if hooked := [module for layer in layers for module in layer.modules() if has_hooks(module)]:
        raise Unfused(f"{type(hooked[0]).__name__} has hooks, which the kernel would skip", hooked[0])
    if like.device.type not in ("cpu", "cuda"):
        raise Unfused(f"there are no kernels for the device {like.device.type}")
    if is_transformed():
        raise Unfused("torch.func or forward-mode differentiation is active")
    if torch.jit.is_tracing():
        raise Unfused("torch.jit.trace cannot follow a kernel")


def step_of(layer: Any, belief: Belief, *inputs: Any) -> Step:
    """``inputs`` are a prediction's control, ``dt`` and process noise, or an update's measurement and its name."""
    if not runs_its_step(layer):
        raise Unfused(f"no kernel holds {type(layer).__name__}", layer)
    step = (layer._noisy_step if isinstance(layer, Prediction) else layer._step)(belief, *inputs)
    if not isinstance(step.model, UserModel):
        return step
    if is_intercepted():
        raise Unfused(f"PyTorch's compilers trace the model of {type(layer).__name__} themselves", layer)
    try:
        return step.model.traced(belief._pose, step)
    except Untraceable as cause:
        raise Unfused(str(cause), layer) from cause


def prediction_steps(predict: nn.Module, belief: Belief, inputs: Inputs) -> list[Step]:
    layers = enumerate(flatten_layers(predict))
    return [step_of(layer, belief, inputs.increments, inputs.dt, inputs.std_of(i)) for i, layer in layers]


def update_steps(update: Any, belief: Belief, measurement: Any, name: str) -> list[Step]:
    if type(update) is not UpdateChain or measurement is None:
        if is_absent(measurement):
            return [Step(Absent(), {}, {})]
        return [step_of(update, belief, measurement, name)]
    pairs = enumerate(update._pairs(measurement))
    return [step for i, (layer, part) in pairs for step in update_steps(layer, belief, part, f"{name}[{i}]")]


def _trusted(plan: Plan, shape: torch.Size) -> Call:
    if not is_intercepted() and (reason := distrust(plan, needs_gradients(plan))):
        raise Unfused(reason)
    return Call(plan, shape)


def plan_filter(predict: nn.Module, update: nn.Module, inputs: Inputs) -> Call:
    prior = inputs.prior
    check_context([predict, update], prior.joint_covariance)
    if prior.twin is not None:
        raise Unfused("no kernel holds a twin")
    own = belief_fields("prior ", prior)
    steps = prediction_steps(predict, prior, inputs)
    if type(update) is Reacquire and inputs.measurements is not None:
        watched = update._watching(
            step_of(update.update, prior, inputs.measurements, "measurements"), inputs.measurements
        )
        if watched is None or is_intercepted() or prior.memory:
            raise Unfused("no kernel holds this Reacquire", update)
        steps.append(watched)
        own["missed"] = Field(prior._fields["missed"], 0, False)
        own["active"] = Field(prior.joint_covariance.new_ones((), dtype=torch.bool), 0)
    else:
        steps += update_steps(update, prior, inputs.measurements, "measurements")
    if inputs.active is not None:
        own["active"] = Field(inputs.active, 0)
    return _trusted(*make_plan(own, steps, prior, inputs.shape))


def plan_smoother(predict: nn.Module, track: Belief, inputs: Inputs, restarted: Tensor | None) -> Call:
    def following(field: Field) -> Field:
        has_steps = field.is_timed and len(field.batch_shape) > 0
        return Field(field.value.roll(-1, -1 - field.event_dims), field.event_dims) if has_steps else field

    check_context([predict], track.joint_covariance)
    count = inputs.shape[-1]
    is_last = torch.arange(count, device=track.joint_covariance.device) == count - 1
    own = belief_fields("filtered ", track, is_timed=True)
    own["cut"] = Field(is_last if restarted is None else is_last | restarted.roll(-1, -1), 0)
    own["active"] = following(Field(is_last.new_ones(()) if inputs.active is None else inputs.active, 0))
    steps = prediction_steps(predict, track, inputs)
    steps = [
        Step(step.model, {name: following(field) for name, field in step.fields.items()}, step.settings)
        for step in steps
    ]
    return _trusted(*make_plan(own, steps, track, inputs.shape, is_smoother=True))


def _unflatten(outputs: Mapping[str, Tensor], shape: Sequence[int]) -> dict[str, Tensor]:
    return {
        name: value.view((*shape[:-1], *value.shape[1:])) if value.ndim > 1 else value
        for name, value in outputs.items()
    }


def _beliefs(template: Belief, outputs: Mapping[str, Tensor]) -> Belief:
    extras = outputs["extras"] if template.states else None
    carried = {name: value for name, value in outputs.items() if name == "missed" or name.startswith(MEMORY)}
    return template._with(outputs["pose"], outputs["covariance"], extras=extras, **carried)


def _diagnostics(update: nn.Module, measurement: Any, reports: Iterator[dict[str, Tensor]]) -> Diagnostics:
    if type(update) is UpdateChain and measurement is not None:
        return chained([_diagnostics(layer, part, reports) for layer, part in update._pairs(measurement)])
    return Diagnostics(**next(reports))


def diagnostics_of(
    update: nn.Module, measurement: Any, recipe: Recipe, outputs: Mapping[str, Tensor]
) -> Diagnostics:
    reports = [
        {name: outputs[f"{i}: {name}"] for name in model.reports}
        for i, (model, _) in enumerate(recipe.steps)
        if model.reports
    ]
    if "restarted" in outputs:
        reports[0]["restarted"] = outputs["restarted"]
    return _diagnostics(update, measurement, iter(reports))


def run_filter(update: nn.Module, inputs: Inputs, call: Call, *, keep_beliefs: bool) -> tuple[Track, Tensor]:
    """The track, and each one's fault. Without ``keep_beliefs``, every step holds the prior's covariance."""
    plan, shape = call
    keep_beliefs = keep_beliefs or "missed" in plan.tensors or is_intercepted()
    if isinstance(update, Reacquire) and "missed" in plan.tensors:
        outputs = _unflatten(execute_with_restarts(update, inputs, plan, shape), shape)
    else:
        if not keep_beliefs:
            plan = plan._replace(settings={**plan.settings, "keeps beliefs": 0})
        outputs = _unflatten(execute(plan), shape)
    template = inputs.prior[..., None]
    beliefs = _beliefs(template, outputs) if keep_beliefs else template._replace(pose=outputs["pose"])
    diagnostics = diagnostics_of(update, inputs.measurements, plan.recipe, outputs)
    return Track._of(beliefs._expand(shape), diagnostics), outputs["fault"][..., 0]


def run_smoother(track: Track, call: Call) -> tuple[Track, Tensor]:
    outputs = _unflatten(execute(call.plan), call.shape)
    return Track._of(_beliefs(track, outputs), track.diagnostics), outputs["fault"][..., 0]
