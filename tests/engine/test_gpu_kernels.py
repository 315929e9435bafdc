"""The kernels that a GPU would run, one track a thread, on the CPU."""

import warnings

import pytest
import torch

import torch6d as t6
from benchmarks.cuda_build import attributes, kernels
from tests.engine.test_joint_kernel import everything, with_gradients
from tests.support import STD, close, random_problem, same_track
from torch6d._engine import Kernel, compile_for_cuda, one_track_a_thread
from torch6d.filters._backends import _self_check


@pytest.fixture(autouse=True)
def unchecked_devices(monkeypatch):
    monkeypatch.setattr(_self_check, "_findings", {})


@pytest.mark.long
def test_every_model_forward_and_backward_and_the_smoother():
    problem = everything(35)
    with one_track_a_thread(), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        found = with_gradients(*problem, "fused")
    for ours, expected in zip(found, with_gradients(*problem, "reference"), strict=True):
        close(ours, expected, 1e-6)


def pose_problem(dtype=torch.float64):
    prior, measured, noise, increments = random_problem(70, 3)
    return [value.to(dtype) for value in (prior, t6.PoseMeasurement(measured, noise), increments)]


@pytest.mark.parametrize(
    ("update", "dtype"), [(t6.ErrorStateUpdate(), torch.float32), (t6.FusionUpdate(), torch.float64)]
)
@pytest.mark.long
def test_the_pose_filters_where_tracks_take_turns(update, dtype, monkeypatch):
    monkeypatch.setattr("torch6d._engine._kernel._MOST_SCRATCH_BYTES", 0)
    inputs, found = pose_problem(dtype), []
    for backend in ("fused", "reference"):
        tracker = t6.Tracker(t6.Odometry(STD, True), update, backend)
        with one_track_a_thread():
            track = tracker(*inputs)
            found.append(
                (track.position, *torch.autograd.grad(track.log_likelihood.mean(), tracker.parameters()))
            )
    for ours, expected in zip(*found, strict=True):
        close(ours, expected, 1e-4 if dtype == torch.float32 else 1e-9)


def spoiled_forward(self, *args, forward=Kernel.forward, **options):
    outputs, saved = forward(self, *args, **options)
    return outputs | {"pose": outputs["pose"].flip(0)}, saved


def spoiled_backward(self, *args, backward=Kernel.backward):
    return {name: 2 * value for name, value in backward(self, *args).items()}


def failing(*_, **__):
    raise OSError("no driver")


@pytest.mark.parametrize(
    ("method", "fault", "cause"),
    [
        ("forward", spoiled_forward, "pose differs"),
        ("backward", spoiled_backward, "gradient by"),
        ("forward", failing, "no driver"),
    ],
)
def test_a_kernel_that_fails_its_check_gives_way(method, fault, cause, monkeypatch):
    inputs, tracker = pose_problem(), t6.Tracker(t6.Odometry(STD, True), t6.FusionUpdate())
    expected = tracker(*inputs)
    monkeypatch.setattr(Kernel, method, fault)
    with one_track_a_thread():
        with pytest.warns(RuntimeWarning, match=f"{cause}.*using the reference"):
            same_track(tracker(*inputs), expected)
        choice = tracker.choose_backend(*inputs)
    assert choice.backend == "reference" and cause in choice.reason


@pytest.mark.long
def test_an_exported_kernel_that_fails_its_check_gives_way(monkeypatch):
    inputs, tracker = tuple(pose_problem()), t6.Tracker(t6.Odometry(STD, True), t6.FusionUpdate())
    exported, found = torch.export.export(tracker, inputs).module(), []
    expected = torch.autograd.grad(tracker(*inputs).position.sum(), tracker.parameters())
    monkeypatch.setattr(Kernel, "forward", failing)
    with one_track_a_thread(), pytest.warns(RuntimeWarning, match="no driver"):
        found = torch.autograd.grad(exported(*inputs).position.sum(), exported.parameters())
    close(*found, *expected)


def test_a_kernel_compiles_for_cuda():
    """``make cuda`` compiles them all."""
    _, kernel = next(kernels())
    assert 32 < attributes(compile_for_cuda(kernel.text(False), kernel.table_size, 80))[0x2F] <= 255
