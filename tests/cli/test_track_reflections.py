from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import torch6d as t6
from benchmarks.walks import WALKS, figures
from examples.deployments import save_poses, write_drone
from examples.walk import PILLARS, WALLS, write_walk
from tests.support import WALK_OPTIONS, files, same_numbers, same_pose, shared, shifted
from torch6d.io import read_trajectory
from torch6d.recordings._tuning import TUNING

GAPS = [(0, 8), (22, 8)]


@pytest.fixture
def walk(command, tmp_path):
    """Write a walk, let ``edit`` change its rows of numbers, and track it from the true first pose."""

    def run(*options, edit=None, seed=0, steps=36, gaps=GAPS, fails=False, **kind):
        start = write_walk(tmp_path, seed, gaps=gaps, steps=steps, **kind)
        if edit:
            header, *lines = (tmp_path / "paths.csv").read_text().splitlines()
            rows = edit(np.loadtxt(lines, delimiter=",", usecols=(0, 2, 3, 4)))
            lines = [f"{time},bs,{','.join(map(str, rest))}".replace("nan", "") for time, *rest in rows]
            (tmp_path / "paths.csv").write_text("\n".join([header, *lines]))
        return command(
            "track", *files(tmp_path), *WALK_OPTIONS, "--initial-pose", *start, *options, fails=fails
        )

    return run


def rmse(metrics, name="error_state"):
    return metrics["estimators"][name]["position_rmse_m"]


@pytest.mark.parametrize(
    "kind", [{}, {"faces_ahead": False, "persistent": False}, {"turn_steps": 1, "cluttered": True}], ids=str
)
def test_a_walk_with_long_gaps_stays_within_half_a_metre(walk, tmp_path, kind):
    direct, found = walk("--reflections", "ignore", **kind), walk("--smooth", **kind)
    assert '"reflectors"' in (tmp_path / "out/report.html").read_text()
    assert rmse(found, "smoother") < rmse(found) < 0.5 < rmse(direct)
    assert found["diagnostics"]["reflections_used"] > 36 and "reflections_used" not in direct["diagnostics"]


def test_ranges_and_arrivals_are_enough(walk):
    settings = {"edit": lambda rows: rows * [1, 1, np.nan, 1], "steps": 16, "gaps": [(0, 8)]}
    assert rmse(walk(**settings)) < rmse(walk("--reflections", "ignore", **settings)) / 2


def test_a_clock_offset_and_rows_with_cells_missing(walk):
    def edit(rows):
        rows[:, 1] += 25 + 0.05 * rows[:, 0]
        for column in (1, 2, 3):
            rows[column + 8 :: 13, column] = np.nan
        rows[rows[:, 0] == 20, 1:] = np.nan
        return rows

    found = walk("--clock-bias", "--smooth", edit=edit, steps=24, gaps=[(8, 6)])
    assert found["diagnostics"]["reflections_used"] > 24
    assert (
        max(rmse(found), rmse(found, "smoother")) < 0.5 * 2**0.5
    )  # the clock hides what the prior leaves open


