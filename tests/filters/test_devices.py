"""What can be shown about GPUs without one, and the same cases on one where it exists."""

import shutil

import pytest
import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

import torch6d as t6
from tests.support import (
    STD,
    close,
    from_columns,
    random_layout,
    random_problem,
    same_pose,
    same_track,
    true_angles,
)
from torch6d import lie, radio
from torch6d.simulation import Scenario, run_study

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
CASES = ["error state", "information", "fusion", "euler", "channel", "direct"]


def case(name, device="cpu", backend="reference"):
    prior, measured, noise, increments = random_problem(steps=3)
    predict, measurement = (
        t6.Odometry(STD, learnable=True),
        t6.PoseMeasurement(measured, noise, valid=torch.tensor([True, False, True])),
    )
    update = {"fusion": t6.FusionUpdate(max_iterations=3), "euler": t6.EulerUpdate()}.get(
        name, t6.ErrorStateUpdate()
    )
    if name == "information":
        measurement = t6.PoseMeasurement(measured, information=noise.inverse())
    if name == "channel":
        layout = random_layout()
        values, links = true_angles(measured, *layout)
        predict, increments = (
            t6.PredictionChain(t6.ConstantVelocity(STD, True, planar=True), t6.Clock()),
            None,
        )
        update, measurement = (
            t6.ChannelUpdate(*layout, loss="huber", max_iterations=2),
            from_columns(values, **links),
        )
    if name == "direct":
        scene = t6.Scene.paper()
        with t6.unchecked():
            update, measurement = (
                t6.DirectUpdate(scene.to(device)),
                radio.receive(scene, measured, t6.Beams.random(scene)),
            )
    inputs = [None if value is None else value.to(device) for value in (prior, measurement, increments)]
    return t6.Tracker(predict, update, backend).to(device), inputs


def run(tracker, inputs):
    track = tracker(*inputs, dt=0.5)
    loss = track.position.sum() + track.log_likelihood.sum()
    return track, torch.autograd.grad(loss, list(tracker.parameters()))[0]


class OnlyOnMeta(TorchDispatchMode):
    """Meta tensors hold no values, so reading one fails; this also fails on any tensor made elsewhere."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [
            leaf for leaf in pytree.tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)
        ]
        assert all(value.is_meta or value.ndim == 0 for value in tensors), function
        return result


@pytest.mark.parametrize("name", CASES)
def test_the_reference_path_never_waits_and_leaves_nothing_on_the_cpu(name):
    tracker, inputs = case(name, "meta")
    with t6.unchecked(), OnlyOnMeta():
        track, gradient = run(tracker, inputs)
        smoothed = tracker.smooth(track, inputs[2], dt=0.5)
    assert gradient.is_meta and smoothed.covariance.shape == (3, 3, 6, 6)


@pytest.mark.parametrize("name", CASES[:5])
@pytest.mark.long
def test_the_step_is_one_graph_with_the_same_values_and_gradients(name):
    tracker, inputs = case(name)
    expected = run(tracker, inputs)
    tracker.backend = "compiled"
    torch.compiler.reset()
    with torch.compiler.set_stance("default", force_backend="eager"):
        found = run(tracker, inputs)
    same_track(found[0], expected[0])
    close(found[1], expected[1])


@pytest.mark.skipif(shutil.which("g++") is None, reason="torch.compile needs a C++ compiler")
@pytest.mark.long
def test_the_compiled_back_end():
    tracker, inputs = case("error state", backend="compiled")
    inputs[0] = t6.Belief(
        lie.exp(lie.log(inputs[0].pose).requires_grad_()), inputs[0].covariance.requires_grad_()
    )
    torch.compiler.reset()
    found = run(tracker, inputs)
    tracker.backend = "reference"
    expected = run(tracker, inputs)
    same_track(found[0], expected[0])
    close(found[1], expected[1])


@needs_cuda
@pytest.mark.parametrize("name", CASES)
def test_cuda_gives_the_cpu_s_result(name):
    results = []
    for device in ("cpu", "cuda"):
        torch.manual_seed(0)
        results.append(run(*case(name, device, "auto")))
    same_track(results[1][0].to("cpu"), results[0][0], 1e-7)
    close(results[1][1].cpu(), results[0][1], 1e-7)


@needs_cuda
@pytest.mark.parametrize("source", ["pose", "channel", "iq"])
def test_a_study_on_cuda(source):
    found, expected = (
        run_study(Scenario.paper(20), 2, source=source, device=device) for device in ("cuda", "cpu")
    )
    close(found.estimators["fusion"].over_time(), expected.estimators["fusion"].over_time(), 1e-2)


@pytest.mark.parametrize("update", [t6.ErrorStateUpdate(), t6.FusionUpdate(), t6.EulerUpdate()])
def test_online_steps_equal_the_track(update, backend):
    prior, measured, noise, increments = random_problem()
    measurement, belief = t6.PoseMeasurement(measured, noise, valid=torch.arange(6) != 2), prior
    tracker = t6.Tracker(t6.Odometry(STD), update, backend)
    track = t6.Tracker(t6.Odometry(STD), update, "reference")(prior, measurement, increments)
    for step in range(6):
        belief, report = tracker.step(belief, measurement[:, step], increments[:, step])
    same_pose(belief.pose, track.pose[:, -1])
    close(belief.covariance, track.covariance[:, -1])
    close(report.log_likelihood, track.log_likelihood[:, -1])
    with pytest.raises(ValueError, match=r"covariance.* is not positive"):
        tracker.step(belief, t6.PoseMeasurement(measured[:, 0], -noise[:, 0]))
