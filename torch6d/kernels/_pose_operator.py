"""The odometry filters as the PyTorch operator ``torch6d::pose_filter``, on plain tensors."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torch6d._checks import semidefinite_slack
from torch6d._linalg import RANK_EPSILONS
from torch6d.kernels._blocks import scratch
from torch6d.kernels._pose_forward import FUSION, pose_forward
from torch6d.kernels._stage import LANES


@cache
def precision(dtype: torch.dtype) -> np.ndarray:
    epsilon = torch.finfo(dtype).eps
    return np.array([[[semidefinite_slack(dtype), RANK_EPSILONS * epsilon, epsilon**0.5]]])


def as_array(value: Tensor) -> np.ndarray:
    """A view whose last axis is contiguous; a copy only if there is none."""
    array = value.numpy(force=True)
    if array.strides[-1] == array.itemsize or array.shape[-1] == 1:
        return array
    return np.ascontiguousarray(array[tuple(slice(None if stride else 1) for stride in array.strides[:-1])])


def _output_shapes(tracks: int, steps: int, method: int) -> list[tuple[int, int, int]]:
    widths = (7, 36, 5 if method == FUSION else 3)
    return [*[(tracks, steps, width) for width in widths], (tracks, 1, 1)]


def run_forward(
    inputs: list[np.ndarray],
    is_information: list[bool],
    tracks: int,
    steps: int,
    method: int,
    tolerance: float,
    max_iterations: int,
    dtype: torch.dtype,
) -> list[np.ndarray]:
    # NumPy asks for huge pages, which makes fresh outputs several times cheaper than torch.empty's.
    outputs = [np.empty(shape, inputs[0].dtype) for shape in _output_shapes(tracks, steps, method)]
    settings = np.array(is_information), precision(dtype), method, tolerance, max_iterations
    pose_forward(
        tracks, steps, lambda: scratch(len(is_information) + 1), *inputs, *settings, *outputs, lanes=LANES
    )
    return outputs


def filter_poses(
    prior_pose: Tensor,
    prior_covariance: Tensor,
    increments: Tensor,
    noises: Tensor,
    measured_poses: Tensor,
    matrices: Tensor,
    valids: Tensor,
    is_information: list[bool],
    tracks: int,
    steps: int,
    method: int,
    tolerance: float,
    max_iterations: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Poses, covariances, scores, and a fault flag for each track.

    Every tensor is ``[tracks or 1, steps or 1, numbers]``. The scores are log-likelihood, NIS and degrees
    of freedom, and for fusion also convergence and iterations.
    """
    tensors = prior_pose, prior_covariance, increments, noises, measured_poses, matrices, valids
    settings = is_information, tracks, steps, method, tolerance, max_iterations, prior_pose.dtype
    poses, covariances, scores, faults = map(
        torch.from_numpy, run_forward([*map(as_array, tensors)], *settings)
    )
    return poses, covariances, scores, faults


pose_filter = torch.library.custom_op(
    "torch6d::pose_filter", filter_poses, mutates_args=(), device_types="cpu"
)


@pose_filter.register_fake
def _(prior_pose: Tensor, *arguments: object) -> tuple[Tensor, ...]:
    tracks, steps, method = arguments[-5:-2]
    shapes = _output_shapes(tracks, steps, method)  # type: ignore[arg-type]
    return tuple(prior_pose.new_empty(shape) for shape in shapes)
