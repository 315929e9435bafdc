"""Launches a program on tensors ``[track or 1, step or 1, ...]``."""

import ctypes
import math
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6d._engine import _compiler as compiler
from torch6d._engine._launch import Launch
from torch6d._engine._memory import Buffer, most
from torch6d._engine._program import Program
from torch6d._engine._source import ARRAY_FIELDS, WANTED_BITS, Function, Source, Writer
from torch6d._engine._store import stored
from torch6d._engine._trace import build_apart

Settings = Mapping[str, float]
_DTYPES = {torch.float64: 0, torch.float32: 1, torch.bool: 2, torch.int64: 3}
_NUMPY = {torch.float64: "f8", torch.float32: "f4", torch.bool: "?", torch.int64: "i8"}
_CPU = torch.device("cpu")
_ABSENT = [0] * ARRAY_FIELDS
# A value in two registers would leave too few for a filter's arithmetic.
_VECTOR_BYTES = 64 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 32
_INTERLEAVED = 32
# Below this many cells in all steps, starting a thread costs more than it saves.
_WORK_FOR_THREADS = 300_000
# On a GPU, tracks take turns where their working memory would be larger.
_MOST_SCRATCH_BYTES = 2**30

_by_thread: ContextVar[bool] = ContextVar("one_track_a_thread", default=False)


@contextmanager
def one_track_a_thread() -> Iterator[None]:
    """Run a GPU's kernels on the CPU, to test them."""
    token = _by_thread.set(True)
    try:
        yield
    finally:
        _by_thread.reset(token)


def is_by_thread(device: torch.device) -> bool:
    return device.type != "cpu" or _by_thread.get()


def by_track(value: Tensor, shape: Sequence[int], event_dims: int, batch: Sequence[int]) -> Tensor:
    """``[track or 1, step or 1, ...]`` for tracks ``batch``, from a value's own ``shape`` ``[..., step or 1]``.

    It is copied only if it is partly broadcast.
    """
    (*own, steps), event = shape, value.shape[value.ndim - event_dims :]
    if math.prod(own) == 1 or own == list(batch):
        return value.reshape(math.prod(own), steps, *event)
    return (
        value.reshape(*own, steps, *event)
        .expand(*batch, steps, *event)
        .reshape(math.prod(batch), steps, *event)
    )


def _empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    if device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    # NumPy asks for huge pages, which makes fresh memory several times cheaper than torch.empty's.
    return torch.from_numpy(np.empty(shape, _NUMPY[dtype]))


