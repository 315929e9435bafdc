"""``Tracker.solve``, against SciPy's and GTSAM's optima, closed forms and finite differences."""

import io
import warnings

import gtsam
import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torch6d as t6
from benchmarks.solver import ANCHORS, Ranging, optimum, positions
from tests.support import (
    STD,
    Compass,
    close,
    eye,
    nees,
    randn,
    random_problem,
    same_pose,
    tensor,
    wandering,
    wheels,
)
from torch6d import lie

OFFSET = "update.layout.anchor_poses.offset"
pytestmark = pytest.mark.filterwarnings("error:solve")


def beacon(state, measurement):
    return measurement.distance - (state.position - measurement.place).norm(), 0.1


def fix(state, measurement):
    return measurement.position - state.position, 0.1


def beacons(problem):
    places = tensor(ANCHORS)[torch.arange(problem.ranges.shape[1]) % 4]
    return t6.Measurement(
        problem.ranges.shape, distance=problem.ranges, place=places.expand(*problem.ranges.shape, 3)
    )


def test_the_optimum_and_its_marginals_are_gtsam_s(backend):
    problem = Ranging.drawn(2, 40)
    tracker, given = problem.ours()
    tracker.backend = backend
    solved = tracker.solve(*given, tolerance=1e-8)
    assert solved.converged.all() and not solved.unmeasured.any()
    for track in range(2):
        graph, values = problem.graph(track, solved.pose[track] @ lie.exp(0.01 * randn(40, 6)))
        best = optimum(graph, values, 1e-12)
        close(solved.position[track], positions(best), 1e-4)
        close(solved.cost[track], 2 * graph.error(best), 1e-4)
        theirs = tensor(gtsam.Marginals(graph, best).marginalCovariance(25)).roll((3, 3), (0, 1))
        close(solved.covariance[track, 24], theirs, 2e-4)
    assert (tracker.smooth(tracker(*given), problem.increments).position - solved.position).abs().max() > 1e-3


def test_noisy_poses_with_full_covariances_give_scipy_s_optimum(backend):
    prior, measured, covariance, increments = random_problem(1, 4, scale=0.3)
    tracker = t6.Tracker(t6.Odometry(10 * STD), t6.ErrorStateUpdate(), backend)
    solved = tracker.solve(prior, t6.PoseMeasurement(measured, covariance), increments, tolerance=1e-12)
    near = torch.cat([prior.pose, measured[0]])

    def residuals(x):
        poses = lie.retract(near, tensor(x).view(5, 6))
        errors = torch.cat([lie.pose_error(prior.pose, poses[:1]), lie.pose_error(measured[0], poses[1:])])
        roots = torch.linalg.cholesky(torch.cat([prior.covariance, covariance[0]]))
        by_motion = lie.pose_error(poses[:-1] @ increments[0], poses[1:]) / (10 * STD)
        return torch.cat([torch.linalg.solve(roots, errors), by_motion]).flatten().numpy()

    best = least_squares(residuals, np.zeros(30), xtol=1e-13, ftol=1e-13)
    same_pose(solved.pose[0], lie.retract(near, tensor(best.x).view(5, 6))[1:], 1e-5)


def test_where_all_is_linear_it_is_the_smoother(backend):
    tracker = t6.Tracker(t6.WorldVelocity([0.3, 0.3, 0.3, 0.0]), t6.SensorUpdate(fix), backend)
    prior = t6.Belief(lie.exp(0 * randn(6)), eye())
    fixes, dt = t6.Measurement([3, 12], position=randn(3, 12, 3).cumsum(1) / 5), 0.2 + randn(12).abs()
    with pytest.warns(RuntimeWarning, match="nothing measures 3 of the directions"):
        solved = tracker.solve(prior, fixes, dt=dt, tolerance=1e-12)
    unturned = t6.Belief(prior.pose, torch.diag(tensor([1] * 3 + [1e-12] * 3)))
    smoothed = tracker.smooth(tracker(unturned, fixes, dt=dt), dt=dt)
    close(solved.position, smoothed.position, 1e-7)
    with pytest.warns(RuntimeWarning, match="nothing measures"):
        close(tracker.solve(unturned, fixes, dt=dt).joint_covariance, smoothed.joint_covariance, 1e-7)


