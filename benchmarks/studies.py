"""``python -m benchmarks.studies``: whole studies beside the last release, the reference back end and JAX."""

import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import torch

from benchmarks.release import (
    FIRST_RELEASE,
    LAST_RELEASE,
    ROOT,
    Contestant,
    compile_seconds,
    run_races,
    unpack,
)
from torch6d.simulation import Scenario, run_study

_RUNS = {"pose": 2000, "channel": 200, "iq": 8}


def operators_in_chunk(source: str, runs: int) -> int:
    """How many operators Python itself calls, once the kernels are built."""
    run_study(Scenario.paper(), runs, source=source, chunk_runs=runs)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        run_study(Scenario.paper(), runs, source=source, chunk_runs=runs)
    return sum(event.cpu_parent is None for event in profile.events() or ())


def one_study(**options: Any) -> dict[str, float]:
    """The time and the peak memory of a study in a process of its own."""
    command = [sys.executable, "-m", "benchmarks.workloads", "study", json.dumps(options)]
    done = subprocess.run(command, cwd=ROOT, input="\n", capture_output=True, text=True, check=True)
    found = json.loads(done.stdout)
    return {"seconds": round(found["seconds"], 1), "peak_mb": round(found["peak_mb"])}


@click.command()
@click.option("--only", default="", help="Only the rows whose names hold this.")
@click.option("--threads", type=click.IntRange(1), default=2)
@click.option("--out", type=click.Path(path_type=Path), default=Path("results/benchmarks"))
def main(only: str, threads: int, out: Path) -> None:
    """Ratios are the other's time over ours."""
    last, first = unpack(LAST_RELEASE, out), unpack(FIRST_RELEASE, out)
    rows, factory = {}, str(ROOT / "configs/indoor-factory.yaml")
    studies: dict[str, dict[str, Any]] = {
        f"{source}, {runs:,} runs": {"source": source, "runs": runs, "threads": threads}
        for source, runs in _RUNS.items()
    }
    for name, options in studies.items():
        rows[f"{name}, beside {LAST_RELEASE}"] = [
            Contestant(package, "study", options) for package in (ROOT, last)
        ]
    rows[f"20,000 snapshots, beside {LAST_RELEASE}"] = [
        Contestant(package, "snapshots", {"count": 20_000, "threads": threads}) for package in (ROOT, last)
    ]
    rows[f"fusion with backward, beside {FIRST_RELEASE}"] = [
        Contestant(package, "poses", {"fusion": True, "backward": True}) for package in (ROOT, first)
    ]
    for source in ("pose", "channel"):
        options = {"source": source, "runs": _RUNS[source] // 10, "threads": threads}
        rows[f"{source}, {options['runs']} runs, beside the reference"] = [
            Contestant(ROOT, "study", {**options, "backend": backend}) for backend in ("auto", "reference")
        ]
    results = run_races(rows, only)
    if find_spec("jaxlie") and threads > 1:  # JAX takes every core, and draws numbers of its own
        ours = Contestant(ROOT, "study", studies["pose, 2,000 runs"])
        peer = Contestant(ROOT, "jax_study", {"runs": _RUNS["pose"]})
        results |= run_races({"pose, 2,000 runs, beside one filter in JAX": [ours, peer]}, only, 5e-3)

    counts = {
        "operators in a chunk": lambda: {
            f"{source}, {runs:,} runs": operators_in_chunk(source, runs)
            for source in ("pose", "channel")
            for runs in (1, 100, 2000)
        },
        "long studies": lambda: {
            f"{runs:,} runs": one_study(source="pose", runs=runs, threads=threads)
            for runs in (10_000, 100_000)
        },
        "the factory, 200 runs": lambda: one_study(
            source="channel", runs=200, threads=threads, scenario=factory
        ),
        "seconds of compiling": lambda: {
            source: round(compile_seconds(["run", "--source", source])[0], 1)
            for source in ("pose", "channel")
        },
    }
    for name, measure in counts.items():
        if only in name:
            results[name] = measure()
            print(f"{name}: {results[name]}", flush=True)
    (out / "studies.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
