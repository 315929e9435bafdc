import math

import pytest
import torch
from torch.utils import _pytree as pytree

import torch6d as t6
from tests.support import (
    STD,
    Compass,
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


class Drag(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(tensor(0.3))

    def forward(self, state, control, dt):
        return (
            torch.zeros(6, dtype=dt.dtype),
            0.0,
            {"twist": (state["twist"] * (-self.rate * dt).exp(), 0.01)},
        )


def everything(tracks, steps=4):
    """Every kind of layer in one tracker, and a function from leaves to its inputs."""
    layout, truth = random_layout(), wandering(tracks, steps)
    values, links = true_angles(truth, *layout)
    values = values[..., None, :] + tensor([0.1, *[0.02] * 4]) * tensor([[1], [6]]) * randn(
        tracks, steps, 6, 2, 5
    )
    unmeasured = torch.rand(values.shape) < 0.2
    unmeasured[:, :, 0, :, 1:] = True  # one link has bare ranges
    predict = t6.PredictionChain(
        t6.ConstantVelocity(20 * STD, True, full=True, initial_std=[0.5] * 6),
        t6.Clock(learnable=True, initial_std=(0.3, 0.1)),
        t6.RandomWalk("range_bias", [0.01] * 6, True, initial_std=[0.1] * 6),
        t6.MotionPrediction(Drag()),
    )
    channel = t6.ChannelUpdate(
        *[lie.Poses(poses, learnable=True) for poses in layout], loss="cauchy", max_iterations=3
    )
    update = t6.UpdateChain(
        channel, t6.SensorUpdate(Compass(), gate=0.99, loss="huber"), t6.ErrorStateUpdate()
    )
    field = truth.matrix()[..., :3, :3].mT @ tensor([0.4, 0, -0.9]) + 0.2 * randn(tracks, steps, 3)
    leaves = [
        values,
        tensor([0.1, 0.02]),
        field,
        0.1 * randn(tracks, 6),
        0.2 + 0.02 * randn(steps).abs(),
        random_covariance(scale=1),
    ]
    valid, active = randn(tracks, steps) > -1, randn(tracks, steps) > -1.2

    def inputs(values, std, field, start, dt, noise):
        paths = from_columns(torch.where(unmeasured, math.nan, values), *std, candidates=True, **links)
        fields = t6.Measurement(
            valid.shape, field=torch.where(valid[..., None], field, math.nan), valid=valid
        )
        prior = t6.Belief(lie.exp(start), 0.02 * eye())
        return (prior, [paths, fields, t6.PoseMeasurement(truth, (noise + noise.T) / 2)]), {
            "dt": dt,
            "active": active,
        }

    return predict, update, inputs, [leaf.requires_grad_() for leaf in leaves]


def with_gradients(predict, update, inputs, leaves, backend):
    """Every result of the filter and the smoother, and then the gradients of a mixture of them."""
    tracker, (given, timing) = t6.Tracker(predict, update, backend), inputs(*leaves)
    track = tracker(*given, **timing)
    results = pytree.tree_leaves([track, tracker.smooth(track, **timing)])
    weighted = [(part * torch.arange(part.numel()).view(part.shape).cos()).sum() for part in results]
    return [*results, *torch.autograd.grad(sum(weighted), [*leaves, *tracker.parameters()])]


def test_values_and_gradients_of_every_model_in_one_kernel():
    problem = everything(11)
    found, expected = (with_gradients(*problem, backend) for backend in ("fused", "reference"))
    assert all(gradient.abs().max() > 0 for gradient in expected[-14:])
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 1e-6)


def test_gradcheck_of_every_model_in_one_kernel():
    predict, update, inputs, leaves = everything(2, 3)
    tracker = t6.Tracker(predict, update, "fused")

    def outputs(*values):
        given, timing = inputs(*values[: len(leaves)])
        track = tracker(*given, **timing)
        smoothed = tracker.smooth(track, **timing)
        parts = (
            smoothed.position,
            smoothed.joint_covariance,
            smoothed.state("clock"),
            track.log_likelihood,
            track.nis,
        )
        return torch.cat([part.flatten() for part in parts])

    assert torch.autograd.gradcheck(
        outputs, [*leaves, *tracker.parameters()], fast_mode=True, atol=1e-6, rtol=1e-4
    )


def test_restarts_across_windows_keep_the_reference_s_gradient(monkeypatch):
    monkeypatch.setattr("torch6d.filters._backends._restarts._WINDOW", 3)
    anchors, found = random_layout()[0], []
    values, links = true_angles(
        lie.pose_from_euler(tensor([4, -3, 1]) + 0.01 * randn(3, 8, 3)), anchors, lie.exp(0 * randn(1, 6))
    )
    active = torch.arange(8) >= tensor([[0], [1], [4]])
    for backend in ("fused", "reference"):
        update = t6.Reacquire(t6.ChannelUpdate(anchors), t6.SnapshotEstimator(anchors), patience=2)
        tracker = t6.Tracker(t6.ConstantVelocity(STD, True, initial_std=STD), update, backend)
        track = tracker(PRIOR, from_columns(values, **links), dt=0.2, active=active)
        assert track.diagnostics.restarted.nonzero().tolist() == [[0, 1], [1, 2], [2, 5]]
        found.append(
            [track.position, *torch.autograd.grad(track.log_likelihood.sum(), tracker.predict.parameters())]
        )
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, 1e-6)
