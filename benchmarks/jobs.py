"""``python -m benchmarks.jobs DIR``: ``track_file`` and ``calibrate_files`` on public data, beside the last release."""

from pathlib import Path
from typing import Any

import click

from benchmarks.release import LAST_RELEASE, ROOT, Contestant, race, unpack

# The two fit other models, so their tracks and anchors agree only to about their errors (m).
_TOLERANCE = 0.5


@click.command()
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--only", default="", help="Only the rows whose names hold this.")
@click.option("--out", type=click.Path(path_type=Path), default=Path("results/benchmarks"))
def main(data: Path, only: str, out: Path) -> None:
    """Ratios are the release's time over ours. Run it twice: the first run fills the caches."""
    release, uwb = unpack(LAST_RELEASE, out), str(data.resolve() / "uwb")
    rows: dict[str, tuple[str, dict[str, Any]]] = {
        f"track, {name}": ("track", {"folder": str(data.resolve() / name)}) for name in ("mower", "walk-imu")
    }
    rows["calibrate, uwb"] = "calibrate", {"folder": uwb, "truth": False}
    rows["calibrate with truth, uwb"] = "calibrate", {"folder": uwb, "truth": True}
    click.echo("| Work | First call (s) | Times as fast | Later calls (s) | Times as fast | MB |")
    for name, work in rows.items():
        if only in name:
            found = race(Contestant(ROOT, *work), Contestant(release, *work), _TOLERANCE)
            first = f"{found['first_ms'] / 1e3:.1f} | {found['first_ratio']:.1f}"
            later = f"{found['ms'] / 1e3:.1f} | {found['ratio']:.1f}"
            click.echo(f"| {name} | {first} | {later} | {found['peak_mb']:.0f} |")


if __name__ == "__main__":
    main()
