import numpy as np
import pypose as pp
import pytest
import torch
from scipy.spatial.transform import Rotation

from tests.support import close, same_pose
from torch6d._evaluation import align_truth, match_truth
from torch6d.filters import Belief
from torch6d.io import Trajectory

TIMES = np.arange(200) / 10
ROUTES = {
    "winding": lambda t: [t, 4 * np.sin(t / 2), np.cos(t)],
    "flat": lambda t: [t, 4 * np.sin(t * t / 40), 0 * t],
    "straight": lambda t: [t, 0 * t, 0 * t],
}


def route(name, times=TIMES, late=0.0, turn=(0, 0, 0), shift=(0, 0, 0), **fields):
    turn = Rotation.from_rotvec(turn)
    heading = turn * Rotation.from_rotvec(np.outer(times / 10, [0, 0, 1]))
    poses = np.hstack([turn.apply(np.stack(ROUTES[name](times), -1)) + shift, heading.as_quat()])
    stamps = torch.from_numpy(np.rint(times * 1e9).astype(np.int64)) + round(late * 1e9)
    return Trajectory(stamps, pp.SE3(torch.from_numpy(poses)), **fields)


def track(name, noise=0.0, variances=(0.01,) * 6):
    found = route(name)
    poses = found.pose.tensor().clone()
    poses[:, :3] += torch.from_numpy(np.random.default_rng(0).normal(0, noise, (len(poses), 3)))
    covariance = torch.tensor(variances, dtype=torch.float64).diag().expand(len(poses), 6, 6)
    return found.time_ns, Belief(pp.SE3(poses), covariance)


def test_the_note_counts_what_was_paired():
    dense, sparse = route("flat", np.arange(1000) / 500), route("flat", TIMES[:20])
    assert match_truth(dense.time_ns, sparse).note.startswith("20 of 20 true poses are each paired")
    assert match_truth(route("flat").time_ns, dense).note.startswith("21 of 200 epochs have a true pose")


@pytest.mark.parametrize(("planar", "nees"), [(False, (1 / 4 + 4 / 8) / 3), (True, 1 / 4 / 2)])
def test_a_truth_of_positions_judges_positions_in_the_body_frame(planar, nees):
    pose = pp.SE3(torch.tensor([[0, 0, 0, 0, 0, 0.5**0.5, 0.5**0.5]], dtype=torch.float64))
    belief = Belief(pose, torch.tensor([1, 4, 8, 1, 1, 1], dtype=torch.float64).diag()[None])
    stamps, true = torch.tensor([0]), pp.SE3(torch.tensor([[1, 0, 2, 0, 0, 0, 1]], dtype=torch.float64))
    errors = match_truth(stamps, Trajectory(stamps, true, has_orientation=False)).errors(belief, planar)
    close(errors.position_squared, 5)
    close(errors.nees, nees)
    assert errors.rotation_squared.isnan().all()


@pytest.mark.parametrize("late", [1.234, -0.04, 1.7e9])
@pytest.mark.parametrize("frame", [False, True])
def test_the_time_offset_is_found(late, frame):
    moved = {"turn": (0.2, 0.1, 2), "shift": (5, -3, 1)} if frame else {}
    truth = route("flat", np.arange(-100, 1500) / 50, late, **moved)
    found = align_truth(*track("flat", 0.02), truth, time_offset="auto", frame=frame)
    assert abs(int(found.time_ns[100])) < 1e7
    assert len(found.notes) == 1 + frame and "does not settle" not in found.notes[0]


def test_an_offset_that_the_route_cannot_show_is_left_at_zero():
    found = align_truth(*track("straight", 0.02), route("straight"), time_offset="auto", frame=True)
    assert found.time_ns[0] == 0 and "does not settle" in found.notes[0]


def test_a_given_offset():
    found = align_truth(*track("flat"), route("flat", late=1.5), time_offset=-1.5)
    assert found.time_ns[0] == 0 and "-1.500 s" in found.notes[0]
    assert not align_truth(*track("flat"), route("flat")).notes
    for bad in ("soon", float("nan"), 1e30):
        with pytest.raises(ValueError, match="time_offset must be"):
            align_truth(*track("flat"), found, time_offset=bad)


@pytest.mark.parametrize("name", ROUTES)
def test_the_frame_is_found(name):
    found = align_truth(*track(name, 0.01), route(name, turn=(1, -2, 0.5), shift=(5, -3, 1)), frame=True)
    same_pose(found.pose, route(name).pose, 0.01)
    assert "turned by 131." in found.notes[0]


def test_a_straight_route_of_unknown_orientation_keeps_its_vertical():
    unsure = track("straight", 0.01, (0.01,) * 3 + (3,) * 3)
    found = align_truth(*unsure, route("straight", turn=(0, 0, 3)), frame=True)
    same_pose(found.pose, route("straight").pose, 0.01)
    assert "the vertical is kept" in found.notes[0]
