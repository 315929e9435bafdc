"""``torch6d track`` on simulated walks with gaps in the direct path: ``python -m benchmarks.walks``."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np

from examples.walk import write_walk
from torch6d.cli import main as command

LONG = [(0, 8), (30, 5), (63, 8)]
SHORT = {"gaps": [(0, 8), (22, 8)], "steps": 45, "turn_steps": 1}
WALKS: dict[str, dict] = {
    "no gap": {"gaps": []},
    "gaps of 3 at the start, then 4, 8 and 3": {"gaps": [(0, 3), (20, 4), (50, 8), (90, 3)]},
    "gaps of 8 at the start, then 5 and 8": {"gaps": LONG},
    "the same, with new reflectors at each step": {"gaps": LONG, "persistent": False},
    "45 steps with sharp turns and two gaps of 8": SHORT,
    "the same, cluttered": {**SHORT, "cluttered": True},
    "the same, cluttered and with new reflectors": {**SHORT, "cluttered": True, "persistent": False},
}


def errors(folder: Path, seed: int, walk: dict, *more: str) -> list[float]:
    start = write_walk(folder, seed, faces_ahead=seed % 2 == 0, **walk)
    files = (
        folder / "paths.csv",
        "--anchors",
        folder / "anchors.csv",
        "--truth",
        folder / "truth.tum",
        "--out",
        folder,
    )
    options = "--planar", "--range-std", 0.15, "--angle-std-deg", 3, *more, "--initial-pose", *start
    with contextlib.redirect_stdout(io.StringIO()):
        command(["track", *map(str, (*files, *options))], standalone_mode=False)
    return [
        found["position_rmse_m"]
        for found in json.loads((folder / "metrics.json").read_text())["estimators"].values()
    ]


def row(folder: Path, seed: int, walk: dict) -> list[float]:
    return errors(folder, seed, walk, "--smooth") + errors(folder, seed, walk, "--reflections", "ignore")


if __name__ == "__main__":
    print("Position RMSE, median (worst): filter | smoother | filter on direct paths alone")
    with tempfile.TemporaryDirectory() as scratch:
        for name, walk in WALKS.items():
            found = np.array([row(Path(scratch), seed, walk) for seed in range(100, 112)])
            cells = [f"{np.median(column):.2f} ({column.max():.2f})" for column in found.T]
            print(
                f"{name}: {' | '.join(cells)}; filter under 0.5 m in {(found[:, 0] < 0.5).sum()} of 12",
                flush=True,
            )
