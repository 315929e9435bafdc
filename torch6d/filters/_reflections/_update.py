"""One hypothesis's update from an epoch's paths. Each path takes its likeliest label, less a given penalty."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import dot
from torch6d.filters._core._eager import EagerCore
from torch6d.filters._core._step import Model
from torch6d.filters._reflections import _choices as choices
from torch6d.filters._reflections import _labels as labels
from torch6d.filters._reflections._choices import Noted, drift_variances
from torch6d.filters._reflections._joint import EagerJoint, KernelJoint
from torch6d.filters._reflections._labels import Fit, Path, Trial
from torch6d.filters._reflections._memory import (
    COUNTS,
    SLOT,
    Counts,
    Slot,
    direct_chance_after,
    log_odds,
    packed,
    unpacked,
)
from torch6d.filters._reflections._wavefronts import DIRECT, KNOWN, OTHER, SINGLE, SIZE, Ends
from torch6d.filters._sensors import _unknown_clock as clock
from torch6d.filters._sensors._gate import read_limits
from torch6d.filters._sensors._offsets import Offsets

# An unknown clock is centred on the first link's shortest path, and left this loose (m): that may be a reflection.
CLOCK_STD = 10.0


class _Report(NamedTuple):
    """Of one link so far."""

    log_likelihood: Tensor
    has_direct: Tensor
    has_any: Tensor
    used: Tensor  # the first reading of the last path that said anything


class _Link(NamedTuple):
    ends: Ends
    number: Any
    direct_chance: Any


class _Decision(NamedTuple):
    path: Path
    best: choices.Choice
    hits: Any  # of its wavefront, if that is known
    single: Any
    excess: Any  # over the direct path's length
    shifts: Any  # the link's offsets


def _way_since(counts: Counts, pose: Tensor) -> Tensor:
    return torch.linalg.vector_norm(pose[..., :3] - counts.position, dim=-1)


def _reflector_speed(moving: Tensor, moved: Tensor, interval: Tensor) -> Tensor:
    """The device's own, and at least a walker's."""
    return moving * (moved / torch.where(interval > 0, interval, torch.inf)).clamp(min=1)


class _Update:
    def __init__(self, core: Any, model: "ReflectionModel") -> None:
        self.offsets = Offsets(model.has_scale, model.has_angles)
        is_eager = isinstance(core, EagerCore)
        joint: Any = (
            EagerJoint(core, self.offsets)
            if is_eager
            else KernelJoint(core, self.offsets, len(Noted._fields))
        )
        self.core, self.joint, self.call, self.loss = core, joint, core.call, model.loss
        self.limits = [read_limits(core, name, labels.RANK) for name in ("gate", "core")]
        self.time, self.scale, self.zero = (
            core.read("time"),
            core.read("noise_scale", 2),
            core.zeros(6 + SIZE),
        )
        # The last slot holds a wavefront just for its own update, when all others are in use.
        self.kept, self.slots = joint.size("slots") - 1, joint.size("slots")
        self.moved = self.call(_way_since, self.counts(), core.pose)
        self.speed = self.call(_reflector_speed, core.read("moving"), self.moved, core.read("interval"))

    def counts(self) -> Any:
        return unpacked(Counts, self.joint.recall(0, COUNTS))

    def slot(self, index: Any) -> Any:
        return unpacked(Slot, self.joint.recall(index * SLOT + COUNTS, SLOT))

    def wavefront(self, index: Any) -> Any:
        return self.joint.states(self.joint.start + index * SIZE, SIZE)

    def change_slots(self, change: Any, *arguments: Any) -> None:
        """``change(slot, its number, *arguments)`` gives each one anew, packed."""

        def body(index: Any, _: Any) -> None:
            changed = self.call(change, self.slot(index), self.joint.number(index), *arguments)
            self.joint.remember(index * SLOT + COUNTS, changed)

        self.joint.fold(self.kept, body)

    def linearized(self, path: Path, ends: Ends, *point: Any) -> Any:
        """Copies give every call one stage to share."""
        return self.call(
            partial(labels.linearized, self.offsets), path, ends, *self.joint.copy(point), self.zero
        )

    def fit(self, path: Path, ends: Ends, trial: Trial, local: labels.Local) -> Any:
        trial = self.joint.copy(trial)
        linear = self.linearized(path, ends, self.core.pose, trial, local.means[..., SIZE:])
        return self.call(partial(labels.fit, self.loss), path, trial, linear, local.covariance, self.limits)

    def spare_slot(self, path: Path, yields: Any) -> Any:
        """The one least likely to be heard again, unless all were heard in this epoch."""

        def less_crowded(best: Any, slot: Slot, number: Tensor, counts: Counts, gives: Tensor) -> Any:
            crowding = (slot.chance(counts) + 2 * slot.heard).detach()
            return choices.where(gives & (crowding < best[0]), (crowding, number), best)

        joint, gives = (
            self.joint,
            self.call(lambda path, yields: path.gives_wavefront & ~yields, path, yields),
        )
        return joint.fold(
            self.kept,
            lambda index, best: self.call(
                less_crowded, best, self.slot(index), joint.number(index), self.counts(), gives
            ),
            (joint.number(1), joint.number(self.kept)),
        )[1]

    def among_known(
        self, path: Path, ends: Ends, link: Any, spread: Any, odds: Any, penalties: Any, first: Any
    ) -> Any:
        def is_open(slot: Slot, link: Tensor, path: Path, odds: Tensor) -> Tensor:
            return (
                (slot.hits > 0)
                & (slot.link == link)
                & (slot.heard == 0)
                & (path.rank > 0)
                & (odds[..., KNOWN] > -torch.inf)
            )

        def offered(
            state: Any,
            slot: Slot,
            counts: Counts,
            near: Tensor,
            trial: Trial,
            fit: Fit,
            odds: Tensor,
            penalties: Tensor,
        ) -> Any:
            odds = torch.where(near, odds[..., KNOWN] + log_odds(slot.chance(counts)), -torch.inf)
            new = choices.choice_of(trial, fit, odds, penalties[..., KNOWN])
            return choices.where(new.preference > state[0].preference, (new, slot.hits, slot.single), state)

        call, joint, event = self.call, self.joint, self.call(Ends.event, ends, self.core.pose)

        def try_slot(index: Any, state: Any) -> Any:
            slot = self.slot(index)
            free = call(is_open, slot, link, path, odds)

            def if_open(state: Any) -> Any:
                wavefront, variances = self.wavefront(index)
                near = call(
                    lambda free, *given: free & labels.is_in_reach(*given),
                    free,
                    path,
                    event,
                    slot,
                    wavefront,
                    variances,
                    spread,
                )

                def if_near(state: Any) -> Any:
                    trial = call(labels.known_trial, path, event, joint.number(index), slot, wavefront)
                    fit = self.fit(path, ends, trial, joint.local(index))
                    return call(offered, state, slot, self.counts(), near, trial, fit, odds, penalties)

                return joint.unless_idle(near, if_near, state)

            return joint.unless_idle(free, if_open, state)

        return joint.fold(self.kept, try_slot, (first, joint.number(0), joint.number(0)))

    def decide(self, index: Any, link: _Link, report: _Report, valid: Any, yields: Any) -> _Decision:
        """A path that ``yields`` to another reading of itself says nothing."""
        call, joint, core, ends = self.call, self.joint, self.core, link.ends
        given = [
            joint.read(name, index, *shape)
            for name, shape in (("parameters", [7]), ("information", [7, 7]), ("kind", [2]))
        ]
        path, penalties = (
            call(labels.read_path, *given[:2], valid, given[2], self.scale),
            joint.read("penalties", index, 4),
        )
        local = joint.local(self.kept)
        spread = call(choices.range_spread, local, ends, core.pose)
        trials = call(
            labels.first_trials,
            path,
            ends,
            core.pose,
            spread[..., 0],
            self.speed,
            self.spare_slot(path, yields),
        )
        fits = [self.fit(path, ends, trial, local) for trial in trials[:2]]
        odds = call(
            labels.prior_odds,
            path,
            self.counts(),
            link.direct_chance,
            report.has_direct,
            fits[0].excess,
            yields,
        )
        first = call(choices.first_choice, path, trials, fits, odds, penalties)
        best, hits, single = self.among_known(path, ends, link.number, spread, odds, penalties, first)
        return _Decision(path, best, hits, single, fits[0].excess, local.means[..., SIZE:])

    def must_yield(self, index: Any, link: _Link, report: _Report) -> Any:
        """Whether another reading of this path has been used, or fits better."""

        def weigh(ahead: Any, state: Any) -> Any:
            def better(state: Any, exists: Tensor, ahead: Tensor, best: choices.Choice) -> Any:
                wins = exists & (best.trial.label < OTHER) & (best.preference > state[0])
                return choices.where(wins, (best.preference, ahead > 0), state)

            def body(state: Any) -> Any:
                found = self.decide((index[0], index[1] + ahead), link, report, exists, is_spent)
                return call(better, state, exists, joint.number(ahead), found.best)

            exists = call(
                lambda later, ahead, is_spent: (later > 0) & (later >= ahead) & ~is_spent,
                later,
                joint.number(ahead),
                is_spent,
            )
            return joint.unless_idle(exists, body, state)

        call, joint = self.call, self.joint
        later, is_spent = (
            joint.read("later readings", index),
            call(torch.eq, joint.read("first reading", index), report.used),
        )
        first = call(
            lambda is_spent, zero: (zero - torch.inf, is_spent | (zero > 0)), is_spent, joint.number(0)
        )
        return joint.fold(joint.size("readings"), weigh, first)[1]

    def explain(self, index: Any, link: _Link, report: _Report, valid: Any) -> Any:
        call, joint, core, ends = self.call, self.joint, self.core, link.ends
        joint.refresh()
        path, best, hits, single, excess, shifts = self.decide(
            index, link, report, valid, self.must_yield(index, link, report)
        )
        valid = call(lambda path: path.rank > 0, path)
        pose, trial, shifts, slope = call(labels.stepped, core.pose, best.trial, shifts, best.fit.step)
        rows, values = call(
            labels.weighted, self.linearized(path, ends, pose, trial, shifts), slope, best.fit, valid
        )
        trial = best.trial._replace(
            label=call(lambda valid, label: torch.where(valid, label, -1.0), valid, best.trial.label)
        )

        def renew(slot: Any, _: Any) -> None:
            is_new = call(
                lambda trial, number: (trial.label >= SINGLE) & (trial.slot == number),
                trial,
                joint.number(slot),
            )
            joint.renew(joint.start + slot * SIZE, is_new, trial.wavefront, trial.fresh)

        joint.fold(self.slots, renew)
        joint.absorb(trial.slot, rows, values, path.rank)
        self.change_slots(choices.labelled, link.number, path, call(Ends.event, ends, core.pose), trial)
        joint.remember(0, call(choices.counted, self.counts(), trial.label, hits))

        def reported(report: _Report, label: Tensor, score: Tensor, first: Tensor) -> _Report:
            total = report.log_likelihood + torch.where(label >= 0, score, 0.0)
            used = torch.where((label >= 0) & (label < OTHER), first, report.used)
            return _Report(total, report.has_direct | (label == DIRECT), report.has_any | (label >= 0), used)

        return call(reported, report, trial.label, best.score, joint.read("first reading", index)), call(
            choices.noted_of, path, best._replace(trial=trial), single, excess
        )

    def centre_clock(self, index: Any, ends: Ends) -> None:
        def centred(
            bias: Tensor,
            variance: Tensor,
            ends: Ends,
            pose: Tensor,
            distance: Tensor,
            weight: Tensor,
            valid: Tensor,
        ) -> Any:
            back = ends.anchor[..., :3] - ends.event(pose)[..., :3]
            moves = clock.is_unknown(variance[..., 0]) & valid & (weight[..., 0, 0] > 0)
            lead = torch.where(moves, distance[..., 0] - dot(back, back).sqrt(), 0.0)
            return moves, lead[..., None] + 0 * bias, 0 * bias + CLOCK_STD**2

        joint, at = self.joint, self.joint.size("clock")
        given = joint.read("parameters", (index, 0), 7), joint.read("information", (index, 0), 7, 7)
        valid = joint.read("valid", (index, 0), is_mask=True)
        joint.renew(at, *self.call(centred, *joint.states(at, 1), ends, self.core.pose, *given, valid))

    def link(self, index: Any, totals: Any) -> Any:
        call, joint, chances = self.call, self.joint, self.slots * SLOT + COUNTS
        ends = Ends(joint.read("anchors", (index,), 7), joint.read("panels", (index,), 7), self.time)
        link, zero = joint.read("link", (index,)), joint.number(0)
        joint.select(link)
        self.centre_clock(index, ends)

        def pick(number: Any, found: Any) -> Any:
            return (
                call(
                    lambda a, b, new, old: torch.where(a == b, new[..., 0], old),
                    link,
                    joint.number(number),
                    joint.recall(chances + number, 1),
                    found[0],
                ),
            )

        def silence(slot: Any, total: Any) -> Any:
            def missed(total: Tensor, slot: Slot, counts: Counts, link: Tensor) -> Tensor:
                return total * (1 - torch.where(slot.link == link, slot.chance(counts), 0.0))

            return (call(missed, total[0], self.slot(slot), self.counts(), link),)

        (chance,) = joint.fold(joint.size("all links"), pick, (zero,))
        (quiet,) = joint.fold(self.kept, silence, (call(lambda chance: 1 - chance, chance),))
        nothing = call(
            lambda quiet, counts: _Report(quiet.log() - counts.new_rate, quiet < 0, quiet < 0, 0 * quiet - 1),
            quiet,
            self.counts(),
        )

        def candidate(place: Any, report: _Report) -> Any:
            valid = joint.read("valid", (index, place), is_mask=True)
            blank = call(lambda zero: torch.stack([zero - 1] + [zero] * (len(Noted._fields) - 1), -1), zero)
            report, noted = joint.unless_idle(
                valid,
                lambda state: self.explain((index, place), _Link(ends, link, chance), state[0], valid),
                joint.copy((report, blank)),
            )
            joint.note((index, place), noted)
            return report

        report = joint.fold(joint.size("candidates"), candidate, nothing)
        heard = call(lambda link, has_any: torch.where(has_any, link, -1), link, report.has_any)
        self.change_slots(lambda slot, _, link: packed(slot.after_report(link)), heard)

        def put(number: Any, _: Any) -> None:
            def after(a: Tensor, b: Tensor, has_direct: Tensor, old: Tensor) -> Tensor:
                return torch.where((a == b)[..., None], direct_chance_after(has_direct[..., None], old), old)

            joint.remember(
                chances + number,
                call(
                    after, heard, joint.number(number), report.has_direct, joint.recall(chances + number, 1)
                ),
            )

        joint.fold(joint.size("all links"), put)
        joint.remember(
            0,
            call(
                lambda counts, any_: packed(counts._replace(reports=counts.reports + any_)),
                self.counts(),
                report.has_any,
            ),
        )
        return (
            call(
                lambda total, report: total + torch.where(report.has_any, report.log_likelihood, 0.0),
                totals[0],
                report,
            ),
        )

    def run(self) -> None:
        call, joint, core = self.call, self.joint, self.core
        drift = core.read("drift", SIZE)
        joint.fold(
            self.slots,
            lambda index, _: joint.diffuse(
                joint.start + index * SIZE, call(drift_variances, self.wavefront(index)[0], drift, self.moved)
            ),
        )
        # A restart forgets the wavefronts, which would pull it back to the lost track.
        self.change_slots(
            lambda slot, _, restarts: packed(
                slot._replace(heard=0 * slot.heard, hits=slot.hits * (1 - restarts))
            ),
            core.read("jumps", 4)[..., 3],
        )
        (total,) = joint.fold(joint.size("links"), self.link, (joint.number(0),))
        joint.remember(0, call(lambda pose: pose[..., :3], core.pose))
        core.report(log_likelihood=total, moved=self.moved)
        joint.finish()


@dataclass(frozen=True)
class ReflectionModel(Model):
    loss: str
    has_scale: bool
    has_angles: bool

    reports = ("log_likelihood", "moved", "paths")

    def run(self, core: Any) -> None:
        _Update(core, self).run()
