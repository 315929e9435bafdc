"""The backward of ``torch6d::pose_filter``, as the operator ``torch6d::pose_filter_backward``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6d.kernels._blocks import scratch
from torch6d.kernels._pose_backward import BLOCKS_FOR_SOURCE, pose_backward
from torch6d.kernels._pose_forward import EULER
from torch6d.kernels._pose_operator import as_array, pose_filter, precision
from torch6d.kernels._stage import LANES

_DIFFERENTIABLE = 6  # the operator's first inputs
_PRIOR, _NOISE = (0, 1), 3


def _gradient_shapes(tensors: list[Tensor], wanted: list[bool]) -> list[tuple[int, int, int]]:
    tracks, steps = tensors[7].shape[:2]
    lengths = [
        1 if i in _PRIOR else wanted[i] * (tensors[i].shape[1] if i == _NOISE else steps)
        for i in range(_DIFFERENTIABLE)
    ]
    return [(tracks, length, value.shape[-1]) for length, value in zip(lengths, tensors, strict=False)]


@torch.library.custom_op("torch6d::pose_filter_backward", mutates_args=(), device_types="cpu")
def pose_filter_backward(
    tensors: list[Tensor], is_information: list[bool], method: int, wanted: list[bool]
) -> list[Tensor]:
    """Each track's gradients, from the inputs, the poses and covariances, and the outputs' gradients."""
    arrays = [as_array(value) for value in tensors]
    gradients = [np.empty(shape, arrays[0].dtype) for shape in _gradient_shapes(tensors, wanted)]
    blocks, settings = (
        BLOCKS_FOR_SOURCE * (len(is_information) + 1),
        (np.array(is_information), precision(tensors[0].dtype), method),
    )
    pose_backward(*arrays[7].shape[:2], lambda: scratch(blocks), *arrays, *settings, *gradients, lanes=LANES)
    return [torch.from_numpy(gradient) for gradient in gradients]


@pose_filter_backward.register_fake
def _(tensors: list[Tensor], _is_information: list[bool], _method: int, wanted: list[bool]) -> list[Tensor]:
    return [tensors[0].new_empty(shape) for shape in _gradient_shapes(tensors, wanted)]


def _refuse(_ctx: Any, _gradients: Any) -> None:
    raise RuntimeError("the fused path has no second derivatives; use Tracker(..., backend='reference')")


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:7], *output[:2])
    ctx.is_information, ctx.method = inputs[7], inputs[10]
    ctx.mark_non_differentiable(output[3])
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, *by_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
    if ctx.method == EULER:
        raise RuntimeError("the fused Euler baseline has no gradients; use Tracker(..., backend='reference')")
    saved, wanted = list(ctx.saved_tensors), list(ctx.needs_input_grad[:_DIFFERENTIABLE])
    seeds = [
        saved[0].new_zeros(1, 1, n) if seed is None else seed
        for seed, n in zip(by_outputs, (7, 36, 3), strict=False)
    ]
    gradients = pose_filter_backward(saved + seeds, ctx.is_information, ctx.method, wanted)
    reduced = [
        by.sum_to_size(value.shape) if want else None
        for by, value, want in zip(gradients, saved, wanted, strict=False)
    ]
    return *reduced, *[None] * (len(ctx.needs_input_grad) - _DIFFERENTIABLE)


pose_filter.register_autograd(_backward, setup_context=_save)
pose_filter_backward.register_autograd(_refuse)
