import pytest
import torch

import torch6d as t6
from tests.support import STD, close, randn, random_covariance, random_problem, same_track
from torch6d import lie


def both_paths(update, *inputs, std=STD):
    return [t6.Tracker(t6.Odometry(std), update, backend)(*inputs) for backend in ("fused", "reference")]


@pytest.mark.parametrize("tracks", [1, 7, 8, 19])
@pytest.mark.parametrize(
    "update", [t6.ErrorStateUpdate(), t6.FusionUpdate(), t6.FusionUpdate(tolerance=1e-2), t6.EulerUpdate()]
)
def test_the_paths_agree_on_mixed_masked_measurements(update, tracks):
    prior, measured, noise, increments = random_problem(tracks, scale=0.3)
    rows = 5 * randn(tracks, 6, 3, 6)
    measurements = [
        t6.PoseMeasurement(measured, noise, valid=randn(tracks, 6) > -0.5),
        t6.PoseMeasurement(lie.retract(measured, 0.1 * randn(6, 6)), information=rows.mT @ rows),
    ]
    same_track(*both_paths(update, prior, measurements, increments), 1e-8)


def test_the_paths_agree_on_broadcast_batches():
    prior, measured, _, increments = random_problem()
    measurement = t6.PoseMeasurement(measured, random_covariance(2, 1, 1))
    fused, reference = both_paths(
        t6.ErrorStateUpdate(), prior, measurement, increments[0], std=STD * randn(4, 1, 1, 1).exp()
    )
    assert fused.batch_shape == (4, 2, 3, 6)
    same_track(fused, reference)


def test_the_paths_agree_on_corrections_of_many_turns():
    coupled = torch.eye(6, dtype=torch.float64)
    coupled[0, 5] = coupled[5, 0] = 0.9
    far = lie.pose_from_euler(torch.linspace(0, 60, 50).double()[:, None, None] * torch.tensor([1, 0, 0]))
    measurement = t6.PoseMeasurement(far, torch.diag(torch.tensor([1e-2] * 5 + [1e3]).double()))
    same_track(*both_paths(t6.ErrorStateUpdate(), t6.Belief(lie.exp(0 * randn(6)), coupled), measurement))


def test_threads_change_nothing():
    prior, measured, noise, increments = random_problem(tracks=301, steps=40)
    tracker, before, tracks = (
        t6.Tracker(t6.Odometry(STD), t6.FusionUpdate(), "fused"),
        torch.get_num_threads(),
        [],
    )
    for threads in (1, 3):
        torch.set_num_threads(threads)
        tracks.append(tracker(prior, t6.PoseMeasurement(measured, noise), increments))
    torch.set_num_threads(before)
    close(tracks[0].covariance, tracks[1].covariance, 1e-12)


def test_float32_follows_its_inputs(backend):
    prior, measured, noise, increments = random_problem()
    inputs = prior, t6.PoseMeasurement(measured, noise), increments
    tracker = t6.Tracker(t6.Odometry(STD), t6.FusionUpdate(), backend)
    single = tracker(*[value.to(torch.float32) for value in inputs])
    assert single.covariance.dtype == single.log_likelihood.dtype == torch.float32
    close(single.position, tracker(*inputs).position, 1e-5)
