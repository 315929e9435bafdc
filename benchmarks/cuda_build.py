"""``python -m benchmarks.cuda_build DIR``: compile the CUDA kernels, which needs no GPU, and say what they use."""

import struct
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import click
import torch

import torch6d as t6
from benchmarks.networks import Recurrent
from benchmarks.solver import Ranging
from benchmarks.workloads import Compass
from torch6d._engine import KERNELS, Kernel, compile_for_cuda
from torch6d.filters._backends._fused import plan_filter, plan_smoother
from torch6d.filters._backends._programs import kernel_for
from torch6d.io import Trajectory
from torch6d.simulation import Impairments, Scenario, run_study, simulate

_ARCHITECTURES = 80, 90
# The codes of a cubin's attributes, as cuobjdump -elf names them.
_REGCOUNT, _MIN_STACK_SIZE = 0x2F, 0x12


def kernels() -> Iterator[tuple[str, Kernel]]:
    pose, unit = t6.lie.pose_from_euler([0, 0, 0])[None], torch.eye(6, dtype=torch.float64)
    prior, fixes = t6.Belief(pose[0], unit), t6.PoseMeasurement(pose, unit)
    paths = t6.ChannelMeasurement.from_angles(range_m=unit[:1, :1], range_std=0.1)
    odometry, biases = t6.Odometry([0.1] * 6), t6.RandomWalk("range_bias", [0.1], initial_std=[1.0])
    moving = t6.PredictionChain(t6.ConstantVelocity([1.0] * 6), t6.Clock(), biases)
    cases: dict[str, tuple[Any, ...]] = {
        "error-state": (odometry, t6.ErrorStateUpdate(), prior, fixes, pose),
        "error-state-float32": (
            odometry,
            t6.ErrorStateUpdate(),
            *[x.to(torch.float32) for x in (prior, fixes, pose)],
        ),
        "fusion": (odometry, t6.FusionUpdate(), prior, fixes, pose),
        "channel": (moving, t6.ChannelUpdate(pose), prior, paths, None),
        "own-sensor": (
            odometry,
            t6.SensorUpdate(Compass()),
            prior,
            t6.Measurement([1], field=unit[:1, :3]),
            None,
        ),
        "network": (
            odometry,
            t6.SensorUpdate(Recurrent(), memory={"hidden": 16}),
            prior,
            t6.Measurement([1], place=unit[:1, :3], label=torch.zeros(1, dtype=torch.long)),
            None,
        ),
    }
    for name, (predict, update, start, measured, increments) in cases.items():
        inputs = t6.Tracker(predict, update)._read(start, measured, increments, 1.0, None)
        yield name, kernel_for(plan_filter(predict, update, inputs).plan.recipe)
        if name == "channel":
            yield "smoother", kernel_for(plan_smoother(predict, inputs.prior[None], inputs, None).plan.recipe)


def study_kernels() -> Iterator[tuple[str, Kernel]]:
    """Those that short studies of every kind build, and those of the solver and the estimator's other options."""
    paper = Scenario.paper(20)
    short = paper.replace(route=Trajectory(paper.route.time_ns[:3], paper.route.pose[:3]))
    faulty = short.replace(impairments=Impairments(outliers=0.1, clock_drift_m_s=0.1))
    for scenario, source in (
        (short, "pose"),
        (short, "iq"),
        (faulty, "channel"),
        (Scenario.indoor_factory(), "channel"),
    ):
        run_study(scenario, 1, source=source)
    measured = simulate(short, 1, source="channel").measurements
    t6.SnapshotEstimator(paper.scene.anchor_poses, planar=True, height=0.0, loss="huber")(measured)
    tracker, given = Ranging.drawn(1, 8).ours()
    tracker.solve(*given)
    counts = Counter[str]()
    for (routine, _), kernel in KERNELS.items():
        name = (
            routine.name.rpartition(".")[2]
            .strip("_")
            .removeprefix("the ")
            .replace("'s", "")
            .replace(" ", "-")
            .replace("_", "-")
        )
        counts[name] += 1
        yield f"{name}-{counts[name]}", kernel


def attributes(cubin: bytes) -> dict[int, int]:
    """The largest value of each attribute in the ELF section ``.nv.info``."""
    (start,), (size, count, names) = (
        struct.unpack_from("<Q", cubin, 0x28),
        struct.unpack_from("<3H", cubin, 0x3A),
    )
    sections = [struct.unpack_from("<I20x2Q", cubin, start + i * size) for i in range(count)]
    at, length = next(s[1:] for s in sections if cubin.startswith(b".nv.info\0", sections[names][1] + s[0]))
    end, found = at + length, dict[int, int]()
    while at < end:
        form, code, extent = struct.unpack_from("<2BH", cubin, at)
        at += 4 + extent * (form == 4)
        if form == 4 and extent == 8:  # a function's symbol, and the value
            found[code] = max(found.get(code, 0), struct.unpack_from("<I", cubin, at - 4)[0])
    return found


def _build(job: tuple[Path, str, int, int]) -> str:
    (path, *source), start = job, time.perf_counter()
    path.write_bytes(cubin := compile_for_cuda(*source))  # type: ignore[arg-type]
    used = attributes(cubin)
    return f"{path.name:44} {used[_REGCOUNT]:9} {used[_MIN_STACK_SIZE]:14} {time.perf_counter() - start:8.1f}"


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
def main(folder: Path) -> None:
    """Spills are the bytes of a thread's stack, which also holds a few small tables."""
    folder.mkdir(parents=True, exist_ok=True)
    jobs = [
        (
            folder / f"{name}-{direction}.sm_{number}.cubin",
            kernel.text(direction == "backward"),
            kernel.table_size,
            number,
        )
        for found, directions in ((kernels(), ("forward", "backward")), (study_kernels(), ("forward",)))
        for name, kernel in found
        for direction in directions
        for number in _ARCHITECTURES
    ]
    print(f"{'kernel':44} {'registers':>9} {'spills (bytes)':>14} {'seconds':>8}")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for line in pool.map(_build, jobs):
            print(line, flush=True)


if __name__ == "__main__":
    main()
