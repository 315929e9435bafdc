"""Every estimator on channel parameters drawn at their bound, with blockage, reflections and a drifting clock."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch6d._linalg import block_diagonal, cholesky, dot, eye, generalized_inverse, matvec, sandwich
from torch6d.estimation import Snapshot, SnapshotEstimator
from torch6d.filters import ChannelUpdate, Reacquire, Tracker
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.radio import Beams, ChannelMeasurement, Scene, tangent_basis
from torch6d.radio._geometry import anchor_links, link, link_jacobian
from torch6d.radio._information import chain, gain_free_slopes, information_of_slopes
from torch6d.radio._signal import beam_response_and_slopes, path_amplitude
from torch6d.simulation._outcome import Outcome, snapshot_bound, snapshot_errors
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import Learned, Motion, assumed, draw_motion, over_random_beams
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import Errors

# What a bounce leaves of the amplitude that free space would give over the same length.
REFLECTION_GAIN = 0.5


class Channels(NamedTuple):
    measured: ChannelMeasurement
    ideal: ChannelMeasurement  # the direct paths that exist, with no noise


def planar_ends(scene: Scene) -> tuple[bool, bool]:
    """Whether the anchors' arrays, and whether the device's, lie in their y-z planes."""
    anchor, device = (
        all(bool((e[:, 0] == e[0, 0]).all()) for e in end)
        for end in (scene._layouts, [scene.device_elements])
    )
    return anchor, device


def bounce(scene: Scene, poses: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor]:
    """Parameters and amplitude of a path by a point near each link; ``scatter`` ``[..., anchor, 3]`` is normal."""
    anchors, device = strip(scene.anchor_poses).to(poses), poses[..., None, :]
    span = (device - anchors)[..., :3].norm(dim=-1, keepdim=True)
    point = se3.assemble((device + anchors)[..., :3] / 2 + span / 2 * scatter, device[..., 3:])
    outward, inward = link(point, anchors), link(device, point).parameters
    parameters = torch.cat(
        [outward.parameters[..., :1] + inward[..., :1], outward.parameters[..., 1:4], inward[..., 4:]], -1
    )
    return parameters, REFLECTION_GAIN * path_amplitude(scene, outward._replace(parameters=parameters))


def _add_noise(parameters: Tensor, information: Tensor, normal: Tensor, planar: tuple[bool, bool]) -> Tensor:
    """A planar array errs in its two direction cosines; any other on the tangent plane."""
    ends = parameters[..., 1:].split(3, -1)
    bases = [
        eye(3, parameters)[1:] if flat else tangent_basis(end) for end, flat in zip(ends, planar, strict=True)
    ]
    rows = block_diagonal([parameters.new_ones(1, 1), *bases])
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
        reflected, weaker = bounce(scene, part, normal[..., 6:])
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
        tracker = Tracker(predict, Reacquire(update, estimator)).to(motion.truth.device)
        track = tracker(motion.prior, measured, motion.increments, dt=motion.dt)
        errors[name] = Errors.of_track(track, motion.truth)
    errors["smoother"] = Errors.of_track(tracker.smooth(track, motion.increments, dt=motion.dt), motion.truth)
    backend = tracker.choose_backend(motion.prior, measured, motion.increments, dt=motion.dt).backend
    return Outcome(errors, {}, track._pose[0].clone(), backend)


def evaluate_channels(scenario: Scenario, streams: Streams, learned: Learned | None) -> Outcome:
    motion = draw_motion(scenario, streams)
    channels = draw_channels(scenario, motion, streams)
    estimator = SnapshotEstimator(scenario.scene.anchor_poses, clock_bias=scenario.has_clock)
    predict, measured = assumed(motion, channels.measured, learned)
    found = estimator.to(streams.device)(measured)
    outcome = channel_trackers(scenario, motion, measured, estimator, predict)
    errors = {"snapshot": score_snapshots(found, motion.truth), **outcome.errors}
    return outcome._replace(errors=errors, bounds=bounds_of(scenario, motion, channels.ideal))
