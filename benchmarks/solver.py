"""``python -m benchmarks.solver``: ``Tracker.solve`` beside GTSAM's optimum, and on a track ten times as long."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import gtsam
import numpy as np
import torch
from torch import Tensor

import torch6d as t6

ANCHORS = np.array([[12.0, 10, 3], [-11, 9, 0.5], [-10, -12, 4], [13, -9, 1]])
PRIOR_STD, ODOMETRY_STD, RANGE_STD = [0.3] * 3 + [0.1] * 3, [0.02] * 3 + [0.01] * 3, 0.1


class Ranging(NamedTuple):
    """Odometry, and one range at a time to the anchors in turn."""

    start: Any  # pypose.SE3 [track]
    increments: Any  # pypose.SE3 [track, step]
    ranges: Tensor  # [track, step]

    @classmethod
    def drawn(cls, tracks: int, steps: int, seed: int = 0) -> "Ranging":
        random = np.random.default_rng(seed)

        def noise(std: list[float], *shape: int) -> Tensor:
            return torch.from_numpy(random.normal(0, std, (*shape, 6)))

        twists = noise([0.01] * 6, tracks, steps) + torch.tensor([0.1, 0, 0, 0, 0, 0.02])
        pose = first = t6.lie.pose_from_euler([0, -5, 1.5]) @ t6.lie.exp(noise([0.1] * 6, tracks))
        truth = torch.stack([(pose := pose @ step).translation() for step in t6.lie.exp(twists).unbind(1)], 1)
        ranges = (truth - torch.from_numpy(ANCHORS[np.arange(steps) % 4])).norm(dim=-1)
        return cls(
            first @ t6.lie.exp(noise(PRIOR_STD, tracks)),
            t6.lie.exp(twists) @ t6.lie.exp(noise(ODOMETRY_STD, tracks, steps)),
            ranges + torch.from_numpy(random.normal(0, RANGE_STD, ranges.shape)),
        )

    def ours(self) -> tuple[t6.Tracker, tuple[Any, ...]]:
        tracker = t6.Tracker(
            t6.Odometry(ODOMETRY_STD), t6.ChannelUpdate(t6.lie.pose_from_euler(ANCHORS.tolist()), gate=None)
        )
        heard = torch.arange(self.ranges.shape[1])[:, None] % 4
        paths = t6.ChannelMeasurement.from_angles(
            range_m=self.ranges[..., None], range_std=RANGE_STD, anchor=heard
        )
        prior = t6.Belief(self.start, torch.tensor(PRIOR_STD, dtype=torch.float64).square().diag())
        return tracker, (prior, paths, self.increments)

    def graph(
        self, track: int, guess: Any, anchor_stds: Sequence[float] = (1e-6,) * 4
    ) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
        """GTSAM's, from first values ``pypose.SE3`` ``[step]``. Its twists have the rotation first."""
        first, step = (gtsam.noiseModel.Diagonal.Sigmas(np.roll(std, 3)) for std in (PRIOR_STD, ODOMETRY_STD))
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        by_range = gtsam.noiseModel.Isotropic.Sigma(1, RANGE_STD)
        values.insert(0, start := gtsam.Pose3(self.start[track].matrix().numpy()))
        graph.addPriorPose3(0, start, first)
        for k, anchor in enumerate(ANCHORS):
            values.insertPoint3(gtsam.symbol("a", k), anchor)
            graph.addPriorPoint3(
                gtsam.symbol("a", k), anchor, gtsam.noiseModel.Isotropic.Sigma(3, anchor_stds[k])
            )
        rows = zip(
            self.increments[track].matrix().numpy(),
            self.ranges[track].tolist(),
            guess.matrix().numpy(),
            strict=True,
        )
        for t, (increment, distance, pose) in enumerate(rows):
            graph.add(gtsam.BetweenFactorPose3(t, t + 1, gtsam.Pose3(increment), step))
            graph.add(gtsam.RangeFactor3D(t + 1, gtsam.symbol("a", t % 4), distance, by_range))
            values.insert(t + 1, gtsam.Pose3(pose))
        return graph, values


def optimum(
    graph: gtsam.NonlinearFactorGraph, values: gtsam.Values, tolerance: float | None = None
) -> gtsam.Values:
    options = gtsam.LevenbergMarquardtParams()
    if tolerance:
        options.setRelativeErrorTol(tolerance)
        options.setAbsoluteErrorTol(tolerance)
    return gtsam.LevenbergMarquardtOptimizer(graph, values, options).optimize()


def positions(values: gtsam.Values) -> Tensor:
    return torch.from_numpy(gtsam.utilities.extractPose3(values)[1:, 9:])


def _best(work: Callable[[], Any], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def _long(steps: int) -> None:
    """Print the time of a solve on one track, and the memory (bytes) that it adds at its peak."""
    tracker, given = Ranging.drawn(1, 100).ours()
    tracker.solve(*given)
    tracker, given = Ranging.drawn(1, steps).ours()
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = _peak_memory()
    click.echo(f"{_best(lambda: tracker.solve(*given), 3)} {_peak_memory() - before}")


def _peak_memory() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def _with_marginals(graph: gtsam.NonlinearFactorGraph, values: gtsam.Values, steps: int) -> list[Any]:
    marginals = gtsam.Marginals(graph, optimum(graph, values))
    return [marginals.marginalCovariance(step + 1) for step in range(steps)]


@click.command()
@click.option("--steps", type=int, hidden=True, help="Only solve one track of this length.")
def main(steps: int | None) -> None:
    if steps is not None:
        return _long(steps)
    problem = Ranging.drawn(64, 300)
    tracker, given = problem.ours()
    filtered, solved = tracker(*given), tracker.solve(*given)

    def graphs() -> list[tuple[gtsam.NonlinearFactorGraph, gtsam.Values]]:
        return [problem.graph(track, filtered.pose[track]) for track in range(64)]

    built = graphs()
    best = torch.stack([positions(optimum(*each, 1e-10)) for each in built])
    for name, track in (("smoother", tracker.smooth(filtered, problem.increments)), ("solve", solved)):
        distance = (track.position - best).square().sum(-1).mean().sqrt()
        click.echo(f"{name}: {1e3 * distance:.3g} mm from GTSAM's optimum")
    ours = _best(lambda: tracker.solve(*given))
    click.echo(
        f"solve, with its filter and covariances: {ours:.3f} s, {int(solved.iterations.max())} iterations"
    )
    for name, work in (
        ("its optimiser alone, from our filter's track", lambda: [optimum(*each) for each in built]),
        ("with building its graphs", lambda: [optimum(*each) for each in graphs()]),
        ("with its marginal covariances too", lambda: [_with_marginals(*each, 300) for each in graphs()]),
    ):
        theirs = _best(work, 2)
        click.echo(f"GTSAM, {name}: {theirs:.2f} s, {theirs / ours:.1f} times as long")
    command = [sys.executable, "-m", "benchmarks.solver", "--steps"]
    short, long = (
        np.array(subprocess.check_output([*command, n]).split(), float) for n in ("10000", "100000")
    )
    by_time, by_memory = long / short
    click.echo(f"100,000 steps: {long[0]:.2f} s and {long[1] / 1e6:.0f} MB")
    return click.echo(
        f"that is {by_time:.1f} times the time of 10,000 steps, and {by_memory:.1f} times the memory"
    )


if __name__ == "__main__":
    main()
