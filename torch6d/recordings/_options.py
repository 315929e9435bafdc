"""What the user may fix; whatever is None is chosen from the file."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Options:
    initial_pose: Tensor | None = None  # plain [7]
    initial_std: tuple[float, float] = (0.5, 0.1)  # m, rad
    range_std: float | None = None  # for a pose file, of the position
    angle_std: float | None = None  # rad; for a pose file, of the rotation
    acceleration_std: float | None = None
    turn_std: float | None = None
    planar: bool = False
    clock_bias: bool = False
    gate: float = 0.9999
    loss: str = "cauchy"
    reflections: str = "auto"
    smooth: bool = False
    learned: Any = None  # a NoiseModel whose constant-velocity and clock noise hold
    calibration: Any = None
    device: str = "cpu"
    motion: str = "twist"  # constant in the body frame; or "world", "imu" or "odometry"

    def with_learned(self, model: Any, kind: str, notes: list[str]) -> "Options":
        """With whatever of a ``NoiseModel`` applies to measurements of this kind."""
        changes: dict[str, Any] = {}
        if self.motion != "twist":
            notes.append(
                f"The checkpoint's process noise does not serve --{self.motion}; that is chosen by likelihood."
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
            changes = {"learned": model, "planar": self.planar or model.settings["planar"]}
            changes["clock_bias"] = kind == "channel" and (self.clock_bias or model.clock is not None)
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
