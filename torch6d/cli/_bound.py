"""``torch6d bound``."""

from pathlib import Path

import click

from torch6d.cli import _options as options
from torch6d.cli._run import choose_scenario
from torch6d.cli._terminal import deliver


@click.command()
@options.scenario_argument
@options.power_option("The transmit power in the maps.")
@options.seed_option
@options.out_option("bound")
def bound(scenario_file: Path | None, power_dbm: float | None, seed: int, out: Path) -> None:
    """Plot the error bounds against power, and over the scene."""
    from torch6d.io._output import prepare_folder
    from torch6d.report._bound_report import bound_report
    from torch6d.simulation._bound_study import BEAM_DRAWS, MAP_BEAM_DRAWS, bound_map, bounds_against_power
    from torch6d.simulation._random import Streams

    scenario, facts = choose_scenario(scenario_file, power_dbm)
    prepare_folder(out)
    bounds = bounds_against_power(scenario, Streams(seed, range(BEAM_DRAWS)))
    grid = bound_map(scenario, Streams(seed, range(MAP_BEAM_DRAWS)))
    deliver(bound_report(scenario, bounds, grid, facts), out)
