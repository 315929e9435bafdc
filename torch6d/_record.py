"""The base of every bundle of tensors that shares batch dimensions."""

import ast
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor
from torch.nn.parallel import distributed as ddp
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from torch6d._checks import broadcast_batches
from torch6d.lie._boundary import strip, unwrap

PICKLE_VERSION = 1
_Record = TypeVar("_Record", bound="Record")


class Record:
    """Named tensors that index, move, pickle, collate and flatten together.

    A pose stays in the form it came in. A user's LieTensor is converted at each use, so that a record
    can outlive an optimiser step; our own results stay plain until someone asks for ``.pose``.
    """

    # How many trailing dimensions of each field are not batch dimensions.
    _EVENT_DIMS: ClassVar[dict[str, int]] = {}
    _fields: dict[str, Any]
    _static: Any = None

    def __init_subclass__(cls) -> None:
        def flatten(record: Record) -> tuple[list[Any], Any]:
            return list(record._plain_fields().values()), (tuple(record._fields), record._static)

        def flatten_with_keys(record: Record) -> tuple[list[Any], Any]:
            values, context = flatten(record)
            return list(zip(map(pytree.GetAttrKey, record._fields), values, strict=True)), context

        def unflatten(values: Any, context: Any) -> Record:
            return cls._build(dict(zip(context[0], values, strict=True)), context[1])

        torch.serialization.add_safe_globals([cls])
        pytree.register_pytree_node(
            cls,
            flatten,
            unflatten,
            # For torch.export, which names its inputs and saves their structure.
            flatten_with_keys_fn=flatten_with_keys,
            serialized_type_name=f"{cls.__module__}.{cls.__qualname__}",
            to_dumpable_context=repr,
            from_dumpable_context=ast.literal_eval,
        )
        default_collate_fn_map[cls] = lambda batch, *, collate_fn_map=None: cls.stack(batch)

    @classmethod
    def _build(cls, fields: dict[str, Any], static: Any = None) -> Self:
        """Make a record without checks, leaving out the fields that are None."""
        record = object.__new__(cls)
        record._fields = {name: value for name, value in fields.items() if value is not None}
        record._static = static
        return record

    def _replace(self, **fields: Any) -> Self:
        return self._build({**self._fields, **fields}, self._static)

    def _validate(self, name: str) -> None:
        """Check the values, for a record that has rules."""

    def _plain_fields(self) -> dict[str, Any]:
        return {name: unwrap(value) for name, value in self._fields.items()}

    def _event_dims(self, name: str) -> int:
        return self._EVENT_DIMS[name]

    def _map(self, function: Callable[[Tensor, int], Tensor]) -> Self:
        """Apply ``function(tensor, event_dims)`` to every tensor."""
        fields = {
            name: value._map(function)
            if isinstance(value, Record)
            else function(value, self._event_dims(name))
            for name, value in self._plain_fields().items()
        }
        return self._build(fields, self._static)

    @classmethod
    def _zip(cls, records: Sequence[Self], function: Callable[[list[Tensor], int], Tensor]) -> Self:
        """Apply ``function(tensors, event_dims)`` to each field's tensors across the records."""
        first = records[0]
        if any(r._fields.keys() != first._fields.keys() or r._static != first._static for r in records):
            raise ValueError(f"these {cls.__name__} records do not hold the same fields")
        fields = {}
        for name, value in first._fields.items():
            column = [unwrap(record._fields[name]) for record in records]
            is_record = isinstance(value, Record)
            fields[name] = (
                value._zip(column, function) if is_record else function(column, first._event_dims(name))
            )
        return cls._build(fields, first._static)

    def _expand(self, batch: Sequence[int]) -> Self:
        return self._map(lambda value, dims: value.expand((*batch, *value.shape[value.ndim - dims :])))

    def _unbind(self) -> list[Self]:
        """Split along the last batch dimension, with one autograd node for each field."""
        full = self._expand(self.batch_shape)
        columns = {name: value.unbind(-1 - full._event_dims(name)) for name, value in full._fields.items()}
        rows = zip(*columns.values(), strict=True)
        return [self._build(dict(zip(columns, row, strict=True)), self._static) for row in rows]

    def _flatten(self) -> Self:
        """With a single batch dimension."""
        batch = self.batch_shape
        return self._expand(batch)._map(
            lambda value, _: value.reshape(batch.numel(), *value.shape[len(batch) :])
        )

    def _put(self, mask: Tensor, rows: Self) -> Self:
        """A copy with ``rows`` in place of ``self[mask]``."""

        def put(pair: list[Tensor], _: int) -> Tensor:
            result = pair[0].clone(memory_format=torch.contiguous_format)
            result[mask] = pair[1]
            return result

        return self._zip([self._expand(mask.shape), rows], put)

    def _where(self, condition: Tensor, other: Self) -> Self:
        """This record where ``condition`` holds, the other elsewhere."""
        return self._zip(
            [self, other], lambda pair, dims: torch.where(pad_right(condition, dims), pair[0], pair[1])
        )

    @classmethod
    def stack(cls, records: Sequence[Self], dim: int = 0) -> Self:
        """Stack along a new batch dimension; ``dim=-1`` makes it time."""
        batch = broadcast_batches({f"record {i}": record.batch_shape for i, record in enumerate(records)})
        axis = dim % (len(batch) + 1)
        return cls._zip([r._expand(batch) for r in records], lambda column, _: torch.stack(column, axis))

    @property
    def batch_shape(self) -> torch.Size:
        shapes: dict[str, Sequence[int]] = {}
        for name, value in self._fields.items():
            if isinstance(value, Record):
                shapes[name] = value.batch_shape
            else:
                shape = strip(value).shape
                shapes[name] = shape[: len(shape) - self._event_dims(name)]
        return broadcast_batches(shapes)

    def __getitem__(self, index: Any) -> Self:
        """Index the batch dimensions, so that ``track[..., -1]`` is the last step."""
        index = index if isinstance(index, tuple) else (index,)
        return self._expand(self.batch_shape)._map(lambda value, dims: value[(*index, *[slice(None)] * dims)])

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"this {type(self).__name__} has no batch dimensions")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As ``Tensor.to``. Masks and indices keep their dtype; complex tensors stay complex."""

        def move(value: Tensor, _: int) -> Tensor:
            real = value.dtype.to_real() if value.is_floating_point() or value.is_complex() else torch.float64
            target = value.new_empty(0, dtype=real).to(*args, **kwargs)
            if value.is_complex():
                return value.to(target.device, target.dtype.to_complex())
            return value.to(*args, **kwargs) if value.is_floating_point() else value.to(target.device)

        return self._map(move)

    def detach(self) -> Self:
        return self._map(lambda value, _: value.detach())

    def __getstate__(self) -> dict[str, Any]:
        # Cloned, because a pickled view carries all of its base along.
        return {"version": PICKLE_VERSION, **vars(self._map(lambda value, _: value.detach().clone()))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] != PICKLE_VERSION:
            raise ValueError(
                f"this {type(self).__name__} has format version {state['version']}; it needs a newer torch6d"
            )
        self._fields, self._static = state["_fields"], state["_static"]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={list(self.batch_shape)}, fields={list(self._fields)})"


def replaced(record: _Record, **fields: Any) -> _Record:
    """With these fields, unchecked; None removes one. This and the next four are for the other packages."""
    return record._replace(**fields)


def expanded(record: _Record, batch: Sequence[int]) -> _Record:
    return record._expand(batch)


def unbound(record: _Record) -> list[_Record]:
    """Along the last batch dimension."""
    return record._unbind()


def mapped(record: _Record, function: Callable[[Tensor], Tensor]) -> _Record:
    return record._map(lambda value, _: function(value))


def concatenated(records: Sequence[_Record], dim: int) -> _Record:
    """Along a batch dimension, counted from the first."""
    return records[0]._zip(records, lambda parts, _: torch.cat(parts, dim))


def _show_records_to_ddp() -> None:
    """With ``find_unused_parameters``, DDP looks for a result's tensors in lists, dicts and dataclasses alone.

    Making records dataclasses would change what ``dataclasses.asdict`` and FSDP do to them.
    """
    search = ddp._find_tensors

    def find_tensors(value: Any) -> Any:
        return search(value._fields if isinstance(value, Record) else value)

    ddp._find_tensors = find_tensors


if hasattr(ddp, "_find_tensors"):
    _show_records_to_ddp()


def pad_right(value: Tensor, dims: int) -> Tensor:
    """Append ``dims`` dimensions of size one."""
    return value[(..., *[None] * dims)]


class Bundle(Record):
    """A record of freely named tensors, which are its attributes."""

    def _fill(self, batch_dims: int, tensors: dict[str, Any]) -> None:
        self._fields = tensors
        self._static = tuple(
            (name, value.ndim - batch_dims) for name, value in tensors.items() if isinstance(value, Tensor)
        )

    def _event_dims(self, name: str) -> int:
        return dict(self._static)[name]

    def __getattr__(self, name: str) -> Any:
        fields = self.__dict__.get("_fields", {})
        if name not in fields:
            raise AttributeError(f"{type(self).__name__} has no {name!r}; it holds {', '.join(fields)}")
        return fields[name]
