"""Every estimator on channel parameters drawn at their bound, with blockage, reflections and a drifting clock."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch6d._engine import batched
from torch6d._linalg import cholesky, dot, eye, generalized_inverse, matvec, sandwich
from torch6d._record import pad_right
from torch6d.estimation import Snapshot, SnapshotEstimator
from torch6d.filters import Blockage, ChannelUpdate, Reacquire, Tracker
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import wrap
from torch6d.radio import ChannelMeasurement, Scene
from torch6d.radio._arrays import planar_ends
from torch6d.radio._bounces import Bounce
from torch6d.radio._geometry import Link, link_jacobians, links_between
from torch6d.radio._information import chain, measured_axes
from torch6d.radio._iq import REFLECTION_GAIN
from torch6d.radio._signal import path_amplitude, pattern_gain
from torch6d.simulation._factory import draw_first_paths, stated_blockage
from torch6d.simulation._outcome import Outcome
from torch6d.simulation._random import Streams
from torch6d.simulation._random_beams import draw_link_information, heard_anchors
from torch6d.simulation._runs import Learned, Motion, assumed, draw_motion, true_route
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import Scores, score_information, score_snapshot, score_track


class Channels(NamedTuple):
    measured: ChannelMeasurement
    ideal: ChannelMeasurement  # the direct paths that exist, with no noise


def point_near_link(anchor: Tensor, device: Tensor, scatter: Tensor) -> Tensor:
    """About the middle of two positions, with half their distance as the spread of a normal ``scatter``."""
    return (device + anchor + (device - anchor).norm(dim=-1, keepdim=True) * scatter) / 2


@batched(1, 1, 1)
def _bounced(pose: Tensor, anchor: Tensor, scatter: Tensor) -> Link:
    point = point_near_link(anchor[..., :3], pose[..., :3], scatter)
    path = Bounce.between(se3.normalize(pose), point, se3.normalize(anchor))
    return path.outward._replace(parameters=path.parameters)


def random_bounce(scene: Scene, poses: Tensor, anchors: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor]:
    """Parameters and amplitude of a path by a point near each link; ``scatter`` ``[..., link, 3]`` is normal."""
    path = _bounced(poses[..., None, :], anchors, scatter)
    return path.parameters, REFLECTION_GAIN * path_amplitude(scene, path)


@batched(1, 2, 1)
def _add_noise(
    parameters: Tensor, information: Tensor, normal: Tensor, *, planar: tuple[bool, bool]
) -> Tensor:
    """A planar array errs in its two direction cosines; any other on the tangent plane."""
    rows = measured_axes(parameters, planar)
    covariance = generalized_inverse(sandwich(rows, information), (1, 2, 2))[0]
    distance, *noisy = (parameters + matvec(rows.mT @ cholesky(covariance), normal)).split([1, 3, 3], -1)
    for index, (vector, flat) in enumerate(zip(noisy, planar, strict=True)):
        if flat:  # clipped to the unit disc by the normalisation below, and on the true side
            depth = (1 - dot(vector[..., 1:], vector[..., 1:])).clamp(min=0).sqrt()
            depth = torch.where(vector[..., 0] < 0, -depth, depth)
            vector = torch.cat([depth[..., None], vector[..., 1:]], -1)
        noisy[index] = torch.nn.functional.normalize(vector, dim=-1)
    return torch.cat([distance, *noisy], -1)


def _first_paths(scenario: Scenario, motion: Motion, streams: Streams, scatter: Tensor) -> tuple[Tensor, ...]:
    """The parameters ``[..., T, link, 7]`` of each link's path, its amplitude, and whether it is the direct one."""
    scene, anchors = scenario.scene, heard_anchors(scenario, motion.serving, streams.device)
    if scenario.factory is None:
        path = links_between(motion.truth[..., None, :], anchors)
        parameters, amplitude, direct = (
            path.parameters,
            path_amplitude(scene, path),
            torch.ones_like(path.apart),
        )
    else:
        everywhere = heard_anchors(scenario, None, streams.device)
        found = draw_first_paths(scenario.factory, scene.carrier_hz, motion.truth, everywhere, streams)
        if motion.serving is not None:
            serving = motion.serving.expand(len(streams), -1, -1)
            found = tuple(
                torch.take_along_dim(value, pad_right(serving, value.ndim - 3), 2) for value in found
            )  # type: ignore[assignment]
        parameters, gain, direct = found
        amplitude = scene._subcarrier_amplitude(gain) * gain * pattern_gain(scene, parameters)
    if not scenario.impairments.outliers:
        return parameters, amplitude, direct
    kept = streams.uniform("outliers", scenario.steps, scenario._links) >= scenario.impairments.outliers
    reflected, weaker = random_bounce(scene, motion.truth, anchors, scatter)
    return (
        torch.where(kept[..., None], parameters, reflected),
        torch.where(kept, amplitude, weaker),
        direct & kept,
    )


