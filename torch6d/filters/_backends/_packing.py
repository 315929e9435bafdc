"""Records as a hashable form and bare memory, which is how a planned step takes them."""

import ctypes
import math
from collections.abc import Iterator
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._engine import address_of, block_layout
from torch6d._record import Record
from torch6d.lie._boundary import strip

# None; a tensor's shape and dtype; or a type, its static part, its fields' names, and then their forms.
Form = Any
# An online step has microseconds, so the loops over tensors here run in C.
_PLAIN, _kind = {Tensor}, attrgetter("shape", "dtype")
_is_cpu, _needs_gradient = attrgetter("is_cpu"), attrgetter("requires_grad")


def flatten(value: Any, tensors: list[Tensor]) -> Form:
    """The form of a tensor, a record, None or a list of them. Its tensors are appended, in order."""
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


def unflatten(form: Form, tensors: Iterator[Tensor]) -> Any:
    if form is None or len(form) == 2:
        return form and next(tensors)
    kind, static, names, *parts = form
    values = [unflatten(part, tensors) for part in parts]
    return values if kind is list else kind._build(dict(zip(names, values, strict=True)), static)


def _leaves(form: Form) -> list[tuple[torch.Size, torch.dtype]]:
    if form is None or len(form) == 2:
        return [form] if form else []
    return [leaf for part in form[3:] for leaf in _leaves(part)]


@lru_cache(maxsize=1024)
def _layout(form: Form) -> tuple[list[int], list[int], int]:
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in _leaves(form)]
    return sizes, *block_layout(sizes)


class Packed(NamedTuple):
    form: Form
    addresses: list[int]  # of each tensor's contiguous numbers
    memory: Any  # what keeps them alive

    def numbers(self) -> list[bytes]:
        return list(map(ctypes.string_at, self.addresses, _layout(self.form)[0]))

    def unpack(self) -> Any:
        """In tensors of its own, on the CPU."""
        tensors = [torch.empty(shape, dtype=dtype, device="cpu") for shape, dtype in _leaves(self.form)]
        for tensor, address in zip(tensors, self.addresses, strict=True):
            ctypes.memmove(tensor.data_ptr(), address, tensor.nbytes)
        return unflatten(self.form, iter(tensors))


NOTHING = Packed(None, [], b"")


def _lie_bare(tensors: list[Tensor]) -> bool:
    """Whether their memory holds just their numbers, in order."""
    is_dense = all(map(_is_cpu, tensors)) and all(map(Tensor.is_contiguous, tensors))
    return is_dense and not (any(map(Tensor.is_neg, tensors)) or any(map(Tensor.is_conj, tensors)))


def _laid_bare(tensors: list[Tensor]) -> list[Tensor]:
    if _lie_bare(tensors):
        return tensors
    return [tensor.cpu().resolve_neg().resolve_conj().contiguous() for tensor in tensors]


def pack(value: Any) -> Packed:
    """A copy of the numbers, in one ``bytearray``."""
    tensors: list[Tensor] = []
    sizes, offsets, total = _layout(form := flatten(value, tensors))
    start, tensors = address_of(memory := bytearray(total)), _laid_bare(tensors)
    addresses = list(map(start.__add__, offsets))
    list(map(ctypes.memmove, addresses, map(Tensor.data_ptr, tensors), sizes))
    return Packed(form, addresses, memory)


def in_place(value: Any) -> Packed | None:
    """Without a copy; or None, unless all tensors are plain ones on the CPU that need no gradient."""
    if value is None:
        return NOTHING
    tensors: list[Tensor] = []
    try:
        form = flatten(value, tensors)
    except TypeError:
        return None
    if not (_PLAIN.issuperset(map(type, tensors)) and all(map(_is_cpu, tensors))):
        return None
    if torch.is_grad_enabled() and any(map(_needs_gradient, tensors)):
        return None
    tensors = _laid_bare(tensors)
    return Packed(form, list(map(Tensor.data_ptr, tensors)), tensors)