class WholeLayer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = t6.SensorUpdate(beacon)

    def forward(self, belief, measurement):
        return self.inner(belief, measurement)


@pytest.mark.parametrize("kind", ["model", "layer"])
def test_a_user_s_range_sensor_gives_the_channel_s_optimum(kind, backend):
    problem = Ranging.drawn(2, 12)
    tracker, given = problem.ours()
    update = t6.SensorUpdate(beacon) if kind == "model" else WholeLayer()
    ours = t6.Tracker(tracker.predict, update, backend if kind == "model" else "reference")
    found = ours.solve(given[0], beacons(problem), given[2], tolerance=1e-6)
    expected = tracker.solve(*given, tolerance=1e-6)
    same_pose(found.pose, expected.pose, 1e-3)
    close(found.covariance, expected.covariance, 1e-3)


@pytest.mark.parametrize("motion", ["own", "constant velocity"])
def test_the_covariances_are_consistent(motion):
    tracks, steps, dt = 200, 20, 0.2
    if motion == "own":
        rates, pose, truth = tensor([1, 0.3]).expand(tracks, steps, 2), lie.exp(0.02 * randn(tracks, 6)), []
        for _ in range(steps):
            twist = dt * (0.3 * eye()[5] + (1 - pose.matrix()[:, 2, :1]) * eye()[0])
            truth.append(pose := lie.retract(lie.retract(pose, twist), 0.05 * dt**0.5 * randn(tracks, 6)))
        truth, predict = torch.stack(truth, 1), t6.MotionPrediction(wheels)
        controls = t6.Measurement([tracks, steps], rates=rates)
    else:
        truth, controls, std = wandering(tracks, steps, dt), None, [0.3] * 3 + [0.1] * 3
        predict = t6.ConstantVelocity(std, initial_std=std)
    compass = Compass().requires_grad_(False)
    field = truth.matrix()[..., :3, :3].mT @ compass.north + compass.log_std.exp() * randn(tracks, steps, 3)
    fixes = t6.Measurement([tracks, steps], position=truth.translation() + 0.1 * randn(tracks, steps, 3))
    tracker = t6.Tracker(predict, t6.UpdateChain(t6.SensorUpdate(compass), t6.SensorUpdate(fix)))
    prior = t6.Belief(lie.exp(0 * randn(6)), (0.02 if motion == "own" else 1e-3) ** 2 * eye())
    solved = tracker.solve(prior, [t6.Measurement([tracks, steps], field=field), fixes], controls, dt=dt)
    assert solved.converged.all() and nees(solved, truth) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("options", [{"loss": "cauchy"}, {"loss": "huber"}, {"gate": 0.999}])
def test_a_robust_loss_keeps_outliers_out(options):
    problem = Ranging.drawn(4, 80)
    tracker, given = problem.ours()
    clean = tracker.solve(*given)
    spoilt = problem._replace(ranges=problem.ranges + 5 * (torch.arange(80) % 13 == 12))

    def error(**options):
        found = t6.Tracker(tracker.predict, t6.SensorUpdate(beacon, **options))
        solved = found.solve(given[0], beacons(spoilt), given[2], max_iterations=200)
        return (solved.position - clean.position).norm(dim=-1).mean()

    assert error(**options) < error() / 4


def test_gradients_at_the_optimum_are_the_finite_differences(backend):
    problem = Ranging.drawn(1, 8)
    prior = problem.ours()[1][0]

    def solved(ranges, twists, std):
        update = t6.ChannelUpdate(lie.pose_from_euler(ANCHORS), gate=None, loss="cauchy")
        paths = t6.ChannelMeasurement.from_angles(
            range_m=ranges[..., None], range_std=0.1, anchor=torch.arange(8)[:, None] % 4
        )
        tracker = t6.Tracker(t6.Odometry(std), update, backend)
        found = tracker.solve(
            prior, paths, problem.increments @ lie.exp(twists), tolerance=1e-16, max_iterations=200
        )
        return found.position[0, 2], found.covariance[0, 3].diagonal()

    given = [each.clone().requires_grad_() for each in (problem.ranges, 0.01 * randn(6), 3 * STD)]
    assert torch.autograd.gradcheck(solved, given, eps=1e-5, atol=1e-4, rtol=1e-3, fast_mode=True)


