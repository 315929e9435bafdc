"""Noise levels that maximise the evidence, by the fixed-point rule of MacKay, and of Fellner and Schall.

A level's variance is multiplied by what the smoothed noise shows of it, over what it is expected to show.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d.filters._solver._chain import Chain, Trajectory
from torch6d.filters._solver._linear import Marginals, Posterior
from torch6d.filters._solver._problem import Point, Problem

# The rule moves a process noise only part of the way, so steps in one direction grow, up to this factor.
_MOST_MOMENTUM = 6.0
_LARGEST_STEP = math.log(5)  # of a level in one round
# Sensors' noise is at most this many times what the median residual says, so that outliers cannot hold it up.
_TIMES_MEDIAN = 1.5
# A row whose weight has a smaller root is an outlier, and says nothing of the noise: about four deviations off.
_INLIER_WEIGHT = 0.77
_MEDIAN_SQUARE = 0.455  # of a standard normal


class Level(NamedTuple):
    """A standard deviation, or a factor on one, with a log-normal prior.

    Args:
        median, spread: of the prior; the spread is that of the logarithm.
        in_motion, in_sensors: which models depend on it.
        least, most: its bounds.
    """

    median: Tensor
    spread: float
    in_motion: bool = True
    in_sensors: bool = True
    least: float = 0.0
    most: float = math.inf


def _shown(level: Level, doubled: Chain, track: Trajectory, own: Marginals) -> Tensor:
    """``[2]``: the sum of squares that a level shows, and its expectation. ``doubled`` has twice its variance."""
    (_, dynamics, measured), smoothed = own.swept.factors, own.smoothed
    assert smoothed.costate_covariance is not None and smoothed.residual_variances is not None
    found = dynamics.noise.new_zeros(2)
    if level.in_motion:
        part = doubled.dynamics(track).noise - dynamics.noise
        squares = (smoothed.costates @ part * smoothed.costates).sum((0, 1, 3))
        found += torch.stack([squares[0], (part * smoothed.costate_covariance).sum() - squares[1:].sum()])
    if level.in_sensors:
        other = doubled.measured(track, measured.choices)
        before, after = (each.rows.square().sum(-1) + each.values.square() for each in (measured, other))
        direct = torch.ones_like(before) if measured.direct is None else measured.direct
        is_inlier = measured.weights > _INLIER_WEIGHT * direct.sqrt()
        share = torch.where(is_inlier & (after > 0), before / after - 1, 0.0)
        squares = smoothed.residuals.square()
        expected = (smoothed.residual_variances - squares[..., 1:].sum(-1)).clamp(min=1e-9) * direct
        shown, total = (share * squares[..., 0]).sum(), (share * expected).sum()
        if (is_own := share * direct > 0.5).any() and any(
            each.loss != "none" or each.gate for each in doubled.sensors
        ):
            median = (squares[..., 0] / expected)[is_own].median() / _MEDIAN_SQUARE
            shown = shown.minimum(_TIMES_MEDIAN**2 * median * total)
        found += torch.stack([shown, total])
    return found


def _best_step(shown: Tensor, expected: Tensor, offset: Tensor, spread: float) -> tuple[Tensor, Tensor]:
    """The change of a level's logarithm, which lies ``offset`` from its prior's; and the gain in log-posterior."""
    steps = torch.linspace(-_LARGEST_STEP, _LARGEST_STEP, 641, dtype=shown.dtype, device=shown.device)
    prior = ((offset + steps).square() - offset.square()) / (2 * spread**2)
    gains = -shown * (-2 * steps).expm1() / 2 - expected.clamp(min=0) * steps - prior
    return steps[gains.argmax()], gains.max()


@torch.no_grad()
def fit_noise(
    problem: Problem,
    point: Point,
    levels: Mapping[str, Level],
    rounds: int,
    tolerance: float,
    refit: Callable[[Posterior, dict[str, Tensor]], tuple[dict[str, Tensor], float]] | None = None,
) -> tuple[Point, Posterior, bool]:
    """Fit the levels among ``problem.given``, and follow them with the track.

    Also gives the last round's posterior, and whether the levels settled.

    Args:
        tolerance: the gain in log-posterior below which a round is the last.
        refit: takes a round's posterior and new levels, and gives them with others that it fits, and its own gain.
    """
    entries = [(name, index) for name in levels for index in range(problem.given[name].numel())]
    momentum, last = dict.fromkeys(entries, 1.0), dict.fromkeys(entries, 0.0)
    damping = 0.0
    for _ in range(rounds):
        fit = problem.fit(point)
        posterior, values = problem.posterior(point, fit), problem.given | problem.values(point)
        new, gain = {name: values[name].clone() for name in levels}, 0.0
        for name, index in entries:
            level, doubled, now = levels[name], values[name].clone(), values[name].flatten()[index]
            doubled.view(-1)[index] *= math.sqrt(2)
            parts = zip(problem.build(values | {name: doubled}), point.tracks, posterior.chains, strict=True)
            shown = torch.stack([_shown(level, *part) for part in parts]).sum(0)
            offset = (now / level.median.expand_as(doubled).flatten()[index]).log()
            if not (now > 0 and shown.isfinite().all()):
                continue
            step, own = (float(each) for each in _best_step(shown[0], shown[1], offset, level.spread))
            goes_on = step * last[name, index] > 0 and abs(step) > abs(last[name, index]) / 4
            momentum[name, index] = min(2 * momentum[name, index], _MOST_MOMENTUM) if goes_on else 1.0
            last[name, index] = step
            step = max(-_LARGEST_STEP, min(step * momentum[name, index], _LARGEST_STEP))
            new[name].view(-1)[index] = (now * math.exp(step)).clamp(level.least, level.most)
            gain += own * momentum[name, index] * bool(new[name].view(-1)[index] != now)
        if refit:
            new, more = refit(posterior, new)
            gain += more
        point, damping, progress = problem.improve(point, fit, posterior, damping)
        problem.given = problem.given | new
        if max(gain, progress / 20) < tolerance:
            return point, posterior, True
    return point, posterior, False
