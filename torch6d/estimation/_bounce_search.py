"""Finds the poses, and the labels of the paths, that explain one epoch's direct paths and single bounces."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import dot, matvec
from torch6d._record import pad_right
from torch6d.estimation._bounce_fit import BounceFit, Evidence, Hypothesis, fit_points, residuals, rows_of
from torch6d.estimation._bounce_seeds import Seeds, rotation_seeds, triangle_seeds, triangulate
from torch6d.estimation._pose_fit import TWIN_MARGIN, WRONG_SIDE_COST
from torch6d.estimation._seeds import level
from torch6d.lie import _se3 as se3
from torch6d.radio._kinds import COSINES
from torch6d.radio._residuals import on_wrong_side

# A direct path and a bounce between two planar arrays can be read in 16 ways.
MOST_SOLUTIONS = 16
_MOST_TRIANGLES = 32
# A path is left out beyond this χ² for each degree of freedom. A direct path also earns this much for each value
# that a scatterer would take up, since one on the line of sight fits it just as well.
_GATE = 10.0
# Orders solutions that fit equally: as given, behind the anchor's array, behind the device's, and on both sides.
_MIRROR_COSTS, _MIXED_COST = (0.01, 0.02), 0.04
_ROUGH_TOLERANCE, _TOLERANCE = 1e-2, 1e-9


class Solutions(NamedTuple):
    found: Hypothesis  # [n]
    status: Tensor  # [n], the solver's
    snapshot: Tensor  # [n]
    rows: Tensor  # [snapshot, solution] among the n, the best first; the best again past the count
    counts: Tensor  # [snapshot]


def aliases(paths: Evidence) -> Tensor:
    """``[n, link, candidate, candidate]``: pairs that are two readings of one path near end-fire."""
    keys = torch.stack([paths.parameters[..., 0], paths.root.square().sum((-2, -1))], -1)
    same = (keys[..., None, :] == keys[..., None, :, :]).all(-1) & (paths.kind == COSINES).any(-1)[..., None]
    return same & ~torch.eye(same.shape[-1], dtype=torch.bool, device=same.device)


def _ranked(cost: Tensor, snapshot: Tensor, snapshots: int, most: int) -> tuple[Tensor, Tensor]:
    """Each snapshot's cheapest rows ``[snapshot, ≤ most]`` in order, and which of those exist."""
    order = cost.argsort(stable=True)
    order = order[snapshot[order].argsort(stable=True)]
    counts = torch.bincount(snapshot, minlength=snapshots)[:, None]
    place = torch.arange(min(most, max(counts.flatten().tolist(), default=1)), device=cost.device)
    exists = place < counts
    return order[torch.where(exists, counts.cumsum(0) - counts + place, 0)], exists


