"""Records scalar arithmetic as a graph, so that it can be differentiated and emitted as vector code.

Routines compute with NumPy object arrays of ``Node`` and plain numbers. Zeros and ones fold away and
equal expressions are shared, so dense matrix notation costs only what the structure needs.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakValueDictionary

Scalar = Any  # a Node or a Python number

_serial = itertools.count()
_known: "WeakValueDictionary[tuple[Any, ...], Node]" = WeakValueDictionary()


class Node:
    def __init__(self, op: str, *args: Any) -> None:
        self.op, self.args, self.serial = op, args, next(_serial)

    def __add__(self, other: Scalar) -> Scalar:
        if not _is_scalar(other):
            return NotImplemented
        if _is_op(other, "neg"):
            return self - other.args[0]
        if self.op == "neg":
            return other - self.args[0]
        return self if _equals(other, 0) else _node("add", *_ordered(self, other))

    def __sub__(self, other: Scalar) -> Scalar:
        if not _is_scalar(other):
            return NotImplemented
        if not isinstance(other, Node) or other.op == "neg":
            return self + -other
        return _node("sub", self, other)

    def __rsub__(self, other: float) -> Scalar:
        return -self if other == 0 else _node("sub", float(other), self)

    def __mul__(self, other: Scalar) -> Scalar:
        if not _is_scalar(other):
            return NotImplemented
        if self.op == "neg":
            return -(self.args[0] * other)
        if _is_op(other, "neg") or (not isinstance(other, Node) and other < 0):
            return -(self * -other)
        if _equals(other, 0):
            return 0.0
        return self if _equals(other, 1) else _node("mul", *_ordered(self, other))

    def __truediv__(self, other: Scalar) -> Scalar:
        return self * (1 / other)  # the reciprocal is shared, and division is the slow instruction

    def __rtruediv__(self, other: float) -> Scalar:
        return _node("reciprocal", self) * other

    def __neg__(self) -> Scalar:
        return self.args[0] if self.op == "neg" else _node("neg", self)

    def __abs__(self) -> Scalar:
        return _node("abs", self)

    def __lt__(self, other: Scalar) -> "Node":
        """False if either side is NaN."""
        return _node("less", self, other)

    def __gt__(self, other: Scalar) -> "Node":
        return _node("less", other, self)

    def __and__(self, other: "Node") -> "Node":
        return _node("and", self, other)

    def __or__(self, other: "Node") -> "Node":
        return _node("or", self, other)

    def __invert__(self) -> "Node":
        return _node("not", self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth value; use select")

    __radd__ = __add__
    __rmul__ = __mul__


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Node | int | float)


def _is_op(value: Scalar, op: str) -> bool:
    return isinstance(value, Node) and value.op == op


def _equals(value: Scalar, number: float) -> bool:
    return not isinstance(value, Node) and value == number


def _ordered(node: Node, other: Scalar) -> tuple[Scalar, Scalar]:
    return (other, node) if isinstance(other, Node) and other.serial < node.serial else (node, other)


def _node(op: str, *args: Scalar) -> Node:
    key = (op, *[(arg.serial,) if isinstance(arg, Node) else float(arg) for arg in args])
    node = _known.get(key)
    if node is None:
        node = _known[key] = Node(op, *args)
    return node


def sqrt(value: Node) -> Node:
    return _node("sqrt", value)


def log(value: Node) -> Node:
    return _node("log", value)


def floor(value: Node) -> Node:
    return _node("floor", value)


def select(condition: Node, chosen: Scalar, otherwise: Scalar) -> Scalar:
    if chosen is otherwise or (not isinstance(chosen, Node) and _equals(otherwise, chosen)):
        return chosen
    return _node("select", condition, chosen, otherwise)


def ancestors(outputs: Iterable[Scalar]) -> list[Node]:
    """Every node that the outputs depend on, in the order it was made."""
    found: dict[int, Node] = {}
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if isinstance(node, Node) and node.serial not in found:
            found[node.serial] = node
            waiting.extend(node.args)
    return [found[serial] for serial in sorted(found)]


def _shares(node: Node, seed: Scalar) -> Sequence[Scalar]:
    """What each argument gets of the node's gradient."""
    first = node.args[0]
    match node.op:
        case "add":
            return seed, seed
        case "sub":
            return seed, -seed
        case "mul":
            return seed * node.args[1], seed * first
        case "neg":
            return (-seed,)
        case "reciprocal":
            return (-seed * (node * node),)
        case "sqrt":
            return (0.5 * seed / node,)
        case "log":
            return (seed / first,)
        case "abs":
            return (select(first < 0, -seed, seed),)
        case "select":
            return 0.0, select(first, seed, 0.0), select(first, 0.0, seed)
    return ()


def gradient(outputs: Sequence[Scalar], seeds: Sequence[Scalar], inputs: Sequence[Node]) -> list[Scalar]:
    """Reverse-mode differentiation: the gradient of ``Σ seed · output`` by each input."""
    totals: dict[int, Scalar] = {}

    def credit(targets: Iterable[Scalar], amounts: Iterable[Scalar]) -> None:
        for target, amount in zip(targets, amounts, strict=False):
            if isinstance(target, Node):
                totals[target.serial] = totals.get(target.serial, 0.0) + amount

    credit(outputs, seeds)
    for node in reversed(ancestors(outputs)):
        if node.serial in totals:
            credit(node.args, _shares(node, totals[node.serial]))
    return [totals.get(node.serial, 0.0) for node in inputs]
