"""Scalar arithmetic as a graph, and its differentiation.

Zeros and ones fold away and equal expressions are shared, so dense matrix notation costs only what the
structure needs.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import erf

Scalar = Any  # a Node, or a Python number or bool
# The outcomes of conditions without which a node's value is not needed.
Guard = frozenset[tuple["Node", bool]]

MASKS = {"less", "at_most", "equal", "and", "or", "not"}
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in ("sqrt", "abs", "floor", "rint", "log", "exp", "sin", "cos", "tanh")
    },
    **{"reciprocal": np.reciprocal, "atan2": np.arctan2, "pow": np.power, "erf": erf, "detach": np.positive},
    **{"less": np.less, "at_most": np.less_equal, "equal": np.equal, "tangent": np.zeros_like},
}


class Graph(dict[tuple[Any, ...], "Node"]):
    """Each distinct expression, in the order it was made."""

    def node(self, op: str, *args: Any) -> "Node":
        key = (op, *args)
        return self[key] if key in self else self.setdefault(key, Node(self, op, args))


class Node:
    __slots__ = ("args", "graph", "op", "serial")

    def __init__(self, graph: Graph, op: str, args: tuple[Any, ...]) -> None:
        self.graph, self.op, self.args, self.serial = graph, op, args, len(graph)

    def __add__(self, other: Scalar) -> Scalar:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if _is_op(other, "neg"):
            return self - other.args[0]
        if self.op == "neg":
            return other - self.args[0]
        if other is self:
            return self * 2.0
        return self if other == 0 else self._commuting("add", other)

    def __sub__(self, other: Scalar) -> Scalar:
        if not isinstance(other, Node) or other.op == "neg":
            return self + -other
        if other.op == "detach" and other.args[0] is self:  # zero, with a gradient
            return self.graph.node("tangent", self)
        return 0.0 if other is self else self.graph.node("sub", self, other)

    def __rsub__(self, other: float) -> Scalar:
        return -self if other == 0 else self.graph.node("sub", float(other), self)

    def __mul__(self, other: Scalar) -> Scalar:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if self.op == "neg":
            return -(self.args[0] * other)
        if isinstance(other, Node):
            return -(self * -other) if other.op == "neg" else self._commuting("mul", other)
        if other < 0:
            return -(self * -other)
        if self.op == "mul" and not isinstance(self.args[1], Node):
            return self.args[0] * (self.args[1] * other)
        return 0.0 if other == 0 else self if other == 1 else self._commuting("mul", other)

    def __neg__(self) -> Scalar:
        return self.args[0] if self.op == "neg" else self.graph.node("neg", self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth value; use select")

    def _commuting(self, op: str, other: Scalar) -> "Node":
        if not isinstance(other, Node):
            return self.graph.node(op, self, float(other))
        return self.graph.node(op, *((other, self) if other.serial < self.serial else (self, other)))

    __radd__ = __add__
    __rmul__ = __mul__


def _is_op(value: Scalar, op: str) -> bool:
    return isinstance(value, Node) and value.op == op


def apply(op: str, *args: Scalar) -> Scalar:
    if op in _FOLDING:
        return _FOLDING[op](*args)
    for arg in args:
        if isinstance(arg, Node):
            return arg.graph.node(op, *[a if isinstance(a, Node) else float(a) for a in args])
    with np.errstate(all="ignore"):
        return _ON_CONSTANTS[op](*map(float, args)).item()


def divide(a: Scalar, b: Scalar) -> Scalar:
    return a * apply("reciprocal", b)  # the reciprocal is shared, and division is the slow instruction


def note_reciprocal(value: Scalar, reciprocal: Scalar) -> None:
    if isinstance(value, Node) and isinstance(reciprocal, Node):
        value.graph["reciprocal", value] = reciprocal


def select(condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
    if not isinstance(condition, Node):
        return chosen if condition else otherwise
    if condition.op == "not":
        return select(condition.args[0], otherwise, chosen)
    return chosen if chosen == otherwise else condition.graph.node("select", condition, chosen, otherwise)


def negate(mask: Scalar) -> Scalar:
    if not isinstance(mask, Node):
        return not mask
    return mask.args[0] if mask.op == "not" else mask.graph.node("not", mask)


def both(a: Scalar, b: Scalar) -> Scalar:
    if isinstance(a, Node):
        return a._commuting("and", b) if isinstance(b, Node) else both(b, a)
    return b if a else False


def either(a: Scalar, b: Scalar) -> Scalar:
    if isinstance(a, Node):
        return a._commuting("or", b) if isinstance(b, Node) else either(b, a)
    return True if a else b


def as_number(value: Scalar) -> Scalar:
    if isinstance(value, Node):
        return select(value, 1.0, 0.0) if value.op in MASKS else value
    return float(value)


def as_mask(value: Scalar) -> Scalar:
    return value if isinstance(value, Node) and value.op in MASKS else negate(apply("equal", value, 0.0))


_FOLDING: dict[str, Callable[..., Scalar]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{"select": select, "not": negate, "and": both, "or": either},
}


def ancestors(outputs: Iterable[Scalar], *, differentiable: bool = False) -> list[Node]:
    """Every node that the outputs depend on, or that their gradients reach, in the order it was made."""
    found: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if isinstance(node, Node) and node not in found and not (differentiable and node.op in _FLAT):
            found.add(node)
            waiting.extend(node.args)
    return sorted(found, key=lambda node: node.serial)


def substitute(outputs: Sequence[Scalar], values: Mapping[Node, Scalar]) -> list[Scalar]:
    changed = dict(values)
    for node in ancestors(outputs):
        if node not in values and any(isinstance(arg, Node) and arg in changed for arg in node.args):
            changed[node] = apply(node.op, *[changed.get(arg, arg) for arg in node.args])
    return [changed.get(output, output) for output in outputs]


def values_of(outputs: Iterable[Scalar]) -> list[Scalar]:
    """The same values, without the work that serves only their gradients."""
    outputs = list(outputs)
    zeros = {node: 0.0 for node in ancestors(outputs) if node.op == "tangent"}
    return substitute(outputs, zeros) if zeros else outputs


def _argument_guards(node: Node, guard: Guard) -> Sequence[Guard]:
    if node.op == "select":
        return guard, guard | {(node.args[0], True)}, guard | {(node.args[0], False)}
    return [guard] * len(node.args)


def guards(nodes: Sequence[Node], unconditional: Iterable[Scalar]) -> dict[Node, Guard]:
    found: dict[Node, Guard] = {node: frozenset() for node in unconditional if isinstance(node, Node)}
    for node in reversed(nodes):
        for arg, guard in zip(node.args, _argument_guards(node, found[node]), strict=True):
            if isinstance(arg, Node):
                found[arg] = found[arg] & guard if arg in found else guard
    return found


_FLAT = MASKS | {"detach", "floor", "rint"}
# Each argument's share of the gradient g of the result y.
_SHARES: dict[str, Callable[..., Sequence[Scalar]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "neg": lambda g, y, a: (-g,),
    "tangent": lambda g, y, a: (g,),
    "reciprocal": lambda g, y, a: (-(g * y) * y,),
    "sqrt": lambda g, y, a: (divide(0.5 * g, y),),
    "abs": lambda g, y, a: (select(apply("less", a, 0), -g, select(apply("less", 0, a), g, 0.0)),),
    "log": lambda g, y, a: (divide(g, a),),
    "exp": lambda g, y, a: (g * y,),
    "sin": lambda g, y, a: (g * apply("cos", a),),
    "cos": lambda g, y, a: (-g * apply("sin", a),),
    "tanh": lambda g, y, a: (g * (1 - y * y),),
    "erf": lambda g, y, a: (g * apply("exp", -a * a) * (2 / np.pi**0.5),),
    "atan2": lambda g, y, a, b: (divide(g, a * a + b * b) * b, -divide(g, a * a + b * b) * a),
    "pow": lambda g, y, a, b: (g * b * apply("pow", a, b - 1), g * y * apply("log", a)),
    "select": lambda g, y, *_: (0.0, g, g),
}


def gradient(outputs: Sequence[Scalar], seeds: Sequence[Scalar], inputs: Sequence[Node]) -> list[Scalar]:
    """Reverse mode: the gradient of ``Σ seed · output`` by each input.

    A branch's gradient is masked where it leaves the branch, and not where it enters. So a NaN on the side not
    taken goes nowhere, and the backward pass can skip the branches that the forward pass skips.
    """
    nodes, moving = ancestors(outputs), set(inputs)
    needed_if = guards(nodes, [*outputs, *inputs])
    for node in nodes:
        if node.op in _SHARES and any(arg in moving for arg in node.args):
            moving.add(node)
    credits: dict[Node, dict[Guard, Scalar]] = defaultdict(lambda: defaultdict(float))

    def total(node: Node) -> Scalar:
        result: Scalar = 0.0
        for left, amount in credits[node].items():
            for condition, side in sorted(left, key=lambda outcome: (outcome[0].serial, outcome[1])):
                amount = select(condition if side else negate(condition), amount, 0.0)
            result = result + amount
        return result

    for output, seed in zip(outputs, seeds, strict=True):
        if output in moving:
            credits[output][frozenset()] += seed
    for node in reversed(nodes):
        if node in credits and node.op in _SHARES:
            shares = _SHARES[node.op](total(node), node, *node.args)
            for arg, share, guard in zip(
                node.args, shares, _argument_guards(node, needed_if[node]), strict=True
            ):
                if arg in moving:
                    credits[arg][guard - needed_if[arg]] += share
    return [total(node) for node in inputs]
