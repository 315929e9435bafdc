"""Restarting a lost track."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torch6d._checks import check_count
from torch6d._linalg import block_diagonal, diagonal, eye, inverse, join
from torch6d._options import Configurable
from torch6d.filters._belief import Belief, Diagnostics
from torch6d.filters._core._eager import EagerCore
from torch6d.filters._core._step import Field, Step
from torch6d.filters._layers import augmented, check_values, unmeasured
from torch6d.filters._sensors._channel import ChannelModel

# An update that takes the rotation's variance (rad²) from above the first to below the second has
# linearised about a guess, and may have settled on a false orientation.
_ADRIFT_VARIANCE, _SETTLED_VARIANCE = 2.0, 0.3
# What a step that says nothing takes off the count of misses, so that rare false alarms never add up.
_MISS_FADE = 0.5
# A restart's spread (m, rad) on the axes that its snapshot leaves open.
_OPEN_STD = (10.0, 1.0)
# Log-likelihoods: the lead at which a twin takes over, the lag at which it is dropped, and what a link that
# contradicts a hypothesis counts against it.
_SWITCH_EVIDENCE, _DECISIVE_EVIDENCE, _CONTRADICTION_EVIDENCE = 3.0, 30.0, 20.0


class _Tally(NamedTuple):
    """How many links are used, agree and contradict; and the sums of the rejected ones' anchors to the power 0 to 2."""

    used: Tensor
    agreeing: Tensor
    against: Tensor
    rejected: Tensor
    anchors: Tensor
    squares: Tensor


def _tally(choice: Tensor, rejected: Tensor, contradicts: Tensor, anchor: Tensor) -> _Tally:
    used, anchor = choice >= 0, torch.where(rejected, anchor, 0)
    return _Tally(used, used & ~contradicts, contradicts, rejected, anchor, anchor * anchor)


def _turn_variance(covariance: Tensor) -> Tensor:
    return diagonal(covariance)[..., 3:].sum(-1)


def _count_misses(missed: Tensor, tally: _Tally, before: Tensor, after: Tensor, patience: Any) -> Tensor:
    are_several = tally.rejected * tally.squares > tally.anchors * tally.anchors
    bad = (tally.against >= tally.agreeing.clamp(min=1)) | ((tally.used == 0) & are_several)
    missed = torch.where(
        bad, missed + 1, torch.where(tally.agreeing > 0, 0.0, missed - missed.clamp(0, _MISS_FADE))
    )
    return torch.where((before > _ADRIFT_VARIANCE) & (after < _SETTLED_VARIANCE), patience, missed).detach()


def _watch(before: Belief, after: Belief, report: Any, anchor: Tensor, patience: float) -> Belief:
    tally = _Tally(
        *[part.sum(-1) for part in _tally(report.choice, report.rejected, report.contradicts, anchor)]
    )
    variances = _turn_variance(before.covariance), _turn_variance(after.covariance)
    missed = _count_misses(after._fields["missed"], tally, *variances, float(patience))
    return after._replace(missed=missed)._expand(missed.shape)


@dataclass(frozen=True)
class WatchedModel(ChannelModel):
    """Also counts each track's misses. The back end restarts the tracks that have too many."""

    def run(self, core: Any) -> None:
        if isinstance(core, EagerCore):
            before = core.belief
            super().run(core)
            core.belief = _watch(
                before, core.belief, core.diagnostics, core.read("anchor"), core.number("patience")
            )
            return
        p, before = core.program, core.call(_turn_variance, core.pose_covariance)
        super().run(core)
        tally = p.variable(_Tally(*[core.zeros()] * 6))
        with p.loop(core.size("links")) as link:
            found = [core.reports[name][link] for name in ("choice", "rejected", "contradicts")]
            parts = p.call(_tally, *found, core.read("anchor", index=link))
            p.update(tally, lambda old, new: [a + b for a, b in zip(old, new, strict=True)], parts)
        after, missed = core.call(_turn_variance, core.pose_covariance), core.belief.missed
        p.update(missed, _count_misses, tally, before, after, core.number("patience"))


