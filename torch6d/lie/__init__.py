"""SO(3) and SE(3) with exact values and gradients from 0 to π, and the boundary to PyPose."""

from torch6d import _pypose  # noqa: F401
from torch6d.lie._groups import (
    adjoint,
    euler_angles,
    exp,
    from_pypose,
    left_jacobian,
    left_jacobian_inverse,
    log,
    pose_error,
    pose_from_euler,
    retract,
    right_jacobian,
    right_jacobian_inverse,
    to_pypose,
)
from torch6d.lie._learnable import Poses
from torch6d.lie._paper import (
    flip_paper_covariance,
    flip_paper_error,
    from_paper_state,
    from_paper_velocity,
    to_paper_state,
    to_paper_velocity,
)

__all__ = [
    "Poses",
    "adjoint",
    "euler_angles",
    "exp",
    "flip_paper_covariance",
    "flip_paper_error",
    "from_paper_state",
    "from_paper_velocity",
    "from_pypose",
    "left_jacobian",
    "left_jacobian_inverse",
    "log",
    "pose_error",
    "pose_from_euler",
    "retract",
    "right_jacobian",
    "right_jacobian_inverse",
    "to_paper_state",
    "to_paper_velocity",
    "to_pypose",
]
