"""The ``torch6d`` command. Each command imports what it needs when it runs, so that help is instant."""

import click as _click

from torch6d import __version__
from torch6d.cli._bound import bound as _bound
from torch6d.cli._calibrate import calibrate as _calibrate
from torch6d.cli._follow import follow as _follow
from torch6d.cli._run import run as _run
from torch6d.cli._terminal import Commands as _Commands
from torch6d.cli._track import track as _track
from torch6d.cli._train import train as _train

__all__ = ["main"]


@_click.group(
    cls=_Commands,
    commands=[_run, _bound, _track, _follow, _calibrate, _train],
    context_settings={"show_default": True, "help_option_names": ["-h", "--help"]},
)
@_click.version_option(__version__)
def main() -> None:
    """Track a device's position and orientation from 5G/6G radio signals."""
