"""``torch6d run``."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torch6d._limits import MAX_RUNS
from torch6d.cli import _options as options
from torch6d.cli._terminal import deliver, progress_bar

if TYPE_CHECKING:
    from torch6d.simulation import Scenario


def choose_scenario(
    scenario_file: Path | None, power_dbm: float | None, trajectory: Path | None = None, **reading: Any
) -> tuple["Scenario", dict[str, str]]:
    """The scenario, and lines for the report on where it came from."""
    from torch6d.io import FileError, read_trajectory
    from torch6d.simulation import Scenario, load_scenario

    route = read_trajectory(trajectory, **reading) if trajectory else None
    if trajectory and route and len(route.time_ns) < 2:
        raise FileError(trajectory, "holds one pose, and a route needs at least two")
    if scenario_file:
        scenario, facts = load_scenario(scenario_file, route=route), {"Scenario": str(scenario_file)}
    elif route:
        scenario, facts = (
            Scenario.around(route),
            {"Scenario": "the paper's radio, with anchors around the route"},
        )
    else:
        scenario, facts = Scenario.paper(), {"Scenario": "the paper's"}
    if trajectory:
        facts["Route"] = str(trajectory)
    return (scenario if power_dbm is None else scenario.at_power(power_dbm)), facts


def _powers(first: float, last: float, step: float) -> list[float]:
    if not (step > 0 and 0 <= last - first <= 1000 * step):
        raise click.BadParameter(
            "must rise from FROM to TO, in at most 1,000 steps", param_hint="--sweep-dbm"
        )
    return [first + step * index for index in range(int((last - first) / step + 1e-9) + 1)]


@click.command()
@options.scenario_argument
@click.option(
    "--trajectory",
    type=options.FILE,
    metavar="FILE",
    help="Recorded motion to follow: TUM, EuRoC, KITTI, or BAG:TOPIC.",
)
@options.trajectory_options
@click.option(
    "--source",
    type=click.Choice(["pose", "channel", "iq"]),
    help="What the receiver hands to the trackers.  [default: pose, or channel in a factory]",
)
@options.power_option("Each anchor's transmit power.")
@click.option("--runs", type=click.IntRange(1, MAX_RUNS), default=100, help="Monte Carlo runs.")
@click.option(
    "--chunk-runs",
    type=click.IntRange(1, MAX_RUNS),
    help="How many runs to hold in memory at once.  [default: by the device and the scenario]",
)
@click.option("--unknown-velocity", is_flag=True, help="Track without odometry.")
@click.option("--blockage", type=options.Finite(0, 1), help="The share of links with no path.")
@click.option(
    "--outliers", type=options.Finite(0, 1), help="The share of the other links that see only a reflection."
)
@click.option(
    "--clock-drift",
    type=options.Finite(0, 1e6),
    metavar="M_S",
    help="An unknown clock, whose drift has this standard deviation.",
)
@click.option(
    "--outage",
    type=options.Finite(0),
    nargs=2,
    metavar="START END",
    help="Seconds between which nothing is heard.",
)
@click.option(
    "--noise-scale", type=options.Finite(1e-6, 1e6), help="How many times the bound the real noise is."
)
@click.option("--scatterers", type=click.IntRange(0, 16), help="Reflections on each link, for --source iq.")
@click.option("--beams", type=click.Choice(["random", "steered"]), help="For --source iq.  [default: random]")
@options.checkpoint_option
@click.option(
    "--sweep-dbm",
    type=options.Finite(-300, 300),
    nargs=3,
    metavar="FROM TO STEP",
    help="Also run at each of these powers.",
)
@options.seed_option
@options.device_option
@options.out_option("run")
def run(
    scenario_file: Path | None,
    trajectory: Path | None,
    source: str | None,
    power_dbm: float | None,
    runs: int,
    chunk_runs: int | None,
    unknown_velocity: bool,
    blockage: float | None,
    outliers: float | None,
    clock_drift: float | None,
    outage: tuple[float, float] | None,
    noise_scale: float | None,
    scatterers: int | None,
    beams: str | None,
    checkpoint: Path | None,
    sweep_dbm: tuple[float, float, float] | None,
    seed: int,
    device: str,
    out: Path,
    **reading: Any,
) -> None:
    """Compare the trackers in simulation; by default, the paper's experiment.

    An interrupted study goes on when the same command is given again. Under torchrun, the processes share it.
    """
    if trajectory is None and any(reading.values()):
        raise click.UsageError("--times, --quaternion-order and --time-unit need --trajectory")
    from torch6d.cli._processes import process_group, usable_device
    from torch6d.io._output import prepare_folder
    from torch6d.report._study_report import add_sweep, study_report
    from torch6d.simulation import run_study
    from torch6d.simulation._saved_study import state_file

    place, sweep = usable_device(device), _powers(*sweep_dbm) if sweep_dbm else []
    scenario, facts = choose_scenario(scenario_file, power_dbm, trajectory, **reading)
    source = source or ("channel" if scenario.factory else "pose")
    given = {
        "blockage": blockage,
        "outliers": outliers,
        "clock_drift_m_s": clock_drift,
        "outage_s": outage,
        "scatterers": scatterers,
    }
    faults: Any = {name: value for name, value in given.items() if value is not None}
    scenario = scenario.replace(
        impairments=replace(scenario.impairments, **faults),
        unknown_velocity=unknown_velocity or scenario.unknown_velocity,
        noise_scale=noise_scale or scenario.noise_scale,
        beams=beams or scenario.beams,
    )
    learned = None
    if checkpoint:
        from torch6d.learning import load_checkpoint

        learned, facts["Noise"] = load_checkpoint(checkpoint).to(place), f"learned, from {checkpoint}"
        if scenario.unknown_velocity and learned.settings["motion"] == "odometry":
            raise click.UsageError(
                "the checkpoint holds odometry noise, which cannot serve an unknown velocity"
            )
        scenario = scenario.replace(unknown_velocity=learned.settings["motion"] != "odometry")
    power, states = float(scenario.scene.power_dbm), prepare_folder(out) / "unfinished"
    studies = {}
    with process_group() as is_first:
        if is_first and any(states.glob("study-*.pt")):
            click.echo(f"Saved totals in {states} are taken up where they match this study.", err=True)
        for each in dict.fromkeys([power, *sweep]):
            with progress_bar(f"Runs at {each:g} dBm", runs, shown=is_first) as progress:
                studies[each] = run_study(
                    scenario.at_power(each),
                    runs,
                    source=source,
                    seed=seed,
                    learned=learned,
                    device=place,
                    chunk_runs=chunk_runs,
                    state_dir=states,
                    progress=progress,
                )
    if is_first:
        settings = {"source": source, "power_dbm": power, "runs": runs, "seed": seed}
        report = study_report(scenario, studies[power], facts, settings)
        if sweep:
            add_sweep(report, {each: studies[each] for each in sweep})
        deliver(report, out)
        for each in studies:
            state_file(states, scenario.at_power(each), runs, source, seed, learned).unlink(missing_ok=True)
        with suppress(OSError):  # another study's totals may still be in it
            states.rmdir()
