"""What a snapshot estimator returns when it uses reflections."""

from typing import ClassVar, Self

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import broadcast_batches
from torch6d._record import pad_right
from torch6d.estimation._snapshot_result import Snapshot
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import plain_pose, wrap

# Every solution has these fields, with this many event dimensions.
_OF_SOLUTION = {
    **dict.fromkeys(("consistent", "converged", "chi_square", "clock_bias", "redundancy"), 0),
    **dict.fromkeys(("pose", "known", "used"), 1),
    **dict.fromkeys(("information", "direct", "bounced"), 2),
    "scatterers": 3,
}
_OF_TWIN = {"twin": "pose", "twin_information": "information", "twin_clock_bias": "clock_bias"}


class ReflectionSnapshot(Snapshot):
    """A ``Snapshot`` with the paths' labels and scatterers, which its ``information`` has marginalised.

    A planar array cannot tell on which side each path lies, so more than two poses may fit. Up to 16 are kept:
    ``twin`` is the second, and ``nearer_to`` chooses among them all. ``chi_square`` is that of the paths that are
    used. ``consistent`` says that most paths are, or with no ``redundancy`` all of them.
    """

    _EVENT_DIMS: ClassVar = {
        **Snapshot._EVENT_DIMS,
        **_OF_SOLUTION,
        **{f"every_{name}": dims + 1 for name, dims in _OF_SOLUTION.items()},
        "solution_count": 0,
    }

    @classmethod
    def _of(cls, solutions: dict[str, Tensor], count: Tensor) -> Self:
        """From fields ``[..., solution]``, which past ``count`` repeat a solution."""
        fields = {"solution_count": count, "ambiguous": count > 1}
        for name, value in solutions.items():
            fields |= {f"every_{name}": value, name: value.select(count.ndim, 0)}
        twin = {
            key: solutions[name].select(count.ndim, 1) for key, name in _OF_TWIN.items() if name in solutions
        }
        return cls._build(fields | twin)

    @property
    def scatterers(self) -> Tensor:
        """``[..., link, candidate, 3]`` (m), where in the world each path bounced; 0 where not ``bounced``."""
        return self._fields["scatterers"]

    @property
    def bounced(self) -> Tensor:
        """``[..., link, candidate]``: which paths are taken for single bounces."""
        return self._fields["bounced"]

    @property
    def direct(self) -> Tensor:
        """``[..., link, candidate]``: which are taken for direct paths. The rest are left out."""
        return self._fields["direct"]

    @property
    def redundancy(self) -> Tensor:
        """``[...]``: the used paths' values less the unknowns. Unless it is above 0, nothing checks the labels."""
        return self._fields["redundancy"]

    @property
    def solutions(self) -> pp.LieTensor:
        """``[..., 16]``: the first ``solution_count`` are the distinct poses that fit; the rest are ``pose`` again."""
        return wrap(self._fields["every_pose"])

    @property
    def solution_count(self) -> Tensor:
        return self._fields["solution_count"]

    def _sorted_by(self, key: Tensor) -> Self:
        batch = broadcast_batches({"the snapshot": self.batch_shape, "pose": key.shape[:-1]})
        full = self._expand(batch)
        exists = torch.arange(key.shape[-1], device=key.device) < full.solution_count[..., None]
        order = torch.where(exists, key, torch.inf).argsort(dim=-1, stable=True)
        order = torch.where(exists, order, order[..., :1])
        solutions = {
            name: torch.take_along_dim(full._fields[f"every_{name}"], pad_right(order, dims), len(batch))
            for name, dims in _OF_SOLUTION.items()
            if name in full._fields
        }
        return self._of(solutions, full.solution_count)

    def swapped(self) -> Self:
        """With pose and twin exchanged."""
        place = torch.arange(self._fields["every_pose"].shape[-2]).to(self._pose)
        return self._sorted_by(torch.where(place == 1, -1.0, place))

    def nearer_to(self, pose: pp.LieTensor) -> Self:
        """With the solutions in the order of their distance from ``pose``; a metre counts as a radian."""
        gap = se3.local(self._fields["every_pose"], plain_pose("pose", pose)[..., None, :])
        return self._sorted_by(gap.detach().square().sum(-1))

    def _needs(self, known: Tensor) -> str:
        return (
            "one anchor needs its direct path and a single bounce, or four single bounces, "
            f"each with a range and both directions; without bounces, {super()._needs(known)}"
        )
