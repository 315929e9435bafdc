"""``python -m benchmarks.release``: this checkout beside the releases. It needs git, and Numba for the first."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

FIRST_RELEASE, LAST_RELEASE = "a650863", "242b850"
ROOT = Path(__file__).resolve().parent.parent
_BUDGET_S, _LEAST_ROUNDS = 15.0, 3


class Contestant(NamedTuple):
    package: Path  # the folder that holds torch6d
    work: str
    options: dict[str, Any]


def race(ours: Contestant, other: Contestant, tolerance: float) -> dict[str, float]:
    """Each has a process, and they take turns, so that a machine whose speed drifts treats them alike.

    The first turn, in which the models are traced and the kernels loaded or compiled, is counted apart.
    """
    with ExitStack() as stack:
        processes = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-m", "benchmarks.workloads", each.work, json.dumps(each.options)],
                    cwd=each.package,
                    env=os.environ | {"PYTHONPATH": str(ROOT)},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for each in (ours, other)
        ]

        def turn(process: Any) -> dict[str, Any]:
            print(file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        first = [turn(process) for process in processes]
        answers = [found["answer"] for found in first]
        # The other may do only the first part of our work.
        np.testing.assert_allclose(answers[0][: len(answers[1])], answers[1], tolerance, tolerance)
        rounds: list[list[dict[str, Any]]] = []
        start = time.perf_counter()
        while len(rounds) < _LEAST_ROUNDS or time.perf_counter() - start < _BUDGET_S:
            rounds.append([turn(process) for process in processes])
    seconds = np.array([[found["seconds"] for found in pair] for pair in rounds])
    return {
        "ms": 1e3 * np.median(seconds[:, 0]),
        "other_ms": 1e3 * np.median(seconds[:, 1]),
        "ratio": np.median(seconds[:, 1] / seconds[:, 0]),
        "peak_mb": rounds[-1][0]["peak_mb"],
        "first_ms": 1e3 * first[0]["seconds"],
        "first_ratio": first[1]["seconds"] / first[0]["seconds"],
    }


def compile_seconds(*commands: list[str]) -> list[float]:
    """How much longer each command takes than its own repetition, starting from one empty cache."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for command in commands:
            times = []
            for _ in range(2):
                start = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "torch6d", *command, "--out", f"{folder}/out"],
                    env=os.environ | {"WARP_CACHE_PATH": f"{folder}/cache"},
                    capture_output=True,
                    check=True,
                )
                times.append(time.perf_counter() - start)
            found.append(times[0] - times[1])
    return found


def _track(folder: Path, *options: str) -> list[str]:
    files = [
        f"--{name}={folder}/{name}.csv" for name in ("anchors", "panels") if (folder / f"{name}.csv").exists()
    ]
    return ["track", str(folder / "paths.csv"), *files, "--smooth", *options]


def unpack(release: str, out: Path) -> Path:
    """The folder that holds that release's package."""
    folder = (out / release).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(
        ["git", "archive", release, "torch6d"], cwd=ROOT, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def run_races(rows: Mapping[str, Sequence[Contestant]], only: str, tolerance: float = 1e-6) -> dict[str, Any]:
    """Print and give the results of the rows whose names hold ``only``."""
    results = {}
    for name, (ours, other) in rows.items():
        if only in name:
            found = results[name] = race(ours, other, 1e-2 if "float32" in name else tolerance)
            times = f"{found['ms']:8.1f} ms beside {found['other_ms']:8.1f}"
            print(
                f"{name:56} {found['ratio']:6.2f}×  {times}   process {found['peak_mb']:5.0f} MB", flush=True
            )
    return results


@click.command()
@click.option(
    "--data", type=click.Path(exists=True, path_type=Path), required=True, help="Holds vehicle-1 and uwb."
)
@click.option("--only", default="", help="Only the rows whose names hold this.")
@click.option("--out", type=click.Path(path_type=Path), default=Path("results/benchmarks"))
def main(data: Path, only: str, out: Path) -> None:
    """The trackers beside the first release, whose kernels were written by hand. Ratios are its time over ours."""
    release = unpack(FIRST_RELEASE, out)

    def beside_release(work: str, **options: Any) -> tuple[Contestant, Contestant]:
        return Contestant(ROOT, work, options), Contestant(release, work, options)

    drive = str(data.resolve() / "vehicle-1")
    rows = {
        "channel, 256 tracks": beside_release("channel", recording=drive, tracks=256),
        "channel, 256 tracks with data of their own": beside_release(
            "channel", recording=drive, tracks=256, own_data=True
        ),
        "channel, 1 track": beside_release("channel", recording=drive, tracks=1),
        "channel with backward, 64 tracks": beside_release(
            "channel", recording=drive, tracks=64, backward=True
        ),
        "channel with backward, 1 track": beside_release("channel", recording=drive, tracks=1, backward=True),
        "own sensor with backward, beside its reference": [
            Contestant(ROOT, "own_sensor", {"backend": backend}) for backend in ("fused", "reference")
        ],
        "error state": beside_release("poses"),
        "error state with backward": beside_release("poses", backward=True),
        **{
            f"error state{' with backward' * backward} in float32, beside float64": [
                Contestant(ROOT, "poses", {"backward": backward, "dtype": dtype})
                for dtype in ("float32", "float64")
            ]
            for backward in (False, True)
        },
        "fusion": beside_release("poses", fusion=True),
        "fusion with backward": beside_release("poses", fusion=True, backward=True),
        "online steps": beside_release("online"),
        "ICRB": beside_release("icrb"),
    }
    results = run_races(rows, only)
    if only in "compiling":
        first, later = compile_seconds(_track(data / "vehicle-1"), _track(data / "uwb", "--planar"))
        results["compiling"] = {"run": compile_seconds(["run"])[0], "track": first, "a later file": later}
        print(
            "seconds of compiling:", {name: round(value, 1) for name, value in results["compiling"].items()}
        )
    (out / "release.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
