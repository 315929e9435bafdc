"""The search for one epoch's pose from several starts, and for a second pose that fits as well.

An option is one choice of a candidate on every link: the first eligible ones, the second ones, and so on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch6d._engine import EagerMachine, KernelMachine, Machine, Program, Routine, wants_kernel
from torch6d._linalg import dot, matvec
from torch6d._record import pad_right
from torch6d._solve import Options, minimize
from torch6d.estimation import _pose_fit as fitting
from torch6d.estimation import _seeds as seeds
from torch6d.estimation._pose_fit import TWIN_MARGIN, WRONG_SIDE_COST, Normal, Path, Point
from torch6d.lie import _se3 as se3
from torch6d.radio._residuals import on_wrong_side

_PATH_SHAPES = (7,), (7, 7), (2,), (), (7,), (7,)


class Model(NamedTuple):
    """What decides the kernel."""

    loss: str
    clock_bias: bool
    planar: bool
    has_height: bool


class Found(NamedTuple):
    """The best solution and its twin, or the best again."""

    point: Point  # [2, snapshot]
    option: Tensor  # [2, snapshot, link], which each link's candidate is from
    ambiguous: Tensor  # [snapshot]
    status: Tensor  # [snapshot], the solver's for the best


class _Descent(NamedTuple):
    cost: Any
    seed: Any
    point: Any
    hessian: Any  # [6, 6]
    status: Any


def _cheaper(old: Any, new: Any) -> Any:
    """Of two tuples that start with a cost; the first, if they tie."""
    is_cheaper = (new[0] < old[0]) | old[0].isnan()
    return pytree.tree_map(
        lambda a, b: torch.where(pad_right(is_cheaper, a.ndim - new[0].ndim), a, b), new, old
    )


def _plus(total: Any, term: Any) -> Any:
    return pytree.tree_map(torch.add, total, term)


def _residual(path: Path, point: Point) -> Tensor:
    return fitting.linearize(path, point)[0]


def _add_range(total: tuple[Tensor, Tensor], path: Path, pose: Tensor) -> tuple[Tensor, Tensor]:
    weight, residual = path.information[..., 0, 0], _residual(path, Point(pose, 0 * pose[..., 0]))
    return total[0] + weight * residual[..., 0], total[1] + weight


def _add_wrong_side(cost: Tensor, path: Path, residual: Tensor) -> Tensor:
    return cost + WRONG_SIDE_COST * on_wrong_side(path.parameters, path.kind, residual)


def _if_distinct(other: _Descent, best: _Descent) -> _Descent:
    gap = se3.local(best.point.pose, other.point.pose)
    return other._replace(cost=torch.where(dot(gap, matvec(best.hessian, gap)) > 1, other.cost, torch.inf))


def _twin(best: _Descent, second: _Descent) -> tuple[Tensor, _Descent]:
    ambiguous = second.cost < best.cost + TWIN_MARGIN
    return ambiguous, _cheaper(best, second._replace(cost=torch.where(ambiguous, -torch.inf, torch.inf)))


class _Links:
    """One path on each link, as a problem for ``minimize``."""

    def __init__(self, m: Machine, loss: str, path: Callable[[Any], Path], free: Any) -> None:
        self.m, self.loss, self.path, self.free, self.count = m, loss, path, free, m.size("links")

    def weigh(self, path: Path, residual: Any) -> Any:
        squared = self.m.call(fitting.squared_error, path.information, residual)
        return self.m.call(fitting.loss_and_weight, self.loss, squared, path.rank)

    def at_best_bias(self, pose: Any, clock_bias: bool) -> Point:
        m = self.m
        if not clock_bias:
            return Point(pose, m.zeros())
        sums = m.fold(
            self.count,
            lambda total, link: m.update(total, _add_range, self.path(link), pose),
            (m.zeros(),) * 2,
        )
        return Point(pose, m.call(lambda weighted, weight: weighted / weight.clamp(min=1e-30), *sums))

    def fit(self, point: Point, data: None) -> Normal:
        m = self.m

        def add(total: Normal, link: Any) -> Normal:
            path = self.path(link)
            residual, by_pose = m.call(fitting.linearize, path, point)
            terms = path.information, residual, by_pose, *self.weigh(path, residual)
            return m.update(total, lambda total, *terms: _plus(total, fitting.normal_terms(*terms)), *terms)

        return m.fold(self.count, add, Normal(m.zeros(), m.zeros(7, 7), m.zeros(7)))

    def step(self, point: Point, fit: Normal, damping: Any, data: None) -> Any:
        return self.m.call(fitting.propose, point, fit, damping, self.free)


class _Search:
    def __init__(self, m: Machine, model: Model, dtype: torch.dtype) -> None:
        self.m, self.model, self.epsilon = m, model, torch.finfo(dtype).eps
        self.links, self.options, self.seed_count = m.size("links"), m.size("options"), m.size("seed links")
        counts = [self.links * self.options] * 4 + [self.links] * 2
        self.paths = [
            m.read_rows(name, count, *shape)
            for name, count, shape in zip(Path._fields, counts, _PATH_SHAPES, strict=True)
        ]
        self.seed_links = [
            m.read_rows(f"seed {name}", self.seed_count * self.options, *shape, dtype=kind)
            for name, (shape, kind) in zip(seeds.SeedLink._fields, seeds.SEED_LINK_KINDS, strict=True)
        ]
        self.is_new = m.read_rows("option is new", self.options, dtype=torch.bool).__getitem__
        self.free, self.height = m.read("free", 7), m.read("height", 1) if model.has_height else None
        self.unset = m.call(lambda zero: zero + torch.nan, m.zeros())

    def _path(self, link: Any, option: Any) -> Path:
        own = [rows[link * self.options + option] for rows in self.paths[:4]]
        return Path(*own, *[rows[link] for rows in self.paths[4:]])

    def _problem(self, path: Callable[[Any], Path]) -> _Links:
        return _Links(self.m, self.model.loss, path, self.free)

    def _option(self, option: Any) -> _Links:
        return self._problem(lambda link: self._path(link, option))

    def _choices(self, pose: Any) -> Callable[[Any], Any]:
        """For each link at this pose, the least loss of its candidates, and the option that has it."""
        m, clock_bias = self.m, self.model.clock_bias
        point = m.table(self.options, lambda k: self._option(k).at_best_bias(pose, clock_bias), self.is_new)

        def choose(link: Any) -> Any:
            def compare(best: Any, option: Any) -> Any:
                path = self._path(link, option)
                loss = self._option(option).weigh(path, m.call(_residual, path, point(option)))[0]
                return m.update(best, _cheaper, (loss, m.number(option)))

            return m.fold(self.options, compare, (self.unset, m.zeros()), self.is_new)

        return m.table(self.links, choose)

    def _start(self, start: Any) -> tuple[seeds.SeedLink, Any]:
        """Starts go by option, then by variant, then by link."""
        option, place = start // (self.seed_count * seeds.VARIANTS), start % self.seed_count
        link = seeds.SeedLink(*[rows[place * self.options + option] for rows in self.seed_links])
        return link, self.m.number(start // self.seed_count % seeds.VARIANTS)

    def _is_needed(self, start: Any) -> Any:
        return self.m.call(seeds.is_distinct, *self._start(start))

    def _best_roll(self, start: Any) -> Any:
        m, (link, variant) = self.m, self._start(start)
        sight = m.call(seeds.line_of_sight, link, variant)

        def compare(best: Any, roll: Any) -> Any:
            pose = m.call(seeds.rolled_pose, sight, link.panel, m.number(roll))
            pose = m.call(seeds.level, pose, self.height) if self.model.planar else pose
            choice = self._choices(pose)
            loss = m.fold(
                self.links, lambda total, link: m.update(total, torch.add, choice(link)[0]), m.zeros()
            )
            return m.update(best, _cheaper, (loss, pose))

        return m.fold(seeds.ROLLS, compare, (self.unset, m.zeros(7)))[1]

    def _descend(self, start: Any) -> _Descent:
        m, seed = self.m, self._best_roll(start)
        choice = self._choices(seed)

        def chosen(link: Any) -> Path:
            def keep(kept: Any, option: Any) -> Any:
                distance = m.call(lambda a, b: (a - b).abs(), choice(link)[1], m.number(option))
                return m.update(kept, _cheaper, (distance, self._path(link, option)))

            return m.fold(self.options, keep, (self.unset, self._path(link, 0)), self.is_new)[1]

        problem = self._problem(m.table(self.links, chosen))
        options = Options(
            max_iterations=m.size("max_iterations"),
            tolerance=self.epsilon**0.6,
            damping=1e-3,
            shrink=8,
            growth=6,
            least_damping=100 * self.epsilon,
        )
        found = minimize(problem, problem.at_best_bias(seed, self.model.clock_bias), options, machine=m)

        def add(cost: Any, link: Any) -> Any:
            path = problem.path(link)
            return m.update(cost, _add_wrong_side, path, m.call(_residual, path, found.point))

        cost = m.fold(self.links, add, found.fit.cost)
        return _Descent(cost, seed, found.point, found.fit.hessian[..., :6, :6], found.status)

    def run(self) -> None:
        m, starts = self.m, self.options * self.seed_count * seeds.VARIANTS
        descent = m.table(starts, self._descend, self._is_needed)
        status = m.call(lambda zero: zero.long(), m.zeros())
        nothing = _Descent(self.unset, m.zeros(7), Point(m.zeros(7), m.zeros()), m.zeros(6, 6), status)
        best = m.fold(starts, lambda best, i: m.update(best, _cheaper, descent(i)), nothing, self._is_needed)
        second = m.fold(
            starts,
            lambda second, i: m.update(second, _cheaper, m.call(_if_distinct, descent(i), best)),
            nothing,
            self._is_needed,
        )
        ambiguous, twin = m.call(_twin, best, second)
        for name, value in (("cost", best.cost), ("status", best.status), ("ambiguous", ambiguous)):
            m.write(name, value)
        self._write("best", best)
        self._write("twin", twin)

    def _write(self, name: str, found: _Descent) -> None:
        choice = self._choices(found.seed)
        self.m.write(f"{name} pose", found.point.pose)
        self.m.write(f"{name} bias", found.point.bias)
        self.m.write_rows(f"{name} option", self.links, lambda link: choice(link)[1])


def _describe(program: Program, model: Model) -> None:
    _Search(KernelMachine(program), model, program.dtype).run()


# Rounding decides which of two twins comes first, but not what they cost.
_routine = Routine("the snapshot search", _describe, compared=["cost"])


@torch.no_grad()
def search(
    paths: Path, is_new: Tensor, model: Model, free: Tensor, height: float | None, iterations: int
) -> Found:
    """Descend from every start.

    Args:
        paths: ``[snapshot, link, option]``, with ends ``[snapshot, link]``.
        is_new: ``[snapshot, option]``, whether an option differs from the first.
        free: ``[7]``, 1 for the axes of the pose and the clock that are estimated.
    """
    links = seeds.seed_links(paths, is_new, ranges_are_biased=model.clock_bias)
    inputs = paths._asdict() | {f"seed {name}": value for name, value in links._asdict().items()}
    inputs |= {"option is new": is_new, "free": free[None], "height": free.new_full((1, 1), height or 0.0)}
    snapshots, count, options = paths.rank.shape
    settings = {
        "links": count,
        "options": options,
        "seed links": links.is_new.shape[1],
        "max_iterations": iterations,
    }
    if wants_kernel(inputs.values(), max(snapshots, 1)):
        found = _routine({name: (value, value.ndim - 1) for name, value in inputs.items()}, settings, model)
    else:
        machine = EagerMachine(inputs, settings)
        _Search(machine, model, free.dtype).run()
        found = machine.outputs
    pose, bias, option = (
        torch.stack([found[f"best {name}"], found[f"twin {name}"]]) for name in ("pose", "bias", "option")
    )
    return Found(Point(pose, bias), option.long(), found["ambiguous"], found["status"])
