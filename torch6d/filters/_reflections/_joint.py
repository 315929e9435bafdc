"""The algebra on a belief with wavefronts, and its loops: in PyTorch, and in a kernel.

Tracks differ in which slot they change, so that is a number and not an index.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch6d._engine import Index, View, triangle
from torch6d._linalg import (
    block_matrix,
    cholesky,
    diagonal,
    eye,
    join,
    matvec,
    mirror,
    outer,
    sandwich,
    whiten,
)
from torch6d._record import pad_right
from torch6d.filters._belief import transform_pose_block
from torch6d.filters._core._charts import SHIFT_AND_TURN
from torch6d.filters._core._eager import EagerCore
from torch6d.filters._core._gaussian import add_product
from torch6d.filters._core._kernel import KernelCore
from torch6d.filters._reflections._labels import RANK, Local
from torch6d.filters._reflections._wavefronts import SIZE
from torch6d.filters._sensors._offsets import STATES, Offsets


class EagerJoint:
    def __init__(self, core: EagerCore, offsets: Offsets) -> None:
        self.core, self.offsets, self.start = core, offsets, int(core.number("wavefronts"))
        self.axes = torch.arange(len(core.axes), device=core.pose.device)
        core.belief = core.belief._expand(core.batch)
        self.mean = torch.nn.functional.pad(core.belief._extras, (6, 0))
        self.covariance, self.memory = core.belief.joint_covariance, core.belief._fields["memory"]
        self._paths: list[Tensor] = []

    def size(self, setting: str) -> int:
        return int(self.core.number(setting))

    def number(self, index: int) -> Tensor:
        return self.core.zeros() + index

    def copy(self, values: Any) -> Any:
        return values

    def fold(self, count: int, body: Callable[[Any, Any], Any], state: Any = ()) -> Any:
        for index in range(count):
            state = body(index, state) or state
        return state

    def unless_idle(self, needed: Tensor, body: Callable[[Any], Any], state: Any) -> Any:
        """The body must leave the tracks that do not need it as they are."""
        return body(state) if needed.any() else state

    def read(self, field: str, index: tuple[int, ...], *shape: int, is_mask: bool = False) -> Tensor:
        return self.core.read(field)[(..., *index, *[slice(None)] * len(shape))]

    def recall(self, start: int, count: int) -> Tensor:
        return self.memory[..., start : start + count]

    def remember(self, start: int, values: Tensor) -> None:
        self.memory = join(
            [self.memory[..., :start], values, self.memory[..., start + values.shape[-1] :]], -1, 1
        )

    def states(self, start: int, count: int) -> tuple[Tensor, Tensor]:
        """Means and variances."""
        return self.mean[..., start : start + count], diagonal(self.covariance)[..., start : start + count]

    def diffuse(self, start: int, variances: Tensor) -> None:
        after = len(self.axes) - start - variances.shape[-1]
        self.covariance = self.covariance + torch.nn.functional.pad(variances, (start, after)).diag_embed()

    def renew(self, start: int, is_new: Tensor, means: Tensor, variances: Tensor) -> None:
        """These states start anew, independent of the rest."""
        own = self.core.axes[start : start + means.shape[-1]]
        gone = (own.sum(0) > 0) & is_new[..., None]
        self.mean = torch.where(gone, means @ own, self.mean)
        self.covariance = torch.where(
            outer(~gone, ~gone), self.covariance, (variances @ own * gone).diag_embed()
        )

    def select(self, link: Tensor) -> None:
        places = [self.size(name) for name in STATES]
        self._selector = self.offsets.select(self.axes, link[..., None], places).mT.to(self.mean.dtype)

    def refresh(self) -> None:
        """Only a kernel keeps products of the covariance."""

    def _lift(self, slot: Tensor) -> Tensor:
        own = self.axes == pad_right(self.start + SIZE * slot, 2) + self.axes[:SIZE, None]
        return block_matrix([[self.core.axes[:6]], [own.to(self.mean.dtype)], [self._selector]])

    def local(self, slot: int) -> Local:
        lift = self._lift(self.number(slot))
        return Local(matvec(lift[..., 6:, :], self.mean), sandwich(lift, self.covariance))

    def absorb(self, slot: Tensor, rows: Tensor, values: Tensor, rank: Tensor) -> None:
        rows = rows @ self._lift(slot)
        by_state = rows @ self.covariance
        factor = cholesky(eye(RANK, rows) + mirror(by_state @ rows.mT))
        root = whiten(factor, by_state)
        correction = (whiten(factor, values[..., None]) * root).sum(-2)
        pose, slope = SHIFT_AND_TURN.moved(self.core.pose, correction[..., :6])
        self.mean = self.mean + correction * (self.axes >= 6)
        self.covariance = transform_pose_block(slope, self.covariance - root.mT @ root)
        self.core.belief = self.core.belief._replace(pose=pose)

    def note(self, index: tuple[int, int], values: Tensor) -> None:
        self._paths.append(values.expand(*self.core.batch, -1))

    def finish(self) -> None:
        core = self.core
        core.belief = core.belief._with(
            core.pose, self.covariance, extras=self.mean[..., 6:], memory=self.memory
        )
        core.reports["paths"] = torch.stack(self._paths, -2)


def _assembled(
    pose: Tensor, own: list[Tensor], with_pose: list[Tensor], crosses: Any, shared: Tensor
) -> Tensor:
    """The local covariance. ``own`` is a lower triangle; ``crosses`` are the offsets' with pose and wavefront."""
    block = mirror(torch.stack([torch.nn.functional.pad(row, (0, SIZE - len(row))) for row in own]))
    side, lower = torch.stack(with_pose), torch.stack([torch.cat(pair) for pair in crosses])
    return block_matrix([[block_matrix([[pose, side.mT], [side, block]]), lower.mT], [lower, mirror(shared)]])


