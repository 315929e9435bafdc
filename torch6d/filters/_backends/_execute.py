"""Runs a plan's kernel under autograd, and as the operator ``torch6d::filter`` for PyTorch's compilers."""

import ast
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torch6d._checks import constant_when_compiled, is_transformed
from torch6d.filters._backends._plan import Plan, Recipe
from torch6d.filters._backends._programs import kernel_for
from torch6d.filters._backends._replay import replay, replay_backward
from torch6d.filters._backends._self_check import apart, distrust
from torch6d.filters._core._step import MODELS

_CONSTANT = ("fault", "dof", "iterations", "missed")  # outputs with no gradient, besides masks and indices
_plain_torch: ContextVar[bool] = ContextVar("plain_torch", default=False)


def is_intercepted() -> bool:
    """Whether something follows each operator, and so must be shown one."""
    return torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() > 0


@contextmanager
def plain_torch() -> Iterator[None]:
    """Keep the layers off the kernel, as the reference back end promises."""
    if torch.compiler.is_compiling():
        yield
        return
    token = _plain_torch.set(True)
    try:
        yield
    finally:
        _plain_torch.reset(token)


def wants_plain_torch() -> bool:
    return _plain_torch.get()


def needs_gradients(plan: Plan) -> bool:
    return torch.is_grad_enabled() and any([value.requires_grad for value in plan.tensors.values()])  # noqa: C419


def _forward(plan: Plan, save: bool) -> list[Tensor]:
    """The outputs, and then what the backward pass needs."""
    skip = () if plan.settings["keeps beliefs"] or plan.recipe.is_pose_only else ("covariance", "extras")
    call = plan.tensors, plan.settings, plan.tracks, plan.steps
    outputs, saved = kernel_for(plan.recipe).forward(*call, save=save, skip=skip)
    found = [outputs.get(name) for name in plan.recipe.outputs] + [saved]
    return [outputs["pose"].new_empty(0) if value is None else value for value in found]


def _backward(
    plan: Plan, saved: Tensor, seeds: Sequence[Tensor | None], wanted: list[str]
) -> dict[str, Tensor]:
    call = plan.tensors, {**plan.settings, "checks": 0}, plan.tracks, plan.steps
    return kernel_for(plan.recipe).backward(
        *call, saved, dict(zip(plan.recipe.outputs, seeds, strict=False)), wanted
    )


def _remember(ctx: Any, plan: Plan, outputs: Sequence[Tensor]) -> None:
    ctx.plan = plan._replace(tensors=dict.fromkeys(plan.tensors))  # type: ignore[arg-type]
    ctx.save_for_backward(outputs[-1], *plan.tensors.values())
    named = zip([*plan.recipe.outputs, "fault"], outputs, strict=True)
    ctx.mark_non_differentiable(
        *[v for name, v in named if name.endswith(_CONSTANT) or not v.is_floating_point()]
    )
    ctx.set_materialize_grads(False)


def _gradients(
    ctx: Any, seeds: Sequence[Tensor | None], needs: Sequence[bool], backward: Any
) -> list[Tensor | None]:
    saved, *tensors = ctx.saved_tensors
    plan = ctx.plan._replace(tensors=dict(zip(ctx.plan.tensors, tensors, strict=True)))
    wanted = [name for name, is_needed in zip(plan.tensors, needs, strict=True) if is_needed]
    is_batched = any(seed is not None and torch._C._functorch.is_legacy_batchedtensor(seed) for seed in seeds)
    if (
        torch.is_grad_enabled() or is_batched or is_transformed()
    ):  # a kernel has first derivatives, one at a time
        found = replay_backward(plan, dict(zip(plan.recipe.outputs, seeds, strict=False)), wanted)
    else:
        found = backward(plan, saved, seeds, wanted)
    return [found.get(name) for name in plan.tensors]


