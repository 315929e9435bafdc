"""Prediction from odometry whose error grows with time and with the way it has come."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch6d._checks import is_sound_pose
from torch6d._linalg import eye, join, matvec, sandwich
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Core, Field, Model, Step
from torch6d.filters._core._transition import Motion, State, predict_with
from torch6d.filters._increment import Control, Increment
from torch6d.filters._layers import Prediction
from torch6d.filters._motion._constant_velocity import onto_plane
from torch6d.filters._motion._noise import Noise, as_std
from torch6d.lie import _se3 as se3


def dead_reckoning(state: State, increment: Tensor, dt: Tensor, std: Tensor, planar: bool) -> Motion:
    (way, turn), (scale, drift) = (
        se3.log(se3.normalize(increment)).split(3, -1),
        state["odometry_error"].split(1, -1),
    )
    twist = join([way * (1 - scale), turn - drift * dt[..., None] * eye(3, dt)[2]], -1, 1)
    causes = join(
        [dt[..., None], *[torch.linalg.vector_norm(part, dim=-1, keepdim=True) for part in (way, turn)]],
        -1,
        1,
    )
    translation, rotation = (std.unflatten(-1, (3, 2)).square() * causes[..., None]).sum(-2).split(1, -1)
    free = onto_plane(state.rotation[..., 2, :]) if planar else eye(6, dt)
    noise = sandwich(free, torch.cat([translation] * 3 + [rotation] * 3, -1).diag_embed())
    return Motion(se3.exp(matvec(free, twist)), {}, nn.functional.pad(noise, (0, 2, 0, 2)))


@dataclass(frozen=True)
class DeadReckoningModel(Model):
    planar: bool

    def run(self, core: Core) -> None:
        increment = core.read("increment", 7)
        core.check(is_sound_pose, increment)
        inputs = increment, core.read("dt"), core.read("std", 6), self.planar
        predict_with(core, dead_reckoning, (("odometry_error", 2),), *inputs)


class DeadReckoning(Prediction):
    """Odometry from ``pypose.SE3`` increments, with noise that is the same however a way is cut into steps.

    It adds the state ``"odometry_error"``: the share by which distances read long, and the turn rate's bias (rad/s)
    about the body's z axis.

    Args:
        std: ``[..., 6]``, the noise of translation (m) and rotation (rad) after one second; then both after one metre;
            then both after a turn of one radian.
        planar: keep to the level plane, as for ``ConstantVelocity``.
        initial_std: ``[..., 2]``, for a belief that lacks the state; it starts at zero.
    """

    initial_std: Tensor

    def __init__(
        self,
        std: Tensor | Sequence[float],
        learnable: bool = False,
        *,
        planar: bool = False,
        initial_std: Tensor | Sequence[float] = (0.02, 0.001),
    ) -> None:
        super().__init__()
        self.noise, self.planar = Noise("std", std, 6, learnable), planar
        self.register_buffer("initial_std", as_std("initial_std", initial_std, 2, positive=True).clone())

    @property
    def std(self) -> Tensor:
        return self.noise.std

    def augment(self, belief: Belief) -> Belief:
        return belief._ensure_state("odometry_error", self.initial_std)

    def _at_rest(self, belief: Belief) -> Control:
        return Increment._build({"pose": se3.identity(belief.joint_covariance)})

    def _step(self, belief: Belief, control: Control, dt: Tensor | None) -> Step:
        if not isinstance(control, Increment) or control.covariance is not None:
            raise TypeError(
                "DeadReckoning needs pypose.SE3 increments; Odometry takes those with noise of their own"
            )
        fields = {"increment": Field(control._pose, 1), "dt": self._interval(dt)}
        fields["std"] = Field(self.std.to(belief.joint_covariance), 1, False)
        return Step(DeadReckoningModel(bool(self.planar)), fields, {})
