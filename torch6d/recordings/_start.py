"""The prior at the first epoch: from the user's pose, or from snapshots."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch6d._linalg import diagonal, inverse, sandwich
from torch6d.estimation import SnapshotEstimator
from torch6d.filters import Belief, Inertial
from torch6d.io import Recording
from torch6d.io._times import intervals
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import wrap
from torch6d.radio import ChannelMeasurement
from torch6d.recordings._options import Options
from torch6d.recordings._steps import Steps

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


def _widening(wait: Tensor) -> Tensor:
    """How much less a pose says of the first step, if it is this far (s) from it."""
    return 1 + 2 * wait.clamp(max=5)


def given_start(time_ns: Tensor, steps: Steps, options: Options) -> Belief:
    """The user's pose is at the file's first epoch, which a stream that starts later leaves out."""
    assert options.initial_pose is not None
    factor = float(_widening((time_ns[int(steps.epoch[0])] - time_ns[0]) / 1e9))
    position, rotation = (factor * std for std in options.initial_std)
    return given_prior(
        options.initial_pose.to(options.device), replace(options, initial_std=(position, rotation))
    )


def with_headings(priors: Belief, up: Tensor, options: Options) -> Belief:
    """Each position at several headings, tilted as the stream says: no single guess is near enough to linearise at."""
    tilt: dict[str, Any] = {"tilt_std": _HELD_STD} if options.planar else {}
    turned = Inertial.starts(priors.position, up, position_std=1.0, **tilt)._flatten()
    in_world = sandwich(so3.matrix(priors._pose[:, 3:]), priors.covariance[:, :3, :3])
    covariance = turned.covariance.clone()
    covariance[:, :3, :3] = sandwich(
        so3.matrix(turned._pose[:, 3:]).mT, in_world.repeat_interleave(len(turned) // len(priors), 0)
    )
    return Belief(turned.pose, covariance)


def _early_epochs(measurement: ChannelMeasurement, links_in_all: int) -> tuple[Tensor, ChannelMeasurement]:
    """Epochs ever farther apart. Where links report in turns, each takes in the epochs that follow it."""
    heard = measurement.valid.any(-1).any(-1).nonzero()[:, 0]
    width = min(len(heard), 8, -(-links_in_all // measurement.valid.shape[-2]))
    places = torch.tensor([0, 1, *[round(1.6**k) for k in range(1, 15)]], device=heard.device)
    places = places[places + width <= len(heard)]
    window = measurement[heard[places[:, None] + torch.arange(width, device=heard.device)]]
    return heard[places], window._map(lambda value, _: value.flatten(1, 2))


def snapshot_priors(
    recording: Recording, measurement: ChannelMeasurement, steps: Steps, options: Options, notes: list[str]
) -> tuple[Belief, SnapshotEstimator]:
    """Several priors ``[n]`` for the likelihood to choose among, since any one snapshot may be of a reflection."""
    first = int(steps.epoch[0])
    measurement = measurement[first:]
    links = (measurement.anchor * len(recording.panels.names) + measurement.panel)[measurement.valid.any(-1)]
    epochs, early = _early_epochs(measurement, 1 if recording.has_differences else len(links.unique()))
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
    needs_headings = steps.up is not None and not found.observable.all()
    if needs_headings:
        notes.append(
            "The first heading is not measured, and is found from the motion. Trust it only once the device has moved."
        )
    elif not found.observable.all() and options.motion != "world":
        notes.append(
            f"At the start {found.explain()}. Trust the orientation only as far as its covariance says."
        )
    if found.ambiguous.any():
        notes.append(
            "The first snapshots fit more than one pose; the start was chosen by the likelihood of the whole file."
        )

    # Wider than the snapshot, whose paths the filter will see again, and wider still for a later epoch.
    wait = intervals(recording.time_ns[first:]).to(covariance).cumsum(0)[epochs[kept], None]
    spread = covariance.new_tensor(options.initial_std).repeat_interleave(3) * _widening(wait)
    if options.planar:
        spread[:, 2:5] = 0
    covariance = covariance + torch.diag_embed(spread.square())
    twins = found.ambiguous
    poses = torch.cat([found._pose, found.swapped()._pose[twins]])
    priors = Belief(wrap(poses), torch.cat([covariance, torch.diag_embed(diagonal(covariance))[twins]]))
    if needs_headings and steps.up is not None:
        priors = with_headings(priors[[0, *[len(found)] * int(twins.any())]], steps.up, options)
    return priors, estimator


def make_estimator(recording: Recording, options: Options, height: float | None) -> SnapshotEstimator:
    ends = recording.anchors.pose, recording.panels.pose
    estimator = SnapshotEstimator(*ends, clock_bias=options.clock_bias, planar=options.planar, height=height)
    return estimator.to(options.device)
