"""What a snapshot estimator returns."""

from typing import ClassVar, Self

import pypose as pp
from torch import Tensor

from torch6d._engine import batched
from torch6d._linalg import (
    block_scale,
    pivoted_root,
)
from torch6d._record import Record
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import plain_pose, wrap


@batched(1, 1)
def _squared_distance(pose: Tensor, other: Tensor) -> Tensor:
    return se3.local(pose, other).square().sum(-1)


class Snapshot(Record):
    """What one epoch says about the pose."""

    _EVENT_DIMS: ClassVar = {
        **dict.fromkeys(("pose", "twin", "known", "used"), 1),
        **dict.fromkeys(("information", "twin_information"), 2),
        **dict.fromkeys(
            ("ambiguous", "consistent", "converged", "chi_square", "clock_bias", "twin_clock_bias"), 0
        ),
    }

    @property
    def pose(self) -> pp.LieTensor:
        """``[...]``; arbitrary along whatever the information leaves open."""
        return wrap(self._pose)

    @property
    def twin(self) -> pp.LieTensor:
        """A distinct pose that fits about as well, where ``ambiguous``; elsewhere ``pose`` again."""
        return wrap(self._fields["twin"])

    @property
    def information(self) -> Tensor:
        """``[..., 6, 6]`` at ``pose``; it may be singular."""
        return self._fields["information"]

    @property
    def ambiguous(self) -> Tensor:
        return self._fields["ambiguous"]

    @property
    def observable(self) -> Tensor:
        """Whether all six axes are determined. ``explain`` says what is missing."""
        return self._fields["known"].all(-1)

    @property
    def position_known(self) -> Tensor:
        return self._fields["known"][..., :3].all(-1)

    @property
    def used(self) -> Tensor:
        """``[..., link]``: which links agree with the pose."""
        return self._fields["used"]

    @property
    def consistent(self) -> Tensor:
        """Whether more than half of the links agree with the pose."""
        return self._fields["consistent"]

    @property
    def converged(self) -> Tensor:
        """Whether the descent to ``pose`` settled within ``max_iterations``."""
        return self._fields["converged"]

    @property
    def chi_square(self) -> Tensor:
        """The cost at ``pose``."""
        return self._fields["chi_square"]

    @property
    def clock_bias(self) -> Tensor | None:
        """``[...]`` (m), if it was estimated."""
        return self._fields.get("clock_bias")

    @property
    def _pose(self) -> Tensor:
        return self._fields["pose"]

    def swapped(self) -> Self:
        """With pose and twin exchanged."""
        pairs = [("pose", "twin"), ("information", "twin_information"), ("clock_bias", "twin_clock_bias")]
        return self._replace(**{a: self._fields.get(b) for pair in pairs for a, b in (pair, pair[::-1])})

    def nearer_to(self, pose: pp.LieTensor) -> Self:
        """With whichever twin is nearer to ``pose`` in first place; a metre counts as a radian."""
        target = plain_pose("pose", pose)
        own, other = (_squared_distance(self._fields[name], target) for name in ("pose", "twin"))
        return self._where(own <= other, self.swapped())

    def explain(self) -> str:
        """In words, what the first incomplete snapshot of the batch lacks."""
        known = self._fields["known"].reshape(-1, 6)
        if known.all():
            return "the whole pose is observable"
        first = int((~known.all(-1)).nonzero()[0])
        information = self.information.reshape(-1, 6, 6)[first]
        open_axes = int(pivoted_root(information, block_scale(information)).dropped.sum())
        return f"{open_axes} of the 6 degrees of freedom cannot be observed: {self._needs(known[first])}"

    def _needs(self, known: Tensor) -> str:
        needs = []
        if not known[:3].all():
            needs.append(
                "the position needs a range with a departure direction, departures from two anchors, "
                "or ranges to three, and one more anchor if the clock is unknown"
            )
        if not known[3:].all():
            needs.append(
                "the orientation needs arrival directions from two anchors (one, if planar), or panels set apart"
            )
        return "; ".join(needs)


def known_axes(snapshot: Snapshot) -> Tensor:
    """``[..., 6]``, the axes of the pose that it determines."""
    return snapshot._fields["known"]
