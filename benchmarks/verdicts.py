"""``python -m benchmarks.verdicts``: the verdicts of ``torch6d track`` on random scenes, clean and with one mistake."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import click

from examples.scenes import add_mistake, random_scene
from torch6d.recordings import track_file

# A track is wrong if its horizontal error is over this many standard deviations, in the root mean square.
WRONG_SIGMAS = 3.0


class Outcome(NamedTuple):
    status: str
    is_wrong: bool
    line: str


def judge(seed: int, with_mistake: bool, mix: str | None = None) -> Outcome:
    scene = random_scene(seed, mix)
    mistake = add_mistake(scene, seed) if with_mistake else "clean"
    label = f"{seed}: {scene.mix}, {len(scene.anchors)} anchors, {scene.size:.0f} m, {mistake}"
    with tempfile.TemporaryDirectory() as place:
        scene.write(folder := Path(place))
        try:
            found = track_file(folder / "paths.csv", folder / "anchors.csv", truth=folder / "truth.tum")
        except ValueError as error:
            return Outcome("refused", False, f"{label}: {error}")
    errors, status = found.errors["filtered"], found.verdict.status
    codes = ", ".join(finding.code for finding in found.verdict.findings if finding.status != "good")
    line = f"{label}: {status} ({codes}), {errors['horizontal_rmse_m']:.2f} m, NEES {errors['horizontal_nees']:.2f}"
    return Outcome(status, errors["horizontal_nees"] > WRONG_SIGMAS**2, line)


@click.command()
@click.option("--scenes", default=100, help="How many of each kind.")
@click.option("--first-seed", default=0)
@click.option(
    "--kind", "kinds", type=click.Choice(["clean", "mistake"]), multiple=True, default=["clean", "mistake"]
)
def main(scenes: int, first_seed: int, kinds: list[str]) -> None:
    for kind in kinds:
        outcomes = []
        for seed in range(first_seed, first_seed + scenes):
            outcomes.append(judge(seed, kind == "mistake"))
            click.echo(outcomes[-1].line)
        counts = Counter(outcome.status for outcome in outcomes)
        wrong = sum(outcome.status == "good" and outcome.is_wrong for outcome in outcomes)
        click.echo(f"{kind}: {dict(counts)}; good and wrong: {wrong}")


if __name__ == "__main__":
    main()
