import json
import math

import gtsam
import numpy as np
import pypose as pp
import pytest
import torch
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

import torch6d as t6
from tests.support import (
    STD,
    central_differences,
    close,
    randn,
    random_covariance,
    random_problem,
    same_pose,
    same_track,
    shared,
    shifted,
    tensor,
)
from torch6d import lie

UPDATES = [t6.ErrorStateUpdate, t6.FusionUpdate, t6.EulerUpdate]
every_update = pytest.mark.parametrize("update", UPDATES)


def tracker(update, backend):
    return t6.Tracker(t6.Odometry(STD), update(), backend)


@pytest.mark.parametrize(
    ("name", "update"), [("error_state", t6.ErrorStateUpdate), ("fusion", t6.FusionUpdate)]
)
def test_reference_values(name, update, backend):
    data = json.loads(shared("reference", "filters.json").read_text())
    prior = t6.Belief(pp.SE3(tensor(data["prior_pose"])), tensor(data["prior_covariance"]))
    measured = t6.PoseMeasurement(pp.SE3(tensor(data["measured_pose"])), tensor(data["measured_covariance"]))
    track = t6.Tracker(t6.Odometry(tensor(data["process_std"])), update(), backend)(
        prior, measured, pp.SE3(tensor(data["increments"]))
    )
    same_pose(track.pose, pp.SE3(tensor(data[name]["pose"])), 1e-8)
    close(track.covariance, data[name]["covariance"], 1e-10)


def test_each_step_equals_gtsam_up_to_the_reset(backend):
    prior, measured, noise, increments = random_problem(tracks=5, steps=1)
    track = tracker(t6.ErrorStateUpdate, backend)(prior, t6.PoseMeasurement(measured, noise), increments)

    def swap(matrix):  # GTSAM puts rotation first
        return np.roll(np.asarray(matrix), (3, 3), (0, 1))

    for i in range(5):
        peer = gtsam.InvariantEKFPose3(gtsam.Pose3(prior.pose[i].matrix().numpy()), swap(prior.covariance[i]))
        peer.predict(gtsam.Pose3(increments[i, 0].matrix().numpy()), swap(torch.diag(STD**2)))
        predicted = gtsam.Pose3(peer.state())  # state() is a live view
        innovation = predicted.localCoordinates(gtsam.Pose3(measured[i, 0].matrix().numpy()))
        peer.updateWithVector(np.zeros(6), np.eye(6), innovation, swap(noise[i, 0]), False)
        reset = gtsam.Pose3.ExpmapDerivative(predicted.localCoordinates(peer.state()))
        close(track.pose[i, 0].matrix(), peer.state().matrix())
        close(track.covariance[i, 0], swap(reset @ peer.covariance() @ reset.T))


@every_update
def test_the_linear_limit_is_the_kalman_filter(update, backend):
    scale, steps = 1e-6, 8
    mean, covariance = np.zeros(6), random_covariance(scale=1).numpy()
    moves, seen, noise = randn(steps, 6), randn(steps, 6), random_covariance(steps, scale=1)
    track = t6.Tracker(t6.Odometry(torch.full((6,), 0.5 * scale, dtype=torch.float64)), update(), backend)(
        t6.Belief(lie.exp(tensor(mean)), tensor(covariance) * scale**2),
        t6.PoseMeasurement(lie.exp(seen * scale), noise * scale**2),
        lie.exp(moves * scale),
    )
    for step in range(steps):
        mean, covariance = mean + moves[step].numpy(), covariance + 0.25 * np.eye(6)
        total = covariance + noise[step].numpy()
        close(
            track.log_likelihood[step] + 6 * math.log(scale),
            multivariate_normal(mean, total).logpdf(seen[step]),
            1e-4,
        )
        gain = covariance @ np.linalg.inv(total)
        mean, covariance = mean + gain @ (seen[step].numpy() - mean), covariance - gain @ covariance
        close(lie.log(track.pose[step]) / scale, mean, 1e-4)
        close(track.covariance[step] / scale**2, covariance, 1e-4)


