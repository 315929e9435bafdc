"""Describes what a kernel does for one track: once at the start, and then at each step."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from functools import lru_cache
from math import prod
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils import _pytree as pytree

from torch6d._engine._graph import Graph, Node, as_number
from torch6d._engine._lowering import each
from torch6d._engine._memory import Bound, Buffer, Index, Rows, View
from torch6d._engine._replay import replay
from torch6d._engine._stage import Cell, Stage
from torch6d._engine._trace import Tape, trace
from torch6d._engine._weights import WeightRoutine

Shape = tuple[Index | int, ...]


class Call(NamedTuple):
    stage: Stage
    views: list[View]  # one for each of the stage's pointers


class Transfer(NamedTuple):
    """Between cells and a track's step of an array."""

    array: str
    is_read: bool
    first: Index | int
    length: Index | int
    cells: View


class Fill(NamedTuple):
    cell: View
    value: str  # C++, which for several cells depends on their place ``k``
    length: int = 1


class Weighted(NamedTuple):
    """Fills cells from others and from an input that all tracks share."""

    routine: WeightRoutine
    array: str
    first: int  # of the weights
    source: View
    cells: View
    length: Index | int
    sizes: Sequence[int]


class Native(NamedTuple):
    """C++ of its own, for what is not arithmetic on cells. It has no backward pass."""

    body: str
    arrays: Mapping[str, str]  # each parameter's input
    arguments: Mapping[str, View | Index | int]


@dataclass
class Loop:
    variable: Index
    start: Index | int
    stop: Index | int
    until: View | None
    body: list[Any] = field(default_factory=list)


@dataclass
class Branch:
    condition: View | Index
    negated: bool
    body: list[Any] = field(default_factory=list)


class Output(NamedTuple):
    shape: Shape
    dtype: torch.dtype
    each_step: bool  # or only the last


class _Pattern(NamedTuple):
    """All that a stage's text takes from a view."""

    pointer: int
    shape: tuple[int, ...]
    entries: tuple[Any, ...]  # constants are in tuples, since 1 == 1.0

    @classmethod
    def of(cls, view: View, pointer: int) -> "_Pattern":
        return cls(pointer, view.shape, tuple(e if isinstance(e, int) else (e,) for e in view.entries.flat))


@lru_cache(maxsize=1024)
def _lower(
    tape: Tape, inputs: tuple[_Pattern, ...], targets: tuple[_Pattern, ...] | int
) -> tuple[Stage, list[np.ndarray]]:
    """Results go to the ``targets``; or else, each distinct one once, to new cells behind that pointer."""
    graph = Graph()
    arrays = [
        np.array(
            [graph.node("load", p.pointer, e) if isinstance(e, int) else e[0] for e in p.entries], object
        )
        for p in inputs
    ]
    results = [each(as_number, values) for values in replay(tape, graph, arrays)]
    stores: dict[Cell, Any] = {}
    if not isinstance(targets, int):
        for target, values in zip(targets, results, strict=True):
            cells = [(target.pointer, entry) for entry in target.entries]
            stores.update(zip(cells, np.broadcast_to(values, target.shape).flat, strict=True))
        return Stage(graph, stores), []
    nodes, entries = distinct(results)
    return Stage(graph, {(targets, offset): node for offset, node in enumerate(nodes)}), entries


def distinct(results: Sequence[np.ndarray]) -> tuple[list[Node], list[np.ndarray]]:
    """The nodes among these numbers, each once; and the arrays with their places in that list. Constants stay."""
    offsets: dict[Node, int] = {}
    entries = [
        each(lambda v: offsets.setdefault(v, len(offsets)) if isinstance(v, Node) else v, r) for r in results
    ]
    return list(offsets), entries


def _same(values: Any) -> Any:
    return values


def _views(tree: Any) -> list[View]:
    return [leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, View)]


