"""The only place where LieTensors and plain tensors meet.

PyPose defines the gradient of a group tensor as the gradient of a left perturbation, padded with a
zero. Plain tensors carry the derivative of their numbers. Both directions convert, and both
conversions are differentiable themselves.
"""

from typing import Any

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_real
from torch6d._linalg import cross, dot


def _to_tangent_gradient(value: Tensor, gradient: Tensor) -> Tensor:
    value = value.nan_to_num(0, 0, 0)  # a masked pose may hold anything, and its gradient must stay zero
    axis, w = value[..., -4:-1], value[..., -1:]
    by_axis, by_w = gradient[..., -4:-1], gradient[..., -1:]
    by_rotation = (w * by_axis - by_w * axis + cross(axis, by_axis)) / 2
    if value.shape[-1] == 7:
        by_rotation = by_rotation + cross(value[..., :3], gradient[..., :3])
    return torch.cat([gradient[..., :-4], by_rotation, torch.zeros_like(by_w)], -1)


def _to_plain_gradient(value: Tensor, gradient: Tensor) -> Tensor:
    value = value.nan_to_num(0, 0, 0)
    axis, w = value[..., -4:-1], value[..., -1:]
    by_rotation = gradient[..., -4:-1]
    if value.shape[-1] == 7:
        by_rotation = by_rotation - cross(value[..., :3], gradient[..., :3])
    by_axis = 2 * (w * by_rotation + cross(by_rotation, axis))
    return torch.cat([gradient[..., :-4], by_axis, -2 * dot(by_rotation, axis)[..., None]], -1)


class _Unwrap(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.view_as(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)  # the plain side, so that second derivatives convert too

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _to_tangent_gradient(ctx.saved_tensors[0], strip(gradient))


class _Wrap(_Unwrap):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _to_plain_gradient(ctx.saved_tensors[0], strip(gradient))


def strip(value: Tensor) -> Tensor:
    """Drop the subclass and its slow dispatch, without converting gradients."""
    return Tensor.as_subclass(value, Tensor) if isinstance(value, pp.LieTensor) else value


def unwrap(value: Tensor) -> Tensor:
    """The plain form of a pose or rotation that is held in either form."""
    if not isinstance(value, pp.LieTensor):
        return value
    plain = strip(value)
    return _Unwrap.apply(plain) if plain.requires_grad and torch.is_grad_enabled() else plain


def wrap(value: Tensor) -> pp.LieTensor:
    """The LieTensor form of a pose or rotation that is held in either form."""
    if isinstance(value, pp.LieTensor):
        return value
    ltype = pp.SE3_type if value.shape[-1] == 7 else pp.SO3_type
    if value.requires_grad and torch.is_grad_enabled():
        value = _Wrap.apply(value)
    wrapped = value.as_subclass(pp.LieTensor)
    wrapped.ltype = ltype
    return wrapped


def is_pose(value: object) -> bool:
    # Types are compared by class, because pickling copies PyPose's type objects.
    return isinstance(value, pp.LieTensor) and isinstance(getattr(value, "ltype", None), type(pp.SE3_type))


def check_pose(name: str, value: object, *, allow_rotation: bool = False) -> Tensor:
    """Check that ``value`` is a ``pypose.SE3``, and return its numbers for shape and dtype checks."""
    ltype = getattr(value, "ltype", None)
    is_rotation = allow_rotation and isinstance(ltype, type(pp.SO3_type))
    if not isinstance(value, pp.LieTensor) or not (is_rotation or is_pose(value)):
        found = type(value if ltype is None else ltype).__name__
        raise TypeError(
            f"{name} must be a pypose.SE3, got {found}; "
            "pypose.SE3 restores one that lost its type, and torch6d.lie.to_pypose makes one from plain numbers"
        )
    return check_real(name, strip(value), 4 if is_rotation else 7)


def plain_pose(name: str, value: Any, *, allow_rotation: bool = False) -> Tensor:
    check_pose(name, value, allow_rotation=allow_rotation)
    return unwrap(value)
