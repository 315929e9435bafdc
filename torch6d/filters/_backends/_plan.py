"""A call as a kernel takes it: steps, and tensors ``[track or 1, step or 1, ...]``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import broadcast_batches, checking_values
from torch6d._engine import by_track
from torch6d.filters._belief import MEMORY, Belief
from torch6d.filters._core._charts import SCREW, Chart
from torch6d.filters._core._step import Field, Model, States, Step


@dataclass(frozen=True)
class Recipe:
    """All that decides which kernel runs."""

    is_smoother: bool
    is_pose_only: bool  # a pose filter with no extra states, whose kernel has no loops over them
    dtype: torch.dtype
    fields: tuple[str, ...]  # the call's own, such as the prior's
    steps: tuple[tuple[Model, tuple[str, ...]], ...]  # each model, with its fields

    @property
    def chart(self) -> Chart:
        return self.steps[-1][0].chart if self.steps else SCREW

    @property
    def memories(self) -> list[str]:
        """The fields that hold what models carry from step to step."""
        return [name for name in self.fields if name.startswith(MEMORY)]

    @property
    def outputs(self) -> list[str]:
        reports = [f"{i}: {name}" for i, (model, _) in enumerate(self.steps) for name in model.reports]
        belief = (
            "pose",
            "covariance",
            *["extras"] * (not self.is_pose_only),
            *[name for name in ("missed", "memory") if name in self.fields],
            *self.memories * (not self.is_smoother),
        )
        return [*belief, *reports, "fault"]


class Plan(NamedTuple):
    recipe: Recipe
    states: States
    tensors: Mapping[str, Tensor]
    settings: Mapping[str, float]
    tracks: int
    steps: int
    timed: tuple[str, ...] = ()  # the tensors that come from a step's inputs, and not from the layers

    def part(self, tracks: slice | Tensor, steps: slice) -> "Plan":
        count = len(tracks) if isinstance(tracks, Tensor) else len(range(self.tracks)[tracks])
        tensors = {
            name: value[
                tracks if self.tracks == len(value) else slice(None),
                steps if self.steps == value.shape[1] else slice(None),
            ]
            for name, value in self.tensors.items()
        }
        return self._replace(tensors=tensors, tracks=count, steps=len(range(self.steps)[steps]))


def belief_fields(prefix: str, belief: Belief, *, is_timed: bool = False) -> dict[str, Field]:
    fields = {
        "pose": (belief._pose, 1),
        "extras": (belief._extras, 1),
        "covariance": (belief.joint_covariance, 2),
    }
    memories = {MEMORY + name: Field(value, 1, is_timed) for name, value in belief.memory.items()}
    return {prefix + name: Field(value, dims, is_timed) for name, (value, dims) in fields.items()} | memories


def _shape_with_time(field: Field) -> tuple[int, ...]:
    return (*field.batch_shape, 1) if not (field.is_timed and field.batch_shape) else tuple(field.batch_shape)


def _on_device(name: str, field: Field, device: torch.device) -> Tensor:
    """A single number may lie elsewhere, as in PyTorch; and so may what a model captures, which it moves itself."""
    value = field.value
    if value.device == device:
        return value
    layer, _, own = name.rpartition(": ")
    if value.ndim and not own.startswith("captured "):
        where = f"{own} of layer {layer}" if layer else own
        raise ValueError(f"{where} is on device {value.device}, but the prior is on {device}")
    return value.to(device)


def as_array(name: str, field: Field, batch: Sequence[int], device: torch.device) -> Tensor:
    """``[track or 1, step or 1, ...]``, for tracks ``batch``."""
    return by_track(_on_device(name, field, device), _shape_with_time(field), field.event_dims, batch)


def flatten_steps(
    own: Mapping[str, Field], steps: Sequence[Step], belief: Belief
) -> tuple[dict[str, Field], dict[str, float]]:
    """A kernel's fields and settings: the call's own, the places of the belief's states, and each step's."""
    fields = dict(own)
    settings: dict[str, float] = {"size": belief.joint_covariance.shape[-1]}
    for name, place in belief.states.items():
        settings.update({f"place of {name}": place.start, f"size of {name}": place.stop - place.start})
    settings.update({f"size of {MEMORY}{name}": value.shape[-1] for name, value in belief.memory.items()})
    for i, step in enumerate(steps):
        fields.update({f"{i}: {name}": field for name, field in step.fields.items()})
        settings.update({f"{i}: {name}": value for name, value in step.settings.items()})
    return fields, settings


def make_plan(
    own: Mapping[str, Field],
    steps: Sequence[Step],
    belief: Belief,
    shape: Sequence[int],
    *,
    is_smoother: bool = False,
) -> tuple[Plan, torch.Size]:
    """The plan, and the results' shape ``[..., T]``, to which the layers' parameters may add."""
    (fields, settings), states = flatten_steps(own, steps, belief), belief._static or ()
    settings.update({"checks": checking_values(), "keeps beliefs": 1})
    shapes = {"the inputs": shape}
    for i, step in enumerate(steps):
        untimed = [(name, field) for name, field in step.fields.items() if not field.is_timed]
        shapes.update(
            {f"{name} of layer {i} (with time)": _shape_with_time(field) for name, field in untimed}
        )
    full = broadcast_batches(shapes)
    is_pose_only = not (is_smoother or states) and all([step.model.is_pose_filter for step in steps])  # noqa: C419
    listed = tuple([(step.model, tuple(step.fields)) for step in steps])
    recipe = Recipe(is_smoother, is_pose_only, belief.joint_covariance.dtype, tuple(own), listed)
    device = belief.joint_covariance.device
    tensors = {name: as_array(name, field, full[:-1], device) for name, field in fields.items()}
    timed = tuple([name for name, field in fields.items() if field.is_timed])
    return Plan(recipe, states, tensors, settings, math.prod(full[:-1]), full[-1], timed), full
