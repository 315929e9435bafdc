"""Few anchors, mixes of streams, their lags, and anchors that nobody surveyed."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from examples.deployments import write_drone, write_robot, write_survey
from tests.recordings.test_deployments import edit_rows, tracked
from tests.support import close, shared
from torch6d.calibration import calibrate_files
from torch6d.io import read_anchors, read_trajectory


def delay(path, seconds, separator):
    def later(row):
        time, _, rest = row.partition(separator)
        return f"{float(time) + seconds:.6f}{separator}{rest}"

    edit_rows(path, lambda rows: list(map(later, rows)))


def lag(found, stream):
    return float(found.model[f"lag of {stream}"].split()[0])


def codes(found):
    return [finding.code for finding in found.verdict.findings]


@pytest.mark.parametrize(("seed", "flies"), [(11, False), (12, True)])
def test_one_anchor_does_not_spoil_the_odometry(tmp_path, seed, flies):
    found = tracked(tmp_path, initial_pose=write_survey(tmp_path, seed, seconds=60, flies=flies), smooth=True)
    odometry, truth = (
        read_trajectory(tmp_path / name).pose.translation() for name in ("odometry.tum", "truth.tum")
    )
    alone = (odometry - truth).square().sum(-1).mean().sqrt()
    for errors in found.errors.values():
        assert errors["position_rmse_m"] < 1.2 * alone and errors["horizontal_nees"] < 3


@pytest.mark.long
@pytest.mark.parametrize(
    ("folder", "start", "alone"),
    [
        ("cases/one-anchor-odometry", [-0.577, -1.036, 0, 67.44, 0, 0], 0.034),
        ("cases/drone-odometry", [-4.805, -8.637, 7.130, 67.44, 0, 0], 0.56),
        ("data/lone-anchor", [1.997, 1.584, 0.138, -61.16, -0.45, -1.58], 0.095),
    ],
)
def test_the_shared_recordings_with_one_anchor(folder, start, alone):
    errors = tracked(shared(folder), initial_pose=start, smooth=True).errors["smoothed"]
    assert errors["horizontal_rmse_m"] < 1.2 * alone and errors["horizontal_nees"] < 3


@pytest.mark.parametrize("seconds", [0.08, -1.0])
def test_an_imu_s_lag_is_found_and_named(tmp_path, seconds):
    start = write_drone(tmp_path, 3, 30, imu_hz=50)
    delay(tmp_path / "imu.csv", seconds, ",")
    found = tracked(tmp_path, initial_pose=start)
    assert lag(found, "the IMU") == pytest.approx(seconds, abs=0.03) and "stream-lag" in codes(found)
    assert found.errors["filtered"]["position_rmse_m"] < 0.12


def test_odometry_s_lag_is_found_and_its_noise_can_be_given(tmp_path):
    start = write_robot(tmp_path, 1, 60)
    assert "stream-lag" not in codes(tracked(tmp_path, initial_pose=start, planar=True))
    delay(tmp_path / "odometry.tum", 0.6, " ")
    found = tracked(tmp_path, planar=True, odometry_std=(0.02, 0.005))
    assert lag(found, "odometry") == pytest.approx(0.6, abs=0.15) and "stream-lag" in codes(found)
    assert found.noise["odometry_std"][:2] == pytest.approx([0.02, 0.005])


def test_range_rates_go_with_odometry(tmp_path):
    start = write_robot(tmp_path, 2, 60, range_scale=1)
    without = tracked(tmp_path, initial_pose=start, planar=True)
    rows = np.loadtxt(tmp_path / "paths.csv", delimiter=",", skiprows=1)
    position = read_trajectory(tmp_path / "truth.tum").pose.translation().numpy()
    lines = (
        position - read_anchors(tmp_path / "anchors.csv").pose.translation().numpy()[rows[:, 1].astype(int)]
    )
    rates = (lines * np.gradient(position, 0.25, axis=0, edge_order=2)).sum(1) / np.linalg.norm(lines, axis=1)
    table = np.column_stack([rows, rates + np.random.default_rng(0).normal(0, 0.05, len(rates))])
    header = "time_s,anchor,range_m,range_rate_m_s"
    np.savetxt(tmp_path / "paths.csv", table, "%.6f,%d,%.4f,%.4f", header=header, comments="")
    found = tracked(tmp_path, initial_pose=start, planar=True)
    assert found.noise["range_rate_std"][0] == pytest.approx(0.06, abs=0.025)
    assert found.errors["filtered"]["position_rmse_m"] < 1.1 * without.errors["filtered"]["position_rmse_m"]


@pytest.mark.long
@pytest.mark.parametrize("case", ["imu-late", "imu-and-odometry"])
def test_the_shared_cases_with_an_imu(case):
    found = tracked(shared("cases", case))
    errors = found.errors["filtered"]
    assert errors["position_rmse_m"] < 0.06 and errors["rotation_rmse_rad"] < 0.15
    assert ("stream-lag" in codes(found)) == (case == "imu-late")


def misplacement(found, path):
    """Of each anchor (m), after the rigid move that fits best."""
    true = read_anchors(path)
    theirs = true.pose.translation()[[true.names.index(name) for name in found.anchors.names]]
    ours, theirs = ((each - each.mean(0)).numpy() for each in (found.anchors.pose.translation(), theirs))
    return np.linalg.norm(Rotation.align_vectors(theirs, ours)[0].apply(ours) - theirs, axis=1)


@pytest.mark.parametrize("flies", [False, True])
def test_anchors_that_nobody_surveyed(tmp_path, command, flies):
    write_survey(tmp_path, 4, anchors=5, flies=flies)
    command("calibrate", tmp_path / "paths.csv", "--odometry", tmp_path / "odometry.tum")
    table = np.genfromtxt(tmp_path / "out/anchors.csv", delimiter=",", names=True)
    stds = torch.from_numpy(np.column_stack([table[f"{axis}_std_m"] for axis in "xyz"]))
    found, true = (
        read_anchors(tmp_path / name).pose.translation() for name in ("out/anchors.csv", "anchors.csv")
    )
    assert ((found - true).abs() < 4 * stds).all() and stds[:, :2].max() < 0.3
    close(found, true, 0.3)
    report = (tmp_path / "out/report.html").read_text()
    assert "scale rests on the odometry" in report and ("The route is level" in report) != flies


def test_a_straight_route_leaves_a_mirror_image_open(tmp_path):
    time, random = np.arange(300) / 10, np.random.default_rng(0)
    route, anchors = np.outer(time, [1, 0, 0]), np.array([[5, 4, 0], [15, -6, 0], [25, 5, 0]])
    np.savetxt(tmp_path / "odometry.tum", np.column_stack([time, route, np.tile([0, 0, 0, 1], (300, 1))]))
    heard = np.arange(300) % 3
    table = np.column_stack(
        [time, heard, np.linalg.norm(route - anchors[heard], axis=1) + random.normal(0, 0.1, 300)]
    )
    np.savetxt(tmp_path / "paths.csv", table, "%.1f,%d,%.3f", header="time_s,anchor,range_m", comments="")
    found = calibrate_files(tmp_path / "paths.csv", odometry=tmp_path / "odometry.tum")
    assert "mirror image" in " ".join(found.notes) and (found.anchor_stds[:, 1] > 3).all()
    close(found.anchors.pose.translation()[:, :2].abs(), np.abs(anchors[:, :2]), 0.3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("folder", "name"), [("cases/unsurveyed", "true-anchors.csv"), ("data/mower", "anchors.csv")]
)
def test_the_shared_recordings_without_their_anchors(folder, name):
    found = calibrate_files(shared(folder, "paths.csv"), odometry=shared(folder, "odometry.tum"))
    assert misplacement(found, shared(folder, name)).max() < 0.5
