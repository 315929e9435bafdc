import math

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, expm

import torch6d as t6
from tests.support import (
    STD,
    central_differences,
    close,
    eye,
    nees,
    randn,
    random_covariance,
    random_problem,
    same_pose,
    same_track,
    tensor,
    wandering,
)
from torch6d import lie

WANDER = tensor([0.3] * 3 + [0.1] * 3)


def moving_belief():
    return t6.Belief(lie.exp(randn(6)), random_covariance()).with_state(
        "twist", randn(6), random_covariance()
    )


@pytest.mark.parametrize("planar", [False, True])
def test_the_covariance_follows_finite_differences_of_the_mean(planar):
    belief, layer = moving_belief(), t6.ConstantVelocity(0 * STD, planar=planar)
    predicted = layer(belief, dt=0.7)

    def error(nudge):
        moved = layer(belief.corrected(nudge, eye(12)), dt=0.7)
        return torch.cat([lie.pose_error(predicted.pose, moved.pose), moved.state("twist")])

    slope = central_differences(error, 0 * randn(12))
    close(predicted.joint_covariance, slope @ belief.joint_covariance @ slope.T, 1e-8)


def test_planar_motion_keeps_height_and_tilt():
    belief = moving_belief()
    predicted = t6.ConstantVelocity(STD, planar=True)(belief, dt=3.0)
    close(predicted.position[2], belief.position[2])
    close(lie.euler_angles(predicted.pose)[1:], lie.euler_angles(belief.pose)[1:])


def discretize(drift, density, dt):
    """Van Loan's method."""
    size = len(drift)
    block = expm(np.block([[-drift, density], [0 * drift, drift.T]]) * dt)
    return block[size:, size:].T, block[size:, size:].T @ block[:size, size:]


@pytest.mark.parametrize("update", [t6.ErrorStateUpdate, t6.FusionUpdate, t6.EulerUpdate])
def test_the_linear_limit_is_the_kalman_filter_and_its_smoother(update):
    scale, dt, seen, noise = (
        1e-6,
        tensor([0.1, 1.3, 0.0, 0.4, 2.0]),
        randn(5, 6),
        random_covariance(5, scale=1),
    )
    predict = t6.PredictionChain(
        t6.ConstantVelocity(WANDER * scale, initial_std=[scale] * 6),
        t6.Clock(tensor([1, 2]) * scale, initial_std=[scale] * 2),
    )
    tracker = t6.Tracker(predict, update())
    track = tracker(
        t6.Belief(lie.exp(0 * randn(6)), eye() * scale**2),
        t6.PoseMeasurement(lie.exp(seen * scale), noise * scale**2),
        dt=dt,
    )
    smoothed = tracker.smooth(track, dt=dt)

    # The exact posterior of all five states at once, by conditioning their joint Gaussian.
    drift, density = block_diag(np.eye(12, k=6), np.eye(2, k=1)), np.diag([*[0] * 6, *WANDER**2, 1, 4])
    rows, sources = [np.eye(14, 84)], [np.eye(14)]
    for step, interval in enumerate(dt.tolist()):
        transition, added = discretize(drift, density, interval)
        rows.append(transition @ rows[-1] + np.eye(14, 84, 14 * (step + 1)))
        sources.append(added)
    joint = np.vstack(rows[1:]) @ block_diag(*sources) @ np.vstack(rows[1:]).T
    observe = np.kron(np.eye(5), np.eye(6, 14))
    gain = joint @ observe.T @ np.linalg.inv(observe @ joint @ observe.T + block_diag(*noise))
    means, covariance = (gain @ seen.flatten().numpy()).reshape(5, 14), joint - gain @ observe @ joint
    close(torch.cat([lie.log(smoothed.pose), smoothed.state("twist")], -1) / scale, means[:, :12], 1e-4)
    close(
        smoothed.joint_covariance / scale**2, np.einsum("iaib->iab", covariance.reshape(5, 14, 5, 14)), 1e-4
    )
    same_pose(track.pose[-1], smoothed.pose[-1])


def test_filter_smoother_and_forecast_are_consistent(backend):
    truth, spread = wandering(300, 30), tensor([0.1] * 3 + [0.03] * 3)
    measured = t6.PoseMeasurement(lie.retract(truth, spread * randn(300, 30, 6)), torch.diag(spread**2))
    tracker = t6.Tracker(t6.ConstantVelocity(WANDER, initial_std=WANDER), t6.ErrorStateUpdate(), backend)
    track = tracker(t6.Belief(lie.exp(0 * randn(6)), 1e-8 * eye()), measured[..., :25], dt=0.2)
    smoothed, ahead = tracker.smooth(track, dt=0.2), tracker.forecast(track[..., -1], dt=tensor([0.2] * 5))
    assert nees(track, truth[:, :25]) == pytest.approx(1, abs=0.06)
    assert nees(smoothed, truth[:, :25]) == pytest.approx(1, abs=0.06)
    assert nees(ahead, truth[:, 25:]) == pytest.approx(1, abs=0.12)


def test_a_users_prediction_layer_can_be_smoothed():
    class Wrapped(torch.nn.Module):
        def forward(self, belief, increment=None, *, dt=None):
            return t6.Odometry(STD)(belief, increment)

    prior, measured, noise, increments = random_problem()
    tracks = []
    for predict in (Wrapped(), t6.Odometry(STD)):
        tracker = t6.Tracker(predict, t6.FusionUpdate())
        tracks.append(
            tracker.smooth(tracker(prior, t6.PoseMeasurement(measured, noise), increments), increments)
        )
    same_track(*tracks)


def test_time_steps_are_checked(backend):
    prior, measured, noise, increments = random_problem()
    tracker, measurement = (
        t6.Tracker(t6.ConstantVelocity(STD), t6.ErrorStateUpdate(), backend),
        t6.PoseMeasurement(measured, noise),
    )
    for dt in (-1.0, math.nan):
        with pytest.raises(ValueError, match="dt must be finite and not negative"):
            tracker(prior, measurement, dt=dt)
    with pytest.raises(ValueError, match="needs dt"):
        tracker.predict(prior)
    with pytest.raises(ValueError, match="takes no increment"):
        tracker.predict(prior, increments[:, 0], dt=1.0)
