"""One tracker with its inputs, as a chain of factors that can be linearised anywhere."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._engine import batched, kernel_policy
from torch6d._linalg import cholesky, dot, join, whiten
from torch6d.filters._backends._execute import plain_torch
from torch6d.filters._belief import Belief, pad_identity
from torch6d.filters._chains import flatten_layers
from torch6d.filters._core._residuals import Residuals, Sensor
from torch6d.filters._inputs import Inputs
from torch6d.filters._layers import has_hooks, runs_its_step
from torch6d.filters._motion import MotionPrediction, RandomWalk
from torch6d.filters._solver._motion import Dynamics, linearize_motion, traced
from torch6d.filters._solver._sensors import sensors_of
from torch6d.lie import _se3 as se3
from torch6d.radio._robust import CORE_LEVEL, chi_square_limits, robust_loss

_retract = batched(1, 1)(se3.retract)


class Trajectory(NamedTuple):
    """The states of ``B`` tracks, from the prior's step on."""

    pose: Tensor  # [B, T + 1, 7]
    extras: Tensor  # [B, T + 1, N − 6]

    @classmethod
    def of(cls, first: Belief, track: Belief) -> "Trajectory":
        """From a belief ``[...]``, and the beliefs ``[..., T]`` that follow it."""
        *batch, steps = track.batch_shape

        def joined(start: Tensor, rest: Tensor) -> Tensor:
            parts = start.expand(*batch, -1)[..., None, :], rest.expand(*batch, steps, -1)
            return torch.cat(parts, -2).detach().unsqueeze(0).flatten(0, -3)

        return cls(se3.normalize(joined(first._pose, track._pose)), joined(first._extras, track._extras))

    def moved(self, deviations: Tensor) -> "Trajectory":
        """By ``[B, T + 1, N]``."""
        deviations = deviations.to(self.pose)
        return Trajectory(_retract(self.pose, deviations[..., :6]), self.extras + deviations[..., 6:])


class Measured(NamedTuple):
    """All sensors' rows ``[B, T, row]``, with unit noise."""

    rows: Tensor  # [..., N]
    values: Tensor
    weights: Tensor  # the roots of those that the loss and the gate give; 0 where nothing is measured
    cost: Tensor  # [B]
    residuals: list[Residuals]  # each sensor's own
    direct: Tensor | None = None  # the part of the squared weights that blockage gives

    @property
    def choices(self) -> list[Tensor | None]:
        return [each.choice for each in self.residuals]


class Start(NamedTuple):
    """The prior as ``values + rows·δ = unit noise``, ``[B, N]`` and ``[B, N, N]``."""

    values: Tensor
    rows: Tensor


@batched(1, 1)
def _error(reference: Tensor, pose: Tensor) -> tuple[Tensor, Tensor]:
    twist = se3.local(reference, pose)
    return twist, se3.right_jacobian_inverse(twist)


def linearize_prior(prior: Belief, pose: Tensor, extras: Tensor) -> Start:
    twist, slope = _error(prior._pose.double(), pose.double())
    error = join([twist, (extras - prior._extras).double()], -1, 1)
    root = cholesky(prior.joint_covariance.double())
    return Start(whiten(root, error[..., None])[..., 0], whiten(root, pad_identity(slope, error.shape[-1])))


def _weigh(sensor: Sensor, found: Residuals) -> tuple[Tensor, Tensor]:
    """Each group's cost, and the root of its weight, besides any blockage's. Beyond the gate the cost is constant."""
    weighted, more = (
        (found.values * found.direct.weight, found.direct.cost) if found.direct else (found.values, 0)
    )
    squared, rank, most = dot(weighted, found.values), found.rank.long(), found.values.shape[-1]
    if sensor.gate is None and sensor.loss == "none":
        return squared + more, torch.ones_like(squared)
    limit, core = (
        squared.new_tensor(chi_square_limits(level, most))[rank] for level in (sensor.gate, CORE_LEVEL)
    )
    cost, weight = robust_loss(sensor.loss, torch.minimum(squared, limit), core)
    return cost + more, weight.sqrt() * (squared <= limit)


