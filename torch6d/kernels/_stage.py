"""Turns a traced routine into a stage: vector code that a Numba kernel can call.

A stage reads and writes *blocks*. A block holds one row for each number and one column for each of
``LANES`` tracks, always in float64. A stage is called as ``stage(inputs, outputs)``, with two tuples of
blocks, and reads all of its inputs before it writes. A contiguous array can stand in for a block, and
does in *scalar* stages, which have a single lane.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch6d.kernels._graph import Node, Scalar, ancestors, gradient

LANES = 8
BLOCK_ROWS = 37  # the largest layout; odd, so that blocks spread over the cache's sets
VECTOR = ir.VectorType(ir.DoubleType(), LANES)

# A layout is one of these, the length of a vector, or a tuple of layouts.
SCALAR, SYMMETRIC, MATRIX = "scalar", "symmetric 6×6", "6×6"
Layout = Any

_MOST_ROWS = 64
_LOWER = np.tril_indices(6)
_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul"}
_LLVM_FUNCTIONS = {"sqrt": "sqrt", "log": "log", "floor": "floor", "abs": "fabs"}


def _unpack(layout: Layout, rows: Iterator[Node]) -> Any:
    if isinstance(layout, tuple):
        return tuple(_unpack(part, rows) for part in layout)
    if layout == SCALAR:
        return next(rows)
    if layout == MATRIX:
        return _unpack(36, rows).reshape(6, 6)
    if layout == SYMMETRIC:
        matrix = np.empty((6, 6), object)
        matrix[_LOWER] = matrix.T[_LOWER] = _unpack(21, rows)
        return matrix
    return np.array([next(rows) for _ in range(layout)], object)


def _pack(value: Any) -> list[Scalar]:
    """The rows of a result. Of a matrix only the lower triangle is kept, and so only that is computed."""
    if isinstance(value, tuple):
        return [row for part in value for row in _pack(part)]
    if isinstance(value, np.ndarray):
        return list(value[_LOWER] if value.ndim == 2 else value)
    return [value]


def _block_rows(block: int) -> list[Node]:
    return [Node("input", block, row) for row in range(_MOST_ROWS)]


def row_pointer(builder: Any, block: Any, row: int, vector: Any = VECTOR) -> Any:
    return builder.gep(builder.bitcast(block, vector.as_pointer()), [ir.IntType(32)(row)])


def _instruction(builder: Any, op: str, args: list[Any]) -> Any:
    vector = args[-1].type
    if op in _BINARY:  # fused multiply-adds are allowed, but nothing that would drop a NaN
        return getattr(builder, _BINARY[op])(*args, flags=["contract"])
    if op in _LLVM_FUNCTIONS:
        name = f"llvm.{_LLVM_FUNCTIONS[op]}.v{vector.count}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name), args
        )
    if op == "reciprocal":
        return builder.fdiv(vector([1.0] * vector.count), *args)
    if op == "less":
        return builder.fcmp_ordered("<", *args)
    methods = {"neg": "fneg", "and": "and_", "or": "or_", "not": "not_", "select": "select"}
    return getattr(builder, methods[op])(*args)


def _emit(function: Any, outputs: Sequence[Sequence[Scalar]], lanes: int) -> None:
    vector = ir.VectorType(ir.DoubleType(), lanes)
    builder = ir.IRBuilder(function.append_basic_block())
    values: dict[int, Any] = {}

    def value_of(node: Scalar) -> Any:
        if not isinstance(node, Node):
            return vector([float(node)] * lanes)
        if node.serial not in values:  # inputs load at their first use, which eases register pressure
            block, row = node.args
            values[node.serial] = builder.load(
                row_pointer(builder, function.args[block], row, vector), align=8
            )
        return values[node.serial]

    for node in ancestors(row for block in outputs for row in block):
        if node.op != "input":
            values[node.serial] = _instruction(builder, node.op, [value_of(arg) for arg in node.args])
    results = [[value_of(row) for row in block] for block in outputs]
    for pointer, rows in zip(function.args[-len(outputs) :], results, strict=True):
        if lanes > 1 and len(rows) > BLOCK_ROWS:
            raise ValueError(f"{function.name} writes {len(rows)} rows into one block")
        for row, value in enumerate(rows):
            builder.store(value, row_pointer(builder, pointer, row, vector), align=8)
    builder.ret_void()


def _callable(name: str, trace: Callable[[], tuple[int, list[list[Scalar]]]], lanes: int = LANES) -> Any:
    """An intrinsic for ``trace``, which gives the number of blocks in a call and the rows to write."""

    @intrinsic
    def call(_context: Any, inputs: Any, outputs: Any) -> Any:
        def generate(target: Any, builder: Any, _signature: Any, args: Any) -> None:
            blocks = [block for group in args for block in cgutils.unpack_tuple(builder, group)]
            for index, given in enumerate([*inputs, *outputs]):
                if isinstance(given, types.Array):
                    blocks[index] = target.make_array(given)(target, builder, blocks[index]).data
            kind = ir.FunctionType(ir.VoidType(), [block.type for block in blocks])
            function = cgutils.get_or_insert_function(builder.module, kind, f"torch6d_{name}_{lanes}")
            if function.is_declaration:
                expected, rows = trace()
                if expected != len(blocks):
                    raise TypeError(f"{name} takes {expected} blocks, got {len(blocks)}")
                function.linkage = "internal"
                function.attributes.add("noinline")
                _emit(function, rows, lanes)
            builder.call(function, blocks)

        return types.void(inputs, outputs), generate

    return call


def _trace(
    routine: Callable[..., tuple[Any, ...]], layouts: Sequence[Layout]
) -> tuple[list[list[Node]], list[list[Scalar]]]:
    inputs, arguments = [], []
    for block, layout in enumerate(layouts):
        rows = _block_rows(block)
        remaining = iter(rows)
        arguments.append(_unpack(layout, remaining))
        inputs.append(rows[: _MOST_ROWS - len(list(remaining))])
    with np.errstate(all="ignore"):
        return inputs, [_pack(result) for result in routine(*arguments)]


def stage(*layouts: Layout, lanes: int = LANES) -> Callable[[Callable[..., tuple[Any, ...]]], Any]:
    """Decorate a routine that takes one argument for each layout, and returns one value for each block."""

    def decorate(routine: Callable[..., tuple[Any, ...]]) -> Any:
        def trace() -> tuple[int, list[list[Scalar]]]:
            outputs = _trace(routine, layouts)[1]
            return len(layouts) + len(outputs), outputs

        call = _callable(routine.__name__, trace, lanes)
        call.routine, call.layouts = routine, layouts
        return call

    return decorate


def pullback(forward: Any, *, inputs: int, outputs: int = 1, adding: tuple[int, ...] = ()) -> Any:
    """The backward stage, for the first ``inputs`` and ``outputs`` blocks of a forward stage.

    Call it as ``back((*forward_inputs, *output_gradients), input_gradients)``. It adds to the input
    gradients whose places are in ``adding``, and overwrites the others.
    """

    def trace() -> tuple[int, list[list[Scalar]]]:
        given, results = _trace(forward.routine, forward.layouts)
        seeds = [seed for i in range(outputs) for seed in _block_rows(len(given) + i)[: len(results[i])]]
        flat = [row for block in results[:outputs] for row in block]
        amounts = iter(gradient(flat, seeds, [row for block in given[:inputs] for row in block]))
        first = len(given) + outputs
        olds = [_block_rows(first + i)[: len(given[i])] for i in range(inputs)]
        return first + inputs, [
            [next(amounts) + old * (i in adding) for old in olds[i]] for i in range(inputs)
        ]

    return _callable(f"{forward.routine.__name__}_back", trace)