def draw_channels(scenario: Scenario, motion: Motion, streams: Streams) -> Channels:
    scenario._refuse_iq_options()
    scene, scale, planar = scenario.scene, scenario.noise_scale, planar_ends(scenario.scene)
    normal = streams.normal("channel", scenario.steps, scenario._links, 9)
    true, amplitude, direct = _first_paths(scenario, motion, streams, normal[..., 6:])
    true_information, energy = draw_link_information(scenario, true, amplitude, streams)
    measured = _add_noise(true, true_information, scale * normal[..., :5], planar=planar)
    # The receiver knows only its own estimates of the directions and of the gain.
    gain_std = (scene.noise_power / (2 * scene.subcarriers * energy)).sqrt()
    information = draw_link_information(scenario, measured, amplitude + gain_std * normal[..., 5], streams)[0]
    shift = motion.clock[..., None, None] * eye(7, true)[0]
    options: dict[str, Any] = {"anchor": motion.serving, "cosines": planar, "side_known": True}
    return Channels(
        ChannelMeasurement(measured + shift, information, valid=motion.heard, **options),
        ChannelMeasurement(
            true,
            true_information if scale == 1 else true_information / scale**2,
            valid=motion.heard & direct,
            **options,
        ),
    )


def _placed(layer: nn.Module, motion: Motion) -> Any:
    return layer.to(motion.truth.device, non_blocking=motion.truth.is_cuda)


def snapshot_estimator(scenario: Scenario, motion: Motion) -> SnapshotEstimator:
    return _placed(SnapshotEstimator(scenario.scene.anchor_poses, clock_bias=scenario.has_clock), motion)


def bounds_of(
    scenario: Scenario, motion: Motion, ideal: ChannelMeasurement, backend: str
) -> dict[str, Scores]:
    update = _placed(ChannelUpdate(scenario.scene.anchor_poses, gate=None), motion)
    information = (ideal.information * ideal.valid[..., None, None])[..., 0, :, :]
    path = links_between(
        motion.truth[..., None, :], heard_anchors(scenario, motion.serving, motion.truth.device)
    )
    return {
        "posterior": motion.posterior_bound(update, ideal, backend),
        "snapshot": score_information(chain(link_jacobians(*path), information, scenario.has_clock)),
    }


def score_snapshots(found: Snapshot, truth: Tensor) -> Scores:
    nearer = found.nearer_to(wrap(truth))
    return score_snapshot(nearer._pose, nearer.information, truth, found.observable, found.consistent)


def assumed_loss(scenario: Scenario) -> str | Blockage:
    if scenario.factory is None:
        return "cauchy"
    host = torch.device("cpu")
    return stated_blockage(scenario.factory, true_route(scenario, host), heard_anchors(scenario, None, host))


def channel_trackers(
    scenario: Scenario,
    motion: Motion,
    measured: ChannelMeasurement,
    estimator: SnapshotEstimator,
    predict: nn.Module,
    backend: str,
) -> Outcome:
    """The snapshots; the error-state filter, which linearises once; fusion, which iterates; and its smoother."""
    scores = {"snapshot": score_snapshots(estimator(measured), motion.truth)}
    for name, iterations in (("error_state", 1), ("fusion", 10)):
        update = _placed(
            ChannelUpdate(
                scenario.scene.anchor_poses, loss=assumed_loss(scenario), max_iterations=iterations
            ),
            motion,
        )
        # With odometry and no outage a track is never lost, and a restart could only follow false paths.
        may_get_lost = scenario.unknown_velocity or scenario.impairments.outage_s
        tracker = Tracker(
            _placed(predict, motion), Reacquire(update, estimator) if may_get_lost else update, backend
        )
        track = tracker(motion.prior, measured, motion.increments, dt=motion.dt)
        scores[name] = score_track(track, motion.truth)
    scores["smoother"] = score_track(tracker.smooth(track, motion.increments, dt=motion.dt), motion.truth)
    taken = tracker.choose_backend(motion.prior, measured, motion.increments, dt=motion.dt).backend
    return Outcome(scores, {}, track._pose[0].clone(), taken, (motion, measured))


def evaluate_channels(scenario: Scenario, streams: Streams, learned: Learned | None, backend: str) -> Outcome:
    motion = draw_motion(scenario, streams)
    channels = draw_channels(scenario, motion, streams)
    predict, measured = assumed(motion, channels.measured, learned)
    outcome = channel_trackers(
        scenario, motion, measured, snapshot_estimator(scenario, motion), predict, backend
    )
    return outcome._replace(bounds=bounds_of(scenario, motion, channels.ideal, backend))
