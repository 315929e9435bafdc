"""What a simulation needs: a scene, a route and the noise."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import pypose as pp
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch6d._checks import check_choice, check_count, check_positive
from torch6d._limits import MAX_STEPS
from torch6d.io import Trajectory
from torch6d.lie import _se3 as se3
from torch6d.lie import from_paper_velocity, pose_from_euler
from torch6d.lie._boundary import strip, wrap
from torch6d.radio import Scene, planar_array
from torch6d.simulation._factory import IndoorFactory
from torch6d.simulation._placement import place_anchors
from torch6d.simulation._random import Streams
from torch6d.simulation._vehicle import draw_routes

TRACKING_POWER_DBM = 5.0
PROCESS_STD = (0.02,) * 3 + (0.005,) * 3
PRIOR_STD = (0.3,) * 3 + (0.05,) * 3
SERVING_ANCHORS = 4
FACTORY_POWER_DBM, FACTORY_STEPS, FACTORY_STEP_S = -15.0, 120, 0.5

# Steps, body velocity (m/s) and body turn rate (rad/s).
Segment = tuple[int, Sequence[float], Sequence[float]]


def route_from_segments(start: pp.LieTensor, step_s: float, segments: Sequence[Segment]) -> Trajectory:
    """As in the paper, each step turns first, and then moves along the new body axes."""
    counts, velocity, turn_rate = (
        torch.tensor(part, dtype=torch.float64) for part in zip(*segments, strict=True)
    )
    increments = strip(from_paper_velocity(velocity, -turn_rate, step_s)).repeat_interleave(counts.long(), 0)
    poses = torch.cat([strip(start)[None], se3.accumulate(strip(start), increments)])
    return Trajectory(torch.arange(len(poses)) * round(step_s * 1e9), wrap(poses))


def paper_route() -> Trajectory:
    """The start pose and the paper's 120 steps of 0.5 s."""
    velocities = (0.5, 0, 0), (0, 0.5, 0), (-0.5, 0, 0.5), (0.5, 0.5, 0), (0, -0.5, 0), (-0.5, 0, -0.5)
    turns = (1, 0, 1, 0, 1, 1)
    segments = [(20, v, (0, 0, turn * math.pi / 4)) for v, turn in zip(velocities, turns, strict=True)]
    start = pose_from_euler([-5, -5, 0], [math.radians(20), math.radians(-30), 0])
    return route_from_segments(start, 0.5, segments)


def vehicle_route(factory: IndoorFactory, steps: int, step_s: float) -> Trajectory:
    """The route of the first run of seed 0, which stands for those of all runs."""
    time_ns = torch.arange(steps + 1) * round(step_s * 1e9)
    return Trajectory(time_ns, wrap(draw_routes(factory, time_ns.diff().double() / 1e9, Streams(0, [0]))[0]))


