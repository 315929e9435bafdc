import math

import pypose as pp
import pytest
import torch

import torch6d as t6
from tests.support import STD, close, eye, randn, random_problem
from torch6d import lie
from torch6d.filters._backends._execute import _as_arguments
from torch6d.filters._backends._fused import plan_filter
from torch6d.filters._inputs import Inputs

VALID = torch.tensor([[True, False, True], [True, True, False]])


def positive(root):
    return root @ root.mT + 0.01 * eye()


def leaves(scale):
    values = [scale * randn(*shape) for shape in ((2, 6), (2, 3, 6), (2, 3, 6))]
    return [
        value.requires_grad_() for value in (*values, 0.1 * randn(6, 6), 0.1 * randn(2, 3, 6, 6), 3 * STD)
    ]


@pytest.mark.parametrize("scale", [0.2, 0.0], ids=["moving", "zero innovation"])
@pytest.mark.parametrize("form", ["covariance", "information"])
@pytest.mark.parametrize(
    "update",
    [t6.ErrorStateUpdate(), t6.FusionUpdate(tolerance=1e-12, max_iterations=60)],
    ids=["error state", "fusion"],
)
def test_gradcheck_between_pypose_operations(update, form, scale, backend):
    frame = pp.se3(randn(1, 1, 6)).Exp()

    def outputs(start, increments, seen, prior_root, noise_root, std):
        matrix = torch.where(
            VALID[..., None, None], positive(noise_root) * (300 if form == "information" else 1), math.nan
        )
        track = t6.Tracker(t6.Odometry(std), update, backend)(
            t6.Belief(frame[0] * pp.se3(start).Exp(), positive(prior_root)),
            t6.PoseMeasurement(frame * pp.se3(seen).Exp(), **{form: matrix}, valid=VALID),
            pp.se3(increments).Exp(),
        )
        parts = (
            (frame.Inv() * track.pose).Log().tensor(),
            track.position,
            track.covariance,
            track.log_likelihood,
            track.nis,
        )
        return torch.cat([part.flatten() for part in parts])

    assert torch.autograd.gradcheck(outputs, leaves(scale), fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize(
    "update", [t6.ErrorStateUpdate(), t6.FusionUpdate(tolerance=1e-12, max_iterations=60)]
)
def test_the_paths_agree_on_every_gradient(update):
    """With two sources, singular information, noise for each step, padding, and broadcast inputs."""
    shapes = {
        "start": (11, 6),
        "moves": (4, 6),
        "seen": (11, 4, 6),
        "rows": (11, 4, 3, 6),
        "noise": (11, 4, 6, 6),
        "sensor": (6, 6),
    }
    inputs = {name: (0.2 * randn(*shape)).requires_grad_() for name, shape in shapes.items()}
    odometry, valid, found = t6.Odometry(5 * STD, learnable=True, full=True), randn(11, 4) > -0.5, []
    weights = randn(11, 4, 6, 6)
    for backend in ("fused", "reference"):
        measurements = [
            t6.PoseMeasurement(
                lie.exp(inputs["seen"]), information=900 * inputs["rows"].mT @ inputs["rows"], valid=valid
            ),
            t6.PoseMeasurement(lie.exp(inputs["moves"] / 2), positive(inputs["sensor"])),
        ]
        increments = t6.Increment(lie.exp(inputs["moves"]), inputs["noise"] @ inputs["noise"].mT / 10)
        track = t6.Tracker(odometry, update, backend)(
            t6.Belief(lie.exp(inputs["start"]), 0.1 * eye()),
            measurements,
            increments,
            active=torch.arange(4) <= torch.arange(11)[:, None],
        )
        loss = (
            (track.covariance * weights).sum()
            + (lie.log(track.pose) * weights[..., 0]).sum()
            + track.log_likelihood.sum()
        )
        found.append(torch.autograd.grad(loss, [*inputs.values(), *odometry.parameters()]))
    for fused, reference in zip(*found, strict=True):
        close(fused, reference, 1e-7)


@pytest.mark.parametrize("scale", [0.2, 0.0], ids=["moving", "zero innovation"])
@pytest.mark.parametrize(
    "update", [t6.ErrorStateUpdate(), t6.FusionUpdate(tolerance=1e-12, max_iterations=60)]
)
@pytest.mark.long
def test_second_derivatives_on_the_reference_path(update, scale):
    def outputs(start, increments, seen, prior_root, noise_root, std):
        measurement = t6.PoseMeasurement(lie.exp(seen), positive(noise_root), valid=VALID)
        track = t6.Tracker(t6.Odometry(std), update, "reference")(
            t6.Belief(lie.exp(start), positive(prior_root)), measurement, lie.exp(increments)
        )
        return torch.cat(
            [lie.log(track.pose).flatten(), track.covariance.flatten(), track.log_likelihood.flatten()]
        )

    inputs = leaves(scale)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("update", [t6.ErrorStateUpdate(), t6.FusionUpdate()])
def test_the_operator_passes_opcheck(update):
    prior, measured, noise, increments = random_problem()
    inputs = Inputs.read(prior, t6.PoseMeasurement(measured, noise), increments, None, None)
    text, tensors, *sizes = _as_arguments(plan_filter(t6.Odometry(STD), update, inputs).plan)
    arguments = (
        text,
        [value.detach().clone().requires_grad_(value.numel() > 0) for value in tensors],
        *sizes,
        False,
    )
    assert set(torch.library.opcheck(torch.ops.torch6d.filter, arguments).values()) == {"SUCCESS"}


def test_auto_trains_fused_and_an_unconverged_fusion_has_the_reference_s_gradient():
    prior, measured, noise, increments = random_problem(scale=0.5)
    inputs, found = (prior, t6.PoseMeasurement(measured, noise), increments), []
    for backend, expected in (("auto", "fused"), ("reference", "reference")):
        tracker = t6.Tracker(t6.Odometry(STD, True), t6.FusionUpdate(max_iterations=1), backend)
        assert tracker.choose_backend(*inputs).backend == expected
        found.append(torch.autograd.grad(tracker(*inputs).position.sum(), tracker.parameters())[0])
    close(*found)


def test_forward_mode_is_not_dropped_by_a_kernel():
    prior, measured, noise, increments = random_problem(steps=2)
    tracker = t6.Tracker(t6.Odometry(STD), t6.ErrorStateUpdate())

    def position(scale):
        return tracker(prior, t6.PoseMeasurement(measured, scale * noise), increments).position

    assert torch.autograd.gradcheck(
        position, randn(1).exp().requires_grad_(), check_forward_ad=True, fast_mode=True
    )
