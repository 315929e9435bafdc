"""``torch6d track``."""

import re
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from torch6d.cli import _options as options
from torch6d.cli._terminal import deliver, working

_POSITIVE, _END = options.Finite(1e-9, 1e6), click.Choice(["anchor", "device", "both"])
_NOT_GOOD = 3  # 1 and 2 are for bad input and bad usage


def _offset(text: str) -> float | str:
    return text if text == "auto" else options.Finite(-1e10, 1e10)(text)


def take_conventions(settings: dict[str, Any]) -> Any:
    from torch6d.recordings import Conventions

    return Conventions(**{field.name: settings.pop(field.name) for field in fields(Conventions)})


def _folders(out: Path, names: Collection[str]) -> list[Path]:
    """One for each device. Its name may be anything, and some file systems ignore case."""
    if len(names) == 1:
        return [out]
    plain = [re.sub(r"[^\w-]", "_", name) or "_" for name in names]
    are_apart = len({name.casefold() for name in plain}) == len(plain)
    return [out / (name if are_apart else f"{index}_{name}") for index, name in enumerate(plain, 1)]


@click.command()
@click.argument("file", type=options.FILE)
@click.option(
    "--anchors", type=options.FILE, metavar="FILE", help="The anchors' poses; a paths file needs them."
)
@click.option(
    "--scenario",
    type=options.FILE,
    metavar="FILE",
    help="The anchors, the arrays and the radio, for channel data in a .npz or .mat file.",
)
@click.option("--panels", type=options.FILE, metavar="FILE", help="The poses of arrays or tags on the body.")
@click.option(
    "--imu", type=options.FILE, metavar="FILE", help="Gyro and accelerometer samples, in the body frame."
)
@click.option(
    "--odometry", type=options.FILE, metavar="FILE", help="Dead-reckoned poses, in a frame of their own."
)
@click.option(
    "--fixes",
    type=options.FILE,
    metavar="FILE",
    help="Positions from GNSS or another solver, beside the paths.",
)
@click.option(
    "--fix-std", type=_POSITIVE, metavar="M", help="The accuracy of fixes that state none, or a better one."
)
@click.option(
    "--fix-lever-arm",
    type=options.Finite(-1e3, 1e3),
    nargs=3,
    metavar="X Y Z",
    help="Where the fixes' antenna is on the body, in metres.",
)
@click.option(
    "--tag", metavar="NAME", help="One of the file's devices.  [default: each, in a folder of its name]"
)
@click.option(
    "--initial-pose",
    type=options.Finite(-1e12, 1e12),
    nargs=6,
    metavar="X Y Z YAW PITCH ROLL",
    help="At the first epoch, in metres and degrees.  [default: found from the file]",
)
@click.option(
    "--initial-std",
    type=_POSITIVE,
    nargs=2,
    metavar="M RAD",
    default=(0.5, 0.1),
    help="How good the initial pose is.",
)
@click.option(
    "--range-std",
    "--position-std",
    type=_POSITIVE,
    metavar="M",
    help="Noise of ranges, or of a pose file's positions; for channel data, what is added to each path's own.",
)
@click.option(
    "--angle-std-deg",
    "--rotation-std-deg",
    type=_POSITIVE,
    metavar="D",
    help="Noise of angles, or of a pose file's rotations; for channel data, what is added to each path's own.",
)
@click.option(
    "--acceleration-std", type=_POSITIVE, metavar="A", help="How far the velocity wanders in a second (m/s)."
)
@click.option(
    "--turn-std", type=_POSITIVE, metavar="W", help="How far the turn rate wanders in a second (rad/s)."
)
@click.option(
    "--odometry-std",
    type=_POSITIVE,
    nargs=2,
    metavar="M RAD",
    help="Odometry's error after a second; it gains as much again in each metre, and in each radian turned.",
)
@click.option(
    "--motion", type=click.Choice(["body", "world"]), help="The frame in which the velocity is steady."
)
@click.option(
    "--height", type=options.Finite(-1e12, 1e12), metavar="M", help="The device's z; implies --planar."
)
@click.option("--planar/--no-planar", default=None, help="Height, pitch and roll stay as at the start.")
@click.option(
    "--clock-bias/--no-clock-bias",
    default=None,
    help="Estimate an offset, and any drift, that all ranges share.",
)
@click.option(
    "--range-scale/--no-range-scale", default=None, help="Estimate by what share all ranges read long."
)
@click.option(
    "--link-biases/--no-link-biases", default=None, help="Estimate each link's own range and angle biases."
)
@click.option("--blockage/--no-blockage", default=None, help="Take some ranges as blocked, and so too long.")
@click.option(
    "--swap-ends", is_flag=True, help="The file has the anchor's angles and the device's exchanged."
)
@click.option("--clockwise", type=_END, help="Where the file's azimuths turn clockwise.")
@click.option("--zenith", type=_END, help="Where the file's elevations are zenith angles.")
@click.option("--elevation-down", type=_END, help="Where the file's elevations are positive downwards.")
@click.option(
    "--azimuth-offset-deg",
    type=options.Finite(-360, 360),
    metavar="D",
    default=0.0,
    help="Is added to the azimuths at the anchors.",
)
@click.option(
    "--range-factor", type=_POSITIVE, metavar="F", default=1.0, help="Multiplies the file's ranges."
)
@click.option(
    "--angle-factor", type=_POSITIVE, metavar="F", default=1.0, help="Multiplies the file's angles."
)
@click.option("--strict", is_flag=True, help="Exit with 3 unless the verdict is good.")
@click.option(
    "--gate",
    type=options.Finite(0, 1, min_open=True, max_open=True),
    default=0.9999,
    help="The share of direct paths that pass.",
)
@click.option(
    "--loss",
    type=click.Choice(["none", "huber", "cauchy"]),
    default="cauchy",
    help="How large errors are discounted.",
)
@click.option(
    "--reflections",
    type=click.Choice(["auto", "use", "ignore"]),
    default="auto",
    help="Track on reflections too. auto does so for long gaps, or where one anchor is not enough.",
)
@click.option("--smooth", is_flag=True, help="Also use later measurements for each pose.")
@click.option(
    "--truth", type=options.FILE, metavar="FILE", help="A trajectory to compare with, matched by time."
)
@click.option(
    "--truth-offset", type=_offset, default="0", metavar="S|auto", help="Seconds to add to the truth's times."
)
@click.option("--align-truth", is_flag=True, help="Move and turn the truth to fit the track.")
@click.option(
    "--truth-time-unit", type=click.Choice(["s", "ms", "us", "ns"]), help="As --time-unit, for the truth."
)
@options.column_option
@options.checkpoint_option
@options.trajectory_options
@options.device_option
@options.out_option("track")
def track(file: Path, out: Path, strict: bool, **settings: Any) -> None:
    """Track a table of paths, channel data, or a noisy TUM, EuRoC or KITTI file, and say whether to trust it.

    Whatever of the model and the noise no option gives is found from the file, and printed.
    """
    from torch6d.cli._processes import usable_device
    from torch6d.io._output import prepare_folder
    from torch6d.recordings import track_file
    from torch6d.recordings._file import comparison_in
    from torch6d.report._track_files import path_files, result_files
    from torch6d.report._track_report import track_report

    usable_device(settings["device"])
    prepare_folder(
        next(place for place in (out, *out.parents) if place.exists())
    )  # bad input leaves no folder
    conventions = take_conventions(settings)
    with working(
        f"{'Finding the paths, choosing' if settings['scenario'] else 'Choosing'} the model and tracking"
    ):
        found = track_file(file, conventions=conventions, **settings)
    for (name, result), folder in zip(found.devices.items(), _folders(out, found.devices), strict=True):
        facts = {"File": str(file), **({"Device": name} if name else {})}
        report = track_report(result, facts, found.anchors, *comparison_in(found))
        deliver(report, folder, result_files(result, found.anchors) | path_files(found))
    if strict and any(result.verdict.status != "good" for result in found.devices.values()):
        raise SystemExit(_NOT_GOOD)
