"""Prediction from measured increments."""

from collections.abc import Sequence

import pypose as pp
from torch import Tensor, nn

from torch6d._checks import broadcast_batches, check_alike, checking_values, require_pose
from torch6d._linalg import full_precision, sandwich
from torch6d.filters._belief import Belief, check_belief
from torch6d.filters._noise import Noise
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import plain_pose


class Odometry(nn.Module):
    """``X ← X·U`` and ``P ← Ad(U⁻¹) P Ad(U⁻¹)ᵀ + Q``, for a body-frame increment ``U``.

    Args:
        std: ``[..., 6]``, the noise of one step: translation (m), then rotation (rad).
        learnable: whether the noise is a parameter.
    """

    def __init__(self, std: Tensor | Sequence[float], learnable: bool = False) -> None:
        super().__init__()
        self.noise = Noise("std", std, 6, learnable)

    @property
    def std(self) -> Tensor:
        return self.noise.std

    @property
    def covariance(self) -> Tensor:
        """``Q``, ``[..., 6, 6]``."""
        return self.noise.covariance

    @full_precision
    def forward(
        self, belief: Belief, increment: pp.LieTensor | None = None, *, dt: Tensor | float | None = None
    ) -> Belief:
        """Move by ``increment``, ``pypose.SE3`` ``[...]``, or stay without one. ``dt`` plays no part."""
        check_belief("belief", belief)
        pose, noise = belief._pose, self.covariance.to(belief.covariance)
        step = se3.identity(pose) if increment is None else plain_pose("increment", increment)
        check_alike("increment", step, "belief", pose)
        broadcast_batches(
            {"belief": belief.batch_shape, "increment": step.shape[:-1], "std": noise.shape[:-2]}
        )
        if checking_values():
            belief._validate("belief")
            require_pose("increment", step)
        step = se3.normalize(step)
        covariance = sandwich(se3.adjoint(se3.inverse(step)), belief.covariance) + noise
        predicted = belief._with(se3.compose(se3.normalize(pose), step), covariance)
        return predicted._expand(predicted.batch_shape)
