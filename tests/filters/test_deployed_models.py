"""Inertial and dead-reckoned motion, time differences, range rates, lasting errors, and missing data."""

import math
import sys

import gtsam
import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.utils import _pytree as pytree

import torch6d as t6
from tests.support import (
    STD,
    close,
    eye,
    from_columns,
    nees,
    randn,
    random_problem,
    same_pose,
    same_track,
    tensor,
    true_angles,
)
from torch6d import lie

ANCHORS = lie.pose_from_euler(
    tensor([[30, 0, 12], [-20, 25, -8], [-20, -25, 10], [5, 30, 15], [10, -30, -10]])
)
PANEL = lie.pose_from_euler(tensor([[0.3, 0, 0.1]]))
ORIGIN, TRACKS, STEPS, DT = lie.exp(tensor([0.0] * 6)), 300, 30, 0.2
NEAR = t6.Belief(ORIGIN, 0.02**2 * eye())


def test_inertial_prediction_is_gtsam_s_preintegration(backend):
    gyro, accel, held, finer = 0.7 * randn(6, 3), 3 * randn(6, 3) + tensor([0, 0, 9.8]), 0.05, 400
    start, velocity, biases = lie.exp(randn(6)), randn(3), 0.05 * randn(2, 3)
    settings = gtsam.PreintegrationParams.MakeSharedU(9.81)
    settings.setGyroscopeCovariance(0.01**2 * np.eye(3))
    settings.setAccelerometerCovariance(0.1**2 * np.eye(3))
    settings.setIntegrationCovariance(np.zeros((3, 3)))
    bias = gtsam.imuBias.ConstantBias(biases[1].numpy(), biases[0].numpy())
    theirs = gtsam.PreintegratedImuMeasurements(settings, bias)
    for k in range(6 * finer):  # its integrator is of first order
        theirs.integrateMeasurement(accel[k // finer].numpy(), gyro[k // finer].numpy(), held / finer)
    expected = theirs.predict(gtsam.NavState(gtsam.Pose3(start.matrix().numpy()), velocity.numpy()), bias)

    prior = t6.Belief(start, 1e-14 * eye())
    for name, mean in (("velocity", velocity), ("gyro_bias", biases[0]), ("accel_bias", biases[1])):
        prior = prior.with_state(name, mean, 1e-14 * eye(3))
    imu = t6.Inertial([0.01, 0.1, 0, 0], gravity=9.81, initial_std=[1e-7] * 4)
    padded = [torch.cat([part, math.nan * part[:1]])[None] for part in (gyro, accel)]
    samples = t6.Measurement([1], gyro=padded[0], accel=padded[1], dt=tensor([[held] * 6 + [0]]))
    found = t6.Tracker(imu, t6.ErrorStateUpdate(), backend)(prior, None, samples)[0]
    close(found.pose.matrix(), expected.pose().matrix(), 2e-4)
    close(found.state("velocity"), expected.velocity(), 1e-3)
    traces = found.joint_covariance.diagonal()[:9].view(3, 3).sum(-1)[[1, 0, 2]]
    close(traces / tensor(np.diag(theirs.preintMeasCov())).view(3, 3).sum(-1), 1, 0.02)


def simulate(predict, control=None, substeps=1):
    """Truth that follows a layer's own mean and noise, with its extra states."""
    belief = predict.augment(NEAR)._expand([TRACKS])
    size, beliefs = belief.joint_covariance.shape[-1], []

    def drawn(belief):
        values, axes = torch.linalg.eigh(belief.joint_covariance)
        return belief.corrected(
            (axes @ (values.clamp(min=0).sqrt() * randn(TRACKS, size))[..., None])[..., 0], 0 * eye(size)
        )

    with t6.unchecked():
        belief = drawn(belief)
        for step in range(STEPS):
            belief = drawn(predict(belief, None if control is None else control[step], dt=DT))
            beliefs.append(belief)
    return t6.Belief.stack(beliefs, -1)


def paths_to(truth):
    values, links = true_angles(truth.pose, ANCHORS, PANEL)
    states = {name: truth.state(name) for name in truth.states}
    values[..., 0] *= 1 + states.get("range_scale", 0)
    values[..., 0] += states.get("range_error", 0) + states.get("clock", 0 * values[..., 0])[..., :1]
    errors = states.get("angle_error", 0 * values[..., 1:].flatten(-2)).unflatten(-1, (5, 4))
    errors = errors + 0.01 * randn(*errors.shape)
    errors[..., ::2] /= values[..., 2::2].cos()
    values[..., 1:] += errors
    values[..., 0] += 0.1 * randn(*values.shape[:-1])
    return from_columns(values, 0.1, 0.01, **links)


def rates_of(truth):
    """By differences of the true ranges."""
    moved = truth.position + 1e-6 * truth.state("velocity")
    antenna = (truth.pose * PANEL).translation() - truth.position
    ranges = [
        ((place + antenna)[..., None, :] - ANCHORS.translation()).norm(dim=-1)
        for place in (truth.position, moved)
    ]
    rate = (ranges[1] - ranges[0]) / 1e-6 + truth.state("clock")[..., 1:] + 0.05 * randn(TRACKS, STEPS, 5)
    return t6.Measurement(
        [TRACKS, STEPS],
        range_rate=rate.masked_fill(randn(*rate.shape) > 1, math.nan),
        std=0.05 + 0 * ranges[0],
    )


def case(name):
    if name == "inertial":
        signals = {"gyro": 0.3 * randn(STEPS, 4, 3), "accel": randn(STEPS, 4, 3) + tensor([0, 0, 9.8])}
        control = t6.Measurement([STEPS], **signals, dt=torch.full((STEPS, 4), DT / 4, dtype=torch.float64))
        # It drifts off, so the anchors' directions are not near their poles for long.
        return t6.Inertial(learnable=True, initial_std=(0.5, 0.01, 0.1, 0.02)), control
    if name == "dead reckoning":
        noise = t6.DeadReckoning([0.01, 0.003, 0.05, 0.01, 0.02, 0.03], True)
        return noise, lie.exp(tensor([0.3, 0, 0, 0, 0, 0.05]) + 0.03 * randn(STEPS, 6))
    moving = t6.WorldVelocity([0.3, 0.3, 0.1, 0.03], True, initial_std=[1.0] * 3)
    if name == "rates":
        return t6.PredictionChain(moving, t6.Clock((0.1, 0.1), initial_std=(30, 2))), None
    lasting = (
        t6.GaussMarkov("range_error", [0.2] * 5, 1.0, True),
        t6.GaussMarkov("angle_error", [0.02] * 20, 2.0),
    )
    return t6.PredictionChain(moving, t6.RandomWalk("range_scale", [0.0], initial_std=[0.03]), *lasting), None


@pytest.mark.parametrize("name", ["inertial", "dead reckoning", "rates", "lasting errors"])
@pytest.mark.long
def test_each_model_is_consistent_and_fused_equals_reference(name):
    predict, control = case(name)
    with torch.no_grad():
        truth = simulate(predict, control)
    update, measured = [t6.ChannelUpdate(ANCHORS, PANEL, gate=None, max_iterations=3)], [paths_to(truth)]
    if name == "rates":
        update, measured = [*update, t6.RangeRateUpdate(ANCHORS, PANEL)], [*measured, rates_of(truth)]
    tracker = t6.Tracker(predict, t6.UpdateChain(*update), "fused")
    with torch.no_grad():
        track = tracker(NEAR, measured, control, dt=DT)
        for found in (track, tracker.smooth(track, control, dt=DT)):
            error = found._error_to(truth)
            assert 0.9 < nees(found, truth.pose) < 1.1
            assert 0.9 < (error * torch.linalg.solve(found.joint_covariance, error)).mean() < 1.1

    results, few = [], None if control is None else control[:3]
    for tracker.backend in ("fused", "reference"):
        track = tracker(NEAR, [part[:2, :3] for part in measured], few, dt=DT)
        smoothed = tracker.smooth(track, few, dt=DT)
        gradients = torch.autograd.grad(
            track.log_likelihood.sum() + smoothed.position.sum(), tracker.parameters()
        )
        results.append(pytree.tree_leaves([track, smoothed, gradients]))
    for ours, theirs in zip(*results, strict=True):
        close(ours, theirs, 1e-6)


def test_a_world_velocity_learns_nothing_of_the_orientation():
    prior = t6.Belief(lie.exp(randn(6)), 0.25 * eye()).with_state("velocity", tensor([3, 4, 0]), eye(3))
    ahead = t6.WorldVelocity([0.0] * 4)(prior, dt=2.0)
    close(ahead.position - prior.position, [6, 8, 0])
    close(ahead.covariance, torch.diag(tensor([4.25] * 3 + [0.25] * 3)))


def test_dead_reckoning_noise_does_not_depend_on_the_steps():
    tracker, way = (
        t6.Tracker(t6.DeadReckoning([0.1, 0, 0.2, 0, 0, 0], initial_std=[1e-9] * 2), t6.ErrorStateUpdate()),
        6 * eye()[0],
    )
    for steps in (1, 12):
        ahead = tracker.forecast(NEAR, lie.exp(way.repeat(steps, 1) / steps), dt=3 / steps)[-1]
        close(ahead.covariance[0, 0], 0.02**2 + 0.1**2 * 3 + 0.2**2 * 6)


def test_samples_are_cut_at_the_epochs():
    time = tensor([0, 1, 2, 3])
    found = t6.Inertial.samples(time, time[:, None].repeat(1, 3), randn(4, 3), tensor([0.5, 2.5, 2.75]))
    close(found.dt, [[0, 0, 0], [0.5, 1, 0.5], [0.25, 0, 0]])
    close(found.gyro[1:, :, 0], [[0.75, 1.5, 2.25], [2.625, 0, 0]])
    with pytest.raises(ValueError, match=r"increments\[1, 0\] holds a sample that is not finite"):
        t6.Tracker(t6.Inertial(), t6.ErrorStateUpdate())(
            NEAR, None, found._replace(gyro=found.gyro * math.nan)
        )


def test_starts_hold_the_tilt_and_cover_every_heading():
    force = tensor([3, -4, 8])
    starts = t6.Inertial.starts(tensor([1, 2, 3]), force, position_std=1.0, headings=4)
    close(starts.pose.rotation().Act(force), [0, 0, force.norm()])
    close(lie.euler_angles(starts.pose)[:, 0].cos(), [1, 0, -1, 0])


@pytest.mark.parametrize("reference", [0, 3])
def test_a_clock_new_at_each_epoch_gives_the_time_differences(reference, backend):
    lines = -ANCHORS.translation()
    noise, prior = 0.1 * randn(5), t6.Belief(ORIGIN, 0.04 * eye())
    ranges = t6.ChannelMeasurement.from_angles(
        range_m=(lines.norm(dim=-1) + noise + 3e7)[None], range_std=0.1
    )
    predict = t6.PredictionChain(t6.Odometry(0 * STD), t6.Clock((math.inf, 0), initial_std=(math.inf, 1)))
    track = t6.Tracker(predict, t6.ChannelUpdate(ANCHORS), backend)(prior, ranges, dt=1.0)
    difference = (eye(5) - eye(5)[reference])[torch.arange(5) != reference]
    rows = difference @ torch.nn.functional.normalize(lines)
    total = 0.04 * rows @ rows.T + 0.01 * difference @ difference.T
    close(track.position[0], 0.04 * rows.T @ total.inverse() @ difference @ noise, 1e-5)
    close(track.log_likelihood, multivariate_normal(cov=total).logpdf(difference @ noise), 1e-4)
    close(track.diagnostics.dof, 4)


def test_a_free_clock_still_gates_and_waits_for_its_ranges():
    distance = ANCHORS.translation().norm(dim=-1) + 0.1 * randn(9, 4, 5) + 1e6 * randn(9, 4, 1)
    distance[:, 1], distance[:, 2, 1], distance[:4, 3, 2:] = math.nan, distance[:, 2, 1] + 25, math.nan
    predict = t6.PredictionChain(t6.Odometry(STD, True), t6.Clock((math.inf, 0), initial_std=(math.inf, 1)))
    tracker, results = t6.Tracker(predict, t6.ChannelUpdate(ANCHORS, loss="cauchy")), []
    for tracker.backend in ("fused", "reference"):
        track = tracker(NEAR, t6.ChannelMeasurement.from_angles(range_m=distance, range_std=0.1), dt=0.1)
        assert track.diagnostics.rejected[:, 2, 1].all() and track.diagnostics.rejected.sum() == 9
        gradient = torch.autograd.grad(track.log_likelihood.sum(), tracker.parameters())[0]
        results.append(
            torch.cat(
                [tracker.smooth(track, dt=0.1).position.flatten(), track.log_likelihood.flatten(), gradient]
            )
        )
    close(*results, 1e-6)


@pytest.mark.parametrize("update", [t6.ErrorStateUpdate(), t6.FusionUpdate()])
@pytest.mark.parametrize(
    "weights", [[1, 1, 1, 0, 0, 0], [1, 4, 0, 0, 0, 0], [1, 1, 0, 0, 0, 1], [0, 0, 0, 1, 1, 0]]
)
def test_a_placeholder_on_an_open_axis_changes_nothing(update, weights, backend):
    yaw, tilt, measured = 2.5, weights[3] * 0.01, tensor(weights) > 0
    prior = t6.Belief(
        lie.pose_from_euler([0, 0, 0], [yaw, 0, 0]),
        torch.diag(tensor([1] * 3 + [1e-4 if tilt else 1e-8] * 3)),
    )
    fix = lie.pose_from_euler(
        torch.where(measured[:3], tensor([1, 0.5, 0.2]), 500), [yaw * weights[5], tilt, 0]
    )
    measurement = t6.PoseMeasurement(fix[None], information=torch.diag(1e4 * tensor(weights)))
    found = t6.Tracker(t6.Odometry(0 * STD), update, backend)(prior, measurement)[0]
    close(found.position, tensor([1, 0.5, 0.2]) * measured[:3], 1e-3)
    close((found.pose.matrix()[:3, 2] - eye(3)[2]), [tilt / 2, 0, 0], 1e-4)
    if weights[1] == 4:  # its axes are the world's, as the placeholder's are
        axes = found.pose.matrix()[:3, :3]
        close((axes @ found.covariance[:3, :3] @ axes.T).diagonal()[:2].sqrt(), [0.01, 0.005], 2e-3)


def test_the_largest_float_as_a_variance(backend):
    prior, poses, _, _ = random_problem()
    tracker = t6.Tracker(t6.Odometry(STD), t6.ErrorStateUpdate(), backend)
    noises = [torch.diag(tensor([0.1, 0.1, big, big, big, 0.05])) for big in (1e20, sys.float_info.max)]
    same_pose(*[tracker(prior, t6.PoseMeasurement(poses, noise)).pose for noise in noises])


def test_anchors_that_move_or_differ_between_tracks(backend):
    prior, truth, _, increments = random_problem(2, 3)
    anchors, belief = lie.retract(ANCHORS, randn(2, 3, 5, 6)), prior[1]
    paths = t6.ChannelMeasurement.from_angles(
        range_m=(truth.translation()[..., None, :] - anchors.translation()).norm(dim=-1), range_std=0.1
    )
    track = t6.Tracker(t6.Odometry(STD), t6.ChannelUpdate(ANCHORS), backend)(
        prior, paths.with_anchors(anchors), increments
    )
    for step in range(3):
        belief, _ = t6.ChannelUpdate(anchors[1, step])(
            t6.Odometry(STD)(belief, increments[1, step]), paths[1, step]
        )
    same_pose(track.pose[1, -1], belief.pose)


def test_none_is_an_absent_measurement(backend):
    prior, poses, noise, increments = random_problem()
    measured, alone = (
        t6.PoseMeasurement(poses, noise),
        t6.Tracker(t6.Odometry(STD), t6.ErrorStateUpdate(), backend),
    )
    chain = t6.Tracker(alone.predict, t6.UpdateChain(t6.ChannelUpdate(ANCHORS), alone.update), backend)
    same_track(chain(prior, [None, [None, measured]], increments), alone(prior, measured, increments))
    for tracker in (alone, chain):
        for increment in (increments[:, 0], None):
            belief, report = tracker.step(prior, None, increment)
            close(belief.covariance, alone.predict(prior, increment).covariance)
            close(report.log_likelihood, 0)
    close(t6.ChannelUpdate(ANCHORS)(prior, None)[0].covariance, prior.covariance)


def test_padded_tracks_equal_their_own_runs(backend):
    prior, poses, noise, increments = random_problem()
    tracker, lengths = t6.Tracker(t6.Odometry(STD), t6.ErrorStateUpdate(), backend), (2, 6, 4)
    own = [(t6.PoseMeasurement(poses, noise)[i, :n], increments[i, :n]) for i, n in enumerate(lengths)]
    measured, moves, active = t6.pad_tracks(*zip(*own, strict=True))
    smoothed = tracker.smooth(tracker(prior, measured, moves, active=active), moves, active=active)
    for i, (one, way) in enumerate(own):
        same_track(smoothed[i, : lengths[i]], tracker.smooth(tracker(prior[i], one, way), way))
    with pytest.raises(ValueError, match="agree on each track's length"):
        t6.pad_tracks([own[0][0]], [own[1][1]])


def test_padding_is_never_read_by_a_layer_of_one_s_own():
    class Pull(torch.nn.Module):
        def forward(self, belief, measurement):
            gap = (measurement.height - belief.position[..., 2]).square() / belief.covariance[..., 2, 2]
            return belief, t6.Diagnostics(-gap, gap)

    tracker, active = t6.Tracker(t6.Odometry(STD, True), Pull()), torch.tensor([True, True, False])
    tracks = [
        tracker(NEAR, t6.Measurement([3], height=tensor([1, 1.2, pad])), active=active)
        for pad in (0, math.nan)
    ]
    close(*[torch.autograd.grad(track.nis.sum(), tracker.parameters())[0] for track in tracks])


def test_the_smoother_needs_the_track_s_increments():
    prior, poses, noise, increments = random_problem()
    tracker = t6.Tracker(t6.Odometry(STD), t6.ErrorStateUpdate())
    with pytest.raises(ValueError, match="give the smoother the same ones"):
        tracker.smooth(tracker(prior, t6.PoseMeasurement(poses, noise), increments)[1:])


@pytest.mark.long
def test_a_noise_scale_equals_scaled_standard_deviations(backend):
    prior, truth, _, increments = random_problem(2, 4)
    values = true_angles(truth, ANCHORS, lie.exp(0 * randn(1, 6)))[0] + 0.03 * randn(2, 4, 5, 5)
    values[:, 1, 2] = math.nan
    scale = tensor([[0.3, 2], [4, 0.5]]).requires_grad_()
    stds = (scale * tensor([0.1, 0.02]))[:, None, None].unbind(-1)
    found = []
    for paths, factors in ((from_columns(values), scale), (from_columns(values, *stds), None)):
        update = t6.ChannelUpdate(ANCHORS, loss="cauchy", noise_scale=factors)
        found.append(t6.Tracker(t6.Odometry(STD), update, backend)(prior, paths, increments))
    same_track(*found, 1e-7)
    close(*[torch.autograd.grad(track.log_likelihood.sum(), scale)[0] for track in found], 1e-6)
