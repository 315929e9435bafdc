"""Scenario files. docs/formats.md lists the keys."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

import torch
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator
from torch import Tensor

from torch6d._limits import MAX_COORDINATE, MAX_ELEMENTS, MAX_STEPS, MAX_VALUES_IN_STEP
from torch6d.io import FileError, Trajectory, read_trajectory
from torch6d.io._text import PathLike
from torch6d.io._yaml import Section, load_yaml
from torch6d.lie import pose_from_euler
from torch6d.radio import Scene, planar_array, sector_pattern
from torch6d.simulation import _scenario as presets
from torch6d.simulation._factory import IndoorFactory
from torch6d.simulation._scenario import (
    Impairments,
    Scenario,
    paper_route,
    route_from_segments,
    vehicle_route,
)

MAX_DECIBELS, MAX_SCATTERERS = 300.0, 16


def _three_of(value: object) -> object:
    return value if isinstance(value, list) else [value] * 3


Number = Annotated[float, Field(gt=-MAX_COORDINATE, lt=MAX_COORDINATE)]
Positive = Annotated[float, Field(gt=1e-12, lt=1e15)]
Height = Annotated[float, Field(ge=0, le=1e6)]
Decibels = Annotated[float, Field(ge=-MAX_DECIBELS, le=MAX_DECIBELS)]
Vector = Annotated[list[Number], Field(min_length=3, max_length=3)]
Spread = Annotated[
    list[Annotated[float, Field(ge=0, le=1e6)]], Field(min_length=3, max_length=3), BeforeValidator(_three_of)
]
Scatterers = Annotated[
    Annotated[int, Field(ge=0, le=MAX_SCATTERERS), Tag("count")]
    | Annotated[list[Vector], Field(max_length=MAX_SCATTERERS), Tag("positions")],
    Discriminator(lambda value: "positions" if isinstance(value, list) else "count"),
]


class _Array(Section):
    shape: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=2, max_length=2)] | None = None
    spacing_wavelengths: Positive = 0.5
    elements_m: Annotated[list[Vector], Field(min_length=1, max_length=MAX_ELEMENTS)] | None = None

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if (self.shape is None) == (self.elements_m is None):
            raise ValueError("give either shape or elements_m")
        if self.shape and math.prod(self.shape) > MAX_ELEMENTS:
            raise ValueError(f"shape has more than the limit of {MAX_ELEMENTS:,} elements")
        return self

    def elements(self, carrier_hz: float) -> Tensor:
        if self.shape is None:
            return torch.tensor(self.elements_m, dtype=torch.float64)
        return planar_array(*self.shape, carrier_hz=carrier_hz, spacing_wavelengths=self.spacing_wavelengths)


class _Placed(Section):
    position_m: Vector
    yaw_pitch_roll_deg: Vector = Field(default=[0.0, 0.0, 0.0])

    @property
    def angles(self) -> list[float]:
        return [math.radians(angle) for angle in self.yaw_pitch_roll_deg]


class _Anchor(_Placed):
    array: _Array | None = None


class _Radio(Section):
    carrier_hz: Positive = 30e9
    subcarriers: int = Field(default=100, ge=1, le=65_536)
    subcarrier_spacing_hz: Positive = 120e3
    transmissions: int = Field(default=20, ge=1, le=65_536)
    power_dbm: Decibels = presets.TRACKING_POWER_DBM
    noise_density_dbm_hz: Decibels = -173.855
    noise_figure_db: Decibels = 10.0
    noise_bandwidth_hz: Positive | None = None
    anchor_pattern: Literal["isotropic", "sector"] = "isotropic"
    device_pattern: Literal["isotropic", "sector"] = "isotropic"


class _Segment(Section):
    steps: int = Field(ge=1)
    velocity_m_s: Vector = Field(default=[0.0, 0.0, 0.0])
    turn_rate_deg_s: Vector = Field(default=[0.0, 0.0, 0.0])


class _Route(_Placed):
    step_s: float = Field(ge=1e-6, le=100)
    segments: list[_Segment] = Field(min_length=1)

    @model_validator(mode="after")
    def _not_too_long(self) -> Self:
        if sum(segment.steps for segment in self.segments) > MAX_STEPS:
            raise ValueError(f"the segments have more than the limit of {MAX_STEPS:,} steps")
        return self

    def trajectory(self) -> Trajectory:
        segments = [(s.steps, s.velocity_m_s, [*map(math.radians, s.turn_rate_deg_s)]) for s in self.segments]
        return route_from_segments(pose_from_euler(self.position_m, self.angles), self.step_s, segments)


class _Std(Section):
    translation_m: Spread
    rotation_rad: Spread


class _Impairments(Section):
    blockage: float = Field(default=0.0, ge=0, le=1)
    outliers: float = Field(default=0.0, ge=0, le=1)
    clock_drift_m_s: float = Field(default=0.0, ge=0, le=1e6)
    scatterers: Scatterers = 0
    outage_s: Annotated[tuple[float, float], Field(strict=False)] | None = None


class _Vehicle(Section):
    steps: int = Field(default=presets.FACTORY_STEPS, ge=1, le=MAX_STEPS)
    step_s: float = Field(default=presets.FACTORY_STEP_S, ge=1e-6, le=100)
    speed_m_s: float = Field(default=1.5, ge=0, le=1e3)


class _Factory(Section):
    kind: Literal["InF-SH", "InF-DH"] = "InF-SH"
    hall_m: Annotated[tuple[Positive, Positive], Field(strict=False)] | None = None
    anchor_spacing_m: Positive | None = None
    anchor_height_m: Height | None = None
    clutter_density: float | None = Field(default=None, ge=0, lt=1)
    clutter_height_m: Height | None = None
    clutter_size_m: Positive | None = None
    device_height_m: Height | None = None
    vehicle: _Vehicle = _Vehicle()

    def build(self, *, drives: bool) -> IndoorFactory:
        speed = self.vehicle.speed_m_s if drives else None
        return IndoorFactory(**self.model_dump(exclude={"vehicle"}, exclude_none=True), speed_m_s=speed)


class _File(Section):
    version: Literal[1] = 1
    radio: _Radio = _Radio()
    anchors: Annotated[list[_Anchor], Field(min_length=1, max_length=4096)] | None = None
    anchor_array: _Array = _Array(shape=[8, 8])
    device_array: _Array = _Array(shape=[4, 4])
    serving_anchors: int | None = Field(default=None, ge=1)
    shared_beams: bool | None = None
    clock_bias: bool = False
    unknown_velocity: bool = False
    beams: Literal["random", "steered"] = "random"
    noise_scale: float = Field(default=1.0, ge=1e-6, le=1e6)
    impairments: _Impairments = _Impairments()
    factory: _Factory | None = None
    route: _Route | None = None
    trajectory: str | None = None
    process_std: _Std | None = None
    prior_std: _Std | None = None


def _scene(file: _File, base: Scene) -> Scene:
    radio, carrier = file.radio.model_dump(), file.radio.carrier_hz
    radio |= {
        key: sector_pattern if radio[key] == "sector" else None
        for key in ("anchor_pattern", "device_pattern")
    }
    elements: Tensor | list[Tensor] = file.anchor_array.elements(carrier)
    if file.anchors is None:
        poses = base.anchor_poses
        radio["noise_bandwidth_hz"] = file.radio.noise_bandwidth_hz or base.noise_bandwidth_hz
    else:
        rows = torch.tensor(
            [[anchor.position_m, anchor.angles] for anchor in file.anchors], dtype=torch.float64
        )
        poses = pose_from_euler(rows[:, 0], rows[:, 1])
        if any(anchor.array for anchor in file.anchors):
            elements = [(anchor.array or file.anchor_array).elements(carrier) for anchor in file.anchors]
    return Scene(poses, elements, file.device_array.elements(carrier), **radio)


def _base(file: _File, route: Trajectory | None) -> Scenario:
    """With the anchors and the route for a file that gives none."""
    if file.factory:
        factory, vehicle = file.factory.build(drives=route is None), file.factory.vehicle
        scene = Scene.paper().replace(anchor_poses=factory.anchor_poses(), noise_bandwidth_hz=None)
        return Scenario(
            scene, route or vehicle_route(factory, vehicle.steps, vehicle.step_s), factory=factory
        )
    if route and not file.anchors:
        return Scenario.around(route)
    return Scenario(Scene.paper(), route or paper_route())


def load_scenario(path: PathLike, *, route: Trajectory | None = None) -> Scenario:
    """Read a scenario file. What it leaves out is as in the paper's experiment.

    Args:
        route: recorded motion to use in place of the file's.
    """
    file = load_yaml(path, _File)
    if file.route and file.trajectory:
        raise FileError(path, "give either route or trajectory, and not both")
    is_recorded = bool(route or file.trajectory)
    if route is None and file.trajectory:
        route = read_trajectory(Path(path).parent / file.trajectory)
    elif route is None and file.route:
        route = file.route.trajectory()
    try:
        base = _base(file, route)
        spreads = {"process_std": file.process_std, "prior_std": file.prior_std}
        scenario = base.replace(
            scene=_scene(file, base.scene),
            clock_bias=file.clock_bias,
            beams=file.beams,
            noise_scale=file.noise_scale,
            unknown_velocity=file.unknown_velocity,
            impairments=Impairments(**file.impairments.model_dump()),
            shared_beams=is_recorded if file.shared_beams is None else file.shared_beams,
            serving_anchors=file.serving_anchors or base.serving_anchors,
            **{name: std.translation_m + std.rotation_rad for name, std in spreads.items() if std},
        )
    except ValueError as error:
        raise FileError(path, str(error)) from None
    scene = scenario.scene
    elements = max(map(len, scene._layouts)) + len(scene.device_elements) + scene.subcarriers
    if (scenario.serving_anchors or scene.anchors) * scene.transmissions * elements > MAX_VALUES_IN_STEP:
        raise FileError(
            path,
            f"anchors × transmissions × (elements + subcarriers) is above the limit of {MAX_VALUES_IN_STEP:,}",
        )
    return scenario
