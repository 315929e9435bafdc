"""A user's model: a function of one track and step, with parameters of its own."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torch6d._engine import Tape, Untraceable, linearize, trace
from torch6d._record import Record, pad_right
from torch6d.filters._core._step import Core, Field, Model, States
from torch6d.filters._core._transition import State
from torch6d.filters._measurement import Measurement
from torch6d.lie import _se3 as se3


def cast_to(model: Callable[..., Any], like: Tensor) -> Callable[..., Any]:
    """The model with its parameters and buffers in the inputs' dtype, and on their device."""
    if not isinstance(model, nn.Module):
        return model
    cast = {
        name: value.to(like if value.is_floating_point() else like.device)
        for name, value in (*model.named_parameters(), *model.named_buffers())
        if value.device != like.device or (value.is_floating_point() and value.dtype != like.dtype)
    }
    return (lambda *arguments: torch.func.functional_call(model, cast, arguments)) if cast else model


def fields_of(measurement: Record) -> dict[str, Field]:
    return {
        f"measured {name}": Field(value, measurement._event_dims(name))
        for name, value in measurement._plain_fields().items()
    }


def as_measurement(values: Mapping[str, Tensor]) -> Measurement:
    """For one track and step. What ``valid`` masks is replaced, so that no NaN reaches a gradient."""
    values = {name.removeprefix("measured "): value for name, value in values.items()}
    valid = values.get("valid")

    def cleaned(value: Tensor) -> Tensor:
        if valid is None or value is valid or value.shape[: valid.ndim] != valid.shape:
            return value
        # A field may have a mask's shape by chance, so such a mask replaces only what could not be meant.
        kept = pad_right(valid, value.ndim - valid.ndim) | (value.isfinite() if valid.ndim else False)
        return torch.where(kept, value, torch.full_like(value, value.is_floating_point()))

    return Measurement((), **{name: cleaned(value) for name, value in values.items()})


def as_vector(name: str, value: Any, like: Tensor, size: int | None = None) -> Tensor:
    """One of a model's results; a single number stands for all entries."""
    vector = (
        value.to(like)
        if isinstance(value, Tensor)
        else like.new_full((), value)
        if isinstance(value, (int, float))
        else like.new_tensor(value)
    )
    if vector.ndim > 1 or (size is not None and vector.numel() not in (1, size)):
        raise ValueError(f"the model's {name} must have shape [{size or 'm'}], got {list(vector.shape)}")
    return vector.reshape(-1).expand(size or -1)


@dataclass(frozen=True)
class UserFunction:
    """``function(state, fields)`` gives tensors, of which the first is differentiated. Equal tapes make two equal."""

    function: Callable[..., Any] = field(compare=False)
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the fields that it takes
    states: States  # all of the belief's; a kernel leaves out those that the function does not touch
    tape: Tape | None = None
    captured: tuple[Tensor, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any], fields: Mapping[str, Field], states: States) -> "UserFunction":
        shapes = [
            (name, tuple(given.value.shape[len(given.batch_shape) :])) for name, given in fields.items()
        ]
        return cls(function, tuple(shapes), states)

    def _at(
        self, nudge: Tensor, pose: Tensor, means: Tensor, fields: Mapping[str, Tensor]
    ) -> tuple[Tensor, ...]:
        return self.function(State(pose, means, self.states, nudge), fields)

    def traced(self, pose: Tensor, fields: Mapping[str, Field]) -> tuple["UserFunction", dict[str, Field]]:
        """With a tape, and the fields with the tensors that it captures.

        It is traced at every call, since nothing else can tell whether an attribute or a closure has changed.
        """

        def linearized(*arguments: Any) -> tuple[Tensor, ...]:
            return linearize(
                lambda nudge: self._at(nudge, *arguments), arguments[0].new_zeros(6 + len(means))
            )

        examples = {name: fields[name].value.new_zeros(shape) for name, shape in self.shapes}
        means = pose.new_zeros(sum(size for _, size in self.states))
        try:
            tape, captured = trace(linearized, se3.identity(pose), means, examples)
        except RuntimeError as error:  # on made-up inputs; the reference back end shows whether it is real
            raise Untraceable(f"an operator that failed in the trace ({error})") from error
        more = {f"captured {i}": Field(value, value.ndim, False) for i, value in enumerate(captured)}
        return replace(self, tape=tape, captured=tuple(captured)), {**fields, **more}

    def over(self, batch: Sequence[int], pose: Tensor, means: Tensor, fields: Mapping[str, Tensor]) -> Any:
        """The Jacobian and the results, for each track of a batch."""
        count = math.prod(batch)

        def rows(value: Tensor, shape: Sequence[int]) -> Tensor:
            if count == 0:  # vmap refuses that, so one made-up track gives the shapes
                return value.new_ones(1, *shape)
            return value.expand((*batch, *shape)).reshape((count, *shape))

        def one_by_one(*columns: Any) -> tuple[Tensor, ...]:
            results = [
                self._at(*pytree.tree_map(lambda v, i=i: v[i], columns)) for i in range(len(columns[0]))
            ]
            return tuple(map(torch.stack, zip(*results, strict=True)))

        columns = (
            rows(pose, [7]),
            rows(means, means.shape[-1:]),
            {k: rows(fields[k], s) for k, s in self.shapes},
        )
        zero, found = pose.new_zeros(max(count, 1), 6 + means.shape[-1]), None
        # vmap refuses a branch on a value, for one. A real fault comes again without it.
        with nullcontext() if torch.compiler.is_compiling() else suppress(RuntimeError):
            each = torch.func.vmap(
                lambda *given: self._at(*given)
            )  # PyTorch 2.8 cannot compile a method's vmap
            found = linearize(lambda nudge: each(nudge, *columns), zero)
        if found is None:
            found = linearize(lambda nudge: one_by_one(nudge, *columns), zero, plain=True)
        return [value[:count].reshape((*batch, *value.shape[1:])) for value in found]


@dataclass(frozen=True)
class UserModel(Model):
    function: UserFunction

    def linearized(self, core: Core) -> Any:
        return core.call_for_each(self.function, core.pose, core.means(self.function.states))
