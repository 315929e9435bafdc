import math

import pypose as pp
import pytest
import torch

import torch6d as t6
from tests.support import STD, eye, randn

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
def test_gradcheck_between_pypose_operations(update, form, scale):
    backend = "reference"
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