def test_fusion_minimises_its_cost_over_several_measurements(backend):
    poses, covariances = lie.exp(0.4 * randn(4, 6)), random_covariance(4)
    measurements = [t6.PoseMeasurement(poses[i : i + 1], covariances[i]) for i in (1, 2, 3)]
    layers = t6.Odometry([0.0] * 6), t6.FusionUpdate(tolerance=1e-11, max_iterations=100)
    track = t6.Tracker(*layers, backend)(t6.Belief(poses[0], covariances[0]), measurements)

    def residuals(twist):
        errors = (pp.se3(tensor(twist)).Exp().Inv()[None] * poses).Log().tensor()
        return (torch.linalg.cholesky(covariances).inverse() @ errors[..., None]).flatten()

    best = least_squares(residuals, np.zeros(6), jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    close(lie.log(track.pose[0]), best.x, 1e-6)
    assert track.diagnostics.converged.all()


def test_the_iteration_cap_is_reported(backend):
    prior, measured, noise, increments = random_problem(scale=0.5)
    capped = t6.Tracker(t6.Odometry(STD), t6.FusionUpdate(max_iterations=1), backend)
    diagnostics = capped(prior, t6.PoseMeasurement(measured, noise), increments).diagnostics
    assert (diagnostics.iterations == 1).all() and not diagnostics.converged.any()


def test_the_euler_layer_is_the_euler_ekf(backend):
    prior, measured, noise, increments = random_problem(tracks=1, steps=4, scale=0.05)
    track = tracker(t6.EulerUpdate, backend)(prior, t6.PoseMeasurement(measured, noise), increments)

    def coordinates(pose):
        return torch.cat([pose.translation(), tensor(Rotation.from_quat(pose.tensor()[3:]).as_euler("ZYX"))])

    def spread(pose, covariance):
        slope = central_differences(lambda d: coordinates(lie.retract(pose, d)), 0 * randn(6))
        return slope @ covariance @ slope.T

    def as_pose(x):
        return lie.pose_from_euler(x[:3], x[3:])

    mean, covariance = coordinates(prior.pose[0]), spread(prior.pose[0], prior.covariance[0])
    for step in range(4):
        slope = central_differences(lambda x, step=step: coordinates(as_pose(x) * increments[0, step]), mean)
        mean = coordinates(as_pose(mean) * increments[0, step])
        covariance = slope @ covariance @ slope.T + spread(as_pose(mean), torch.diag(STD**2))
        gain = covariance @ (covariance + spread(measured[0, step], noise[0, step])).inverse()
        innovation = (coordinates(measured[0, step]) - mean + math.pi) % (2 * math.pi) - math.pi
        mean, covariance = mean + gain @ innovation, covariance - gain @ covariance
        same_pose(track.pose[0, step], as_pose(mean), 1e-6)
        close(spread(as_pose(mean), track.covariance[0, step]), covariance, 1e-6)


@every_update
def test_information_equals_covariance(update, backend):
    prior, measured, noise, increments = random_problem()
    run = tracker(update, backend)
    as_information = run(prior, t6.PoseMeasurement(measured, information=noise.inverse()), increments)
    same_track(as_information, run(prior, t6.PoseMeasurement(measured, noise), increments))


@pytest.mark.parametrize("rank", range(6))
def test_singular_information_is_a_measurement_of_its_subspace(rank, backend):
    rows, weights = torch.linalg.qr(randn(6, 6))[0][:rank], 10 ** (2 + randn(rank))
    covariance, innovation = random_covariance(), 0.1 * randn(6)
    measurement = t6.PoseMeasurement(
        lie.exp(innovation[None]), information=rows.T @ torch.diag(weights) @ rows
    )
    run = t6.Tracker(t6.Odometry([0.0] * 6), t6.ErrorStateUpdate(), backend)
    track = run(t6.Belief(lie.exp(0 * innovation), covariance), measurement)
    total = rows @ covariance @ rows.T + torch.diag(1 / weights)
    close(lie.log(track.pose[0]), covariance @ rows.T @ total.inverse() @ rows @ innovation)
    close(track.log_likelihood, multivariate_normal(cov=total).logpdf(rows @ innovation) if rank else 0)
    assert track.diagnostics.dof == rank


@every_update
def test_a_masked_measurement_is_no_measurement(update, backend):
    prior, measured, noise, increments = random_problem(steps=1)
    missing = t6.PoseMeasurement(
        pp.SE3(measured.tensor() * math.nan), noise * math.nan, valid=torch.tensor([False])
    )
    track, predicted = (
        tracker(update, backend)(prior, missing, increments),
        t6.Odometry(STD)(prior, increments[:, 0]),
    )
    same_pose(track.pose[:, 0], predicted.pose)
    close(track.covariance[:, 0], predicted.covariance)
    assert (track.log_likelihood == 0).all()


@every_update
def test_tracks_of_unequal_length(update, backend):
    prior, measured, noise, increments = random_problem(tracks=2)
    active = torch.arange(6) < torch.tensor([[6], [4]])
    for padded in (measured, noise, increments):
        padded.data[1, 4:] = math.nan
    run = tracker(update, backend)
    track = run(prior, t6.PoseMeasurement(measured, noise), increments, active=active)
    alone = run(prior[1], t6.PoseMeasurement(measured[1, :4], noise[1, :4]), increments[1, :4])
    same_track(track[1, :4], alone)
    close(track.covariance[1, -1], alone.covariance[-1])
    close(track.log_likelihood[1].sum(), alone.log_likelihood.sum())


@every_update
def test_a_distant_origin_changes_only_the_positions(update, backend):
    prior, measured, noise, increments = random_problem()
    offset, run = (5e6, -5e6, 300), tracker(update, backend)
    near = run(prior, t6.PoseMeasurement(measured, noise), increments)
    far = run(
        t6.Belief(shifted(prior.pose, offset), prior.covariance),
        t6.PoseMeasurement(shifted(measured, offset), noise),
        increments,
    )
    same_pose(far.pose, shifted(near.pose, offset), 1e-7)
    close(far.covariance, near.covariance, 1e-8)


@every_update
def test_a_track_does_not_depend_on_its_batch_mates(update, backend):
    prior, measured, noise, increments = random_problem(tracks=11)
    measured.data[:5] = lie.retract(measured[:5], 0.7 * randn(5, 6, 6)).data
    measurement, run = t6.PoseMeasurement(measured, noise), tracker(update, backend)
    same_track(run(prior, measurement, increments)[6], run(prior[6], measurement[6], increments[6]), 1e-13)
