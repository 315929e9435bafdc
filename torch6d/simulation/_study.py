"""Monte Carlo studies, in chunks of runs."""

from collections.abc import Callable
from dataclasses import dataclass

import pypose as pp
import torch

from torch6d._checks import check_count
from torch6d.lie._boundary import wrap
from torch6d.simulation._pose_source import evaluate_poses
from torch6d.simulation._random import Streams
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import Statistics

_STEPS_IN_CHUNK = 100_000


@dataclass(frozen=True, eq=False)
class Study:
    """Each estimator's errors, the posterior bound, the first run's track, and the path that ran."""

    estimators: dict[str, Statistics]
    posterior: Statistics
    example: pp.LieTensor
    backend: str


@torch.no_grad()
def run_study(
    scenario: Scenario, runs: int = 100, *, seed: int = 0, progress: Callable[[int], None] | None = None
) -> Study:
    """Run every estimator on a scenario. ``progress`` is told how many runs are done."""
    check_count("seed", seed, least=0)
    chunk, totals = max(1, _STEPS_IN_CHUNK // scenario.steps), {}  # type: ignore[var-annotated]
    for start in range(0, check_count("runs", runs), chunk):
        outcome = evaluate_poses(scenario, Streams(seed, range(start, min(start + chunk, runs))))
        if start == 0:
            example = outcome.example
        for name, errors in outcome.errors.items():
            totals[name] = totals[name] + Statistics._of(errors) if start else Statistics._of(errors)
        if progress:
            progress(min(start + chunk, runs))
    posterior = totals.pop("posterior")
    return Study(totals, posterior, wrap(example), outcome.backend)
