import numpy as np
import pytest
import torch
from evo.core import sync
from evo.tools.file_interface import read_tum_trajectory_file

from examples.walk import write_walk
from tests.support import WALK_OPTIONS, files, randn, shared, tensor, wandering
from torch6d import lie
from torch6d.io import Trajectory, format_tum, read_trajectory


@pytest.mark.parametrize(
    ("name", "options", "limit_m", "limit_deg"),
    [
        ("vehicle-1", ["--angle-std-deg", 1], 0.143, 5),
        ("vehicle-2", ["--angle-std-deg", 1], 0.132, 5),
        ("uwb", ["--planar", "--clock-bias"], 0.084, 9.5),
    ],
)
@pytest.mark.long
def test_public_recordings(command, name, options, limit_m, limit_deg):
    folder = shared("data", name)
    first = read_trajectory(folder / "truth.tum").pose[0]
    start = *first.translation().tolist(), *lie.euler_angles(first).rad2deg().tolist()
    found = command(
        "track", *files(folder), "--range-std", 0.1, *options, "--initial-pose", *start, "--smooth"
    )["estimators"]
    assert found["smoother"]["position_rmse_m"] < found["error_state"]["position_rmse_m"] < limit_m
    assert np.degrees(found["error_state"]["rotation_rmse_rad"]) < limit_deg


def test_a_walk_needs_no_initial_pose_and_evo_agrees(command, tmp_path):
    write_walk(tmp_path, 0, gaps=[(3, 4)])
    found = command("track", *files(tmp_path), *WALK_OPTIONS, "--reflections", "ignore")["estimators"][
        "error_state"
    ]
    ours, truth = sync.associate_trajectories(
        *[read_tum_trajectory_file(tmp_path / name) for name in ("out/track.tum", "truth.tum")]
    )
    assert (
        ours.num_poses == 120 == len(np.loadtxt(tmp_path / "out/covariances.csv", delimiter=",", skiprows=1))
    )
    assert np.sqrt(((ours.positions_xyz - truth.positions_xyz) ** 2).sum(-1).mean()) == pytest.approx(
        found["position_rmse_m"]
    )
    assert found["position_rmse_m"] < 0.5


def test_a_wrong_initial_pose_is_recovered_from(command, tmp_path):
    write_walk(tmp_path, 1, gaps=[])
    command("track", *files(tmp_path), *WALK_OPTIONS, "--initial-pose", 20, 10, 0, 170, 0, 0)
    ours, truth = (read_trajectory(tmp_path / name).pose[20:] for name in ("out/track.tum", "truth.tum"))
    assert lie.pose_error(ours, truth)[:, :3].norm(dim=-1).median() < 0.4


def test_a_noisy_pose_file_reveals_its_noise(command, tmp_path):
    truth, stamps = wandering(1, 400, dt=0.05)[0], torch.arange(400) * 50_000_000
    noisy = lie.retract(truth, randn(400, 6) * tensor([0.2] * 3 + [0.03] * 3))
    (tmp_path / "noisy.tum").write_text(format_tum(Trajectory(stamps, noisy)))
    (tmp_path / "truth.tum").write_text(format_tum(Trajectory(stamps[::2], truth[::2])))
    metrics = command("track", tmp_path / "noisy.tum", "--truth", tmp_path / "truth.tum")
    assert metrics["settings"]["position_std"][0] == pytest.approx(0.2, rel=0.25)
    assert metrics["estimators"]["error_state"]["position_rmse_m"] < 0.55 * 0.2 * 3**0.5


def test_what_cannot_work_is_explained(command, tmp_path):
    write_walk(tmp_path, 0, gaps=[], steps=5)
    assert "needs --anchors" in command("track", tmp_path / "paths.csv", fails=True)
    (tmp_path / "paths.csv").write_text("time_s,anchor,range_m\n0,bs,3\n1,bs,3.1\n")
    assert "the position needs" in command("track", *files(tmp_path), fails=True)
    (tmp_path / "truth.tum").write_text("100 0 0 0 0 0 0 1\n101 0 0 0 0 0 0 1\n")
    assert "shares no time" in command("track", *files(tmp_path), fails=True)
