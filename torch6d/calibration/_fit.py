"""Solves for groups of a site's unknowns, and keeps those that help on the part that is held back."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from torch6d.calibration._part import Part
from torch6d.calibration._unknowns import GEOMETRY, GROUPS, LEVER_ARMS, PATTERNS, as_unknowns, priors
from torch6d.filters._solver import Point, Problem
from torch6d.recordings._input._site import Noise, Site
from torch6d.recordings._tuning import TUNING


class Solved(NamedTuple):
    """The free unknowns are in one vector, in SI units."""

    site: Site
    places: dict[str, Tensor]  # each entry's in that vector, or −1
    mean: Tensor
    spread: Tensor  # of their priors
    information: Tensor  # [1 + n, 1 + n]: the data's χ² at a change ``d`` is ``[1, d]·information·[1, d]``

    @property
    def covariance(self) -> Tensor:
        return torch.linalg.inv(self.information[1:, 1:] + self.spread.pow(-2).diag())

    def stds(self, name: str) -> Tensor:
        """Zero for the entries that are held."""
        return torch.cat([self.covariance.diagonal().sqrt(), self.mean.new_zeros(1)])[self.places[name]]

    def without(self, dropped: Tensor) -> Tensor:
        """The change that makes these entries zero, and the others as probable as they can then be."""
        change = -self.mean * dropped
        normal = (self.information[1:, 1:] + self.spread.pow(-2).diag())[~dropped]
        slope = self.information[1:, 0] + self.mean / self.spread**2
        change[~dropped] = torch.linalg.solve(normal[:, ~dropped], -slope[~dropped] - normal @ change)
        return change


def _problem(
    parts: Sequence[Part], site: Site, spread: dict[str, Tensor], moves: bool = True
) -> tuple[Problem, Point, float]:
    """Errors that last say less than new ones. Narrower priors come to the same as less weight on the data."""
    worth = min(part.worth for part in parts)

    def build(values: dict[str, Tensor]) -> list:
        return [part.chain(replace(site, values=values)) for part in parts]

    unknowns = as_unknowns(site, {name: std * worth**0.5 for name, std in spread.items()})
    problem = Problem(build, unknowns, keep_slopes=True) if moves else Problem(build, given=site.values)
    return problem, problem.point([part.trajectory for part in parts], site.values), worth


def solve(parts: Sequence[Part], site: Site, spread: dict[str, Tensor], *, moves: bool = True) -> Solved:
    """For the unknowns that have a ``spread``, from those in ``site``; unless it ``moves``, for the track alone."""
    site = replace(site, values={name: value * (spread[name] > 0) for name, value in site.values.items()})
    for _ in range(3):  # the noise and the outliers change with the fit
        problem, point, worth = _problem(parts, site, spread, moves)
        point, before = problem.solve(point, TUNING.iterations // 2, 1 / worth).point, parts[0].model
        if moves:
            site = replace(site, values={name: value.cpu() for name, value in problem.values(point).items()})
            information = problem.posterior(point, moments=False).information.cpu()
        for part, trajectory in zip(parts, point.tracks, strict=True):
            part.adopt(site, trajectory)
        if parts[0].model.range > 0.8 * before.range and parts[0].model.angle > 0.8 * before.angle:
            break
    if not moves:
        problem, point, worth = _problem(parts, site, spread)
        information = problem.posterior(point, moments=False).information.cpu()
    mean, std = (
        torch.cat([values[name][spread[name] > 0] for name in spread]) for values in (site.values, spread)
    )
    units = torch.cat([std.new_ones(1), std * worth**0.5])
    numbered = problem.named(1 + torch.arange(len(std)).double())
    places = {name: each.long() - 1 for name, each in numbered.items()}
    ranges, angles = (Noise(*np.max([part.noise[kind] for part in parts], 0).tolist()) for kind in range(2))
    information = worth * information / units / units[:, None]
    return Solved(replace(site, noise=(ranges, angles)), places, mean, std, information)


def _agreeing(found: Solved, fixed: Sequence[int]) -> list[int]:
    """The most anchors, and at least three, that can all stand as listed. They then fix the frame."""
    own = [row[row >= 0] for row in torch.cat([found.places[name] for name in GROUPS[GEOMETRY]], -1)]
    free, covariance = [index for index, row in enumerate(own) if len(row)], found.covariance

    def excess(anchors: Collection[int]) -> float:
        index = torch.cat([own[anchor] for anchor in anchors])
        squared = found.mean[index] @ torch.linalg.solve(covariance[index][:, index], found.mean[index])
        return float(squared) / (2 * chdtri(len(index), 1e-3))

    seeds = list(islice(combinations(free, max(3 - len(fixed), 1)), TUNING.most_triples))
    if not seeds or excess(best := min(seeds, key=excess)) > 1:
        return list(fixed)
    while rest := [(*best, anchor) for anchor in free if anchor not in best]:
        if excess(larger := min(rest, key=excess)) > 1:
            break
        best = larger
    return sorted([*fixed, *best])


def _helpful(found: Solved, tested: Solved, groups: Sequence[str], held: Sequence[int]) -> tuple[str, ...]:
    """The groups that together predict the held-back part best, where each must earn its place."""

    def misfit(kept: Sequence[str]) -> float:
        dropped = torch.ones(len(found.mean) + 1, dtype=torch.bool)
        for name in [name for group in kept for name in GROUPS[group]]:
            dropped[found.places[name]] = False
        for name in GROUPS[GEOMETRY]:
            dropped[found.places[name][list(held)]] = True
        change = torch.cat([found.mean.new_ones(1), found.without(dropped[:-1])])
        return float(change @ tested.information @ change)

    misfits = {kept: misfit(kept) for count in range(len(groups) + 1) for kept in combinations(groups, count)}
    cost = max(2 * TUNING.state_cost, TUNING.helpful_share * min(misfits.values()))
    best = min(misfits, key=lambda kept: misfits[kept] + cost * len(kept))
    # A pattern can stand in for a lever arm where the pose is known, but not in a tracker that must find it.
    return tuple(each for each in groups if each in best or (each == LEVER_ARMS and PATTERNS in best))


class Calibrated(NamedTuple):
    trained: Site  # on the first parts alone
    final: Solved
    groups: dict[str, str]  # what became of each
    held: list[int]  # the anchors that stay as listed


def calibrate(first: Sequence[Part], rest: Sequence[Part], site: Site, fixed: Sequence[int]) -> Calibrated:
    """From each recording's first part and its rest. One linearisation of each tells every set of groups' worth."""
    samples = [part.sample for part in first]
    spread = priors(site, samples, fixed)
    shown = [group for group, names in GROUPS.items() if any(spread[name].any() for name in names)]
    found = solve(first, site, spread)
    held = list(fixed) if samples[0].truth else _agreeing(found, fixed)
    kept = _helpful(found, solve(rest, found.site, spread, moves=False), shown, held)
    names = [name for group in kept for name in GROUPS[group]]
    narrower = {name: std * (name in names) for name, std in priors(site, samples, held).items()}
    is_same = all(torch.equal(spread[name], narrower[name]) for name in spread)
    trained = found if is_same else solve(first, found.site, narrower)
    fates = {k: "kept" if k in kept else "does not help" if k in shown else "cannot be shown" for k in GROUPS}
    return Calibrated(trained.site, solve([*first, *rest], trained.site, narrower), fates, held)
