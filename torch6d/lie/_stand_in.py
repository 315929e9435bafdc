"""LieTensors for PyTorch's transforms and compilers, which cannot follow PyPose's dispatch or its group operations."""

import operator
from typing import Any

import pypose as pp
import torch
from pypose.lietensor.lietensor import HANDLED_FUNCTIONS
from torch import Tensor
from torch.utils import _pytree as pytree

from torch6d._checks import constant_when_compiled, is_transformed
from torch6d._linalg import block_matrix, eye
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3

# Tuples, since PyTorch 2.8's compiler cannot look into a set of functions. Its export indexes with the last two.
_KEEPING_THE_TYPE = (
    *[getattr(of, name) for of in (torch, Tensor) for name in HANDLED_FUNCTIONS if hasattr(of, name)],
    *(torch.ops.aten.slice, torch.ops.aten.select),
)
# The compiler skips a subclass's operators, and dispatches these.
_PRODUCTS = operator.mul, operator.matmul, Tensor.mul, Tensor.matmul, Tensor.__mul__, Tensor.__matmul__
_SUMS = operator.add, Tensor.add, Tensor.__add__


@constant_when_compiled
def _must_not_break() -> bool:
    """Where the compiler may break its graph, PyPose itself runs in the gaps."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    return InstructionTranslator.current_tx().one_graph


def strip(value: Tensor) -> Tensor:
    """Drop the subclass and its slow dispatch, without converting gradients."""
    if not isinstance(value, pp.LieTensor):
        return value
    if type(value) is _Exported:
        return value.numbers
    if not (torch.compiler.is_dynamo_compiling() and _must_not_break()):
        return Tensor.as_subclass(value, Tensor)
    with torch._C.DisableTorchFunctionSubclass():
        return torch.ops.aten.alias(value)


def with_type(value: Tensor, ltype: Any) -> pp.LieTensor:
    """The same numbers as a LieTensor, without converting gradients."""
    if torch.compiler.is_dynamo_compiling():
        typed = value.as_subclass(StandIn if _must_not_break() else pp.LieTensor)
    elif torch.compiler.is_exporting():  # a fake tensor cannot change its class
        with torch._C._DisableFuncTorch():
            typed = Tensor._make_wrapper_subclass(_Exported, [0])
        typed.numbers = value
    else:
        typed = value.as_subclass(StandIn if is_transformed() else pp.LieTensor)
    typed.ltype = ltype
    return typed


def _padded(numbers: Tensor, size: int) -> Tensor:
    return torch.nn.functional.pad(numbers, (size - numbers.shape[-1], 0))


class StandIn(pp.LieTensor):
    # The boundary's conversions, which it sets.
    wrap: Any
    unwrap: Any

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.compiler.is_dynamo_compiling() and isinstance(args[0], StandIn):
            if func in _PRODUCTS:
                return StandIn._times(*args)
            if func in _SUMS:
                return pp.LieTensor.add(*args)
        leaves, structure = pytree.tree_flatten(args, lambda value: isinstance(value, Tensor))
        result = func(*pytree.tree_unflatten([strip(leaf) for leaf in leaves], structure), **(kwargs or {}))
        if func not in _KEEPING_THE_TYPE:
            return result
        ltype = [leaf for leaf in leaves if isinstance(leaf, pp.LieTensor)][0].ltype  # noqa: RUF015
        return pytree.tree_map_only(Tensor, lambda value: with_type(value, ltype), result)

    def _is_group(self) -> bool:
        return strip(self).shape[-1] in (4, 7)

    def _as_se3(self) -> Tensor:
        numbers = StandIn.unwrap(self) if self._is_group() else se3.exp(_padded(strip(self), 6))
        return _padded(numbers, 7)

    def _times(self, other: Any) -> Any:
        if not self._is_group():
            return with_type(strip(self) * strip(other), self.ltype)
        if not isinstance(other, pp.LieTensor):
            return self.Act(other)
        group = se3 if strip(self).shape[-1] == 7 else so3
        return StandIn.wrap(group.compose(StandIn.unwrap(self), StandIn.unwrap(other)))

    __mul__ = __matmul__ = _times

    def tensor(self) -> Tensor:
        return strip(self)

    def translation(self) -> Tensor:
        return self._as_se3()[..., :3]

    def rotation(self) -> pp.LieTensor:
        return StandIn.wrap(self._as_se3()[..., 3:])

    def matrix(self) -> Tensor:
        pose = self._as_se3()
        rotation = so3.matrix(pose[..., 3:])
        if strip(self).shape[-1] < 6:
            return rotation
        return block_matrix([[rotation, pose[..., :3, None]], [eye(4, pose)[3:]]])

    def Inv(self) -> pp.LieTensor:
        if not self._is_group():
            return with_type(-strip(self), self.ltype)
        return StandIn.wrap(se3.inverse(self._as_se3())[..., -strip(self).shape[-1] :])

    def Log(self) -> pp.LieTensor:
        group, ltype = (se3, pp.se3_type) if strip(self).shape[-1] == 7 else (so3, pp.so3_type)
        return with_type(group.log(StandIn.unwrap(self)), ltype) if self._is_group() else super().Log()

    def Act(self, points: Tensor) -> Tensor:
        if points.shape[-1] != 3:
            return super().Act(points)
        pose = self._as_se3()
        return pose[..., :3] + so3.rotate(pose[..., 3:], points)


class _Exported(StandIn):
    numbers: Tensor

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise TypeError(f"torch.export cannot follow {func} on a pose; use the functions of torch6d.lie")


def _from_exported(values: Any, _: None) -> Any:
    (numbers,) = values
    return StandIn.wrap(numbers) if isinstance(numbers, Tensor) else numbers


pytree.register_pytree_node(
    _Exported,
    lambda pose: ([pose.numbers], None),
    _from_exported,
    serialized_type_name="torch6d.pose",
    flatten_with_keys_fn=lambda pose: ([(pytree.GetAttrKey("numbers"), pose.numbers)], None),
)
