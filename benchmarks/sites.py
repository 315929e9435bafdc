"""``python -m benchmarks.sites``: ``torch6d track`` on random sites, beside a solve that is told their true noise."""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import torch

import torch6d as t6
from benchmarks.verdicts import WRONG_SIGMAS
from examples.sites import Site, random_site
from torch6d.recordings import track_file


class Outcome(NamedTuple):
    status: str
    error: float  # horizontal RMSE of the smoothed track (m)
    told: float  # the same, of the solve that is told
    nees: float  # horizontal, of the filtered track


def told_error(site: Site, folder: Path) -> float:
    """It knows the noise, the blockage's share and median, the offsets' spread and the start; and sets out from the
    true track. Its process noise is fitted."""
    recording = t6.io.read_paths(folder / "paths.csv", t6.io.read_anchors(folder / "anchors.csv"))
    truth = t6.io.read_trajectory(folder / "truth.tum").pose
    speed = float((truth.translation().diff(dim=0).norm(dim=-1) / recording.dt[1:]).max()) + 0.01
    layers: list[torch.nn.Module] = [
        t6.WorldVelocity([0.2 * speed] * 2 + [0, 0], planar=True, initial_std=[speed] * 3)
    ]
    if site.offset_std:
        count = len(site.scene.anchors)
        layers.append(t6.RandomWalk("range_bias", [0.0] * count, initial_std=[site.offset_std] * count))
    loss = t6.Blockage(site.blocked_share, site.excess) if site.blocked_share else "none"
    update = t6.ChannelUpdate(recording.anchors.pose, gate=None, loss=loss, max_iterations=5)
    tracker = t6.Tracker(t6.PredictionChain(*layers), update)
    prior = t6.Belief(truth[0], torch.tensor([1, 1] + [1e-6] * 4).double().diag())
    paths = recording.measurement(range_std=site.noise)
    start = t6.Belief(truth, prior.covariance.expand(len(truth), 6, 6))
    for name, place in tracker(prior, paths, dt=recording.dt).states.items():
        zeros = torch.zeros(place.stop - place.start).double()
        start = start.with_state(name, zeros, (zeros + 1).diag())
    levels = {next(k for k in tracker.state_dict() if k.endswith("noise.initial_std")): 2.0}
    with warnings.catch_warnings(action="ignore"):  # nothing measures the orientation
        found = tracker.solve(prior, paths, dt=recording.dt, start=start, noise_levels=levels)
    errors = (found.position - truth.translation())[len(truth) // 20 :, :2]
    return float(errors.square().sum(-1).mean().sqrt())


def judge(seed: int, clean: bool) -> Outcome:
    site = random_site(seed, clean)
    with tempfile.TemporaryDirectory() as place:
        site.scene.write(folder := Path(place))
        found = track_file(
            folder / "paths.csv", folder / "anchors.csv", truth=folder / "truth.tum", smooth=True
        )
        told = told_error(site, folder)
    error, nees = found.errors["smoothed"]["horizontal_rmse_m"], found.errors["filtered"]["horizontal_nees"]
    codes = ", ".join(finding.code for finding in found.verdict.findings if finding.status != "good")
    click.echo(
        f"{seed}: {site}: {found.verdict.status} ({codes}), {error:.3f} m, told {told:.3f} m, NEES {nees:.2f}"
    )
    return Outcome(found.verdict.status, error, told, nees)


@click.command()
@click.option("--sites", default=100, help="How many of each kind.")
@click.option("--first-seed", default=0)
@click.option(
    "--kind", "kinds", type=click.Choice(["varied", "clean"]), multiple=True, default=["varied", "clean"]
)
def main(sites: int, first_seed: int, kinds: list[str]) -> None:
    for kind in kinds:
        outcomes = [judge(seed, kind == "clean") for seed in range(first_seed, first_seed + sites)]
        status, error, told, nees = map(np.array, zip(*outcomes, strict=True))
        ratio, is_good = error / told, status == "good"
        click.echo(
            f"{kind}: {is_good.sum()} of {sites} good, {(is_good & (nees > WRONG_SIGMAS**2)).sum()} of them wrong and "
            f"{(is_good & (nees > 6)).sum()} with a NEES over 6; median error {np.median(error):.3f} m, told "
            f"{np.median(told):.3f} m; their ratio has a geometric mean of {np.exp(np.log(ratio).mean()):.2f} and is "
            f"over 2 on {(ratio > 2).sum()}; NEES at 10, 50, 90%: {np.percentile(nees, [10, 50, 90]).round(2)}"
        )


if __name__ == "__main__":
    main()
