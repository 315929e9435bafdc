import math

import numpy as np
import pypose as pp
import pytest
import torch
from scipy.optimize import least_squares

import torch6d as t6
from tests.support import (
    STD,
    close,
    eye,
    from_columns,
    nees,
    randn,
    random_layout,
    same_pose,
    same_track,
    shared,
    shifted,
    tensor,
    true_angles,
    wandering,
)
from torch6d import io, lie, radio

ORIGIN = lie.exp(torch.zeros(6, dtype=torch.float64))
SPREAD = tensor([0.1, 0.02, 0.02, 0.02, 0.02])


def test_the_model_fits_ray_traced_paths():
    folder = shared("data", "room")
    recording = io.read_paths(folder / "paths.csv", io.read_anchors(folder / "anchors.csv"))
    belief = t6.Belief(io.read_trajectory(folder / "truth.tum").pose, 1e-12 * eye())
    _, diagnostics = t6.ChannelUpdate(recording.anchors.pose)(
        belief, recording.measurement(range_std=1.0, angle_std=1.0)
    )
    assert diagnostics.nis.sqrt().max() < 1e-5 and (diagnostics.dof == 5).all()


@pytest.mark.parametrize("kept", [[0], [1], [2], [3], [4], [0, 1, 3], [0, 2, 3]], ids=str)
def test_the_iterated_update_is_the_least_squares_solution(kept):
    layout = random_layout()
    values, links = true_angles(lie.exp(0.1 * randn(6)), *layout)
    values = values + SPREAD * randn(6, 5)

    def residuals(x):
        gap = values - true_angles(pp.se3(tensor(x[:6])).Exp(), *layout)[0] - x[6] * eye(5)[0]
        return np.concatenate(
            [x / 0.2, (((gap + math.pi) % (2 * math.pi) - math.pi) / SPREAD)[:, kept].flatten()]
        )

    best = least_squares(residuals, np.zeros(7), jac="3-point", xtol=1e-14, ftol=1e-14)
    prior = t6.Belief(ORIGIN, 0.04 * eye()).with_state("clock", tensor([0, 0]), 0.04 * eye(2))
    measurement = from_columns(torch.where(eye(5)[kept].sum(0) > 0, values, math.nan), **links)
    found, _ = t6.ChannelUpdate(*layout, gate=None, max_iterations=60, tolerance=1e-12)(prior, measurement)
    close(torch.cat([lie.log(found.pose), found.state("clock")[:1]]), best.x, 1e-6)
    close(found.joint_covariance[6, 6], np.linalg.inv(best.jac.T @ best.jac)[6, 6], 1e-6)


def test_the_information_gained_is_the_icrb_s():
    scene, pose = t6.Scene.paper(), lie.pose_from_euler([-5, -5, 0], [0.3, -0.5, 0])
    beams = t6.Beams.random(scene)
    channel = (
        radio.channel_parameters(pose, scene.anchor_poses),
        radio.channel_information(scene, pose, beams),
    )
    for cosines in (False, True):
        found, diagnostics = t6.ChannelUpdate(scene.anchor_poses)(
            t6.Belief(pose, eye()), t6.ChannelMeasurement(*channel, cosines=cosines)
        )
        close(found.covariance, (eye() + t6.ICRB(scene)(pose, beams).information).inverse())
        assert diagnostics.dof == 10


@pytest.mark.parametrize(
    ("azimuth", "elevation"), [(0.3, 0.2), (math.pi, 0), (-math.pi, 0), (1, math.pi / 2), (2, -math.pi / 2)]
)
@pytest.mark.parametrize("arc", [0, 0.01, 3.0, math.pi])
def test_the_residual_is_the_arc_wherever_it_lies(azimuth, elevation, arc, backend):
    anchor = lie.pose_from_euler(
        5 * radio.direction_from_angles(tensor([azimuth]), tensor([elevation + arc]))
    )
    measurement = t6.ChannelMeasurement.from_angles(
        aoa_az=tensor([[azimuth]]), aoa_el=tensor([[elevation]]), angle_std=1.0
    )
    tracker = t6.Tracker(t6.Odometry(0 * STD), t6.ChannelUpdate(anchor, gate=None), backend)
    close(tracker(t6.Belief(ORIGIN, 1e-24 * eye()), measurement).nis.sqrt(), arc, 1e-4)


def test_the_direct_path_is_chosen_or_none():
    layout = random_layout(anchors=1)
    values, links = true_angles(ORIGIN, *layout)
    values = values[:, None] + tensor([[4, 0.5, 0, 0, 0], [0, 0, 0, 0, 0], [9, 0, 0, 1, 0]])
    valid = torch.tensor([[True, True, True], [True, False, True]])
    _, report = t6.ChannelUpdate(*layout)(
        t6.Belief(ORIGIN, 1e-3 * eye()), from_columns(values, candidates=True, valid=valid, **links)
    )
    assert report.choice.tolist() == [1, -1] and report.rejected.tolist() == [False, True]
    assert report.dof == 5 and not report.contradicts.any()


def test_the_gate_passes_its_share_and_the_filter_is_consistent():
    layout, truth = random_layout(), wandering(200, 25)
    values, links = true_angles(truth, *layout)
    values[..., [2, 4]] = math.nan
    measurement = from_columns(values + SPREAD * randn(200, 25, 6, 5), **links)
    std, prior = tensor([0.3] * 3 + [0.1] * 3), t6.Belief(ORIGIN, 1e-6 * eye())
    tracker = t6.Tracker(
        t6.ConstantVelocity(std, initial_std=std), t6.ChannelUpdate(*layout, max_iterations=3)
    )
    track = tracker(prior, measurement, dt=0.2)
    assert nees(track, truth) == pytest.approx(1, abs=0.1)
    _, report = t6.ChannelUpdate(*layout, gate=0.9)(t6.Belief(truth, 1e-12 * eye()), measurement)
    assert report.rejected.double().mean() == pytest.approx(0.1, abs=0.007)


