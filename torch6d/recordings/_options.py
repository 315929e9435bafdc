"""What the user may fix; whatever is None is chosen from the file."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Options:
    initial_pose: Tensor | None = None  # plain [7]
    initial_std: tuple[float, float] = (0.5, 0.1)  # m, rad
    height: float | None = None
    range_std: float | None = None  # for a pose file, of the position
    angle_std: float | None = None  # rad; for a pose file, of the rotation
    acceleration_std: float | None = None
    turn_std: float | None = None
    motion: str | None = (
        None  # a velocity that is steady in the "body" or the "world"; or "imu" or "odometry"
    )
    planar: bool | None = None
    clock_bias: bool | None = None
    range_scale: bool | None = None
    link_biases: bool | None = None
    gate: float = 0.9999
    loss: str = "cauchy"
    reflections: str = "auto"
    smooth: bool = False
    learned: Any = None  # a NoiseModel whose constant-velocity and clock noise hold
    calibration: Any = None
    site: Any = None  # a calibrated ``Site``
    device: str = "cpu"

    @property
    def has_stream(self) -> bool:
        return self.motion in ("imu", "odometry")

    @property
    def learned_clock(self) -> Any:
        return getattr(self.learned, "clock", None)

    def with_learned(self, model: Any, kind: str, notes: list[str]) -> "Options":
        """With whatever of a ``NoiseModel`` applies to measurements of this kind."""
        changes: dict[str, Any] = {}
        if self.motion not in (None, "body"):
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
            stated = {
                "range_std": self.range_std or model.stated_std[0],
                "angle_std": self.angle_std or model.stated_std[1],
            }
            changes |= {"calibration": model.calibration, **stated}
        return replace(self, **changes)
