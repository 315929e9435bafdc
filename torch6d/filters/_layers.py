"""What the built-in layers share. Each describes its work as a ``Step``, which either back end can run."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torch6d._checks import broadcast_batches, checking_values
from torch6d._linalg import full_precision
from torch6d._options import Configurable
from torch6d.filters._belief import Belief, Diagnostics, check_belief
from torch6d.filters._core._eager import EagerCore
from torch6d.filters._core._step import Field, Lookup, Step
from torch6d.filters._increment import Control, Increments, read_control
from torch6d.filters._inputs import as_interval, require_interval
from torch6d.filters._measurement import named_parts
from torch6d.filters._process_std import read_process_std, require_std


def _quick_step(
    layer: nn.Module, belief: Any, measurement: Any, increment: Any
) -> tuple[Belief, Diagnostics] | None:
    if torch.compiler.is_compiling() or getattr(belief, "_static", None):
        return None
    from torch6d.filters._backends._online import quick_step  # it plans with these classes

    return quick_step(layer, belief, measurement, increment, None)


class Layer(Configurable):
    # Whether a call without gradients is worth a kernel of its own, on a belief without extra states.
    _is_quick = False
    # Of the memories that its model writes.
    _memory_sizes: Mapping[str, int] = MappingProxyType({})

    def _with_memories(self, belief: Belief) -> Belief:
        """With zeros for those that it lacks."""
        for name, size in self._memory_sizes.items():
            if name not in belief.memory:
                belief = belief.with_memory(name, belief.joint_covariance.new_zeros(size))
            elif belief.memory[name].shape[-1] != size:
                raise ValueError(f"the belief's memory {name!r} must have size {size}")
        return belief


class Prediction(Layer):
    _FIXED: ClassVar[tuple[str, ...]] = ("learnable", "full")
    _MOVES_POSE = True

    def augment(self, belief: Belief) -> Belief:
        """The belief with this layer's extra states, where it lacks them."""
        return belief

    def _step(self, belief: Belief, control: Control, dt: Tensor | None) -> Step:
        raise NotImplementedError

    def _with_std(self, step: Step, std: Tensor) -> Step:
        """The step with standard deviations for each track and step, in place of the layer's own."""
        return step._replace(fields={**step.fields, "std": Field(std, 1)})

    def _noisy_step(self, belief: Belief, control: Control, dt: Tensor | None, std: Tensor | None) -> Step:
        step = self._step(belief, control, dt)
        return step if std is None else self._with_std(step, std)

    def _check_control(self, control: Control, name: str) -> None:
        """What a ``Measurement`` cannot check by itself."""

    def _at_rest(self, belief: Belief) -> Control:
        """For a layer that cannot do without a motion input: that of a device which neither turns nor speeds up."""
        return None

    def _interval(self, dt: Tensor | None) -> Field:
        if dt is None:
            raise ValueError(f"{type(self).__name__} needs dt, the time step in seconds")
        return Field(dt, 0)

    def _advance(
        self, belief: Belief, control: Control, dt: Tensor | None, std: Tensor | None
    ) -> tuple[Belief, Tensor]:
        """The predicted belief and ``F``, from checked plain inputs."""
        core = EagerCore(self._noisy_step(belief, control, dt, std), belief)
        return core.belief, core.jacobian

    @full_precision
    def forward(
        self,
        belief: Belief,
        increment: Increments = None,
        *,
        dt: Tensor | float | None = None,
        process_std: Tensor | None = None,
    ) -> Belief:
        """Predict one step, from an ``increment`` (``pypose.SE3`` ``[...]``) or over ``dt`` ``[...]`` (s).

        ``process_std`` ``[..., n]`` takes the place of the layer's own ``std``, in the same units.
        """
        if (
            self._is_quick
            and dt is None
            and process_std is None
            and (quick := _quick_step(self, belief, None, increment))
        ):
            return quick[0]
        check_belief("belief", belief)
        control = read_control("increment", increment, belief.joint_covariance)
        interval, shapes = as_interval(dt, belief.joint_covariance), {"belief": belief.batch_shape}
        if control is not None:
            shapes["increment"] = control.batch_shape
        (std,) = read_process_std([self], process_std, belief.joint_covariance)
        if std is not None:
            shapes["process_std"] = std.shape[:-1]
        broadcast_batches(shapes | {"dt": torch.Size() if interval is None else interval.shape})
        if checking_values():
            belief._validate("belief")
            if control is not None:
                control._validate("increment")
                self._check_control(control, "increment")
            if interval is not None:
                require_interval(interval)
            if std is not None:
                require_std("process_std", std)
        predicted = self._advance(self.augment(belief._alone()), control, interval, std)[0]
        if belief.twin is None:
            return predicted
        return predicted._replace(twin=self._advance(belief.twin, control, interval, std)[0])