class Program:
    """Several tracks may run side by side. A loop or branch then runs for all of them if any needs it, so its
    body must leave the others as they are. Only carried cells keep their values from step to step.

    Args:
        dtype: that of the arrays, and of the tensors that functions are traced with.
        compute_dtype: that of the cells.
        reverse: whether to go from the last step to the first.
    """

    def __init__(self, dtype: torch.dtype, compute_dtype: torch.dtype, *, reverse: bool = False) -> None:
        self.dtype, self.compute_dtype, self.reverse = dtype, compute_dtype, reverse
        self.buffers: list[Buffer] = []
        self.sizes: list[str] = []
        self.numbers: list[str] = []
        self.tables: list[Sequence[Index | int]] = []
        self.inputs: list[str] = []
        self.weights: dict[str, str] = {}  # each of the inputs that is read in place, and its tensor's name
        self.outputs: dict[str, Output] = {}
        self.start: list[Any] = []
        self.step: list[Any] = []
        self._body, self._loops = self.start, 0

    def outline(self) -> "Program":
        """Without its statements, which leaves what a launch needs."""
        found = copy(self)
        found.start = found.step = found._body = []
        return found

    def each_step(self) -> None:
        """What follows runs at every step."""
        self._body = self.step

    def size(self, name: str) -> Index:
        """An integer that each launch sets."""
        self.sizes += [name] * (name not in self.sizes)
        return Index(f"size{self.sizes.index(name)}", itemgetter(name))

    def number(self, source: str | Index) -> View:
        """A number that each launch sets, or the value of an index."""
        if isinstance(source, str):
            self.numbers += [source] * (source not in self.numbers)
        cell = self.new()
        self._body.append(
            Fill(
                cell,
                f"number(numbers[{self.numbers.index(source)}])" if isinstance(source, str) else source.text,
            )
        )
        return cell

    def number_rows(self, names: Sequence[str]) -> Rows:
        """Numbers that each launch sets, side by side. None of the names may be in use."""
        cells, first = self.rows(len(names)), len(self.numbers)
        self.numbers += names
        if names:
            place = f"{first} + k" if len(names) > 1 else first
            self._body.append(Fill(cells[0], f"number(numbers[{place}])", len(names)))
        return cells

    def table(self, entries: Sequence[Index | int]) -> Callable[[Index], Index]:
        self.tables.append(entries)
        name = f"table{len(self.tables) - 1}"
        return lambda index: Index(f"{name}[{index}]", Bound(max, (0, *entries)))

    def rows(
        self, count: Index | int, *shape: int, dtype: torch.dtype | None = None, carried: bool = False
    ) -> Rows:
        self.buffers.append(Buffer(f"b{len(self.buffers)}", count * prod(shape), carried))
        return Rows(self.buffers[-1], count, shape, dtype or self.dtype)

    def new(self, *shape: int, dtype: torch.dtype | None = None, carried: bool = False) -> View:
        return self.rows(1, *shape, dtype=dtype, carried=carried)[0]

    def constant(self, values: Any) -> View:
        return View.constant(values, torch.bool if isinstance(values, bool) else self.dtype)

    def variable(self, initial: Any) -> Any:
        """New cells that start as a copy of some views, and can be overwritten."""
        cells = pytree.tree_map_only(View, lambda view: self.new(*view.shape, dtype=view.dtype), initial)
        self.copy(initial, cells)
        return cells

    def read(self, name: str, target: View | Rows, index: Index | int = 0) -> Any:
        """Fill the target from this step of an array; ``index`` counts in parts of the target's size."""
        self.inputs += [name] * (name not in self.inputs)
        cells, count = (
            (target[0], target.count * prod(target.shape))
            if isinstance(target, Rows)
            else (target, target.entries.size)
        )
        self._body.append(Transfer(name, True, index * count, count, cells))
        return target

    def write(
        self, name: str, source: View | Rows, shape: Shape | None = None, *, each_step: bool = True
    ) -> None:
        if isinstance(source, Rows):
            cells, count, natural = source[0], source.buffer.size, (source.count, *source.shape)
        else:
            first, count, natural = source.entries.flat[0], source.entries.size, source.shape
            is_run = all(isinstance(e, int) and e == first + i for i, e in enumerate(source.entries.flat))
            cells = source if is_run else self.variable(source)
        self.outputs[name] = Output(shape or natural, source.dtype, each_step)
        self._body.append(Transfer(name, False, 0, count, cells))

    def call(self, function: Callable[..., Any], *arguments: Any, into: Any = None) -> Any:
        """Run a PyTorch function, with views for its tensors. Its results go to new cells, or ``into`` others."""
        examples = pytree.tree_map_only(View, lambda v: torch.zeros(v.shape, dtype=v.dtype), arguments)
        tape = trace(function, *examples)[0]
        pointers: dict[str, View] = {}

        def pattern(view: View) -> _Pattern:
            if view.buffer is None:
                return _Pattern.of(view, -1)
            pointers.setdefault(view.pointer, view)
            return _Pattern.of(view, list(pointers).index(view.pointer))

        inputs = tuple(map(pattern, _views(arguments)))
        stage, entries = _lower(
            tape, inputs, len(pointers) if into is None else tuple(map(pattern, _views(into)))
        )
        if into is None:
            cells = self.new(len(stage.stores))
            pointers[cells.pointer] = cells
            views = [
                View(cells.buffer, 0, e, place.dtype) for e, place in zip(entries, tape.outputs, strict=True)
            ]
            into = pytree.tree_unflatten(views, tape.structure)
        self.run(stage, list(pointers.values()))
        return into

    def run(self, stage: Stage, pointers: list[View]) -> None:
        if stage.stores:
            self._body.append(Call(stage, pointers))

    def with_weights(self, routine: WeightRoutine, name: str, *arguments: Any) -> None:
        """Run a routine on an input of one track and step; the arguments are the rest of a ``Weighted``."""
        key = f"{name}, as weights"
        self.inputs += [key] * (key not in self.inputs)
        self.weights[key] = name
        self._body.append(Weighted(routine, key, *arguments))

    def native(self, body: str, arrays: Mapping[str, str], **arguments: View | Index | int) -> None:
        """Run C++ that sees these inputs and arguments by name, and ``track``, ``tracks`` and ``step``."""
        self.inputs += [name for name in arrays.values() if name not in self.inputs]
        self._body.append(Native(body, arrays, arguments))

    def update(self, target: Any, function: Callable[..., Any], *arguments: Any) -> None:
        """``target = function(target, *arguments)``."""
        self.call(function, target, *arguments, into=target)

    def copy(self, source: Any, target: Any) -> None:
        if isinstance(target, Rows):
            with self.loop(target.count) as index:
                self.copy(source[index] if isinstance(source, Rows) else source, target[index])
        else:
            self.call(_same, self.constant(source) if isinstance(source, float) else source, into=target)

    @contextmanager
    def _inside(self, statement: Loop | Branch) -> Iterator[None]:
        self._body.append(statement)
        outer, self._body = self._body, statement.body
        yield
        self._body = outer

    @contextmanager
    def loop(
        self, stop: Index | int, *, start: Index | int = 0, until: View | None = None
    ) -> Iterator[Index]:
        """``until`` is a mask that ends the loop early, once it holds for all tracks in hand."""
        self._loops += 1
        variable = Index(f"i{self._loops}", Bound(max, (0, stop - 1)))
        with self._inside(Loop(variable, start, stop, until)):
            yield variable

    @contextmanager
    def when(self, condition: View | Index, *, negated: bool = False) -> Iterator[None]:
        """If the condition holds for any track in hand; ``negated``, for none."""
        with self._inside(
            Branch(
                condition if isinstance(condition, Index) or condition.buffer else self.variable(condition),
                negated,
            )
        ):
            yield
