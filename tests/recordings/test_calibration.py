import csv
import shutil

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torch6d as t6
from examples.deployments import write_drone
from examples.site import write_site
from tests.support import ROOT, close


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The stored checkpoint is of this site."""
    folder = tmp_path_factory.mktemp("site")
    write_site(folder, seconds=20)
    shutil.copy(ROOT / "tests/stored/checkpoint-2.ckpt", folder / "site.ckpt")
    return folder


def tracked(site, anchors, **options):
    return t6.track_file(site / "later.csv", anchors, truth=site / "later.tum", **options)


@pytest.mark.long
def test_misplaced_anchors_are_recovered_without_truth(tmp_path, command):
    true = write_site(tmp_path, 1, seconds=15, biases=0)
    found = command(
        "calibrate", tmp_path / "survey.csv", tmp_path / "later.csv", "--anchors", tmp_path / "anchors.csv"
    )
    assert (
        found["groups"]["anchor poses"] == "kept" and found["groups"]["bias by bearing"] == "cannot be shown"
    )
    with (tmp_path / "out/anchors.csv").open() as file:
        rows = np.array([row[1:5] for row in list(csv.reader(file))[1:]], float)
    assert np.linalg.norm(rows[:, :3] - true[:, :3], axis=1).max() < 0.1
    assert np.abs((rows[:, 3] - true[:, 3] + 180) % 360 - 180).max() < 1

    listed, corrected = (
        tracked(tmp_path, anchors, checkpoint=tmp_path / "out/calibration.ckpt")
        for anchors in (tmp_path / "anchors.csv", tmp_path / "out/anchors.csv")
    )
    close(listed.track.position, corrected.track.position, 5e-3)


def test_checkpoint_version_2_helps_on_another_recording(site):
    result = tracked(site, site / "anchors.csv", checkpoint=site / "site.ckpt")
    assert result.verdict.status == "good" and result.errors["filtered"]["position_rmse_m"] < 0.06


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("A1,10.000", "A1,11.000", "other poses of the anchors.*A1"),
        ("\nA1,", "\nB7,1,1,1,0\nA1,", "and not.*B7"),
    ],
)
def test_a_checkpoint_of_other_anchors_names_them(site, tmp_path, old, new, message):
    (tmp_path / "anchors.csv").write_text((site / "anchors.csv").read_text().replace(old, new))
    with pytest.raises(t6.io.FileError, match=message):
        tracked(site, tmp_path / "anchors.csv", checkpoint=site / "site.ckpt")


def test_bad_arguments_name_their_cause(site, command):
    files = site / "survey.csv", site / "anchors.csv"
    with pytest.raises(ValueError, match=r"--fixed-anchor names.*Z"):
        t6.calibration.calibrate_files(*files, fixed_anchors=["Z"])
    with pytest.raises(ValueError, match="one --truth for each of the 2"):
        t6.calibration.calibrate_files([files[0]] * 2, files[1], truth=site / "survey.tum")
    with pytest.raises(t6.io.FileError, match="site"):
        t6.learning.load_checkpoint(site / "site.ckpt")
    assert "would replace" in command("calibrate", files[0], "--anchors", files[1], fails=True, out=site)


@pytest.mark.slow
def test_an_imus_mounting_and_lag_are_found(tmp_path):
    write_drone(tmp_path, 0, seconds=40, imu_hz=50, accel_scale=1)
    header = (tmp_path / "imu.csv").read_text().partition("\n")[0]
    rows, mounting = np.loadtxt(tmp_path / "imu.csv", delimiter=",", skiprows=1), np.radians([3, -2, 4])
    turned = [Rotation.from_rotvec(mounting).inv().apply(part) for part in (rows[:, 1:4], rows[:, 4:])]
    np.savetxt(
        tmp_path / "imu.csv",
        np.column_stack([rows[:, 0] + 0.06, *turned]),
        "%.9f",
        ",",
        header=header,
        comments="",
    )
    names = {"imu": "imu.csv", "truth": "truth.tum"}
    found = t6.calibration.calibrate_files(
        tmp_path / "paths.csv",
        tmp_path / "anchors.csv",
        **{key: tmp_path / name for key, name in names.items()},
    )
    values = torch.load(found.save(tmp_path / "out"), weights_only=True)["torch6d"]["values"]
    close(values["imu_turn"], mounting, 0.015)
    close(values["imu_lag"], 0.06, 0.015)
