"""One step of the Rauch-Tung-Striebel smoother, in PyTorch and in a kernel."""

import torch
from torch import Tensor

from torch6d._engine import Index, Rows, triangle
from torch6d._linalg import cholesky, join, matvec, sandwich, whiten
from torch6d.filters._belief import Belief, corrected_in, transform_pose_block
from torch6d.filters._core._charts import SCREW, Chart
from torch6d.filters._core._gaussian import Gaussian, add_product, subtract_product


def smooth_step(
    filtered: Belief, predicted: Belief, jacobian: Tensor, later: Belief, chart: Chart = SCREW
) -> Belief:
    covariance, factor = filtered.joint_covariance, cholesky(predicted.joint_covariance)
    halfway = whiten(factor, jacobian @ covariance)
    gain = torch.linalg.solve_triangular(factor.mT, halfway, upper=True).mT
    twist, slope = chart.error_to(predicted._pose, later._pose)
    change = sandwich(gain, transform_pose_block(slope, later.joint_covariance) - predicted.joint_covariance)
    correction = matvec(gain, join([twist, later._extras - predicted._extras], -1, 1))
    return corrected_in(chart, filtered, correction, covariance + change)


def factorize(matrix: Gaussian, right: Rows | None = None) -> None:
    """Replaces ``P = L·D·Lᵀ`` by ``L·D`` below the diagonal and ``D⁻¹`` on it, and ``right`` by ``L⁻¹·right``."""
    p, size = matrix.program, matrix.size
    with p.loop(size) as k:
        share = p.call(lambda pivot: torch.where(pivot > 0, 1 / pivot, torch.nan), matrix.entry(k, k))
        with p.loop(size, start=k + 1) as i:
            factor = p.call(torch.mul, matrix.entry(i, k), share)
            with p.loop(i + 1, start=k + 1) as j:
                p.update(matrix.entry(i, j), subtract_product, factor, matrix.entry(j, k))
            if right is not None:
                with p.loop(size) as j:
                    p.update(right[i * size + j], subtract_product, factor, right[k * size + j])
        p.copy(share, matrix.entry(k, k))


def _solve_in_place(matrix: Gaussian, right: Rows) -> None:
    """``right ← P⁻¹·right``, which spoils ``P``."""
    p, size = matrix.program, matrix.size
    assert isinstance(size, Index)
    factorize(matrix, right)
    with p.loop(size) as from_end:
        k = size - 1 - from_end
        with p.loop(size, start=k + 1) as i, p.loop(size) as j:
            p.update(right[k * size + j], subtract_product, matrix.entry(i, k), right[i * size + j])
        with p.loop(size) as j:
            p.update(right[k * size + j], torch.mul, matrix.entry(k, k))


def write_smooth_step(
    filtered: Gaussian, predicted: Gaussian, cross: Rows, later: Gaussian, chart: Chart
) -> None:
    """Smooths ``filtered`` in place, and spoils the others. ``cross`` is ``F·P``, row by row."""
    p, size = filtered.program, filtered.size
    error, correction, product = p.rows(size), p.rows(size), p.rows(size)
    twist, slope = p.call(chart.error_to, predicted.pose, later.pose)
    p.copy(twist, error.block(0, (6,)))
    p.call(sandwich, slope, later.pose_covariance, into=later.pose_covariance)
    later.turn_extras(slope)
    for j in later.extras():
        p.call(torch.sub, later.mean[j], predicted.mean[j], into=error[j])
    with p.loop(later.covariance.count) as k:
        p.update(later.covariance[k], torch.sub, predicted.covariance[k])

    _solve_in_place(predicted, cross)  # now the gain, transposed
    p.copy(0.0, correction)
    with p.loop(size) as k:
        p.copy(0.0, product)
        with p.loop(size) as i, p.loop(size) as j:
            p.update(product[j], add_product, later.entry(k, i), cross[i * size + j])
        with p.loop(size) as i:
            p.update(correction[i], add_product, cross[k * size + i], error[k])
            with p.loop(i + 1) as j:
                p.update(filtered.covariance[triangle(i) + j], add_product, cross[k * size + i], product[j])
    filtered.correct(correction, chart)
