"""What every built-in prediction layer shares."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch6d._checks import broadcast_batches, check_real, checking_values, require
from torch6d._linalg import full_precision, sandwich
from torch6d.filters._belief import Belief, check_belief
from torch6d.filters._increment import Increment, Increments
from torch6d.lie import _se3 as se3


class Transition(NamedTuple):
    """One step over the joint state: the new mean, its Jacobian ``F``, and the noise ``Q``."""

    pose: Tensor
    extras: Tensor | None
    jacobian: Tensor
    noise: Tensor


def as_interval(dt: Tensor | float | None, like: Tensor) -> Tensor | None:
    if dt is None:
        return None
    return check_real("dt", dt).to(like) if isinstance(dt, Tensor) else like.new_full((), dt)


def require_interval(dt: Tensor) -> None:
    require("dt", dt.isfinite() & (dt >= 0), "must be finite and not negative")


class Prediction(nn.Module):
    """``P ← F P Fᵀ + Q`` over the joint state; a subclass says what the transition is."""

    _needs_dt = True

    def augment(self, belief: Belief) -> Belief:
        """The belief with this layer's extra states, where it lacks them."""
        return belief

    def _quick(self, belief: Belief, increment: Any, dt: Any) -> Belief | None:
        """The step by a kernel, where one fits."""
        return None

    def _transition(self, belief: Belief, increment: Increment | None, dt: Tensor) -> Transition:
        raise NotImplementedError

    def _advance(
        self, belief: Belief, increment: Increment | None, dt: Tensor | None
    ) -> tuple[Belief, Tensor]:
        """The predicted belief and ``F``, from checked plain inputs."""
        if dt is None and self._needs_dt:
            raise ValueError(f"{type(self).__name__} needs dt, the time step in seconds")
        belief = belief._with(se3.normalize(belief._pose), belief.joint_covariance)
        step = self._transition(belief, increment, dt)  # type: ignore[arg-type]
        broadcast_batches({"belief": belief.batch_shape, "std": step.noise.shape[:-2]})
        covariance = sandwich(step.jacobian, belief.joint_covariance) + step.noise
        predicted = belief._with(step.pose, covariance, extras=step.extras)
        return predicted._expand(predicted.batch_shape), step.jacobian

    @full_precision
    def forward(
        self, belief: Belief, increment: Increments = None, *, dt: Tensor | float | None = None
    ) -> Belief:
        """Predict one step, from an ``increment`` (``pypose.SE3`` ``[...]``) or over ``dt`` ``[...]`` (s)."""
        if quick := self._quick(belief, increment, dt):
            return quick
        check_belief("belief", belief)
        step = Increment._read("increment", increment, belief.joint_covariance)
        interval, shapes = as_interval(dt, belief.joint_covariance), {"belief": belief.batch_shape}
        if step is not None:
            shapes["increment"] = step.batch_shape
        broadcast_batches(shapes | {"dt": torch.Size() if interval is None else interval.shape})
        if checking_values():
            belief._validate("belief")
            if step is not None:
                step._validate("increment")
            if interval is not None:
                require_interval(interval)
        predicted = self._advance(self.augment(belief._alone()), step, interval)[0]
        if belief.twin is None:
            return predicted
        return predicted._replace(twin=self._advance(belief.twin, step, interval)[0])


def augmented(layer: object, belief: Belief) -> Belief:
    """Let a layer, built in or a user's, add its states."""
    return layer.augment(belief) if hasattr(layer, "augment") else belief