class Update(Layer):
    def _step(self, belief: Belief, measurement: Any, name: str) -> Step:
        """Also checks types and shapes; ``name`` is the measurement's in messages."""
        raise NotImplementedError

    def _check_values(self, measurement: Any, name: str) -> None:
        """What a measurement cannot check by itself, such as indices into this layer's anchors."""

    def _lookup(self, measurement: Any) -> Lookup | None:
        """For a layer whose ``_check_values`` asks no more of a measurement than that these indices are in range."""
        return None

    @full_precision
    def forward(self, belief: Belief, measurement: Any) -> tuple[Belief, Diagnostics]:
        if is_absent(measurement):
            return unmeasured(belief)
        if self._is_quick and (quick := _quick_step(self, belief, measurement, None)):
            return quick
        check_belief("belief", belief)
        belief = self._with_memories(belief)
        step, parts = self._step(belief, measurement, "measurement"), named_parts("measurement", measurement)
        broadcast_batches({"belief": belief.batch_shape, **{k: v.batch_shape for k, v in parts.items()}})
        if checking_values():
            belief._validate("belief")
            self._check_values(measurement, "measurement")
            for name, part in parts.items():
                part._validate(name)
        core = EagerCore(step, belief)
        return core.belief, core.diagnostics


def is_absent(measurement: Any) -> bool:
    is_list = isinstance(measurement, (list, tuple)) and len(measurement) > 0
    return all([is_absent(part) for part in measurement]) if is_list else measurement is None  # noqa: C419


def unmeasured(belief: Belief) -> tuple[Belief, Diagnostics]:
    check_belief("belief", belief)
    none = belief.joint_covariance.new_zeros(belief.batch_shape)
    return belief._with(belief._pose, belief.joint_covariance), Diagnostics(none, none, dof=none)


def predict_by(predict: Any, belief: Belief, increment: Any, dt: Any, process_std: Any) -> Belief:
    """A layer of the user's need not take ``process_std``."""
    if process_std is None:
        return predict(belief, increment, dt=dt)
    return predict(belief, increment, dt=dt, process_std=process_std)


def update_with(update: Any, belief: Belief, measurement: Any) -> tuple[Belief, Any]:
    """No layer but a chain is shown an absent measurement."""
    is_chain = hasattr(update, "_pairs") and measurement is not None
    return unmeasured(belief) if is_absent(measurement) and not is_chain else update(belief, measurement)


def runs_its_step(layer: nn.Module) -> bool:
    """Whether a layer is built in, and its ``forward`` is not replaced."""
    forward = type(layer).forward
    return (forward is Prediction.forward or forward is Update.forward) and "forward" not in layer.__dict__


def augmented(layer: object, belief: Belief) -> Belief:
    """Let a layer, built in or a user's, add its states."""
    return layer.augment(belief) if hasattr(layer, "augment") else belief


def check_values(update: Any, measurement: Any, name: str) -> None:
    """Let an update layer check all steps at once, since the time loop runs unchecked."""
    if hasattr(update, "_check_values") and not is_absent(measurement):
        update._check_values(measurement, name)


def has_hooks(layer: nn.Module) -> bool:
    return bool(
        layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks or layer._backward_pre_hooks
    )
