"""Work that ``benchmarks.release`` times. Run as a program, it does the work once for each line on its input."""

import json
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torch6d as t6
from benchmarks import bound, ours
from benchmarks.measure import resident_mb
from benchmarks.problem import make_problem

Work = Callable[[], Any]


def _with_gradients(tracker: nn.Module, backward: bool, *inputs: Any, **timing: Any) -> Work:
    def work() -> Tensor:
        with torch.set_grad_enabled(backward):
            track = tracker(*inputs, **timing)
        if not backward:
            return track.position[:, -1]
        loss = track.position.sum() + track.log_likelihood.sum()
        return torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(tracker.parameters()))])

    return work


def channel(recording: str, tracks: int, backward: bool = False, own_data: bool = False) -> Work:
    """The first 100 steps, from starts around the true one; gradients go to the process noise."""
    folder = Path(recording)
    anchors, panels = t6.io.read_anchors(folder / "anchors.csv"), t6.io.read_panels(folder / "panels.csv")
    paths, truth = (
        t6.io.read_paths(folder / "paths.csv", anchors, panels),
        t6.io.read_trajectory(folder / "truth.tum"),
    )
    measurement = paths.measurement(range_std=0.1, angle_std=0.0175)[:100]
    if own_data:
        measurement = t6.ChannelMeasurement.stack([measurement] * tracks)
    starts = t6.lie.retract(truth.pose[0], 0.01 * torch.randn(tracks, 6, dtype=torch.float64))
    tracker = t6.Tracker(
        t6.ConstantVelocity([3.0] * 3 + [0.3] * 3, True), t6.ChannelUpdate(anchors.pose, panels.pose)
    )
    prior = t6.Belief(starts, 0.01 * torch.eye(6, dtype=torch.float64))
    return _with_gradients(tracker, backward, prior, measurement, dt=paths.dt[:100])


class Compass(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.north = nn.Parameter(torch.tensor([0.4, 0.0, -0.9], dtype=torch.float64))
        self.std = nn.Parameter(torch.full((3,), 0.05, dtype=torch.float64))

    def forward(self, state: Any, measurement: Any) -> tuple[Tensor, Tensor]:
        return measurement.field - state.rotation.mT @ self.north, self.std


def own_sensor(backend: str) -> Work:
    tracker = t6.Tracker(t6.Odometry([0.02] * 6, True), t6.SensorUpdate(Compass()), backend)
    field = torch.tensor([0.4, 0.0, -0.9]) + 0.05 * torch.randn(256, 100, 3, dtype=torch.float64)
    prior = t6.Belief(t6.lie.pose_from_euler([0, 0, 0]), 0.01 * torch.eye(6, dtype=torch.float64))
    return _with_gradients(tracker, True, prior, t6.Measurement([256, 100], field=field))


def poses(backward: bool = False, dtype: str = "float64", fusion: bool = False) -> Work:
    return ours.prepare(make_problem(4096, 120, getattr(torch, dtype)), backward, fusion=fusion)


def online() -> Work:
    return ours.prepare_online(make_problem(1, 1000))


def icrb() -> Work:
    return bound.prepare(10_000, 100, False)


def study(source: str, runs: int, threads: int, scenario: str | None = None, **options: Any) -> Work:
    """By default the paper's experiment."""
    torch.set_num_threads(threads)
    chosen = t6.simulation.load_scenario(scenario) if scenario else t6.simulation.Scenario.paper()
    if not options:  # builds the kernels
        t6.simulation.run_study(chosen, 1, source=source)

    def work() -> list[float]:
        found = t6.simulation.run_study(chosen, runs, source=source, **options)
        return [each.position_rmse_m for each in found.estimators.values()]

    return work


def jax_study(runs: int) -> Work:
    return import_module("benchmarks.peer_jax_study").prepare(runs)


def snapshots(count: int, threads: int) -> Work:
    torch.set_num_threads(threads)
    scenario = t6.simulation.Scenario.paper()
    runs = t6.simulation.simulate(scenario, count // 100, source="channel")
    estimator, measured = t6.SnapshotEstimator(scenario.scene.anchor_poses), runs.measurements[:, :100]
    return lambda: estimator(measured).chi_square


def _files(folder: str, truth: bool = False) -> dict[str, Path]:
    names = "anchors.csv", "panels.csv", "imu.csv", "odometry.tum", *["truth.tum"] * truth
    return {name[:-4]: Path(folder, name) for name in names if Path(folder, name).exists()}


def track(folder: str) -> Work:
    file, call = Path(folder, "paths.csv"), import_module("torch6d.recordings").track_file
    return lambda: call(file, **_files(folder), smooth=True).track.position[::500, :2]


def calibrate(folder: str, truth: bool) -> Work:
    file, call = Path(folder, "paths.csv"), import_module("torch6d.calibration").calibrate_files
    return lambda: call(file, **_files(folder, truth)).anchors.pose.tensor()[:, :2]


def serve(name: str, options: dict[str, Any]) -> None:
    torch.manual_seed(0)
    work = globals()[name](**options)
    for _ in sys.stdin:
        start = time.perf_counter()
        answer = work()
        seconds, sample = time.perf_counter() - start, np.asarray(answer)[:8].ravel()[-64:].tolist()
        print(json.dumps({"seconds": seconds, "peak_mb": resident_mb("VmHWM"), "answer": sample}), flush=True)


if __name__ == "__main__":
    serve(sys.argv[1], json.loads(sys.argv[2]))
