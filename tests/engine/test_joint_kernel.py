import math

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
    random_layout,
    same_track,
    tensor,
    true_angles,
    wandering,
)
from torch6d import lie, radio

PRIOR = t6.Belief(lie.exp(tensor([0.1, 0, 0, 0.03, -0.02, 0])), 0.02 * eye())


def predictions():
    biases = t6.RandomWalk("range_bias", [0.01] * 6, initial_std=[0.1] * 6)
    return {
        "odometry": t6.Odometry(10 * STD),
        "velocity": t6.ConstantVelocity(20 * STD * tensor([[1], [2], [3]]), initial_std=[1.0] * 6),
        "planar and all": t6.PredictionChain(t6.Clock(), t6.ConstantVelocity(20 * STD, planar=True), biases),
    }


def agree(predict, update, measurement, steps):
    timing = {
        "dt": 0.2 + 0.02 * randn(steps).abs(),
        "active": torch.arange(steps) != tensor([[2], [99], [steps - 1]]),
    }
    fused, reference = (t6.Tracker(predict, update, backend) for backend in ("fused", "reference"))
    found, expected = fused(PRIOR, measurement, **timing), reference(PRIOR, measurement, **timing)
    for name, value in expected.diagnostics._fields.items():
        close(found.diagnostics[name], value, 1e-6)
    close(fused.diagnose(PRIOR, measurement, **timing).log_likelihood, expected.log_likelihood, 1e-6)
    for one, other in (
        (found, expected),
        (fused.smooth(found, **timing), reference.smooth(expected, **timing)),
    ):
        same_track(one, other, 1e-6)
        close(one.joint_covariance, other.joint_covariance, 1e-6)
        for name in other.states:
            close(one.state(name), other.state(name), 1e-6)
    return found


@pytest.mark.parametrize("form", ["covariance", "information"])
@pytest.mark.parametrize("motion", ["velocity", "planar and all"])
def test_pose_measurements(motion, form):
    rows = 4 * randn(3, 7, 4, 6)
    matrix = random_covariance(3, 7) if form == "covariance" else rows.mT @ rows
    measurement = t6.PoseMeasurement(wandering(3, 7), **{form: matrix}, valid=randn(3, 7) > -1)
    agree(predictions()[motion], t6.ErrorStateUpdate(), measurement, 7)


@pytest.mark.parametrize(
    "options",
    [
        {"gate": None},
        {"loss": "huber", "max_iterations": 3, "narrowest_gate": 0.8, "clutter_density": 0.1},
        {"loss": "cauchy", "max_iterations": 6},
    ],
)
@pytest.mark.parametrize("motion", predictions())
def test_candidates_with_gaps_and_outliers(motion, options):
    layout = random_layout()
    values, links = true_angles(wandering(3, 7, planar=True), *layout)
    spread = tensor([0.1, 0.02, 0.02, 0.02, 0.02]) * tensor([[1], [4], [30]])
    values = values[..., None, :] + spread * randn(3, 7, 6, 3, 5)
    values[torch.rand(values.shape) < 0.35] = math.nan
    measurement = from_columns(values, candidates=True, valid=randn(3, 7, 6, 3) > -0.5, **links)
    found = agree(predictions()[motion], t6.ChannelUpdate(*layout, **options), measurement, 7)
    assert {-1, 0, 1} <= set(found.diagnostics.choice.unique().tolist())


@pytest.mark.parametrize("side_known", [False, True])
def test_cosines_and_restarts(side_known):
    scene = t6.Scene.paper(25)
    truth = lie.pose_from_euler(tensor([-4, -3, 1]) + 0.01 * randn(3, 9, 3), [0.3, -0.4, 0])
    information = radio.channel_information(scene, truth, t6.Beams.random(scene, [3, 9]))
    measurement = t6.ChannelMeasurement(
        radio.channel_parameters(truth, scene.anchor_poses), information, cosines=True, side_known=side_known
    )
    update = t6.Reacquire(
        t6.ChannelUpdate(scene.anchor_poses), t6.SnapshotEstimator(scene.anchor_poses), patience=2
    )
    found = agree(t6.ConstantVelocity(STD, initial_std=STD), update, measurement, 9)
    assert (found.diagnostics.restarted.sum(-1) == 1).all()
    close(found.position[:, -1], truth.translation()[:, -1], 0.05)
