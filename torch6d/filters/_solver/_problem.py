"""Chains and the unknowns that they share, as a problem for Levenberg-Marquardt."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import diagonal, dot
from torch6d._solve import Options, Solution, either, minimize
from torch6d.filters._solver._chain import Chain, Trajectory
from torch6d.filters._solver._linear import Factors, Posterior, Slopes, solve_linear

# Up to this damping a step is Gauss-Newton's own, which saves six rows at each step.
_NO_DAMPING = 1e-5
# Below this decrease the cost's own approximations could decide, so a step is judged by its slope too.
_SMALL_DECREASE = 1.0
_GROWTH, _MOST_TRIALS = 100.0, 3


@dataclass(frozen=True)
class Unknown:
    """A constant with a Gaussian prior. Its Jacobians are finite differences of the models.

    Args:
        mean, std: of the prior. An entry whose ``std`` is 0 is held.
        in_motion, in_sensors: which models depend on it.
        by_link: ``[link]``, the one index along its first dimension that each link depends on. All of them can then
            move in one difference.
        step: of the differences, in its own units; by default, as small as rounding allows.
    """

    mean: Tensor
    std: Tensor
    in_motion: bool = True
    in_sensors: bool = True
    by_link: Tensor | None = None
    step: float | None = None


class Point(NamedTuple):
    """The costates λ give each step's process noise as ``Q·λ``, so the cost needs no inverse of a singular ``Q``."""

    tracks: list[Trajectory]
    costates: list[Tensor]  # [B, T, n]
    unknowns: Tensor  # [1, unknown], in units of their priors


class _Fit(NamedTuple):
    cost: Tensor  # −2 log-posterior, of each track or of them all
    chains: Sequence[Chain]
    factors: list[Factors]


def _mixed(chosen: Tensor, point: Point, other: Point) -> Point:
    """Track by track, where they share no unknowns."""
    tracks, costates = either(chosen, point[:2], other[:2])
    return Point(tracks, costates, point.unknowns)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _motion_cost(factors: Factors, costates: Tensor) -> Tensor:
    """``eᵀQ⁻¹e`` for defects ``e`` near ``Q·λ``, as an augmented Lagrangian."""
    _, noise, defect = factors.dynamics
    expected, variances = _times(noise, costates), diagonal(noise)
    usual = variances.mean(1, keepdim=True)
    blocks = usual[..., :6].unflatten(-1, (2, 3)).amax(-1).repeat_interleave(3, -1)
    scale = variances + torch.cat([blocks, usual[..., 6:]], -1)
    penalty = torch.where(scale > 0, (defect - expected).square() / scale, 0.0)
    return (costates * (2 * defect - expected) + penalty).sum((1, 2))


