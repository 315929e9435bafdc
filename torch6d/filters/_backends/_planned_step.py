"""One step of a tracker on the CPU, checked and planned for one form of its inputs."""

import ctypes
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch6d.filters._backends._fused import Call, Unfused, diagnostics_of, plan_filter
from torch6d.filters._backends._packing import Packed, flatten
from torch6d.filters._backends._plan import Plan, as_array
from torch6d.filters._backends._programs import kernel_for
from torch6d.filters._belief import Belief, Diagnostics
from torch6d.filters._chains import flatten_layers, sensors_with
from torch6d.filters._inputs import Inputs, map_parts
from torch6d.filters._layers import augmented, check_values
from torch6d.filters._reflections._problem import has_reflections
from torch6d.filters._sensors import Reacquire

# A belief's fields that a step leaves as they are, and those that it drops.
_KEPT, _DROPPED = ("first_variance",), ("diagnostics", "had_increments", "had_process_std")
# The threads of a whole call win beyond so many tracks, by whether the belief is of the pose alone.
_MOST_TRACKS = {True: 100_000, False: 256}
_MOST_INDEX_SETS = 256


class State(NamedTuple):
    """A belief as a planned step takes and gives it."""

    packed: Packed  # what a step changes
    kept: dict[str, Tensor]
    made_by: "PlannedStep | None" = None  # whose outputs are the block ``packed.memory``


def split_belief(belief: Belief) -> tuple[Belief, dict[str, Tensor]]:
    """What a step changes, in one order whatever made the belief; and the fields that it keeps."""
    fields = belief._fields
    changed = {name: fields[name] for name in sorted(fields) if name not in _KEPT and name not in _DROPPED}
    return Belief._build(changed, belief._static), {name: fields[name] for name in _KEPT if name in fields}


def _timed(value: Any) -> Any:
    return map_parts(lambda part: part[..., None], value)


def _plan(predict: nn.Module, update: Any, belief: Belief, measurement: Any, control: Any, dt: Any) -> Call:
    grown = augmented(update, augmented(predict, belief))
    if grown._static != belief._static or grown._fields.keys() != belief._fields.keys():
        raise Unfused("the belief lacks states")
    if has_reflections(update):
        raise Unfused("reflections need a search")
    interval = belief.joint_covariance.new_zeros(1) if dt is None else dt[..., None]
    inputs = Inputs.read(belief, _timed(measurement), _timed(control), interval, None)
    inputs.dt = None if dt is None else inputs.dt
    check_values(update, inputs.measurements, "measurements")
    call = plan_filter(predict, update, inputs)
    if not 0 < call.plan.tracks <= _MOST_TRACKS[call.plan.recipe.is_pose_only]:
        raise Unfused("the batch is large or empty")
    if not belief._fields.keys() <= set(call.plan.recipe.outputs):
        raise Unfused("no kernel carries all of this belief")
    return call


