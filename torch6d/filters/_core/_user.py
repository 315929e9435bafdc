"""A user's model: a function of one track and step, with parameters of its own."""

import math
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torch6d._checks import callers_level, check_count, widened
from torch6d._engine import Tape, Untraceable, linearize, trace
from torch6d._linalg import eye
from torch6d._record import Record, pad_right
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Field, Model, States, Step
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


def fields_of(measurement: Record, like: Tensor) -> dict[str, Field]:
    return {
        f"measured {name}": Field(widened(value, like), measurement._event_dims(name))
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


def check_memory(sizes: Mapping[str, int] | None) -> dict[str, int]:
    if not isinstance(sizes or {}, Mapping):
        raise TypeError(f"memory must map each name to a size, as in {{'hidden': 16}}, got {sizes!r}")
    return {key: check_count(f"memory[{key!r}]", size) for key, size in (sizes or {}).items()}


def new_memories(changed: Mapping[str, Any], sizes: Mapping[str, int], state: State) -> list[Tensor]:
    """From a model's third result; those that it leaves out stay as they are."""
    return [
        as_vector(f"memory {name!r}", changed.get(name, state.memory[name]), state._pose, size)
        for name, size in sizes.items()
    ]


def describe(layer: nn.Module, error: BaseException) -> str:
    """A layer's model, and the innermost of its modules that an error passed through."""
    paths = {id(module): f" ({path})" for path, module in layer.named_modules()}
    selves = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = [
        each for each in selves if isinstance(each, nn.Module) and id(each) in paths and each is not layer
    ]
    where = f"{type(modules[-1]).__name__}{paths[id(modules[-1])]} in " if modules else ""
    return f"{where}the model of {type(layer).__name__}"


def _tensor_attributes(layer: nn.Module) -> dict[str, Tensor]:
    return {
        f"{path}.{name}": value
        for path, module in layer.named_modules()
        for name, value in (*vars(module).items(), *module.named_buffers(recurse=False))
        if isinstance(value, Tensor)
    }


class _Memory(dict[str, Tensor]):
    def __missing__(self, name: str) -> Tensor:
        raise KeyError(f"the belief has no memory {name!r}, but {list(self)}; give it to a layer in memory=")


@dataclass(frozen=True)
class UserFunction:
    """``function(state, fields)`` gives tensors, of which the first is differentiated, and the last are the memories
    that it ``writes``. Equal tapes make two equal."""

    function: Callable[..., Any] = field(compare=False)
    layer: nn.Module = field(compare=False)  # for messages
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the fields that it takes
    states: States  # all of the belief's; a kernel leaves out those that the function does not touch
    memories: States  # likewise
    writes: tuple[str, ...]
    tape: Tape | None = None
    numbers: int = 0  # how many Python numbers the tape takes
    captured: tuple[Tensor, ...] = field(default=(), compare=False)

    @classmethod
    def of(
        cls, layer: Any, function: Callable[..., Any], fields: Mapping[str, Field], belief: Belief
    ) -> Self:
        shapes = [
            (name, tuple(given.value.shape[len(given.batch_shape) :])) for name, given in fields.items()
        ]
        memories = [(name, value.shape[-1]) for name, value in belief.memory.items()]
        return cls(
            function, layer, tuple(shapes), belief._static or (), tuple(memories), tuple(layer._memory_sizes)
        )

    def _at(
        self, delta: Tensor, pose: Tensor, means: Tensor, covariance: Tensor, memory: Any, fields: Any
    ) -> tuple[Tensor, ...]:
        state = State(pose, means, self.states, delta)
        state.covariance, state.memory = (
            covariance,
            memory if torch.compiler.is_compiling() else _Memory(memory),
        )
        return self.function(state, fields)

    def _name_in(self, error: Exception) -> None:
        """The error keeps its type and its traceback."""
        where = describe(self.layer, error)
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{where}: {error.args[0]}",)
        else:
            error.add_note(f"This came from {where}.")

    def traced(self, pose: Tensor, fields: Mapping[str, Field]) -> tuple[Self, list[float]]:
        """With a tape and the tensors that it captures; and the Python numbers that it takes.

        A whole call traces it each time, since an attribute or a closure may have changed. Online, a ``Guard`` tells.
        """

        def linearized(*arguments: Any) -> tuple[Tensor, ...]:
            return linearize(
                lambda delta: self._at(delta, *arguments), arguments[0].new_zeros(6 + len(means))
            )

        examples = {name: fields[name].value.new_zeros(shape) for name, shape in self.shapes}
        means, numbers = pose.new_zeros(sum(size for _, size in self.states)), list[float]()
        memory = {name: pose.new_zeros(size) for name, size in self.memories}
        before = _tensor_attributes(self.layer)
        try:
            arguments = se3.identity(pose), means, eye(6, pose), memory, examples
            tape, captured = trace(linearized, *arguments, numbers=numbers)
        except Untraceable as cause:
            raise Untraceable(f"{describe(self.layer, cause)} uses {cause}") from cause
        except RuntimeError as error:  # on made-up inputs; the reference back end shows whether it is real
            raise Untraceable(f"{describe(self.layer, error)} failed in the trace ({error})") from error
        except Exception as error:
            self._name_in(error)
            raise
        after, read = _tensor_attributes(self.layer), set(map(id, captured))
        if kept := [name for name, old in before.items() if id(old) in read and after.get(name) is not old]:
            warnings.warn(
                f"the model of {type(self.layer).__name__} reads and sets {kept[0]}, which the tracker does not carry "
                "from step to step; declare it in memory=",
                RuntimeWarning,
                stacklevel=callers_level(),
            )
        return replace(self, tape=tape, numbers=len(numbers), captured=tuple(captured)), numbers

    def over(
        self, batch: Sequence[int], pose: Tensor, means: Tensor, covariance: Tensor, memory: Any, fields: Any
    ) -> list[Tensor]:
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
            rows(covariance, [6, 6]),
            {k: rows(memory[k], [size]) for k, size in self.memories},
            {k: rows(fields[k], s) for k, s in self.shapes},
        )
        zero, found = pose.new_zeros(max(count, 1), 6 + means.shape[-1]), None
        # vmap refuses a branch on a value, for one. A real fault comes again without it.
        with nullcontext() if torch.compiler.is_compiling() else suppress(Exception):
            each = torch.func.vmap(
                lambda *given: self._at(*given)
            )  # PyTorch 2.8 cannot compile a method's vmap
            found = linearize(lambda delta: each(delta, *columns), zero)
        if found is None:
            try:
                found = linearize(lambda delta: one_by_one(delta, *columns), zero, plain=True)
            except Exception as error:
                self._name_in(error)
                raise
        return [value[:count].reshape((*batch, *value.shape[1:])) for value in found]


@dataclass(frozen=True)
class UserModel(Model):
    function: UserFunction

    def traced(self, pose: Tensor, step: Step) -> Step:
        """The step as a kernel takes it: what the function captures are fields, and its Python numbers settings."""
        function, numbers = self.function.traced(pose, step.fields)
        more = {f"captured {i}": Field(value, value.ndim, False) for i, value in enumerate(function.captured)}
        settings = {f"number {i}": value for i, value in enumerate(numbers)}
        return Step(replace(self, function=function), {**step.fields, **more}, settings)
