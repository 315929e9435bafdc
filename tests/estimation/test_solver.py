"""The Levenberg-Marquardt loop, and the snapshot search that runs it in a kernel."""

from typing import NamedTuple

import pytest
import torch
from scipy.optimize import least_squares

import torch6d as t6
from tests.support import close, eye, from_columns, randn, random_layout, same_pose, tensor, true_angles
from torch6d import lie
from torch6d._engine import kernel_policy
from torch6d._solve import Options, Status, minimize

STD = tensor([0.1, 0.02, 0.02, 0.02, 0.02])


class Normal(NamedTuple):
    cost: torch.Tensor
    hessian: torch.Tensor
    right: torch.Tensor


class Decay:
    """Fits ``a·exp(b·t)``."""

    times = torch.linspace(0, 2, 9, dtype=torch.float64)

    def fit(self, point, data):
        curve = (point[:, 1:] * self.times).exp()
        residual, slopes = (
            data - point[:, :1] * curve,
            torch.stack([curve, point[:, :1] * self.times * curve], -1),
        )
        return Normal(residual.square().sum(-1), slopes.mT @ slopes, (slopes * residual[..., None]).sum(1))

    def step(self, point, fit, damping, data):
        step = torch.linalg.solve_ex(fit.hessian + damping[:, None, None] * eye(2), fit.right).result
        return point + step, (step * fit.right).sum(-1)


def test_the_minima_are_scipy_s_and_each_problem_has_its_status():
    data = (2 + 0.3 * randn(6, 1)) * (-Decay.times * (1 + 0.3 * randn(6, 1))).exp() + 0.02 * randn(6, 9)
    start = tensor([[2, -1], [1, 0], [0.5, 1], [4, -3], [1, 2], [torch.nan, 0]])
    found = minimize(Decay(), start, Options(max_iterations=100, tolerance=1e-16), data=data)
    assert found.status.tolist() == [Status.CONVERGED] * 5 + [Status.NOT_FINITE]
    assert found.iterations[5] == 0 < found.iterations[0] < found.iterations[4]
    for point, values in zip(found.point[:5], data, strict=False):
        expected = least_squares(
            lambda x, y=values: y - x[0] * (x[1] * Decay.times).exp(), [2, -1], xtol=1e-14, ftol=1e-14
        )
        close(point, expected.x, 1e-6)
    hasty = minimize(Decay(), start[:5], Options(max_iterations=1, tolerance=1e-16), data=data[:5])
    assert (hasty.status == Status.OUT_OF_ITERATIONS).all()


def test_a_snapshot_is_scipy_s_minimum():
    layout, truth = random_layout(3, 2), lie.exp(randn(6))
    values, links = true_angles(truth, *layout)
    ranges = values[:, 0] + 4 + 0.1 * randn(6)
    # Lone azimuths have plain residuals, which need none of our code.
    azimuths = values[:, 1::2] + 0.02 * randn(6, 2)
    measured = t6.ChannelMeasurement.from_angles(
        range_m=ranges, aod_az=azimuths[:, 0], aoa_az=azimuths[:, 1], range_std=0.1, angle_std=0.02, **links
    )

    def residuals(x):
        predicted = true_angles(lie.retract(truth, tensor(x[:6])), *layout)[0]
        turns = (azimuths - predicted[:, 1::2] + torch.pi) % (2 * torch.pi) - torch.pi
        return torch.cat([(ranges - predicted[:, 0] - x[6]) / 0.1, turns.flatten() / 0.02])

    expected = least_squares(residuals, [0] * 6 + [4], xtol=1e-14, ftol=1e-14)
    found = t6.SnapshotEstimator(*layout, clock_bias=True, loss="none")(measured)
    same_pose(found.pose, lie.retract(truth, tensor(expected.x[:6])), 1e-5)
    close(found.chi_square, 2 * expected.cost, 1e-7)
    assert found.converged
    assert not t6.SnapshotEstimator(*layout, clock_bias=True, loss="none", max_iterations=1)(
        measured
    ).converged


