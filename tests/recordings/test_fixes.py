"""Position fixes beside ranges, on a route from outdoors to indoors and back."""

import numpy as np
import pymap3d
import pytest

from tests.recordings.halls import save, write_hall
from tests.recordings.test_deployments import tracked
from tests.recordings.test_streams import codes
from torch6d.calibration import calibrate_files
from torch6d.recordings import track_file
from torch6d.recordings._tuning import TUNING


def fused(folder, **options):
    return tracked(folder, fixes=folder / "fixes.csv", **options)


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def misses(found, route, axes=slice(2)):
    """The RMSE (m) outdoors and indoors."""
    true = route.position(found.time_ns.numpy() / 1e9)
    squares, is_inside = ((found.track.position.numpy() - true)[:, axes] ** 2).sum(1), true[:, 0] > -10
    return squares[~is_inside].mean() ** 0.5, squares[is_inside].mean() ** 0.5


@pytest.mark.parametrize(("std", "hz", "overlap"), [(0.02, 10, 0.3), (0.5, 2, -0.1), (3, 1, 0.3)])
def test_a_route_passes_indoors_and_out_with_honest_covariances(tmp_path, std, hz, overlap):
    nees = []
    for seed in (20, 21):
        route = write_hall(tmp_path, seed, std=std, hz=hz, overlap=overlap)
        found, fixes = fused(tmp_path, smooth=True), table(tmp_path / "fixes.csv")
        times = np.unique(np.r_[fixes[:, 0], table(tmp_path / "paths.csv")[:, 0]])
        np.testing.assert_allclose(found.time_ns / 1e9, times, atol=1e-5)
        alone = ((fixes[:, 1:3] - route.position(fixes[:, 0])[:, :2]) ** 2).sum(1).mean() ** 0.5
        outside, inside = misses(found, route)
        assert found.verdict.status == "good" and outside < alone and inside < 0.05
        nees += [errors["horizontal_nees"] for errors in found.errors.values()]
    assert 0.4 < np.mean(nees) < 1.8


@pytest.mark.parametrize("stated", [0.3, 0])
def test_an_accuracy_that_is_too_small_or_absent_is_fitted(tmp_path, stated):
    write_hall(tmp_path, 22, std=0.6, stated=stated, overlap=5, outliers=0)
    found = fused(tmp_path)
    assert 0.4 < np.hypot(*found.noise["fix_std"]) < 1 and found.errors["filtered"]["horizontal_nees"] < 2
    assert found.verdict.status == "good" and ("fix-noise" in codes(found) or not stated)
    assert np.hypot(*fused(tmp_path, fix_std=3).noise["fix_std"]) > 2.9


def test_each_fix_is_weighed_by_its_own_accuracy(tmp_path):
    route = write_hall(tmp_path, 23, std=0.02, hz=5, outliers=0)
    rows = table(tmp_path / "fixes.csv")
    rows[20:35, 1] += np.linspace(1, 2, 15)
    rows[20:35, 4:] *= 100
    save(tmp_path / "fixes.csv", "time_s,x_m,y_m,z_m,horizontal_std_m,vertical_std_m", rows)
    assert misses(fused(tmp_path, smooth=True), route)[0] < 0.06


@pytest.mark.parametrize(
    ("shift", "overlap", "status"),
    [((4, -3, 0), 0, "doubtful"), ((20, 0, 0), 5, "bad"), ((-400, 0, 0), 0, "bad")],
)
def test_fixes_in_another_frame_are_not_good(tmp_path, shift, overlap, status):
    write_hall(tmp_path, 24, shift=shift, overlap=overlap)
    verdict = fused(tmp_path).verdict
    assert (verdict.status, verdict.findings[0].code) == (status, "fixes-disagree")
    words = verdict.findings[0].message.split()
    assert [float(words[3]), float(words[8])] == pytest.approx(shift[:2], abs=1.5)


def test_fixes_that_never_meet_the_paths_are_unchecked(tmp_path):
    write_hall(tmp_path, 25, overlap=-1.9, stated=0, hz=5)
    found = fused(tmp_path)
    assert (found.verdict.status, codes(found)[0]) == ("doubtful", "fixes-unchecked")


@pytest.mark.parametrize("datum", [0, 47])
def test_heights_on_a_ramp_and_on_any_datum(tmp_path, datum):
    route = write_hall(tmp_path, 26, std=0.05, ramp=-4, shift=(0, 0, datum))
    found = fused(tmp_path, smooth=True)
    assert max(misses(found, route, slice(2, 3))) < 0.2 and found.verdict.status == "good"
    said = [each.message for each in found.verdict.findings if each.code == "fix-datum"]
    assert [float(each.split()[4]) for each in said] == pytest.approx([47] * bool(datum), abs=0.3)


def test_one_anchor_starts_from_fixes_but_cannot_go_on_without_them(tmp_path):
    write_hall(tmp_path, 27, anchors=1, overlap=5)
    found = fused(tmp_path)
    assert found.verdict.status == "good" and found.errors["filtered"]["horizontal_rmse_m"] < 0.8
    write_hall(tmp_path, 27, anchors=1)
    assert "position-uncertain" in codes(fused(tmp_path))


