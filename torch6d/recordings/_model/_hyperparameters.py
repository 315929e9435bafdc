"""A file's model: which unknowns it has, and their standard deviations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import Any, NamedTuple

from torch6d.recordings._settings import Settings
from torch6d.recordings._tuning import TUNING

# Which of a link's offsets each spread belongs to, and that state's size: its own, and for each link.
OFFSETS = {
    "range_scale": ("range_scale", 1, 0),
    "range_bias": ("range_bias", 0, 1),
    "angle_bias": ("angle_error", 0, 4),
}
_MOTIONS = {
    "body": "steady velocity in the body frame",
    "world": "steady velocity in the world frame",
    "imu": "from the IMU",
    "odometry": "from odometry",
}
_CLOCKS = {"none": "none", "offset": "constant offset", "drifting": "drifting", "free": "new at each epoch"}


class Blocking(NamedTuple):
    """The numbers of a ``Blockage``."""

    share: float
    rate: float
    excess: float
    excess_rate: float

    def hazard(self, distance: float) -> float:
        return self.rate * distance - math.log1p(-self.share)

    def excess_at(self, distance: float) -> float:
        return self.excess + self.excess_rate * distance


@dataclass(frozen=True)
class Hyperparameters:
    """The numbers are standard deviations, in SI units. Their defaults are the priors, for usual devices."""

    motion: str = "body"  # a velocity that is steady in the "body" or the "world"; or the "imu" or "odometry"
    level: bool = False  # whether height and tilt stay as at the start
    clock: str = "none"  # or "offset", "drifting", or "free" for one that is new at each epoch

    # Of a typical measurement. In a pose file, the first two are of position and rotation.
    range: float = TUNING.usual_stds[0]
    angle: float = math.radians(TUNING.usual_stds[1])
    range_rate: float = 0.3
    # Where rows state their own: the share of the typical variance that follows those. The rest is a floor.
    range_trust: float = 0.5
    angle_trust: float = 0.5
    blocking: Blocking | None = None
    # Of a typical fix on a horizontal axis: its white and its slow error. And a factor on both, for its height.
    fix: float = 0.0
    fix_slow: float = 0.0
    fix_vertical: float = 1.0
    # How far each velocity wanders in a second; in the world frame, "forward" is both x and y.
    forward: float = 0.3
    sideways: float = 0.3
    vertical: float = 0.3
    yaw: float = 0.3
    tilt: float = 0.3
    # A consumer IMU's noise densities, and how far its biases wander in a second.
    gyro: float = 0.003
    accel: float = 0.05
    gyro_walk: float = 1e-4
    accel_walk: float = 1e-3
    # Odometry's errors after a second, and as much again after a metre and after a turn of a radian.
    odometry_way: float = 0.01
    odometry_turn: float = 0.002
    # How far a clock's bias and its drift wander in a second.
    clock_wander: float = 0.01
    drift_wander: float = 0.01

    # At the start. A stream's are those of a calibrated sensor.
    speed: float = 15.0
    spin: float = 1.0
    clock_offset: float = math.inf  # of a constant one
    drift: float = 10.0
    gyro_bias: float = 0.003
    accel_bias: float = 0.2
    accel_scale: float = 0.03
    odometry_scale: float = 0.005
    odometry_drift: float = 1e-3
    # Of the ``OFFSETS``; 0 where the model lacks one.
    range_scale: float = 0.0
    range_bias: float = 0.0
    angle_bias: float = 0.0
    # Of a constant in all fixes' x and y, and in their heights; likewise.
    fix_shift: float = 0.0
    fix_datum: float = 0.0
    # The white noise (m) that would mislead the ranges' offsets as much as their errors that last do.
    slow_range: float = 0.0

    # By how much each stream's stamps are late (s). These are values, and not spreads.
    imu_lag: float = 0.0
    odometry_lag: float = 0.0

    def changed(self, values: Mapping[str, Any]) -> "Hyperparameters":
        return replace(self, **values)

    @property
    def slow_share(self) -> float:
        """Of the ranges' noise, about what lasts, going by ``slow_range``."""
        return self.slow_range**2 / (self.slow_range**2 + TUNING.half_repeats * self.range**2)

    def prior_of(self, offset: str) -> float:
        """As the tracker takes it. A narrower prior comes to the same as less weight on the data."""
        slow = self.slow_range if offset.startswith("range") else 0
        return getattr(self, offset) * self.range / math.hypot(self.range, slow)

    def split(self, kind: str) -> dict[str, float]:
        """The typical noise of ranges or of angles, as two levels: what follows the rows' own, and the floor."""
        std, trust = getattr(self, kind), getattr(self, f"{kind}_trust")
        return {f"{kind} stated": std * trust**0.5, f"{kind} floor": std * (1 - trust) ** 0.5}

    def with_levels(self, levels: Mapping[str, Any]) -> "Hyperparameters":
        """From the solver's tensors, among which may be those of ``split``."""
        values = {name: value.tolist() for name, value in levels.items()}
        for kind in [kind for kind in ("range", "angle") if f"{kind} floor" in values]:
            stated, floor = (values.pop(name) for name in self.split(kind))
            values |= {
                kind: math.hypot(stated, floor),
                f"{kind}_trust": round(1 / (1 + (floor / stated) ** 2), 12),
            }
        return self.changed(
            values | ({"blocking": Blocking(*values["blocking"])} if "blocking" in values else {})
        )

    def scaled(self, names: Iterable[str], factor: float) -> "Hyperparameters":
        return self.changed({name: factor * getattr(self, name) for name in names})

    def grid(self, axes: Mapping[tuple[str, ...], Sequence[float]]) -> list["Hyperparameters"]:
        """With every combination of the axes' values. An axis sets all of its names alike."""
        return [
            self.changed({name: value for names, value in zip(axes, values, strict=True) for name in names})
            for values in product(*axes.values())
        ]

    @property
    def clock_states(self) -> int:
        return {"none": 0, "offset": 1}.get(self.clock, 2)

    @property
    def extras(self) -> int:
        """How many things it has that the plainest lacks. An IMU measures the vertical, so that comes free."""
        offsets = sum(getattr(self, name) > 0 for name in OFFSETS)
        return offsets + self.clock_states + bool(self.blocking) + (not self.level and self.motion != "imu")

    def in_words(self, settings: Settings, streams: Iterable[str], ranges: bool | None) -> dict[str, str]:
        """``ranges`` says whether the file has any, and is None for a pose file."""
        streams, is_poses = list(streams), ranges is None
        motion = "from the IMU and odometry" if len(streams) > 1 else _MOTIONS[self.motion]
        choices: dict[str, tuple[str, Any]] = {
            "motion": (motion, streams or settings.motion),
            "height and tilt": ("level" if self.level else "free", is_poses or settings.planar),
        }
        if ranges:
            choices["clock"] = _CLOCKS[self.clock], settings.clock_bias
            choices["range scale"] = "estimated" if self.range_scale else "none", settings.range_scale
        if ranges and (self.blocking or settings.blockage is not None):
            choices["blocked paths"] = "estimated" if self.blocking else "none", settings.blockage
        if not is_poses:
            kinds = " and ".join(compress(("ranges", "angles"), (self.range_bias, self.angle_bias)))
            choices["link biases"] = f"estimated for {kinds}" if kinds else "none", settings.link_biases
        if fixes := settings.fixes:
            heights = "heights on another datum" if self.fix_datum else "with heights"
            choices["fixes"] = (
                f"{len(fixes.time_ns):,}, {heights if fixes.has_heights else 'horizontal'}",
                True,
            )
        for name in streams:
            lag = getattr(self, f"{name}_lag")
            choices[f"lag of {'the IMU' if name == 'imu' else name}"] = f"{lag:+z.3f} s", True
        return {k: f"{words} (chosen)" if given is None else words for k, (words, given) in choices.items()}

    def by_name(
        self, sensors: Mapping[str, str], streams: Iterable[str], stated: Mapping[str, float]
    ) -> dict[str, list[float]]:
        """As ``metrics.json`` names them.

        Args:
            sensors: those names for the measurements' noise.
            stated: the typical standard deviations that the rows state.
        """
        found = {"initial_speed_std": [self.speed] * (self.motion != "odometry")}
        if self.motion == "body":
            found["acceleration_std"] = [self.forward, self.sideways, self.vertical]
            found["turn_std"] = [self.tilt, self.tilt, self.yaw]
        elif self.motion == "world":
            found["world_acceleration_std"] = [self.forward, self.forward, self.vertical]
            found["orientation_std"] = [self.yaw]
        elif self.motion == "imu":
            found["imu_std"] = [self.gyro, self.accel, self.gyro_walk, self.accel_walk]
            found["initial_imu_std"] = [self.gyro_bias, self.accel_bias, self.accel_scale]
        if "odometry" in streams:
            found["odometry_std"] = [self.odometry_way, self.odometry_turn] * 3
            found["initial_odometry_std"] = [self.odometry_scale, self.odometry_drift]
        names = dict(sensors) | {name: f"{name}_std" for name in OFFSETS}
        found |= {key: [getattr(self, name)] for name, key in names.items()}
        found |= {"fix_std": [self.fix, self.fix_slow]}
        for kind, typical in stated.items():
            own, floor = self.split(kind).values()
            found |= {f"stated_{kind}_scale": [own / typical], f"stated_{kind}_floor": [floor]}
        if self.blocking:
            share, rate, excess, excess_rate = self.blocking
            found |= {"blocked_share": [share], "blocked_rate_per_m": [rate]}
            found |= {"blocked_excess_m": [excess], "blocked_excess_per_m": [excess_rate]}
        if self.clock == "drifting":
            found["clock_std"] = [self.clock_wander, self.drift_wander]
        return {key: values for key, values in found.items() if any(values)}


USUAL = Hyperparameters()  # the priors
# One model, or several that are to run as a batch.
Models = Hyperparameters | Sequence[Hyperparameters]
