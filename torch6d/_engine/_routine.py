"""Kernels for batches of independent items, without gradients. For those, PyTorch runs the same functions."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch6d._checks import broadcast_batches, is_transformed
from torch6d._engine._devices import first_use
from torch6d._engine._kernel import Kernel, Settings, by_track, is_by_thread
from torch6d._engine._program import Program
from torch6d._engine._trace import build_apart, recorder

Policy = Literal["auto", "always", "never"]
# Each input, and how many of its trailing dimensions belong to one item.
Inputs = Mapping[str, tuple[Tensor, int]]
# Each argument's shape and dtype in one item, or None for a number; and the keyword arguments.
Kinds = tuple[Any, ...]
Options = tuple[tuple[str, Any], ...]

_CPU = torch.device("cpu")
_TRACING_MODES = [getattr(torch._C._TorchDispatchModeKey, name) for name in ("FAKE", "PROXY", "FUNCTIONAL")]
# Fewer items are not worth tracing and compiling a function for.
_ITEMS_FOR_KERNEL = 1024
# With this many tracks, a CPU goes along the last batch dimension in steps, and need not copy what is broadcast.
_TRACKS_FOR_STEPS = 64
CHECKED_ITEMS = 40  # more than one block of threads holds
# An item at a tie or a threshold can differ by rounding alone. A wrong kernel misses in far more of them.
_TOLERANCE, _STRAY_SHARE = 1e-4, 0.1

_policy: ContextVar[Policy] = ContextVar("kernel_policy", default="auto")
_findings: dict[Any, str | None] = {}
# Every routine's kernels so far, one for each variant.
KERNELS: dict[tuple["Routine", Hashable], Kernel] = {}


@contextmanager
def kernel_policy(policy: Policy) -> Iterator[None]:
    """Whether routines take their kernels for any batch, for none, or for large ones."""
    token = _policy.set(policy)
    try:
        yield
    finally:
        _policy.reset(token)


def wants_kernel(tensors: Iterable[Tensor], items: int, least: int = 0) -> bool:
    """Whether a routine may stand in for PyTorch: nothing follows the operators, and no gradient is wanted."""
    if torch.compiler.is_compiling() or is_transformed() or torch.jit.is_tracing() or recorder.get():
        return False
    if any(torch._C._get_dispatch_mode(mode) is not None for mode in _TRACING_MODES):
        return False
    if _policy.get() == "never" or items == 0 or (items < least and _policy.get() == "auto"):
        return False
    differentiates = torch.is_grad_enabled()
    return all(
        type(t) in (Tensor, torch.nn.Parameter) and not (differentiates and t.requires_grad) for t in tensors
    )


def _batch_of(inputs: Inputs) -> torch.Size:
    return broadcast_batches(
        {name: value.shape[: value.ndim - dims] for name, (value, dims) in inputs.items()}
    )


def _for_one_item(describe: Callable[..., None], dtype: torch.dtype, *variant: Hashable) -> Program:
    program = Program(dtype, torch.float64)
    program.each_step()
    describe(program, *variant)
    return program


class Routine:
    """A program for one item, which runs on a batch. On a GPU it is first compared with the CPU's kernel.

    Args:
        describe: ``describe(program, *variant)`` writes the work, for options that change the kernel.
        compared: the outputs that rounding cannot change by much; by default all.
    """

    def __init__(self, name: str, describe: Callable[..., None], compared: Sequence[str] = ()) -> None:
        self.name, self._describe, self._compared = name, describe, compared

    def _build(self, dtype: torch.dtype, variant: tuple[Hashable, ...]) -> Kernel:
        return Kernel(_for_one_item, self._describe, dtype, *variant)

    def _kernel(self, inputs: Inputs, variant: tuple[Hashable, ...]) -> Kernel:
        dtype = next(value.dtype for value, _ in inputs.values() if value.is_floating_point())
        key = self, (dtype, *variant)
        if key not in KERNELS:
            KERNELS[key] = self._build(dtype, variant)
        return KERNELS[key]

    def _launch(self, kernel: Kernel, inputs: Inputs, settings: Settings) -> dict[str, Tensor]:
        batch, device = _batch_of(inputs), next(iter(inputs.values()))[0].device
        has_steps = not is_by_thread(device) and math.prod(batch[:-1]) >= _TRACKS_FOR_STEPS
        shape = tuple(batch) if has_steps else (*batch, 1)
        arrays = {}
        for name, (value, dims) in inputs.items():
            own = tuple(value.shape[: value.ndim - dims])
            arrays[name] = by_track(value, own if has_steps and own else (*own, 1), dims, shape[:-1])
        outputs = kernel.forward(arrays, settings, math.prod(shape[:-1]), shape[-1])[0]
        return {name: value.view((*batch, *value.shape[2:])) for name, value in outputs.items()}

    def _on_cpu(self, kernel: Kernel, inputs: Inputs, settings: Settings) -> dict[str, Tensor]:
        moved = {name: (value.detach().to(_CPU), dims) for name, (value, dims) in inputs.items()}
        return build_apart(self._launch, kernel, moved, settings)

    def _first_items(self, inputs: Inputs) -> Inputs:
        batch = _batch_of(inputs) or torch.Size([1])
        device = next(iter(inputs.values()))[0].device
        index = torch.unravel_index(torch.arange(min(CHECKED_ITEMS, batch.numel()), device=device), batch)

        def first(value: Tensor, dims: int) -> Tensor:
            own, event = value.shape[: value.ndim - dims], value.shape[value.ndim - dims :]
            return (
                value.detach() if own.numel() == 1 and dims else value.detach().expand(*batch, *event)[index]
            )

        return {name: (first(value, dims), dims) for name, (value, dims) in inputs.items()}

    def _check(self, kernel: Kernel, inputs: Inputs, settings: Settings) -> None:
        inputs = self._first_items(inputs)
        found, items = self._launch(kernel, inputs, settings), _batch_of(inputs).numel()
        for name, expected in self._on_cpu(kernel, inputs, settings).items():
            if self._compared and name not in self._compared:
                continue
            ours, expected = (value.to(_CPU).reshape(items, -1).double() for value in (found[name], expected))
            scale = expected.nan_to_num(0, 0, 0).abs().amax(-1, keepdim=True)
            agrees = ((ours - expected).abs() <= _TOLERANCE * (scale + 1e-6)) | ~expected.isfinite()
            if (~agrees.all(-1)).sum() > math.ceil(_STRAY_SHARE * (items - 1)):
                raise ValueError(f"the {name} of {self.name} differs from the CPU's")

    def runs_in_place(self, inputs: Inputs, settings: Settings, *variant: Hashable) -> bool:
        """Whether the inputs' device can run it. Only the first call waits for a GPU."""
        device = next(iter(inputs.values()))[0].device
        if device.type not in ("cpu", "cuda") or not is_by_thread(device):
            return device.type == "cpu"
        kernel = self._kernel(inputs, variant)
        check = partial(self._check, kernel, inputs, settings)
        return first_use(_findings, (kernel, device), device, check, "PyTorch or the CPU") is None

    def __call__(self, inputs: Inputs, settings: Settings, *variant: Hashable) -> dict[str, Tensor]:
        """Outputs ``[..., *shape]`` on the first input's device; by way of the CPU, if that has no kernels."""
        kernel, device = self._kernel(inputs, variant), next(iter(inputs.values()))[0].device
        if device.type == "meta" or self.runs_in_place(inputs, settings, *variant):
            return self._launch(kernel, inputs, settings)
        return {name: value.to(device) for name, value in self._on_cpu(kernel, inputs, settings).items()}


