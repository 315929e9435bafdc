"""Loops around PyTorch functions, written once: a ``KernelMachine`` compiles them, and an ``EagerMachine`` runs them.

A value is a tensor ``[item, ...]`` in PyTorch, and in a kernel the view that stands for one item's. Values may nest.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch6d._checks import holds_anywhere
from torch6d._engine._program import Program

Value = Any
# Whether any item needs this turn of a loop. Items run side by side, so a needless turn must do no harm.
Needed = Callable[[Any], Value] | None


class Machine(Protocol):
    def size(self, setting: str) -> Any:
        """A count for loops."""

    def number(self, source: Any) -> Value:
        """A setting by its name, or a loop's index."""

    def zeros(self, *shape: int) -> Value: ...

    def read(self, name: str, *shape: int) -> Value: ...

    def read_rows(self, name: str, count: Any, *shape: int, dtype: torch.dtype | None = None) -> Any:
        """An input as ``count`` values of one shape, which a loop's index picks from."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Value: ...

    def update(self, state: Value, function: Callable[..., Any], *arguments: Any) -> Value:
        """``function(state, *arguments)``, for the state of a ``fold`` or ``iterate``, which it may overwrite."""

    def fold(
        self, count: Any, body: Callable[[Value, Any], Value], state: Value, needed: Needed = None
    ) -> Value:
        """``state = body(state, index)`` for each index; ``body`` ends with ``update``."""

    def table(
        self, count: Any, body: Callable[[Any], Value], needed: Needed = None
    ) -> Callable[[Any], Value]:
        """``body``, computed once for each index."""

    def iterate(
        self, body: Callable[[Value, Any], Value], state: Value, most: Any, data: Any = None
    ) -> Value:
        """``state = body(state, data)`` until ``state.done``, at most so often; ``body`` ends with ``update``."""

    def write(self, name: str, value: Value) -> None: ...

    def write_rows(self, name: str, count: Any, row: Callable[[Any], Value]) -> None: ...


class KernelMachine:
    def __init__(self, program: Program) -> None:
        self.program, self.size, self.number = program, program.size, program.number
        self.call, self.write = program.call, program.write

    def zeros(self, *shape: int) -> Value:
        return self.program.constant(np.zeros(shape))

    def read(self, name: str, *shape: int) -> Value:
        return self.program.read(name, self.program.new(*shape))

    def read_rows(self, name: str, count: Any, *shape: int, dtype: torch.dtype | None = None) -> Any:
        return self.program.read(name, self.program.rows(count, *shape, dtype=dtype))

    def update(self, state: Value, function: Callable[..., Any], *arguments: Any) -> Value:
        self.program.update(state, function, *arguments)
        return state

    def fold(
        self, count: Any, body: Callable[[Value, Any], Value], state: Value, needed: Needed = None
    ) -> Value:
        p, state = self.program, self.program.variable(state)
        with p.loop(count) as index, p.when(needed(index)) if needed else nullcontext():
            body(state, index)
        return state

    def table(
        self, count: Any, body: Callable[[Any], Value], needed: Needed = None
    ) -> Callable[[Any], Value]:
        p = self.program

        def entry(index: Any) -> Value:
            return pytree.tree_map(lambda column: column[index], rows)

        with p.loop(count) as index, p.when(needed(index)) if needed else nullcontext():
            found = body(index)
            rows = pytree.tree_map(lambda view: p.rows(count, *view.shape, dtype=view.dtype), found)
            p.copy(found, entry(index))
        return entry

    def iterate(
        self, body: Callable[[Value, Any], Value], state: Value, most: Any, data: Any = None
    ) -> Value:
        state = self.program.variable(state)
        with self.program.loop(most, until=state.done):
            body(state, data)
        return state

    def write_rows(self, name: str, count: Any, row: Callable[[Any], Value]) -> None:
        p = self.program
        with p.loop(count) as index:
            found = row(index)
            rows = p.rows(count, *found.shape, dtype=found.dtype)
            p.copy(found, rows[index])
        p.write(name, rows)


class EagerMachine:
    """It looks at values to skip work, and so waits for a GPU.

    Args:
        inputs: each ``[item or 1, ...]``; the first gives the number of items, the dtype and the device.
    """

    def __init__(self, inputs: Mapping[str, Tensor], settings: Mapping[str, float]) -> None:
        self._inputs, self._settings = inputs, settings
        self.outputs: dict[str, Tensor] = {}

    def size(self, setting: str) -> int:
        return int(self._settings[setting])

    def number(self, source: Any) -> Tensor:
        return self.zeros() + (self._settings[source] if isinstance(source, str) else source)

    def zeros(self, *shape: int) -> Tensor:
        like = next(iter(self._inputs.values()))
        return like.new_zeros(len(like), *shape)

    def read(self, name: str, *shape: int) -> Tensor:
        return self._inputs[name].expand(len(self.zeros()), *shape)

    def read_rows(self, name: str, count: int, *shape: int, dtype: torch.dtype | None = None) -> Any:
        value = self._inputs[name]
        return value.reshape(len(value), count, *shape).expand(len(self.zeros()), count, *shape).unbind(1)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Value:
        return function(*arguments)

    def update(self, state: Value, function: Callable[..., Any], *arguments: Any) -> Value:
        return function(state, *arguments)

    def _turns(self, count: int, needed: Needed) -> list[int]:
        return [index for index in range(count) if needed is None or holds_anywhere(needed(index))]

    def fold(
        self, count: int, body: Callable[[Value, Any], Value], state: Value, needed: Needed = None
    ) -> Value:
        for index in self._turns(count, needed):
            state = body(state, index)
        return state

    def table(
        self, count: int, body: Callable[[Any], Value], needed: Needed = None
    ) -> Callable[[Any], Value]:
        return {index: body(index) for index in self._turns(count, needed)}.__getitem__

    def iterate(
        self, body: Callable[[Value, Any], Value], state: Value, most: int, data: Any = None
    ) -> Value:
        """With ``data``, which is then all that ``body`` reads of an item, those that are done drop out."""
        result, rows = state, None
        for _ in range(most):
            if not holds_anywhere(going := ~state.done):
                break
            if data is not None and not going.all():
                kept = going.nonzero()[:, 0]
                state, data = _take((state, data), kept)
                rows = kept if rows is None else rows[kept]
            state = body(state, data)
            result = state if rows is None else _put(result, rows, state)
        return result

    def write(self, name: str, value: Tensor) -> None:
        self.outputs[name] = value

    def write_rows(self, name: str, count: int, row: Callable[[Any], Tensor]) -> None:
        self.outputs[name] = torch.stack([row(index) for index in range(count)], 1)


def _take(values: Value, rows: Tensor) -> Value:
    return pytree.tree_map_only(Tensor, lambda value: value[rows], values)


def _put(old: Value, rows: Tensor, new: Value) -> Value:
    return pytree.tree_map(lambda values, part: values.index_put((rows,), part), old, new)
