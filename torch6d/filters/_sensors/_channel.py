"""The update straight from ranges and directions."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import pypose as pp
from scipy.special import chdtr
from torch import Tensor

from torch6d._checks import (
    check_alike,
    check_count,
    check_positive,
    check_probability,
    check_real,
    checking_values,
    require,
    widened,
)
from torch6d._options import optional
from torch6d.filters._belief import Belief
from torch6d.filters._core._charts import INVARIANT, SCREW
from torch6d.filters._core._eager import EagerCore
from torch6d.filters._core._residuals import Sensor
from torch6d.filters._core._step import Field, Lookup, Model, Step
from torch6d.filters._layers import Update
from torch6d.filters._reflections._layer import Reflections
from torch6d.filters._sensors._blockage import Blockage, check_loss, split_loss
from torch6d.filters._sensors._channel_eager import update_in_pytorch
from torch6d.filters._sensors._channel_kernel import ChannelWriter
from torch6d.filters._sensors._channel_residuals import channel_sensor
from torch6d.filters._sensors._gate import GATE_OPTIONS, as_settings, read_limits
from torch6d.filters._sensors._offsets import Offsets, places_in
from torch6d.filters._sensors._paths import Limits
from torch6d.lie import Poses
from torch6d.radio._layout import Layout
from torch6d.radio._robust import CORE_LEVEL, chi_square_limits

_MEASURED = "parameters", "information", "valid", "kind"


@dataclass(frozen=True)
class ChannelModel(Model):
    loss: str
    has_scale: bool
    has_angles: bool
    is_invariant: bool = False

    reports = ("log_likelihood", "nis", "dof", "choice", "rejected", "link_nis", "weight", "contradicts")

    def run(self, core: Any) -> None:
        tables = [read_limits(core, name, 7) for name in ("gate", "narrowest", "core")]
        limits = Limits(tables[0], tables[1], tables[2], core.number("clutter_cost"))
        offsets, chart = Offsets(self.has_scale, self.has_angles), INVARIANT if self.is_invariant else SCREW
        if isinstance(core, EagerCore):
            update_in_pytorch(core, self.loss, offsets, limits, chart)
        else:
            ChannelWriter(core, self.loss, offsets, limits, chart).write()

    def sensor(self, step: Step, belief: Belief, gate: float | None) -> Sensor:
        return channel_sensor(step, belief, Offsets(self.has_scale, self.has_angles), self.loss, gate)


def _check_reflections(name: str, value: object) -> Reflections | None:
    if not isinstance(value, bool | Reflections | None):
        raise TypeError(f"{name} must be True, False or a torch6d.Reflections, got {type(value).__name__}")
    return Reflections() if value is True else value or None


class ChannelUpdate(Update):
    """Updates from a ``ChannelMeasurement``: any subset of range, departure and arrival, on any links.

    On each link it takes the likeliest candidate inside the gate, or none. A candidate that is clearly
    longer than another on its link counts as 100 times less likely to be direct.

    It acts on the states of ``Clock``, and on those that ``RandomWalk`` lists. For anchors that move, or differ
    between tracks, see ``ChannelMeasurement.with_anchors``.

    Besides ``log_likelihood``, ``nis`` and ``dof``, the diagnostics hold for each link ``[..., link]``:
    ``choice`` (the candidate used, or −1), ``rejected``, ``link_nis``, ``weight``, and ``contradicts``
    (too short a path, the wrong side of an array, or a rejection that blockage cannot explain).

    Args:
        anchor_poses: ``pypose.SE3`` ``[anchor]``, array to world, or ``lie.Poses`` to learn them.
        panel_poses: ``pypose.SE3`` ``[panel]``, array to body; by default one panel at the origin.
        gate: the share of direct paths that the gate lets through, or None for no gate.
        narrowest_gate: for dense multipath. As the predicted range grows less certain than the measured
            one, as in an outage, the gate narrows, down to this share.
        clutter_density: the likelihood of a rejected link, for each measured dimension (1/m or 1/rad). By
            default it has a heavy-tailed density, so that rejecting links never pays.
        loss: ``"none"``, ``"huber"`` or ``"cauchy"``. The robust ones are quadratic for 99% of Gaussian errors.
            Or a ``Blockage``, for ranges that may be too long.
        max_iterations: how often to linearise and reweigh.
        tolerance: the length of a step (m and rad) at which a track stops iterating.
        noise_scale: ``[..., 2]``, factors on the standard deviations of ranges and of directions. Each track may
            have its own, to try many noise levels on one measurement; an ``nn.Parameter`` is learned. An
            infinite factor leaves that part out.
        reflections: True or a ``Reflections``, to track the other candidates too, inside a ``Tracker``. ``gate``,
            ``loss`` and ``noise_scale`` then hold for every path, and the other options have no part. The diagnostics
            add each link's number of ``reflections`` used; and for each candidate its ``label`` (0 direct, 1 a known
            wavefront, 2 new after one bounce, 3 new otherwise), its ``wavefront``'s slot, and ``single_bounce``.
        invariant: keep the covariance in place in the world when the pose is corrected, as the right-invariant filter
            does. With odometry and too few anchors, the filter then does not seem to learn the turn about them.
    """

    _OPTIONS: ClassVar = GATE_OPTIONS | {
        "loss": check_loss,
        "narrowest_gate": optional(check_probability),
        "clutter_density": optional(check_positive),
        "noise_scale": optional(lambda name, value: check_real(name, widened(value), 2)),
        "reflections": _check_reflections,
        "max_iterations": check_count,
        "tolerance": partial(check_positive, allow_zero=True),
    }
    _FIXED = ("anchor_poses", "panel_poses")
    reflections: Reflections | None
    invariant = False  # in a pickle of an earlier release

    def __init__(
        self,
        anchor_poses: pp.LieTensor | Poses,
        panel_poses: pp.LieTensor | Poses | None = None,
        *,
        gate: float | None = 0.9999,
        narrowest_gate: float | None = None,
        clutter_density: float | None = None,
        loss: str | Blockage = "none",
        max_iterations: int = 1,
        tolerance: float = 1e-3,
        noise_scale: Tensor | None = None,
        reflections: bool | Reflections = False,
        invariant: bool = False,
    ) -> None:
        super().__init__()
        self.layout, self.loss, self.clutter_density = (
            Layout(anchor_poses, panel_poses),
            loss,
            clutter_density,
        )
        self.gate, self.narrowest_gate = gate, narrowest_gate
        self.max_iterations, self.tolerance, self.invariant = max_iterations, tolerance, invariant
        self.noise_scale, self.reflections = noise_scale, reflections  # type: ignore[assignment]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_narrow_limits" in state:  # pickled by version 0.1, which kept only the quantiles
            state["narrowest_gate"] = state["gate"] and float(chdtr(1, state.pop("_narrow_limits")[1]))
        super().__setstate__(state)
        for name in ("noise_scale", "reflections"):
            if not hasattr(self, name):
                setattr(self, name, None)

    def _check_values(self, measurement: Any, name: str) -> None:
        self.layout.check(name, measurement)
        if (scale := self.noise_scale) is not None and checking_values():
            require("noise_scale", scale > 0, "must be positive")

    def _lookup(self, measurement: Any) -> Lookup | None:
        if "anchor_pose" in measurement._fields:
            return None
        tables = dict(
            zip(("anchors", "panels", "link"), self.layout.by_pair(measurement.parameters), strict=True)
        )
        return Lookup((measurement.anchor, measurement.panel), tables)

    def _step(self, belief: Belief, measurement: Any, name: str) -> Step:
        if self.reflections is not None:
            raise TypeError(
                "reflections need a Tracker, which keeps their hypotheses; use tracker.step for one step"
            )
        return self._direct_step(belief, measurement, name)

    def _direct_step(self, belief: Belief, measurement: Any, name: str) -> Step:
        self.layout.check(name, measurement, values=False)
        check_alike(name, measurement.parameters, "belief", belief.joint_covariance)
        places = places_in(belief, self.layout.links)
        anchors, panels = self.layout.ends(measurement)
        fields = {
            **{key: Field(measurement._fields[key], measurement._event_dims(key)) for key in _MEASURED},
            **{"anchors": Field(anchors, 2), "panels": Field(panels, 2)},
            "link": Field(self.layout.link_index(measurement), 1),
        }
        like = measurement.parameters
        scale = like.new_ones(2) if self.noise_scale is None else self.noise_scale.to(like)
        fields["noise_scale"] = Field(scale, 1, False)
        loss, blockage = split_loss(self.loss, like)
        if blockage and self.reflections is not None:
            raise ValueError("reflections explain the long paths themselves; give a loss other than Blockage")
        narrowest = self.gate and min(self.gate, self.narrowest_gate or self.gate)
        levels = {"gate": self.gate, "narrowest": narrowest, "core": CORE_LEVEL}
        settings = as_settings(**{key: chi_square_limits(level) for key, level in levels.items()}) | {
            "links": measurement.valid.shape[-2],
            "candidates": measurement.valid.shape[-1],
            "max_iterations": self.max_iterations,
            "tolerance": self.tolerance,
            "clutter_cost": math.inf if self.clutter_density is None else -2 * math.log(self.clutter_density),
            **places,
        }
        model = ChannelModel(loss, places["range_scale"] > 0, places["angle_error"] > 0, bool(self.invariant))
        return Step(model, fields | blockage, settings)