def test_an_unknown_anchor_is_gtsam_s():
    problem = Ranging.drawn(1, 60)
    tracker, given = problem.ours()
    std = torch.zeros(4, 6)
    std[1, :3] = 0.5
    solved = tracker.solve(*given, unknowns={OFFSET: std}, tolerance=1e-9)
    graph, values = problem.graph(0, solved.pose[0], anchor_stds=[1e-6, 0.5, 1e-6, 1e-6])
    best, (mean, found) = optimum(graph, values, 1e-12), solved.unknowns[OFFSET]
    close(mean[1, :3], best.atPoint3(gtsam.symbol("a", 1)) - ANCHORS[1], 1e-3)
    close(
        found[1, :3],
        np.diag(gtsam.Marginals(graph, best).marginalCovariance(gtsam.symbol("a", 1))) ** 0.5,
        1e-3,
    )
    close(solved.position[0], positions(best), 1e-3)
    assert not mean[0].any() and not found[0].any() and not tracker.get_buffer(OFFSET).any()


def test_a_constant_state_has_one_value_and_is_the_same_as_an_unknown():
    class Biased(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("bias", tensor([0.0]))

        def forward(self, state, measurement):
            return beacon(state, measurement)[0] - self.bias[0], 0.1

    problem = Ranging.drawn(1, 40)
    (prior, _, increments), ranges = problem.ours()[1], beacons(problem._replace(ranges=problem.ranges + 0.7))
    expected = t6.Tracker(t6.Odometry(STD), t6.SensorUpdate(Biased())).solve(
        prior, ranges, increments, unknowns={"update.model.bias": 1.0}, tolerance=1e-9
    )
    predict = t6.PredictionChain(t6.Odometry(STD), t6.RandomWalk("bias", [0.0], initial_std=[1.0]))
    update = t6.SensorUpdate(lambda state, measured: (beacon(state, measured)[0] - state["bias"][0], 0.1))
    found = t6.Tracker(predict, update).solve(prior, ranges, increments, dt=1.0, tolerance=1e-9)
    mean, std = expected.unknowns["update.model.bias"]
    close(found.state("bias"), mean, 1e-4)
    close(found.joint_covariance[..., 6, 6].sqrt(), std, 1e-4)
    assert abs(mean - 0.7) < 3 * std < 0.3


def test_an_unknown_whose_full_step_overshoots_is_damped():
    """Newton's steps on an arctangent diverge from beyond 1.39, and no pose could make up for them."""

    class Saturating(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("level", tensor([3.0]))

        def forward(self, state, measurement):
            return torch.cat([measurement.reading - self.level.atan(), state.position]), 0.1

    tracker = t6.Tracker(t6.Odometry(STD), t6.SensorUpdate(Saturating(), gate=None))
    readings = t6.Measurement([20], reading=tensor([[0.2]] * 20))
    prior = t6.Belief(lie.pose_from_euler([0, 0, 0]), 0.01 * eye())
    with pytest.warns(RuntimeWarning, match="in which the track can"):
        solved = tracker.solve(prior, readings, unknowns={"update.model.level": 10.0}, tolerance=1e-9)
    best = least_squares(lambda x: np.r_[[(0.2 - np.arctan(x[0])) / 0.1] * 20, (x[0] - 3) / 10], [0.0])
    assert solved.converged.all()
    close(solved.unknowns["update.model.level"][0], best.x, 1e-5)


def test_noise_levels_are_found():
    problem = Ranging.drawn(16, 150)
    _, given = problem.ours()
    update = t6.ChannelUpdate(lie.pose_from_euler(ANCHORS), gate=None, noise_scale=tensor([4.0, 1]))
    tracker = t6.Tracker(t6.Odometry([0.02] * 3 + [0.01] * 3), update)
    found = tracker.solve(*given, noise_levels={"update.noise_scale": 2.0})
    assert found.noise_levels["update.noise_scale"].tolist() == pytest.approx([1, 1], abs=0.06)


def test_tracks_of_other_lengths_are_solved_as_if_alone(backend):
    problem = Ranging.drawn(2, 20)
    tracker, (prior, paths, increments) = problem.ours()
    tracker.backend, active = backend, torch.arange(20) < torch.tensor([[20], [13]])
    both = tracker.solve(prior, paths, increments, active=active, tolerance=1e-10)
    alone = tracker.solve(prior[1], paths[1, :13], increments[1, :13], tolerance=1e-10)
    same_pose(both.pose[1, :13], alone.pose, 1e-5)
    close(both.covariance[1, :13], alone.covariance, 1e-5)


def test_float32_stays_float32_and_near():
    tracker, given = Ranging.drawn(4, 60).ours()
    expected = tracker.solve(*given, tolerance=1e-8)
    found = tracker.float().solve(*[each.to(torch.float32) for each in given], tolerance=1e-8)
    assert found.position.dtype == found.covariance.dtype == torch.float32 and found.converged.all()
    close(found.position, expected.position, 5e-3)


def test_it_says_when_it_has_not_converged_or_a_direction_is_unmeasured():
    problem = Ranging.drawn(3, 60)
    tracker, given = problem.ours()
    with pytest.warns(RuntimeWarning, match="3 of 3 tracks did not converge in 1 iterations"):
        assert not tracker.solve(*given, max_iterations=1, tolerance=1e-6).converged.any()
    lone = t6.ChannelMeasurement.from_angles(
        range_m=problem.ranges[..., None].where(torch.arange(60)[:, None] % 4 == 0, torch.nan),
        range_std=0.1,
        anchor=torch.zeros(60, 1, dtype=torch.long),
    )
    with pytest.warns(RuntimeWarning, match="nothing measures 3 of the directions"):
        assert tracker.solve(given[0], lone, given[2]).unmeasured.tolist() == [3] * 3
    with pytest.warns(RuntimeWarning, match="nothing measures 3 of the unknowns"):
        tracker.solve(*given, unknowns={OFFSET: (torch.arange(4) == 0)[:, None] * tensor([0, 0, 0, 1, 1, 1])})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"unknowns": {"anchors": 1.0}}, "unknowns names 'anchors'; the tracker's tensors are"),
        ({"unknowns": {OFFSET: [1.0] * 5}}, "must broadcast to shape"),
        ({"unknowns": {OFFSET: -1.0}}, "finite and not negative"),
        ({"noise_levels": {OFFSET: 1.0}}, "must hold standard deviations"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"tolerance": 0.0}, "tolerance"),
    ],
)
def test_bad_arguments_are_named(options, words):
    tracker, given = Ranging.drawn(1, 4).ours()
    with pytest.raises(ValueError, match=words):
        tracker.solve(*given, **options)


