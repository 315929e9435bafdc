"""Fits the density of the ranges' errors, by how well it predicts each range from all the others."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torch6d._linalg import LOG_2PI
from torch6d.filters._solver import Posterior
from torch6d.radio._blockage import log_densities
from torch6d.recordings._model._hyperparameters import Blocking
from torch6d.recordings._tuning import TUNING

_STEP = 1e-5  # of the finite differences
_thread_pools = cache(ThreadpoolController)


class HeldOut(NamedTuple):
    """For some of the ranges ``[n]``, in metres: each less what the track says of it without it."""

    error: Tensor
    spread: Tensor  # the variance of that prediction
    noise: Tensor  # the variance of a direct path's
    distance: Tensor
    total: int  # how many ranges there are

    @property
    def reach(self) -> float:
        """The median distance."""
        return max(float(self.distance.median()), 1e-3)

    @classmethod
    def of(cls, posterior: Posterior) -> "HeldOut":
        """The paths are the first sensor of its only chain."""
        measured, smoothed = posterior.chains[0].swept.factors.measured, posterior.chains[0].smoothed
        own = measured.residuals[0]
        assert own.ranges is not None and smoothed.residual_variances is not None
        links, size = own.values.shape[-2:]
        rows = slice(0, links * size, size)
        weight, residuals = measured.weights[0, :, rows], smoothed.residuals[0, :, rows]
        root, distance = (part.expand(own.values.shape[:-1]).reshape(weight.shape) for part in own.ranges)
        left = smoothed.residual_variances[0, :, rows] - residuals[..., 1:].square().sum(-1)
        kept = ((root * weight > 0) & (left > 1e-6) & residuals[..., 0].isfinite()).flatten().nonzero()[:, 0]
        order = torch.randperm(len(kept), generator=torch.Generator().manual_seed(0))
        some = kept[order[: TUNING.density_ranges].to(kept.device)]
        value, left, weight, root, distance = (
            part.flatten()[some].cpu() for part in (residuals[..., 0], left, weight, root, distance)
        )
        spread = (1 / left - 1).clamp(min=0) / (weight * root).square()
        return cls(value / (left * weight * root), spread, root**-2, distance, len(kept))


class Density(NamedTuple):
    factor: float  # on the direct paths' noise
    blocking: Blocking
    likelihood: float  # its logarithm
    gain: float  # of that, over the density that the fit began with


def _log_likelihood(ranges: HeldOut, x: Tensor, numbers: Tensor | None) -> Tensor:
    """``[trial]``, for ``x`` ``[trial, 4]``: the logarithm of a factor on the noise, the logit of the outliers' share,
    and an offset and a scale. Those keep heavy tails, or ranges that are all long, from speaking for blockage.
    """
    growth = ranges.distance / ranges.reach - 1
    error = ranges.error - ranges.noise.median().sqrt() * (x[:, 2:3] + x[:, 3:4] * growth)
    variance = ranges.spread + (2 * x[:, :1]).exp() * ranges.noise
    if numbers is None:
        parts = [-(error.square() / variance + variance.log() + LOG_2PI) / 2]
    else:
        parts = [*log_densities(error, variance, ranges.distance, numbers[:, None])]
    width = TUNING.outlier_width * variance.sqrt()
    share, tail = x[:, 1:2].sigmoid(), width / (math.pi * (width.square() + error.square()))
    density = (1 - share) * sum(part.clamp(min=-60).exp() for part in parts) + share * tail
    return density.log().mean(-1) * ranges.total


def _maximize(
    score: Callable[[Tensor], Tensor], start: list[float], bounds: list, count: int
) -> tuple[Tensor, float, float]:
    """Where ``score`` is largest, its value there, and at the start. One batch gives a value and its slopes."""
    steps, seen = _STEP * torch.eye(len(start) + 1, dtype=torch.float64)[:, 1:], []

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        values = -score(torch.from_numpy(point) + steps) / count
        seen.append(float(values[0]))
        return seen[-1], ((values[1:] - values[0]) / _STEP).numpy()

    options = {"maxiter": TUNING.density_iterations, "ftol": 0.02 / count}
    with _thread_pools().limit(limits=1, user_api="blas"):  # SciPy's waiting threads would starve PyTorch's
        found = minimize(
            cost, np.clip(start, *np.transpose(bounds)), jac=True, bounds=bounds, options=options
        )
    return torch.from_numpy(found.x), -found.fun * count, -seen[0] * count


def _logit(share: float) -> float:
    return math.log(share / (1 - share))


def _bounds(shifts: bool) -> list[tuple[float, float]]:
    return [(-1.6, 1.6), (-9.0, -1.0), *[(-3.0 * shifts, 3.0 * shifts)] * 2]


def symmetric_likelihood(ranges: HeldOut, shifts: bool) -> float:
    """The largest without blockage; if it ``shifts``, with any offset and scale."""
    return _maximize(
        lambda x: _log_likelihood(ranges, x, None), [0, -4, 0, 0], _bounds(shifts), ranges.total
    )[1]


def fit_density(
    ranges: HeldOut, before: Blocking | None, shifts: bool = False, most: Blocking | None = None
) -> Density:
    """The most probable with blockage.

    The hazard and the excess are fitted at the median distance, each with the share of it that grows with the distance.
    """
    reach, std = ranges.reach, float(ranges.noise.median().sqrt())
    usual = _logit(TUNING.growing_share[0])

    def numbers(x: Tensor) -> Tensor:
        sizes = torch.stack([x[:, 4], x[:, 0] + x[:, 5] + math.log(std)], -1).exp()
        growing = x[:, 6:].sigmoid()
        return torch.stack([sizes * (1 - growing), sizes * growing / reach], -1).flatten(1)

    def score(x: Tensor) -> Tensor:
        prior = ((x[:, 6:] - usual) / TUNING.growing_share[1]).square().sum(-1) / 2
        likelihood = _log_likelihood(ranges, x, numbers(x))
        return likelihood - prior * max(1, ranges.total / TUNING.independent_ranges)

    start = [-0.3, -5.0, 0, 0, -1.5, 1.6, usual, usual]
    if before:
        hazard, excess = before.hazard(reach), before.excess_at(reach)
        growing = [before.rate * reach / hazard, before.excess_rate * reach / excess]
        start = [0.0, -5.0, 0, 0, math.log(hazard), math.log(excess / std), *map(_logit, growing)]
    bounds = [
        *_bounds(shifts),
        (-7.0, math.log(max(most.hazard(reach), 1e-3) if most else TUNING.most_hazard)),
        (math.log(TUNING.least_excess), 9.0),
        *[(-5.0, 5.0)] * 2,
    ]
    x, best, first = _maximize(score, start, bounds, ranges.total)
    hazard, *rest = numbers(x[None])[0].tolist()
    return Density(math.exp(x[0]), Blocking(-math.expm1(-hazard), *rest), best, best - first)
