import io
import warnings

import pypose as pp
import pytest
import torch

import torch6d as t6
from tests.support import (
    STD,
    close,
    eye,
    from_columns,
    randn,
    random_covariance,
    same_pose,
    tensor,
    true_angles,
)
from torch6d import lie

FAR = lie.pose_from_euler([[5e6 + 0.123, 4e5, 3]], [[0.3, 0, 0]])


def reloaded(module):
    buffer = io.BytesIO()
    torch.save(module.state_dict(), buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


@pytest.mark.parametrize("layer", ["update", "bound", "direct"])
@pytest.mark.parametrize("form", [pp.Parameter, lambda poses: lie.Poses(poses, learnable=True)])
def test_learned_anchors_are_parameters_and_are_saved(layer, form):
    def make():
        anchors = form(t6.Scene.paper().anchor_poses.clone())
        if layer == "update":
            module = t6.ChannelUpdate(anchors)
            return module, module.layout.anchor_poses
        module = (t6.ICRB if layer == "bound" else t6.DirectUpdate)(
            t6.Scene.paper().replace(anchor_poses=anchors)
        )
        return module, lambda: module.scene.anchor_poses

    (trained, anchors), (fresh, its_anchors) = make(), make()
    (parameter,) = trained.parameters()
    lie.from_pypose(anchors())[:, 0].sum().backward()
    torch.optim.SGD([parameter], 0.5).step()
    assert (anchors().translation() - its_anchors().translation()).norm() > 0.5
    fresh.load_state_dict(reloaded(trained))
    same_pose(its_anchors().detach(), anchors().detach())


@pytest.mark.parametrize("form", [lambda poses: poses, pp.Parameter])
def test_casting_does_not_round_the_anchors(form):
    update = t6.ChannelUpdate(form(FAR.clone())).float().half().double()
    same_pose(update.layout.anchor_poses().detach(), FAR)


def test_loading_other_fixed_anchors_warns_and_is_exact():
    update = t6.ChannelUpdate(lie.pose_from_euler([[0, 0, 3]]).float())
    with pytest.warns(UserWarning, match="replaces layout.anchor_poses"):
        update.load_state_dict(t6.ChannelUpdate(FAR).state_dict())
    same_pose(update.double().layout.anchor_poses(), FAR)
    with warnings.catch_warnings(action="error"):
        update.load_state_dict(t6.ChannelUpdate(FAR).state_dict())


def test_anchors_and_beams_are_learned_through_the_bound():
    scene, pose = t6.Scene.paper(), lie.pose_from_euler([-5, -3, 1])
    beams = t6.learning.LearnableBeams(t6.Beams.random(scene))
    icrb = t6.ICRB(scene.replace(anchor_poses=lie.Poses(scene.anchor_poses, learnable=True)), beams=beams)
    first, optimizer = icrb(pose).peb.item(), torch.optim.Adam(icrb.parameters(), 0.05)
    for _ in range(10):
        optimizer.zero_grad()
        icrb(pose).peb.backward()
        optimizer.step()
    assert all(parameter.grad.any() for parameter in icrb.parameters() if parameter.requires_grad)
    assert icrb(pose).peb < 0.5 * first


def test_a_full_calibration_learns_correlations():
    true = random_covariance()
    errors = randn(4000, 6) @ torch.linalg.cholesky(true).mT
    stated = t6.PoseMeasurement(lie.exp(errors[:1]), information=1e4 * eye())
    calibration = t6.Calibration("pose", floor=[0.1, 0.1], full=True)
    optimizer = torch.optim.LBFGS(calibration.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        information = calibration(stated).information.reshape(6, 6)
        value = ((errors @ information) * errors).sum(-1).mean() - information.logdet()
        value.backward()
        return value

    optimizer.step(loss)
    close(
        calibration(stated).information.reshape(6, 6).inverse().detach() * 100, errors.mT @ errors / 40, 1e-2
    )


def test_a_covariance_is_not_silently_six_tracks():
    with pytest.warns(UserWarning, match="looks like a covariance"):
        t6.Odometry(STD.square().diag())
    with warnings.catch_warnings(action="error"):
        t6.Odometry(STD * torch.arange(1, 7)[:, None] * tensor([1, 1, 2, 2, 3, 4]))


def test_a_study_evaluates_your_own_tracker():
    scenario = t6.simulation.Scenario.paper()
    own = {
        "same": t6.Tracker(t6.Odometry(scenario.process_std), t6.ErrorStateUpdate()),
        "stubborn": t6.Tracker(t6.Odometry([1e-4] * 6), t6.ErrorStateUpdate()),
    }
    found = t6.simulation.run_study(scenario, 4, chunk_runs=3, trackers=own).estimators
    close(found["same"].over_time(), found["error_state"].over_time())
    assert found["stubborn"].nees > 3 * found["same"].nees
    with pytest.raises(ValueError, match="one of ours"):
        t6.simulation.run_study(scenario, 1, trackers={"fusion": own["same"]})


@pytest.mark.parametrize("factor", [0.1, 10])
def test_noise_is_learned_under_the_gate_among_outliers(factor):
    anchors, truth = (
        lie.pose_from_euler([[8.0, 0, 3], [-4, 7, 2], [-4, -7, 4]]),
        lie.exp(0 * randn(128, 20, 6)),
    )
    values = true_angles(truth, anchors, lie.exp(0 * randn(1, 6)))[0]
    outliers = (torch.rand(128, 20, 3, 1) < 0.2) * randn(128, 20, 3, 5) * tensor([5, 0.3, 0.3, 0.3, 0.3])
    paths = from_columns(values + tensor([0.1, *[0.01] * 4]) * randn(128, 20, 3, 5) + outliers, 0.1, 0.01)
    odometry, prior = lie.exp(0.02 * randn(128, 20, 6)), t6.Belief(truth[:, 0], 1e-4 * eye())
    log_scale = torch.nn.Parameter(tensor([factor] * 2).log())
    predict = t6.Odometry([0.02 * factor] * 6, learnable=True)
    optimizer = torch.optim.Adam([log_scale, *predict.parameters()], 0.25, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 50)
    for _ in range(50):
        optimizer.zero_grad()
        track = t6.Tracker(predict, t6.ChannelUpdate(anchors, noise_scale=log_scale.exp()))(
            prior, paths, odometry
        )
        t6.learning.innovation_nll(track).backward()
        optimizer.step()
        schedule.step()
    learned = torch.cat([predict.std / 0.02, log_scale.exp()])
    assert (learned - 1).abs().max() < 0.15, learned