def _on_zeros(function: Callable[..., Any], kinds: Kinds, options: Options) -> Any:
    zeros = [torch.zeros(kind[0], dtype=kind[1]) if kind else torch.zeros(()) for kind in kinds]
    return function(*zeros, **dict(options))


def _describe_batched(
    p: Program, plain: Callable[..., Any], summed: bool, kinds: Kinds, options: Options
) -> None:
    function = partial(plain, **dict(options))

    def arguments(term: Any) -> Iterator[Any]:
        for i, kind in enumerate(kinds):
            index = term * p.size(f"stride {i}") if summed and kind else 0
            yield p.read(str(i), p.new(*kind[0], dtype=kind[1]), index) if kind else p.number(str(i))

    if summed:
        examples = _on_zeros(plain, kinds, options)
        results = p.variable(pytree.tree_map(lambda value: p.constant(torch.zeros_like(value)), examples))
        with p.loop(p.size("terms")) as term:
            p.update(
                results,
                lambda total, *given: pytree.tree_map(torch.add, total, function(*given)),
                *arguments(term),
            )
    else:
        results = p.call(function, *arguments(0))
    for i, leaf in enumerate(pytree.tree_leaves(results)):
        p.write(f"result {i}", leaf)


class _Batched:
    def __init__(self, function: Callable[..., Any], event_dims: Sequence[int], summed: bool) -> None:
        self._function, self._event_dims, self._summed = function, event_dims, summed
        self._routine = Routine(f"{function.__module__}.{function.__qualname__}", _describe_batched)
        self._structure = cache(lambda *call: pytree.tree_structure(build_apart(_on_zeros, function, *call)))

    def __call__(self, *arguments: Any, **options: Hashable) -> Any:
        tensors = {
            str(i): (value, dims)
            for i, (value, dims) in enumerate(zip(arguments, self._event_dims, strict=True))
            if isinstance(value, Tensor)
        }
        batch = _batch_of(tensors)
        items = math.prod(batch[: len(batch) - self._summed])
        if wants_kernel([value for value, _ in tensors.values()], items, _ITEMS_FOR_KERNEL):
            settings = {str(i): value for i, value in enumerate(arguments) if str(i) not in tensors}
            kinds = tuple(
                (tuple(value.shape[value.ndim - dims :]), value.dtype) if isinstance(value, Tensor) else None
                for value, dims in zip(arguments, self._event_dims, strict=True)
            )
            if self._summed:
                settings["terms"] = batch[-1]
                for name, (value, dims) in tensors.items():
                    settings[f"stride {name}"] = value.ndim > dims and value.shape[-1 - dims] > 1
                    tensors[name] = value, min(dims + 1, value.ndim)
            variant = self._function, self._summed, kinds, tuple(options.items())
            if self._routine.runs_in_place(tensors, settings, *variant):
                outputs = self._routine(tensors, settings, *variant)
                return pytree.tree_unflatten(list(outputs.values()), self._structure(*variant[2:]))
        results = self._function(*arguments, **options)
        return pytree.tree_map(lambda value: value.sum(len(batch) - 1), results) if self._summed else results


def batched(*event_dims: int, summed: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Run a PyTorch function, whose tensors have batch dimensions that broadcast, as one kernel where that pays.

    Its positional arguments are tensors or numbers. Each set of keyword arguments has a kernel of its own.

    Args:
        event_dims: for each positional argument, how many trailing dimensions are not batch dimensions.
        summed: whether to add up the results along the last batch dimension.
    """
    return lambda function: _Batched(function, event_dims, summed)
