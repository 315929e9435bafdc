"""The paper's experiment: every estimator on pose measurements drawn at the bound."""

from torch6d.filters import ErrorStateUpdate, EulerUpdate, FusionUpdate, PoseMeasurement, Tracker
from torch6d.lie._boundary import wrap
from torch6d.simulation._outcome import Outcome, snapshot_bound, snapshot_errors
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import Learned, along_route, assumed, draw_motion, draw_poses
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import Errors


def evaluate_poses(scenario: Scenario, streams: Streams, learned: Learned | None) -> Outcome:
    motion = draw_motion(scenario, streams, links=False)
    information = along_route(scenario, streams)
    poses, observable = draw_poses(motion.truth, information, streams, scenario.noise_scale)
    predict, measured = assumed(motion, PoseMeasurement(wrap(poses), information=information), learned)
    inputs = motion.prior, measured, motion.increments

    errors = {"snapshot": snapshot_errors(poses, measured.information, motion.truth, observable)}
    for name, update in (
        ("error_state", ErrorStateUpdate()),
        ("fusion", FusionUpdate()),
        ("euler", EulerUpdate()),
    ):
        tracker = Tracker(predict, update)
        track = tracker(*inputs, dt=motion.dt)
        errors[name] = Errors.of_track(track, motion.truth)
        if name == "fusion":
            smoothed = Errors.of_track(tracker.smooth(track, motion.increments, dt=motion.dt), motion.truth)
            example, backend = track._pose[0].clone(), tracker.choose_backend(*inputs, dt=motion.dt).backend
    information = information / scenario.noise_scale**2
    exact = PoseMeasurement(wrap(motion.truth), information=information)
    bounds = {
        "posterior": motion.posterior_bound(ErrorStateUpdate(), exact),
        "snapshot": snapshot_bound(information),
    }
    return Outcome({**errors, "smoother": smoothed}, bounds, example, backend, (motion, measured))
