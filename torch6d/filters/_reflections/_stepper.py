"""Runs a problem's plan one step at a time, for each track's branches."""

from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor

from torch6d._engine import is_by_thread
from torch6d.filters._backends._execute import is_intercepted, needs_gradients
from torch6d.filters._backends._programs import kernel_for
from torch6d.filters._reflections._problem import Problem

# For so few branches, waking a second thread costs more than it saves.
_MOST_FOR_ONE_THREAD = 32


def take_rows(value: Tensor, rows: Tensor) -> Tensor:
    """NumPy copies on one thread, where PyTorch would wake others and leave them spinning."""
    if value.requires_grad or not value.is_cpu or is_intercepted():
        return value.index_select(0, rows)
    return torch.from_numpy(value.numpy().take(rows.numpy(), 0))


def for_branches(value: Tensor, count: int) -> Tensor:
    return value if len(value) == 1 else value.repeat_interleave(count, 0)


class Stepper:
    def __init__(self, problem: Problem, count: int, pool: Executor) -> None:
        plan = problem.plan
        self.problem, self.count, self.plan = (
            problem,
            count,
            plan._replace(tracks=plan.tracks * count, steps=1),
        )
        self.fixed = {
            name: for_branches(value, count).contiguous()
            for name, value in plan.tensors.items()
            if value.shape[1] == 1
        }
        self.timed = {
            name: value.split(1, 1) for name, value in plan.tensors.items() if name not in self.fixed
        }
        is_plain = not (problem.obstacle or is_intercepted() or is_by_thread(plan.tensors["memory"].device))
        self.is_quick, self.quick, self.pool = (
            is_plain and plan.tracks > 0 and set(plan.tensors) == set(kernel_for(plan.recipe).program.inputs),
            None,
            pool if self.plan.tracks > _MOST_FOR_ONE_THREAD else None,
        )

    def __call__(self, step: int, own: dict[str, Tensor]) -> dict[str, Tensor]:
        """``own`` are the tensors that differ between branches."""
        now = {name: for_branches(parts[step], self.count).contiguous() for name, parts in self.timed.items()}
        plan = self.plan._replace(tensors={**self.plan.tensors, **self.fixed, **now, **own})
        if not self.is_quick or needs_gradients(plan):
            return self.problem.run(plan)
        quick: Any = self.quick or kernel_for(plan.recipe).for_one_step(
            plan.tensors, plan.settings, (plan.tracks, 1), self.pool
        )
        self.quick = quick
        return {name: torch.from_numpy(value) for name, value in quick(plan.tensors.values()).items()}
