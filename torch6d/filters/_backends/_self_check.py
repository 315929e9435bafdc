"""No GPU has run the kernels, so each is compared with PyTorch at its first use on a device."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch6d._engine import build_apart, is_by_thread, one_track_a_thread
from torch6d.filters._backends._plan import Plan
from torch6d.filters._backends._programs import kernel_for
from torch6d.filters._backends._replay import replay, replay_backward

_TRACKS, _STEPS = 40, 3  # more tracks than one block of threads holds
# Of the largest value. A wrong kernel misses by far more than rounding does.
_TOLERANCES = {torch.float64: 1e-5, torch.float32: 2e-2}
_findings: dict[Any, str | None] = {}


def apart(function: Callable[..., Any], plan: Plan, *arguments: Any) -> Any:
    """Run outside the caller's autograd and compiler modes, but on its stream."""
    like = plan.tensors[plan.recipe.fields[0]]
    stream = torch.cuda.current_stream(like.device) if like.is_cuda else None

    def run() -> Any:
        with torch.cuda.stream(stream) if stream else nullcontext(), one_track_a_thread(), torch.no_grad():
            tensors = {name: value.detach().clone() for name, value in plan.tensors.items()}
            return function(plan._replace(tensors=tensors), *arguments)

    return build_apart(run)


def _compare(name: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    known = expected.isfinite()  # a masked or unchecked input may spoil the rest
    found, expected = found[known].double(), expected[known].double()
    if expected.numel() and not (found - expected).abs().max() <= tolerance * (1 + expected.abs().max()):
        raise ValueError(f"its {name} differs from the reference")


def _check(plan: Plan, backward: bool) -> None:
    if plan.recipe.is_smoother:  # its first steps alone must end as a track does
        is_last = torch.arange(plan.steps, device=plan.tensors["cut"].device) == plan.steps - 1
        plan = plan._replace(tensors={**plan.tensors, "cut": plan.tensors["cut"] | is_last})
    kernel, tolerance, expected = kernel_for(plan.recipe), _TOLERANCES[plan.recipe.dtype], replay(plan)
    call = plan.tensors, {**plan.settings, "keeps beliefs": 1}, plan.tracks, plan.steps
    found, saved = kernel.forward(*call, save=backward)
    del expected["fault"]
    for name, value in expected.items():
        _compare(name, found[name], value, tolerance)
    if saved is not None:
        seeds = {
            name: torch.arange(value.numel(), device=value.device).view(value.shape).to(value).cos()
            for name, value in expected.items()
            if value.is_floating_point()
        }
        wanted = [name for name, value in plan.tensors.items() if value.is_floating_point()]
        gradients = kernel.backward(*call, saved, seeds, wanted)
        for name, value in replay_backward(plan, seeds, wanted).items():
            _compare(f"gradient by {name}", gradients[name], value, tolerance)


def distrust(plan: Plan, backward: bool) -> str | None:
    """Why the plan's kernel cannot be used on its device, if so. Only the first call waits for the device."""
    device = plan.tensors[plan.recipe.fields[0]].device
    if not is_by_thread(device) or plan.tracks == 0:
        return None
    key = plan.recipe, device, backward
    if key not in _findings:
        try:
            apart(partial(_check, backward=backward), plan.part(slice(_TRACKS), slice(_STEPS)))
            _findings[key] = None
        except Exception as error:  # whatever a driver or compiler raises
            _findings[key] = f"the kernel failed its check on {device}: {error}"
            warnings.warn(f"{_findings[key]}; using the reference back end", RuntimeWarning, stacklevel=2)
    return _findings[key]
