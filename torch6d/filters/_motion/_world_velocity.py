"""Prediction with a velocity in the world frame."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torch6d._linalg import block_diagonal, eye, matvec, outer
from torch6d._record import pad_right
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Core, Field, Model, Step
from torch6d.filters._core._transition import Motion, State, predict_with
from torch6d.filters._increment import Control
from torch6d.filters._layers import Prediction
from torch6d.filters._motion._noise import Noise, as_std, integrated_noise
from torch6d.lie import _se3 as se3

# The order of the noise's blocks (position, velocity, rotation), in that of the states.
_ORDER = [0, 1, 2, 6, 7, 8, 3, 4, 5]


def world_velocity(state: State, dt: Tensor, std: Tensor, planar: bool) -> Motion:
    axes, up, variance = eye(3, dt), state.rotation[..., 2, :], std.square() * dt[..., None]
    lever = state.rotation.mT * (1 - planar * axes[2]) * pad_right(dt, 2)
    turning = variance[..., 3:, None] * (outer(up, up) if planar else axes)
    noise = block_diagonal([integrated_noise(lever, variance[..., :3].diag_embed()), turning])
    increment = se3.assemble(matvec(lever, state["velocity"]), se3.identity(dt)[3:])
    return Motion(increment, {}, noise[..., _ORDER, :][..., _ORDER])


@dataclass(frozen=True)
class WorldVelocityModel(Model):
    planar: bool

    def run(self, core: Core) -> None:
        predict_with(
            core, world_velocity, (("velocity", 3),), core.read("dt"), core.read("std", 4), self.planar
        )


class WorldVelocity(Prediction):
    """For a device whose orientation is not measured: the way it goes then says nothing of the way it faces.

    The state ``"velocity"`` lies in the world frame and is driven by white acceleration.

    Args:
        std: ``[..., 4]``, how far the velocity wanders in one second along x, y and z (m/s), and the orientation (rad).
        planar: keep the height and the tilt.
        initial_std: ``[..., 3]``, for a belief that has no velocity yet; it starts at zero.
    """

    initial_std: Tensor

    def __init__(
        self,
        std: Tensor | Sequence[float],
        learnable: bool = False,
        *,
        planar: bool = False,
        initial_std: Tensor | Sequence[float] = (15.0,) * 3,
    ) -> None:
        super().__init__()
        self.noise, self.planar = Noise("std", std, 4, learnable), planar
        self.register_buffer("initial_std", as_std("initial_std", initial_std, 3, positive=True).clone())

    @property
    def std(self) -> Tensor:
        return self.noise.std

    def augment(self, belief: Belief) -> Belief:
        return belief._ensure_state("velocity", self.initial_std)

    def _step(self, belief: Belief, control: Control, dt: Tensor | None) -> Step:
        if control is not None:
            raise ValueError("WorldVelocity estimates the motion, and takes no increment")
        fields = {"dt": self._interval(dt), "std": Field(self.std.to(belief.joint_covariance), 1, False)}
        return Step(WorldVelocityModel(bool(self.planar)), fields, {})
