"""Options that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

FILE = click.Path(path_type=Path)


class Finite(click.FloatRange):
    """Click's range lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


scenario_argument = click.argument("scenario_file", metavar="[SCENARIO.yaml]", type=FILE, required=False)
seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**63 - 1), default=0, help="The same seed gives the same result."
)


def power_option(purpose: str) -> Callable[[Any], Any]:
    return click.option(
        "--power-dbm", type=Finite(-300, 300), help=f"{purpose}  [default: the scenario's, or 5]"
    )


def out_option(command: str) -> Callable[[Any], Any]:
    return click.option(
        "--out", type=FILE, metavar="DIR", default=Path("results", command), help="Folder for the results."
    )


def trajectory_options(command: Any) -> Any:
    options = [
        click.option("--times", type=FILE, metavar="FILE", help="Times for a KITTI file.  [default: 10 Hz]"),
        click.option(
            "--quaternion-order",
            type=click.Choice(["xyzw", "wxyz"]),
            help="For a file whose header does not say.",
        ),
        click.option(
            "--time-unit",
            type=click.Choice(["s", "ms", "us", "ns"]),
            help="For a file whose header does not say.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _renamings(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str] | None:
    found: dict[str, str] = {}
    for text in given:
        ours, _equals, theirs = (part.strip() for part in text.partition("="))
        if not (ours and theirs):
            raise click.BadParameter(f"{text!r} is not OURS=THEIRS, as in range_m=ranges.range.")
        if ours in found:
            raise click.BadParameter(f"{ours} is given twice.")
        found[ours] = theirs
    return found or None


column_option = click.option(
    "--column",
    "columns",
    multiple=True,
    callback=_renamings,
    metavar="OURS=THEIRS",
    help="Read the paths' column THEIRS as OURS, as in range_m=ranges.range. Give it once for each.",
)
checkpoint_option = click.option(
    "--checkpoint",
    type=FILE,
    metavar="FILE",
    help="Use what torch6d train learned; for track and follow, also what torch6d calibrate did.",
)
device_option = click.option("--device", default="cpu", help="A PyTorch device, such as cuda.")
