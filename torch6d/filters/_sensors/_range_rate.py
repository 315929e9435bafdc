"""The update from range rates, as a Doppler shift gives them."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_real, require, widened
from torch6d._engine import batched, linearize
from torch6d._linalg import cross, dot, eye, matvec
from torch6d.filters._belief import Belief
from torch6d.filters._core._residuals import Residuals, Sensor
from torch6d.filters._core._step import Core, Field, Model, States, Step
from torch6d.filters._core._transition import State
from torch6d.filters._layers import Update
from torch6d.filters._measurement import Measurement
from torch6d.filters._sensors._gate import GATE_OPTIONS, as_settings, gated_update, read_limits, whiten_apart
from torch6d.lie import Poses
from torch6d.radio._geometry import COINCIDENT
from torch6d.radio._layout import Layout
from torch6d.radio._robust import chi_square_limits


def range_rate(state: State, anchor: Tensor, lever: Tensor, twist: Tensor) -> Tensor:
    """``twist`` is the measured one, for a belief that has no velocity."""
    if "velocity" in state and "twist" not in state:
        velocity = state["velocity"]
    else:
        has_own = "twist" in state
        linear, angular = (state["twist"] if has_own else twist).split(3, -1)
        velocity = matvec(state.rotation, linear + cross(angular, lever))
    line = state.position + matvec(state.rotation, lever) - anchor
    rate = dot(line, velocity) * (dot(line, line) + COINCIDENT**2).rsqrt()
    return rate + state["clock"][..., 1] if "clock" in state else rate


def _linearized(
    states: States, pose: Tensor, means: Tensor, zero: Tensor, ends: Any, rate: Tensor, std: Tensor
) -> Any:
    def residual(error: Tensor) -> tuple[Tensor, ...]:
        expected = range_rate(State(pose, means, states, error), *ends)
        return ((torch.where(rate.isnan(), 0.0, rate) - expected)[..., None],)

    return *linearize(residual, zero), std[..., None], ~rate.isnan()[..., None]


@batched(1, 1, 1, 1, 1, 1, 0, 0)
def _residuals(
    pose: Tensor, means: Tensor, zero: Tensor, *link: Tensor, states: States
) -> tuple[Tensor, ...]:
    rows, values, _, rank = whiten_apart(*_linearized(states, pose, means, zero, link[:3], *link[3:]))
    return rows, values, rank


@dataclass(frozen=True)
class RangeRateModel(Model):
    states: States
    loss: str
    has_gate: bool

    reports = ("log_likelihood", "nis", "dof")

    def run(self, core: Core) -> None:
        zero = core.zeros(6 + sum([size for _, size in self.states]))
        gate = read_limits(core, "gate", 1) if self.has_gate else None
        twist = core.read("twist", 6) if core.has("twist") else core.zeros(6)

        def absorb(link: Any) -> tuple[Any, ...]:
            ends = core.read_part("anchors", link, 3), core.read_part("levers", link, 3), twist
            given = (
                core.pose,
                core.means(self.states),
                zero,
                ends,
                core.read_part("rate", link),
                core.read_part("std", link),
            )
            found = gated_update(core, core.call(_linearized, self.states, *given), self.loss, gate)
            return tuple([found[name] for name in self.reports])

        core.report(**dict(zip(self.reports, core.for_each("links", absorb, sums=3), strict=True)))

    def sensor(self, step: Step, belief: Belief, gate: float | None) -> Sensor:
        given = {name: field.value for name, field in step.fields.items()}
        axes = eye(belief.joint_covariance.shape[-1], belief.joint_covariance)
        lift = torch.cat([axes[:6], *[axes[belief.states[name]] for name, _ in self.states]])
        twist = given.get("twist", axes.new_zeros(6))[..., None, :]
        link = given["anchors"], given["levers"], twist, given["rate"], given["std"]

        def at(beliefs: Belief, _: Tensor | None) -> Residuals:
            zero = axes.new_zeros(len(lift)).expand(*beliefs.batch_shape, int(step.settings["links"]), -1)
            # The first entry stands in for none, which a kernel could not read.
            means = (beliefs._extras @ lift[6:, 6:].mT if self.states else zero[..., 0, :1])[..., None, :]
            rows, values, rank = _residuals(
                beliefs._pose[..., None, :], means, zero, *link, states=self.states
            )
            return Residuals(rows @ lift, values, rank)

        return Sensor(at, self.loss, gate)


class RangeRateUpdate(Update):
    """Updates from how fast each link grows. The belief needs a ``"twist"`` or a ``"velocity"``; with odometry,
    which has neither, the measurement must hold the body's ``twist`` ``[..., 6]`` (m/s, rad/s).

    Its ``Measurement`` holds ``range_rate`` (m/s) and ``std``, each ``[..., link]``, and perhaps ``anchor`` and
    ``panel``, as for ``ChannelMeasurement``. A rate that is NaN, or whose ``std`` is infinite, is not measured. A
    clock's drift adds to every rate. Anchors are taken to stand still, and a panel's turning about the body counts
    only with a ``"twist"``.

    Args:
        anchor_poses, panel_poses, gate, loss: as for ``ChannelUpdate``.
    """

    _OPTIONS: ClassVar = GATE_OPTIONS
    _FIXED = ("anchor_poses", "panel_poses")

    def __init__(
        self,
        anchor_poses: pp.LieTensor | Poses,
        panel_poses: pp.LieTensor | Poses | None = None,
        *,
        gate: float | None = 0.9999,
        loss: str = "none",
    ) -> None:
        super().__init__()
        self.layout, self.gate, self.loss = Layout(anchor_poses, panel_poses), gate, loss

    def _read(self, measurement: Any, name: str) -> tuple[Tensor, Tensor, Tensor]:
        """The rates, NaN where masked, and each link's anchor and panel."""
        if not isinstance(measurement, Measurement):
            raise TypeError(f"{name} must be a torch6d.Measurement, got {type(measurement).__name__}")
        rate, fields = check_real(f"{name}.range_rate", measurement.range_rate, None), measurement._fields
        check_real(f"{name}.std", widened(measurement.std), rate.shape[-1])
        if "valid" in fields:
            rate = torch.where(
                fields["valid"] if measurement._event_dims("valid") else fields["valid"][..., None],
                rate,
                torch.nan,
            )
        order = torch.arange(rate.shape[-1], device=rate.device)
        return rate, fields.get("anchor", order), fields.get("panel", 0 * order)

    def _check_values(self, measurement: Any, name: str) -> None:
        rate, anchor, panel = self._read(measurement, name)
        for kind, index, count in (
            ("anchor", anchor, self.layout.anchors),
            ("panel", panel, self.layout.panels),
        ):
            require(
                f"{name}.{kind}",
                (index >= 0) & (index < count),
                f"is not among the {count} {kind}s",
                ~rate.isnan(),
            )
        require(f"{name}.range_rate", ~rate.isinf(), "is infinite")
        require(f"{name}.std", measurement.std > 0, "must be positive", ~rate.isnan())

    def _step(self, belief: Belief, measurement: Any, name: str) -> Step:
        like, (rate, anchor, panel) = belief.joint_covariance, self._read(measurement, name)
        states = tuple(
            [pair for pair in (("twist", 6), ("velocity", 3), ("clock", 2)) if pair[0] in belief.states]
        )
        needs_twist = states[:1] in ((), (("clock", 2),))
        if needs_twist and "twist" not in measurement._fields:
            raise ValueError(
                "a range rate needs the state 'twist' or 'velocity', which this motion model lacks, or a twist "
                f"in {name}"
            )
        for state, size in states:
            belief._require_size(state, size)
        anchors, panels = self.layout.look_up(anchor, panel, like)
        fields = {"rate": Field(rate.to(like), 1), "std": Field(measurement.std.to(like), 1)}
        fields |= {"anchors": Field(anchors[..., :3], 2), "levers": Field(panels[..., :3], 2)}
        if needs_twist:
            fields["twist"] = Field(check_real(f"{name}.twist", measurement.twist, 6).to(like), 1)
        settings = {"links": rate.shape[-1], **as_settings(gate=chi_square_limits(self.gate, 1))}
        return Step(RangeRateModel(states, self.loss, self.gate is not None), fields, settings)