def test_a_robust_loss_discounts_an_outlier():
    layout = random_layout(anchors=5)
    values, links = true_angles(ORIGIN, *layout)
    values[0, 0] += 3
    updates = (
        t6.ChannelUpdate(*layout, gate=None, loss=loss, max_iterations=20)
        for loss in ("none", "huber", "cauchy")
    )
    plain, huber, cauchy = (
        update(t6.Belief(ORIGIN, eye()), from_columns(values, **links))[0].position.norm()
        for update in updates
    )
    assert plain > 4 * huber > 8 * cauchy


def test_masking_an_anchor_equals_removing_it_even_in_gradients():
    anchors, _ = random_layout()
    parameters = radio.channel_parameters(wandering(2, 3), anchors) + 0.05 * randn(2, 3, 3, 1) * eye(7)[0]
    information = 100 * eye(7).repeat(2, 3, 3, 1, 1)
    parameters[..., 1, :], information[..., 1, :, :] = math.nan, math.nan
    inputs = [value.requires_grad_() for value in (parameters, information, 10 * STD)]
    prior, results = t6.Belief(ORIGIN, 0.1 * eye()), []
    for kept in ([0, 1, 2], [0, 2]):
        measurement = t6.ChannelMeasurement(
            parameters[..., kept, :], information[..., kept, :, :], valid=torch.tensor(kept) != 1
        )
        track = t6.Tracker(t6.Odometry(inputs[2]), t6.ChannelUpdate(anchors[kept]))(prior, measurement)
        results.append(
            (track, torch.autograd.grad(track.position.sum() + track.log_likelihood.sum(), inputs))
        )
    same_track(results[0][0], results[1][0])
    for masked, removed in zip(results[0][1], results[1][1], strict=True):
        close(masked, removed)


def test_gradients_through_channel_updates_and_the_smoother():
    anchors, panels = random_layout(anchors=2)
    values, links = true_angles(wandering(1, 3), anchors, panels)
    gaps = torch.where(torch.rand(values.shape) < 0.3, math.nan, 0.0)

    def outputs(noise, std, shift):
        update = t6.ChannelUpdate(
            anchors * pp.se3(shift).Exp(), panels, loss="cauchy", max_iterations=2, tolerance=0
        )
        tracker = t6.Tracker(
            t6.PredictionChain(t6.ConstantVelocity(std), t6.Clock(initial_std=[1.0, 1.0])), update
        )
        track = tracker(t6.Belief(ORIGIN, 0.01 * eye()), from_columns(values + gaps + noise, **links), dt=0.2)
        return torch.cat([tracker.smooth(track, dt=0.2).position.flatten(), track.log_likelihood.flatten()])

    inputs = SPREAD * randn(*values.shape), 10 * STD, 0.01 * randn(2, 6)
    assert torch.autograd.gradcheck(outputs, [value.requires_grad_() for value in inputs], fast_mode=True)


def test_a_distant_origin_changes_only_the_positions(backend):
    anchors, panels = random_layout()
    values, links = true_angles(wandering(2, 5), anchors, panels)
    measurement, tracks = from_columns(values, **links), []
    for offset in ((0, 0, 0), (5e6, 5e6, 0)):
        tracker = t6.Tracker(
            t6.ConstantVelocity(10 * STD), t6.ChannelUpdate(shifted(anchors, offset), panels), backend
        )
        tracks.append(tracker(t6.Belief(shifted(ORIGIN, offset), 0.1 * eye()), measurement, dt=0.2))
    same_pose(tracks[1].pose, shifted(tracks[0].pose, (5e6, 5e6, 0)), 1e-7)


def test_a_chain_of_sensors_adds_their_information():
    layout = random_layout()
    values, links = true_angles(ORIGIN[None], *layout)
    paths, prior = from_columns(values, **links), t6.Belief(ORIGIN, eye())
    chain = t6.UpdateChain(t6.ChannelUpdate(*layout), t6.ErrorStateUpdate())
    track = t6.Tracker(t6.Odometry(0 * STD), chain)(
        prior, [paths, t6.PoseMeasurement(ORIGIN[None], 0.01 * eye())]
    )
    close(track.covariance.inverse(), chain[0](prior, paths)[0].covariance.inverse() + 100 * eye(), 1e-7)
    assert track.diagnostics.layer_0.dof.tolist() == [30]


def test_bad_input_is_named(backend):
    anchors, _ = random_layout()
    good, prior = radio.channel_parameters(ORIGIN[None], anchors), t6.Belief(ORIGIN, eye())
    tracker = t6.Tracker(t6.Odometry(STD), t6.ChannelUpdate(anchors), backend)
    for message, measurement in {
        r"anchor\[2\] is not an index among the 3": t6.ChannelMeasurement(
            good, eye(7), anchor=torch.tensor([0, 1, 3])
        ),
        "not a unit vector": t6.ChannelMeasurement(2 * good, eye(7)),
        "parameters.* is not finite": t6.ChannelMeasurement(good / 0, eye(7)),
        "information.* is not positive": t6.ChannelMeasurement(good, -eye(7)),
        "must be a torch6d.ChannelMeasurement": t6.PoseMeasurement(ORIGIN[None], eye()),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            tracker(prior, measurement)
