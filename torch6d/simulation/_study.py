"""Monte Carlo studies, in chunks of runs."""

from collections.abc import Callable
from dataclasses import dataclass

import pypose as pp
import torch

from torch6d._checks import check_choice, check_count
from torch6d.filters import ConstantVelocity
from torch6d.lie._boundary import wrap
from torch6d.simulation._channel_source import evaluate_channels
from torch6d.simulation._iq_source import evaluate_iq
from torch6d.simulation._pose_source import evaluate_poses
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import Learned
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import Statistics

# Each source's routine, and how many steps of it are held in memory at once.
_SOURCES = {
    "pose": (evaluate_poses, 100_000),
    "channel": (evaluate_channels, 20_000),
    "iq": (evaluate_iq, 4_000),
}


@dataclass(frozen=True, eq=False)
class Study:
    """Each estimator's errors; the ``"posterior"`` and ``"snapshot"`` bounds; the first run's track."""

    estimators: dict[str, Statistics]
    bounds: dict[str, Statistics]
    example: pp.LieTensor
    backend: str

    def __add__(self, other: "Study") -> "Study":
        pairs = (self.estimators, other.estimators), (self.bounds, other.bounds)
        estimators, bounds = (
            {name: found + theirs[name] for name, found in ours.items()} for ours, theirs in pairs
        )
        return Study(estimators, bounds, self.example, self.backend)


@torch.no_grad()
def run_study(
    scenario: Scenario,
    runs: int = 100,
    *,
    source: str = "pose",
    seed: int = 0,
    learned: Learned | None = None,
    progress: Callable[[int], None] | None = None,
) -> Study:
    """Run every estimator on a scenario.

    Args:
        source: what the receiver hands over: ``"pose"``, ``"channel"`` or ``"iq"``.
        learned: a ``learning.NoiseModel`` for the trackers to use; the scenario's noise stays the truth.
        progress: is told how many runs are done.
    """
    check_choice("source", source, list(_SOURCES))
    check_count("seed", seed, least=0)
    if learned is not None:
        scenario = scenario.replace(unknown_velocity=isinstance(learned.motion, ConstantVelocity))
    evaluate, steps = _SOURCES[source]
    chunk, total = max(1, steps // scenario.steps), None
    for start in range(0, check_count("runs", runs), chunk):
        outcome = evaluate(scenario, Streams(seed, range(start, min(start + chunk, runs))), learned)
        estimators, bounds = (
            {name: Statistics._of(errors) for name, errors in part.items()} for part in outcome[:2]
        )
        study = Study(estimators, bounds, wrap(outcome.example.cpu()), outcome.backend)
        total = study if total is None else total + study
        if progress:
            progress(min(start + chunk, runs))
    assert total is not None
    return total
