"""The kernels of the filter and the smoother."""

from functools import lru_cache

import torch
from torch import Tensor

from torch6d._checks import is_finite, is_positive, is_sound_pose
from torch6d._engine import Kernel, Program, Rows, View
from torch6d._linalg import diagonal
from torch6d.filters._backends._plan import Recipe
from torch6d.filters._core._gaussian import Gaussian
from torch6d.filters._core._kernel import BROKEN, SUSPECT, KernelCore, flag
from torch6d.filters._core._smoother import write_smooth_step


def _is_sound_prior(pose: Tensor, covariance: Tensor) -> Tensor:
    return is_sound_pose(pose) & is_positive(covariance)


def _watch(fault: Tensor, pose: Tensor, covariance: Tensor) -> Tensor:
    if pose.dtype == torch.float32:  # it may have gone too far for that
        fault = flag(fault, SUSPECT, is_sound_pose, pose)
    return flag(fault, BROKEN, is_finite, (pose.sum() + diagonal(covariance).sum())[None])


def _run_steps(recipe: Recipe, belief: Gaussian, fault: View | None, cross: Rows | None = None) -> None:
    for i, (model, fields) in enumerate(recipe.steps):
        model.run(KernelCore(belief, f"{i}: ", fields, fault, cross))


def _finish_step(belief: Gaussian, fault: View) -> None:
    belief.store()
    belief.program.update(fault, _watch, belief.pose, belief.pose_covariance)
    belief.program.write("fault", fault, each_step=False)


def _filter(recipe: Recipe) -> Program:
    # A joint covariance can span more orders of magnitude than updates row by row can hold in float32.
    p = Program(recipe.dtype, recipe.dtype if recipe.is_pose_only else torch.float64)
    belief, fault = (
        Gaussian(p, 6 if recipe.is_pose_only else p.size("size"), carried=True),
        p.new(carried=True),
    )
    prior = belief.load("prior ")
    if recipe.is_pose_only:
        p.update(fault, flag, SUSPECT, _is_sound_prior, *prior)
    if "missed" in recipe.fields:
        belief.missed = p.read("missed", p.new(carried=True))
    if "memory" in recipe.fields:
        belief.memory = p.read("memory", p.rows(p.size("size of memory"), carried=True))
    belief.load_memories(recipe.memories)

    p.each_step()
    if "active" not in recipe.fields:
        _run_steps(recipe, belief, fault)
    else:
        idle, before = (
            p.call(torch.logical_not, p.read("active", p.new(dtype=torch.bool))),
            Gaussian(p, belief.size),
        )
        before.missed = belief.missed and p.new()
        before.memories = {name: p.rows(rows.count) for name, rows in belief.memories.items()}
        with p.when(idle):
            before.take(belief)
        _run_steps(recipe, belief, fault)
        with p.when(idle):
            belief.take(before, idle)
    if belief.missed:
        p.write("missed", belief.missed)
    if belief.memory:
        p.write("memory", belief.memory)
    for name, rows in belief.memories.items():
        p.write(name, rows)
    _finish_step(belief, fault)
    return p


def _smoother(recipe: Recipe) -> Program:
    """Each step holds the inputs of the prediction that follows it."""
    p = Program(recipe.dtype, torch.float64, reverse=True)
    later, fault = Gaussian(p, p.size("size"), carried=True), p.new(carried=True)
    p.each_step()
    filtered, predicted, smoothed, next_one = (Gaussian(p, later.size) for _ in range(4))
    filtered.load("filtered ")
    is_cut, moves = (p.read(name, p.new(dtype=torch.bool)) for name in ("cut", "active"))
    smooths = p.call(lambda is_cut, moves: moves & ~is_cut, is_cut, moves)
    with p.when(smooths):
        for copy, original in ((predicted, filtered), (smoothed, filtered), (next_one, later)):
            copy.take(original)
        predicted.load_memories(recipe.memories)
        cross = filtered.as_square()
        _run_steps(recipe, predicted, None, cross)
        write_smooth_step(smoothed, predicted, cross, next_one, recipe.chart)
        later.take(smoothed, smooths)
    with p.when(is_cut):
        later.take(filtered, is_cut)
    _finish_step(later, fault)
    return p


@lru_cache(maxsize=128)
def kernel_for(recipe: Recipe) -> Kernel:
    return Kernel(_smoother if recipe.is_smoother else _filter, recipe)
