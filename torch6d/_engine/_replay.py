"""Runs a tape on arrays of scalars."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided

from torch6d._engine._graph import Graph, gradient, substitute
from torch6d._engine._lowering import FACTORIES, Array, convert, lower, operator_name
from torch6d._engine._trace import Operation, Place, Tape, map_nested


def _make(operation: Operation) -> Array:
    if "empty" in operator_name(operation.operator):
        return np.zeros(())
    args = map_nested(
        lambda a: torch.zeros(a.shape, dtype=a.dtype) if isinstance(a, Place) else a, operation.args
    )
    return operation.operator(*args, **dict(operation.kwargs)).numpy()


def _linearize(nudge: Array, *values: Array) -> list[Array]:
    rows = np.array([gradient([entry], [1.0], list(nudge)) for entry in values[0]], object)
    at_zero = dict.fromkeys(nudge, 0.0)
    return [np.array(substitute(list(array.flat), at_zero), object) for array in (rows, *values)]


def replay(tape: Tape, graph: Graph, inputs: Sequence[Array]) -> list[Array]:
    storages = [np.full(size, 0.0, object) for size in tape.sizes]

    def positions(place: Place) -> Array:
        order = np.arange(place.offset, max(place.offset, tape.sizes[place.storage]))
        return as_strided(order, place.shape, [stride * order.itemsize for stride in place.strides])

    def load(place: Any) -> Any:
        if not isinstance(place, Place):
            return place
        return storages[place.storage][positions(place).ravel()].reshape(place.shape)

    def store(place: Place, values: Any, from_float: bool = False) -> None:
        values, where = convert(values, place.dtype, from_float=from_float), positions(place)
        values = values if values.size == where.size else np.broadcast_to(values, place.shape)
        storages[place.storage][where.ravel()] = values.ravel()

    for place, values in zip(tape.inputs, inputs, strict=True):
        store(place, values)
    for operation in tape.operations:
        operator, args, from_float = operation.operator, map_nested(load, operation.args), False
        results: Sequence[Any]
        if operator == "literal":
            results = [np.array(args, object)]
        elif operator == "variable":
            results = [[graph.node("variable", len(graph)) for _ in range(operation.results[0].shape[0])]]
        elif operator == "linearize":
            results = _linearize(*args)
        elif operator_name(operator) in FACTORIES:
            results = [_make(operation)]
        else:
            from_float = operator_name(operator) in ("_to_copy", "copy")
            results = lower(operator, args, {key: load(value) for key, value in operation.kwargs})
        for place, values in zip(operation.results, results, strict=False):
            store(place, values, from_float)
    return [load(place) for place in tape.outputs]
