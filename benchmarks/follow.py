"""``python -m benchmarks.follow``: ``torch6d follow`` beside ``torch6d track``, with a tenth of the rows late."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

from examples.scenes import random_scene
from examples.sites import random_site
from torch6d.cli import main as torch6d
from torch6d.recordings import track_file

LATE_SHARE, LATEST_S = 0.1, 0.3


def with_late_rows(folder: Path) -> tuple[str, float]:
    """The paths file's text, and the time (s) that it spans."""
    header, *rows = (folder / "paths.csv").read_text().splitlines()
    times, random = np.array([float(row.partition(",")[0]) for row in rows]), np.random.default_rng(0)
    arrivals = times + (random.random(len(rows)) < LATE_SHARE) * random.uniform(0, LATEST_S, len(rows))
    return "\n".join([header, *[rows[i] for i in arrivals.argsort(kind="stable")], ""]), float(np.ptp(times))


def errors(folder: Path, times: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The horizontal RMSE, and that in space (m)."""
    truth = np.loadtxt(folder / "truth.tum")
    squares = (positions - np.stack([np.interp(times, truth[:, 0], truth[:, k]) for k in (1, 2, 3)], -1)) ** 2
    return np.sqrt([squares[:, :2].sum(-1).mean(), squares.sum(-1).mean()])


def _site(folder: Path) -> dict[str, Path]:
    return {name: path for name in ("anchors", "panels") if (path := folder / f"{name}.csv").exists()}


def tracked(folder: Path) -> np.ndarray:
    site = _site(folder)
    found = track_file(folder / "paths.csv", site["anchors"], site.get("panels"))
    return errors(folder, found.time_ns.numpy() / 1e9, found.track.position.numpy())


def followed(folder: Path, *, as_process: bool) -> tuple[np.ndarray, float]:
    """The errors, and how many times as fast as the recording it ran."""
    (text, span), start = with_late_rows(folder), time.perf_counter()
    arguments = ["follow", "-", *[f"--{name}={path}" for name, path in _site(folder).items()]]
    if as_process:
        command = [sys.executable, "-m", "torch6d", *arguments]
        output = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    else:
        output = CliRunner().invoke(torch6d, arguments, text, catch_exceptions=False).stdout
    seconds, poses = time.perf_counter() - start, np.loadtxt(output.splitlines())
    return errors(folder, poses[:, 0], poses[:, 1:4]), span / seconds


@click.command()
@click.argument("folders", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option("--scenes", default=0, help="How many random ones of each kind.")
@click.option("--first-seed", default=0)
def main(folders: list[Path], scenes: int, first_seed: int) -> None:
    """Each folder has paths.csv, anchors.csv, truth.tum and perhaps panels.csv. Times are of the whole process."""
    for folder in folders:
        followed(folder, as_process=True)  # to compile
        (own, pace), theirs = followed(folder, as_process=True), tracked(folder)
        ratios = own / theirs
        print(
            f"{folder.name}: {own[0]:.3f} m horizontally, {ratios[0]:.2f} × track's; "
            f"{own[1]:.3f} m in space, {ratios[1]:.2f} ×; {pace:.1f} × real time"
        )
    kinds = {
        "ranges, angles and clocks": random_scene,
        "blocked and offset ranges": lambda k: random_site(k).scene,
    }
    for kind, make in kinds.items() if scenes else ():
        found = []
        for seed in range(first_seed, first_seed + scenes):
            with tempfile.TemporaryDirectory() as place:
                make(seed).write(folder := Path(place))
                found.append(followed(folder, as_process=False)[0][0] / tracked(folder)[0])
        print(
            f"{kind}: median {np.median(found):.2f} × track's, {sum(np.array(found) > 2)} of {scenes} over 2 ×"
        )


if __name__ == "__main__":
    main()
