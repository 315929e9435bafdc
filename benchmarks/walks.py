"""``python -m benchmarks.walks``: tracks simulated walks with gaps in the direct path, and times the reflections."""

import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np

from examples.walk import write_walk
from torch6d.recordings import track_file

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
    "rough, with gaps of 3, 4, 8 and 3": {"gaps": [(0, 3), (20, 4), (50, 8), (90, 3)], "rough": True},
}


def figures(folder: Path, seed: int, walk: dict, **options: Any) -> list[float]:
    """Position RMSE and horizontal NEES, of the filter and of any smoother. The rough walk is told no noise."""
    start = write_walk(folder, seed, faces_ahead=seed % 2 == 0, **walk)
    options |= {} if walk.get("rough") else {"range_std": 0.15, "angle_std_deg": 3}
    files = folder / "paths.csv", folder / "anchors.csv"
    found = track_file(*files, truth=folder / "truth.tum", planar=True, initial_pose=start, **options)
    return [
        errors[name] for errors in found.errors.values() for name in ("position_rmse_m", "horizontal_nees")
    ]


@click.command()
@click.argument("rows", nargs=-1, type=click.IntRange(0, len(WALKS) - 1))
@click.option("--first-seed", default=100)
@click.option("--direct/--no-direct", default=True, help="Also track on the direct paths alone.")
def main(rows: tuple[int, ...], first_seed: int, direct: bool) -> None:
    click.echo(
        "Median (worst) of 12 | filter's RMSE | NEES | smoother's RMSE | NEES | direct paths alone | NEES"
    )
    with tempfile.TemporaryDirectory() as scratch:
        for name, walk in [list(WALKS.items())[row] for row in rows or range(len(WALKS))]:
            kinds: list[dict[str, Any]] = [{"smooth": True}, *[{"reflections": "ignore"}] * direct]
            found = np.array(
                [
                    [value for kind in kinds for value in figures(Path(scratch), seed, walk, **kind)]
                    for seed in range(first_seed, first_seed + 12)
                ]
            )
            click.echo(
                " | ".join([name, *[f"{np.median(column):.3f} ({column.max():.2f})" for column in found.T]])
            )


if __name__ == "__main__":
    main()