def test_a_solution_is_stored_whole():
    tracker, given = Ranging.drawn(2, 12).ours()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solved = tracker.solve(*given, unknowns={OFFSET: [0.1] * 3 + [0] * 3})
    torch.save(solved, buffer := io.BytesIO())
    loaded = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    close(loaded.position, solved.position)
    close(loaded.unknowns[OFFSET].std, solved.unknowns[OFFSET].std)
    assert loaded.converged.all() and type(loaded[0]) is t6.Track


def test_the_invariant_filter_learns_no_turn_about_a_lone_anchor(backend):
    """The anchor is at the origin. The plain filter's information on that turn grows."""
    problem = Ranging.drawn(1, 120)
    truth = problem.start[0] @ problem.increments[0].cumprod(0, left=False)
    ranges = truth.translation().norm(dim=-1) + 0.1 * randn(120)
    paths = t6.ChannelMeasurement.from_angles(range_m=ranges[:, None], range_std=0.1)
    prior = t6.Belief(problem.start[0], 0.3**2 * eye())

    def information(belief):
        turn = belief.pose.Inv().Adj(lie.exp(0 * STD).Log() + eye()[5]).tensor()
        return (turn * torch.linalg.solve(belief.covariance, turn)).sum()

    def last(invariant):
        update = t6.ChannelUpdate(lie.pose_from_euler([[0, 0, 0]]), gate=None, invariant=invariant)
        return t6.Tracker(t6.Odometry(STD / 10), update, backend)(prior, paths, problem.increments[0])[-1]

    assert information(last(True)) <= information(prior) < information(last(False))
