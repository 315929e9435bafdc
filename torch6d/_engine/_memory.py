"""A kernel's working memory, and the integers that address it. A cell holds one number for each track in hand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from operator import add, mul
from typing import Any

import numpy as np
import torch

Sizes = Mapping[str, Any]


@dataclass(frozen=True)
class Index:
    """An integer known at run time, the same for all tracks: its C++ text, and the most that it can be."""

    text: str
    most: Callable[[Sizes], int]  # no lambda, since programs are pickled

    def __str__(self) -> str:
        return self.text

    def __add__(self, other: "Index | int") -> "Index":
        return Index(f"({self} + {other})", Bound(add, (self, other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(f"({self} * {other})", Bound(mul, (self, other)))

    def __sub__(self, other: "Index | int") -> "Index":
        return Index(f"({self} - {other})", Bound(add, (self, -other if isinstance(other, int) else 0)))

    def __floordiv__(self, other: "Index | int") -> "Index":
        return Index(f"({self} / {other})", self.most)

    def __mod__(self, other: "Index | int") -> "Index":
        return Index(f"({self} % {other})", Bound(add, (other, -1)))

    def differs(self, other: "Index | int") -> "Index":
        """1 or 0."""
        return Index(f"({self} != {other})", Bound(int, (1,)))

    __radd__ = __add__
    __rmul__ = __mul__


def most(value: Index | int, sizes: Sizes) -> int:
    return value if isinstance(value, int) else int(value.most(sizes))


@dataclass(frozen=True, eq=False)
class Bound:
    """A function of the most that its operands can be."""

    function: Callable[..., int]
    operands: tuple[Index | int, ...]

    def __call__(self, sizes: Sizes) -> int:
        return self.function(*[most(operand, sizes) for operand in self.operands])


def triangle(row: Index | int, column: Index | int = 0) -> Any:
    """Where an entry of a symmetric matrix lies, if its lower triangle is stored row by row."""
    if isinstance(row, int) and isinstance(column, int):
        return max(row, column) * (max(row, column) + 1) // 2 + min(row, column)
    return Index(f"triangle({row}, {column})", Bound(triangle, (row, column)))


@dataclass(eq=False)
class Buffer:
    name: str
    size: Index | int
    carried: bool = False  # from one step to the next


@dataclass(frozen=True, eq=False)
class View:
    """Stands for a small tensor. Each entry is a cell's distance from ``base`` (an int), or a constant (a float)."""

    buffer: Buffer | None
    base: Index | int
    entries: np.ndarray
    dtype: torch.dtype

    @classmethod
    def constant(cls, values: Any, dtype: torch.dtype) -> "View":
        return cls(None, 0, np.asarray(values, float).astype(object), dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def pointer(self) -> str:
        return f"{self.buffer.name} + {self.base}" if self.buffer else ""

    def __getitem__(self, index: Any) -> "View":
        return replace(self, entries=np.asarray(self.entries[index], object))

    def keeping(self, mask: np.ndarray) -> "View":
        """With the other entries known to be zero."""
        return replace(self, entries=np.where(mask, self.entries, 0.0))

    def equals(self, values: Any) -> np.ndarray:
        """Which entries are known to have these values."""
        is_constant = np.frompyfunc(lambda entry: isinstance(entry, float), 1, 1)(self.entries)
        return np.asarray(is_constant, bool) & (self.entries == values)


@dataclass(frozen=True)
class Rows:
    """A number of tensors of one shape. The number, and which one is meant, may be known only at run time."""

    buffer: Buffer
    count: Index | int
    shape: tuple[int, ...]
    dtype: torch.dtype

    def __getitem__(self, index: Index | int) -> View:
        return self.block(index * int(np.prod(self.shape)), self.shape)

    def block(self, start: Index | int, shape: tuple[int, ...]) -> View:
        """The cells from ``start`` on, whatever rows they belong to."""
        return View(
            self.buffer, start, np.arange(int(np.prod(shape))).reshape(shape).astype(object), self.dtype
        )

    def symmetric(self, size: int) -> View:
        """The first cells, as a lower triangle."""
        entries = np.array([[triangle(i, j) for j in range(size)] for i in range(size)], object)
        return View(self.buffer, 0, entries.reshape(size, size), self.dtype)