def _checked_positions(points: Iterable[Iterable[float]]) -> tuple[tuple[float, ...], ...]:
    complaint = f"scatterers must be a count, or positions of three finite numbers each, got {points!r}"
    try:
        positions = tuple(tuple(map(float, point)) for point in points)
    except (TypeError, ValueError):
        raise ValueError(complaint) from None
    if any(len(point) != 3 or not all(map(math.isfinite, point)) for point in positions):
        raise ValueError(complaint)
    return positions


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """What goes wrong on the links, at each step independently.

    Args:
        blockage: the share of links with no path.
        outliers: the share of the other links on which a reflection replaces the direct path.
        clock_drift_m_s: the standard deviation of the clock's drift; above 0, the clock is unknown.
        outage_s: a start and an end, in seconds along the route, between which nothing is heard.
        scatterers: reflections beside the direct path in the received samples, at half its free-space gain: how
            many random points each link has, or the positions (m) of fixed ones that all links share.
    """

    blockage: float = 0.0
    outliers: float = 0.0
    clock_drift_m_s: float = 0.0
    outage_s: tuple[float, float] | None = None
    scatterers: int | Sequence[Sequence[float]] = 0

    def __post_init__(self) -> None:
        for name in ("blockage", "outliers"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be a share from 0 to 1, got {getattr(self, name)!r}")
        check_positive("clock_drift_m_s", self.clock_drift_m_s, allow_zero=True)
        if isinstance(self.scatterers, Iterable):
            object.__setattr__(self, "scatterers", _checked_positions(self.scatterers) or 0)
        else:
            check_count("scatterers", self.scatterers, least=0)
        if self.outage_s is not None and not self.outage_s[0] < self.outage_s[1]:
            raise ValueError(f"outage_s must be a start and a later end, got {self.outage_s!r}")

    @property
    def _fixed_scatterers(self) -> Tensor | None:
        """``[scatterer, 3]``, if they were given by position."""
        return (
            torch.tensor(self.scatterers, dtype=torch.float64) if isinstance(self.scatterers, tuple) else None
        )

    @property
    def _scatterer_count(self) -> int:
        return len(self.scatterers) if isinstance(self.scatterers, Sequence) else self.scatterers


@dataclass(frozen=True, eq=False)
class Scenario:
    """An experiment.

    Args:
        route: the true motion. The prior is about its first pose, and every later pose is a step.
        process_std: the odometry's noise in one step: three translations (m), three rotations (rad).
        prior_std: the same, for the prior.
        clock_bias: whether the device's clock offset is unknown.
        serving_anchors: if set, only that many of the nearest anchors are heard at each step.
        shared_beams: whether all runs use one sequence of random beams. On a long route that averages
            over beams just as well, for far less work. It applies to pose measurements.
        unknown_velocity: whether the trackers go without odometry. They then use ``ConstantVelocity``,
            with the noise that the route's own accelerations have.
        noise_scale: how many times the bound the real measurement noise is. Measurements still state the bound.
        beams: for received samples, ``"random"``, or ``"steered"`` at the direct tracker's prediction.
        factory: its clutter then blocks links, in place of free space, and its vehicle drives a new route in each run.
    """

    scene: Scene
    route: Trajectory
    _: KW_ONLY
    process_std: Sequence[float] = PROCESS_STD
    prior_std: Sequence[float] = PRIOR_STD
    clock_bias: bool = False
    serving_anchors: int | None = None
    shared_beams: bool = False
    unknown_velocity: bool = False
    noise_scale: float = 1.0
    beams: str = "random"
    impairments: Impairments = field(default_factory=Impairments)
    factory: IndoorFactory | None = None

    def __post_init__(self) -> None:
        if len(self.route.time_ns) < 2:
            raise ValueError("route must hold at least two poses")
        if self.steps > MAX_STEPS:
            raise ValueError(f"route has {self.steps:,} steps, above the limit of {MAX_STEPS:,}")
        if self.scene.anchor_poses.ndim != 2 or getattr(self.scene.power_dbm, "ndim", 0):
            raise ValueError("scene must not have batch dimensions")
        for name in ("process_std", "prior_std"):
            values = tuple(
                check_positive(name, float(v), allow_zero=name == "process_std") for v in getattr(self, name)
            )
            if len(values) != 6:
                raise ValueError(f"{name} must hold 6 numbers, got {len(values)}")
            object.__setattr__(self, name, values)
        if not isinstance(self.factory, IndoorFactory | None):
            raise TypeError(f"factory must be a simulation.IndoorFactory, got {type(self.factory).__name__}")
        check_choice("beams", self.beams, ("random", "steered"))
        check_positive("noise_scale", self.noise_scale)
        if self.serving_anchors is not None:
            check_count("serving_anchors", self.serving_anchors)
            if len(self.scene._layouts) > 1:
                raise ValueError("serving_anchors needs anchors that all have the same array")

    @classmethod
    def paper(cls, power_dbm: float = TRACKING_POWER_DBM) -> "Scenario":
        """The paper's tracking experiment."""
        return cls(Scene.paper(power_dbm), paper_route())

    @classmethod
    def around(cls, route: Trajectory, power_dbm: float = TRACKING_POWER_DBM) -> "Scenario":
        """The paper's radio and noise on your route, with anchors placed at least 10 m from it."""
        scene = Scene.paper(power_dbm).replace(anchor_poses=place_anchors(route.pose))
        return cls(scene, route, serving_anchors=SERVING_ANCHORS, shared_beams=True)

    @classmethod
    def indoor_factory(
        cls, factory: IndoorFactory | str = "InF-SH", power_dbm: float = FACTORY_POWER_DBM
    ) -> "Scenario":
        """A minute's drive under the factory's anchors, with 100 MHz at 3.5 GHz; a name stands for its factory."""
        factory, carrier_hz = IndoorFactory(factory) if isinstance(factory, str) else factory, 3.5e9
        scene = Scene(
            factory.anchor_poses(),
            planar_array(4, 4, carrier_hz=carrier_hz),
            planar_array(2, 2, carrier_hz=carrier_hz),
            carrier_hz=carrier_hz,
            subcarriers=3276,
            subcarrier_spacing_hz=30e3,
            transmissions=8,
            power_dbm=power_dbm,
            noise_figure_db=9.0,
        )
        return cls(scene, vehicle_route(factory, FACTORY_STEPS, FACTORY_STEP_S), factory=factory)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some fields changed."""
        return replace(self, **changes)

    def at_power(self, power_dbm: float) -> "Scenario":
        return self.replace(scene=self.scene.replace(power_dbm=power_dbm))

    @property
    def steps(self) -> int:
        return len(self.route.time_ns) - 1

    @property
    def has_clock(self) -> bool:
        """Whether the trackers must estimate the clock."""
        return self.clock_bias or self.impairments.clock_drift_m_s > 0

    @property
    def _links(self) -> int:
        """How many anchors are heard at a step."""
        return min(self.serving_anchors or self.scene.anchors, self.scene.anchors)

    def _refuse_iq_options(self) -> None:
        if self.beams != "random" or self.impairments.scatterers:
            raise ValueError("steered beams and scatterers act on received samples; use the source iq")

    def _serving_at(self, poses: Tensor) -> Tensor | None:
        """The anchors ``[..., link]`` heard from plain poses ``[...]``, or None for all."""
        if self.serving_anchors is None or self.serving_anchors >= self.scene.anchors:
            return None
        tree = KDTree(strip(self.scene.anchor_poses)[:, :3].numpy(force=True))
        nearest = tree.query(poses[..., :3].numpy(force=True), list(range(1, self.serving_anchors + 1)))[1]
        return torch.from_numpy(nearest).to(poses.device)

    def _scene_at(self, poses: Tensor) -> Scene:
        """The scene as heard from plain poses ``[...]``: with serving anchors, its anchors are batched."""
        nearest = self._serving_at(poses)
        if nearest is None:
            return self.scene
        return self.scene.replace(anchor_poses=wrap(strip(self.scene.anchor_poses).to(poses)[nearest]))
