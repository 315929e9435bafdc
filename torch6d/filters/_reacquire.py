"""Update layers made of other update layers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch6d._checks import check_count
from torch6d._linalg import block_diagonal, diagonal, eye, inverse, join
from torch6d._rules import ADRIFT_VARIANCE, SETTLED_VARIANCE
from torch6d.filters._belief import Belief, Diagnostics, as_diagnostics
from torch6d.filters._prediction import augmented
from torch6d.radio import ChannelMeasurement

# A restart's spread (m, rad) on the axes that its snapshot leaves open.
_OPEN_STD = (10.0, 1.0)


class UpdateChain(nn.ModuleList):
    """Several update layers as one. It takes a list with one measurement for each.

    Log-likelihood and NIS are summed, and each layer's own diagnostics are ``layer_0``, ``layer_1``, …
    """

    def __init__(self, *layers: nn.Module) -> None:
        super().__init__(layers)

    def augment(self, belief: Belief) -> Belief:
        for layer in self:
            belief = augmented(layer, belief)
        return belief

    def forward(self, belief: Belief, measurements: Sequence[Any]) -> tuple[Belief, Diagnostics]:
        if not isinstance(measurements, list | tuple) or len(measurements) != len(self):
            raise ValueError(f"measurements must be a list of {len(self)}, one for each layer of the chain")
        reports: dict[str, Any] = {}
        for index, (layer, measurement) in enumerate(zip(self, measurements, strict=True)):
            belief, report = layer(belief, measurement)
            reports[f"layer_{index}"] = as_diagnostics(report)
        totals: Any = [sum(report[name] for report in reports.values()) for name in ("log_likelihood", "nis")]
        return belief, Diagnostics(*totals, **reports)


def _are_several(anchor: Tensor, present: Tensor) -> Tensor:
    return torch.where(present, anchor, -1).amax(-1) > torch.where(present, anchor, 2**62).amin(-1)


class Reacquire(nn.Module):
    """Wraps a ``ChannelUpdate``, and restarts a track that has lost its way from a snapshot.

    A step counts against the track if at least half of its links contradict it, or if several anchors are
    heard and all are rejected. A lone anchor whose paths are all too long is taken as blocked. A track
    whose orientation was unknown, as after a long outage, restarts as soon as it can be seen. The
    diagnostics add ``restarted``. Gradients do not cross a restart.

    Args:
        snapshot: a ``SnapshotEstimator``. Of two twin solutions, the one nearer the track is taken.
        patience: how many such steps in a row lead to a restart.
    """

    def __init__(self, update: nn.Module, snapshot: Callable[[Any], Any], *, patience: int = 5) -> None:
        super().__init__()
        self.update, self.snapshot, self.patience = update, snapshot, check_count("patience", patience)

    def augment(self, belief: Belief) -> Belief:
        belief = augmented(self.update, belief)
        return (
            belief if "missed" in belief._fields else belief._replace(missed=belief.covariance.new_zeros(()))
        )

    def forward(self, belief: Belief, measurement: ChannelMeasurement) -> tuple[Belief, Diagnostics]:
        adrift = diagonal(belief.covariance)[..., 3:].sum(-1) > ADRIFT_VARIANCE
        belief, report = self.update(self.augment(belief), measurement)
        used, against = report.choice >= 0, report.contradicts.sum(-1)
        agreeing = (used & ~report.contradicts).sum(-1)
        bad = (against >= agreeing.clamp(min=1)) | (
            ~used.any(-1) & _are_several(measurement.anchor, report.rejected)
        )
        missed = belief._fields["missed"]
        missed = torch.where(bad, missed + 1, torch.where(agreeing > 0, 0.0, missed))
        settled = diagonal(belief.covariance)[..., 3:].sum(-1) < SETTLED_VARIANCE
        missed = torch.where(adrift & settled, float(self.patience), missed)
        belief, lost = belief._replace(missed=missed)._expand(bad.shape), missed >= self.patience
        restarted = torch.zeros_like(lost)
        if lost.any():
            fresh, restarted[lost] = self._restart(belief[lost], measurement._expand(lost.shape)[lost])
            belief = belief._put(lost, fresh)
        return belief, Diagnostics(**report._fields, restarted=restarted)

    @torch.no_grad()
    def _restart(self, belief: Belief, measurement: ChannelMeasurement) -> tuple[Belief, Tensor]:
        """New beliefs for lost tracks, and which of them the snapshot was good enough for."""
        found = self.snapshot(measurement).nearer_to(belief.pose)
        good = found.consistent & found.position_known
        # After a failure, wait longer: the cause is likely to last, and snapshots are dear.
        missed = torch.where(good, 0.0, -2.0 * self.patience).to(belief.covariance)
        return restarted_at(belief, found)._where(good, belief)._replace(missed=missed), good


def restarted_at(belief: Belief, snapshot: Any) -> Belief:
    """At a snapshot, with the extra states as uncertain as at first, and the device at rest."""
    like = belief.covariance
    axes = eye(6, like)
    spread = axes[:3].sum(0) * _OPEN_STD[0] + axes[3:].sum(0) * _OPEN_STD[1]
    covariance = inverse(snapshot.information + torch.diag(spread**-2))
    if not belief.states:
        return belief._with(snapshot._pose, covariance)
    states = {name: belief.state(name) for name in belief.states}
    if "twist" in states:
        states["twist"] = torch.zeros_like(states["twist"])
    if "clock" in states and snapshot.clock_bias is not None:
        states["clock"] = join([snapshot.clock_bias[..., None], states["clock"][..., 1:]], -1, 1)
    covariance = block_diagonal([covariance, torch.diag_embed(belief._fields["first_variance"])])
    return belief._with(snapshot._pose, covariance, extras=join(list(states.values()), -1, 1))
