"""Every estimator on channel parameters drawn at their bound, with blockage, reflections and a drifting clock."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch6d._linalg import cholesky, dot, eye, generalized_inverse, matvec, sandwich
from torch6d.estimation import Snapshot, SnapshotEstimator
from torch6d.filters import ChannelUpdate, Reacquire, Tracker
from torch6d.lie._boundary import strip, wrap
from torch6d.radio import Beams, ChannelMeasurement, Scene
from torch6d.radio._arrays import planar_ends
from torch6d.radio._geometry import anchor_links, link_jacobian
from torch6d.radio._information import chain, gain_free_slopes, information_of_slopes, measured_axes
from torch6d.radio._iq import REFLECTION_GAIN, bounce
from torch6d.radio._signal import beam_response_and_slopes, path_amplitude
from torch6d.simulation._outcome import Outcome, snapshot_bound, snapshot_errors
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import Learned, Motion, assumed, draw_motion, over_random_beams
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import Errors


class Channels(NamedTuple):
    measured: ChannelMeasurement
    ideal: ChannelMeasurement  # the direct paths that exist, with no noise


def point_near_link(anchor: Tensor, device: Tensor, scatter: Tensor) -> Tensor:
    """About the middle of two positions, with half their distance as the spread of a normal ``scatter``."""
    return (device + anchor + (device - anchor).norm(dim=-1, keepdim=True) * scatter) / 2


def random_bounce(scene: Scene, poses: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor]:
    """Parameters and amplitude of a path by a point near each link; ``scatter`` ``[..., anchor, 3]`` is normal."""
    anchors, device = strip(scene.anchor_poses).to(poses)[..., :3], poses[..., None, :3]
    return bounce(scene, poses, point_near_link(anchors, device, scatter), REFLECTION_GAIN)


def _add_noise(parameters: Tensor, information: Tensor, normal: Tensor, planar: tuple[bool, bool]) -> Tensor:
    """A planar array errs in its two direction cosines; any other on the tangent plane."""
    rows = measured_axes(parameters, planar)
    covariance = generalized_inverse(sandwich(rows, information), (1, 2, 2))[0]
    distance, *noisy = (parameters + matvec(rows.mT @ cholesky(covariance), normal)).split([1, 3, 3], -1)
    for index, (vector, flat) in enumerate(zip(noisy, planar, strict=True)):
        if flat:  # clipped to the unit disc by the normalisation below, and on the true side
            depth = (1 - dot(vector[..., 1:], vector[..., 1:])).clamp(min=0).sqrt().copysign(vector[..., 0])
            vector = torch.cat([depth[..., None], vector[..., 1:]], -1)
        noisy[index] = torch.nn.functional.normalize(vector, dim=-1)
    return torch.cat([distance, *noisy], -1)


def draw_links(scenario: Scenario, poses: Tensor, streams: Streams) -> Tensor:
    """For each link, packed: measured and true parameters, the information at each, and whether it is direct."""

    def compute(scene: Scene, part: Tensor, beams: Beams, group: Streams) -> Tensor:
        path, links = anchor_links(wrap(part), scene.anchor_poses), (len(part), scene.anchors)
        normal = group.normal("channel", *links, 9)
        direct = group.uniform("outliers", *links) >= scenario.impairments.outliers
        reflected, weaker = random_bounce(scene, part, normal[..., 6:])
        parameters = torch.where(direct[..., None], path.parameters, reflected)
        amplitude = torch.where(direct, path_amplitude(scene, path), weaker)

        energy, slopes = gain_free_slopes(*beam_response_and_slopes(scene, beams, parameters))
        true_information = information_of_slopes(scene, energy, slopes, amplitude)
        measured = _add_noise(
            parameters, true_information, scenario.noise_scale * normal[..., :5], planar_ends(scene)
        )
        # The receiver knows only its own estimates of the directions and of the gain.
        gain_std = (scene.noise_power / (2 * scene.subcarriers * energy[..., 0, 0])).sqrt()
        at_estimate = gain_free_slopes(*beam_response_and_slopes(scene, beams, measured))
        information = information_of_slopes(scene, *at_estimate, amplitude + gain_std * normal[..., 5])
        return torch.cat(
            [measured, parameters, information.flatten(-2), true_information.flatten(-2), direct[..., None]],
            -1,
        )

    return over_random_beams(scenario, poses, streams, compute)


def draw_channels(scenario: Scenario, motion: Motion, streams: Streams) -> Channels:
    scenario._refuse_iq_options()
    measured, true, information, true_information, direct = draw_links(scenario, motion.truth, streams).split(
        [7, 7, 49, 49, 1], -1
    )
    shift = motion.clock[..., None, None] * eye(7, true)[0]
    options: dict[str, Any] = {
        "anchor": scenario._serving_at(motion.truth),
        "cosines": planar_ends(scenario.scene),
        "side_known": True,
    }
    return Channels(
        ChannelMeasurement(
            measured + shift, information.unflatten(-1, (7, 7)), valid=motion.heard, **options
        ),
        ChannelMeasurement(
            true,
            true_information.unflatten(-1, (7, 7)) / scenario.noise_scale**2,
            valid=motion.heard & (direct[..., 0] > 0),
            **options,
        ),
    )


def bounds_of(scenario: Scenario, motion: Motion, ideal: ChannelMeasurement) -> dict[str, Errors]:
    update = ChannelUpdate(scenario.scene.anchor_poses, gate=None).to(motion.truth.device)
    information = (ideal.information * ideal.valid[..., None, None])[..., 0, :, :]
    jacobian = link_jacobian(anchor_links(wrap(motion.truth), scenario._scene_at(motion.truth).anchor_poses))
    return {
        "posterior": motion.posterior_bound(update, ideal),
        "snapshot": snapshot_bound(chain(jacobian, information, scenario.has_clock)),
    }


def score_snapshots(found: Snapshot, truth: Tensor) -> Errors:
    nearer = found.nearer_to(wrap(truth))
    return snapshot_errors(nearer._pose, nearer.information, truth, found.observable & found.consistent)


def channel_trackers(
    scenario: Scenario,
    motion: Motion,
    measured: ChannelMeasurement,
    estimator: SnapshotEstimator,
    predict: nn.Module,
) -> Outcome:
    """The error-state filter linearises once; fusion iterates; the smoother follows fusion."""
    errors = {}
    for name, iterations in (("error_state", 1), ("fusion", 10)):
        update = ChannelUpdate(scenario.scene.anchor_poses, loss="cauchy", max_iterations=iterations)
        # With odometry and no outage a track is never lost, and a restart could only follow false paths.
        may_get_lost = scenario.unknown_velocity or scenario.impairments.outage_s
        tracker = Tracker(predict, Reacquire(update, estimator) if may_get_lost else update).to(
            motion.truth.device
        )
        track = tracker(motion.prior, measured, motion.increments, dt=motion.dt)
        errors[name] = Errors.of_track(track, motion.truth)
    errors["smoother"] = Errors.of_track(tracker.smooth(track, motion.increments, dt=motion.dt), motion.truth)
    backend = tracker.choose_backend(motion.prior, measured, motion.increments, dt=motion.dt).backend
    return Outcome(errors, {}, track._pose[0].clone(), backend, (motion, measured))


def evaluate_channels(scenario: Scenario, streams: Streams, learned: Learned | None) -> Outcome:
    motion = draw_motion(scenario, streams)
    channels = draw_channels(scenario, motion, streams)
    estimator = SnapshotEstimator(scenario.scene.anchor_poses, clock_bias=scenario.has_clock)
    predict, measured = assumed(motion, channels.measured, learned)
    found = estimator.to(streams.device)(measured)
    outcome = channel_trackers(scenario, motion, measured, estimator, predict)
    errors = {"snapshot": score_snapshots(found, motion.truth), **outcome.errors}
    return outcome._replace(errors=errors, bounds=bounds_of(scenario, motion, channels.ideal))
