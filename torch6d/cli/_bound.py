"""``torch6d bound``."""

from itertools import count
from pathlib import Path

import click

from torch6d.cli import _options as options
from torch6d.cli._run import choose_scenario
from torch6d.cli._terminal import deliver, progress_bar


@click.command()
@options.scenario_argument
@options.power_option("The transmit power in the maps.")
@click.option(
    "--trials",
    type=click.IntRange(0, 1_000_000),
    default=200,
    help="Snapshots at each power; 0 for the bounds alone.",
)
@options.seed_option
@options.device_option
@options.out_option("bound")
def bound(
    scenario_file: Path | None, power_dbm: float | None, trials: int, seed: int, device: str, out: Path
) -> None:
    """Plot bounds and snapshot errors against power, and map the bounds with and without scatterers."""
    from torch6d.cli._processes import usable_device
    from torch6d.io._output import prepare_folder
    from torch6d.report._bound_report import bound_report
    from torch6d.simulation._bound_study import (
        BEAM_DRAWS,
        MAP_BEAM_DRAWS,
        POWERS_DBM,
        WithScatterers,
        bound_map,
        bounds_against_power,
        bounds_with_scatterers,
        place_scatterers,
    )
    from torch6d.simulation._random import Streams
    from torch6d.simulation._snapshot_study import errors_against_power

    place = usable_device(device)
    scenario, facts = choose_scenario(scenario_file, power_dbm)
    prepare_folder(out)
    bounds = bounds_against_power(scenario, Streams(seed, range(BEAM_DRAWS), place))
    grid = bound_map(scenario, Streams(seed, range(MAP_BEAM_DRAWS), place))
    scattered = None
    if (points := place_scatterers(scenario, Streams(seed, [0], place))) is not None:
        scattered = WithScatterers(
            points.cpu(),
            bounds_with_scatterers(scenario, Streams(seed, range(BEAM_DRAWS), place), points),
            bound_map(scenario, Streams(seed, range(MAP_BEAM_DRAWS), place), points),
        )
    errors, sources, done = {}, ("channel", "iq") if trials else (), count(1)
    with progress_bar("Powers", len(sources) * len(POWERS_DBM)) as progress:
        for source in sources:
            errors[source] = errors_against_power(
                scenario, source, Streams(seed, range(trials), place), lambda: progress(next(done))
            )
    facts = {**facts, "Trials": f"{trials:,} at each power, seed {seed}"}
    deliver(bound_report(scenario, bounds, errors, grid, facts, scattered), out)
