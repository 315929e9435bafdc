"""Fits groups of a site's unknowns, and keeps those that help on the part that is held back."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import chdtri
from torch import Tensor

from torch6d.calibration._objective import Objective
from torch6d.calibration._sample import Sample
from torch6d.calibration._unknowns import GEOMETRY, GROUPS, Unknowns, priors
from torch6d.lie import _so3 as so3
from torch6d.recordings import _settings as settings
from torch6d.recordings._site import Noise, Site

_MOST_ITERATIONS = 25
# The share by which a group must lower the errors; and without a truth, the log-likelihood that it must gain.
_LEAST_SHARE, _LEAST_GAIN = 0.02, 5.0
_LAGS, _FINE_LAGS = np.arange(-4, 5) * 0.04, np.arange(-2, 3) * 0.01  # s
_MOST_TRIPLES = 3000


class Fit(NamedTuple):
    site: Site
    groups: tuple[str, ...]
    held: tuple[int, ...]  # the anchors that stay as listed
    unknowns: Unknowns
    covariance: Tensor  # of those, in units of their priors
    weight: float  # of a measurement


def _objectives(samples: Sequence[Sample], site: Site, whole: bool) -> list[Objective]:
    return [Objective(sample, site, len(sample.pose) if whole else sample.split) for sample in samples]


def _descend(objectives: list[Objective], unknowns: Unknowns) -> tuple[Site, Tensor]:
    """L-BFGS, in coordinates in which the Gauss-Newton curvature is one."""
    first = unknowns.first()
    curvature = sum(
        [each.curvature(unknowns, first) for each in objectives], torch.eye(len(first), dtype=first.dtype)
    )
    root = torch.linalg.cholesky(curvature).inverse().mT

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            step = torch.tensor(point, requires_grad=True)
            total, slope = 0.0, 0 * step.detach()
            for each in (*objectives, None):  # one graph at a time
                vector = first + root @ step
                part = each.cost(unknowns.at(vector)) if each else vector.square().sum() / 2
                total, slope = total + float(part.detach()), slope + torch.autograd.grad(part, step)[0]
        return (total, slope.numpy()) if np.isfinite(total) and slope.isfinite().all() else (1e30, 0 * point)

    found = minimize(
        cost,
        np.zeros(len(first)),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _MOST_ITERATIONS, "gtol": 0.1, "ftol": 0, "maxls": 8},
    )
    return unknowns.at(first + root @ torch.from_numpy(found.x)), root @ root.mT


def _with_lag(samples: Sequence[Sample], site: Site, whole: bool) -> Site:
    """A lag moves samples from one step to another, so it is searched and has no gradient."""
    for offsets in (_LAGS, _FINE_LAGS):
        sites = [
            replace(site, values=site.values | {"imu_lag": site.values["imu_lag"] + offset})
            for offset in offsets
        ]
        costs = [
            sum(float(each.cost(other)) for each in _objectives(samples, other, whole)) for other in sites
        ]
        site = sites[int(np.argmin(costs))]
    return site


def fit(
    samples: Sequence[Sample],
    start: Site,
    groups: Collection[str],
    held: Collection[int],
    *,
    whole: bool = False,
) -> Fit:
    unknowns = Unknowns(start, priors(start, samples, held), groups)
    site, covariance = unknowns.at(unknowns.first()), torch.eye(len(unknowns), dtype=torch.float64)
    objectives = _objectives(samples, site, whole)
    for _ in range(3 if len(unknowns) else 0):  # the noise and the outliers change with the fit
        before = objectives[0].std
        site, covariance = _descend(objectives, unknowns)
        unknowns, objectives = Unknowns(site, unknowns.spread, groups), _objectives(samples, site, whole)
        if (objectives[0].std > 0.8 * before).all():
            break
    ranges, angles = (
        Noise(*np.max([each.noise[kind] for each in objectives], 0).tolist()) for kind in range(2)
    )
    return Fit(
        replace(site, noise=(ranges, angles)),
        tuple(groups),
        tuple(held),
        unknowns,
        covariance,
        objectives[0].weight,
    )


def _row_for(sample: Sample, site: Site) -> Tensor:
    stds = {
        group: noise.std
        for group, noise in zip((settings.RANGE, settings.ANGLE), site.noise, strict=True)
        if noise.std
    }
    return settings.changed(sample.row, stds)


def _held_loss(samples: Sequence[Sample], found: Fit) -> float:
    """Against a truth, the logarithm of the errors; else minus the log-likelihood."""
    loss = 0.0
    for sample in samples:
        row, held = _row_for(sample, found.site), slice(sample.split, None)
        device, (track, _) = sample.track(found.site, row)
        if not sample.truth:
            loss -= float(device.likelihood(track.diagnostics[held], row))
            continue
        known = sample.has_truth[held]
        pose, true = track._pose[held][known], sample.pose[held][known]
        offset = (pose - true)[:, : 2 if settings.is_on(row, settings.LEVEL) else 3]
        errors = [offset]
        if sample.has_true_orientation and (device.survey.sees_orientation or device.stream):
            errors.append(so3.log(so3.compose(so3.inverse(pose[:, 3:]), true[:, 3:])))
        loss += sum(float(error.norm(dim=-1).mean().log()) for error in errors) / len(errors) / len(samples)
    return loss


def _agreeing(found: Fit) -> tuple[int, ...]:
    """The most anchors, and at least three, that can all stand as listed. They then fix the frame."""
    unknowns = found.unknowns
    vector, places = unknowns.first(), unknowns.named(torch.arange(1, len(unknowns) + 1).double())
    own = [row[row > 0].long() - 1 for row in torch.cat([places[name] for name in GROUPS[GEOMETRY]], -1)]
    free, fixed = [index for index, row in enumerate(own) if len(row)], list(found.held)

    def excess(anchors: Collection[int]) -> float:
        index = torch.cat([own[anchor] for anchor in anchors])
        squared = vector[index] @ torch.linalg.solve(found.covariance[index][:, index], vector[index])
        return float(squared) / (2 * chdtri(len(index), 1e-3))

    seeds = list(islice(combinations(free, max(3 - len(fixed), 1)), _MOST_TRIPLES))
    if not seeds or excess(best := min(seeds, key=excess)) > 1:
        return found.held
    while rest := [(*best, anchor) for anchor in free if anchor not in best]:
        if excess(larger := min(rest, key=excess)) > 1:
            break
        best = larger
    return tuple(sorted([*fixed, *best]))


def _fit_group(samples: Sequence[Sample], last: Fit, group: str) -> Fit:
    groups, start = (*last.groups, group), last.site
    found = fit(samples, start, groups, last.held)
    if "imu_turn" in GROUPS[group]:
        found = fit(samples, _with_lag(samples, found.site, False), groups, last.held)
    if group == GEOMETRY and not samples[0].truth and (held := _agreeing(found)) != last.held:
        found = fit(samples, start, groups, held)
    return found


def choose_groups(samples: Sequence[Sample], site: Site, held: Collection[int]) -> tuple[Fit, dict[str, str]]:
    """The fit to the first parts, and what became of each group."""
    best, fates = fit(samples, site, (), held), dict[str, str]()
    loss, spread = _held_loss(samples, best), priors(site, samples, held)
    order = (
        list(GROUPS) if samples[0].truth else [GEOMETRY, *[group for group in GROUPS if group != GEOMETRY]]
    )

    def least(found: Fit) -> float:
        return _LEAST_SHARE if samples[0].truth else _LEAST_GAIN / found.weight

    for group in order:
        if not any(spread[name].any() for name in GROUPS[group]):
            fates[group] = "cannot be shown"
            continue
        found = _fit_group(samples, best, group)
        fates[group] = "does not help"
        if (its_loss := _held_loss(samples, found)) < loss - least(found):
            best, loss, fates[group] = found, its_loss, "kept"
    for group in best.groups[:-1]:  # an early one may only have stood in for a later
        without = fit(samples, best.site, [other for other in best.groups if other != group], best.held)
        if (its_loss := _held_loss(samples, without)) < loss + least(best) / 2:
            best, loss, fates[group] = without, its_loss, "does not help"
    return best, fates
