"""Kernels that carry cells along the steps of each track, with gradients."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch6d._engine._kernel import Kernel, Settings
from torch6d._engine._program import Program
from torch6d._engine._routine import CHECKED_ITEMS, Inputs, Routine

_CHECKED_STEPS = 3


class _Launch(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, names: list[str], launch: Any, *tensors: Tensor) -> Any:
        outputs, saved = kernel.forward(dict(zip(names, tensors, strict=True)), *launch, save=True)
        ctx.call = kernel, names, launch
        ctx.save_for_backward(saved, *tensors)
        ctx.set_materialize_grads(False)
        return tuple(outputs.values())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *seeds: Tensor | None) -> Any:
        (kernel, names, launch), (saved, *tensors) = ctx.call, ctx.saved_tensors
        wanted = [name for name, needed in zip(names, ctx.needs_input_grad[3:], strict=True) if needed]
        inputs = dict(zip(names, tensors, strict=True))
        by_output = dict(zip(kernel.program.outputs, seeds, strict=True))
        found = kernel.backward(inputs, *launch, saved, by_output, wanted)
        return None, None, None, *map(found.get, names)


def _along_steps(
    describe: Callable[..., None], dtype: torch.dtype, reverse: bool, *variant: Hashable
) -> Program:
    describe(program := Program(dtype, torch.float64, reverse=reverse), *variant)
    return program


class Recurrence(Routine):
    """A routine on tensors ``[track or 1, step or 1, ...]``, whose ``describe`` calls ``each_step`` itself."""

    def __init__(self, name: str, describe: Callable[..., None], *, reverse: bool = False) -> None:
        super().__init__(name, describe)
        self._reverse = reverse

    def _build(self, dtype: torch.dtype, variant: tuple[Hashable, ...]) -> Kernel:
        return Kernel(_along_steps, self._describe, dtype, self._reverse, *variant)

    def _launch(self, kernel: Kernel, inputs: Inputs, settings: Settings) -> dict[str, Tensor]:
        arrays = {name: value for name, (value, _) in inputs.items()}
        tracks, steps = (max(value.shape[axis] for value in arrays.values()) for axis in range(2))
        if torch.is_grad_enabled() and any(value.requires_grad for value in arrays.values()):
            found = _Launch.apply(kernel, list(arrays), (settings, tracks, steps), *arrays.values())
            return dict(zip(kernel.program.outputs, found, strict=True))
        return kernel.forward(arrays, settings, tracks, steps)[0]

    def _first_items(self, inputs: Inputs) -> Inputs:
        return {k: (v.detach()[:CHECKED_ITEMS, :_CHECKED_STEPS], dims) for k, (v, dims) in inputs.items()}

    def run(self, arrays: Mapping[str, Tensor], settings: Settings, *variant: Hashable) -> dict[str, Tensor]:
        """The outputs ``[track, step, ...]``."""
        return self({name: (value, value.ndim - 2) for name, value in arrays.items()}, settings, *variant)
