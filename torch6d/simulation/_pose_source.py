"""The paper's experiment: every estimator on pose measurements drawn at the bound."""

from typing import NamedTuple

from torch import Tensor

from torch6d._linalg import dot, matvec
from torch6d.filters import ErrorStateUpdate, EulerUpdate, FusionUpdate, Odometry, PoseMeasurement, Tracker
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import wrap
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import Motion, along_route, draw_motion, draw_pose_information, draw_poses
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import Errors


class Outcome(NamedTuple):
    errors: dict[str, Errors]  # by estimator, and "posterior" for the bound
    example: Tensor  # [T, 7], the first run's track
    backend: str


def snapshot_errors(poses: Tensor, information: Tensor, truth: Tensor, defined: Tensor) -> Errors:
    error = se3.local(poses, truth)
    return Errors.of_poses(poses, truth, dot(error, matvec(information, error)) / 6, defined)


def posterior_bound(odometry: Odometry, motion: Motion, information: Tensor) -> Errors:
    """The filter's own recursion along the true route, where every innovation is zero."""
    exact = PoseMeasurement(wrap(motion.truth), information=information)
    track = Tracker(odometry, ErrorStateUpdate())(motion.start, exact, wrap(motion.true_increments))
    return Errors.of_bound(track.covariance)


def evaluate_poses(scenario: Scenario, streams: Streams) -> Outcome:
    motion = draw_motion(scenario, streams)
    information = along_route(draw_pose_information, scenario, streams)
    poses, observable = draw_poses(motion.truth, information, streams)
    inputs = motion.prior, PoseMeasurement(wrap(poses), information=information), motion.increments
    odometry = Odometry(scenario.process_std).to(streams.device)

    errors = {"snapshot": snapshot_errors(poses, information, motion.truth, observable)}
    for name, update in (
        ("error_state", ErrorStateUpdate()),
        ("fusion", FusionUpdate()),
        ("euler", EulerUpdate()),
    ):
        tracker = Tracker(odometry, update)
        track = tracker(*inputs)
        errors[name] = Errors.of_track(track, motion.truth)
        if name == "fusion":
            example, backend = track._pose[0].clone(), tracker.choose_backend(*inputs).backend
    errors["posterior"] = posterior_bound(odometry, motion, information)
    return Outcome(errors, example, backend)
