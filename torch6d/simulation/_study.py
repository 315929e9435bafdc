"""Monte Carlo studies, in chunks of runs."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import pypose as pp
import torch
from torch import distributed

from torch6d._checks import check_choice, check_count
from torch6d._limits import MAX_RUNS
from torch6d.filters import Belief, ConstantVelocity
from torch6d.io._text import PathLike
from torch6d.lie._boundary import strip, wrap
from torch6d.simulation._channel_source import evaluate_channels
from torch6d.simulation._iq_source import evaluate_iq
from torch6d.simulation._outcome import Outcome
from torch6d.simulation._pose_source import evaluate_poses
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import Learned
from torch6d.simulation._saved_study import load_state, save_state, state_file
from torch6d.simulation._scenario import Scenario
from torch6d.simulation._statistics import Errors, Statistics

# Each source's routine, and how many steps of it are held in memory at once.
_SOURCES = {
    "pose": (evaluate_poses, 100_000),
    "channel": (evaluate_channels, 20_000),
    "iq": (evaluate_iq, 4_000),
}
_SAVE_EVERY_S = 5.0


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

    def _state(self) -> dict[str, Any]:
        estimators, bounds = (
            {name: vars(found) for name, found in part.items()} for part in (self.estimators, self.bounds)
        )
        return {
            "estimators": estimators,
            "bounds": bounds,
            "example": strip(self.example),
            "backend": self.backend,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Study":
        estimators, bounds = (
            {name: Statistics(**found) for name, found in state[key].items()}
            for key in ("estimators", "bounds")
        )
        return cls(estimators, bounds, wrap(state["example"]), state["backend"])

    @property
    def runs(self) -> int:
        return self.bounds["posterior"].runs


def _is_shared() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def _from_every_process(study: Study | None) -> list[Study]:
    if not _is_shared():
        return [study] if study else []
    states: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(states, study and study._state())
    return [Study._from_state(state) for state in states if state]


def _add_own(outcome: Outcome, trackers: Mapping[str, Callable[..., Belief]]) -> None:
    motion, measured = outcome.inputs
    for name, tracker in trackers.items():
        if name in outcome.errors:
            raise ValueError(
                f"trackers has the name {name!r}, which is one of ours: {', '.join(outcome.errors)}"
            )
        track = tracker(motion.prior, measured, motion.increments, dt=motion.dt)
        if not isinstance(track, Belief) or track.batch_shape != motion.clock.shape:
            raise ValueError(
                f"tracker {name!r} must give a Track or a Belief of batch shape {list(motion.clock.shape)}"
            )
        outcome.errors[name] = Errors.of_track(track, motion.truth)


@torch.no_grad()
def run_study(
    scenario: Scenario,
    runs: int = 100,
    *,
    source: str = "pose",
    seed: int = 0,
    learned: Learned | None = None,
    device: torch.device | str = "cpu",
    chunk_runs: int | None = None,
    state_dir: PathLike | None = None,
    progress: Callable[[int], None] | None = None,
    trackers: Mapping[str, Callable[..., Belief]] | None = None,
) -> Study:
    """Run every estimator on a scenario, in chunks.

    In a ``torch.distributed`` group the processes share the chunks, and each gets the result. That depends
    on the seed alone, up to rounding.

    Args:
        source: what the receiver hands over: ``"pose"``, ``"channel"`` or ``"iq"``.
        learned: a ``learning.NoiseModel`` for the trackers to use; the scenario's noise stays the truth.
        chunk_runs: how many runs a process holds in memory at once.
        state_dir: a folder that keeps the totals every few seconds. The same call then goes on from them.
        progress: is told how many runs are done.
        trackers: your own by name, to stand beside ours. Each is called as a ``Tracker`` is, with what ours get:
            ``tracker(prior, measurements, increments, dt=dt)``. For ``"iq"`` those are the estimated paths.
    """
    check_choice("source", source, list(_SOURCES))
    check_count("seed", seed, least=0)
    if check_count("runs", runs) > MAX_RUNS:
        raise ValueError(f"runs must be at most {MAX_RUNS:,}, got {runs:,}")
    if learned is not None:
        scenario = scenario.replace(unknown_velocity=isinstance(learned.motion, ConstantVelocity))
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if _is_shared() else (0, 1)
    evaluate, steps = _SOURCES[source]
    usual = max(1, min(steps // scenario.steps, -(-runs // ranks)))
    chunk = usual if chunk_runs is None else check_count("chunk_runs", chunk_runs)
    file = (
        state_file(Path(state_dir), scenario, runs, source, seed, learned, *(trackers or {}).items())
        if state_dir and rank == 0
        else None
    )
    scenario = scenario.replace(scene=scenario.scene.to(device))

    found, saved_at = (
        _from_every_process(Study._from_state(load_state(file)) if file and file.exists() else None),
        time.monotonic(),
    )
    while (done := found[0].runs if found else 0) < runs:
        own, study = range(runs)[done + rank * chunk :][:chunk], None
        if own:
            outcome = evaluate(scenario, Streams(seed, own, device), learned)
            _add_own(outcome, trackers or {})
            estimators, bounds = (
                {name: Statistics._of(errors) for name, errors in part.items()} for part in outcome[:2]
            )
            study = Study(estimators, bounds, wrap(outcome.example.cpu()), outcome.backend)
        found = [reduce(Study.__add__, found + _from_every_process(study))]
        if file and (found[0].runs == runs or time.monotonic() - saved_at > _SAVE_EVERY_S):
            save_state(file, found[0]._state())
            saved_at = time.monotonic()
        if progress:
            progress(found[0].runs)
    return found[0]
