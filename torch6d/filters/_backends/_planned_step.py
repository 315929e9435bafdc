"""One step of a tracker on the CPU, checked and planned for one form of its inputs."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch6d.filters._backends._derived import Derived
from torch6d.filters._backends._fused import Call, Unfused, diagnostics_of, plan_filter
from torch6d.filters._backends._packing import Packed, flatten, form_of
from torch6d.filters._backends._plan import Plan
from torch6d.filters._backends._programs import kernel_for
from torch6d.filters._belief import Belief, Diagnostics
from torch6d.filters._chains import flatten_layers
from torch6d.filters._inputs import Inputs, with_time
from torch6d.filters._layers import augmented, check_values
from torch6d.filters._reflections._problem import has_reflections

# A belief's fields that a step leaves as they are, and those that it drops.
_KEPT, _DROPPED = ("first_variance",), ("diagnostics", "had_increments", "had_process_std")
# The threads of a whole call win beyond so many tracks, by whether the belief is of the pose alone.
_MOST_TRACKS = {True: 100_000, False: 256}
# All of a belief's fields in their order, with None for those that a step changes.
Kept = dict[str, Tensor | None]


class State(NamedTuple):
    """A belief as a planned step takes and gives it."""

    packed: Packed  # what a step changes
    kept: Kept
    made_by: "PlannedStep | None" = None  # whose outputs are the block ``packed.memory``


def split_belief(belief: Belief) -> tuple[Belief, Kept]:
    """What a step changes, and what it keeps."""
    fields = {name: value for name, value in belief._fields.items() if name not in _DROPPED}
    kept = {name: fields.pop(name) if name in _KEPT else None for name in list(fields)}
    return Belief._build(fields, belief._static), kept


def _step_of(name: str) -> int:
    return int(name.partition(": ")[0])


def _plan(predict: nn.Module, update: Any, belief: Belief, measurement: Any, control: Any, dt: Any) -> Call:
    grown = augmented(update, augmented(predict, belief))
    if grown._static != belief._static or grown._fields.keys() != belief._fields.keys():
        raise Unfused("the belief lacks states")
    if has_reflections(update):
        raise Unfused("reflections need a search")
    interval = belief.joint_covariance.new_zeros(1) if dt is None else dt[..., None]
    inputs = Inputs.read(belief, with_time(measurement), with_time(control), interval, None)
    inputs.dt = None if dt is None else inputs.dt
    check_values(update, inputs.measurements, "measurements")
    call = plan_filter(predict, update, inputs)
    if not 0 < call.plan.tracks <= _MOST_TRACKS[call.plan.recipe.is_pose_only]:
        raise Unfused("the batch is large or empty")
    if not belief._fields.keys() <= set(call.plan.recipe.outputs):
        raise Unfused("no kernel carries all of this belief")
    return call


class PlannedStep:
    """Most of the kernel's inputs are the given tensors themselves, or constants of the layers. The others are
    ``Derived``.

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
        self._aliases, self._derived = list(aliases.values()), list[Derived]()
        for number, names in groupby(derived, _step_of):
            examples = {name.partition(": ")[2]: derived[name] for name in names}
            self._derived.append(
                Derived(update, number - self._first_sensor, given[0], given[1], examples, self._batch)
            )
        self._launch = launch = kernel_for(plan.recipe).for_one_step(
            {**plan.tensors, **derived}, plan.settings, self._batch, varying=[*aliases, *derived]
        )
        self._offsets = [launch.offsets[name] for name in self._belief._fields]
        self._form = form_of(flatten(self.belief(launch.new_block(), {}), []))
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
            is_sensors = not is_belief and _step_of(name) >= self._first_sensor
            if owner is not None and kernel.reads_in_place(name, value):
                aliases[name] = owner, value.data_ptr() - tensors[owner].data_ptr()
            elif is_sensors and kernel.reads_in_place(name, value := value.contiguous()):
                derived[name] = value
            else:
                raise Unfused(f"{name} would have to be copied")
        return aliases, derived

    def __call__(self, state: State, measurement: Packed, control: Packed, dt: Packed) -> State | None:
        """None after a fault, or where a track must restart."""
        given = [*state.packed.addresses, *measurement.addresses, *control.addresses, *dt.addresses]
        addresses = [given[owner] + offset for owner, offset in self._aliases]
        try:
            derived = [each(measurement) for each in self._derived]
        except ValueError:
            return None
        for own, _ in derived:
            addresses += own
        block, start = self._launch.run(addresses)
        if block[self._fault].tobytes() != self._no_fault:
            return None
        if self._patience is not None and (self._launch.output(block, "missed") >= self._patience).any():
            return None
        return State(
            Packed(self._form, [start + offset for offset in self._offsets], block), state.kept, self
        )

    def belief(self, block: np.ndarray, kept: Kept) -> Belief:
        """Its tensors lie in the block, as those of ``diagnostics`` do."""
        fields = {name: torch.from_numpy(self._launch.output(block, name)) for name in self._belief._fields}
        return Belief._build(kept | fields, self._belief._static)

    def diagnostics(self, block: np.ndarray) -> Diagnostics:
        outputs = {
            k: torch.from_numpy(self._launch.output(block, k)) for k in self._launch.kinds if ": " in k
        }
        if self._patience is not None:
            outputs["restarted"] = torch.zeros(self._batch, dtype=torch.bool, device="cpu")
        return diagnostics_of(self._update, self._measurement, self._recipe, outputs)
