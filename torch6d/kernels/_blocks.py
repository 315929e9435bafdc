"""Blocks for the stages, and the transposes between them and arrays ``[track, step, number]``.

An index past the end of an array's first two axes means its last entry. That broadcasts axes of size
one, and lets the spare lanes of the last group repeat the last track.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch6d.kernels._stage import BLOCK_ROWS, LANES, VECTOR, row_pointer

_BLOCK = types.CPointer(types.float64)
_BLOCK_SIZE = BLOCK_ROWS * LANES
_INT32, _INTP = ir.IntType(32), cgutils.intp_t


def scratch(blocks: int) -> np.ndarray:
    """Room for ``block_at``, where the number of blocks is known only at run time."""
    return np.empty(blocks * _BLOCK_SIZE + LANES)


@intrinsic
def new_block(_context: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        with builder.goto_entry_block():
            rows = builder.alloca(VECTOR, BLOCK_ROWS)
            rows.align = 64
        return builder.bitcast(rows, ir.DoubleType().as_pointer())

    return _BLOCK(), generate


@intrinsic
def block_at(_context: Any, room: Any, index: Any) -> Any:
    def generate(target: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = target.make_array(room)(target, builder, args[0]).data
        aligned = builder.and_(builder.add(builder.ptrtoint(data, _INTP), _INTP(63)), _INTP(-64))
        return builder.gep(builder.inttoptr(aligned, data.type), [builder.mul(args[1], _INTP(_BLOCK_SIZE))])

    return _BLOCK(room, types.intp), generate


@intrinsic
def fill(_context: Any, block: Any, value: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, args: Any) -> None:
        vector = _shuffle(builder, builder.insert_element(VECTOR(None), args[1], _INT32(0)), [0] * LANES)
        for row in range(BLOCK_ROWS):
            builder.store(vector, row_pointer(builder, args[0], row), align=8)

    return types.void(block, types.float64), generate


def _shuffle(builder: Any, vector: Any, order: Any, second: Any = None) -> Any:
    mask = ir.VectorType(_INT32, len(order))(list(order))
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    rows, width = list(rows), 1
    while width < LANES:
        low = [i if not i & width else LANES + i - width for i in range(LANES)]
        for i in (i for i in range(LANES) if not i & width):
            a, b = rows[i], rows[i + width]
            rows[i] = _shuffle(builder, a, low, b)
            rows[i + width] = _shuffle(builder, a, [j + width for j in low], b)
        width *= 2
    return rows


def _lane_pointers(target: Any, builder: Any, kind: Any, args: Any, lanes: int = LANES) -> list[Any]:
    array = target.make_array(kind)(target, builder, args[0])
    shape, strides = cgutils.unpack_tuple(builder, array.shape), cgutils.unpack_tuple(builder, array.strides)

    def offset(axis: int, index: Any) -> Any:
        last = builder.sub(shape[axis], _INTP(1))
        return builder.mul(builder.select(builder.icmp_signed("<", index, last), index, last), strides[axis])

    start = cgutils.pointer_add(builder, builder.gep(array.data, [args[3]]), offset(1, args[2]))
    return [
        cgutils.pointer_add(builder, start, offset(0, builder.add(args[1], _INTP(i)))) for i in range(lanes)
    ]


@intrinsic
def entry(_context: Any, array: Any, track: Any, step: Any) -> Any:
    """``array[track, step]``. Without Numba's runtime, a compiled function cannot return a view."""
    kind = types.Array(array.dtype, 1, "C")

    def generate(target: Any, builder: Any, _signature: Any, args: Any) -> Any:
        whole, view = (
            target.make_array(array)(target, builder, args[0]),
            target.make_array(kind)(target, builder),
        )
        (data,) = _lane_pointers(target, builder, array, [*args, _INTP(0)], 1)
        size = builder.extract_value(whole.shape, 2)
        target.populate_array(
            view, data=data, shape=[size], strides=[whole.itemsize], itemsize=whole.itemsize, meminfo=None
        )
        return view._getvalue()

    return kind(array, types.intp, types.intp), generate


def _chunk_pointer(builder: Any, lane: Any, start: int, width: int) -> Any:
    return builder.bitcast(
        builder.gep(lane, [_INT32(start)]), ir.VectorType(lane.type.pointee, width).as_pointer()
    )


def _read(builder: Any, lanes: list[Any], block: Any, start: int, width: int) -> None:
    rows = []
    for lane in lanes:
        chunk = builder.load(_chunk_pointer(builder, lane, start, width), align=1)
        chunk = _shuffle(builder, chunk, [min(i, width - 1) for i in range(LANES)])
        widen = builder.uitofp if isinstance(lane.type.pointee, ir.IntType) else builder.fpext
        rows.append(widen(chunk, VECTOR))
    for row, value in enumerate(_transpose(builder, rows)[:width], start):
        builder.store(value, row_pointer(builder, block, row), align=8)


def _write(builder: Any, lanes: list[Any], block: Any, start: int, width: int) -> None:
    rows = [
        builder.load(row_pointer(builder, block, start + min(i, width - 1)), align=8) for i in range(LANES)
    ]
    # Backwards, so that the last track's own lane overwrites the spare ones.
    for lane, value in reversed(list(zip(lanes, _transpose(builder, rows), strict=True))):
        pointer = _chunk_pointer(builder, lane, start, width)
        builder.store(
            builder.fptrunc(_shuffle(builder, value, range(width)), pointer.type.pointee), pointer, align=1
        )


def _mover(move: Any, count: int) -> Any:
    @intrinsic
    def transfer(_context: Any, array: Any, track: Any, step: Any, column: Any, block: Any) -> Any:
        def generate(target: Any, builder: Any, _signature: Any, args: Any) -> None:
            lanes = _lane_pointers(target, builder, array, args)
            for start in range(0, count, LANES):
                move(builder, lanes, args[4], start, min(LANES, count - start))

        return types.void(array, types.intp, types.intp, types.intp, block), generate

    return transfer


# Each is called as (array, first track, step, first column, block); the last axis must be contiguous.
load_scalar, load_triple, load_pose, load_matrix = (_mover(_read, count) for count in (1, 3, 7, 36))
store_scalar, store_pair, store_triple, store_pose, store_matrix = (
    _mover(_write, n) for n in (1, 2, 3, 7, 36)
)
