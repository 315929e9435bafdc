"""Filters and smooths a whole recording in bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._record import concatenated, replaced
from torch6d._solve import Status
from torch6d.filters import Belief, Track, Tracker
from torch6d.filters._belief import as_belief, as_track, state_means
from torch6d.filters._chains import of_first_layer
from torch6d.filters._layers import augmented
from torch6d.filters._solver import Chain, Problem, Trajectory
from torch6d.filters._tracker import read_inputs
from torch6d.recordings._model._steps import Inputs
from torch6d.recordings._tuning import TUNING


class Run(NamedTuple):
    track: Track  # ``[track, S]``; of the pose alone, if it ran in pieces
    states: dict[str, Tensor]  # the extra states' means


def state_size(tracker: Tracker, prior: Belief) -> int:
    return augmented(tracker.predict, prior).joint_covariance.shape[-1]


def pieces(tracker: Tracker, prior: Belief, inputs: Inputs, *, whole: bool = False) -> Iterator[Track]:
    """The track from priors ``[track]``, a stretch of time after another."""
    steps = len(inputs.dt)
    length = steps if whole else max(1, TUNING.most_numbers // (len(prior) * state_size(tracker, prior) ** 2))
    for start in range(0, steps, length):
        own = inputs if length >= steps else inputs.during(slice(start, start + length))
        track = tracker(prior, own.measurement, own.increments, dt=own.dt)
        prior = as_belief(track[:, -1])
        yield as_track(track, of_first_layer(track.diagnostics))


def run(tracker: Tracker, prior: Belief, inputs: Inputs, *, whole: bool = False) -> Run:
    """Unless it must be ``whole``, a track too large to hold keeps the pose's covariance alone."""
    tracks, states = [], []
    for track in pieces(tracker, prior, inputs, whole=whole):
        states.append(state_means(track))
        if track.batch_shape[-1] == len(inputs.dt):
            return Run(track, states[0])
        tracks.append(as_track(Belief(track.pose, track.covariance.clone()), track.diagnostics))
    means = {name: torch.cat([each[name] for each in states], 1) for name in states[0]}
    return Run(concatenated(tracks, 1), means)


def _problem(tracker: Tracker, prior: Belief, inputs: Inputs) -> Problem:
    with unchecked():
        chain = Chain(tracker, read_inputs(tracker, prior, *inputs))
    return Problem(lambda _: [chain])


def solve(
    tracker: Tracker, prior: Belief, loose: Belief | None, inputs: Inputs, filtered: Track, guess: Trajectory
) -> tuple[Track, bool]:
    """The most probable track ``[S]``, and whether it is near the optimum. A ``loose`` prior gives the covariances.

    A long one is solved in overlapping windows, each from the filter's belief.
    """
    steps, parts, converged = len(inputs.dt), [], True
    length = max(2, TUNING.most_numbers // (8 * filtered.joint_covariance.shape[-1] ** 2))
    for start in range(0, steps, length := steps if steps < 2 * length else length):
        stop = min(start + length + length // 8, steps)
        own = inputs if length == steps else inputs.during(slice(start, stop))
        problem = _problem(tracker, as_belief(filtered[start - 1]) if start else prior, own)
        first = problem.point([Trajectory(*[part[:, start : stop + 1] for part in guess])])
        found = problem.solve(first, 3 * TUNING.iterations, TUNING.tolerance * (stop - start))
        if found.status != Status.CONVERGED:  # it will do if the optimum lies within the track's own spread
            left = problem.follow(found.point, problem.posterior(found.point, moments=False))[1]
            converged &= bool(left < stop - start)
        posterior = (_problem(tracker, loose, own) if loose and not start else problem).posterior(found.point)
        pose, extras = (part[0, 1:] for part in found.point.tracks[0])
        solved = {"pose": pose, "extras": extras, "covariance": posterior.chains[0].covariances()[0]}
        parts.append(replaced(filtered[start:stop], **solved)[:length])
    return concatenated(parts, 0), converged
