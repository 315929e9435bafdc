"""The inputs of a planned step that a sensor derives from its measurement, such as each link's anchor."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6d._engine import address_of
from torch6d.filters._backends._packing import Packed, flatten
from torch6d.filters._backends._plan import as_array
from torch6d.filters._belief import Belief
from torch6d.filters._chains import sensors_with
from torch6d.filters._inputs import with_time
from torch6d.filters._layers import check_values
from torch6d.filters._sensors import Reacquire

# Their addresses, and what keeps them alive.
Arrays = tuple[list[int], list[Any]]
_CPU = torch.device("cpu")
_MOST_INDEX_SETS = 256


class Derived:
    """Of one sensor. They are looked up if it has tables of them, and else it derives them at each step.

    Args:
        place: the sensor's among those of ``update``.
        measurement: an example for all of those.
        examples: of the inputs, ``[track or 1, 1, ...]``, by their fields' names.
    """

    def __init__(
        self,
        update: Any,
        place: int,
        belief: Belief,
        measurement: Any,
        examples: Mapping[str, Tensor],
        batch: tuple[int, ...],
    ) -> None:
        self._update, self._place, self._belief = update, place, belief
        self._names, self._batch = list(examples), batch
        self._seen: dict[tuple[bytes, ...], Arrays] = {}
        self._spans: list[tuple[int, Any]] = []
        _, sensor, part = self._sensor(measurement)
        if (lookup := sensor._lookup(part)) and examples.keys() <= lookup.tables.keys():
            flatten(measurement, tensors := list[Tensor]())
            places = list(map(id, tensors))
            self._spans = [
                (places.index(id(k)), (ctypes.c_char * k.nbytes).from_address) for k in lookup.indices
            ]
            self._index_shapes = [index.shape for index in lookup.indices]
            self._tables = [lookup.tables[name].numpy(force=True) for name in examples]
            self._shapes = [
                (*(batch if len(v) > 1 else [1] * len(batch)), *v.shape[2:]) for v in examples.values()
            ]

    def _sensor(self, measurement: Any) -> tuple[Any, Any, Any]:
        """The layer; the sensor, which a ``Reacquire`` wraps; and its measurement."""
        layer, part = list(sensors_with(self._update, measurement))[self._place]
        return layer, layer.update if type(layer) is Reacquire else layer, part

    def __call__(self, measurement: Packed) -> Arrays:
        if not self._spans:
            return self._by_layer(measurement)
        key = tuple([view(measurement.addresses[i]).raw for i, view in self._spans])
        return self._seen.get(key) or self._from_tables(key) or self._by_layer(measurement)

    def _from_tables(self, key: tuple[bytes, ...]) -> Arrays | None:
        # As unsigned numbers, negative ones are out of range too.
        index = tuple(
            [np.ndarray(shape, np.uint64, own) for shape, own in zip(self._index_shapes, key, strict=True)]
        )
        if any([own.max() >= size for own, size in zip(index, self._tables[0].shape, strict=False)]):  # noqa: C419
            return None
        arrays = [
            np.empty(shape, table.dtype) for shape, table in zip(self._shapes, self._tables, strict=True)
        ]
        for array, table in zip(arrays, self._tables, strict=True):
            array[...] = table[index]
        if len(self._seen) >= _MOST_INDEX_SETS:
            self._seen.clear()
        found = self._seen[key] = list(map(address_of, arrays)), arrays
        return found

    def _by_layer(self, measurement: Packed) -> Arrays:
        layer, sensor, part = self._sensor(with_time(measurement.unpack()))
        check_values(sensor, part, "measurements")
        step = sensor._step(self._belief, part, "measurements")
        step = step if sensor is layer else layer._watching(step, part)
        tensors = [as_array(name, step.fields[name], self._batch, _CPU).contiguous() for name in self._names]
        return [value.data_ptr() for value in tensors], tensors
