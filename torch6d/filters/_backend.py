"""Which path a call takes, and why."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils import _pytree as pytree

from torch6d._checks import is_transformed
from torch6d.filters._belief import Track
from torch6d.filters._euler import EulerUpdate
from torch6d.filters._fused import METHODS
from torch6d.filters._fused_joint import holds_motion, holds_update
from torch6d.filters._inputs import Inputs
from torch6d.filters._measurement import PoseMeasurement, named_parts
from torch6d.filters._motion import Odometry
from torch6d.lie import Poses


class BackendChoice(NamedTuple):
    backend: str
    reason: str


def has_hooks(layers: list[nn.Module]) -> bool:
    return any(layer._forward_hooks or layer._forward_pre_hooks for layer in layers)


def fits_pose_kernel(predict: nn.Module, update: nn.Module, inputs: Inputs) -> bool:
    parts = named_parts("measurements", inputs.measurements).values()
    layers_fit = type(predict) is Odometry and type(update) in METHODS
    return (
        layers_fit and not inputs.prior._static and all(isinstance(part, PoseMeasurement) for part in parts)
    )


def choose(asked: str, predict: nn.Module, update: nn.Module, inputs: Inputs) -> BackendChoice:
    def obstacle() -> str | None:
        fits = fits_pose_kernel(predict, update, inputs)
        if fits and type(update) is not EulerUpdate:
            return _obstacle([predict, update], inputs, None)
        if fits or (
            holds_motion(predict, inputs.increments, inputs.dt) and holds_update(update, inputs.measurements)
        ):
            return _obstacle([predict, update], inputs, [inputs.prior, inputs.measurements])
        return f"no kernel holds {type(predict).__name__} with {type(update).__name__} on these inputs"

    return _decide(asked, obstacle)


def choose_for_smoother(asked: str, predict: nn.Module, track: Track, inputs: Inputs) -> BackendChoice:
    if holds_motion(predict, inputs.increments, inputs.dt):
        return _decide(asked, lambda: _obstacle([predict], inputs, [track]))
    return _decide(asked, lambda: f"no kernel holds {type(predict).__name__}")


def _decide(asked: str, find_obstacle: Callable[[], str | None]) -> BackendChoice:
    if asked in ("reference", "compiled"):
        return BackendChoice(asked, "it was asked for")
    obstacle = find_obstacle()
    if obstacle is None:
        return BackendChoice("fused", "these are built-in layers on the CPU")
    if asked == "fused":
        raise ValueError(f"backend='fused' cannot run this call: {obstacle}")
    return BackendChoice("reference", obstacle)


def _obstacle(layers: list[nn.Module], inputs: Inputs, records: list[Any] | None) -> str | None:
    """What keeps a call from a kernel that holds its layers. One with no backward names its ``records``."""
    modules = [module for layer in layers for module in layer.modules()]
    if has_hooks(modules):
        return "a layer has hooks, which the kernel would skip"
    if not inputs.prior.joint_covariance.is_cpu:
        return "the inputs are not on the CPU"
    if is_transformed():
        return "torch.func or forward-mode differentiation is active"
    if records is None:
        return None
    if torch.compiler.is_compiling():
        return "this kernel cannot be traced by torch.compile"
    held = [value for layer in layers for value in (*layer.parameters(), *layer.buffers())]
    held += [pose for module in modules if isinstance(module, Poses) for pose in module._live]
    tensors = [*pytree.tree_leaves([records, inputs.increments, inputs.dt]), *held]
    if torch.is_grad_enabled() and any(value is not None and value.requires_grad for value in tensors):
        return "gradients are needed, and this kernel has no backward"
    return None
