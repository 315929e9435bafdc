"""Every estimator on received samples: the two-stage trackers, and direct tracking."""

import math

import torch
from torch import Tensor, nn

from torch6d._checks import unchecked
from torch6d._engine import piece_size
from torch6d._linalg import eye
from torch6d.estimation import ChannelEstimator
from torch6d.filters import Belief, DirectUpdate, Reacquire
from torch6d.filters._layers import augmented
from torch6d.lie._boundary import strip, wrap
from torch6d.radio import Beams, ChannelMeasurement, IQMeasurement, Scene, steered_beams
from torch6d.radio._arrays import planar_ends
from torch6d.radio._beams import phasor
from torch6d.radio._geometry import anchor_links
from torch6d.radio._information import link_information
from torch6d.radio._iq import REFLECTION_GAIN, bounce
from torch6d.radio._signal import path_amplitude, path_samples
from torch6d.simulation._channel_source import bounds_of, channel_trackers, random_bounce, snapshot_estimator
from torch6d.simulation._outcome import Outcome
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import Learned, assumed, draw_motion
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import score_track

# Samples that wait for the channel estimator on a CPU, and the memory that each then needs.
_SAMPLES_IN_BUFFER, _SAMPLE_BYTES = 2_000_000, 100
# The trackers' gates remove false alarms, so detection can be bold.
_FALSE_ALARM = 0.3


def draw_samples(
    scenario: Scenario,
    scene: Scene,
    pose: Tensor,
    beams: Beams,
    streams: Streams,
    clock: Tensor,
    heard: Tensor,
) -> tuple[IQMeasurement, ChannelMeasurement]:
    """One step's samples ``[run]``, and its direct paths with their true information."""
    faults, path, links = scenario.impairments, anchor_links(wrap(pose), scene.anchor_poses), scene.anchors
    reflected = streams.uniform("outliers", links) < faults.outliers
    paths = [(path.parameters, path_amplitude(scene, path) * (heard & ~reflected))]
    fixed = faults._fixed_scatterers
    random_ones = faults._scatterer_count if fixed is None else 0
    for exists in [heard & reflected] * (faults.outliers > 0) + [heard] * random_ones:
        parameters, amplitude = random_bounce(
            scene, pose, strip(scene.anchor_poses).to(pose), streams.normal("scatterers", links, 3)
        )
        paths.append((parameters, amplitude * exists))
    for point in () if fixed is None else fixed.to(pose):
        parameters, amplitude = bounce(scene, pose, point[None], REFLECTION_GAIN)
        paths.append((parameters, amplitude * heard))
    noise = streams.normal("noise", links, beams.precoders.shape[-2], scene.subcarriers, 2)
    samples = torch.view_as_complex(noise) * (scenario.noise_scale * (scene.noise_power / 2) ** 0.5)
    for parameters, amplitude in paths:
        gain = phasor(2 * math.pi * streams.uniform("phases", links), amplitude)
        samples = samples + path_samples(
            scene, beams, parameters + clock[:, None, None] * eye(7, pose)[0], gain
        )
    anchor, information = (
        scenario._serving_at(pose),
        link_information(scene, beams, path) / scenario.noise_scale**2,
    )
    ideal = ChannelMeasurement(
        path.parameters, information, valid=heard & ~reflected, anchor=anchor, cosines=planar_ends(scene)
    )
    return IQMeasurement(samples, beams, anchor=anchor), ideal


def channel_estimator(scenario: Scenario, false_alarm: float) -> ChannelEstimator:
    """One that searches only the ranges that the scenario can produce."""
    route = strip(scenario.route.pose)
    longest = (
        anchor_links(scenario.route.pose, scenario._scene_at(route).anchor_poses).parameters[..., 0].max()
    )
    reach = None if scenario.has_clock else 4 * float(longest) + 50
    if reach is not None and (fixed := scenario.impairments._fixed_scatterers) is not None:
        reach += 2 * float(torch.cdist(fixed.to(route), route[:, :3]).max())
    paths = 1 + scenario.impairments._scatterer_count
    return ChannelEstimator(
        scenario.scene,
        max_paths=paths,
        false_alarm=false_alarm,
        max_range_m=reach,
        clock_bias=scenario.has_clock,
    )


def _along_time(parts: list[ChannelMeasurement]) -> ChannelMeasurement:
    """Join measurements ``[run, step]`` that differ in their number of candidates."""
    most = max(part.valid.shape[-1] for part in parts)

    def padded(value: Tensor, dims: int) -> Tensor:
        return (
            nn.functional.pad(value, [0, 0] * (dims - 2) + [0, most - value.shape[1 - dims]])
            if dims > 1
            else value
        )

    return ChannelMeasurement._zip(
        [part._expand(part.batch_shape)._map(padded) for part in parts],
        lambda column, _: torch.cat(column, 1),
    )


def evaluate_iq(scenario: Scenario, streams: Streams, learned: Learned | None, backend: str) -> Outcome:
    """One pass over time, since steered beams follow the direct tracker. Samples are dropped as it goes."""
    if scenario.factory is not None:
        raise ValueError("a factory's links are drawn as paths, and not as samples; use the source channel")
    scenario = scenario.replace(scene=scenario.scene.to(streams.device))
    motion, paths = draw_motion(scenario, streams), channel_estimator(scenario, _FALSE_ALARM)
    snapshots, buffer = (
        snapshot_estimator(scenario, motion),
        piece_size(streams.device, _SAMPLES_IN_BUFFER, _SAMPLE_BYTES),
    )
    direct = DirectUpdate(
        scenario.scene, iterations=3 if scenario.beams == "steered" or scenario.unknown_velocity else 1
    )
    update, predict = (
        Reacquire(direct, nn.Sequential(paths, snapshots), carry_twin=True),
        assumed(motion, None, learned)[0],
    )
    belief = augmented(predict, motion.prior)
    beliefs, ideals, waiting, estimates = [], [], [], []
    with unchecked():
        for step, pose in enumerate(motion.truth):
            scene = scenario._scene_at(pose)
            belief = predict(
                belief, None if motion.increments is None else motion.increments[:, step], dt=motion.dt[step]
            )
            beams = (
                steered_beams(scene, belief.pose)
                if scenario.beams == "steered"
                else streams.beams(scene, 1)[:, 0]
            )
            samples, ideal = draw_samples(
                scenario, scene, pose, beams, streams, motion.clock[:, step], motion.heard[:, step]
            )
            belief, _ = update(belief, samples)
            beliefs.append(belief._alone())
            ideals.append(ideal)
            waiting.append(samples)
            if len(waiting) * samples.samples.numel() >= buffer or step == scenario.steps - 1:
                estimates.append(paths(IQMeasurement.stack(waiting, -1)))
                waiting.clear()

    measured = assumed(motion, _along_time(estimates), learned)[1]
    outcome = channel_trackers(scenario, motion, measured, snapshots, predict, backend)
    outcome.estimators["direct"] = score_track(Belief.stack(beliefs, -1), motion.truth)
    return outcome._replace(bounds=bounds_of(scenario, motion, ChannelMeasurement.stack(ideals, -1), backend))
