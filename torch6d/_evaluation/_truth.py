"""Compares a track with the truth, matched by time."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from torch6d._evaluation._errors import Errors
from torch6d._linalg import mahalanobis_squared
from torch6d._stamps import usual_step
from torch6d.filters import Belief
from torch6d.filters._belief import pose_of
from torch6d.io import Trajectory
from torch6d.io._times import format_seconds
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap

_TOLERANCE_NS = 10_000_000  # as in evo, so that both give one figure
_AS_GOOD = 1.25  # a misfit within this factor of the least does not tell two offsets apart
_KNOWN_ROTATION = 0.3**2  # rad², summed over the axes


class Match(NamedTuple):
    epochs: Tensor
    truth: Tensor
    note: str | None
    has_orientation: bool = True

    def errors(self, track: Belief, planar: bool) -> Errors:
        paired = track[self.epochs]
        if self.has_orientation:
            return Errors.of_track(paired, self.truth, planar=planar)
        axes, offset = 2 if planar else 3, self.truth[..., :3] - paired.position
        in_body = se3.so3.rotate(se3.so3.inverse(pose_of(paired)[..., 3:]), offset)
        nees = mahalanobis_squared(paired.covariance[..., :axes, :axes], in_body[..., :axes]) / axes
        unknown, defined = torch.full_like(nees, math.nan), torch.ones_like(nees, dtype=torch.bool)
        return Errors(offset.square().sum(-1), unknown, nees, defined)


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
    inside = (
        ((gap > 0) & (gap <= 3 * usual_step(stamps.diff(), 1e9))).nonzero()[:, 0]
        if len(stamps) > 1
        else epochs
    )
    if 2 * len(epochs) >= min(len(inside), len(stamps)) and len(epochs):
        partly = (
            f"{len(epochs):,} of {len(time_ns):,} epochs have a true pose within 10 ms; errors count only those."
            if len(time_ns) <= len(stamps)
            else f"{len(epochs):,} of {len(stamps):,} true poses are each paired with the nearest of "
            f"{len(time_ns):,} epochs, within 10 ms; errors count only those pairs."
        )
        return Match(
            epochs, poses[rows], partly if len(epochs) < len(time_ns) else None, truth.has_orientation
        )
    if len(inside) == 0:
        spans = [
            f"{format_seconds(int(times[0]))} to {format_seconds(int(times[-1]))} s"
            for times in (stamps, time_ns)
        ]
        raise ValueError(
            f"--truth runs from {spans[0]}, and shares no time with the track's {spans[1]}; "
            "see --truth-offset and --truth-time-unit"
        )
    start, share = poses[before[inside]], (time_ns - stamps[before])[inside].double() / gap[inside]
    between = se3.retract(start, share[:, None] * se3.local(start, poses[after[inside]]))
    return Match(
        inside,
        between,
        f"The truth is on other stamps, and is interpolated at {len(inside):,} epochs.",
        truth.has_orientation,
    )


def _best_rotation(products: np.ndarray) -> np.ndarray:
    """The rotation that takes vectors b nearest to vectors a, from Σ a bᵀ. Never a mirror, even if they are flat."""
    left, _, right = np.linalg.svd(products)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def _time_offset(time_ns: Tensor, track: Belief, truth: Trajectory, frame: bool) -> tuple[int, str]:
    """The offset (ns) with the least mean distance between the positions, and a remark if others fit as well."""
    from scipy.optimize import minimize_scalar

    times, stamps = ((series - series[0]).numpy() / 1e9 for series in (time_ns, truth.time_ns))
    if min(len(times), len(stamps)) < 3:
        raise ValueError("--truth-offset auto needs at least 3 epochs and 3 true poses")
    positions, true = track.position.detach().cpu().double().numpy(), strip(truth.pose)[:, :3].numpy()
    # The shorter series is sampled, so that its samples fall in the overlap.
    series = [(times, positions), (stamps, true)]
    sign = 1 if times[-1] <= stamps[-1] else -1
    (short_times, short), (long_times, long) = series[::sign]
    chosen = np.unique(np.linspace(0, len(short) - 1, 400).astype(int))
    short_times, short = short_times[chosen], short[chosen]

    def misfit(shift: float) -> float:
        at = short_times - sign * shift
        shared = (at >= 0) & (at <= long_times[-1])
        if shared.sum() < max(3, len(at) / 2):
            return 1e30
        ours, theirs = short[shared], np.stack([np.interp(at[shared], long_times, axis) for axis in axes], -1)
        if frame:
            ours, theirs = ours - ours.mean(0), theirs - theirs.mean(0)
            theirs = theirs @ _best_rotation(ours.T @ theirs).T
        return float(np.linalg.norm(ours - theirs, axis=-1).mean())

    # A shift counts from equal first stamps. Clocks that overlap are likely to be nearly right.
    axes, start = np.ascontiguousarray(long.T), int(time_ns[0]) - int(truth.time_ns[0])
    expected = -start / 1e9 if -stamps[-1] < -start / 1e9 < times[-1] else 0.0
    grid = np.union1d(np.linspace(-stamps[-1], times[-1], 3001), expected + np.arange(-100, 101) * 0.05)
    costs = np.array([misfit(shift) for shift in grid])
    dips = 1 + np.flatnonzero((costs[1:-1] <= costs[:-2]) & (costs[1:-1] <= costs[2:]) & (costs[1:-1] < 1e30))
    if not len(dips):
        raise ValueError("--truth-offset auto finds no offset at which the truth covers enough of the track")
    nearest = dips[np.argsort(np.abs(grid[dips] - expected))[:5]]
    fits = [
        minimize_scalar(misfit, bounds=grid[[dip - 1, dip + 1]], options={"xatol": 1e-5})
        for dip in np.union1d(dips[np.argsort(costs[dips])[:20]], nearest)
    ]
    enough = _AS_GOOD * min(costs.min(), *[fit.fun for fit in fits]) + 1e-4
    refined = [fit for fit in fits if fit.fun <= enough]
    alternatives = np.array([*grid[costs <= enough], *[fit.x for fit in refined]])
    shift, remark = min(refined, key=lambda fit: fit.fun).x if refined else grid[costs.argmin()], ""
    if np.ptp(alternatives) > 1:
        shift = (
            expected
            if misfit(expected) <= enough
            else min(
                [fit.x for fit in refined] or alternatives,
                key=lambda alternative: abs(alternative - expected),
            )
        )
        low, high = start / 1e9 + alternatives.min(), start / 1e9 + alternatives.max()
        remark = f" The route does not settle it: some from {low:+.2f} to {high:+.2f} s fit about as well."
    return start + round(shift * 1e9), remark


def _into_frame(time_ns: Tensor, track: Belief, truth: Trajectory) -> Trajectory:
    match = match_truth(time_ns, truth)
    paired = track[match.epochs]
    ours, theirs = (poses.detach().cpu().double().numpy() for poses in (pose_of(paired), match.truth))
    centres = ours[:, :3].mean(0), theirs[:, :3].mean(0)
    here, there = ours[:, :3] - centres[0], theirs[:, :3] - centres[1]
    rotation, remark = _best_rotation(here.T @ there), ""

    # A route that is no wider than the track's errors leaves the turn about its line open.
    variances, directions = np.linalg.eigh(there.T @ there / len(there))
    noise = np.square(here - there @ rotation.T).sum(-1).mean() + 1e-12 * (1 + variances[2])
    if variances[1] < noise:
        spread = paired.covariance[..., 3:, 3:].diagonal(dim1=-2, dim2=-1).sum(-1)
        by_orientation = truth.has_orientation and float(spread.median()) < _KNOWN_ROTATION
        turns = Rotation.from_quat(ours[:, 3:]) * Rotation.from_quat(theirs[:, 3:]).inv()
        hint = turns.as_matrix().mean(0) if by_orientation else np.diag([1e-3, 1e-3, 1.0])
        is_straight = variances[2] >= noise
        line = directions[:, 2]
        rotation = _best_rotation(hint + 1e6 * is_straight * np.outer(rotation @ line, line))
        remark = (
            f" The route is {'straight' if is_straight else 'one point'}, within the track's errors, so "
            f"{'the orientations settle the turn' if by_orientation else 'the vertical is kept'}."
        )
    turn, shift = Rotation.from_matrix(rotation), centres[0] - rotation @ centres[1]
    poses = strip(truth.pose).numpy()
    turned = (turn * Rotation.from_quat(poses[:, 3:])).as_quat() if truth.has_orientation else poses[:, 3:]
    moved = np.concatenate([poses[:, :3] @ rotation.T + shift, turned], -1)
    note = (
        f"The truth is moved onto the track: turned by {math.degrees(turn.magnitude()):.1f}°, which tilts it by "
        f"{math.degrees(math.acos(np.clip(rotation[2, 2], -1, 1))):.1f}°, and then shifted by "
        f"({', '.join(f'{part:z.3f}' for part in shift)}) m. Errors leave out whatever such a move explains.{remark}"
    )
    return replace(truth, pose=wrap(torch.from_numpy(moved)), notes=(*truth.notes, note))


def align_truth(
    time_ns: Tensor, track: Belief, truth: Trajectory, *, time_offset: float | str = 0.0, frame: bool = False
) -> Trajectory:
    """The truth on the track's clock and in its frame, with notes on what was done.

    Args:
        time_offset: seconds to add to the truth's stamps, or ``"auto"`` for those that fit the track best.
        frame: whether to turn and shift the truth, without scaling, so that it fits the track best.
    """
    if time_offset == "auto":
        offset, remark = _time_offset(time_ns, track, truth, frame)
        remark = f", which fits the track best.{remark}"
    elif isinstance(time_offset, str) or not abs(time_offset + int(truth.time_ns[0]) / 1e9) < 2**62 / 1e9:
        raise ValueError(
            f"time_offset must be 'auto', or seconds that keep the stamps in range; got {time_offset!r}"
        )
    else:
        offset, remark = round(time_offset * 1e9), "."
    if time_offset:
        note = f"The truth's stamps are moved by {offset / 1e9:+z.3f} s{remark}"
        truth = replace(truth, time_ns=truth.time_ns + offset, notes=(*truth.notes, note))
    return _into_frame(time_ns, track, truth) if frame else truth
