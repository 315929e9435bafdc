"""Compares a track with the truth, matched by time."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d.filters import Belief
from torch6d.io import Trajectory
from torch6d.io._times import format_seconds
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip
from torch6d.simulation._statistics import Errors

_TOLERANCE_NS = 10_000_000  # as in evo, so that both give one figure


class Match(NamedTuple):
    epochs: Tensor
    truth: Tensor
    note: str | None

    def errors(self, track: Belief, planar: bool) -> Errors:
        return Errors.of_track(track[self.epochs], self.truth, planar=planar)


def _neighbours(stamps: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    after = torch.searchsorted(among, stamps)
    return (after - 1).clamp(min=0), after.clamp(max=len(among) - 1)


def _nearest(stamps: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    before, after = _neighbours(stamps, among)
    nearest = torch.where(stamps - among[before] <= among[after] - stamps, before, after)
    close = ((among[nearest] - stamps).abs() <= _TOLERANCE_NS).nonzero()[:, 0]
    return close, nearest[close]


def match_truth(time_ns: Tensor, truth: Trajectory) -> Match:
    """Pair the sparser series' stamps with the other's nearest. Where few pair up, interpolate the truth."""
    poses, stamps = strip(truth.pose), truth.time_ns
    epochs, rows = (
        _nearest(time_ns, stamps) if len(time_ns) <= len(stamps) else _nearest(stamps, time_ns)[::-1]
    )
    before, after = _neighbours(time_ns, stamps)
    gap = stamps[after] - stamps[before]
    inside = ((gap > 0) & (gap <= 3 * stamps.diff().median())).nonzero()[:, 0] if len(stamps) > 1 else epochs
    if 2 * len(epochs) >= min(len(inside), len(stamps)) and len(epochs):
        partly = f"{len(epochs):,} of {len(time_ns):,} epochs have a true pose within 10 ms; errors count only those."
        return Match(epochs, poses[rows], partly if len(epochs) < len(time_ns) else None)
    if len(inside) == 0:
        spans = [
            f"{format_seconds(int(times[0]))} to {format_seconds(int(times[-1]))} s"
            for times in (stamps, time_ns)
        ]
        raise ValueError(f"--truth runs from {spans[0]}, and shares no time with the track's {spans[1]}")
    start, share = poses[before[inside]], (time_ns - stamps[before])[inside].double() / gap[inside]
    between = se3.retract(start, share[:, None] * se3.local(start, poses[after[inside]]))
    return Match(
        inside, between, f"The truth is on other stamps, and is interpolated at {len(inside):,} epochs."
    )
