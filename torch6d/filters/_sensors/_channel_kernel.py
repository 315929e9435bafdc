"""The channel update in a kernel, as loops over links and candidates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch6d._engine import Index, Rows, View
from torch6d._linalg import block_matrix
from torch6d.filters._core._kernel import KernelCore
from torch6d.filters._sensors import _paths as paths
from torch6d.radio._measurement import is_sound_path
from torch6d.radio._residuals import is_clearly_longer, predict_path


class _Best(NamedTuple):
    choice: Any
    candidate: paths.Candidate
    fit: paths.Fit


def _has_direction(found: Tensor, information: Tensor, valid: Tensor) -> Tensor:
    return found | (valid & (information.flatten()[1:] != 0).any())


def _is_longer(
    found: Tensor, distance: Tensor, weight: Tensor, other: Tensor, information: Tensor, valid: Tensor
) -> Tensor:
    return found | is_clearly_longer(distance, weight, other, paths.range_weight(information, valid))


def _keep_better(best: _Best, new: _Best) -> _Best:
    is_nearer = (new.candidate.rank > 0) & ((best.candidate.rank == 0) | (new.fit.nis < best.fit.nis))
    is_better = (new.fit.cost < best.fit.cost) | ((best.fit.cost == torch.inf) & is_nearer)
    return pytree.tree_map(lambda a, b: torch.where(is_better, a, b), new, best)


def _either(old: Any, new: Any) -> Any:
    return pytree.tree_map(torch.logical_or, old, new)


def _plus(old: Any, new: Any) -> Any:
    return pytree.tree_map(torch.add, old, new)


def _with_offset(covariance: Tensor, cross: Tensor, variance: Tensor) -> Tensor:
    return block_matrix([[covariance, cross[:, None]], [cross[None], variance[None, None]]])


def _at(tree: Any, index: Index) -> Any:
    return pytree.tree_map(lambda rows: rows[index], tree)


class ChannelWriter:
    def __init__(self, core: KernelCore, loss: str, limits: paths.Limits) -> None:
        self.core, self.belief, self.loss, self.limits = core, core.belief, loss, limits
        # Views stand for the tensors in the records of ``paths``, which a type checker cannot know.
        p: Any = core.program
        self.p = p
        self.links, self.candidates = core.size("links"), core.size("candidates")
        self.ends = [core.read_rows(name, self.links, 7) for name in ("anchors", "panels")]
        self.numbers = core.read_rows("link", self.links)
        self.has_direction, self.selector = p.rows(self.links, dtype=torch.bool), p.rows(self.belief.size)
        kinds = torch.int64, torch.bool, p.dtype, torch.bool, torch.bool, p.dtype
        self.verdicts: Any = paths.Verdict(*[p.rows(self.links, dtype=kind) for kind in kinds])
        self.chosen = {size: self._rows_like(self._nothing(size).candidate) for size in (7, 1)}

    def _rows_like(self, views: Any) -> Any:
        return pytree.tree_map(lambda view: self.p.rows(self.links, *view.shape), views)

    def _nothing(self, size: int) -> _Best:
        zeros: Any = self.core.zeros
        direct = self.p.constant([1, 1, 0, 0, 1, 0, 0])
        candidate = paths.Candidate(direct, zeros(2), zeros(size, size), zeros(), zeros())
        return _Best(
            zeros(), candidate, paths.Fit(zeros(), self.p.constant(np.inf), zeros(), self.p.constant(False))
        )

    def _sizes(self, link: Index) -> Iterator[int]:
        """Both forms of the work on a link: in full, and where no track in hand has more than ranges."""
        for size in (7, 1):
            with self.p.when(self.has_direction[link], negated=size == 1):
                yield size

    def _select(self, link: Index) -> None:
        """Mark the states that add to this link's range."""

        def adds(place: Tensor, link: Tensor, clock: Tensor, biases: Tensor) -> Tensor:
            return (place == clock) | ((place == biases + link) & (biases > 0))

        p = self.p
        p.copy(0.0, self.selector.block(0, (6,)))
        places = p.number(self.core.size("clock")), p.number(self.core.size("range_bias"))
        for j in self.belief.extras():
            p.call(adds, p.number(j), self.numbers[link], *places, into=self.selector[j])

    def _associate(self, link: Index) -> None:
        p, core, count = self.p, self.core, self.candidates
        parameters, kinds = (
            core.read_rows(name, count, n, index=link) for name, n in (("parameters", 7), ("kind", 2))
        )
        information = core.read_rows("information", count, 7, 7, index=link)
        valid = core.read_rows("valid", count, index=link, dtype=torch.bool)
        p.copy(0.0, self.has_direction[link])
        with p.loop(count) as c:
            p.update(self.has_direction[link], _has_direction, information[c], valid[c])

        self._select(link)
        cross = self.belief.times(self.selector, self.selector)
        parts = core.pose_covariance, cross.block(0, (6,)), self.belief.along(self.selector, cross)
        covariance, offset = p.call(_with_offset, *parts), self.belief.along(self.selector, self.belief.mean)
        for size in self._sizes(link):
            predicted = *p.call(self._predict(size), core.pose, *_at(self.ends, link)), offset
            best, signs = (
                p.variable(self._nothing(size)),
                p.variable(paths.RangeSigns(*[p.constant(False)] * 3)),
            )
            with p.loop(count) as c, p.when(valid[c]):
                known = (
                    information[c] if size == 7 else information[c].keeping(np.arange(49).reshape(7, 7) == 0)
                )
                core.check(is_sound_path, parameters[c], known, valid[c])
                candidate = p.call(paths.read_candidate, parameters[c], known, valid[c], kinds[c], size)
                weight, is_longer = p.call(paths.range_weight, known, valid[c]), p.variable(p.constant(False))
                with p.loop(count) as other:
                    rival = parameters[other][0], information[other], valid[other]
                    p.update(is_longer, _is_longer, candidate.parameters[0], weight, *rival)
                fit, found = p.call(
                    paths.assess, candidate, weight, is_longer, predicted, covariance, self.limits
                )
                p.update(best, _keep_better, _Best(p.number(c), candidate, fit))
                p.update(signs, _either, found)
            p.copy(best.candidate, _at(self.chosen[size], link))
            p.call(
                paths.judge, best.choice, best.candidate.rank, best.fit, signs, into=_at(self.verdicts, link)
            )

    @staticmethod
    def _predict(size: int) -> Any:
        def range_alone(*arguments: Tensor) -> tuple[Tensor, Tensor]:
            (expected, geometry), axes = predict_path(*arguments), torch.eye(7, dtype=arguments[0].dtype)
            return expected * axes[0] + axes[1] + axes[4], geometry * axes[0, :, None]

        return predict_path if size == 7 else range_alone

    def _absorb(self, link: Index, point: Rows, at: Any, is_first: View, sums: "_Sums") -> None:
        p, belief, row = self.p, self.belief, self.p.rows(self.belief.size)
        self._select(link)
        offset, shift = belief.along(self.selector, belief.mean), belief.along(self.selector, point)
        for size in self._sizes(link):
            predicted = *p.call(self._predict(size), at[0], *_at(self.ends, link)), offset
            given = _at(self.chosen[size], link), _at(self.verdicts, link), predicted
            rows, values, cost, dof = p.rows(size, 7), p.rows(size), p.new(), p.new()
            found = paths.Weighted(
                rows.block(0, (size, 7)), values.block(0, (size,)), sums.weights[link], cost, dof
            )
            linearized_at = point.block(0, (6,)), at[1], shift
            p.call(paths.weigh_path, self.loss, *given, linearized_at, is_first, self.limits.core, into=found)
            p.update((sums.cost, sums.dof), _plus, (cost, dof))
            with p.loop(size) as k, p.when(p.call(torch.gt, dof, p.number(k))):
                p.copy(rows[k][:6], row.block(0, (6,)))
                for j in belief.extras():
                    p.call(torch.mul, rows[k][6], self.selector[j], into=row[j])
                belief.absorb(row, self.selector, values[k], sums.correction, (sums.nis, sums.log_gain))

    def write(self) -> None:
        p, core, belief = self.p, self.core, self.belief
        p.copy(0.0, belief.mean.block(0, (6,)))
        with p.loop(self.links) as link:
            self._associate(link)

        prior, point = p.rows(belief.covariance.count), p.rows(belief.size)
        sums = _Sums(p.new(), p.new(), p.new(), p.new(), p.rows(belief.size), p.rows(self.links))
        done, is_first = p.variable((p.constant(False), p.constant(True)))
        p.copy(0.0, point)
        with p.loop(core.size("max_iterations"), until=done) as iteration:
            for negated, ends in ((True, (belief.covariance, prior)), (False, (prior, belief.covariance))):
                with p.when(iteration, negated=negated):
                    p.copy(*ends)
            for total in sums:
                p.copy(0.0, total)
            at = p.call(paths.moved, core.pose, point.block(0, (6,)))
            with p.loop(self.links) as link:
                p.update(sums.cost, torch.add, self.verdicts.rejection_cost[link])
                with p.when(self.verdicts.used[link]):
                    self._absorb(link, point, at, is_first, sums)
            # A track that is done repeats its last iteration.
            twists = [vector.block(0, (6,)) for vector in (sums.correction, point)]
            p.update(done, paths.has_settled, *twists, core.number("tolerance"))
            p.update(is_first, torch.logical_and, done)
            with p.loop(belief.size) as j:
                p.call(torch.where, done, point[j], sums.correction[j], into=point[j])
        belief.correct(sums.correction)

        log_likelihood = p.call(lambda *terms: -sum(terms) / 2, sums.nis, sums.log_gain, sums.cost)
        core.report(log_likelihood=log_likelihood, nis=sums.nis, dof=sums.dof, weight=sums.weights)
        core.report(**{name: getattr(self.verdicts, name) for name in paths.Verdict._fields[:4]})


class _Sums(NamedTuple):
    """What an iteration adds up over the links."""

    nis: View
    log_gain: View
    cost: View
    dof: View
    correction: Rows
    weights: Any
