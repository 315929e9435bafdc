"""Draws runs of a scenario: the odometry and the prior, and pose measurements at their bound."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import pypose as pp
import torch
from torch import Tensor, nn

from torch6d._checks import unchecked
from torch6d._linalg import cholesky, generalized_inverse, matvec
from torch6d.filters import (
    Belief,
    Clock,
    ConstantVelocity,
    Measurement,
    Odometry,
    PoseMeasurement,
    PredictionChain,
    Tracker,
)
from torch6d.filters._chains import flatten_layers
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.radio import Beams, Scene, channel_information
from torch6d.radio._beams import element_counts
from torch6d.radio._geometry import anchor_links, link_jacobian
from torch6d.radio._information import chain
from torch6d.simulation._random import Streams
from torch6d.simulation._scenario import Impairments, Scenario
from torch6d.simulation._statistics import Errors

# Beam weights drawn at once: about what a CPU's cache holds.
_WEIGHTS_AT_ONCE = 1_000_000
_CLOCK_BIAS_STD_M = 10.0


class _AtTruth(nn.Module):
    def __init__(self, update: nn.Module) -> None:
        super().__init__()
        self.update = update

    def forward(self, belief: Belief, measurements: list[Any]) -> Any:
        exact, known = measurements
        extras = nn.functional.pad(known.twist, (0, belief._extras.shape[-1] - 6))
        return self.update(belief._with(known.truth, belief.joint_covariance, extras=extras), exact)


class Motion(NamedTuple):
    """The route is the truth in every run; the noise goes into what the tracker is told."""

    truth: Tensor  # [T, 7]
    dt: Tensor  # [T]
    predict: nn.Module  # with the true noise
    start: Belief  # at the true first pose
    prior: Belief  # [run]
    true_increments: pp.LieTensor | None  # [T]
    increments: pp.LieTensor | None  # [run, T]
    clock: Tensor  # [run, T], what the clock adds to the ranges
    heard: Tensor  # [run, T, link]

    def posterior_bound(self, update: nn.Module, exact: Any) -> Errors:
        """The filter's own recursion along the true route, on measurements without noise."""
        if self.true_increments is None and not self.heard.any(-1).any(0).all():
            update = _AtTruth(update)  # with no odometry, an outage would carry the mean far from the route
            twists = (
                se3.local(torch.cat([self.start._pose[None], self.truth[:-1]]), self.truth) / self.dt[:, None]
            )
            exact = [exact, Measurement(self.dt.shape, truth=self.truth, twist=twists)]
        track = Tracker(self.predict, update)(self.start, exact, self.true_increments, dt=self.dt)
        return Errors.of_bound(track.covariance)


def true_route(scenario: Scenario, device: torch.device) -> Tensor:
    return strip(scenario.route.pose).to(device, torch.float64)


def _matched_constant_velocity(steps: Tensor, dt: Tensor) -> ConstantVelocity:
    """As noisy as the route's accelerations, and so that its sharp manoeuvres stay inside a gate."""
    twists = se3.log(steps) / dt[:, None]
    jumps = (twists.diff(dim=0, prepend=twists[:1]) / dt[:, None].sqrt()).view(-1, 2, 3).norm(dim=-1)
    std = torch.maximum((jumps.square().mean(0) / 3).sqrt(), jumps.quantile(0.995, dim=0) / 3)
    return ConstantVelocity(std.clamp(min=1e-3).repeat_interleave(3))


class Learned(Protocol):
    """Noise for the trackers to use in place of the scenario's, as in ``learning.NoiseModel``."""

    motion: Any
    clock: Any
    calibration: Any


def assumed(motion: Motion, measurement: Any, learned: Learned | None) -> tuple[nn.Module, Any]:
    """The prediction layer and the measurement that the trackers get."""
    if learned is None:
        return motion.predict, measurement
    layers = [learned.motion, *flatten_layers(motion.predict)[1:]]
    if learned.clock is not None and len(layers) > 1:
        layers[1] = learned.clock
    kind = "pose" if isinstance(measurement, PoseMeasurement) else "channel"
    if learned.calibration is not None and measurement is not None:
        if learned.calibration.kind != kind:
            raise ValueError(
                f"the checkpoint calibrates {learned.calibration.kind} measurements, but these are {kind} ones"
            )
        measurement = learned.calibration(measurement)
    return (PredictionChain(*layers) if len(layers) > 1 else layers[0]), measurement


