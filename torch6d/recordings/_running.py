"""Runs a batch of tracks in bounded memory."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d.filters import Belief, Track, Tracker
from torch6d.recordings._likelihood import of_links

# The most numbers that a batch's joint covariances may take, and so a piece of a longer one.
MOST_NUMBERS = 12_000_000


class Inputs(NamedTuple):
    """Each has the steps as its last batch dimension."""

    measurement: Any
    increments: Any
    dt: Tensor
    active: Tensor | None = None


class Run(NamedTuple):
    track: Track  # ``[track, S]``; of the pose alone, if it ran in pieces
    states: dict[str, Tensor]  # the extra states' means


def _part(value: Any, piece: slice, is_pose: bool = False) -> Any:
    if isinstance(value, list):
        return [_part(each, piece) for each in value]
    if value is None:
        return None
    return value[..., piece, :] if is_pose and isinstance(value, Tensor) else value[..., piece]


def state_size(tracker: Tracker, prior: Belief) -> int:
    return tracker.predict.augment(prior).joint_covariance.shape[-1]  # type: ignore[operator]


def pieces(tracker: Tracker, prior: Belief, inputs: Inputs, *, whole: bool = False) -> Iterator[Track]:
    """The track from priors ``[track]``, a stretch of time after another."""
    steps = inputs.dt.shape[-1]
    length = steps if whole else max(1, MOST_NUMBERS // (len(prior) * state_size(tracker, prior) ** 2))
    for start in range(0, steps, length):
        piece = slice(start, start + length)
        measurement, increments = _part(inputs.measurement, piece), _part(inputs.increments, piece, True)
        track = tracker(
            prior, measurement, increments, dt=_part(inputs.dt, piece), active=_part(inputs.active, piece)
        )
        last = track[:, -1]
        prior = last._with(last._pose.clone(), last.joint_covariance.clone())
        yield Track._of(track, of_links(track.diagnostics))


def run(tracker: Tracker, prior: Belief, inputs: Inputs, *, whole: bool = False) -> Run:
    """Unless it must be ``whole``, a track too large to hold keeps the pose's covariance alone."""
    tracks, states = [], []
    for track in pieces(tracker, prior, inputs, whole=whole):
        states.append({name: track.state(name) for name in track.states})
        if track.batch_shape[-1] == inputs.dt.shape[-1]:
            return Run(track, states[0])
        tracks.append(Track._of(Belief(track.pose, track.covariance.clone()), track.diagnostics))
    joined = {name: torch.cat([piece[name] for piece in states], 1) for name in states[0]}
    return Run(Track._zip(tracks, lambda parts, _: torch.cat(parts, 1)), joined)
