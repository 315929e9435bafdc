"""``python -m benchmarks.reflections``: paths a second on a long walk, beside the direct paths alone, in one run."""

import math
import sys
import tempfile
import time
from pathlib import Path

import click
import torch

import torch6d as t6
from benchmarks.recordings import measured
from examples.walk import write_walk


def _layers(folder: Path, start: list[float]) -> None:
    anchors = t6.io.read_anchors(folder / "anchors.csv")
    recording = t6.io.read_paths(folder / "paths.csv", anchors)
    paths, dt = recording.measurement(range_std=0.15, angle_std=math.radians(3)), recording.dt
    spread = torch.tensor([0.5, 0.5, 1e-3, 1e-3, 1e-3, 0.1], dtype=torch.float64)
    prior = t6.Belief(
        t6.lie.pose_from_euler(start[:3], [math.radians(angle) for angle in start[3:]]),
        spread.square().diag(),
    )
    motion = t6.PredictionChain(t6.ConstantVelocity([0.03] * 6, planar=True, initial_std=[1.0] * 6))
    tracker = t6.Tracker(motion, t6.ChannelUpdate(anchors.pose, loss="cauchy", reflections=True))
    tracker.smooth(tracker(prior, paths[:4], dt=dt[:4]), dt=dt[:4])
    began, track = time.perf_counter(), tracker(prior, paths, dt=dt)
    middle, _ = time.perf_counter(), tracker.smooth(track, dt=dt)
    count = int(paths.valid.sum())
    click.echo(
        f"{count:,} paths; a second: filter {count / (middle - began):,.0f}, smoother "
        f"{count / (time.perf_counter() - middle):,.0f}"
    )


@click.command()
@click.option("--steps", default=4000)
def main(steps: int) -> None:
    with tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        start = write_walk(folder, 0, gaps=[(first, 6) for first in range(20, steps, 40)], steps=steps)
        command = [
            sys.executable,
            "-m",
            "torch6d",
            "track",
            f"{place}/paths.csv",
            "--anchors",
            f"{place}/anchors.csv",
        ]
        command += ["--planar", "--out", place, "--initial-pose", *map(str, start), "--reflections"]
        for way in (["ignore"], ["use"], ["use", "--smooth"]):
            seconds, memory = measured([*command, *way])
            click.echo(f"torch6d track --reflections {' '.join(way)}: {seconds:.1f} s, {memory:.2f} GB")
        _layers(folder, start)


if __name__ == "__main__":
    main()
