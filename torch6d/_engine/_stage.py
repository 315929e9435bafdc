"""A stage is straight-line arithmetic between cells of memory. This prints it as C++, forwards and backwards.

It reaches cells as ``p0[3].v``, and loads all that it needs before it stores. A cell's gradient lies ``adjoint``
cells after it.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

from torch6d._engine._graph import MASKS, Graph, Guard, Node, Scalar, ancestors, gradient, guards, values_of

Cell = tuple[int, int]  # which pointer, and how far from it

_FORMS = {
    **{"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "neg": "-{}", "reciprocal": "R(1) / {}"},
    **{"less": "{} < {}", "at_most": "{} <= {}", "equal": "{} == {}", "and": "{} & {}", "or": "{} | {}"},
    **{"not": "!{}", "select": "{} ? {} : {}", "detach": "{}"},
    **{"load": "p{}[{}].v", "seed": "p{}[adjoint + {}].v"},
}
_COSTS = {"reciprocal": 6, "sqrt": 10} | dict.fromkeys(
    ("log", "exp", "sin", "cos", "tanh", "atan2", "erf", "pow"), 30
)
# A branch must be able to save this many operations.
_WORTH_A_BRANCH = 30


def _name(value: Scalar) -> str:
    if isinstance(value, Node):
        return f"v{value.serial}"
    if math.isfinite(value):
        return f"R({float(value)!r})"
    return "R(NAN)" if math.isnan(value) else f"R({'-' * (value < 0)}INFINITY)"


def _expression(node: Node) -> str:
    args = node.args if node.op in ("load", "seed") else [_name(arg) for arg in node.args]
    return _FORMS[node.op].format(*args) if node.op in _FORMS else f"{node.op}_of({', '.join(args)})"


def _cost(nodes: Sequence[Node]) -> int:
    return sum(_COSTS.get(node.op, 1) for node in nodes)


class _Printer:
    """Skips the work that only one side of a ``select`` needs, where no track takes that side."""

    def __init__(self, outputs: Sequence[Scalar]) -> None:
        self.lines: list[str] = []
        self._declared: list[str] = []
        self._done: set[Node] = set()
        nodes = ancestors(outputs)
        self._guards = guards(nodes, outputs)
        self._block([node for node in nodes if node.op not in ("load", "seed")], frozenset())
        for output in outputs:
            self._load(output, False)
        self.lines[:0] = self._declared

    def _load(self, value: Scalar, nested: bool) -> str:
        """Cells are loaded at their first use, which eases register pressure."""
        if not isinstance(value, Node) or value in self._done:
            return _name(value)
        if nested:
            return _expression(value)
        self._define(value, False)
        return _name(value)

    def _define(self, node: Node, nested: bool) -> None:
        text, kind = _expression(node), "mask" if node.op in MASKS else "real"
        if node.op not in ("load", "seed"):
            args = [self._load(arg, nested) for arg in node.args]
            text = _FORMS[node.op].format(*args) if node.op in _FORMS else f"{node.op}_of({', '.join(args)})"
        if nested:
            self._declared.append(f"{kind} {_name(node)} = {{}};")
        self.lines.append(f"{'' if nested else kind} {_name(node)} = {text};")
        self._done.add(node)

    def _block(self, nodes: Sequence[Node], entered: Guard, nested: bool = False) -> None:
        savings: Counter[tuple[Node, bool]] = Counter()
        for node in nodes:
            savings.update(dict.fromkeys(self._guards[node] - entered, _COSTS.get(node.op, 1)))
        waiting: dict[tuple[Node, bool], list[Node]] = {}
        branch_of: dict[Node, tuple[Node, bool]] = {}

        def flush(branch: tuple[Node, bool]) -> None:
            group, (condition, side) = waiting.pop(branch), branch
            for member in group:
                del branch_of[member]
            if condition in branch_of:
                flush(branch_of[condition])
            tested = condition in self._done and _cost(group) >= _WORTH_A_BRANCH
            self.lines += [f"if (any_of({'' if side else '!'}{_name(condition)})) {{"] * tested
            self._block(group, entered | {branch}, nested or tested)
            self.lines += ["}"] * tested

        for node in nodes:
            options = [b for b in self._guards[node] - entered if savings[b] >= _WORTH_A_BRANCH]
            branch = max(options, key=lambda b: (savings[b], b[0].serial, b[1]), default=None)
            for arg in node.args:
                if arg in branch_of and branch_of[arg] != branch:
                    flush(branch_of[arg])
            if branch is None:
                self._define(node, nested)
            else:
                waiting.setdefault(branch, []).append(node)
                branch_of[node] = branch
        while waiting:
            flush(next(iter(waiting)))


class Stage:
    def __init__(self, graph: Graph, stores: Mapping[Cell, Scalar]) -> None:
        self._graph, self.stores = graph, stores
        self.size = len(ancestors(stores.values())) + len(stores)
        reached = ancestors(stores.values(), differentiable=True)
        self._loads = [node for node in reached if node.op == "load"]
        # The pointers from whose cells a gradient can come.
        self.sources = {node.args[0] for node in self._loads}

    @cached_property
    def forward(self) -> str:
        values = values_of(self.stores.values())
        stores = [f"p{p}[{k}].v = {_name(value)};" for (p, k), value in zip(self.stores, values, strict=True)]
        return "\n".join(_Printer(values).lines + stores)

    @cached_property
    def _gradients(self) -> tuple[list[Node], list[Scalar]]:
        seeds = [self._graph.node("seed", *cell) for cell in self.stores]
        return seeds, values_of(gradient(list(self.stores.values()), seeds, self._loads))

    def loaded(self, *, backward: bool) -> set[int]:
        """The pointers whose cells' values a pass needs."""
        results = self._gradients[1] if backward else values_of(self.stores.values())
        return {node.args[0] for node in ancestors(results) if node.op == "load"}

    @cached_property
    def backward(self) -> str:
        """Moves the gradients of the stored cells to the loaded ones."""
        seeds, amounts = self._gradients
        lines = _Printer(amounts).lines + [f"{_expression(seed)} = R(0);" for seed in seeds]
        for load, amount in zip(self._loads, amounts, strict=True):
            if amount != 0:
                lines.append("p{}[adjoint + {}].v += {};".format(*load.args, _name(amount)))
        return "\n".join(lines)

    @property
    def is_seeded(self) -> str:
        """A C++ test of whether any gradient has reached the stage."""
        return f"any_of({' | '.join(f'(p{p}[adjoint + {k}].v != R(0))' for p, k in self.stores)})"
