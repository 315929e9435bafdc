"""The channel update in a kernel, as loops over links and candidates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch6d._engine import Index, Rows, View
from torch6d._linalg import block_matrix, eye, mirror
from torch6d.filters._core._charts import Chart
from torch6d.filters._core._kernel import KernelCore
from torch6d.filters._sensors import _paths as paths
from torch6d.filters._sensors import _unknown_clock as clock
from torch6d.filters._sensors._offsets import STATES, Offsets
from torch6d.radio._blockage import Direct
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
    return _keep_if(best, new, is_better)


def _either(old: Any, new: Any) -> Any:
    return pytree.tree_map(torch.logical_or, old, new)


def _plus(old: Any, new: Any) -> Any:
    return pytree.tree_map(torch.add, old, new)


def _with_offsets(covariance: Tensor, crosses: list[Tensor], own: list[list[Tensor]]) -> Tensor:
    cross, block = torch.stack(crosses), mirror(torch.stack([torch.stack(row) for row in own]))
    return block_matrix([[covariance, cross.mT], [cross, block]])


def _keep_if(old: Any, new: Any, is_better: Tensor) -> Any:
    return pytree.tree_map(lambda a, b: torch.where(is_better, a, b), new, old)


def _keep_nearer_median(old: clock.Lead, new: clock.Lead, below: Tensor, count: Tensor) -> Any:
    """The lower median is the largest with fewer than half below it."""
    is_larger = (old.residual == torch.inf) | (new.residual > old.residual)
    return _keep_if(old, new, (2 * below < count) & (new.residual < torch.inf) & is_larger)


def _at(tree: Any, index: Index) -> Any:
    return pytree.tree_map(lambda rows: rows[index], tree)


class ChannelWriter:
    def __init__(
        self, core: KernelCore, loss: str, offsets: Offsets, limits: paths.Limits, chart: Chart
    ) -> None:
        self.offsets, self.chart = offsets, chart
        self.core, self.belief, self.loss, self.limits = core, core.belief, loss, limits
        # Views stand for the tensors in the records of ``paths``, which a type checker cannot know.
        p: Any = core.program
        self.p = p
        self.links, self.candidates = core.size("links"), core.size("candidates")
        self.ends = [core.read_rows(name, self.links, 7) for name in ("anchors", "panels")]
        self.noise_scale = core.read("noise_scale", 2)
        self.numbers = core.read_rows("link", self.links)
        self.has_direction, self.involved = p.rows(self.links, dtype=torch.bool), p.rows(self.belief.size)
        self.selectors = [p.rows(self.belief.size) for _ in range(offsets.size)]
        self.places = [p.number(core.size(name)) for name in STATES]
        kinds = torch.int64, torch.bool, p.dtype, torch.bool, torch.bool, p.dtype
        self.verdicts: Any = paths.Verdict(*[p.rows(self.links, dtype=kind) for kind in kinds])
        self.chosen = {size: self._rows_like(self._nothing(size).candidate) for size in (7, 1)}
        self.blockage = core.read("blockage", 4) if core.has("blockage") else None
        self.direct: Any = self.blockage is not None and Direct(p.rows(self.links), p.rows(self.links))

    def _rows_like(self, views: Any) -> Any:
        return pytree.tree_map(lambda view: self.p.rows(self.links, *view.shape), views)

    def _nothing(self, size: int) -> _Best:
        zeros: Any = self.core.zeros
        direct = self.p.constant([1, 1, 0, 0, 1, 0, 0])
        candidate = paths.Candidate(direct, zeros(2), zeros(size, size), zeros(), zeros())
        return _Best(
            zeros(), candidate, paths.Fit(zeros(), self.p.constant(np.inf), zeros(), self.p.constant(False))
        )

    def _scaled(self, information: View) -> View:
        return self.p.call(paths.with_noise_scale, information, self.noise_scale)

    def _sizes(self, link: Index) -> Iterator[int]:
        """Both forms of the work on a link: in full, and where no track in hand has more than ranges."""
        for size in (7, 1):
            with self.p.when(self.has_direction[link], negated=size == 1):
                yield size

    def _select(self, link: Index) -> View:
        """Mark the states that make up this link's offsets, and give those."""
        for selector in self.selectors:
            self.p.copy(0.0, selector.block(0, (6,)))
        self.offsets.mark(self.belief, self.numbers[link], self.places, self.selectors, self.involved)
        return self._offsets_in(self.belief.mean)

    def _offsets_in(self, vector: Rows) -> View:
        return self.p.call(torch.stack, [self.belief.along(selector, vector) for selector in self.selectors])

    def _link_covariance(self, of_pose: View) -> View:
        """Of the pose's error, and of the offsets that are selected."""
        crosses = [self.belief.times(selector, selector) for selector in self.selectors]
        own = [[self.belief.along(selector, cross) for selector in self.selectors] for cross in crosses]
        return self.p.call(_with_offsets, of_pose, [cross.block(0, (6,)) for cross in crosses], own)

    def _predict(self, size: int, pose: View, link: Index, *offsets: View) -> Any:
        def predicted(pose: Tensor, ends: Any, *parts: Tensor) -> tuple[Tensor, Tensor]:
            expected, slopes = self.offsets.apply(*predict_path(pose, *ends), sum(parts[1:], parts[0]))
            axes = eye(7, pose)
            return (
                (expected, slopes)
                if size == 7
                else (expected * axes[0] + axes[1] + axes[4], slopes * axes[0, :, None])
            )

        return self.p.call(predicted, pose, _at(self.ends, link), *offsets)

    def _median_lead(self) -> clock.Lead:
        p, core, none = self.p, self.core, clock.Lead(self.p.constant(np.inf), self.p.constant(1.0))
        leads, count = self._rows_like(none), p.variable(core.zeros())
        with p.loop(self.links) as link:
            expected, lead = self._predict(1, core.pose, link, self._select(link))[0][0], _at(leads, link)
            p.copy(none, lead)
            with p.loop(self.candidates) as c:
                at = link * self.candidates + c
                given = (
                    self._scaled(core.read("information", 1, 1, index=at * 49)),
                    core.read("valid", index=at, default=True),
                )
                new = p.call(
                    clock.lead_of,
                    core.read("parameters", index=at * 7),
                    p.call(paths.range_weight, *given),
                    expected,
                )
                p.update(lead, lambda old, new: _keep_if(old, new, new.residual < old.residual), new)
            p.update(count, lambda count, residual: count + (residual < torch.inf), lead.residual)
        median = p.variable(none)
        with p.loop(self.links) as link:
            lead, below = _at(leads, link), p.variable(core.zeros())
            with p.loop(self.links) as other:
                p.update(below, lambda n, a, b: n + (a < b), leads.residual[other], lead.residual)
            p.update(median, _keep_nearer_median, lead, below, count)
        return median

    def _centre_clock(self, at: Index, moved: View) -> None:
        p, belief = self.p, self.belief
        with p.when(p.call(clock.is_unknown, belief.entry(at, at))):
            given = belief.mean[at], belief.entry(at, at), self._median_lead(), belief.pose_covariance
            variance = p.new()
            p.call(clock.centre, *given, into=(moved, belief.mean[at], variance))
            with p.loop(belief.size) as j:
                p.update(belief.entry(at, j), lambda entry, moved: torch.where(moved, 0.0, entry), moved)
            p.copy(variance, belief.entry(at, at))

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

        offsets = self._select(link)
        covariance = self._link_covariance(core.pose_covariance)
        for size in self._sizes(link):
            predicted = self._predict(size, core.pose, link, offsets)
            blockage = predicted, offsets[0], covariance, self.blockage
            best, signs = (
                p.variable(self._nothing(size)),
                p.variable(paths.RangeSigns(*[p.constant(False)] * 3)),
            )
            with p.loop(count) as c, p.when(valid[c]):
                known = (
                    information[c] if size == 7 else information[c].keeping(np.arange(49).reshape(7, 7) == 0)
                )
                core.check(is_sound_path, parameters[c], known, valid[c])
                known = self._scaled(known)
                candidate = p.call(paths.read_candidate, parameters[c], known, valid[c], kinds[c], size)
                weight, is_longer = p.call(paths.range_weight, known, valid[c]), p.variable(p.constant(False))
                with p.loop(count) as other:
                    compared = parameters[other][0], self._scaled(information[other][:1, :1]), valid[other]
                    p.update(is_longer, _is_longer, candidate.parameters[0], weight, *compared)
                seen = candidate
                if self.direct:
                    seen = p.call(paths.thinned, seen, p.call(paths.weigh_blockage, seen, *blockage))
                fit, found = p.call(paths.assess, seen, weight, is_longer, predicted, covariance, self.limits)
                p.update(best, _keep_better, _Best(p.number(c), candidate, fit))
                p.update(signs, _either, found)
            p.copy(best.candidate, _at(self.chosen[size], link))
            if self.direct:
                p.call(paths.weigh_blockage, best.candidate, *blockage, into=_at(self.direct, link))
            p.call(
                paths.judge, best.choice, best.candidate.rank, best.fit, signs, into=_at(self.verdicts, link)
            )

    def _absorb(self, link: Index, point: Rows, at: Any, is_first: View, sums: "_Sums") -> None:
        p, belief, row = self.p, self.belief, self.p.rows(self.belief.size)
        offsets, shift, width = self._select(link), self._offsets_in(point), 6 + self.offsets.size
        local = p.call(torch.cat, [point.block(0, (6,)), shift])
        for size in self._sizes(link):
            candidate = _at(self.chosen[size], link)
            given = (
                p.call(paths.thinned, candidate, _at(self.direct, link)) if self.direct else candidate,
                _at(self.verdicts, link),
                self._predict(size, at[0], link, offsets, shift),
            )
            rows, values, cost, dof = p.rows(size, width), p.rows(size), p.new(), p.new()
            found = paths.Weighted(
                rows.block(0, (size, width)), values.block(0, (size,)), sums.weights[link], cost, dof
            )
            p.call(
                paths.weigh_path, self.loss, *given, (local, at[1]), is_first, self.limits.core, into=found
            )
            p.update((sums.cost, sums.dof), _plus, (cost, dof))
            if self.direct:
                p.update(sums.weights[link], torch.mul, self.direct.weight[link])
            with p.loop(size) as k, p.when(p.call(torch.gt, dof, p.number(k))):
                p.copy(rows[k][:6], row.block(0, (6,)))
                for j in belief.extras():
                    p.call(lambda a, b: a @ torch.stack(b), rows[k][6:], _at(self.selectors, j), into=row[j])
                belief.absorb(row, self.involved, values[k], sums.correction, (sums.nis, sums.log_gain))

    def _reweigh(self, link: Index, point: Rows, at: Any, done: View, sums: "_Sums") -> None:
        """The range's factor for the next iteration, from this one's posterior."""
        p = self.p
        offsets, shift = self._select(link), self._offsets_in(point)
        ends = [[vector.block(0, (6,)), self._offsets_in(vector)] for vector in (sums.correction, point)]
        step, offset = (
            p.call(lambda a, b: torch.cat(a) - torch.cat(b), *ends),
            p.call(torch.add, offsets[0], shift[0]),
        )
        posterior = at[1], step, self._link_covariance(self.belief.pose_covariance), sums.weights[link]
        for size in self._sizes(link):
            own = _at(self.chosen[size], link), self._predict(size, at[0], link, offsets, shift)
            p.update(
                _at(self.direct, link), paths.reweigh_blockage, done, *own, offset, posterior, self.blockage
            )

    def write(self) -> None:
        p, core, belief = self.p, self.core, self.belief
        p.copy(0.0, belief.mean.block(0, (6,)))
        bias_at, moved, widened = core.size("clock"), p.variable(p.constant(False)), p.new()
        with p.when(bias_at):
            self._centre_clock(bias_at, moved)
        with p.loop(self.links) as link:
            self._associate(link)
        with p.when(moved):
            p.update(belief.entry(bias_at, bias_at), clock.widen, moved)
            p.copy(belief.entry(bias_at, bias_at), widened)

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
            at = p.call(self.chart.moved, core.pose, point.block(0, (6,)))
            with p.loop(self.links) as link:
                p.update(sums.cost, torch.add, self.verdicts.rejection_cost[link])
                with p.when(self.verdicts.used[link]):
                    self._absorb(link, point, at, is_first, sums)
            # A track that is done repeats its last iteration.
            twists = [vector.block(0, (6,)) for vector in (sums.correction, point)]
            p.update(done, paths.has_settled, *twists, core.number("tolerance"))
            p.update(is_first, torch.logical_and, done)
            if self.direct:
                goes_on = p.call(torch.logical_not, done)
                with p.when(goes_on), p.loop(self.links) as link, p.when(self.verdicts.used[link]):
                    self._reweigh(link, point, at, done, sums)
            with p.loop(belief.size) as j:
                p.call(torch.where, done, point[j], sums.correction[j], into=point[j])
        with p.when(moved):
            results = belief.entry(bias_at, bias_at), sums.log_gain, sums.dof
            p.call(clock.settle, results[0], widened, moved, *results[1:], into=results)
        belief.correct(sums.correction, self.chart)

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
