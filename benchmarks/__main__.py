"""``python -m benchmarks``: the speed targets and the sweep, as ratios from one run."""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure

from benchmarks.measure import measure
from benchmarks.ours import prepare
from benchmarks.problem import Problem, best_seconds, make_problem

_NEEDS = {"JAX": "jaxlie", "GTSAM": "gtsam"}
# GTSAM resets its covariance by the adjoint, so its filter is slightly different.
_TOLERANCES = {"GTSAM": 1e-2, "fusion": 1e-2}
_SHAPES = [(1, 120), (16, 120), (256, 120), (4096, 120), (65_536, 120), (1, 10_000), (1, 100_000)]
# The peers are left out where they would take minutes.
_MOST = {"PyPose": (500_000, 120), "JAX": (500_000, 100_000), "GTSAM": (100_000, 100_000)}


def _installed(name: str) -> bool:
    return name not in _NEEDS or find_spec(_NEEDS[name]) is not None


def _checked(name: str, ours: dict[str, Any], *shape: int, **options: Any) -> dict[str, Any]:
    """A contestant's measurement, once its answer is known to be ours."""
    found = measure(name, *shape, **options)
    if name != "floor":
        tolerance = max(_TOLERANCES.get(name, 1e-4), 1e-1 if options.get("dtype") == "float32" else 0)
        rows = min(len(found["answer"]), len(ours["answer"]))
        np.testing.assert_allclose(
            found["answer"][:rows], ours["answer"][:rows], rtol=tolerance, atol=tolerance, err_msg=name
        )
    return found


def scaling(device: str) -> dict[str, float]:
    """Sizes take turns, so that a machine whose speed drifts treats them alike."""
    shapes = {"base": (4096, 120), "tracks": (40_960, 120), "steps": (4096, 1200)}
    works = {
        name: prepare(Problem(*[v.to(device) for v in make_problem(*shape)]), False)
        for name, shape in shapes.items()
    }
    rounds = [{name: best_seconds(work, 0) for name, work in works.items()} for _ in range(5)]
    ratios = {
        f"time, {name}": float(np.median([row[name] / row["base"] for row in rounds]))
        for name in list(shapes)[1:]
    }
    peaks = {
        name: measure("torch6d", *shape, device=device, budget_s=0)["call_mb"]
        for name, shape in shapes.items()
    }
    return ratios | {f"memory, {name}": peaks[name] / peaks["base"] for name in list(shapes)[1:]}


def targets(device: str) -> dict[str, Any]:
    results: dict[str, Any] = {}

    def group(title: str, names: list[str], *shape: int, **options: Any) -> None:
        ours = measure(names[0], *shape, device=device, **options)
        print(f"\n{title}")
        for name in filter(_installed, names):
            place = "cpu" if name in (*_NEEDS, "floor") else device
            found = ours if name == names[0] else _checked(name, ours, *shape, device=place, **options)
            results[f"{title}: {name}"] = {key: value for key, value in found.items() if key != "answer"}
            print(
                f"  {name:14} {found['ns']:10,.0f} ns {found['ns'] / ours['ns']:7.2f}×"
                f"   first call {found['first_s']:6.2f} s   peak {found['peak_mb']:6,.0f} MB",
                flush=True,
            )

    group(
        "forward, 4,096 × 120",
        ["torch6d", "floor", "fusion", "JAX", "PyPose", "reference", "compiled"],
        4096,
        120,
    )
    group("with backward", ["torch6d", "JAX", "PyPose"], 4096, 120, backward=True)
    results["ten times the work"] = scaling(device)
    print("\nten times the work:", results["ten times the work"])
    group("one track of 10,000 steps", ["torch6d", "GTSAM", "JAX", "online", "online layers"], 1, 10_000)
    group("empty cache", ["torch6d"], 4096, 120, cold=True, budget_s=0.1)
    group("ICRB, 10,000 poses", ["ICRB", "ICRB autograd"], 10_000, 1)
    group("ICRB, 3,200 subcarriers", ["ICRB"], 10_000, 1, subcarriers=3200)
    return results


def sweep(device: str) -> list[dict[str, Any]]:
    rows = []
    for dtype, threads in (("float64", 2), ("float64", 1), ("float32", 2), ("float32", 1)):
        for tracks, steps in _SHAPES:
            options: dict[str, Any] = {"dtype": dtype, "threads": threads, "budget_s": 0.3}
            ours = measure("torch6d", tracks, steps, device=device, **options)
            row = {
                "tracks": tracks,
                "steps": steps,
                "dtype": dtype,
                "threads": threads,
                "torch6d": ours["ns"],
            }
            for name, (most_in_all, most_steps) in _MOST.items():
                suits = (dtype, threads) == ("float64", 2) or (name == "JAX" and tracks == 4096)
                if _installed(name) and suits and tracks * steps <= most_in_all and steps <= most_steps:
                    row[name] = _checked(name, ours, tracks, steps, **options)["ns"]
            print(row, flush=True)
            rows.append(row)
    return rows


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    lines = [(name, "float64", 2, "-") for name in _MOST]
    lines += [
        ("torch6d", dtype, threads, "-" if threads == 2 else ":")
        for dtype in ("float64", "float32")
        for threads in (2, 1)
    ]
    for axis, (varied, fixed, value) in zip(
        axes, (("tracks", "steps", 120), ("steps", "tracks", 1)), strict=True
    ):
        for name, dtype, threads, style in lines:
            points = [
                (r[varied], r[name])
                for r in rows
                if (r[fixed], r["dtype"], r["threads"]) == (value, dtype, threads) and name in r
            ]
            label = name if name in _MOST else f"{name}, {dtype}, {threads} thread{'s' * (threads - 1)}"
            axis.loglog(
                *np.array(points).reshape(-1, 2).T,
                style,
                marker=".",
                label=label if varied == "tracks" else None,
            )
        axis.set(xlabel=varied, title="120 steps" if varied == "tracks" else "one track")
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("ns for one track and step")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


@click.command()
@click.option("--only", type=click.Choice(["targets", "sweep"]))
@click.option("--device", default="cpu", help="For torch6d and PyPose.")
@click.option("--out", type=click.Path(path_type=Path), default=Path("results/benchmarks"))
def main(only: str | None, device: str, out: Path) -> None:
    """Time torch6d beside its peers. Ratios are times over torch6d's."""
    out.mkdir(parents=True, exist_ok=True)
    if missing := [name for name in _NEEDS if not _installed(name)]:
        print(f"Without {' and '.join(missing)}; the benchmark extra installs them.")
    if only != "sweep":
        (out / "targets.json").write_text(json.dumps(targets(device), indent=1))
    if only != "targets":
        rows = sweep(device)
        (out / "sweep.json").write_text(json.dumps(rows, indent=1))
        plot(rows, out / "speed.png")


if __name__ == "__main__":
    main()
