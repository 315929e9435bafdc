"""A kernel's table for one step on the CPU, kept for many launches."""

import ctypes
import math
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from itertools import accumulate
from typing import Any

import numpy as np
from torch import Tensor

from torch6d._engine._source import HEADER

_WORKERS, _SCRATCH, _SCRATCH_SIZE = map(HEADER.index, ("workers", "scratch", "scratch_size"))
_WORD = 8


def address_of(memory: Any) -> int:
    """Of a writable buffer; several times quicker than NumPy's ``ctypes.data``."""
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


def block_layout(sizes: Iterable[int]) -> tuple[list[int], int]:
    """The aligned offsets of parts of these sizes in one block, and its size, which is never 0; all in bytes."""
    *offsets, total = accumulate((-(-size // _WORD) * _WORD for size in sizes), initial=0)
    return offsets, max(total, _WORD)


class Launch:
    """Made by ``Kernel.for_one_step``. Several threads may launch it at once.

    Args:
        slots: the table's words for the addresses of the inputs that vary, and then for those of the outputs.
        kinds: each output's shape and NumPy dtype.
        alive: what the table's other addresses point to.

    Attributes:
        offsets: each output's place in a launch's block of memory.
    """

    def __init__(
        self,
        entry: Callable[[int, int], None],
        table: Sequence[int],
        slots: Sequence[int],
        kinds: Mapping[str, tuple[tuple[int, ...], str]],
        cell_bytes: int,
        pool: Executor | None,
        alive: Any,
    ) -> None:
        self._entry, self._table, self._cell_bytes, self._pool = entry, table, cell_bytes, pool
        self.kinds, self._alive = {k: (shape, np.dtype(kind)) for k, (shape, kind) in kinds.items()}, alive
        offsets, self._size = block_layout(math.prod(s) * kind.itemsize for s, kind in self.kinds.values())
        self.offsets, self._input_slots = dict(zip(kinds, offsets, strict=True)), slots[: -len(kinds)]
        self._output_slots = list(zip(slots[-len(kinds) :], offsets, strict=True))
        self._idle: list[tuple[Any, int, np.ndarray]] = []

    def _workspace(self) -> tuple[Any, int, np.ndarray]:
        words, cell = array("q", self._table), self._cell_bytes
        scratch = np.empty((words[_WORKERS] * words[_SCRATCH_SIZE] + 1) * cell, np.uint8)
        words[_SCRATCH] = -(-address_of(scratch) // cell) * cell
        return words, words.buffer_info()[0], scratch

    def new_block(self) -> np.ndarray:
        return np.empty(self._size, np.uint8)

    def run(self, addresses: Iterable[int]) -> tuple[np.ndarray, int]:
        """A new block with the outputs, and its address."""
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = self._workspace()
        words, table, _ = workspace
        start = address_of(block := self.new_block())
        for slot, address in zip(self._input_slots, addresses, strict=True):
            words[slot] = address
        for slot, offset in self._output_slots:
            words[slot] = start + offset
        pool = self._pool
        others = [pool.submit(self._entry, table, i) for i in range(1, words[_WORKERS])] if pool else ()
        try:
            self._entry(table, 0)
        finally:  # they write to this block
            for other in others:
                other.result()
        self._idle.append(workspace)
        return block, start

    def output(self, block: np.ndarray, name: str) -> np.ndarray:
        shape, dtype = self.kinds[name]
        return np.ndarray(shape, dtype, block, self.offsets[name])

    def __call__(self, tensors: Iterable[Tensor]) -> dict[str, np.ndarray]:
        """Each output in memory of its own, so that one which is kept does not hold the others."""
        block = self.run([value.data_ptr() for value in tensors])[0]
        return {name: self.output(block, name).copy() for name in self.kinds}
