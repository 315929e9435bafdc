"""What one chunk of runs gives, whatever the source of its measurements."""

from typing import Any, NamedTuple

from torch import Tensor

from torch6d._linalg import dot, generalized_inverse, matvec
from torch6d.lie import _se3 as se3
from torch6d.radio._bounds import covariance_or_infinity
from torch6d.simulation._statistics import Errors


class Outcome(NamedTuple):
    errors: dict[str, Errors]
    bounds: dict[str, Errors]
    example: Tensor  # [T, 7], the first run's track
    backend: str
    inputs: Any = None  # the runs' ``Motion``, and the measurements that our trackers got


def snapshot_errors(poses: Tensor, information: Tensor, truth: Tensor, defined: Tensor) -> Errors:
    error = se3.local(poses, truth)
    return Errors.of_poses(poses, truth, dot(error, matvec(information, error)) / 6, defined)


def snapshot_bound(information: Tensor) -> Errors:
    return Errors.of_bound(covariance_or_infinity(*generalized_inverse(information)))
