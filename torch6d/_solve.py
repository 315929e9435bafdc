"""Levenberg-Marquardt for a batch of independent problems, in PyTorch or in a kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch6d._engine import EagerMachine, Machine
from torch6d._record import pad_right


class Status(IntEnum):
    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    NOT_FINITE = 2  # the cost at the start


@dataclass(frozen=True, kw_only=True)
class Options:
    """Args:
    max_iterations: how many steps are tried; in a kernel, a size that each launch sets.
    tolerance: a problem has converged once its step predicts a smaller decrease of the cost. That step is still tried.
    damping: the first damping, on the scale that the problem's ``step`` gives it.
    shrink, growth: what divides the damping after a step that lowers the cost, and multiplies it after any other.
    least_damping: its floor.
    """

    max_iterations: Any
    tolerance: float
    damping: float = 1e-4
    shrink: float = 10.0
    growth: float = 30.0
    least_damping: float = 0.0


class Problem(Protocol):
    """Points, fits and data are tensors ``[problem, ...]``, or named tuples of them."""

    def fit(self, point: Any, data: Any) -> Any:
        """The ``cost`` at a point, with what ``step`` needs of the normal equations."""

    def step(self, point: Any, fit: Any, damping: Tensor, data: Any) -> tuple[Any, Tensor]:
        """The point after a damped step, and the decrease of the cost that the normal equations predict."""


class Solution(NamedTuple):
    """The best point of each problem."""

    point: Any
    fit: Any
    status: Tensor
    iterations: Tensor
    damping: Tensor
    done: Tensor


def _start(point: Any, fit: Any, options: Options) -> Solution:
    broken, zero = ~(fit.cost.abs() < torch.inf), torch.zeros_like(fit.cost)
    status = torch.where(broken, int(Status.NOT_FINITE), int(Status.OUT_OF_ITERATIONS))
    return Solution(point, fit, status, torch.zeros_like(status), zero + options.damping, broken)


def either(condition: Tensor, new: Any, old: Any) -> Any:
    """For each problem, the new values where the condition holds."""
    return pytree.tree_map(
        lambda a, b: torch.where(pad_right(condition, a.ndim - condition.ndim), a, b), new, old
    )


def _keep_cheaper(state: Solution, point: Any, fit: Any, predicted: Tensor) -> tuple[Tensor, Any, Any]:
    better = ~state.done & (fit.cost < state.fit.cost)
    return better, *either(better, (point, fit), (state.point, state.fit))


def _judge(state: Solution, point: Any, fit: Any, predicted: Tensor, options: Options, keep: Any) -> Solution:
    """A problem that is done stands still, whatever its batch mates do."""
    going = ~state.done
    (better, point, fit), converged = (
        keep(state, point, fit, predicted),
        going & (predicted < options.tolerance),
    )
    damping = torch.where(better, state.damping / options.shrink, state.damping * options.growth)
    return Solution(
        point,
        fit,
        torch.where(converged, int(Status.CONVERGED), state.status),
        state.iterations + going,
        damping.clamp(min=options.least_damping),
        state.done | converged,
    )


def minimize(
    problem: Problem,
    start: Any,
    options: Options,
    *,
    data: Any = None,
    machine: Machine | None = None,
    keep: Callable[[Solution, Any, Any, Tensor], tuple[Tensor, Any, Any]] = _keep_cheaper,
) -> Solution:
    """Descend from ``start``.

    Args:
        data: all that ``problem`` reads of each problem. If it is given, those that are done cost nothing more.
        machine: where the loop runs; by default in PyTorch.
        keep: says which problems take their trial point, and gives the points and fits to go on from.
    """
    m = machine or EagerMachine({}, {})

    def iteration(state: Solution, data: Any) -> Solution:
        point, predicted = problem.step(state.point, state.fit, state.damping, data)
        return m.update(state, _judge, point, problem.fit(point, data), predicted, options, keep)

    first = m.call(_start, start, problem.fit(start, data), options)
    return m.iterate(iteration, first, options.max_iterations, data)