def test_the_world_origin_does_not_matter(walk, command, tmp_path):
    walk(steps=12)
    near = read_trajectory(tmp_path / "out/track.tum").pose
    (tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m\nbs,5000002,3,0\n")
    command("track", *files(tmp_path), *WALK_OPTIONS, "--initial-pose", 5000006.5, -4, 0, 0, 0, 0)
    same_pose(read_trajectory(tmp_path / "out/track.tum").pose, shifted(near, [5e6, 0, 0]), 1e-5)


@pytest.mark.parametrize(
    ("dt", "gap", "option", "expected"),
    [
        (1, 0, "auto", True),
        (0.19, 0, "auto", False),
        (0.19, 0, "use", True),
        (0.19, 4, "auto", False),
        (0.19, 9, "auto", True),
    ],
)
def test_auto_takes_reflections_for_long_steps_or_gaps(walk, dt, gap, option, expected):
    found = walk("--reflections", option, edit=lambda rows: rows * [dt, 1, 1, 1], gaps=[(3, gap)], steps=13)
    assert ("reflections_used" in found["diagnostics"]) == expected


def test_the_gate_holds_for_reflections_too(walk):
    wide, narrow = (walk("--gate", gate, steps=16)["diagnostics"] for gate in (0.9999, 0.7))
    assert 0 < narrow["reflections_used"] < wide["reflections_used"] and narrow["nis"] < wide["nis"]


def test_the_reflectors_lie_on_the_walls_and_pillars(tmp_path):
    start = write_walk(tmp_path, 1, gaps=[], steps=30)
    found = t6.track_file(tmp_path / "paths.csv", tmp_path / "anchors.csv", planar=True, initial_pose=start)
    points = found.devices[""].reflectors[:, :2].numpy()
    misses = [np.abs(points[:, axis] - level) for axis, level in WALLS]
    misses += [np.linalg.norm(points - pillar, axis=1) for pillar in PILLARS]
    assert len(points) > 60 and np.median(np.min(misses, 0)) < 0.4


def test_offsets_and_lasting_errors_are_in_the_covariances(tmp_path):
    """One walk is about four independent errors, and 99.9% of χ²(4) ÷ 4 lies below 4.6."""
    rough = {"gaps": [(20, 4)], "steps": 60, "rough": True}
    filtered, filter_nees, smoothed, smoother_nees = figures(tmp_path, 3, rough, smooth=True)
    assert max(filtered, smoothed) < 0.5 and max(filter_nees, smoother_nees) < 4.6


@pytest.mark.parametrize("name", ["vehicle-1", "vehicle-2"])
@pytest.mark.long
def test_reflections_off_moving_vehicles_do_no_harm(command, name):
    used, ignored = (
        command("track", *files(shared("data", name)), "--reflections", way) for way in ("use", "ignore")
    )
    assert rmse(used) <= rmse(ignored) * (1 + 1e-6)


def test_a_single_epoch(walk):
    assert rmse(walk("--reflections", "use", "--smooth", gaps=[], steps=1)) < 1


def test_a_lost_track_gives_way_and_says_so(walk, tmp_path, monkeypatch):
    monkeypatch.setattr("torch6d.recordings._solve._reflections.TUNING", replace(TUNING, lost_epochs=0))
    found = walk(steps=12, gaps=[(0, 4)])
    assert "seems lost" in (tmp_path / "out/report.html").read_text()
    same_numbers(found, walk("--reflections", "ignore", steps=12, gaps=[(0, 4)]))


def test_files_without_wavefronts_are_refused(walk, command, tmp_path):
    message = walk("--reflections", "use", edit=lambda rows: rows * [1, 1, 1, np.nan], fails=True)
    assert "a range and an azimuth of arrival" in message
    assert "needs a paths file" in command(
        "track", tmp_path / "truth.tum", "--reflections", "use", fails=True
    )


@pytest.mark.long
def test_odometry_goes_with_reflections(tmp_path):
    start = write_walk(tmp_path, 2, gaps=[(5, 20)], steps=30)
    time, *place, _, _, _, qz, qw = np.loadtxt(tmp_path / "truth.tum").T
    drift, way = (
        np.cumsum(np.random.default_rng(0).normal(0, 0.04, len(time))),
        np.diff(place[0] + 1j * place[1], prepend=0),
    )
    reckoned, yaw = np.cumsum(way * np.exp(1j * drift)), 2 * np.arctan2(qz, qw) + drift
    position = np.column_stack([reckoned.real, reckoned.imag, 0 * time])
    save_poses(tmp_path / "odometry.tum", time, position, Rotation.from_euler("z", yaw[:, None]))
    given = {
        "odometry": tmp_path / "odometry.tum",
        "truth": tmp_path / "truth.tum",
        "initial_pose": start,
        "planar": True,
    }
    used, ignored = (
        t6.track_file(
            tmp_path / "paths.csv", tmp_path / "anchors.csv", reflections=way, smooth=True, **given
        ).errors
        for way in ("auto", "ignore")
    )
    assert all(used[name]["position_rmse_m"] < min(0.2, ignored[name]["position_rmse_m"]) for name in used)


@pytest.mark.slow
def test_an_imu_and_range_rates_go_with_reflections(tmp_path):
    start, random = write_drone(tmp_path, 0, seconds=12, imu_hz=50, radio_hz=5), np.random.default_rng(0)
    truth, anchor = np.loadtxt(tmp_path / "truth.tum"), np.array([-6.0, 1, 3])
    (tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m,yaw_deg\nbs,-6,1,3,0\n")
    rows, speeds = [], np.gradient(np.linalg.norm(truth[:, 1:4] - anchor, axis=1), truth[:, 0])
    for (time, *place, qx, qy, qz, qw), speed in zip(truth, speeds, strict=True):
        for axis, level in [(None, 0)] * (not 3 < time < 9) + [(0, 9), (1, -8), (1, 7), (2, -1)]:
            flip = 1 - 2 * (np.arange(3) == axis)
            way = np.array(place) - (anchor * flip + level * (1 - flip))
            ends = way * flip, Rotation.from_quat([qx, qy, qz, qw]).inv().apply(-way)
            angles = [
                angle for x, y, z in ends for angle in (np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)))
            ]
            values = random.normal([np.linalg.norm(way), *np.degrees(angles)], [0.1, 1, 1, 1, 1])
            rate = f"{random.normal(speed, 0.1):.3f}" if axis is None else ""
            rows.append(f"{time},bs,{','.join(f'{value:.3f}' for value in values)},{rate}")
    header = "time_s,anchor,range_m,aod_az_deg,aod_el_deg,aoa_az_deg,aoa_el_deg,range_rate_m_s"
    (tmp_path / "paths.csv").write_text("\n".join([header, *rows, ""]))
    given = {
        "imu": tmp_path / "imu.csv",
        "truth": tmp_path / "truth.tum",
        "initial_pose": start,
        "smooth": True,
    }
    used, ignored = (
        t6.track_file(tmp_path / "paths.csv", tmp_path / "anchors.csv", reflections=way, **given).errors
        for way in ("auto", "ignore")
    )
    assert all(used[name]["position_rmse_m"] < min(0.15, ignored[name]["position_rmse_m"]) for name in used)
    assert 0.3 < used["filtered"]["position_nees"] < 2.5


@pytest.mark.parametrize("seed", [103, 105])
def test_the_direct_filter_coasts_through_a_long_first_gap(tmp_path, seed):
    """With loose noise it would take reflections there, and end up 8 and 20 m off."""
    walk = WALKS["gaps of 8 at the start, then 5 and 8"]
    error, nees = figures(tmp_path, seed, walk, reflections="ignore")
    assert error < 1.5 and nees < 3