class Problem:
    """Tracks are solved each by itself, unless they share unknowns or are of several chains.

    Args:
        build: gives the chains for the values of the ``unknowns``, and of any others in ``given``.
        keep_slopes: differentiate by the unknowns only once, which will do where they act almost linearly.
    """

    def __init__(
        self,
        build: Callable[[dict[str, Tensor]], Sequence[Chain]],
        unknowns: Mapping[str, Unknown] | None = None,
        given: Mapping[str, Tensor] | None = None,
        *,
        keep_slopes: bool = False,
    ) -> None:
        self.build, self.unknowns, self.given = build, dict(unknowns or {}), dict(given or {})
        self._keeps_slopes = keep_slopes
        self._free = {name: (each.std.expand_as(each.mean) > 0) for name, each in self.unknowns.items()}
        self.count = sum(int(free.sum()) for free in self._free.values())
        self._slopes: tuple[Any, list[Slopes | None]] | None = None
        self._built: tuple[dict[str, Tensor], Sequence[Chain]] | None = None
        self._last: Posterior | None = None

    def named(self, vector: Tensor) -> dict[str, Tensor]:
        """A vector over the free entries, laid out as the unknowns are, with zeros for those that are held."""
        parts = vector.split([int(free.sum()) for free in self._free.values()]) if self._free else ()
        pairs = zip(self._free.items(), parts, strict=True)
        return {name: part.new_zeros(free.shape).masked_scatter(free, part) for (name, free), part in pairs}

    def values(self, point: Point) -> dict[str, Tensor]:
        shifts = self.named(point.unknowns[0]).items()
        return {
            name: (own := self.unknowns[name]).mean + (own.std * shift).to(own.mean) for name, shift in shifts
        }

    def point(self, tracks: Sequence[Trajectory], values: Mapping[str, Tensor] | None = None) -> Point:
        """The unknowns start at these values, or else at their priors' means."""
        zero, values = tracks[0].pose.new_zeros(1, 1, 1, dtype=torch.float64), values or {}
        parts = [
            ((values.get(k, u.mean) - u.mean) / u.std)[self._free[k]].to(zero)
            for k, u in self.unknowns.items()
        ]
        point = Point(list(tracks), [zero] * len(tracks), torch.cat([zero[0, 0, :0], *parts]).detach()[None])
        return point._replace(tracks=list(map(Chain.with_last_constants, self.chains(point), tracks)))

    def chains(self, point: Point) -> Sequence[Chain]:
        if self.count or self._built is None or self._built[0] is not self.given:
            self._built = self.given, self.build(self.given | self.values(point))
        return self._built[1]

    def _total(self, parts: Sequence[Tensor], shared: Tensor) -> Tensor:
        is_joint = self.count or len(parts) > 1
        return torch.cat(list(parts)).sum(0, keepdim=True) + shared if is_joint else parts[0]

    def fit(self, point: Point, data: None = None) -> _Fit:
        chains = self.chains(point)
        factors = [
            Factors(chain.start(track), chain.dynamics(track), chain.measured(track))
            for chain, track in zip(chains, point.tracks, strict=True)
        ]
        return _Fit(self._cost(factors, point.costates, point.unknowns), chains, factors)

    @torch.no_grad()
    def _cost(self, factors: Sequence[Factors], costates: Sequence[Tensor], unknowns: Tensor) -> Tensor:
        costs = [
            own.start.values.square().sum(-1)
            + own.measured.cost
            + _motion_cost(own, each.expand_as(own.dynamics.defect))
            for own, each in zip(factors, costates, strict=True)
        ]
        return self._total(costs, unknowns.square().sum())

    def _fall(self, point: Point, fit: _Fit, trial: Point, found: _Fit) -> Tensor:
        """Of the cost, on the way to a trial. Stale costates understate the point's, so the trial's are tried too."""
        pairs = zip(fit.chains, fit.factors, found.factors, strict=True)
        parts = [chain.reweighing_cost(old.measured, new.measured) for chain, old, new in pairs]
        cost = found.cost - self._total(parts, found.cost.new_zeros(()))
        if (cost < fit.cost).all():
            return fit.cost - cost
        return fit.cost.maximum(self._cost(fit.factors, trial.costates, point.unknowns)) - cost

    def _probes(self) -> Iterator[tuple[str, Tensor, Tensor]]:
        """Each difference: its unknown, the entries that move, and the column of each link or of all."""
        first = 0
        for name, free in self._free.items():
            owners, count = self.unknowns[name].by_link, int(free.sum())
            columns = torch.full(free.shape, -1, device=free.device)
            columns[free], first = torch.arange(first, first + count, device=free.device), first + count
            table = columns.reshape(1 if owners is None else len(free), -1)
            for index, own in enumerate(table.T):
                if (own >= 0).any():
                    moves = (torch.arange(table.shape[1], device=free.device) == index) & (table >= 0)
                    yield name, moves.view_as(free), own if owners is None else own[owners]

    def _differentiate(self, point: Point, fit: _Fit) -> list[Slopes | None]:
        values, pairs = self.given | self.values(point), list(zip(fit.chains, point.tracks, strict=True))
        by_link = any(each.by_link is not None for each in self.unknowns.values())
        links = [chain.links(track) if by_link else None for chain, track in pairs]
        # A last column takes what is held.
        found = [
            Slopes(
                *[
                    part.new_zeros(*part.shape, self.count + 1)
                    for part in (own.dynamics.defect, own.measured.values)
                ]
            )
            for own in fit.factors
        ]
        for name, moves, columns in self._probes():
            unknown = self.unknowns[name]
            step = unknown.step or torch.finfo(point.tracks[0].pose.dtype).eps ** 0.45
            units = torch.cat(
                [each.std.expand_as(each.mean)[self._free[k]] for k, each in self.unknowns.items()]
            )
            moved = self.build(values | {name: values[name] + step * moves.to(values[name])})
            for chain, track, base, link, slopes in zip(
                moved, point.tracks, fit.factors, links, found, strict=True
            ):
                changes = []
                if unknown.in_motion:
                    changes.append((slopes.defect, chain.dynamics(track).defect - base.dynamics.defect))
                if unknown.in_sensors:
                    changes.append(
                        (
                            slopes.values,
                            chain.measured(track, base.measured.choices).values - base.measured.values,
                        )
                    )
                for table, change in changes:
                    index = (columns if unknown.by_link is None else columns[link]).expand_as(change)
                    table.scatter_(
                        -1, index[..., None] % (self.count + 1), (change * units[index] / step)[..., None]
                    )
        return [Slopes(each.defect[..., :-1].mT, each.values[..., :-1]) for each in found]

    def slopes(self, point: Point, fit: _Fit) -> list[Slopes | None]:
        if not self.count:
            return [None] * len(point.tracks)
        if self._slopes is None or not (self._keeps_slopes or self._slopes[0] is point.unknowns):
            self._slopes = point.unknowns, self._differentiate(point, fit)
        return self._slopes[1]

    def posterior(self, point: Point, fit: _Fit | None = None, *, moments: bool = True) -> Posterior:
        """Of the problem as linearised at this point."""
        fit = fit or self.fit(point)
        return solve_linear(fit.factors, self.slopes(point, fit), point.unknowns[0], None, moments)

    def follow(self, point: Point, posterior: Posterior) -> tuple[Point, Tensor]:
        """The point after the posterior's step, and by how much that should lower the cost."""
        tracks, costates, decreases = list[Trajectory](), list[Tensor](), []
        for track, before, own in zip(point.tracks, point.costates, posterior.chains, strict=True):
            start, (_, noise, defect), measured = own.swept.factors
            step, after = own.step, own.smoothed.costates[:, :, 0]
            change = own.smoothed.residuals[..., 0].clone()
            change[..., : measured.values.shape[-1]] -= measured.values * measured.weights
            by_motion = dot(after - before, _times(noise, after) - defect).sum(1).abs()
            decreases.append(
                change.square().sum((1, 2)) + _times(start.rows, step[:, 0]).square().sum(-1) + by_motion
            )
            tracks, costates = [*tracks, track.moved(step)], [*costates, after]
        return Point(tracks, costates, point.unknowns + posterior.step), self._total(
            decreases, posterior.step.square().sum()
        )

    def step(self, point: Point, fit: _Fit, damping: Tensor, data: None = None) -> tuple[Point, Tensor]:
        is_damped = damping > _NO_DAMPING
        given = damping.double() * is_damped if is_damped.any() else None
        self._last = solve_linear(fit.factors, self.slopes(point, fit), point.unknowns[0], given, False)
        return self.follow(point, self._last)

    def _second_step(self, trial: Point, fit: _Fit, damping: Tensor) -> tuple[Point, _Fit]:
        """From a trial that has failed. A long step leaves the motion's tight constraints to second order."""
        second = self.step(trial, fit, damping)[0]
        return second, self.fit(second)

    def _slope_at(self, point: Point, fit: _Fit) -> Tensor:
        """Of the cost along the last step, at its end."""
        assert self._last is not None
        parts, shared = [], self._last.step
        by_unknowns = self._slopes[1] if self._slopes else [None] * len(fit.factors)
        for (start, dynamics, measured), own, costates, slopes in zip(
            fit.factors, self._last.chains, point.costates, by_unknowns, strict=True
        ):
            step, size = own.step, costates.shape[-1]
            defect = step[:, 1:, :size] - _times(dynamics.jacobian, step[:, :-1, :size])
            values = -_times(measured.rows, step[:, 1:])
            if slopes is not None:
                defect, values = defect + shared @ slopes.defect, values + slopes.values @ shared
            by_rows = (measured.weights.square() * measured.values * values).sum((1, 2))
            parts.append(
                by_rows + (costates * defect).sum((1, 2)) + dot(start.values, _times(start.rows, step[:, 0]))
            )
        return 2 * self._total(parts, dot(point.unknowns[0], shared))

    def _keep(
        self, state: Solution, point: Point, fit: _Fit, predicted: Tensor
    ) -> tuple[Tensor, Point, _Fit]:
        better = self._fall(state.point, state.fit, point, fit) > 0
        is_small = predicted < _SMALL_DECREASE
        if (is_small & ~better & ~state.done).any():
            better = better | (is_small & (self._slope_at(point, fit) < 2 * predicted))
        better = better & ~state.done
        if (fails := ~(better | is_small | state.done) & fit.cost.isfinite()).any():
            second, second_fit = self._second_step(point, fit, state.damping)
            mends = fails & (self._fall(state.point, state.fit, second, second_fit) > 0)
            if mends.all():
                point, fit = second, second_fit
            elif mends.any():
                point = _mixed(mends, second, point)
                fit = self.fit(point)
            better = better | mends
        if better.all() or not better.any():
            return (better, point, fit) if better.all() else (better, state.point, state.fit)
        point = _mixed(better, point, state.point)
        return better, point, fit if (better | state.done).all() else self.fit(point)

    def improve(
        self, point: Point, fit: _Fit, posterior: Posterior, damping: float
    ) -> tuple[Point, float, float]:
        """One step for a caller that has the posterior anyway; also the next damping, and by how much the cost fell."""
        trial, decrease = self.follow(point, posterior)
        if decrease.max() < _SMALL_DECREASE:
            return point, damping, 0.0
        for _ in range(_MOST_TRIALS):
            if damping > _NO_DAMPING:
                trial = self.step(point, fit, fit.cost.new_full(fit.cost.shape, damping))[0]
            fall = self._fall(point, fit, trial, found := self.fit(trial))
            if (fall <= 0).any() and damping <= _NO_DAMPING:
                trial, found = self._second_step(trial, found, 0 * fit.cost)
                fall = self._fall(point, fit, trial, found)
            if (fall > 0).all():
                return trial, damping / 3, float(fall.max())
            damping = _GROWTH * max(damping, _NO_DAMPING)
        return point, damping / _GROWTH, 0.0

    @torch.no_grad()
    def solve(self, point: Point, max_iterations: int, tolerance: float) -> Solution:
        """Descend until a step would lower the cost, which is χ², by less than the tolerance."""
        options = Options(
            max_iterations=max_iterations,
            tolerance=tolerance,
            damping=_NO_DAMPING,
            least_damping=_NO_DAMPING,
            growth=_GROWTH,
        )
        found = minimize(self, point, options, keep=self._keep)
        self._last = None
        return found