def cluttered(count, layout, planar=False):
    """Two candidates of about one range on each link, in either order, and some links without a path."""
    free = tensor([1, 1, 0, 0, 0, 1] if planar else [1] * 6)
    values, links = true_angles(lie.exp(randn(count, 6) * free), *layout)
    values = values + STD * randn(*values.shape)
    both = torch.stack([values, values + tensor([0.05, 0.5, 0.2, -0.7, 0.1])], -2)
    both = torch.where(randn(count, len(links["anchor"]), 1, 1) > 0.7, both.flip(-2), both)
    return both, {**links, "valid": randn(*both.shape[:-1]) > -1.5, "candidates": True}


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"clock_bias": True, "planar": True, "height": 0.0, "loss": "huber"}, marks=pytest.mark.long
        ),
    ],
    ids=["free", "planar"],
)
def test_the_kernels_give_the_reference_s_values_and_gradients(options):
    layout = random_layout(3, 1)
    values, links = cluttered(9, layout, "planar" in options)
    estimator, results = t6.SnapshotEstimator(*layout, max_iterations=60, **options), []
    for policy in ("always", "never"):
        with kernel_policy(policy):
            plain, leaf = estimator(from_columns(values, **links)), values.clone().requires_grad_()
            followed = estimator(from_columns(leaf, **links))
        same_pose(followed.pose, plain.pose, 1e-6)
        loss = lie.log(followed.pose).sum() + followed.information.sum() / 1e4
        results.append((plain, torch.autograd.grad(loss, leaf)[0]))
    (ours, gradient), (theirs, expected) = results
    same_pose(ours.pose, theirs.pose, 1e-6)
    close(ours.information / 1e3, theirs.information / 1e3, 1e-5)
    close(gradient, expected, 1e-4)
    assert ours.used.equal(theirs.used) and ours.ambiguous.equal(theirs.ambiguous)


def test_a_snapshot_does_not_depend_on_its_batch_mates():
    layout = random_layout(4, 1)
    values, links = cluttered(20, layout)
    values[::3, :, :, 1:3] = torch.nan  # these need more starts than their neighbours
    estimator, measured = t6.SnapshotEstimator(*layout), from_columns(values, **links)
    together = estimator(measured)
    for index in (0, 1, 19):
        same_pose(estimator(measured[index]).pose, together.pose[index], 1e-7)
    assert estimator(measured[:0]).information.shape == (0, 6, 6)


def test_the_starts_come_from_the_strongest_links():
    """The first four of eleven are weak, and bounced: no start of theirs lies near the pose."""
    layout, truth = random_layout(11, 1), lie.exp(randn(30, 6))
    values, links = true_angles(truth, *layout)
    values[:, :4] += tensor([40, 2, 0.5, -2, 0.5])
    scale = tensor([3] * 4 + [1] * 7) / 10
    found = t6.SnapshotEstimator(*layout)(from_columns(values, STD[0] * scale, STD[1] * scale, **links))
    same_pose(found.pose, truth, 1e-2)


def test_a_fault_in_a_large_batch_is_named():
    layout = random_layout(2, 1)
    values, links = true_angles(lie.exp(randn(3, 400, 6)), *layout)
    measured = from_columns(values, **links)
    information = measured.information.clone()
    information[2, 17, 1, 0, 0, 0] = -50
    with pytest.raises(ValueError, match=r"measurement.information\[2, 17, 1, 0\] is not positive"):
        t6.SnapshotEstimator(*layout)(measured.with_information(information))


@pytest.mark.long
def test_transforms_and_the_compiler_give_the_kernel_s_answer():
    layout = random_layout(2, 1)
    values, links = true_angles(lie.exp(randn(6)), *layout)
    estimator, zero = t6.SnapshotEstimator(*layout), tensor(0)

    def position(shift):
        return lie.from_pypose(estimator(from_columns(values + shift * STD, **links)).pose)[:3].sum()

    expected = (position(zero + 1e-2) - position(zero - 1e-2)) / 2e-2
    close(torch.func.grad(position)(zero), expected, 1e-4)
    close(torch.func.jvp(position, (zero,), (zero + 1,))[1], expected, 1e-4)
    measured = from_columns(values, **links)
    same_pose(torch.compile(estimator, backend="eager")(measured).pose, estimator(measured).pose)