class Chain:
    """The last states may be constants: those of ``RandomWalk`` layers without noise. They need no sweep.

    Args:
        inputs: as the tracker has read them.
        seen: the filter's beliefs ``[..., T + 1]``, for models that read a covariance or a memory.
    """

    def __init__(self, tracker: Any, inputs: Inputs, seen: Belief | None = None) -> None:
        self.update, self.inputs, self.prior = tracker.update, inputs, inputs.prior
        self.layers, self.backend = flatten_layers(tracker.predict), tracker.backend
        if any(has_hooks(module) for module in tracker.modules()):
            self.backend = "reference"
        self._seen = inputs.prior[..., None] if seen is None else seen
        self.shape = inputs.shape if seen is None else torch.Size([*seen.batch_shape[:-1], inputs.shape[-1]])
        self._moving = list(self.prior.states)
        is_built_in = all(
            runs_its_step(layer) and not isinstance(layer, MotionPrediction) for layer in self.layers
        )
        while is_built_in and not inputs.process_std and self._ends_with_constant():
            del self.layers[-1], self._moving[-1]
        self.size = self.prior.states[self._moving[-1]].stop if self._moving else 6

    def _ends_with_constant(self) -> bool:
        last, names = self.layers[-1], [getattr(layer, "name", None) for layer in self.layers[:-1]]
        if (
            type(last) is not RandomWalk
            or not names
            or self._moving[-1:] != [last.name]
            or last.name in names
        ):
            return False
        return not last.std.requires_grad and not last.std.any()

    def with_last_constants(self, trajectory: Trajectory) -> Trajectory:
        """A filter's estimates of them change, and no factor would bring those together."""
        extras = trajectory.extras.clone()
        extras[..., self.size - 6 :] = trajectory.extras[:, -1:, self.size - 6 :]
        return trajectory._replace(extras=extras)

    def _beliefs(self, trajectory: Trajectory, *, after: bool, moving: bool = False) -> Belief:
        """``[..., T]``, at the end of each step or at its start; with ``moving``, without the constants."""
        seen, size = self._seen, self.size if moving else self.prior.joint_covariance.shape[-1]
        written = (
            [name for layer in self.layers for name in getattr(layer, "_memory_sizes", ())] if after else []
        )

        def at(value: Tensor, is_later: bool, dims: int = 1) -> Tensor:
            steps = value.shape[-1 - dims]
            return value if steps == 1 else value.narrow(-1 - dims, int(is_later), steps - 1)

        pose, extras = (at(part, after).reshape(*self.shape, part.shape[-1]) for part in trajectory)
        fields = {"pose": pose, "covariance": at(seen.joint_covariance, after, 2)[..., :size, :size]}
        states = self.prior._static and self.prior._static[: len(self._moving) if moving else None]
        found = Belief._build(
            fields | {"extras": extras[..., : size - 6] if states else None}, states or None
        )
        for name, value in seen.memory.items():
            found = found.with_memory(name, at(value, name in written))
        return found

    def _flat(self, value: Tensor, dims: int) -> Tensor:
        event = value.shape[value.ndim - dims :]
        return (
            value.expand(*self.shape, *event)
            .reshape(self.shape[:-1].numel(), self.shape[-1], *event)
            .double()
        )

    def _context(self) -> Any:
        return kernel_policy("always" if self.backend in ("auto", "fused") else "never")

    @cached_property
    def sensors(self) -> list[Sensor]:
        with self._context(), unchecked():
            return sensors_of(self.update, self.inputs.measurements, self.prior, self.backend)

    @cached_property
    def _steps(self) -> Any:
        if not all(map(runs_its_step, self.layers)):
            return None
        inputs, prior = self.inputs, self.prior
        steps = [
            traced(
                layer._noisy_step(prior, inputs.increments, inputs.dt, inputs.std_of(i)), prior, self.backend
            )
            for i, layer in enumerate(self.layers)
        ]
        return None if any(step is None for step in steps) else steps

    def dynamics(self, trajectory: Trajectory) -> Dynamics:
        before, after = (self._beliefs(trajectory, after=after, moving=True) for after in (False, True))
        with self._context(), unchecked(), plain_torch():
            found = linearize_motion(self.layers, self._steps, self.inputs, before, after)
        return Dynamics(*map(self._flat, found, (2, 2, 1)))

    def measured(self, trajectory: Trajectory, choices: Sequence[Tensor | None] = ()) -> Measured:
        """With ``choices``, of those candidates."""
        beliefs, size = self._beliefs(trajectory, after=True), self.prior.joint_covariance.shape[-1]
        with self._context(), unchecked(), plain_torch():
            found = [each.at(beliefs, choices[i] if choices else None) for i, each in enumerate(self.sensors)]
        zero, parts = beliefs.position.new_zeros(1, 1), []
        sensors = self.sensors or [Sensor(lambda *_: found[0])]
        for sensor, own in zip(sensors, found or [Residuals(zero[..., None], zero, zero[0])], strict=True):
            cost, weight = _weigh(sensor, own)
            weight = (weight * (own.rank > 0))[..., None].expand_as(own.values)
            if (active := self.inputs.active) is not None:
                cost, weight = cost * active[..., None], weight * active[..., None, None]
            rows = (
                own.rows
                if own.rows.shape[-1] == size
                else torch.nn.functional.pad(own.rows, (0, size - own.rows.shape[-1]))
            )
            flat = [
                self._flat(part, dims).flatten(2, 3)
                for part, dims in ((rows, 3), (own.values, 2), (weight, 2))
            ]
            parts.append([*flat, self._flat(cost, 1)])
        rows, values, weights, costs = (
            torch.cat(each, 2) if len(each) > 1 else each[0] for each in zip(*parts, strict=True)
        )
        if not any(own.direct for own in found):
            return Measured(rows, values, weights, costs.sum((1, 2)), found)
        shares = [own.direct.weight if own.direct else torch.ones_like(own.values) for own in found]
        direct = torch.cat([self._flat(each, 2).flatten(2) for each in shares], 2)
        return Measured(rows, values, weights * direct.sqrt(), costs.sum((1, 2)), found, direct)

    def reweighing_cost(self, before: Measured, after: Measured) -> Tensor:
        """``[B]``, the part of the cost ``after`` a step that comes from new weights for blockage.

        A blocked range does not pull, so the steps descend no density. Each lowers the cost at the weights before it.
        """
        total = torch.zeros_like(after.cost)
        for sensor, old, new in zip(self.sensors, before.residuals, after.residuals, strict=True):
            if new.direct:
                cost = _weigh(sensor, new)[0] - _weigh(sensor, new._replace(direct=old.direct))[0]
                cost = cost if self.inputs.active is None else cost * self.inputs.active[..., None]
                total = total + self._flat(cost, 1).sum((1, 2))
        return total

    def links(self, trajectory: Trajectory) -> Tensor:
        """``[B, T, row]``: each row's link, or 0 for a sensor that has none."""
        beliefs = self._beliefs(trajectory, after=True)
        with self._context(), unchecked():
            shapes = [sensor.at(beliefs, None).values for sensor in self.sensors]
        parts = [
            0 * own if each.links is None else each.links[..., None].expand_as(own)
            for each, own in zip(self.sensors, shapes, strict=True)
        ]
        return torch.cat([self._flat(part, 2).flatten(2) for part in parts], 2).long()

    def start(self, trajectory: Trajectory) -> Start:
        pose, extras = (part[:, 0].reshape(*self.shape[:-1], part.shape[-1]) for part in trajectory)
        with self._context():
            values, rows = linearize_prior(self.prior, pose, extras)
        return Start(values.reshape(len(trajectory.pose), -1), rows.reshape(-1, *rows.shape[-2:]))
