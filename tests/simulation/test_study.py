import pytest
import torch

import torch6d as t6
from tests.support import close, shared, shifted
from torch6d.io import Trajectory, read_trajectory
from torch6d.simulation import Scenario, run_study, simulate

# From an independent NumPy model, 500 runs: position (m) and rotation (rad) RMSE.
EXPECTED = {
    20: {
        "snapshot": (0.237, 0.0354),
        "error_state": (0.075, 0.0130),
        "fusion": (0.075, 0.0130),
        "euler": (0.075, 0.0130),
    },
    5: {
        "snapshot": (1.34, 0.198),
        "error_state": (0.186, 0.0301),
        "fusion": (0.185, 0.0299),
        "euler": (0.187, 0.0325),
    },
    -5: {
        "snapshot": (4.18, 0.627),
        "error_state": (0.340, 0.0500),
        "fusion": (0.328, 0.0482),
        "euler": (0.419, 0.0865),
    },
}


def test_the_route_ends_where_the_paper_s_does():
    close(Scenario.paper().route.pose.translation()[-1], [-12.0612, -11.5535, -5.1250], 1e-5)


@pytest.mark.parametrize("power", EXPECTED)
def test_errors_match_an_independent_model(power):
    study = run_study(Scenario.paper(power), 200)
    for name, expected in EXPECTED[power].items():
        found = study.estimators[name]
        assert (found.position_rmse_m, found.rotation_rmse_rad) == pytest.approx(expected, rel=0.08)
        assert name == "euler" or 0.9 < found.nees < 1.1
    assert study.bounds["posterior"].position_rmse_m == pytest.approx(EXPECTED[power]["fusion"][0], rel=0.05)


def test_a_run_depends_on_the_seed_and_its_number_alone():
    many, one = simulate(Scenario.paper(), 20, seed=3), simulate(Scenario.paper(), [17], seed=3)
    close(many.measurements.pose.tensor()[17], one.measurements.pose.tensor()[0])
    assert not torch.allclose(one.prior.position, simulate(Scenario.paper(), [17], seed=4).prior.position)


def test_a_distant_origin_changes_no_error():
    near, offset = Scenario.paper(), (5e6, 5e6, 0)
    route = Trajectory(near.route.time_ns, shifted(near.route.pose, offset))
    far = Scenario(near.scene.replace(anchor_poses=shifted(near.scene.anchor_poses, offset)), route)
    moved = run_study(far, 3).estimators
    for name, found in run_study(near, 3).estimators.items():
        close(moved[name].over_time(), found.over_time(), 1e-5)


def test_one_anchor_has_no_snapshot_but_can_be_tracked():
    paper = Scenario.paper(20)
    study = run_study(
        paper.replace(scene=paper.scene.replace(anchor_poses=t6.Scene.paper().anchor_poses[:1])), 60
    )
    assert study.estimators["snapshot"].coverage == 0
    assert 0.85 < study.estimators["error_state"].nees < 1.15


@pytest.mark.parametrize("name", ["V1_01_easy.csv", "KITTI_00_gt.txt", "georeferenced.tum", "V102.txt"])
def test_recorded_routes(name):
    scenario = Scenario.around(read_trajectory(shared("data", "trajectories", name)))
    gaps = scenario.route.pose.translation()[:, None] - scenario.scene.anchor_poses.translation()
    assert gaps.norm(dim=-1).min() >= 10
    study = run_study(scenario, 4)
    assert study.estimators["fusion"].position_rmse_m == pytest.approx(
        study.bounds["posterior"].position_rmse_m, rel=0.25
    )
