"""Hands a tracker's inputs to the compiled odometry filters."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch6d._checks import broadcast_batches, checking_values
from torch6d._linalg import join
from torch6d._record import pad_right
from torch6d.filters._belief import Diagnostics, Track
from torch6d.filters._euler import EulerUpdate
from torch6d.filters._inputs import Inputs
from torch6d.filters._measurement import named_parts
from torch6d.filters._motion import Odometry
from torch6d.filters._pose_updates import ErrorStateUpdate, FusionUpdate
from torch6d.kernels._pose_forward import ERROR_STATE, EULER, FUSION
from torch6d.kernels._pose_operator import filter_poses, pose_filter
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import unwrap

METHODS = {ErrorStateUpdate: ERROR_STATE, FusionUpdate: FUSION, EulerUpdate: EULER}


def by_track(value: Tensor, batch: Sequence[int]) -> Tensor:
    """``[..., step, number]`` as ``[track or 1, step or 1, number]``, copied only if partly broadcast."""
    if value.ndim < 2:
        value = value[None]
    if math.prod(value.shape[:-2]) == 1:
        return value.reshape(1, *value.shape[-2:])
    return value.expand(*batch, -1, -1).reshape(math.prod(batch), *value.shape[-2:])


def _side_by_side(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else join(parts, -1, 1)


def iteration_limits(update: Any, dtype: torch.dtype) -> tuple[float, int]:
    return update._limits(dtype) if isinstance(update, FusionUpdate) else (0.0, 0)


def run_fused(odometry: Odometry, update: Any, inputs: Inputs) -> tuple[Track, Tensor]:
    """The track, and for each of its batch entries whether anything was wrong."""
    like = inputs.prior.covariance
    noise = odometry.covariance.to(like).flatten(-2)[..., None, :]
    *batch, steps = broadcast_batches({"the inputs": inputs.shape, "std (with time)": noise.shape[:-1]})
    if inputs.increments is not None and inputs.increments.covariance is not None:
        if checking_values():  # the kernel sees only the sum
            inputs.increments._validate("increments")
        noise = noise + inputs.increments.covariance.flatten(-2)
    if inputs.active is not None:
        noise = noise * pad_right(inputs.active, 1)
    parts: list[Any] = list(named_parts("measurements", inputs.measurements).values())
    always = torch.ones((), dtype=torch.bool)
    tensors = (
        inputs.prior._pose[..., None, :],
        like.flatten(-2)[..., None, :],
        se3.identity(like) if inputs.increments is None else inputs.increments._pose,
        noise,
        _side_by_side([unwrap(part._fields["pose"]) for part in parts]),
        _side_by_side([part._matrix.flatten(-2) for part in parts]),
        _side_by_side([part._fields.get("valid", always)[..., None] for part in parts]),
    )
    is_fusion = isinstance(update, FusionUpdate)
    limits = iteration_limits(update, like.dtype)
    forms = [part._is_information for part in parts]
    is_traced = torch.compiler.is_compiling() or (
        torch.is_grad_enabled() and any(value.requires_grad for value in tensors)
    )
    # The operator's first call imports torch's compiler, which takes seconds that a plain call can save.
    run: Any = pose_filter if is_traced or type(like) is not Tensor else filter_poses
    outputs = run(
        *[by_track(value, batch) for value in tensors],
        forms,
        math.prod(batch),
        steps,
        METHODS[type(update)],
        *limits,
    )

    poses, covariances, scores, faults = outputs
    log_likelihood, nis, dof, *progress = scores.view(*batch, steps, scores.shape[-1]).unbind(-1)
    more = {"converged": progress[0] > 0, "iterations": progress[1].detach()} if is_fusion else {}
    if is_fusion and poses.requires_grad and checking_values() and not more["converged"].all():
        message = (
            "fusion did not converge at some steps, where fused gradients are inexact; raise max_iterations"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    beliefs = inputs.prior._with(poses.view(*batch, steps, 7), covariances.view(*batch, steps, 6, 6))
    track = Track._of(beliefs, Diagnostics(log_likelihood, nis, dof=dof.detach(), **more))
    return track, faults.view(batch) != 0
