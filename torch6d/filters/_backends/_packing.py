"""Records as a hashable form and bare memory, which is how a planned step takes them."""

import ctypes
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._engine import address_of, block_layout
from torch6d._record import Record
from torch6d.lie._boundary import strip

# None; a tensor's shape and dtype; or a type, its static part, its fields' names, and then their forms.
Form = Any


def flatten(value: Any, tensors: list[Tensor]) -> Form:
    """The form of a tensor, a record, None or a list of them. Its tensors are appended, in order."""
    if isinstance(value, Tensor):
        tensors.append(value if type(value) is Tensor else (value := strip(value)))
        return value.shape, value.dtype
    if isinstance(value, Record):
        fields = value._fields
        return (
            type(value),
            value._static,
            tuple(fields),
            *[flatten(part, tensors) for part in fields.values()],
        )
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

    def unpack(self) -> Any:
        """In tensors of its own, on the CPU."""
        tensors = [torch.empty(shape, dtype=dtype, device="cpu") for shape, dtype in _leaves(self.form)]
        for tensor, address in zip(tensors, self.addresses, strict=True):
            ctypes.memmove(tensor.data_ptr(), address, tensor.nbytes)
        return unflatten(self.form, iter(tensors))


NOTHING = Packed(None, [], b"")


def pack(value: Any) -> Packed:
    """A copy of the numbers, in one ``bytearray``."""
    tensors: list[Tensor] = []
    form = flatten(value, tensors)
    sizes, offsets, total = _layout(form)
    start = address_of(memory := bytearray(total))
    addresses = [start + offset for offset in offsets]
    for tensor, address, size in zip(tensors, addresses, sizes, strict=True):
        if not (tensor.is_cpu and tensor.is_contiguous()) or tensor.is_neg() or tensor.is_conj():
            tensor = tensor.detach().cpu().resolve_neg().resolve_conj().contiguous()
        ctypes.memmove(address, tensor.data_ptr(), size)
    return Packed(form, addresses, memory)


def in_place(value: Any) -> Packed | None:
    """Without a copy; or None, unless all tensors are plain ones on the CPU that need no gradient."""
    tensors: list[Tensor] = []
    try:
        form, differentiates = flatten(value, tensors), torch.is_grad_enabled()
    except TypeError:
        return None
    for tensor in tensors:
        if type(tensor) is not Tensor or not tensor.is_cpu or tensor.is_neg():
            return None
        if differentiates and tensor.requires_grad:
            return None
    tensors = [tensor.contiguous() for tensor in tensors]
    return Packed(form, [tensor.data_ptr() for tensor in tensors], tensors)
