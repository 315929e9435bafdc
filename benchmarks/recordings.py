"""``python -m benchmarks.recordings DIR``: ``torch6d track`` on the public recordings, with no option but the files."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from torch6d import Belief
from torch6d._evaluation import WorldErrors, match_truth
from torch6d.io import read_trajectory

NAMES = (
    "walk-imu",
    "mower",
    "labyrinth",
    "outdoor-1",
    "outdoor-2",
    "uwb",
    "wifi-walk",
    "car-park",
    "still",
    "vehicle-1",
    "vehicle-2",
)
_FILES = {"anchors": "anchors.csv", "panels": "panels.csv", "imu": "imu.csv", "odometry": "odometry.tum"}


def measured(command: list[str]) -> tuple[float, float]:
    """A process's seconds, and its peak memory in GB."""
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"this failed: {' '.join(command)}")
    return time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def stored_errors(out: Path, truth: Path) -> WorldErrors:
    """From the files that the command wrote, after the first twentieth of the epochs."""
    track, upper = (
        read_trajectory(out / "track.tum"),
        np.loadtxt(out / "covariances.csv", delimiter=",", skiprows=1),
    )
    covariance, (rows, columns) = np.zeros((len(upper), 6, 6)), np.triu_indices(6)
    covariance[:, rows, columns] = covariance[:, columns, rows] = upper[:, 1:]
    later = slice(len(upper) // 20, None)
    belief = Belief(track.pose, torch.from_numpy(covariance))[later]
    return WorldErrors.of(belief, match_truth(track.time_ns[later], read_trajectory(truth)))


def true_start(folder: Path) -> list[str]:
    first = float(np.loadtxt(folder / "paths.csv", delimiter=",", skiprows=1, usecols=0, max_rows=1))
    truth = np.loadtxt(folder / "truth.tum")
    row = truth[np.abs(truth[:, 0] - first).argmin()]
    return [
        "--initial-pose",
        *map(str, [*row[1:4], *Rotation.from_quat(row[4:]).as_euler("ZYX", degrees=True)]),
    ]


@click.command()
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.argument("names", nargs=-1)
@click.option("--smooth", is_flag=True, help="Give the smoother's figures.")
@click.option("--from-truth", is_flag=True, help="Give the true first pose, and --planar with odometry.")
def main(data: Path, names: tuple[str, ...], smooth: bool, from_truth: bool) -> None:
    click.echo("| Data | Horizontal (m) | 3D (m) | Rotation (rad) | Horizontal NEES | Verdict | s | GB |")
    for folder in (data / name for name in names or NAMES):
        given = [
            word
            for flag, file in _FILES.items()
            if (folder / file).exists()
            for word in (f"--{flag}", str(folder / file))
        ]
        given += ["--smooth"] * smooth + [
            *true_start(folder),
            *["--planar"] * ("--odometry" in given),
        ] * from_truth
        with tempfile.TemporaryDirectory() as out:
            seconds, memory = measured(
                [sys.executable, "-m", "torch6d", "track", str(folder / "paths.csv"), *given, "--out", out]
            )
            errors = stored_errors(Path(out), folder / "truth.tum")
            status = json.loads(Path(out, "metrics.json").read_text())["verdict"]["status"]
        sizes = [
            f"{part.square().sum(-1).mean().sqrt():.3f}"
            for part in (errors.position[:, :2], errors.position, errors.rotation)
        ]
        nees = errors.position_nees(slice(2)).mean()
        click.echo(
            f"| {folder.name} | {' | '.join(sizes)} | {nees:.2f} | {status} | {seconds:.0f} | {memory:.2f} |"
        )


if __name__ == "__main__":
    main()