class _Fused(torch.autograd.Function):
    """The operator's first call would import PyTorch's compiler, which takes seconds that this saves."""

    @staticmethod
    def forward(ctx: Any, plan: Plan, *_: Tensor) -> tuple[Tensor, ...]:
        outputs = _forward(plan, True)
        _remember(ctx, plan, outputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *_gradients(ctx, seeds, ctx.needs_input_grad[1:], _backward)


@constant_when_compiled
def _as_text(description: tuple[Any, ...]) -> str:
    return repr(description)


def _as_arguments(plan: Plan) -> tuple[str, list[Tensor], list[float], int, int]:
    """An exported graph holds all of it, and so runs in another process too."""
    recipe = plan.recipe
    steps = [
        (type(model).__name__, tuple([getattr(model, name) for name in model.options()]), fields)
        for model, fields in recipe.steps
    ]
    names = recipe.fields, tuple(plan.tensors), tuple(plan.settings)
    text = _as_text((recipe.is_smoother, recipe.is_pose_only, tuple(steps), plan.states, *names))
    return (
        text,
        list(plan.tensors.values()),
        [float(v) for v in plan.settings.values()],
        plan.tracks,
        plan.steps,
    )


@lru_cache(maxsize=128)
def _parse(text: str) -> Any:
    return ast.literal_eval(text)


def _as_plan(text: str, tensors: list[Tensor], settings: list[float], tracks: int, steps: int) -> Plan:
    is_smoother, is_pose_only, models, states, own, fields, names = _parse(text)
    listed = tuple((MODELS[name](*options), given) for name, options, given in models)
    recipe = Recipe(is_smoother, is_pose_only, tensors[0].dtype, own, listed)
    return Plan(
        recipe,
        states,
        dict(zip(fields, tensors, strict=True)),
        dict(zip(names, settings, strict=True)),
        tracks,
        steps,
    )


def _shaped_like_outputs(
    text: str, tensors: list[Tensor], settings: list[float], tracks: int, steps: int, save: bool
) -> list[Tensor]:
    plan = _as_plan(text, tensors, settings, tracks, steps)
    kernel = kernel_for(plan.recipe)
    program, (shapes, saved) = kernel.program, kernel.shapes(plan.settings, tracks, steps)
    outputs = [
        tensors[0].new_empty(shapes[name], dtype=program.outputs[name].dtype) for name in plan.recipe.outputs
    ]
    return [
        *outputs,
        tensors[0].new_empty(saved, dtype=program.compute_dtype) if save else tensors[0].new_empty(0),
    ]


@torch.library.custom_op("torch6d::filter", mutates_args=())
def _operator(
    text: str, tensors: list[Tensor], settings: list[float], tracks: int, steps: int, save: bool
) -> list[Tensor]:
    plan = _as_plan(text, tensors, settings, tracks, steps)
    if distrust(plan, save) is None:
        return _forward(plan, save)
    return [
        *apart(replay, plan).values(),
        _shaped_like_outputs(text, tensors, settings, tracks, steps, save)[-1],
    ]


@torch.library.custom_op("torch6d::filter_backward", mutates_args=())
def _backward_operator(
    text: str,
    tensors: list[Tensor],
    settings: list[float],
    tracks: int,
    steps: int,
    saved: Tensor,
    seeds: list[Tensor | None],
    wanted: list[int],
) -> list[Tensor]:
    plan = _as_plan(text, tensors, settings, tracks, steps)
    names = [list(plan.tensors)[i] for i in wanted]
    if distrust(plan, True) is not None:
        found = apart(replay_backward, plan, dict(zip(plan.recipe.outputs, seeds, strict=False)), names)
    else:  # a graph that was exported without gradients has saved nothing
        found = _backward(plan, saved if saved.numel() else _forward(plan, True)[-1], seeds, names)
    return [found[name].contiguous() for name in names]


def _through_operator(
    plan: Plan, saved: Tensor, seeds: Sequence[Tensor | None], wanted: list[str]
) -> dict[str, Tensor]:
    numbers = [list(plan.tensors).index(name) for name in wanted]
    return dict(
        zip(wanted, _backward_operator(*_as_arguments(plan), saved, list(seeds), numbers), strict=True)
    )


_operator.register_fake(_shaped_like_outputs)
_operator.register_autograd(
    lambda ctx, seeds: (
        None,
        _gradients(ctx, seeds, ctx.needs_input_grad[1], _through_operator),
        *[None] * 4,
    ),
    setup_context=lambda ctx, inputs, output: _remember(ctx, _as_plan(*inputs[:-1]), output),
)
_backward_operator.register_fake(
    lambda _, tensors, *rest: [tensors[i].new_empty(tensors[i].shape) for i in rest[-1]]
)


def execute(plan: Plan) -> dict[str, Tensor]:
    if is_intercepted():
        outputs = _operator(*_as_arguments(plan), needs_gradients(plan))
    else:
        outputs = (
            _Fused.apply(plan, *plan.tensors.values()) if needs_gradients(plan) else _forward(plan, False)
        )
    return dict(zip(plan.recipe.outputs, outputs[:-1], strict=True))
