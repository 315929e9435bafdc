import gzip

import numpy as np
import pymap3d
import pytest
import torch

from examples.deployments import write_car, write_drone, write_robot
from tests.support import close, files, shared
from torch6d import lie
from torch6d.io import FileError, read_trajectory
from torch6d.recordings import track_file


def tracked(folder, **options):
    streams = {"imu": folder / "imu.csv", "odometry": folder / "odometry.tum"}
    more = {
        name: path for name, path in {**streams, "panels": folder / "panels.csv"}.items() if path.exists()
    }
    return track_file(
        folder / "paths.csv", folder / "anchors.csv", truth=folder / "truth.tum", **more | options
    )


def edit_rows(path, change):
    header, *rows = path.read_text().splitlines()
    path.write_text("\n".join([header, *change(rows), ""]))


def test_a_drone_with_a_slow_imu_that_reads_high(tmp_path):
    found = tracked(tmp_path, initial_pose=write_drone(tmp_path, 0, 30), smooth=True)
    errors = found.errors
    assert errors["smoothed"]["position_rmse_m"] < errors["filtered"]["position_rmse_m"] < 0.12
    assert errors["filtered"]["rotation_rmse_rad"] < 0.08 and 0.2 < errors["filtered"]["nees"] < 2
    assert found.track.state("accel_scale")[-1].item() == pytest.approx(0.05 / 1.05, abs=0.015)


def test_an_imu_starts_without_tilt_or_heading(tmp_path):
    write_drone(tmp_path, 1, 30)
    error = lie.pose_error(tracked(tmp_path).track.pose, read_trajectory(tmp_path / "truth.tum").pose)[500:]
    assert error[:, :3].square().sum(-1).mean().sqrt() < 0.12 and error[:, 3:].norm(dim=-1).mean() < 0.1


@pytest.mark.parametrize("rates", [False, True])
@pytest.mark.long
def test_a_fast_car_with_time_differences_and_angles(tmp_path, rates):
    found = tracked(tmp_path, initial_pose=write_car(tmp_path, 0, rates=rates))
    assert found.errors["filtered"]["position_rmse_m"] < (0.6 if rates else 0.9)
    assert found.noise["range_std"][0] == pytest.approx(0.5, rel=0.3)
    assert found.track.covariance[-1, 5, 5] > 3


def test_odometry_reveals_the_ranges_scale(tmp_path):
    found = tracked(tmp_path, initial_pose=write_robot(tmp_path, 0), planar=True)
    assert found.errors["filtered"]["position_rmse_m"] < 0.2 and found.errors["filtered"]["nees"] < 2.5
    assert found.track.state("range_scale")[-1].item() == pytest.approx(0.05, abs=0.005)


def test_streams_must_overlap_the_paths(tmp_path):
    start = write_robot(tmp_path, 0, 20)
    edit_rows(tmp_path / "odometry.tum", lambda rows: rows[:70])
    assert "lie outside it" in " ".join(tracked(tmp_path, initial_pose=start, planar=True).notes)
    edit_rows(tmp_path / "odometry.tum", lambda rows: [f"50{row}" for row in rows[1:]])
    with pytest.raises(FileError, match="does not overlap") as caught:
        tracked(tmp_path)
    assert caught.value.line == 2 and "odometry.tum" in str(caught.value)


def test_a_clock_that_is_new_at_each_epoch(tmp_path):
    start = write_car(tmp_path, 2, 15, heard=5)
    truth = read_trajectory(tmp_path / "truth.tum").pose.translation().numpy()
    anchors, random = (
        np.loadtxt(tmp_path / "anchors.csv", delimiter=",", skiprows=1),
        np.random.default_rng(0),
    )
    ranges = np.linalg.norm(truth[:, None] - anchors[:, 1:], axis=-1) + random.normal(0, 0.2, (150, 10))
    ranges += random.uniform(-3e4, 3e4, (150, 1))
    rows = [f"{t / 10},{anchor},{ranges[t, anchor]}" for t, anchor in np.ndindex(ranges.shape)]
    (tmp_path / "paths.csv").write_text("\n".join(["time_s,anchor,range_m", *rows, ""]))
    found = tracked(tmp_path, initial_pose=start, clock_bias=True, planar=True)
    assert found.errors["filtered"]["position_rmse_m"] < 0.3 and "new at each epoch" in found.model["clock"]


def test_each_device_gets_the_track_that_it_would_get_alone(tmp_path, command):
    rows = []
    for seed, (name, seconds) in enumerate([("a/b", 30), ("cart", 20)]):
        write_robot(tmp_path, seed, seconds, range_scale=1)
        rows += [f"{row},{name}" for row in (tmp_path / "paths.csv").read_text().splitlines()[1:]]
    log = tmp_path / "log.csv.gz"
    log.write_bytes(gzip.compress("\n".join(["time_s,anchor,range_m,tag", *rows, ""]).encode()))
    inputs = log, tmp_path / "anchors.csv"
    both, alone = track_file(*inputs, planar=True), track_file(*inputs, planar=True, tag="cart")
    assert [len(result.time_ns) for result in both.devices.values()] == [120, 80]
    close(both.devices["cart"].track.position, alone.track.position, 1e-5)
    with pytest.raises(ValueError, match="take one from"):
        _ = both.track
    assert "pick one with --tag" in command("track", log, *files(tmp_path)[1:], fails=True)


def test_anchors_in_wgs84_give_the_track_in_it(tmp_path, command):
    write_robot(tmp_path, 0, 20, range_scale=1)
    anchors, origin = np.loadtxt(tmp_path / "anchors.csv", delimiter=",", skiprows=1), (57.69, 11.97, 20)
    places = np.column_stack([anchors[:, 0], *pymap3d.enu2geodetic(*anchors[:, 1:].T, *origin)])
    np.savetxt(tmp_path / "anchors.csv", places, "%.12g", ",", header="anchor,lat,lon,height_m", comments="")
    command("track", *files(tmp_path)[:3], "--planar", "--odometry", tmp_path / "odometry.tum")
    found = np.loadtxt(tmp_path / "out/track_wgs84.csv", delimiter=",", skiprows=1)
    local = torch.from_numpy(np.column_stack(pymap3d.geodetic2enu(*found[:, 1:].T, *origin)))
    error = local - read_trajectory(tmp_path / "truth.tum").pose.translation()
    assert error[20:, :2].norm(dim=-1).mean() < 0.3


@pytest.mark.parametrize(
    ("name", "metres", "radians"), [("walk-imu", 0.15, 0.08), ("mower", 0.30, 0.04), ("labyrinth", 0.08, 4)]
)
def test_public_recordings_with_a_stream(name, metres, radians):
    folder = shared("data", name)
    first = read_trajectory(folder / "truth.tum").pose[0]
    start = [*first.translation().tolist(), *lie.euler_angles(first).rad2deg().tolist()]
    errors = tracked(folder, initial_pose=start, planar=None if name == "walk-imu" else True).errors[
        "filtered"
    ]
    assert errors["horizontal_rmse_m"] < metres and errors["rotation_rmse_rad"] < radians
