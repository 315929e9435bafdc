"""The paper's experiment: every estimator on pose measurements drawn at the bound."""

from functools import lru_cache

import torch
from torch import Tensor

from torch6d._engine import batched
from torch6d._linalg import cholesky, generalized_inverse, matvec
from torch6d.filters import ErrorStateUpdate, EulerUpdate, FusionUpdate, PoseMeasurement, Tracker
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.simulation._outcome import Outcome
from torch6d.simulation._random import Streams
from torch6d.simulation._random_beams import draw_pose_information
from torch6d.simulation._runs import Learned, Motion, assumed, draw_motion
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import score_information, score_snapshot, score_track


def _along_route(scenario: Scenario, streams: Streams) -> Tensor:
    return draw_pose_information(scenario, strip(scenario.route.pose)[1:].double(), streams)


@lru_cache(maxsize=1)
def _shared_along_route(scenario: Scenario, seed: int, device: torch.device) -> Tensor:
    with torch.no_grad():
        return _along_route(scenario, Streams(seed, [0], device))


@batched(1, 2, 1, 0)
def _at_bound(
    truth: Tensor, information: Tensor, normal: Tensor, scale: Tensor | float
) -> tuple[Tensor, Tensor]:
    covariance, known = generalized_inverse(information)
    return se3.retract(truth, scale * matvec(cholesky(covariance), normal)), known.all(-1)


def draw_poses(scenario: Scenario, motion: Motion, streams: Streams) -> tuple[PoseMeasurement, Tensor]:
    """``X·Exp(n)`` ``[run, T]`` with ``n`` at the bound, and whether the whole pose is observable."""
    scenario._refuse_iq_options()
    if scenario.shared_beams:
        information = _shared_along_route(scenario, streams.seed, streams.device).clone()
    else:
        information = _along_route(scenario, streams)
    normal = streams.normal("pose", scenario.steps, 6)
    poses, observable = _at_bound(motion.truth, information, normal, scenario.noise_scale)
    return PoseMeasurement(wrap(poses), information=information.expand(len(streams), -1, -1, -1)), observable


def evaluate_poses(scenario: Scenario, streams: Streams, learned: Learned | None, backend: str) -> Outcome:
    motion = draw_motion(scenario, streams, links=False)
    drawn, observable = draw_poses(scenario, motion, streams)
    predict, measured = assumed(motion, drawn, learned)
    inputs = motion.prior, measured, motion.increments

    scores = {
        "snapshot": score_snapshot(
            strip(drawn.pose), measured.information, motion.truth, observable, observable
        )
    }
    for name, update in (
        ("error_state", ErrorStateUpdate()),
        ("fusion", FusionUpdate()),
        ("euler", EulerUpdate()),
    ):
        tracker = Tracker(predict, update, backend)
        track = tracker(*inputs, dt=motion.dt)
        scores[name] = score_track(track, motion.truth)
        if name == "fusion":
            smoothed = score_track(tracker.smooth(track, motion.increments, dt=motion.dt), motion.truth)
            example, taken = track._pose[0].clone(), tracker.choose_backend(*inputs, dt=motion.dt).backend
    information = (
        drawn.information if scenario.noise_scale == 1 else drawn.information / scenario.noise_scale**2
    )
    exact = PoseMeasurement(wrap(motion.truth), information=information)
    bounds = {
        "posterior": motion.posterior_bound(ErrorStateUpdate(), exact, backend),
        "snapshot": score_information(information),
    }
    return Outcome({**scores, "smoother": smoothed}, bounds, example, taken, (motion, measured))
