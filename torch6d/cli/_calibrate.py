"""``torch6d calibrate``."""

from copy import copy
from pathlib import Path
from typing import Any

import click

from torch6d.cli import _options as options
from torch6d.cli._terminal import deliver, working
from torch6d.cli._track import take_conventions, track


def _track_options() -> list[click.Parameter]:
    """Those that belong to one recording may be given once for each."""
    own = "file", "out", "strict", "checkpoint", "fixes", "fix_std", "fix_lever_arm"
    found = [copy(each) for each in track.params if each.name not in own]
    for option in found:
        option.multiple |= option.name in ("truth", "imu", "odometry")
    return found


@click.command(params=_track_options())
@click.argument("files", metavar="FILE...", type=options.FILE, nargs=-1, required=True)
@click.option(
    "--fixed-anchor", "fixed_anchors", multiple=True, metavar="NAME", help="An anchor whose pose is right."
)
@options.out_option("calibrate")
def calibrate(files: tuple[Path, ...], out: Path, **settings: Any) -> None:
    """Learn a site's anchor poses, lever arms, offsets, antenna patterns and noise from paths files.

    With several files, give --truth, --imu or --odometry once for each, in their order. It writes DIR/calibration.ckpt
    for torch6d track --checkpoint, and a corrected anchors.csv.

    With --odometry and no --anchors, it finds the anchors in the odometry's frame.
    """
    from torch6d.calibration import calibrate_files
    from torch6d.calibration._files import CHECKPOINT_NAME, files_of
    from torch6d.cli._processes import usable_device
    from torch6d.io._output import prepare_folder
    from torch6d.report._calibration_report import calibration_report

    usable_device(settings["device"])
    for name in ("anchors", "panels"):
        if settings[name] and settings[name].resolve() == (out / f"{name}.csv").resolve():
            raise ValueError(f"--out {out} would replace {settings[name]}; give another folder")
    prepare_folder(next(place for place in (out, *out.parents) if place.exists()))
    conventions = take_conventions(settings)
    with working("Calibrating"):
        found = calibrate_files(files, conventions=conventions, **settings)
    facts = {"Files": ", ".join(map(str, files)), "Checkpoint": str(out / CHECKPOINT_NAME)}
    deliver(calibration_report(found, facts), out, files_of(found))
