"""How much power direct tracking saves over the two-stage tracker: ``python -m benchmarks.direct_gain``."""

import click
import numpy as np

from torch6d.simulation import Impairments, Scenario, run_study

SETTINGS = {
    "plain": (Scenario.paper(), (-10, -5, 0, 5)),
    "multipath": (Scenario.paper().replace(impairments=Impairments(scatterers=2)), (-5, 0, 5)),
    "steered": (Scenario.paper().replace(beams="steered"), (-35, -30, -25, -20)),
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(SETTINGS)))
@click.option("--runs", default=30)
def main(names: tuple[str, ...], runs: int) -> None:
    for name in names or SETTINGS:
        scenario, powers = SETTINGS[name]
        rows = []
        print(f"{name}: dBm; direct m, rad, NEES; two-stage m, rad; bound m, rad")
        for power in powers:
            study = run_study(scenario.at_power(power), runs, source="iq")
            direct, staged, bound = (
                study.estimators["direct"],
                study.estimators["fusion"],
                study.bounds["posterior"],
            )
            errors = [
                value
                for found in (direct, staged, bound)
                for value in (found.position_rmse_m, found.rotation_rmse_rad)
            ]
            rows.append((errors[0], errors[2]))
            print(power, *[f"{value:.3g}" for value in (*errors[:2], direct.nees, *errors[2:])], flush=True)
        ours, theirs = np.log(rows).T
        for power, error in zip(powers, ours, strict=True):
            needed = np.interp(-error, -np.minimum.accumulate(theirs), powers, left=np.nan, right=np.nan)
            if np.isfinite(needed):
                print(f"direct at {power} dBm equals the two-stage position error at {needed:.1f} dBm")


if __name__ == "__main__":
    main()