class Reacquire(Configurable):
    """Wraps a ``ChannelUpdate`` or ``DirectUpdate``, and restarts a track that has lost its way from a snapshot.

    A step counts against the track if at least half of its links contradict it, or if several anchors are
    heard and all are rejected. A lone anchor whose paths are all too long is taken as blocked. A track
    whose orientation was unknown, as after a long outage, restarts as soon as it can be seen. The
    diagnostics add ``restarted``. Gradients do not cross a restart.

    With reflections, ``patience`` steps without a direct path make the snapshot one more hypothesis, and the
    only one if each of them had a path shorter than the direct one.

    Args:
        snapshot: turns a measurement into a ``Snapshot``: a ``SnapshotEstimator``, or for ``DirectUpdate``
            an ``nn.Sequential`` of a ``ChannelEstimator`` and one.
        patience: how many such steps in a row lead to a restart.
        carry_twin: after an ambiguous snapshot, track both twins until motion decides, and report the
            likelier; the diagnostics add ``ambiguous``. Otherwise the twin nearer the lost track is taken.
    """

    _OPTIONS: ClassVar = {"patience": check_count}

    def __init__(
        self,
        update: nn.Module,
        snapshot: Callable[[Any], Any],
        *,
        patience: int = 5,
        carry_twin: bool = False,
    ) -> None:
        super().__init__()
        self.update, self.snapshot, self.patience = update, snapshot, patience
        self.carry_twin = carry_twin

    def augment(self, belief: Belief) -> Belief:
        belief = augmented(self.update, belief)
        return (
            belief if "missed" in belief._fields else belief._replace(missed=belief.covariance.new_zeros(()))
        )

    def _check_values(self, measurement: Any, name: str) -> None:
        check_values(self.update, measurement, name)

    def _watching(self, step: Step, measurement: Any) -> Step | None:
        """The wrapped layer's step with a count of misses, if a kernel can keep one."""
        if type(step.model) is not ChannelModel or self.carry_twin:
            return None
        fields = {**step.fields, "anchor": Field(measurement.anchor, 1)}
        return Step(
            WatchedModel(*astuple(step.model)),
            fields,
            {**step.settings, "patience": self.patience},
        )

    def _watched_update(self, belief: Belief, measurement: Any) -> tuple[Belief, Diagnostics]:
        updated, report = self.update(belief, measurement)
        return _watch(belief, updated, report, measurement.anchor, self.patience), report

    def forward(self, belief: Belief, measurement: Any) -> tuple[Belief, Diagnostics]:
        if measurement is None:
            return unmeasured(self.augment(belief))
        twin = belief.twin
        belief, report = self._watched_update(self.augment(belief._alone()), measurement)
        # The twin's log-likelihood since the restart, less the belief's; −∞ where there is no twin.
        evidence, restarted = (
            torch.full_like(report.nis, -torch.inf),
            torch.zeros_like(report.nis, dtype=torch.bool),
        )
        if twin is not None:
            evidence = twin._fields["evidence"]
            twin, twin_report = self._watched_update(twin._replace(evidence=None), measurement)
            evidence = evidence + (_merit(twin_report) - _merit(report)).detach()
            restarted = evidence > _SWITCH_EVIDENCE
            belief, twin = twin._where(restarted, belief), belief._where(restarted, twin)
            report, evidence = (
                twin_report._where(restarted, report),
                torch.where(restarted, -evidence, evidence),
            )

        lost = belief._fields["missed"] >= self.patience
        if lost.any():
            fresh, good, other = self._restart(belief[lost], measurement._expand(lost.shape)[lost])
            belief, restarted[lost] = belief._put(lost, fresh), good | restarted[lost]
            if self.carry_twin:
                twin = (twin or belief)._put(lost, other._replace(evidence=None))
                evidence[lost] = other._fields["evidence"]
        more = {"restarted": restarted}
        if self.carry_twin:
            more["ambiguous"] = ambiguous = evidence > -_DECISIVE_EVIDENCE
            if twin is not None and ambiguous.any():
                belief = belief._replace(
                    twin=twin._where(ambiguous, belief)._replace(
                        evidence=torch.where(ambiguous, evidence, -torch.inf)
                    )
                )
        return belief, Diagnostics(**report._fields, **more)

    @torch.no_grad()
    def _restart(self, belief: Belief, measurement: Any) -> tuple[Belief, Tensor, Belief]:
        """New beliefs for lost tracks, which of them the snapshot was good enough for, and their twins."""
        found = self.snapshot(measurement).nearer_to(belief.pose)
        good = is_good_start(found)
        # After a failure, wait longer: the cause is likely to last, and snapshots are dear.
        missed = torch.where(good, 0.0, -2.0 * self.patience).to(belief.covariance)
        fresh, twin = (
            restarted_at(belief, each)._where(good, belief)._replace(missed=missed)
            for each in (found, found.swapped())
        )
        return (
            fresh,
            good,
            twin._replace(evidence=torch.where(good & found.ambiguous, 0.0, -torch.inf).to(missed)),
        )


def is_good_start(snapshot: Any) -> Tensor:
    # One link may be a false alarm, and will do only if there are no others or it gives the whole pose.
    confirmed = snapshot.observable | (snapshot.used.sum(-1) >= min(2, snapshot.used.shape[-1]))
    return snapshot.consistent & snapshot.position_known & confirmed


def _merit(report: Diagnostics) -> Tensor:
    return report.log_likelihood - _CONTRADICTION_EVIDENCE * report.contradicts.sum(-1)


def restarted_at(belief: Belief, snapshot: Any) -> Belief:
    """At a snapshot, with the extra states as uncertain as at first, and the device at rest."""
    like = belief.covariance
    axes = eye(6, like)
    spread = axes[:3].sum(0) * _OPEN_STD[0] + axes[3:].sum(0) * _OPEN_STD[1]
    covariance = inverse(snapshot.information + torch.diag(spread**-2))
    if not belief.states:
        return belief._with(snapshot._pose, covariance)
    states = {name: belief.state(name) for name in belief.states}
    for name in {"twist", "velocity"} & states.keys():
        states[name] = torch.zeros_like(states[name])
    if "clock" in states and snapshot.clock_bias is not None:
        states["clock"] = join([snapshot.clock_bias[..., None], states["clock"][..., 1:]], -1, 1)
    covariance = block_diagonal([covariance, torch.diag_embed(belief._fields["first_variance"])])
    return belief._with(snapshot._pose, covariance, extras=join(list(states.values()), -1, 1))
