"""What goes wrong only with a GPU. Meta tensors and stand-ins for PyTorch's and Warp's calls play its part."""

import contextlib
import re
from types import SimpleNamespace

import pytest
import torch
import warp

import torch6d as t6
from tests.support import ROOT, STD, eye, python, randn, tensor
from torch6d._engine import Kernel, Program, _compiler, first_use, one_track_a_thread, piece_size
from torch6d.filters._backends import _fused, _self_check
from torch6d.simulation import Scenario, _study, simulate

GPU = torch.device("cuda", 1)


@pytest.fixture
def plan_on_meta(monkeypatch):
    monkeypatch.setattr(_fused, "check_context", lambda *_: None)
    monkeypatch.setattr(_fused, "distrust", lambda *_: None)

    def plan(update, measured):
        prior, predict = t6.Belief(t6.lie.exp(randn(6)), eye()).to("meta"), t6.Odometry(STD)
        with t6.unchecked():
            inputs = t6.Tracker(predict, update)._read(prior, measured, None, None, None)
            return _fused.plan_filter(predict, update, inputs).plan

    return plan


def test_what_a_model_captures_on_the_host_is_moved(plan_on_meta):
    std, lever = tensor(0.1), randn(3)
    update = t6.SensorUpdate(lambda state, m: ((m.fix - state.position - lever.to(m.fix.device)) / std, 1.0))
    plan = plan_on_meta(update, t6.Measurement([3], fix=randn(3, 3)).to("meta"))
    assert all(value.is_meta for value in plan.tensors.values()) and "1: captured 1" in plan.tensors


def test_a_mask_on_the_host_is_refused(plan_on_meta):
    pose = t6.lie.exp(randn(3, 6)).to("meta")
    measured = t6.PoseMeasurement(pose, eye().to("meta"), valid=torch.ones(3, dtype=torch.bool))
    with pytest.raises(ValueError, match=r"valid.* is on device cpu, but the prior is on meta"):
        plan_on_meta(t6.ErrorStateUpdate(), measured)


def test_no_launch_takes_another_device_s_address():
    p = Program(torch.float64, torch.float64)
    p.each_step()
    p.write("sum", p.call(torch.add, p.read("a", p.new()), p.read("b", p.new())))
    with pytest.raises(ValueError, match="a kernel on cpu was given a tensor on meta"):
        Kernel(p).forward({"a": randn(2, 1), "b": randn(2, 1).to("meta")}, {}, 2, 1)


def test_the_manual_s_motion_model_runs_off_the_cpu():
    names = {"torch": torch}
    exec(re.search(r"def wheels.*?\n\n", (ROOT / "docs/architecture.md").read_text(), re.S)[0], names)
    predict = t6.MotionPrediction(names["wheels"], states={"slip": [0.05]})
    prior, driven = t6.Belief(t6.lie.exp(randn(6)), eye()), t6.Measurement([2], speed=randn(2))
    with t6.unchecked():
        track = t6.Tracker(predict, t6.ErrorStateUpdate())(prior.to("meta"), None, driven.to("meta"), dt=0.1)
    assert track.position.is_meta


@pytest.mark.long
def test_a_count_of_iterations_does_not_fail_a_float32_kernel(monkeypatch):
    scenario = Scenario.paper(20).replace(shared_beams=True)
    tracker = t6.Tracker(t6.Odometry(scenario.process_std), t6.FusionUpdate())
    for seed in range(8):
        runs = simulate(scenario, 40, seed=seed).to(torch.float32)
        monkeypatch.setattr(_self_check, "_findings", {})
        with one_track_a_thread():
            assert tracker.choose_backend(runs.prior, runs.measurements, runs.increments).backend == "fused"


@pytest.mark.parametrize(
    ("devices", "cause"),
    [(0, "finds no cuda:1, with a driver for CUDA 12.4"), (2, "is an sm_70.*sm_75 and later")],
)
def test_an_old_driver_or_gpu_is_named_with_the_remedy(devices, cause):
    stand_in = SimpleNamespace(
        get_cuda_toolkit_version=lambda: (13, 4),
        get_cuda_driver_version=lambda: (12, 4),
        get_cuda_device_count=lambda: devices,
        get_cuda_supported_archs=lambda: [75, 80],
        device_from_torch=lambda _: SimpleNamespace(arch=70),
    )
    with pytest.raises(RuntimeError, match=rf"{cause}.*R580.*\+cu12"):
        _compiler._warp_device(stand_in, GPU)


def test_warp_itself_is_asked_in_the_same_way():
    with pytest.raises(RuntimeError, match="finds no cuda:99"):
        _compiler.load("", 2, torch.device("cuda", 99))


def test_a_launch_sets_its_device_and_takes_that_one_s_stream(monkeypatch):
    current, seen = [], []

    @contextlib.contextmanager
    def device(chosen):
        current.append(chosen)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda chosen: f"stream of {chosen}")
    monkeypatch.setattr(_compiler, "_warp_stream", str.upper)
    monkeypatch.setattr(warp, "device_from_torch", str)
    monkeypatch.setattr(warp, "launch", lambda *_, **options: seen.append((list(current), options["stream"])))
    _compiler.launch(None, [0, 0], 1, GPU)
    assert seen == [([GPU], "STREAM OF CUDA:1")] and not current


def test_a_first_use_inside_a_capture_is_refused_and_not_held_against_the_kernel(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    findings = {"checked": None}
    assert first_use(findings, "checked", GPU, pytest.fail, "") is None
    with pytest.raises(RuntimeError, match="once before the capture"):
        first_use(findings, "new", GPU, pytest.fail, "")
    assert "new" not in findings


def test_pieces_follow_a_gpu_s_memory(monkeypatch):
    chunks = []
    for gigabytes in (8, 80):
        properties = SimpleNamespace(total_memory=gigabytes * 2**30)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _, found=properties: found)
        chunks.append(_study._usual_chunk(Scenario.paper(), "pose", GPU))
        assert piece_size(GPU, 5, 2**50) == 1
    assert chunks[0] > 2 * _study._usual_chunk(Scenario.paper(), "pose", torch.device("cpu"))
    assert chunks[1] == pytest.approx(10 * chunks[0], rel=0.01)


@pytest.mark.parametrize(
    "switch",
    [
        "torch.set_float32_matmul_precision('medium')",
        "matmul.allow_tf32 = True",
        "matmul.fp32_precision = 'tf32'",
    ],
)
def test_tf32_is_off_inside_the_layers_and_on_again_after(switch):
    """In a process of its own, since PyTorch cannot be told to forget which switch was used."""
    if "fp32_precision" in switch and not hasattr(torch.backends.cuda.matmul, "fp32_precision"):
        pytest.skip("needs PyTorch 2.9")
    program = f"""
import torch
from torch6d._linalg import full_precision
matmul = torch.backends.cuda.matmul
{switch}
def state():
    try:
        return matmul.allow_tf32, torch.get_float32_matmul_precision(), getattr(matmul, "fp32_precision", None)
    except RuntimeError:
        return matmul.fp32_precision
before = state()
print(full_precision(state)()[:2], state() == before)
"""
    assert python("-c", program).strip() == "(False, 'highest') True"
