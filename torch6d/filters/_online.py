"""Calls the pose kernel, with as little Python around it as will do.

It takes only the plain case. For anything else, a fault included, it gives None, and the caller goes the
long way, which also finds the right error.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6d._checks import FLOAT32_REACH_M, is_transformed
from torch6d.filters._belief import Belief, Diagnostics
from torch6d.filters._measurement import PoseMeasurement
from torch6d.filters._noise import Noise
from torch6d.kernels._pose_forward import ERROR_STATE, FUSION
from torch6d.kernels._pose_operator import run_forward
from torch6d.lie._boundary import is_pose, strip

_plain_torch: ContextVar[bool] = ContextVar("plain_torch", default=False)
_SCORES = "log_likelihood", "nis", "dof"
_YES, _NO = np.ones((1, 1, 1), bool), np.zeros((1, 1, 1), bool)
_IDENTITY = {kind: np.eye(7, dtype=kind)[None, 6:] for kind in (np.dtype("f4"), np.dtype("f8"))}
_ZERO = {kind: np.zeros((1, 1, 36), kind) for kind in _IDENTITY}
_AXES = np.eye(36)[::7]  # spreads six variances over a flat matrix's diagonal


@contextmanager
def plain_torch() -> Iterator[None]:
    """Keep the layers off the kernel, as the reference path promises."""
    token = _plain_torch.set(True)
    try:
        yield
    finally:
        _plain_torch.reset(token)


class _DoesNotFit(Exception):
    pass


def _numbers(value: Tensor) -> np.ndarray:
    value = strip(value)
    if type(value) not in (Tensor, torch.nn.Parameter) or not value.is_cpu:
        raise _DoesNotFit
    if not value.requires_grad:
        return value.numpy()
    if torch.is_grad_enabled():
        raise _DoesNotFit
    return value.detach().numpy()


def _rows(
    value: Tensor, shape: tuple[int, ...], steps: tuple[int, ...], event: tuple[int, ...], dtype: Any
) -> np.ndarray:
    """``[track or 1, step or 1, number]``, for a value that has the whole batch shape, only the steps, or neither."""
    array = _numbers(value)
    if array.dtype != dtype or array.shape not in (shape + event, event, steps + event):
        raise _DoesNotFit
    if array.size > 64 and not array.flags.c_contiguous:  # the long way needs no copy
        raise _DoesNotFit
    return np.ascontiguousarray(array).reshape(
        -1, steps[0] if steps and array.ndim > len(event) else 1, math.prod(event)
    )


def _process_noise(noise: Noise, dtype: Any) -> np.ndarray:
    if noise.coupling is not None:
        return _rows(noise.covariance, (), (), (6, 6), dtype)
    std = _numbers(noise.initial_std) * np.exp(_numbers(noise.log_scale))
    if std.ndim != 1:
        raise _DoesNotFit
    return (std * std).dot(_AXES).astype(dtype, copy=False).reshape(1, 1, 36)


def quick_step(
    belief: Any,
    noise: Noise | None = None,
    increment: Any = None,
    measurement: Any = None,
    method: int = ERROR_STATE,
    limits: tuple[float, int] = (0.0, 0),
    steps: tuple[int, ...] = (),
) -> tuple[Belief, Diagnostics] | None:
    """Predict if there is ``noise``, and update if there is a ``measurement``; over ``steps`` if given."""
    if torch.compiler.is_compiling() or _plain_torch.get() or is_transformed():
        return None
    if not isinstance(belief, Belief) or len(belief._fields) > 2 + ("diagnostics" in belief._fields):
        return None
    try:
        pose = _numbers(belief._fields["pose"])
        batch, dtype = pose.shape[:-1], pose.dtype
        shape = batch + steps
        if dtype not in _ZERO or 0 in shape or not (increment is None or is_pose(increment)):
            return None
        inputs = [
            np.ascontiguousarray(pose).reshape(-1, 1, 7),
            _rows(belief._fields["covariance"], batch, (), (6, 6), dtype),
            _IDENTITY[dtype] if increment is None else _rows(increment, shape, steps, (7,), dtype),
            _ZERO[dtype] if noise is None else _process_noise(noise, dtype),
            _IDENTITY[dtype],
            _ZERO[dtype],
            _NO,
        ]
        is_information = False
        if type(measurement) is PoseMeasurement:
            valid, is_information = measurement.valid, measurement._is_information
            inputs[4] = _rows(measurement._fields["pose"], shape, steps, (7,), dtype)
            inputs[5] = _rows(measurement._matrix, shape, steps, (6, 6), dtype)
            inputs[6] = _YES if valid is None else _rows(valid, shape, steps, (), bool)
        elif measurement is not None:
            return None
    except _DoesNotFit:
        return None

    kind = belief._fields["covariance"].dtype
    poses, covariances, scores, faults = run_forward(
        inputs, [is_information], len(inputs[0]), math.prod(steps), method, *limits, kind
    )
    if np.count_nonzero(faults) or (
        kind == torch.float32 and np.abs(poses[:, :: max(1, poses.shape[1] - 1)]).max() > FLOAT32_REACH_M
    ):
        return None
    fields = {
        "pose": torch.from_numpy(poses.reshape(*shape, 7)),
        "covariance": torch.from_numpy(covariances.reshape(*shape, 6, 6)),
    }
    scores, report = scores.reshape(*shape, -1), {}
    if measurement is not None:
        report = {name: torch.from_numpy(scores[..., index]) for index, name in enumerate(_SCORES)}
    if method == FUSION:
        report |= {
            "converged": torch.from_numpy(scores[..., 3]) > 0,
            "iterations": torch.from_numpy(scores[..., 4]),
        }
    return Belief._build(fields), Diagnostics._build(report, tuple([(name, 0) for name in report]))
