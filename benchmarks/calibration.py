"""``python -m benchmarks.calibration DIR``: calibrate on the trolley's first half with truth, and track the second."""

import json
import sys
import tempfile
from pathlib import Path

import click

from benchmarks.recordings import measured


@click.command()
@click.argument("data", type=click.Path(exists=True, path_type=Path))
def main(data: Path) -> None:
    folder = data / "uwb"
    header, *rows = (folder / "paths.csv").read_text().splitlines()
    middle = float(rows[-1].split(",")[0]) / 2
    given = [
        word
        for name in ("anchors.csv", "panels.csv", "truth.tum")
        for word in (f"--{name[:-4]}", str(folder / name))
    ]
    with tempfile.TemporaryDirectory() as place:
        halves, program = (
            [Path(place, name) for name in ("first.csv", "second.csv")],
            [sys.executable, "-m", "torch6d"],
        )
        for is_second, path in enumerate(halves):
            own = [row for row in rows if (float(row.split(",")[0]) >= middle) == is_second]
            path.write_text("\n".join([header, *own, ""]))
        seconds, memory = measured([*program, "calibrate", str(halves[0]), *given, "--out", place])
        groups = json.loads(Path(place, "metrics.json").read_text())["groups"]
        click.echo(f"calibrating: {seconds:.0f} s, {memory:.2f} GB; {groups}")
        for name, more in (("before", []), ("after", ["--checkpoint", str(Path(place, "calibration.ckpt"))])):
            measured([*program, "track", str(halves[1]), *given, *more, "--out", place])
            errors = json.loads(Path(place, "metrics.json").read_text())["estimators"]["error_state"]
            click.echo(f"{name}: {', '.join(f'{key} {value:.3g}' for key, value in errors.items())}")


if __name__ == "__main__":
    main()
