"""``torch6d follow``."""

import os
import sys
from contextlib import suppress
from typing import Any

import click

from torch6d.cli import _options as options
from torch6d.cli._track import track

# Those of track that mean the same here.
_SHARED = {
    "panels",
    "initial_pose",
    "initial_std",
    "range_std",
    "angle_std_deg",
    "acceleration_std",
    "turn_std",
}
_SHARED |= {"motion", "height", "planar", "clock_bias", "blockage", "columns", "checkpoint", "time_unit"}


def _write_poses(lag: float, arguments: dict[str, Any]) -> None:
    import torch

    from torch6d.io._trajectory import tum_line
    from torch6d.recordings._follow._job import follow as poses
    from torch6d.recordings._settings import split_arguments

    torch.set_num_threads(1)  # the work is small, and others would only spin
    with torch.no_grad():
        for time_ns, pose in poses(*split_arguments(arguments), lag, lambda note: click.echo(note, err=True)):
            sys.stdout.write(tum_line(time_ns, pose) + "\n")
            sys.stdout.flush()


@click.command()
@click.argument("file", type=click.Path(allow_dash=True))
@click.option("--anchors", type=options.FILE, metavar="FILE", required=True, help="The anchors' poses.")
@click.option("--tag", metavar="NAME", help="One of the stream's devices.  [default: the first]")
@click.option(
    "--lag", type=options.Finite(0, 60), metavar="S", default=1.0, help="By how much a row may be late."
)
def follow(lag: float, **arguments: Any) -> None:
    """Track rows of a paths file as they come, from standard input if FILE is -, and write a TUM line for each epoch.

    It finds its start in the first second, and adapts its noise as it goes. Notes go to standard error.
    """
    try:
        _write_poses(lag, arguments)
    except KeyboardInterrupt:
        pass
    except BrokenPipeError:
        with suppress(OSError):  # Python would flush again at its exit, and complain
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


follow.params += [option for option in track.params if option.name in _SHARED]