def _aligned(address: int) -> int:
    return -(-address // _VECTOR_BYTES) * _VECTOR_BYTES


def _describe(value: Tensor | None, alive: list[Tensor]) -> list[int]:
    """The array's fields. It is copied only if a step's entries do not lie together."""
    if value is None or value.numel() == 0:
        return _ABSENT
    if (
        value.dtype not in _DTYPES
        or value.is_neg()
        or not (value.is_contiguous() or value[0, 0].is_contiguous())
    ):
        dtype = value.dtype if value.dtype in _DTYPES else torch.float64
        value = value[: None if value.stride(0) else 1, : None if value.stride(1) else 1]
        alive.append(value := value.to(dtype).resolve_neg().contiguous())
    (tracks, steps, *event), strides, size = value.shape, value.stride(), value.element_size()
    by_track, by_step = strides[0] * size * (tracks > 1), strides[1] * size * (steps > 1)
    return [value.data_ptr(), by_track, by_step, _DTYPES[value.dtype], math.prod(event)]


class _Layout(NamedTuple):
    words: list[int]  # the table's sizes and offsets
    cells: int
    carried: int
    shapes: dict[str, tuple[int, ...]]


class Kernel:
    """A program's forward and backward pass. Each is compiled at its first launch on a kind of device.

    It takes the program, or a function that builds it from the ``arguments`` alone. If an earlier process has stored
    that one's forward pass, only the backward pass calls it.
    """

    def __init__(self, build: Program | Callable[..., Program], *arguments: Any) -> None:
        self._writer = cache(
            lambda: Writer(build if isinstance(build, Program) else build_apart(build, *arguments))
        )
        self.program, self.table_size, self._variable_buffers, forward = stored(
            (build, arguments), self._print
        )
        self._source = cache(lambda backward: self._writer().source(True) if backward else forward)
        self._layout = lru_cache(64)(self._lay_out)
        self._on_vectors, self._on_threads = cache(self._link), cache(self._load)
        self._tape_size = lru_cache(64)(self._measure_tape)

    def _print(self) -> tuple[Program, int, list[Buffer], Source]:
        writer = self._writer()
        return writer.program.outline(), writer.table_size, writer.variable_buffers, writer.source(False)

    def text(self, backward: bool) -> str:
        """The source that a GPU runs."""
        return compiler.as_one_text(self._source(backward), self.program.compute_dtype)

    def _load(self, backward: bool, device: torch.device) -> Any:
        return compiler.load(self.text(backward), self.table_size, device)

    def _link(self, backward: bool, lanes: int) -> tuple[Any, Any]:
        source, dtype = self._source(backward), self.program.compute_dtype
        links = array("q", [compiler.address_of(function, dtype, lanes) for function in source.functions])
        entry = compiler.address_of(Function(compiler.ENTRY, source.body), dtype, lanes)
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(entry), links

    def _lay_out(self, *values: float) -> _Layout:
        program, settings = self.program, dict(zip(self.program.sizes, values, strict=True))
        words = [int(settings[name]) for name in program.sizes]
        cells = sum(buffer.size for buffer in program.buffers if isinstance(buffer.size, int))
        for buffer in self._variable_buffers:
            words.append(cells)
            cells += most(buffer.size, settings)
        carried = sum(most(buffer.size, settings) for buffer in program.buffers if buffer.carried)
        shapes = {
            name: tuple(most(n, settings) for n in output.shape) for name, output in program.outputs.items()
        }
        return _Layout(words, cells, carried, shapes)

    def _layout_for(self, settings: Settings) -> _Layout:
        return self._layout(*[settings[name] for name in self.program.sizes])

    def _numbers(self, settings: Settings) -> Iterable[int]:
        """Their bits, as words of the table."""
        return array("q", array("d", [settings[name] for name in self.program.numbers]).tobytes())

    def shapes(self, settings: Settings, tracks: int, steps: int) -> tuple[dict[str, tuple[int, ...]], int]:
        """The outputs' shapes, and how many numbers the forward pass saves for the backward pass."""
        layout, outputs = self._layout_for(settings), self.program.outputs
        shapes = {
            name: (tracks, steps if outputs[name].each_step else 1, *shape)
            for name, shape in layout.shapes.items()
        }
        return shapes, (tracks + _INTERLEAVED - 1) // _INTERLEAVED * _INTERLEAVED * steps * layout.carried

    def _with_weights(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Weights are read where they lie, so they must be contiguous and in the cells' dtype."""
        weights, dtype = self.program.weights, self.program.compute_dtype
        return {
            **inputs,
            **{k: inputs[name].to(dtype).resolve_neg().contiguous() for k, name in weights.items()},
        }

    def forward(
        self,
        inputs: Mapping[str, Tensor],
        settings: Settings,
        tracks: int,
        steps: int,
        *,
        save: bool = False,
        skip: Collection[str] = (),
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        """The outputs that are not skipped; and with ``save``, what the backward pass needs."""
        program, (shapes, saved_size) = self.program, self.shapes(settings, tracks, steps)
        inputs = self._with_weights(inputs)
        device, kept = inputs[program.inputs[0]].device, [name for name in shapes if name not in skip]
        outputs = {name: _empty(shapes[name], program.outputs[name].dtype, device) for name in kept}
        saved = _empty([saved_size], program.compute_dtype, device) if save else None
        arrays = [value for name in program.inputs for value in (inputs[name], None)]
        cells = self._cells(settings, False) + sum(inputs[key].numel() for key in program.weights)
        workers = self._workers(tracks, steps, cells, device)
        self._launch([*arrays, *map(outputs.get, shapes)], settings, tracks, steps, workers, saved, None)
        return outputs, saved

    def for_one_step(
        self,
        inputs: Mapping[str, Tensor],
        settings: Settings,
        batch: tuple[int, ...],
        pool: Executor | None = None,
        varying: Sequence[str] | None = None,
    ) -> Launch:
        """The forward pass on the CPU, with all that does not depend on addresses done beforehand.

        Args:
            pool: with one it uses as many threads as PyTorch may, and else one.
            varying: the inputs that each launch gives, laid out like these; by default all. They must pass
                ``reads_in_place``.
        """
        program, tracks, layout = self.program, math.prod(batch), self._layout_for(settings)
        lanes, shapes = _VECTOR_BYTES // program.compute_dtype.itemsize, self.shapes(settings, tracks, 1)[0]
        entry, links = self._on_vectors(False, lanes)
        workers = min(torch.get_num_threads(), -(-tracks // lanes)) if pool else 1
        table = [tracks, 1, workers, 0, layout.cells, layout.cells, 0, 0, 0, links.buffer_info()[0]]
        table += [*layout.words, *self._numbers(settings)]
        given, first = self._with_weights(inputs), len(table)
        alive = list(given.values())
        outputs = {name: _empty(shapes[name], program.outputs[name].dtype, _CPU) for name in shapes}
        for value in (*[x for name in program.inputs for x in (given[name], None)], *outputs.values()):
            table += _describe(value, alive)
        names = inputs if varying is None else varying
        slots = [first + 2 * ARRAY_FIELDS * program.inputs.index(name) for name in names]
        slots += range(first + 2 * ARRAY_FIELDS * len(program.inputs), len(table), ARRAY_FIELDS)
        kinds = {name: ((*batch, *value.shape[2:]), _NUMPY[value.dtype]) for name, value in outputs.items()}
        return Launch(entry, table, slots, kinds, _VECTOR_BYTES, pool, (alive, links))

    def reads_in_place(self, name: str, value: Tensor) -> bool:
        """Whether it takes this input by its address alone: as cells and not as weights, and without a copy."""
        _describe(value, copies := list[Tensor]())
        return name in self.program.inputs and name not in self.program.weights.values() and not copies

    def backward(
        self,
        inputs: Mapping[str, Tensor],
        settings: Settings,
        tracks: int,
        steps: int,
        saved: Tensor,
        seeds: Mapping[str, Tensor | None],
        wanted: Collection[str],
    ) -> dict[str, Tensor]:
        """The gradients by the wanted inputs, from those by the outputs."""
        program, inputs, gradients, bits = self.program, self._with_weights(inputs), {}, 0
        cells = self._cells(settings, True) + sum(inputs[key].numel() for key in program.weights)
        workers = self._workers(tracks, steps, cells, saved.device)
        for number, key in enumerate(program.inputs):
            if program.weights.get(key, key) in wanted:
                owners = workers if key in program.weights else tracks
                gradient = _empty((owners, *inputs[key].shape[1:]), inputs[key].dtype, saved.device)
                gradients[key] = gradient.zero_() if key in program.weights else gradient
                bits |= 1 << number % WANTED_BITS
        arrays = [value for name in program.inputs for value in (inputs[name], gradients.get(name))]
        self._launch(
            [*arrays, *map(seeds.get, program.outputs)], settings, tracks, steps, workers, saved, bits
        )
        found: dict[str, Tensor] = {}
        for key, gradient in gradients.items():
            name = program.weights.get(key, key)
            gradient = gradient.sum_to_size(inputs[name].shape).to(inputs[name].dtype)
            found[name] = found[name] + gradient if name in found else gradient
        return {name: found[name] if name in found else torch.zeros_like(inputs[name]) for name in wanted}

    def _cells(self, settings: Settings, backward: bool) -> int:
        """Of a worker's memory. The backward pass adds their gradients, and a tape."""
        program, cells = self.program, self._layout_for(settings).cells
        return 2 * cells + self._tape_size(*[settings[name] for name in program.sizes]) if backward else cells

    def _measure_tape(self, *sizes: int) -> int:
        program = self._writer().program
        return self._writer().tape_size(
            [*program.start, *program.step], dict(zip(program.sizes, sizes, strict=True))
        )

    def _workers(self, tracks: int, steps: int, numbers: int, device: torch.device) -> int:
        """How many threads share the tracks, if each works on so many numbers in a step."""
        size = self.program.compute_dtype.itemsize
        if is_by_thread(device):
            return min(tracks, max(_INTERLEAVED, _MOST_SCRATCH_BYTES // (numbers * size)))
        groups = -(-tracks // (_VECTOR_BYTES // size))
        return min(torch.get_num_threads(), groups) if groups * steps * numbers >= _WORK_FOR_THREADS else 1

    def _launch(
        self,
        arrays: list[Any],
        settings: Settings,
        tracks: int,
        steps: int,
        workers: int,
        saved: Tensor | None,
        wanted: int | None,
    ) -> None:
        program, layout, device = self.program, self._layout_for(settings), arrays[0].device
        for value in (*arrays, saved):  # a kernel takes bare addresses
            if value is not None and value.device != device:
                raise ValueError(f"a kernel on {device} was given a tensor on {value.device}")
        if tracks == 0 or steps == 0 or device.type == "meta":
            return
        backward, dtype = wanted is not None, program.compute_dtype
        cells, by_thread, lanes = (
            self._cells(settings, backward),
            is_by_thread(device),
            _VECTOR_BYTES // dtype.itemsize,
        )
        if by_thread:
            width = -(-workers // _INTERLEAVED) * _INTERLEAVED
        else:
            width, (entry, links) = workers * lanes, self._on_vectors(backward, lanes)
        alive = [_empty([width * cells + lanes], dtype, device)]
        scratch = _aligned(alive[0].data_ptr())
        table = [tracks, steps, workers, scratch, cells, layout.cells]
        table += [0 if saved is None else saved.data_ptr(), layout.carried, wanted or 0]
        table += [0 if by_thread else links.buffer_info()[0], *layout.words, *self._numbers(settings)]
        for value in arrays:
            table += _describe(value, alive)
        if by_thread:
            compiler.launch(self._on_threads(backward, device), table, workers, device)
            return
        words = array("q", table)
        address = words.buffer_info()[0]
        if workers == 1:
            entry(address, 0)
            return
        # A pool for each call holds no threads across a fork, so DataLoader workers are safe.
        with ThreadPoolExecutor(workers - 1) as pool:
            for worker in range(1, workers):
                pool.submit(entry, address, worker)
            entry(address, 0)