class PlannedStep:
    """Most of the kernel's inputs are the given tensors themselves, or constants of the layers. The others are derived
    by their layer at each step, unless it has met the same indices before.

    Args:
        given: examples of the belief, the measurement, the control and ``dt``, each tensor in memory of its own.
    """

    def __init__(self, predict: nn.Module, update: Any, given: Sequence[Any]) -> None:
        plan, shape = _plan(predict, update, *given)
        self._belief, self._measurement = given[:2]
        self._update, self._recipe, self._batch = update, plan.recipe, tuple(shape[:-1])
        self._first_sensor = len(flatten_layers(predict))
        self._patience = update.patience if "missed" in plan.tensors else None
        self.checks_belief = plan.recipe.is_pose_only

        aliases, derived = self._trace_inputs(plan, given)
        self._aliases, self._derived = list(aliases.values()), list(derived)
        self._launch = launch = kernel_for(plan.recipe).for_one_step(
            {**plan.tensors, **derived}, plan.settings, self._batch, varying=[*aliases, *derived]
        )
        self._index_spans: list[tuple[int, int]] = []
        self._seen: dict[tuple[bytes, ...], tuple[list[int], list[Tensor]]] = {}
        self._offsets = [launch.offsets[name] for name in self._belief._fields]
        self._form = flatten(self.belief(launch.new_block(), {}), [])
        sizes, dtype = launch.kinds["fault"]
        self._no_fault = bytes(math.prod(sizes) * dtype.itemsize)
        self._fault = slice(launch.offsets["fault"], launch.offsets["fault"] + len(self._no_fault))

    def _trace_inputs(
        self, plan: Plan, given: Sequence[Any]
    ) -> tuple[dict[str, tuple[int, int]], dict[str, Tensor]]:
        """The inputs that are views, each with its given tensor and its offset in that; and the derived ones."""
        flatten(given, tensors := list[Tensor]())
        owners = {value.untyped_storage().data_ptr(): i for i, value in enumerate(tensors)}
        kernel, aliases, derived = kernel_for(plan.recipe), {}, {}
        for name, value in plan.tensors.items():
            is_belief = name in plan.recipe.fields
            if not value.numel() or name == "active" or not (is_belief or name in plan.timed):
                continue
            owner = owners.get(value.untyped_storage().data_ptr())
            is_sensors = not is_belief and int(name.partition(": ")[0]) >= self._first_sensor
            if owner is not None and kernel.reads_in_place(name, value):
                aliases[name] = owner, value.data_ptr() - tensors[owner].data_ptr()
            elif is_sensors and kernel.reads_in_place(name, value := value.contiguous()):
                derived[name] = value
            else:
                raise Unfused(f"{name} would have to be copied")
        return aliases, derived

    def _index_key(self, measurement: Packed) -> tuple[bytes, ...]:
        return tuple([ctypes.string_at(measurement.addresses[i], size) for i, size in self._index_spans])

    def _derive(self, measurement: Packed) -> tuple[list[int], list[Tensor]]:
        """The derived inputs' addresses, and those inputs."""
        if found := self._seen.get(self._index_key(measurement)):
            return found
        plain, fields, indices = measurement.unpack(), dict[str, Tensor](), list[Tensor | None]()
        for i, (layer, part) in enumerate(sensors_with(self._update, plain), self._first_sensor):
            own = {name.partition(": ")[2]: name for name in self._derived if name.startswith(f"{i}: ")}
            if not own:
                continue
            sensor: Any = layer.update if type(layer) is Reacquire else layer
            timed = _timed(part)
            check_values(sensor, timed, "measurements")
            step = sensor._step(self._belief, timed, "measurements")
            step = step if sensor is layer else layer._watching(step, timed)
            fields |= {
                name: as_array(step.fields[key], self._batch).contiguous() for key, name in own.items()
            }
            indices += (own.keys() <= set(sensor._INDEXED) and sensor._indices(part)) or [None]
        found = [fields[name].data_ptr() for name in self._derived], list(fields.values())
        if all(index is not None for index in indices):
            flatten(plain, tensors := list[Tensor]())
            wanted = set(map(id, indices))
            self._index_spans = [(i, value.nbytes) for i, value in enumerate(tensors) if id(value) in wanted]
            if len(self._seen) >= _MOST_INDEX_SETS:
                self._seen.clear()
            self._seen[self._index_key(measurement)] = found
        return found

    def __call__(self, state: State, measurement: Packed, control: Packed, dt: Packed) -> State | None:
        """None after a fault, or where a track must restart."""
        given = [*state.packed.addresses, *measurement.addresses, *control.addresses, *dt.addresses]
        addresses = [given[owner] + offset for owner, offset in self._aliases]
        if self._derived:
            try:
                derived = self._derive(measurement)  # which keeps its tensors alive
            except ValueError:
                return None
            addresses += derived[0]
        block, start = self._launch.run(addresses)
        if block[self._fault].tobytes() != self._no_fault:
            return None
        if self._patience is not None and (self._launch.output(block, "missed") >= self._patience).any():
            return None
        return State(
            Packed(self._form, [start + offset for offset in self._offsets], block), state.kept, self
        )

    def belief(self, block: np.ndarray, kept: dict[str, Tensor]) -> Belief:
        """Its tensors lie in the block, as those of ``diagnostics`` do."""
        fields = {name: torch.from_numpy(self._launch.output(block, name)) for name in self._belief._fields}
        return Belief._build(fields | kept, self._belief._static)

    def diagnostics(self, block: np.ndarray) -> Diagnostics:
        outputs = {
            k: torch.from_numpy(self._launch.output(block, k)) for k in self._launch.kinds if ": " in k
        }
        if self._patience is not None:
            outputs["restarted"] = torch.zeros(self._batch, dtype=torch.bool, device="cpu")
        return diagnostics_of(self._update, self._measurement, self._recipe, outputs)
