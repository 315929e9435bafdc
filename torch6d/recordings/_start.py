"""The prior at the first epoch: from the user's pose, or from snapshots."""

import torch
from torch import Tensor

from torch6d._linalg import diagonal, inverse
from torch6d.estimation import SnapshotEstimator
from torch6d.filters import Belief
from torch6d.io import Recording
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import wrap
from torch6d.radio import ChannelMeasurement
from torch6d.recordings._options import Options

# Under the planar option, height (m) and tilt (rad) are taken as known to this.
_HELD_STD = 1e-3
# A snapshot's height is used only if it is better than this (m).
_USABLE_HEIGHT_STD = 0.3
_MOST_STARTS = 8


def given_prior(pose: Tensor, options: Options) -> Belief:
    variance = pose.new_tensor(options.initial_std).repeat_interleave(3).square()
    if not options.planar:
        return Belief(wrap(pose), torch.diag(variance))
    variance[2:5] = _HELD_STD**2
    to_body = torch.block_diag(*[so3.matrix(pose[3:]).mT] * 2)
    return Belief(wrap(pose), to_body @ torch.diag(variance) @ to_body.mT)


def _early_epochs(measurement: ChannelMeasurement, links_in_all: int) -> tuple[Tensor, ChannelMeasurement]:
    """Epochs ever farther apart. Where links report in turns, each takes in the epochs that follow it."""
    heard = measurement.valid.any(-1).any(-1).nonzero()[:, 0]
    width = min(len(heard), 8, -(-links_in_all // measurement.valid.shape[-2]))
    places = torch.tensor([0, 1, *[round(1.6**k) for k in range(1, 15)]], device=heard.device)
    places = places[places + width <= len(heard)]
    window = measurement[heard[places[:, None] + torch.arange(width, device=heard.device)]]
    return heard[places], window._map(lambda value, _: value.flatten(1, 2))


def snapshot_priors(
    recording: Recording, measurement: ChannelMeasurement, options: Options, notes: list[str]
) -> tuple[Belief, SnapshotEstimator]:
    """Several priors ``[n]`` for the likelihood to choose among, since any one snapshot may be of a reflection."""
    links = (measurement.anchor * len(recording.panels.names) + measurement.panel)[measurement.valid.any(-1)]
    epochs, early = _early_epochs(measurement, len(links.unique()))
    estimator = make_estimator(recording, options, None)
    found = estimator(early)
    open_std = found.information.new_tensor([30.0] * 3 + [1.0] * 3)
    covariance = inverse(found.information + torch.diag(open_std**-2))
    if options.planar and not covariance[:, 2, 2].median() < _USABLE_HEIGHT_STD**2:
        height = float(recording.anchors.pose.tensor()[:, 2].mean())
        notes.append(
            f"The height cannot be observed, and is taken as the anchors', {height:.2f} m; --initial-pose sets it."
        )
        estimator = make_estimator(recording, options, height)
        found = estimator(early)
        covariance = inverse(found.information + torch.diag(open_std**-2))

    if not found.position_known.any():
        raise ValueError(f"cannot start without --initial-pose, because {found.explain()}")
    merit = 4 * found.position_known + 2 * found.consistent + found.observable
    kept = (merit == merit.max()).nonzero()[:_MOST_STARTS, 0]
    found, covariance = found[kept], covariance[kept]
    if not found.observable.all():
        notes.append(
            f"At the start {found.explain()}. Trust the orientation only as far as its covariance says."
        )
    if found.ambiguous.any():
        notes.append(
            "The first snapshots fit more than one pose; the start was chosen by the likelihood of the whole file."
        )

    # Wider than the snapshot, whose paths the filter will see again, and wider still for a later epoch.
    wait = recording.dt.to(covariance).cumsum(0)[epochs[kept], None]
    spread = covariance.new_tensor(options.initial_std).repeat_interleave(3) * (1 + 2 * wait.clamp(max=5))
    if options.planar:
        spread[:, 2:5] = 0
    covariance = covariance + torch.diag_embed(spread.square())
    twins = found.ambiguous
    poses = torch.cat([found._pose, found.swapped()._pose[twins]])
    return Belief(
        wrap(poses), torch.cat([covariance, torch.diag_embed(diagonal(covariance))[twins]])
    ), estimator


def make_estimator(recording: Recording, options: Options, height: float | None) -> SnapshotEstimator:
    ends = recording.anchors.pose, recording.panels.pose
    estimator = SnapshotEstimator(*ends, clock_bias=options.clock_bias, planar=options.planar, height=height)
    return estimator.to(options.device)
