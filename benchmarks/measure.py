"""One measurement, in a process of its own, so that first calls and peak memory are honest."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

CONTESTANTS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "torch6d": ("ours", "prepare", {}),
    "fusion": ("ours", "prepare", {"fusion": True}),
    "reference": ("ours", "prepare", {"backend": "reference"}),
    "compiled": ("ours", "prepare", {"backend": "compiled"}),
    "online": ("ours", "prepare_online", {}),
    "online layers": ("ours", "prepare_online", {"layers": True}),
    "floor": ("ours", "prepare_floor", {}),
    "PyPose": ("peer_pypose", "prepare", {}),
    "JAX": ("peer_jax", "prepare", {}),
    "GTSAM": ("peer_gtsam", "prepare", {}),
}


def measure(name: str, tracks: int, steps: int, *, cold: bool = False, **options: Any) -> dict[str, Any]:
    """``ns`` for a track and step, ``first_s``, a sample of the ``answer``, and the memory above the
    inputs in the first call (``peak_mb``, with the loading of code) and in a later one (``call_mb``).

    Args:
        cold: start with empty kernel caches.
        options: ``backward``, ``dtype``, ``threads``, ``device``, ``budget_s``; for the bound, ``subcarriers``.
    """
    request = json.dumps({"name": name, "tracks": tracks, "steps": steps, **options})
    with tempfile.TemporaryDirectory() as empty:
        caches = {"WARP_CACHE_PATH": empty, "TORCHINDUCTOR_CACHE_DIR": empty} if cold else {}
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.measure", request],
            env=os.environ | caches,
            capture_output=True,
            text=True,
            check=False,
        )
    if done.returncode:
        raise RuntimeError(f"{request} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def resident_mb(field: str) -> float:
    status = Path("/proc/self/status")
    match = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(match[1]) / 1024 if match else float("nan")


def _forget_peak() -> float:
    """Give the memory in use, and start a new peak from it."""
    if Path("/proc/self/clear_refs").exists():
        Path("/proc/self/clear_refs").write_text("5")
    return resident_mb("VmRSS")


def _measure_here(
    name: str,
    tracks: int,
    steps: int,
    backward: bool = False,
    dtype: str = "float64",
    threads: int = 2,
    device: str = "cpu",
    budget_s: float = 2.0,
    subcarriers: int = 100,
) -> dict[str, Any]:
    if hasattr(os, "sched_setaffinity"):  # the one limit on threads that JAX obeys too
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    import torch

    from benchmarks.problem import Problem, best_seconds, make_problem

    torch.set_num_threads(threads)
    work: Callable[[], Any]
    if name.startswith("ICRB"):
        work = import_module("benchmarks.bound").prepare(tracks, subcarriers, name != "ICRB")
    else:
        module, function, options = CONTESTANTS[name]
        problem = Problem(*[value.to(device) for value in make_problem(tracks, steps, getattr(torch, dtype))])
        work = partial(getattr(import_module(f"benchmarks.{module}"), function), **options)(problem, backward)
    before, start = _forget_peak(), time.perf_counter()
    answer = np.array(work()[:8])
    first, peak = time.perf_counter() - start, resident_mb("VmHWM") - before
    before = _forget_peak()
    work()
    later = resident_mb("VmHWM") - before
    sample = answer[:, -1] if answer.ndim == 3 else answer
    return {
        "ns": best_seconds(work, budget_s) * 1e9 / tracks / steps,
        "first_s": first,
        "peak_mb": peak,
        "call_mb": later,
        "answer": sample.tolist(),
    }


if __name__ == "__main__":
    print(json.dumps(_measure_here(**json.loads(sys.argv[1]))))
