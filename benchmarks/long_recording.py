"""``python -m benchmarks.long_recording``: time and memory of ``torch6d track`` on an hour of IMU and ranges."""

import json
import sys
import tempfile
from pathlib import Path

import click

from benchmarks.recordings import measured
from examples.deployments import write_drone

_MOST_SECONDS, _MOST_GB = 120, 2


@click.command()
@click.option("--seconds", default=3600.0, help="The recording's length.")
def main(seconds: float) -> None:
    with tempfile.TemporaryDirectory() as place:
        start = write_drone(Path(place), 0, seconds, imu_hz=200, radio_hz=50)
        names = {"--anchors": "anchors.csv", "--imu": "imu.csv", "--truth": "truth.tum", "--out": "out"}
        files = [word for flag, name in names.items() for word in (flag, str(Path(place, name)))]
        command = [sys.executable, "-m", "torch6d", "track", str(Path(place, "paths.csv")), *files]
        took, peak = measured([*command, "--initial-pose", *map(str, start)])
        errors = json.loads(Path(place, "out", "metrics.json").read_text())["estimators"]["error_state"]
    click.echo(
        f"{took:.0f} s: {seconds / took:.0f} times real time, {took / _MOST_SECONDS:.2f} of the target"
    )
    click.echo(f"{peak:.2f} GB: {peak / _MOST_GB:.2f} of the target")
    click.echo(", ".join(f"{name} {value:.3g}" for name, value in list(errors.items())[:3]))


if __name__ == "__main__":
    main()
