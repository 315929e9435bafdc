"""Prediction from raw gyro and accelerometer samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch6d._checks import check_count, check_positive, check_real, is_finite, require, widened
from torch6d._linalg import block_diagonal, cross, dot, eye, full_precision, matvec, sandwich
from torch6d._record import pad_right
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Core, Field, Model, Step
from torch6d.filters._core._transition import Motion, State, predict_with
from torch6d.filters._increment import Control
from torch6d.filters._layers import Prediction
from torch6d.filters._measurement import Measurement
from torch6d.filters._motion._noise import Noise, as_std, integrated_noise
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import wrap

STANDARD_GRAVITY = 9.80665
_STATES = ("velocity", 3), ("gyro_bias", 3), ("accel_bias", 3), ("accel_scale", 1)
# The order of the noise's blocks (position, velocity, rotation, …), in that of the states.
_ORDER = [0, 1, 2, 6, 7, 8, 3, 4, 5, *range(9, 16)]


def inertial(
    state: State, gyro: Tensor, accel: Tensor, dt: Tensor, std: Tensor, gravity: Any, planar: bool
) -> Motion:
    """Exact for a turn rate and a specific force that are constant in the body frame over ``dt``."""
    held, axes, rotation = dt[..., None], eye(3, dt), state.rotation
    turn = (torch.where(held > 0, gyro, 0.0) - state["gyro_bias"]) * held
    force = (torch.where(held > 0, accel, 0.0) - state["accel_bias"]) * (1 - state["accel_scale"])
    _, _, f2, f3, f4, _ = so3.trig_series(dot(turn, turn)[..., None])
    once, twice = cross(turn, force), cross(turn, cross(turn, force))
    falling, free = -gravity * axes[2], 1 - planar * axes[2]
    velocity = state["velocity"] + (matvec(rotation, force + f2 * once + f3 * twice) + falling) * held * free
    shift = (
        state["velocity"] * held
        + (matvec(rotation, force / 2 + f3 * once + f4 * twice) + falling / 2) * held**2
    )
    increment = se3.assemble(matvec(rotation.mT, shift * free), so3.exp(turn))

    by_gyro, by_accel, *drifts = (pad_right(part, 2) * axes for part in (std.square() * held).unbind(-1))
    lever = (rotation @ so3.matrix(increment[..., 3:])).mT * free * pad_right(dt, 2)
    noise = block_diagonal([integrated_noise(lever, by_accel), by_gyro, *drifts, 0 * axes[:1, :1]])
    return Motion(increment, {"velocity": velocity}, noise[..., _ORDER, :][..., _ORDER])


def _is_sound(gyro: Tensor, accel: Tensor, dt: Tensor) -> Tensor:
    return (dt == 0) | ((dt > 0) & is_finite(torch.cat([gyro, accel, dt[..., None]], -1)))


@dataclass(frozen=True)
class InertialModel(Model):
    planar: bool

    def run(self, core: Core) -> None:
        settings = core.read("std", 4), core.number("gravity"), self.planar

        def advance(index: Any) -> None:
            sample = (
                core.read_part("gyro", index, 3),
                core.read_part("accel", index, 3),
                core.read_part("held", index),
            )
            core.check(_is_sound, *sample)
            predict_with(core, inertial, _STATES, *sample, *settings)

        core.for_each(
            "samples", advance, needed=lambda index: core.call(torch.ne, core.read_part("held", index), 0)
        )


class Inertial(Prediction):
    """Integrates raw IMU samples, with z up. Its input is a ``Measurement``, such as ``Inertial.samples`` makes.

    That holds each step's ``gyro`` (rad/s) and ``accel`` (specific force, m/s²), ``[..., sample, 3]`` in the body
    frame, and ``dt`` ``[..., sample]``, for how long each holds; zero marks padding, which is never read.
    Without ``dt`` it is one sample ``[..., 3]``, which holds for the whole step.

    It adds the states ``"velocity"`` (in the world), ``"gyro_bias"``, ``"accel_bias"`` and ``"accel_scale"``, the
    share by which the accelerometer reads high.

    Args:
        std: ``[..., 4]``, the noise densities of the gyro (rad/s/√Hz) and the accelerometer (m/s²/√Hz), and how far
            each one's bias wanders in a second.
        gravity: (m/s²).
        planar: keep the height.
        initial_std: ``[..., 4]``, for each of the four states that a belief lacks; they start at zero.
    """

    _OPTIONS: ClassVar = {"gravity": lambda name, value: check_positive(name, value, allow_zero=True)}
    initial_std: Tensor

    def __init__(
        self,
        std: Tensor | Sequence[float] = (0.003, 0.05, 1e-4, 1e-3),
        learnable: bool = False,
        *,
        gravity: float = STANDARD_GRAVITY,
        planar: bool = False,
        initial_std: Tensor | Sequence[float] = (15.0, 0.01, 0.2, 0.03),
    ) -> None:
        super().__init__()
        self.noise, self.gravity, self.planar = Noise("std", std, 4, learnable), gravity, planar
        self.register_buffer("initial_std", as_std("initial_std", initial_std, 4, positive=True).clone())

    @property
    def std(self) -> Tensor:
        return self.noise.std

    def augment(self, belief: Belief) -> Belief:
        for (name, size), std in zip(_STATES, self.initial_std.split(1, -1), strict=True):
            belief = belief._ensure_state(name, std.expand(*std.shape[:-1], size))
        return belief

    def _step(self, belief: Belief, control: Control, dt: Tensor | None) -> Step:
        if not isinstance(control, Measurement):
            raise TypeError("Inertial needs a Measurement with gyro, accel and dt as its increments")
        like, signals = belief.joint_covariance, {k: widened(getattr(control, k)) for k in ("gyro", "accel")}
        if "dt" in control._fields:
            held = check_real("dt of the samples", control.dt, None)
            if control._event_dims("dt") != 1:
                raise ValueError(
                    "dt of the samples must have one dimension after the measurement's batch shape"
                )
        elif any([control._event_dims(name) != 1 for name in signals]):  # noqa: C419
            raise ValueError("without dt, gyro and accel must each be one sample: [3] after the batch shape")
        else:
            held = self._interval(dt).value[..., None]
            signals = {name: value[..., None, :] for name, value in signals.items()}
        count = held.shape[-1]
        fields = {name: Field(check_real(name, v, count, 3).to(like), 2) for name, v in signals.items()}
        fields |= {"held": Field(held.to(like), 1), "std": Field(self.std.to(like), 1, False)}
        return Step(InertialModel(bool(self.planar)), fields, {"samples": count, "gravity": self.gravity})

    def _check_control(self, control: Control, name: str) -> None:
        if isinstance(control, Measurement):
            gyro, accel = widened(control.gyro), widened(control.accel)
            sound = _is_sound(gyro, accel, control._fields.get("dt", torch.ones_like(gyro[..., 0])))
            require(name, sound, "holds a sample that is not finite, or a negative dt")

    def _at_rest(self, belief: Belief) -> Control:
        up = so3.matrix(se3.normalize(belief._pose)[..., 3:])[..., 2, :]
        return Measurement(up.shape[:-1], gyro=torch.zeros_like(up), accel=self.gravity * up)

    @staticmethod
    def samples(time_s: Tensor, gyro: Tensor, accel: Tensor, epochs_s: Tensor) -> Measurement:
        """Cut a stream ``[N]``, ``[N, 3]``, ``[N, 3]`` into steps ``[T]`` that end at the epochs; the first is empty.

        The signals are taken as linear between their stamps, and as constant beyond them.
        """
        for name, times in (("time_s", time_s), ("epochs_s", epochs_s)):
            require(name, check_real(name, times, None).diff() > 0, "must increase")
        signals = torch.cat(
            [check_real("gyro", gyro, len(time_s), 3), check_real("accel", accel, len(time_s), 3)], -1
        )
        edges = torch.cat([epochs_s, time_s[(time_s > epochs_s[0]) & (time_s < epochs_s[-1])]]).unique()
        middle, step = (edges[1:] + edges[:-1]) / 2, torch.searchsorted(epochs_s, edges[1:])
        after = torch.searchsorted(time_s, middle)
        before, after = (after - 1).clamp(min=0), after.clamp(max=len(time_s) - 1)
        share = ((middle - time_s[before]) / (time_s[after] - time_s[before])).nan_to_num(0, 0, 0)
        values = torch.lerp(signals[before], signals[after], share[:, None].to(signals))
        place = torch.arange(len(step), device=step.device) - torch.searchsorted(step, step)
        table = signals.new_zeros(len(epochs_s), int(place.max()) + 1 if len(place) else 1, 7)
        table[step, place] = torch.cat([values, edges.diff()[:, None].to(values)], -1)
        return Measurement([len(epochs_s)], gyro=table[..., :3], accel=table[..., 3:6], dt=table[..., 6])

    @staticmethod
    @full_precision
    def starts(
        position: Tensor, accel: Tensor, *, position_std: float, tilt_std: float = 0.15, headings: int = 8
    ) -> Belief:
        """Priors ``[..., headings]`` for an unknown orientation; track them as a batch, and keep the likeliest.

        Args:
            position: ``[..., 3]`` (m).
            accel: ``[..., 3]``, an early specific force, which gives the tilt to about ``tilt_std`` (rad).
        """
        x, y, z = check_real("accel", accel, 3)[..., None, :].unbind(-1)
        yaw = torch.arange(check_count("headings", headings)).to(accel) * (2 * math.pi / headings)
        angles = torch.broadcast_tensors(yaw, torch.atan2(-x, y.hypot(z)), torch.atan2(y, z))
        pose = se3.assemble(
            check_real("position", position, 3)[..., None, :], so3.from_euler(torch.stack(angles, -1))
        )
        turn = sandwich(
            so3.matrix(pose[..., 3:]).mT,
            accel.new_tensor([tilt_std, tilt_std, math.pi / headings]).square().diag(),
        )
        return Belief(wrap(pose), block_diagonal([position_std**2 * eye(3, turn), turn]))