def test_a_lever_arm_without_a_heading_widens_the_covariances(tmp_path):
    route = write_hall(tmp_path, 28, std=0.02, lever=(0.4, 0.2, 1), overlap=0)
    found = fused(tmp_path, fix_lever_arm=(0.4, 0.2, 1))
    assert found.errors["filtered"]["horizontal_nees"] < 1.5 and "fix-datum" not in codes(found)
    assert max(misses(found, route, slice(2, 3))) < 0.15 and any("heading" in note for note in found.notes)


@pytest.mark.long
def test_a_lever_arm_turns_with_odometry(tmp_path):
    route = write_hall(tmp_path, 28, std=0.02, lever=(0.6, 0.3, 1))
    found = fused(tmp_path, odometry=tmp_path / "wheels.tum", fix_lever_arm=(0.6, 0.3, 1), smooth=True)
    assert max(misses(found, route, slice(3))) < 0.06 and found.verdict.status == "good"
    assert found.errors["smoothed"]["rotation_rmse_rad"] < 0.05


@pytest.mark.long
def test_odometry_starts_from_a_phone_s_fixes(tmp_path):
    route = write_hall(tmp_path, 1, std=3, hz=1, slow=0.97, overlap=0)
    found = fused(tmp_path, odometry=tmp_path / "wheels.tum", smooth=True)
    assert misses(found, route)[0] < 0.6 and found.errors["filtered"]["horizontal_nees"] < 2


@pytest.mark.long
def test_an_imu_whose_first_samples_are_all_outdoors(tmp_path):
    route = write_hall(tmp_path, 29, seconds=180, imu_hz=600)
    found = fused(tmp_path, imu=tmp_path / "imu.csv")
    assert table(tmp_path / "paths.csv")[0, 0] > TUNING.fitted_samples / 600
    assert misses(found, route)[1] < 0.15 and found.errors["filtered"]["horizontal_nees"] < 2


def test_the_command_takes_degrees_and_time_differences(tmp_path, command):
    write_hall(tmp_path, 30)
    anchors, paths, fixes = (table(tmp_path / f"{name}.csv") for name in ("anchors", "paths", "fixes"))
    paths[:, 2] += np.repeat(np.random.default_rng(0).normal(0, 50, len(paths) // 6), 6)
    save(tmp_path / "paths.csv", "time_s,anchor,pseudorange_m", paths)
    places = [pymap3d.enu2geodetic(*rows[:, 1:4].T, 48, 11, 0) for rows in (anchors, fixes)]
    save(tmp_path / "anchors.csv", "anchor,lat,lon,height_m", anchors[:, 0], *places[0])
    save(tmp_path / "fixes.csv", "time_s,lat,lon", fixes[:, 0], *places[1][:2])
    options = "--anchors", tmp_path / "anchors.csv", "--fixes", tmp_path / "fixes.csv", "--fix-std", 0.5
    metrics = command("track", tmp_path / "paths.csv", *options, "--planar", "--strict")
    time, *found = table(tmp_path / "out/track_wgs84.csv").T
    true = np.loadtxt(tmp_path / "truth.tum")[np.rint(time * 100).astype(int), 1:3]
    errors = np.column_stack(pymap3d.geodetic2enu(*found, 48, 11, 0)[:2]) - true
    assert np.sqrt((errors**2).sum(1).mean()) < 0.6 and metrics["model"]["fixes"].endswith("horizontal")
    assert "a typical fix, slow" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("1.7e9,0,0,1", {}, "put both on one clock"),
        ("1,690000,5330000,1", {}, "km of an anchor"),
        ("1,0,0,", {}, "give --fix-std"),
        ("1,0,0,1", {"fix_std": -1}, "fix_std"),
        ("1,0,0,1", {"fix_lever_arm": (1, 2)}, "fix_lever_arm must be 3"),
        ("1,0,0,1", {"fixes": None, "fix_std": 1}, "need --fixes"),
        ("1,0,0,1", {"reflections": "use"}, "does not go with --fixes"),
    ],
)
def test_bad_input_is_named(tmp_path, rows, options, message):
    write_hall(tmp_path, 0)
    (fixes := tmp_path / "fixes.csv").write_text(f"time_s,x_m,y_m,std_m\n{rows}\n")
    with pytest.raises(ValueError, match=message):
        track_file(tmp_path / "paths.csv", tmp_path / "anchors.csv", **{"fixes": fixes} | options)


def test_pose_files_and_calibrations_take_no_fixes(tmp_path):
    write_hall(tmp_path, 0)
    with pytest.raises(ValueError, match="--fixes needs a paths file"):
        track_file(tmp_path / "wheels.tum", fixes=tmp_path / "fixes.csv")
    with pytest.raises(ValueError, match="takes no fixes"):
        calibrate_files(tmp_path / "paths.csv", tmp_path / "anchors.csv", fixes=tmp_path / "fixes.csv")
