"""Argument checks that name the argument at fault."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real

import torch
from torch import Tensor

# Loose enough for rounding in print and float32 inverses; a wrong layout misses by far more.
UNIT_TOLERANCE = 1e-2
SYMMETRY_TOLERANCE = 1e-2
FLOAT32_REACH_M = 1e4

_skipping: ContextVar[bool] = ContextVar("skipping_value_checks", default=False)


@contextmanager
def unchecked() -> Iterator[None]:
    """Skip the checks that read tensor values, and so wait for a GPU. Shapes are still checked.

    A bad value then gives meaningless results in its own track, and only there.
    """
    token = _skipping.set(True)
    try:
        yield
    finally:
        _skipping.reset(token)


def checking_values() -> bool:
    return not torch.compiler.is_compiling() and not _skipping.get()


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward-mode differentiation is at work, neither of which a kernel follows."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def check_shape(name: str, value: object, trailing: Sequence[int | None]) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    shape = value.shape
    tail = shape[len(shape) - len(trailing) :]
    if len(shape) < len(trailing) or any(
        n is not None and n != m for n, m in zip(trailing, tail, strict=True)
    ):
        wanted = ", ".join("n" if n is None else str(n) for n in trailing)
        raise ValueError(f"{name} must have shape [..., {wanted}], got {list(shape)}")
    return value


def check_real(name: str, value: object, *trailing: int | None) -> Tensor:
    tensor = check_shape(name, value, trailing)
    if tensor.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must have dtype float32 or float64, got {tensor.dtype}")
    return tensor


def check_mask(name: str, value: object, *trailing: int | None) -> Tensor:
    tensor = check_shape(name, value, trailing)
    if tensor.dtype != torch.bool:
        raise TypeError(f"{name} must have dtype bool, got {tensor.dtype}")
    return tensor


def check_alike(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    if value.dtype != other.dtype:
        raise TypeError(f"{name} has dtype {value.dtype}, but {other_name} has dtype {other.dtype}")
    if value.device != other.device:
        raise ValueError(f"{name} is on device {value.device}, but {other_name} is on {other.device}")


def broadcast_batches(shapes: Mapping[str, Sequence[int]]) -> torch.Size:
    """Broadcast named batch shapes. Several times faster than ``torch.broadcast_shapes``."""
    result = [1] * max([len(shape) for shape in shapes.values()])
    for shape in shapes.values():
        for axis, size in enumerate(shape, len(result) - len(shape)):
            if result[axis] == 1:
                result[axis] = size
            elif size != 1 and size != result[axis]:
                listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
                raise ValueError(f"batch shapes do not broadcast: {listed}")
    return torch.Size(result)


def require(name: str, good: Tensor, complaint: str, where: Tensor | None = None) -> None:
    """Raise for the first entry that is not ``good``, among those that ``where`` selects."""
    if where is not None:
        good = good | ~where
    if not good.is_meta and not bool(good.all()):
        index = (~good).nonzero()[0].tolist()
        raise ValueError(f"{name}{index if index else ''} {complaint}")


def require_finite(name: str, value: Tensor, event_dims: int, where: Tensor | None = None) -> None:
    good = value.detach().isfinite()
    for _ in range(event_dims):
        good = good.all(-1)
    require(name, good, "is not finite (NaN or infinity)", where)


def require_pose(name: str, pose: Tensor, where: Tensor | None = None) -> None:
    require_finite(name, pose, 1, where)
    unit = (pose.detach()[..., 3:].square().sum(-1) - 1).abs() <= UNIT_TOLERANCE
    require(name, unit, "does not hold a unit quaternion; the order is [tx ty tz qx qy qz qw]", where)
    warn_if_coarse(name, pose, where)


def warn_if_coarse(name: str, pose: Tensor, where: Tensor | None = None) -> None:
    if pose.dtype != torch.float32 or pose.is_meta:
        return
    far = (pose.detach()[..., :3].abs() > FLOAT32_REACH_M).any(-1)
    if (far if where is None else far & where).any():
        message = f"{name} lies over {FLOAT32_REACH_M:,.0f} m from the origin, where float32 cannot hold millimetres"
        warnings.warn(f"{message}; use float64 or a nearer origin", RuntimeWarning, stacklevel=2)


def semidefinite_slack(dtype: torch.dtype) -> float:
    """How negative an eigenvalue may be, relative to the trace, and still count as rounding."""
    return 1e-5 if dtype == torch.float32 else 1e-9


def require_positive(
    name: str, matrix: Tensor, where: Tensor | None = None, *, allow_singular: bool = False
) -> None:
    require_finite(name, matrix, 2, where)
    slack = semidefinite_slack(matrix.dtype)
    matrix = matrix.detach().double()
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).abs()
    floor = slack * diagonal.sum(-1, keepdim=True) + 1e-150
    spread = (diagonal + floor).sqrt()
    symmetric = (matrix - matrix.mT).abs() <= SYMMETRY_TOLERANCE * spread[..., None] * spread[..., None, :]
    require(name, symmetric.flatten(-2).all(-1), "is not symmetric", where)
    matrix = (matrix + matrix.mT) / 2
    if allow_singular:
        matrix = matrix + torch.diag_embed(floor.expand_as(diagonal))
    kind = "semi-definite" if allow_singular else "definite"
    require(name, torch.linalg.cholesky_ex(matrix).info == 0, f"is not positive {kind}", where)


def check_count(name: str, value: int, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def check_positive(name: str, value: float, *, allow_zero: bool = False) -> float:
    if (
        not isinstance(value, Real)
        or not math.isfinite(value)
        or value < 0
        or (value == 0 and not allow_zero)
    ):
        raise ValueError(f"{name} must be a finite number {'≥' if allow_zero else '>'} 0, got {value!r}")
    return float(value)


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
