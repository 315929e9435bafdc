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

from torch6d._checks import check_choice, check_count, unchecked
from torch6d._engine import kernel_policy, piece_size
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
from torch6d.simulation._statistics import Statistics, score_track

# Each source's routine, and how many steps of it a CPU takes at once.
_SOURCES = {
    "pose": (evaluate_poses, 100_000),
    "channel": (evaluate_channels, 20_000),
    "iq": (evaluate_iq, 4_000),
}
# About the memory that a step of a run needs, and what each of its links adds (bytes).
_STEP_BYTES, _LINK_BYTES = 3_000, {"pose": 500, "channel": 4_000, "iq": 20_000}
_MOST_CPU_BYTES = 2**29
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

    def _fetched(self) -> "Study":
        """On the host. Our trackers run without checks, which would each wait for the device, so faults show here."""
        estimators, bounds = (
            {name: found._fetched() for name, found in part.items()}
            for part in (self.estimators, self.bounds)
        )
        for name, found in estimators.items():
            if not found._sums[:2].isfinite().all():
                raise FloatingPointError(
                    f"the errors of {name!r} are not finite; look at the scenario's power and noise, "
                    "and at any learned noise"
                )
        return Study(estimators, bounds, wrap(strip(self.example).cpu()), self.backend)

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
        if name in outcome.estimators:
            raise ValueError(
                f"trackers has the name {name!r}, which is one of ours: {', '.join(outcome.estimators)}"
            )
        track = tracker(motion.prior, measured, motion.increments, dt=motion.dt)
        if not isinstance(track, Belief) or track.batch_shape != motion.clock.shape:
            raise ValueError(
                f"tracker {name!r} must give a Track or a Belief of batch shape {list(motion.clock.shape)}"
            )
        outcome.estimators[name] = score_track(track, motion.truth)


def _usual_chunk(scenario: Scenario, source: str, device: torch.device) -> int:
    scene = scenario.scene
    run_bytes = scenario.steps * (_STEP_BYTES + scenario._links * _LINK_BYTES[source])
    if source == "iq":  # one step's samples, and the work on them
        run_bytes += 100 * scenario._links * scene.transmissions * scene.subcarriers
    return piece_size(
        device, min(_SOURCES[source][1] // scenario.steps, _MOST_CPU_BYTES // run_bytes), run_bytes
    )


def _total(parts: list[Study]) -> list[Study]:
    """Their sum, if there are any."""
    return [reduce(Study.__add__, parts)] if parts else []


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
    backend: str = "auto",
) -> Study:
    """Run every estimator on a scenario, in chunks.

    In a ``torch.distributed`` group the processes share the chunks, and each gets the result. That depends
    on the seed alone, up to rounding.

    Args:
        source: what the receiver hands over: ``"pose"``, ``"channel"`` or ``"iq"``.
        learned: a ``learning.NoiseModel`` for the trackers to use; the scenario's noise stays the truth.
        chunk_runs: how many runs a process holds in memory at once; by default, what suits the device.
        state_dir: a folder that keeps the totals every few seconds. The same call then goes on from them.
        progress: is told how many runs are done.
        trackers: your own by name, to stand beside ours. Each is called as a ``Tracker`` is, with what ours get:
            ``tracker(prior, measurements, increments, dt=dt)``. For ``"iq"`` those are the estimated paths.
        backend: ``"reference"`` runs every stage in plain PyTorch, to check the kernels or to time them.
    """
    check_choice("source", source, list(_SOURCES))
    check_choice("backend", backend, ("auto", "reference"))
    check_count("seed", seed, least=0)
    if check_count("runs", runs) > MAX_RUNS:
        raise ValueError(f"runs must be at most {MAX_RUNS:,}, got {runs:,}")
    if learned is not None:
        scenario = scenario.replace(unknown_velocity=isinstance(learned.motion, ConstantVelocity))
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if _is_shared() else (0, 1)
    evaluate, device = _SOURCES[source][0], torch.device(device)
    usual = min(_usual_chunk(scenario, source, device), -(-runs // ranks))
    chunk = usual if chunk_runs is None else check_count("chunk_runs", chunk_runs)
    file = (
        state_file(Path(state_dir), scenario, runs, source, seed, learned, *(trackers or {}).items())
        if state_dir and rank == 0
        else None
    )
    scenario = scenario.replace(scene=scenario.scene.to("cpu"))  # reading its values must not wait for a GPU

    def chunk_of(own: range) -> Study:
        with unchecked(), kernel_policy("never" if backend == "reference" else "always"):
            outcome = evaluate(scenario, Streams(seed, own, device), learned, backend)
        _add_own(outcome, trackers or {})
        estimators, bounds = (
            {name: Statistics._of(scores) for name, scores in part.items()} for part in outcome[:2]
        )
        return Study(estimators, bounds, wrap(outcome.example), outcome.backend)

    found = _from_every_process(Study._from_state(load_state(file)) if file and file.exists() else None)
    done, saved_at = found[0].runs if found else 0, time.monotonic()
    queued: list[Study] = []  # totals that are still on the device
    while done < runs:
        if own := range(runs)[done + rank * chunk :][:chunk]:
            queued = _total([*queued, chunk_of(own)])
        done = min(runs, done + ranks * chunk)
        is_due = bool(file) and time.monotonic() - saved_at > _SAVE_EVERY_S
        if is_due or done == runs or ranks > 1 or device.type == "cpu":
            found, queued = _total(found + _from_every_process(queued[0]._fetched() if queued else None)), []
        if file and (is_due or done == runs):
            save_state(file, found[0]._state())
            saved_at = time.monotonic()
        if progress:
            progress(done)
    return found[0]
