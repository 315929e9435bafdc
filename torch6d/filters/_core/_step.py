"""A layer's work, in the form that both back ends take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor

from torch6d.filters._core._charts import SCREW, Chart

# A tensor in PyTorch, or in a kernel the view that stands for one.
Value = Any
States = tuple[tuple[str, int], ...]  # extra states' names and sizes


class Core(Protocol):
    """A belief that a model changes, and the fields and settings of the model's step."""

    # A kernel has only first derivatives, and so may take a short cut to them.
    has_second_derivatives: ClassVar[bool]

    @property
    def pose(self) -> Value: ...

    @property
    def pose_covariance(self) -> Value: ...

    def has(self, field: str) -> bool: ...

    def read(self, field: str, *shape: int, default: Any = None) -> Value: ...

    def read_part(self, field: str, index: Any, *shape: int) -> Value:
        """One entry along a field's first event dimension."""

    def for_each(
        self,
        count: str,
        body: Callable[[Any], Any],
        *,
        sums: int = 0,
        needed: Callable[[Any], Value] | None = None,
    ) -> tuple[Value, ...]:
        """Run ``body(index)`` as often as that setting says, and add up its results.

        A kernel skips an index that is not ``needed`` by any track in hand.
        """

    def number(self, setting: str) -> Value: ...

    def zeros(self, *shape: int) -> Value: ...

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run a PyTorch function whose tensors may have batch dimensions."""

    def linearize_user(self, function: Any) -> Any:
        """A ``UserFunction``'s Jacobian and results at the belief, whose memories it updates."""

    def iterate(self, body: Callable[[Any], Any], state: Any, most: str, *, done: int = 0) -> Any:
        """``state = body(state)``, until ``state.done``, at most as often as that setting says; less those ``done``."""

    def check(self, is_sound: Callable[..., Tensor], *arguments: Any) -> None:
        """A kernel checks its inputs as it reads them. For PyTorch that was done beforehand."""

    def means(self, states: States) -> Value:
        """These extra states, in one vector."""

    def propagate(self, states: States, transition: Any) -> None:
        """Apply a ``Transition`` over the pose and these states."""

    def diffuse(self, state: str, change: Callable[..., Any], *arguments: Any, **fields: str) -> None:
        """Each entry of a state decays and gains variance by itself: ``change(*arguments, **fields)`` gives both.

        The fields have one value for each entry.
        """

    def correct_pose(self, correction: Value, covariance: Value) -> None:
        """Apply an update that measured the pose alone. The extra states follow by their correlation."""

    def replace_pose(self, pose: Value, covariance: Value) -> None:
        """The same for an update that found the new pose itself."""

    def spread(self, rows: Value) -> Value:
        """``H·P·Hᵀ``, for rows over the pose and the states that ``means`` gave last."""

    def correct_by(self, rows: Value, values: Value) -> tuple[Value, Value]:
        """The Kalman update for ``values = rows·δ + unit noise``; gives the NIS and ``log det(I + H·P·Hᵀ)``."""

    def report(self, **values: Value) -> None: ...


MODELS: dict[str, type["Model"]] = {}


@dataclass(frozen=True)
class Model:
    """Its fields are the options that change a kernel. Equal models share one."""

    reports: ClassVar[tuple[str, ...]] = ()
    # Whether it is one of the pose filters, which get a kernel of their own where there are no extra states.
    is_pose_filter: ClassVar[bool] = False
    chart: ClassVar[Chart] = SCREW  # a smoother takes that of its last step

    def __init_subclass__(cls) -> None:
        MODELS[cls.__name__] = cls

    @classmethod
    def options(cls) -> tuple[str, ...]:
        return cls.__match_args__

    def run(self, core: Any) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Absent(Model):
    """An update without its measurement."""

    reports = ("log_likelihood", "nis", "dof")
    is_pose_filter = True

    def run(self, core: Core) -> None:
        core.report(**dict.fromkeys(self.reports, core.zeros()))


@dataclass(slots=True)
class Field:
    value: Tensor
    event_dims: int
    is_timed: bool = True  # whether, in a tracker, time is the last of its batch dimensions

    @property
    def batch_shape(self) -> Sequence[int]:
        return self.value.shape[: self.value.ndim - self.event_dims]


class Step(NamedTuple):
    model: Model
    fields: Mapping[str, Field]
    settings: Mapping[str, float]  # numbers and sizes that a kernel takes at run time


class Lookup(NamedTuple):
    """Fields of a step that are ``table[indices]``."""

    indices: tuple[Tensor, ...]  # the measurement's own, in int64
    tables: Mapping[str, Tensor]
