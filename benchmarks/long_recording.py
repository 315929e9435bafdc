"""``python -m benchmarks.long_recording``: time and memory of ``torch6d track`` on an hour of IMU and ranges."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

from examples.deployments import write_drone

_MOST_SECONDS, _MOST_BYTES = 120, 2e9


@click.command()
@click.option("--seconds", default=3600.0, help="The recording's length.")
def main(seconds: float) -> None:
    with tempfile.TemporaryDirectory() as place:
        start = write_drone(Path(place), 0, seconds, imu_hz=200, radio_hz=50)
        files = [
            "paths.csv",
            "--anchors",
            "anchors.csv",
            "--imu",
            "imu.csv",
            "--truth",
            "truth.tum",
            "--out",
            "out",
        ]
        command = [sys.executable, "-m", "torch6d", "track", *files, "--initial-pose", *map(str, start)]
        began = time.perf_counter()
        subprocess.run(command, cwd=place, check=True, stdout=subprocess.DEVNULL)
        took = time.perf_counter() - began
        errors = json.loads(Path(place, "out", "metrics.json").read_text())["estimators"]["error_state"]
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    click.echo(
        f"{took:.0f} s: {seconds / took:.0f} times real time, {took / _MOST_SECONDS:.2f} of the target"
    )
    click.echo(f"{peak / 1e9:.2f} GB: {peak / _MOST_BYTES:.2f} of the target")
    click.echo(", ".join(f"{name} {value:.3g}" for name, value in errors.items()))


if __name__ == "__main__":
    main()
