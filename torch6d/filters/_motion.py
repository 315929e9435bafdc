"""The motion models."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, block_matrix, dot, eye, matvec, outer, sandwich, symmetrize
from torch6d._record import pad_right
from torch6d.filters._belief import Belief, pad_identity
from torch6d.filters._increment import Increment
from torch6d.filters._noise import Noise, as_std
from torch6d.filters._online import quick_step
from torch6d.filters._prediction import Prediction, Transition
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3

# Anything from rest to a car's speed (m/s) and a hand's turn rate (rad/s).
UNKNOWN_TWIST_STD = (15.0,) * 3 + (1.0,) * 3
# What a planar model leaves of the twist's variance out of the plane, so that it stays positive.
_OUT_OF_PLANE_VARIANCE = 1e-8


class Odometry(Prediction):
    """``X ← X·U`` and ``P ← Ad(U⁻¹) P Ad(U⁻¹)ᵀ + Q``, for a body-frame increment ``U``.

    Without an increment the pose stays, and only its covariance grows. An ``Increment``'s own covariance
    is added to ``Q``.

    Args:
        std: ``[..., 6]``, the noise of one step, whatever ``dt`` is: translation (m), then rotation (rad).
        learnable: whether the noise is a parameter.
        full: whether its correlations are parameters too.
    """

    _needs_dt = False

    def __init__(self, std: Tensor | Sequence[float], learnable: bool = False, *, full: bool = False) -> None:
        super().__init__()
        self.noise = Noise("std", std, 6, learnable, full)

    @property
    def std(self) -> Tensor:
        return self.noise.std

    @property
    def covariance(self) -> Tensor:
        """``Q``, ``[..., 6, 6]``."""
        return self.noise.covariance

    def _quick(self, belief: Belief, increment: Any, dt: Any) -> Belief | None:
        found = quick_step(belief, self.noise, increment) if dt is None else None
        return found[0] if found else None

    def _transition(self, belief: Belief, increment: Increment | None, dt: Tensor) -> Transition:
        pose, size = belief._pose, belief.joint_covariance.shape[-1]
        step = se3.identity(pose) if increment is None else se3.normalize(increment._pose)
        noise = self.covariance.to(pose)
        if increment is not None and increment.covariance is not None:
            noise = noise + symmetrize(increment.covariance)
        noise = torch.nn.functional.pad(noise, (0, size - 6, 0, size - 6))
        return Transition(
            se3.compose(pose, step), None, pad_identity(se3.adjoint(se3.inverse(step)), size), noise
        )


def _up_in_body(pose: Tensor) -> Tensor:
    return so3.matrix(pose[..., 3:])[..., 2, :]


def _onto_plane(up: Tensor) -> Tensor:
    """Projects a twist onto level translation and turns about the vertical."""
    return block_diagonal([eye(3, up) - outer(up, up), outer(up, up)])


class ConstantVelocity(Prediction):
    """``X ← X·Exp(ξ·dt)``, with the body twist ``ξ`` as the state ``"twist"``, driven by white acceleration.

    Args:
        std: ``[..., 6]``, how much the twist wanders in one second (m/s and rad/s, for each √s).
        learnable: whether the noise is a parameter.
        full: whether its correlations are parameters too.
        planar: keep to the level plane, and turn only about the world's z axis. Height and tilt are then
            constants, as well known as the prior says.
        initial_std: ``[..., 6]``, for a belief that has no twist yet; it starts at zero.
    """

    initial_std: Tensor

    def __init__(
        self,
        std: Tensor | Sequence[float],
        learnable: bool = False,
        *,
        full: bool = False,
        planar: bool = False,
        initial_std: Tensor | Sequence[float] = UNKNOWN_TWIST_STD,
    ) -> None:
        super().__init__()
        self.noise, self.planar = Noise("std", std, 6, learnable, full), planar
        self.register_buffer("initial_std", as_std("initial_std", initial_std, 6, positive=True).clone())

    @property
    def std(self) -> Tensor:
        return self.noise.std

    @property
    def covariance(self) -> Tensor:
        """The acceleration's spectral density, ``[..., 6, 6]``."""
        return self.noise.covariance

    def augment(self, belief: Belief) -> Belief:
        if "twist" in belief.states:
            return belief
        pose = se3.normalize(belief._pose)
        covariance = torch.diag_embed(self.initial_std.to(pose).square())
        if self.planar:
            covariance = sandwich(_onto_plane(_up_in_body(pose)), covariance)
            floor = max(_OUT_OF_PLANE_VARIANCE, 1e3 * torch.finfo(pose.dtype).eps)
            covariance = covariance + floor * eye(6, pose)
        return belief.with_state("twist", pose.new_zeros(6), covariance)

    def _transition(self, belief: Belief, increment: Increment | None, dt: Tensor) -> Transition:
        if increment is not None:
            raise ValueError("ConstantVelocity estimates the motion, and takes no increment; use Odometry")
        pose, twist, interval = belief._pose, belief.state("twist"), pad_right(dt, 2)
        up, density = _up_in_body(pose), self.covariance.to(pose)
        moved = (matvec(_onto_plane(up), twist) if self.planar else twist) * dt[..., None]
        step, by_twist = se3.exp(moved), se3.right_jacobian(moved) * interval
        by_pose = se3.adjoint(se3.inverse(step))
        if self.planar:  # a tilt error turns the plane that the twist is projected onto
            linear, angular = (
                pad_right(dot(up, v), 2) * eye(3, up) + outer(up, v) for v in twist.split(3, -1)
            )
            by_tilt = by_twist @ block_matrix([[-linear], [angular]]) @ so3.hat(up)
            by_pose = by_pose + torch.nn.functional.pad(by_tilt, (3, 0))
            by_twist, density = by_twist @ _onto_plane(up), sandwich(_onto_plane(up), density)

        axes = eye(belief.joint_covariance.shape[-1], pose)
        pose_axes, twist_axes = axes[:6], axes[belief.states["twist"]]
        jacobian = axes + pose_axes.mT @ ((by_pose - axes[:6, :6]) @ pose_axes + by_twist @ twist_axes)
        # The integral of white acceleration, as a sum of two squares: dt³/3, dt²/2 and dt in the blocks.
        lever = pose_axes.mT @ by_twist
        noise = interval * (sandwich(lever / 2 + twist_axes.mT, density) + sandwich(lever, density) / 12)
        return Transition(se3.compose(pose, step), None, jacobian, noise)
