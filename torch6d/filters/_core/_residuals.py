"""A sensor as the solver takes it: residuals at any states, with their Jacobians."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torch6d.radio._blockage import Direct


class Ranges(NamedTuple):
    """Of each group's first row, where that is a range."""

    root: Tensor  # [..., group], of its information (1/m); 0 where it is none
    distance: Tensor  # [..., group], as predicted (m)


class Residuals(NamedTuple):
    """``values ≈ rows·δ + unit noise``, in groups such as links. A loss or a gate acts on a group as a whole."""

    rows: Tensor  # [..., group, row, state], over the first so many of the joint state's axes
    values: Tensor  # [..., group, row]
    rank: Tensor  # [..., group], how many of its rows are measured
    choice: Tensor | None = None  # [..., group], where a group has candidates
    direct: Direct | None = None  # with blockage: weights [..., group, row] and costs [..., group]
    ranges: Ranges | None = None


class Sensor(NamedTuple):
    """``at(beliefs, choice)`` gives ``Residuals`` at beliefs ``[..., T]``; with a ``choice``, of those candidates."""

    at: Callable[[Any, Tensor | None], Residuals]
    loss: str = "none"
    gate: float | None = None
    links: Tensor | None = None  # [..., group], each one's number among all pairs of anchor and panel
