"""Traced matrix routines."""

from functools import reduce
from operator import and_
from typing import Any

import numpy as np

from torch6d._checks import SYMMETRY_TOLERANCE
from torch6d.kernels._graph import Node, Scalar, log, select, sqrt

Array = np.ndarray
_HUGE = 1e300


def vector(*entries: Scalar) -> Array:
    return np.array(entries, object)


def identity(size: int) -> Array:
    return np.eye(size).astype(object)


def choose(condition: Node, chosen: Any, otherwise: Any) -> Any:
    """``select`` for arrays and tuples of them."""
    if isinstance(chosen, tuple):
        return tuple(choose(condition, *pair) for pair in zip(chosen, otherwise, strict=True))
    return np.frompyfunc(lambda a, b: select(condition, a, b), 2, 1)(chosen, otherwise)


def mirror_lower(matrix: Array) -> Array:
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def symmetrize(matrix: Array) -> Array:
    return np.where(np.eye(len(matrix), dtype=bool), matrix, (matrix + matrix.T) * 0.5)


def sandwich(transform: Array, matrix: Array) -> Array:
    return mirror_lower(transform @ matrix @ transform.T)


def factorize(matrix: Array) -> tuple[Array, Array]:
    """``L`` and ``D`` of ``L·D·Lᵀ``, which needs no square roots. Reads the lower triangle."""
    size = len(matrix)
    lower, rest, pivots = identity(size), matrix.copy(), np.empty(size, object)
    for j in range(size):
        pivots[j] = rest[j, j]
        lower[j + 1 :, j] = rest[j + 1 :, j] / pivots[j]
        rest[j + 1 :, j + 1 :] -= np.outer(lower[j + 1 :, j], rest[j + 1 :, j])
    return lower, pivots


def forward_solve(lower: Array, right: Array) -> Array:
    solved = right.copy()
    for i in range(len(lower)):
        for j in range(i):
            solved[i] = solved[i] - solved[j] * lower[i, j]
    return solved


def solve(matrix: Array, right: Array) -> Array:
    lower, pivots = factorize(matrix)
    halfway = forward_solve(lower, right) / pivots
    return forward_solve(lower.T[::-1, ::-1], halfway[::-1])[::-1]


def inverse(matrix: Array) -> Array:
    lower, pivots = factorize(matrix)
    root = forward_solve(lower, identity(len(matrix)))
    return mirror_lower((root.T / pivots) @ root)


def log_product(values: Array) -> Node:
    return log(np.prod(values))


def all_positive(values: Array) -> Node:
    return reduce(and_, [value > 0 for value in values])


def all_finite(values: Array) -> Node:
    return abs(values.sum()) < _HUGE


def is_positive(raw: Array, slack: Node, *, allow_singular: Scalar) -> Node:
    """The kernel's side of ``require_positive``; ``allow_singular`` is 0 or 1."""
    floor = slack * abs(raw.diagonal()).sum() + 1e-150
    padded = raw.diagonal() + floor
    limits = np.outer(padded * SYMMETRY_TOLERANCE**2, padded)
    gaps = raw - raw.T
    symmetric = [~(gaps[i, j] * gaps[i, j] > limits[i, j]) for i in range(6) for j in range(i)]
    matrix = symmetrize(raw) + identity(6) * (floor * allow_singular)
    pivots = factorize(matrix)[1]  # a NaN or an infinity anywhere reaches these
    return reduce(and_, symmetric) & all_positive(pivots) & all_finite(pivots)


def pivoted_root(
    matrix: Array, precision: Array, blocks: tuple[int, ...] = (3, 3)
) -> tuple[Array, Node, Scalar]:
    """The kernel's side of ``_linalg.log_pseudo_det``: the root's columns as rows, that logarithm, the rank."""
    size, threshold = len(matrix), precision[1]
    floor = precision[2] * matrix.trace() + 1e-150
    traces = [part.sum() + floor for part in np.split(matrix.diagonal(), np.cumsum(blocks)[:-1])]
    scale, free, rank = np.repeat(vector(*traces), blocks), vector(*[1.0] * size), 0.0
    columns, lengths = [], np.empty(size, object)
    basis: list[Array] = []
    for index in range(size):
        largest, choice = threshold, vector(*[0.0] * size)
        for axis, pivot in enumerate(matrix.diagonal() / scale * free):
            largest, choice = choose(pivot > largest, (pivot, identity(size)[axis]), (largest, choice))
        keep = largest > threshold
        column = matrix @ choice * free
        column = column / sqrt(select(keep, column @ choice, 1.0))
        matrix, free, rank = matrix - np.outer(column, column), free - choice, rank + select(keep, 1.0, 0.0)
        columns.append(column)
        for earlier, length in zip(basis, lengths, strict=False):
            column = column - earlier * (earlier @ column / length)
        basis.append(column)
        lengths[index] = select(keep, column @ column, 1.0)
    return np.array(columns), log_product(lengths), rank
