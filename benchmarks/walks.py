"""``torch6d track`` on simulated walks with gaps in the direct path: ``python -m benchmarks.walks``."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np

from examples.walk import write_walk
from torch6d.cli import main as command

GAPS = {
    "none": [],
    "3 at the start, then 4 and 3": [(0, 3), (20, 4), (90, 3)],
    "3 at the start, then 4, 8 and 3": [(0, 3), (20, 4), (50, 8), (90, 3)],
    "8 at the start, then 5 and 8": [(0, 8), (30, 5), (63, 8)],
}


def errors(folder: Path, seed: int, gaps: list[tuple[int, int]]) -> list[float]:
    start = write_walk(folder, seed, gaps=gaps, faces_ahead=seed % 2 == 0)
    files = (
        folder / "paths.csv",
        "--anchors",
        folder / "anchors.csv",
        "--truth",
        folder / "truth.tum",
        "--out",
        folder,
    )
    options = "--planar", "--range-std", 0.15, "--angle-std-deg", 3, "--smooth", "--initial-pose", *start
    with contextlib.redirect_stdout(io.StringIO()):
        command(["track", *map(str, (*files, *options))], standalone_mode=False)
    return [
        found["position_rmse_m"]
        for found in json.loads((folder / "metrics.json").read_text())["estimators"].values()
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, gaps in GAPS.items():
            found = np.array([errors(Path(scratch), seed, gaps) for seed in range(100, 112)])
            medians, worst = np.median(found, 0).round(2), found.max(0).round(2)
            good = (found < 0.5).sum(0)
            print(f"{name}: filter and smoother, median {medians}, worst {worst}, under 0.5 m {good} of 12")
