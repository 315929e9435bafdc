"""Records as a form and bare memory, which is how a planned step takes them.

An online step has microseconds, so the loops over tensors here run in C.
"""

import ctypes
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain
from operator import attrgetter, call
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._engine import address_of, block_layout
from torch6d._record import Record
from torch6d.lie._boundary import strip

# None; a tensor's shape and dtype; or a type, its static part, its fields' names, and then their outlines.
Outline = Any
_PLAIN, _kind = {Tensor}, attrgetter("shape", "dtype")
_is_cpu, _needs_gradient = attrgetter("is_cpu"), attrgetter("requires_grad")


def flatten(value: Any, tensors: list[Tensor]) -> Outline:
    """The outline of a tensor, a record, None or a list of them. Its tensors are appended, in order."""
    if isinstance(value, Record):
        fields = value._fields
        if _PLAIN.issuperset(map(type, parts := fields.values())):
            tensors += parts
            return type(value), value._static, tuple(fields), *map(_kind, parts)
        return type(value), value._static, tuple(fields), *[flatten(part, tensors) for part in parts]
    if isinstance(value, Tensor):
        tensors.append(value := strip(value))
        return _kind(value)
    if isinstance(value, (list, tuple)):
        return list, None, None, *[flatten(part, tensors) for part in value]
    if value is not None:
        raise TypeError(f"{type(value).__name__} is no tensor or record")
    return None


def _unflatten(outline: Outline, tensors: Iterator[Tensor]) -> Any:
    if outline is None or len(outline) == 2:
        return outline and next(tensors)
    kind, static, names, *parts = outline
    values = [_unflatten(part, tensors) for part in parts]
    return values if kind is list else kind._build(dict(zip(names, values, strict=True)), static)


def _leaves(outline: Outline) -> list[tuple[torch.Size, torch.dtype]]:
    if outline is None or len(outline) == 2:
        return [outline] if outline else []
    return [leaf for part in outline[3:] for leaf in _leaves(part)]


class Form:
    """An outline, with its tensors' places in one block. Equal outlines share one, which makes a quick key."""

    def __init__(self, outline: Outline) -> None:
        self.outline, self.leaves = outline, _leaves(outline)
        sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in self.leaves]
        self.offsets, total = block_layout(sizes)
        self.is_complex = any(dtype.is_complex for _, dtype in self.leaves)
        self._views = [(ctypes.c_char * size).from_address for size in sizes]
        spans = zip(self.offsets, sizes, [*self.offsets[1:], total], strict=False)
        self._gaps = [bytes(end - start - size) for start, size, end in spans]

    def gather(self, addresses: Iterable[int]) -> bytearray:
        """The numbers at these addresses, as a block."""
        parts: Any = map(call, self._views, addresses)
        padded: Any = chain.from_iterable(zip(parts, self._gaps, strict=True)) if any(self._gaps) else parts
        return bytearray().join(padded) or bytearray(1)

    def laid_bare(self, tensors: list[Tensor]) -> list[Tensor]:
        """With memory on the CPU that holds just their numbers, in order."""
        is_dense = all(map(_is_cpu, tensors)) and all(map(Tensor.is_contiguous, tensors))
        if is_dense and not (self.is_complex or any(map(Tensor.is_neg, tensors))):
            return tensors
        return [tensor.cpu().resolve_neg().resolve_conj().contiguous() for tensor in tensors]


form_of = lru_cache(maxsize=1024)(Form)


class Packed(NamedTuple):
    form: Form
    addresses: list[int]  # of each tensor's numbers
    memory: Any  # what keeps them alive

    def numbers(self) -> bytearray:
        return self.form.gather(self.addresses)

    def unpack(self) -> Any:
        """In tensors of its own, on the CPU."""
        tensors = [torch.empty(shape, dtype=dtype, device="cpu") for shape, dtype in self.form.leaves]
        for tensor, address in zip(tensors, self.addresses, strict=True):
            ctypes.memmove(tensor.data_ptr(), address, tensor.nbytes)
        return _unflatten(self.form.outline, iter(tensors))


NOTHING = Packed(Form(None), [], b"")


def pack(value: Any) -> Packed:
    """A copy of the numbers, in one ``bytearray``."""
    if value is None:
        return NOTHING
    tensors: list[Tensor] = []
    form = form_of(flatten(value, tensors))
    tensors = form.laid_bare(tensors)
    start = address_of(memory := form.gather(map(Tensor.data_ptr, tensors)))
    return Packed(form, [start + offset for offset in form.offsets], memory)


def in_place(value: Any) -> Packed | None:
    """Without a copy; or None, unless all tensors are plain ones on the CPU that need no gradient."""
    if value is None:
        return NOTHING
    tensors: list[Tensor] = []
    try:
        form = form_of(flatten(value, tensors))
    except TypeError:
        return None
    if not (_PLAIN.issuperset(map(type, tensors)) and all(map(_is_cpu, tensors))):
        return None
    if torch.is_grad_enabled() and any(map(_needs_gradient, tensors)):
        return None
    tensors = form.laid_bare(tensors)
    return Packed(form, list(map(Tensor.data_ptr, tensors)), tensors)
