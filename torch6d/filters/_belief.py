"""The Gaussian state, and the results built from it."""

from typing import Any, ClassVar

import pypose as pp
from torch import Tensor

from torch6d._checks import check_alike, check_real, require_pose, require_positive
from torch6d._record import Bundle, Record
from torch6d.lie._boundary import check_pose, unwrap, wrap


class Belief(Record):
    """A pose with body-frame Gaussian error: ``X_true = pose · Exp(δ)``, ``δ ~ N(0, covariance)``.

    Args:
        pose: ``pypose.SE3`` ``[...]``, body to world.
        covariance: ``[..., 6, 6]`` over translation (m) and rotation (rad).
    """

    _EVENT_DIMS: ClassVar = {"pose": 1, "covariance": 2}

    def __init__(self, pose: pp.LieTensor, covariance: Tensor) -> None:
        check_alike(
            "covariance", check_real("covariance", covariance, 6, 6), "pose", check_pose("pose", pose)
        )
        self._fields = {"pose": pose, "covariance": covariance}
        _ = self.batch_shape

    @property
    def pose(self) -> pp.LieTensor:
        return wrap(self._fields["pose"])

    @property
    def position(self) -> Tensor:
        """``[..., 3]`` (m). Unlike ``pose.translation()``, its gradients are right."""
        return self._pose[..., :3]

    @property
    def covariance(self) -> Tensor:
        """The pose's covariance ``[..., 6, 6]``."""
        return self._fields["covariance"]

    @property
    def _pose(self) -> Tensor:
        return unwrap(self._fields["pose"])

    def _with(self, pose: Tensor, covariance: Tensor) -> "Belief":
        return Belief._build({"pose": pose, "covariance": covariance})

    def _validate(self, name: str) -> None:
        require_pose(f"{name}.pose", self._pose)
        require_positive(f"{name}.covariance", self.covariance)


def check_belief(name: str, belief: object) -> None:
    if not isinstance(belief, Belief):
        raise TypeError(f"{name} must be a torch6d.Belief, got {type(belief).__name__}")


class Diagnostics(Bundle):
    """What an update saw. Further tensors, led by the same batch dimensions, become attributes too.

    Args:
        log_likelihood: ``[...]``, of the innovations; 0 without a measurement.
        nis: ``[...]``, the normalised innovation squared. The built-in layers add its ``dof``.
    """

    def __init__(self, log_likelihood: Tensor, nis: Tensor, **more: Any) -> None:
        self._fill(log_likelihood.ndim, {"log_likelihood": log_likelihood, "nis": nis, **more})

    def __getitem__(self, index: Any) -> Any:
        return self._fields[index] if isinstance(index, str) else super().__getitem__(index)


class Track(Belief):
    """The belief after each step, with time as the last batch dimension. ``track[..., -1]`` can be a prior."""

    @classmethod
    def _of(cls, beliefs: Belief, diagnostics: Diagnostics) -> "Track":
        return cls._build({**beliefs._fields, "diagnostics": diagnostics}, beliefs._static)

    @property
    def diagnostics(self) -> Diagnostics:
        return self._fields["diagnostics"]

    @property
    def log_likelihood(self) -> Tensor:
        """``[..., T]``, of each step's innovations."""
        return self.diagnostics.log_likelihood

    @property
    def nis(self) -> Tensor:
        """``[..., T]``, the normalised innovation squared."""
        return self.diagnostics.nis