class KernelJoint:
    def __init__(self, core: KernelCore, offsets: Offsets, noted: int) -> None:
        p: Any = core.program
        self.core, self.belief, self.p, self.offsets = core, core.belief, p, offsets
        self.size, self.copy, self.start = core.size, p.variable, core.size("wavefronts")
        self.places = [p.number(core.size(name)) for name in STATES]
        self.selectors, self.crosses = (
            [p.rows(self.belief.size) for _ in range(offsets.size)] for _ in range(2)
        )
        self.involved, self.shifts, self.shared = (
            p.rows(self.belief.size),
            p.new(offsets.size),
            p.new(*[offsets.size] * 2),
        )
        self._paths = p.rows(core.size("links") * core.size("candidates"), noted)

    def number(self, index: Index | int) -> View:
        return self.p.number(index) if isinstance(index, Index) else self.p.constant(index)

    def fold(self, count: Index, body: Callable[[Any, Any], Any], state: Any = ()) -> Any:
        state = self.p.variable(state) if state else state
        with self.p.loop(count) as index:
            if (found := body(index, state)) is not None and found is not state:
                self.p.copy(found, state)
        return state

    def unless_idle(self, needed: View, body: Callable[[Any], Any], state: Any) -> Any:
        """``state`` must be a fold's, or a copy."""
        with self.p.when(needed):
            if found := body(state):
                self.p.copy(found, state)
        return state

    def _flat(self, index: tuple[Any, ...]) -> Any:
        return index[0] * self.size("candidates") + index[1] if len(index) == 2 else index[0]

    def read(self, field: str, index: tuple[Any, ...], *shape: int, is_mask: bool = False) -> View:
        return self.core.read(field, *shape, index=self._flat(index), default=is_mask or None)

    def recall(self, start: Any, count: int) -> View:
        assert self.belief.memory
        return self.belief.memory.block(start, (count,))

    def remember(self, start: Any, values: View) -> None:
        self.p.copy(values, self.recall(start, values.shape[0]))

    def states(self, start: Any, count: int) -> tuple[View, View]:
        variances = [self.belief.entry(start + k, start + k) for k in range(count)]
        return self.belief.mean.block(start, (count,)), self.p.call(torch.stack, variances)

    def diffuse(self, start: Any, variances: View) -> None:
        for k in range(variances.shape[0]):
            self.p.update(self.belief.entry(start + k, start + k), torch.add, variances[k])

    def renew(self, start: Any, is_new: View, means: View, variances: View) -> None:
        p, belief, count = self.p, self.belief, means.shape[0]
        with p.when(is_new):
            with p.loop(count) as k, p.loop(belief.size) as j:
                p.update(
                    belief.entry(start + k, j), lambda old, is_new: torch.where(is_new, 0.0, old), is_new
                )
            cells = belief.mean.block(start, (count,))
            p.call(torch.where, is_new, means, cells, into=cells)
            self.diffuse(
                start, p.call(lambda is_new, values: torch.where(is_new, values, 0.0), is_new, variances)
            )

    def _offset_states(self) -> Iterator[Index]:
        for j in self.belief.extras(self.start):
            with self.p.when(self.involved[j]):
                yield j

    def select(self, link: View) -> None:
        self.offsets.mark(self.belief, link, self.places, self.selectors, self.involved, self.start)

    def refresh(self) -> None:
        def add(totals: Any, shares: list[Tensor], mean: Tensor, crosses: list[Tensor]) -> Any:
            return totals[0] + torch.stack(shares) * mean, totals[1] + outer(
                torch.stack(shares), torch.stack(crosses)
            )

        p, belief = self.p, self.belief
        for total in (*self.crosses, self.shifts, self.shared):
            p.copy(0.0, total)
        for j in self._offset_states():
            with p.loop(belief.size) as i:
                for cross, selector in zip(self.crosses, self.selectors, strict=True):
                    p.update(cross[i], add_product, selector[j], belief.entry(i, j))
        for j in self._offset_states():
            shares, crosses = ([rows[j] for rows in each] for each in (self.selectors, self.crosses))
            p.update((self.shifts, self.shared), add, shares, belief.mean[j], crosses)

    def local(self, slot: Any) -> Local:
        p, belief, at = self.p, self.belief, self.start + slot * SIZE
        own = [belief.covariance.block(triangle(at + k) + at, (k + 1,)) for k in range(SIZE)]
        crosses = [[cross.block(0, (6,)), cross.block(at, (SIZE,))] for cross in self.crosses]
        sides = [belief.with_pose(at + k) for k in range(SIZE)]
        means = p.call(torch.cat, [belief.mean.block(at, (SIZE,)), self.shifts])
        return Local(means, p.call(_assembled, belief.pose_covariance, own, sides, crosses, self.shared))

    def absorb(self, slot: View, rows: View, values: View, rank: View) -> None:
        p, belief, width = self.p, self.belief, rows.shape[1]
        (row, correction), listed, given = (
            (p.rows(belief.size) for _ in range(2)),
            p.rows(RANK, width),
            p.rows(RANK),
        )
        p.copy((rows, values), (listed.block(0, (RANK, width)), given.block(0, (RANK,))))
        p.copy(0.0, correction)
        totals = p.variable((self.core.zeros(),) * 2)
        with p.loop(RANK) as k, p.when(p.call(torch.gt, rank, p.number(k))):
            p.copy(listed[k][:6], row.block(0, (6,)))
            for j in belief.extras(self.start):
                shares = [selector[j] for selector in self.selectors]
                p.call(lambda a, b: a @ torch.stack(b), listed[k][6 + SIZE :], shares, into=row[j])
            with p.loop(self.size("slots")) as index:
                cells = [vector.block(self.start + index * SIZE, (SIZE,)) for vector in (row, self.involved)]
                given_slot = listed[k][6 : 6 + SIZE], slot, p.number(index)
                p.call(lambda own, a, b: [torch.where(a == b, own, 0.0), a == b], *given_slot, into=cells)
            belief.absorb(row, self.involved, given[k], correction, totals)
        belief.correct(correction, SHIFT_AND_TURN)

    def note(self, index: tuple[Any, Any], values: View) -> None:
        self.p.copy(values, self._paths[self._flat(index)])

    def finish(self) -> None:
        self.core.report(paths=self._paths)