def draw_motion(scenario: Scenario, streams: Streams, *, links: bool = True) -> Motion:
    if not links and replace(scenario.impairments, scatterers=0) != Impairments():
        raise ValueError("blockage, outliers, an outage and clock drift act on links; use the source channel")
    route, faults = true_route(scenario, streams.device), scenario.impairments
    steps, time = se3.between(route[:-1], route[1:]), scenario.route.elapsed.to(route)
    process_std, prior_std = route.new_tensor(scenario.process_std), route.new_tensor(scenario.prior_std)
    start = Belief(wrap(route[0]), torch.diag(prior_std**2))
    prior = Belief(wrap(se3.retract(route[0], -prior_std * streams.normal("prior", 6))), start.covariance)
    predict: nn.Module = Odometry(process_std)
    increments = [
        wrap(steps),
        wrap(se3.retract(steps, -process_std * streams.normal("odometry", scenario.steps, 6))),
    ]
    if scenario.unknown_velocity:
        predict, increments = _matched_constant_velocity(steps, time.diff()), [None, None]

    offset = route.new_zeros(len(streams), scenario.steps)
    if links and scenario.has_clock:
        spread = route.new_tensor([_CLOCK_BIAS_STD_M, faults.clock_drift_m_s])
        bias, drift = (spread * streams.normal("clock", 2)).split(1, -1)
        offset = bias + drift * time[1:]
        predict = PredictionChain(predict, Clock(0 * spread, initial_std=spread.clamp(min=1e-4)))
    heard = (
        streams.uniform("blockage", scenario.steps, scenario._scene_at(route[:1]).anchors) >= faults.blockage
    )
    if faults.outage_s:
        heard = heard & ~((time[1:] > faults.outage_s[0]) & (time[1:] <= faults.outage_s[1]))[:, None]
    return Motion(
        route[1:],
        time.diff(),
        predict.to(route.device),
        start,
        prior,
        increments[0],
        increments[1],
        offset,
        heard,
    )


def over_random_beams(
    scenario: Scenario,
    poses: Tensor,
    streams: Streams,
    compute: Callable[[Scene, Tensor, Beams, Streams], Tensor],
) -> Tensor:
    """``compute(scene, poses, beams, streams)`` as ``[run, T, ...]``, with few beams in memory at once."""
    scene = scenario._scene_at(poses[:1])
    at_once = max(1, _WEIGHTS_AT_ONCE // (scene.anchors * scene.transmissions * sum(element_counts(scene))))
    runs_at_once, columns = min(at_once, len(streams), 16), []
    with unchecked():
        for part in poses.split(at_once // runs_at_once):
            scene = scenario._scene_at(part)
            groups = (streams[i : i + runs_at_once] for i in range(0, len(streams), runs_at_once))
            columns.append(
                torch.cat([compute(scene, part, group.beams(scene, len(part)), group) for group in groups])
            )
    return torch.cat(columns, 1)


def draw_pose_information(scenario: Scenario, poses: Tensor, streams: Streams) -> Tensor:
    def compute(scene: Scene, part: Tensor, beams: Beams, _: Streams) -> Tensor:
        jacobian = link_jacobian(anchor_links(wrap(part), scene.anchor_poses))
        return chain(jacobian, channel_information(scene, wrap(part), beams), scenario.clock_bias)

    return over_random_beams(scenario, poses, streams, compute)


@lru_cache(maxsize=1)
def _shared_along_route(scenario: Scenario, seed: int, device: torch.device) -> Tensor:
    with torch.no_grad():
        return draw_pose_information(scenario, true_route(scenario, device)[1:], Streams(seed, [0], device))


def along_route(scenario: Scenario, streams: Streams) -> Tensor:
    """Pose information at every step, ``[run, T, 6, 6]``."""
    scenario._refuse_iq_options()
    if scenario.shared_beams:
        return (
            _shared_along_route(scenario, streams.seed, streams.device)
            .clone()
            .expand(len(streams), -1, -1, -1)
        )
    return draw_pose_information(scenario, true_route(scenario, streams.device)[1:], streams)


def draw_poses(
    truth: Tensor, information: Tensor, streams: Streams, noise_scale: float
) -> tuple[Tensor, Tensor]:
    """``X·Exp(n)`` with ``n`` at the bound, and whether the whole pose is observable."""
    covariance, known = generalized_inverse(information[:1] if information.stride(0) == 0 else information)
    noise = matvec(cholesky(covariance), streams.normal("pose", len(truth), 6))
    return se3.retract(truth, noise_scale * noise), known.all(-1).expand(noise.shape[:-1])
