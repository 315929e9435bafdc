import pytest
import torch

import torch6d as t6
from tests.support import STD, close, eye, nees, randn, same_pose, tensor
from torch6d import lie, radio
from torch6d.simulation import Scenario, run_study

POSE = lie.pose_from_euler([-5, -3, 1], [0.35, -0.52, 0])
PRIOR_STD = tensor([0.1] * 3 + [0.02] * 3)


def test_without_noise_it_finds_the_pose_and_clock_and_gains_the_icrb():
    scene = t6.Scene.paper(60)
    beams, nudge = t6.Beams.random(scene), PRIOR_STD * randn(6)
    prior = t6.Belief(lie.retract(POSE, nudge), eye()).with_state("clock", tensor([0, 0]), 100 * eye(2))
    found, _ = t6.DirectUpdate(scene, iterations=5)(
        prior, radio.receive(scene, POSE, beams, clock_bias_m=0.5, noise=False)
    )
    same_pose(found.pose, POSE, 1e-4)
    close(found.state("clock")[0], 0.5, 1e-4)
    close(found.covariance * 1e5, t6.ICRB(scene, clock_bias=True)(POSE, beams).covariance * 1e5, 1e-2)


def test_it_is_consistent_and_a_masked_link_is_no_link():
    scene = t6.Scene.paper(10)
    samples = radio.receive(scene, POSE, t6.Beams.random(scene, [500]))
    prior = t6.Belief(lie.retract(POSE, PRIOR_STD * randn(500, 6)), torch.diag(PRIOR_STD**2))
    found, report = t6.DirectUpdate(scene)(prior, samples)
    assert nees(found, POSE) == pytest.approx(1, abs=0.1) and report.nis.mean() / 10 == pytest.approx(
        1, abs=0.1
    )

    spoiled = samples.samples * tensor([1, torch.nan])[:, None, None]
    masked = t6.DirectUpdate(scene)(
        prior, t6.IQMeasurement(spoiled, samples.beams, valid=torch.tensor([True, False]))
    )[0]
    first = t6.Beams(samples.beams.precoders[:, :1], samples.beams.combiners[:, :1])
    close(
        masked.covariance,
        t6.DirectUpdate(scene)(prior, t6.IQMeasurement(samples.samples[:, :1], first))[0].covariance,
    )


def test_gradients():
    scene = t6.Scene.paper(30).replace(subcarriers=8, transmissions=6)
    samples = radio.receive(scene, POSE, t6.Beams.random(scene))

    def outputs(nudge, scale):
        measurement = t6.IQMeasurement(samples.samples * scale, samples.beams)
        found, _ = t6.DirectUpdate(scene)(t6.Belief(lie.retract(POSE, nudge), 0.01 * eye()), measurement)
        return found.position, found.covariance

    assert torch.autograd.gradcheck(
        outputs,
        [(0.01 * randn(6)).requires_grad_(), (1 + 0.1 * randn(6, 8)).requires_grad_()],
        fast_mode=True,
    )


def test_lost_lock_is_regained_and_motion_decides_between_the_twins():
    scene, steps = t6.Scene.paper(20), 30
    move = lie.exp(tensor([0.15, 0.05, 0, 0.02, 0.03, 0.08]))
    truth = POSE * lie.exp(torch.arange(1, steps + 1)[:, None] * lie.log(move))
    samples = radio.receive(scene, truth, t6.Beams.random(scene, [8, steps]))
    snapshot = torch.nn.Sequential(
        t6.ChannelEstimator(scene, max_paths=1), t6.SnapshotEstimator(scene.anchor_poses)
    )
    lost = t6.Belief(lie.retract(POSE, 3 * randn(8, 6)), torch.diag(PRIOR_STD**2))
    tracks = [
        t6.Tracker(
            t6.Odometry(STD), t6.Reacquire(t6.DirectUpdate(scene), snapshot, patience=2, carry_twin=carry)
        )(lost, samples, move)
        for carry in (True, False)
    ]
    same_pose(tracks[0].pose[:, -1], truth[-1], 0.2)
    ambiguous = tracks[0].diagnostics.ambiguous
    assert ambiguous.any(-1).all() and not ambiguous[:, -1].any()
    settled = [(lie.pose_error(track.pose, truth).norm(dim=-1) < 0.5).sum() for track in tracks]
    assert settled[0] > settled[1]


def test_it_tracks_near_the_bound_where_snapshots_fail():
    study = run_study(Scenario.paper(0), 8, source="iq")
    direct, bound = study.estimators["direct"], study.bounds["posterior"]
    assert direct.position_rmse_m < 1.25 * bound.position_rmse_m and direct.nees < 1.4
    assert study.estimators["snapshot"].coverage < 0.5
