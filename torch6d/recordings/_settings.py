"""What the user gives: the files, and how to track them. ``track_file`` documents each field."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor

from torch6d import lie
from torch6d._checks import check_choice, check_positive, check_probability
from torch6d.io._text import PathLike
from torch6d.recordings._input._conventions import Conventions
from torch6d.recordings._input._fixes import FixStream
from torch6d.recordings._input._site import Site
from torch6d.recordings._tuning import TUNING


@dataclass(frozen=True)
class Files:
    file: PathLike
    anchors: PathLike | None = None
    panels: PathLike | None = None
    scenario: PathLike | None = None
    imu: PathLike | None = None
    odometry: PathLike | None = None
    tag: str | None = None
    columns: Mapping[str, str] | None = None
    conventions: Conventions | None = None
    truth: PathLike | None = None
    truth_offset: float | str = 0.0
    align_truth: bool = False
    truth_time_unit: str | None = None
    checkpoint: PathLike | None = None
    times: PathLike | None = None
    quaternion_order: str | None = None
    time_unit: str | None = None
    fixes: PathLike | None = None
    fix_std: float | None = None
    fix_lever_arm: Sequence[float] | None = None

    def __post_init__(self) -> None:
        _check_numbers("fix_lever_arm", self.fix_lever_arm, 3)
        _check_numbers("fix_std", None if self.fix_std is None else [self.fix_std], 1, positive=True)
        if self.fixes is None and (self.fix_std is not None or self.fix_lever_arm is not None):
            raise ValueError("--fix-std and --fix-lever-arm need --fixes")


def _check_numbers(name: str, values: Sequence[float] | None, count: int, *, positive: bool = False) -> None:
    if values is not None and (len(values) != count or not all(map(math.isfinite, values))):
        raise ValueError(f"{name} must be {count} finite numbers, got {values}")
    if values is not None and positive:
        check_positive(name, min(values))


@dataclass(frozen=True)
class Settings:
    """Whatever is None is found from the file. The last six are no arguments of ``track_file``."""

    initial_pose: Sequence[float] | None = None
    initial_std: Sequence[float] = (0.5, 0.1)
    range_std: float | None = None
    angle_std_deg: float | None = None
    acceleration_std: float | None = None
    turn_std: float | None = None
    odometry_std: Sequence[float] | None = None
    motion: str | None = None
    height: float | None = None
    planar: bool | None = None
    clock_bias: bool | None = None
    range_scale: bool | None = None
    link_biases: bool | None = None
    blockage: bool | None = None
    gate: float = 0.9999
    loss: str = "cauchy"
    reflections: str = "auto"
    smooth: bool = False
    device: str = "cpu"
    fitted_links: int = TUNING.fitted_links
    learned: Any = None  # a ``NoiseModel`` whose constant-velocity and clock noise hold
    calibration: Any = None  # its ``Calibration``
    site: Site | None = None
    assumes_height: bool = False  # whether ``height`` is only what is usual
    fixes: FixStream | None = None  # as read

    def __post_init__(self) -> None:
        _check_numbers("initial_pose", self.initial_pose, 6)
        _check_numbers("height", None if self.height is None else [self.height], 1)
        for name in ("initial_std", "odometry_std"):
            _check_numbers(name, getattr(self, name), 2, positive=True)
        for name in ("range_std", "angle_std_deg", "acceleration_std", "turn_std"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.height is not None and self.initial_pose is not None:
            raise ValueError("--initial-pose gives the height; leave out --height")
        if self.height is not None and self.planar is None:
            object.__setattr__(self, "planar", True)
        if self.motion is not None:
            check_choice("motion", self.motion, ("body", "world"))
        check_probability("gate", self.gate)
        check_choice("loss", self.loss, ("none", "huber", "cauchy"))
        check_choice("reflections", self.reflections, ("auto", "use", "ignore"))

    @property
    def first_pose(self) -> Tensor | None:
        """``initial_pose`` as seven numbers."""
        if self.initial_pose is None:
            return None
        values = [float(value) for value in self.initial_pose]
        return lie.from_pypose(lie.pose_from_euler(values[:3], list(map(math.radians, values[3:]))))

    @property
    def given_stds(self) -> dict[str, float]:
        """The noise levels that the user fixes, by their names in ``Hyperparameters``."""
        way, turn = self.odometry_std or (None, None)
        given = {
            "range": self.range_std,
            "angle": self.angle_std_deg and math.radians(self.angle_std_deg),
            **dict.fromkeys(("forward", "sideways", "vertical"), self.acceleration_std),
            **dict.fromkeys(("yaw", "tilt"), self.turn_std),
            **{"odometry_way": way, "odometry_turn": turn},
        }
        if self.learned is not None:
            values = self.learned.motion.std.tolist()
            given |= dict(
                zip(("forward", "sideways", "vertical", "tilt", "yaw"), values[:4] + values[5:], strict=True)
            )
        if self.learned_clock is not None:
            given |= dict(zip(("clock_wander", "drift_wander"), self.learned_clock.std.tolist(), strict=True))
        return {name: value for name, value in given.items() if value is not None}

    @property
    def learned_clock(self) -> Any:
        return getattr(self.learned, "clock", None)

    def with_learned(self, model: Any, kind: str, has_stream: bool, notes: list[str]) -> "Settings":
        """With whatever of a ``NoiseModel`` applies to measurements of this kind."""
        changes: dict[str, Any] = {}
        if has_stream or self.motion == "world":
            notes.append(
                "The checkpoint's process noise is of another motion model; it is chosen by likelihood."
            )
        elif model.settings["motion"] == "odometry":
            notes.append(
                "The checkpoint's process noise is odometry's, which a file lacks; it is chosen by likelihood."
            )
        elif self.acceleration_std or self.turn_std:
            raise ValueError(
                "the checkpoint sets the process noise; leave out --acceleration-std and --turn-std"
            )
        else:
            changes = {"learned": model, "motion": "body"}
            if self.planar is None:
                changes["planar"] = model.settings["planar"]
            if self.clock_bias is None and kind == "channel" and model.clock is not None:
                changes["clock_bias"] = True
        if model.calibration is not None and model.calibration.kind != kind:
            notes.append(
                f"The checkpoint calibrates {model.calibration.kind} measurements, so its calibration is not used."
            )
        elif model.calibration is not None:
            notes.append("The checkpoint's calibration is applied on top of the measurement noise below.")
            changes |= {"calibration": model.calibration, "range_std": self.range_std or model.stated_std[0]}
            changes["angle_std_deg"] = self.angle_std_deg or math.degrees(model.stated_std[1])
        return replace(self, **changes)


def split_arguments(arguments: Mapping[str, Any]) -> tuple[Files, Settings]:
    """From those of ``track_file``."""
    names = {field.name for field in fields(Files)}
    settings = {name: value for name, value in arguments.items() if name not in names}
    return Files(**{name: arguments[name] for name in names & set(arguments)}), Settings(**settings)
