"""Jacobians that work both in PyTorch and in a trace."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from torch6d._checks import is_transformed
from torch6d._engine._trace import recorder

Function = Callable[[Tensor], tuple[Tensor, ...]]


def _by_autograd(function: Function, zero: Tensor) -> tuple[Tensor, ...]:
    # Both calls must draw the same random numbers, as for dropout.
    with torch.random.fork_rng([zero.device] * zero.is_cuda):
        results = function(zero)
    keep_graph = any(value.requires_grad for value in results)
    # The hooks keep this inner backward pass away from those of activation checkpointing.
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        delta = zero.detach().clone().requires_grad_()
        moved = function(delta)[0] + 0 * delta[..., :1]  # it may not depend on the delta at all
        rows = [
            torch.autograd.grad(row.sum(), delta, retain_graph=True, create_graph=keep_graph)[0]
            for row in moved.unbind(-1)
        ]
    return torch.stack(rows, -2), *results


def _by_transform(function: Function, zero: Tensor) -> tuple[Tensor, ...]:
    def with_all(delta: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        results = function(delta)
        return results[0], results

    value, pull_back, results = torch.func.vjp(with_all, zero, has_aux=True)  # type: ignore[misc]
    axes = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
    # PyTorch 2.8 crashes on a negative out_dims where the result does not depend on the axis.
    return torch.func.vmap(lambda axis: pull_back(axis.expand_as(value))[0])(axes).movedim(0, -2), *results


@contextmanager
def _pop_all_function_modes() -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(torch._C._len_torch_function_stack()):
            stack.enter_context(torch.overrides._pop_mode_temporarily())
        yield


def _as_plain_operators(function: Function, zero: Tensor) -> tuple[Tensor, ...]:
    """``torch.export`` cannot follow differentiation, so that is traced apart, and it is shown the result."""
    from torch.fx.experimental.proxy_tensor import make_fx

    with _disable_current_modes(), _pop_all_function_modes(), zero.fake_mode:  # type: ignore[attr-defined]
        graph = make_fx(lambda delta: _by_transform(function, delta))(zero)
    return graph(zero)


def linearize(function: Function, zero: Tensor, *, plain: bool = False) -> tuple[Tensor, ...]:
    """The Jacobian ``[..., m, n]`` of the first result at ``zero`` ``[..., n]``, and then the results there.

    ``zero`` has the results' whole batch shape, whose entries must not depend on one another. ``plain`` prefers
    autograd itself, for a function that may do what ``torch.func`` cannot follow.
    """
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace cannot follow the derivation of a model's Jacobian; use torch.export"
        )
    active = None if torch.compiler.is_dynamo_compiling() else recorder.get()
    if active is not None:
        delta = zero.clone()
        active.mark("variable", (), [delta])
        results = function(delta)
        slopes, values = zero.new_zeros(results[0].shape[-1], zero.shape[-1]), []
        active.mark("jacobian", (results[0], delta), [slopes])
        for result in results:
            values.append(result.new_zeros(result.shape))
            active.mark("at zero", [result], values[-1:])
        return slopes, *values
    if not torch.compiler.is_dynamo_compiling() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():  # inside it, PyTorch 2.8's vjp gives zeros
            return _by_transform(function, zero)
    if torch.compiler.is_dynamo_compiling() or is_transformed():
        return _by_transform(function, zero)
    if torch.compiler.is_exporting():
        return _as_plain_operators(function, zero)
    # torch.func refuses the hooks that activation checkpointing sets.
    has_hooks = torch._C._autograd._top_saved_tensors_default_hooks(True)
    return (_by_autograd if plain or has_hooks else _by_transform)(function, zero)
