"""The core in PyTorch."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch6d._checks import broadcast_batches, can_stop_early
from torch6d._engine import substituting
from torch6d._linalg import block_matrix, eye, inverse, matvec, sandwich, symmetrize
from torch6d.filters._belief import Belief, Diagnostics
from torch6d.filters._core._linear import absorb_rows, as_correction
from torch6d.filters._core._step import States, Step
from torch6d.filters._core._transition import Transition
from torch6d.filters._core._user import UserFunction
from torch6d.lie import _se3 as se3


class EagerCore:
    """Runs a step. Its results are ``belief``, ``diagnostics`` for an update, and ``jacobian`` for a prediction."""

    def __init__(self, step: Step, belief: Belief) -> None:
        self.batch = broadcast_batches(
            {"belief": belief.batch_shape, **{name: field.batch_shape for name, field in step.fields.items()}}
        )
        self.settings, self._fields = step.settings, step.fields
        self.belief = belief._with(se3.normalize(belief._pose), symmetrize(belief.joint_covariance))
        self.pose, self.pose_covariance = self.belief._pose, self.belief.covariance
        self.jacobian = self.axes = eye(belief.joint_covariance.shape[-1], self.pose)
        self.reports: dict[str, Tensor] = {}
        step.model.run(self)
        self.belief = self.belief._expand(self.batch)

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(**self.reports)

    def has(self, field: str) -> bool:
        return field in self._fields

    def read(self, field: str, *shape: int, default: Any = None) -> Any:
        if field in self._fields or default is None:
            return self._fields[field].value
        return (
            torch.ones((), dtype=torch.bool, device=self.pose.device)
            if default is True
            else default(self.pose)
        )

    def number(self, setting: str) -> float:
        return self.settings[setting]

    def zeros(self, *shape: int) -> Tensor:
        return self.pose.new_zeros((*self.batch, *shape))

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def call_for_each(self, function: UserFunction, *arguments: Any) -> Any:
        fields = {name: self.read(name) for name, _ in function.shapes}
        if not function.captured:
            return function.over(self.batch, *arguments, fields)  # type: ignore[call-arg]
        given = [self.read(f"captured {i}").reshape(value.shape) for i, value in enumerate(function.captured)]
        with substituting(function.captured, given):
            return function.over(self.batch, *arguments, fields)  # type: ignore[call-arg]

    def iterate(self, body: Callable[[Any], Any], state: Any, most: str) -> Any:
        for _ in range(int(self.settings[most])):
            state = body(state)
            if can_stop_early(state.done):
                break
        return state

    def check(self, is_sound: Callable[..., Tensor], *arguments: Any) -> None:
        pass

    def _selection(self, states: States) -> Tensor:
        return torch.cat([self.axes[:6], *[self.axes[self.belief.states[name]] for name, _ in states]])

    def means(self, states: States) -> Tensor:
        return matvec(self._selection(states)[6:, 6:], self.belief._extras)

    def propagate(self, states: States, transition: Transition) -> None:
        pose, extras, self.jacobian, noise = transition
        if states != (self.belief._static or ()):
            own = self._selection(states)
            rest = self.axes - own.mT @ own
            extras = matvec(rest[6:, 6:], self.belief._extras) + matvec(own[6:, 6:].mT, extras)
            self.jacobian, noise = rest + own.mT @ self.jacobian @ own, own.mT @ noise @ own
        covariance = sandwich(self.jacobian, self.belief.joint_covariance) + noise
        self.belief = self.belief._with(pose, covariance, extras=extras if self.belief.states else None)

    def diffuse(self, state: str, variance: Callable[..., Tensor], *arguments: Any, **fields: str) -> None:
        values: Mapping[str, Tensor] = {key: self.read(name) for key, name in fields.items()}
        added = (
            variance(*[value[..., None] for value in arguments], **values)
            @ self.axes[self.belief.states[state]]
        )
        self.belief = self.belief._with(self.pose, self.belief.joint_covariance + torch.diag_embed(added))

    def correct_pose(self, correction: Tensor, covariance: Tensor) -> None:
        if self.belief.states:
            joint = self.belief.joint_covariance
            regression = joint[..., 6:, :6] @ inverse(self.pose_covariance)
            lift = block_matrix([[self.axes[:6, :6]], [regression]])
            unexplained = joint[..., 6:, 6:] - sandwich(regression, self.pose_covariance)
            correction = matvec(lift, correction)
            covariance = sandwich(lift, covariance) + nn.functional.pad(unexplained, (6, 0, 6, 0))
        self.belief = self.belief.corrected(correction, covariance)

    def replace_pose(self, pose: Tensor, covariance: Tensor) -> None:
        if self.belief.states:
            self.correct_pose(*as_correction(self.pose, pose, covariance))
        else:
            self.belief = self.belief._with(pose, covariance)

    def spread(self, rows: Tensor) -> Tensor:
        return sandwich(rows, self.belief.joint_covariance)

    def correct_by(self, rows: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        correction, covariance, nis, log_gain = absorb_rows(self.belief.joint_covariance, rows, values)
        self.belief = self.belief.corrected(correction, covariance)
        return nis, log_gain

    def report(self, **values: Tensor) -> None:
        self.reports |= {name: value.expand(self.batch) for name, value in values.items()}