class BounceSearch(NamedTuple):
    fit: BounceFit
    planar: bool
    height: float | None
    max_iterations: int

    def _costs(self, paths: Evidence, squared: Tensor, dof: Tensor) -> Tensor:
        """Against leaving each path out. A vague path fits many poses, so its fit earns little."""
        as_bounce = dof.minimum(paths.bounce_dof)
        readings = 2 * math.log(2) * (paths.kind == COSINES).sum(-1)
        earned = (paths.log_odds * as_bounce - readings).maximum(as_bounce) + _GATE * (dof - as_bounce)
        return self.fit.losses(squared, dof)[0] - earned

    def _place(self, paths: Evidence, guess: Hypothesis, *, every_side: bool) -> tuple[Tensor, Tensor]:
        """Every path's scatterer, and its squared residual."""
        points, miss = triangulate(paths, guess.pose, guess.bias)
        guess = guess._replace(direct=torch.zeros_like(guess.direct))
        nearest = torch.take_along_dim(points, pad_right(miss.argmin(-1), 2), -2)[..., 0, :]
        if not every_side:
            return fit_points(paths, guess._replace(points=nearest), 1)
        starts = [
            guess.points,
            *torch.where(miss.isfinite()[..., None], points, nearest[..., None, :]).unbind(-2),
        ]
        tried = [fit_points(paths, guess._replace(points=start), 1) for start in starts]
        points, squared = (torch.stack(column) for column in zip(*tried, strict=True))
        least, best = squared.min(0)
        return torch.take_along_dim(points, best[None, ..., None], 0)[0], least

    def _label(self, paths: Evidence, guess: Hypothesis, *, every_side: bool, gated: bool) -> Hypothesis:
        """At this pose, at most one direct path on each link, and bounces; ``gated`` leaves out what fits neither."""
        points, squared = self._place(paths, guess, every_side=every_side)
        as_bounce = self._costs(paths, squared, paths.bounce_dof)
        straight = residuals(paths, guess._replace(direct=torch.ones_like(guess.direct))).squared
        as_direct, bounced = self._costs(paths, straight, paths.rank), paths.bounce_dof > 0
        if gated and self.fit.loss != "none":
            bounced = bounced & (squared < _GATE * paths.bounce_dof)
            as_bounce, as_direct = (
                as_bounce * bounced,
                as_direct.where(straight < _GATE * paths.rank, torch.inf),
            )
        # A path that cannot serve as a bounce is direct, however poorly it fits, until it is gated.
        wanted = (paths.rank > 0) & as_direct.isfinite() & ((as_direct < as_bounce) | ~bounced)
        best = torch.where(wanted, as_direct, torch.inf).argmin(-1, keepdim=True)
        order = torch.arange(wanted.shape[-1], device=best.device)
        direct = wanted & (order == best)
        rank = torch.where(direct, -torch.inf, as_bounce).argsort(dim=-1, stable=True).argsort(dim=-1)
        second_reading = (aliases(paths) & (rank[..., None] > rank[..., None, :])).any(-1)
        return guess._replace(points=points, direct=direct, bounced=bounced & ~direct & ~second_reading)

    def _cost(self, paths: Evidence, guess: Hypothesis) -> Tensor:
        found, dof = residuals(paths, guess), guess.dof(paths)
        wrong_side = on_wrong_side(paths.parameters, paths.kind, paths.parameters - found.expected)
        cost = self._costs(paths, found.squared, dof) + WRONG_SIDE_COST * (wrong_side & (dof > 0))
        open_side = (paths.kind >= COSINES) & (dof > 0)[..., None]
        flipped = paths.parameters[..., 1::3] * found.expected[..., 1::3] < 0
        behind, ahead = ((open_side & each).any(-2) for each in (flipped, ~flipped))
        order = behind * (cost.new_tensor(_MIRROR_COSTS) + _MIXED_COST * ahead)
        return (cost.sum((1, 2)) + order.sum((1, 2))).nan_to_num(torch.inf)

    def _start(self, paths: Evidence, seeds: Seeds) -> Hypothesis:
        paths = rows_of(paths, seeds.snapshot)
        pose, unlabelled = level(seeds.pose, self.height) if self.planar else seeds.pose, paths.rank < 0
        guess = Hypothesis(
            pose, seeds.bias, torch.zeros_like(paths.parameters[..., :3]), unlabelled, unlabelled
        )
        return self._label(paths, guess, every_side=False, gated=False)

    def _seeds(self, paths: Evidence, given: Seeds) -> Seeds:
        groups = [given, rotation_seeds(paths, self.fit.free, planar=self.planar)]
        triangles = triangle_seeds(paths, ranges_are_biased=bool(self.fit.free[6]))
        if len(triangles.snapshot):
            cost = self._cost(rows_of(paths, triangles.snapshot), self._start(paths, triangles))
            rows, exists = _ranked(cost, triangles.snapshot, len(paths.rank), _MOST_TRIANGLES)
            groups.append(rows_of(triangles, rows[exists]))
        return Seeds(*map(torch.cat, zip(*groups, strict=True)))

    @torch.no_grad()
    def solutions(self, paths: Evidence, given: Seeds) -> Solutions:
        """Descend from ``given``, which has a seed for each snapshot, and from seeds of its own."""
        seeds, snapshots = self._seeds(paths, given), len(paths.rank)
        guess, snapshot, paths = self._start(paths, seeds), seeds.snapshot, rows_of(paths, seeds.snapshot)
        # The robust loss first draws the pose to what agrees with it. Only then can a gate judge the paths.
        for gated in (False, True):
            guess = self.fit.descend(paths, guess, self.max_iterations, _ROUGH_TOLERANCE).point
            guess = self._label(paths, guess, every_side=True, gated=gated)
        last = self.fit.descend(paths, guess, self.max_iterations, _TOLERANCE)
        guess = last.point

        cost = self._cost(paths, guess)
        rows, kept = _ranked(cost, snapshot, snapshots, 4 * MOST_SOLUTIONS)
        kept = kept & (cost[rows] < cost[rows[:, :1]] + TWIN_MARGIN)
        poses, information = guess.pose[rows], self.fit.information(paths, guess)[rows]
        for better in range(int(kept.any(0).sum()) - 1):
            gap = se3.local(poses[:, better, None], poses[:, better + 1 :])
            repeats = dot(gap, matvec(information[:, better, None], gap)) <= 1
            kept[:, better + 1 :] &= ~(repeats & kept[:, better, None])
        kept[:, 0] = True
        kept = kept & (kept.cumsum(-1) <= MOST_SOLUTIONS)
        count, place = kept.sum(-1), torch.arange(MOST_SOLUTIONS, device=rows.device)
        index = (count.cumsum(0) - count)[:, None] + place * (place < count[:, None])
        return Solutions(
            rows_of(guess, rows[kept]), last.status[rows[kept]], snapshot[rows[kept]], index, count
        )
