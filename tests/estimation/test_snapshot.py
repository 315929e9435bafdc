import math
import re

import pytest
import torch

import torch6d as t6
from tests.support import close, eye, from_columns, randn, random_layout, same_pose, tensor, true_angles
from torch6d import lie, radio


def only(values, kept):
    return torch.where(eye(5)[kept].sum(0) > 0, values, math.nan)


@pytest.mark.parametrize(
    ("anchors", "panels", "kept", "clock_bias"),
    [
        (2, 1, [0, 1, 2, 3, 4], False),
        (1, 3, [0, 1, 2, 3, 4], False),
        (3, 1, [0, 1, 2, 3, 4], True),
        (3, 1, [1, 2, 3, 4], False),
        (6, 4, [0], False),
        (6, 4, [0], True),
        (5, 1, [0, 3, 4], False),
    ],
    ids=str,
)
def test_exact_measurements_give_the_exact_pose(anchors, panels, kept, clock_bias):
    layout, truth = random_layout(anchors, panels), lie.pose_from_euler(3 * randn(30, 3), 2 * randn(30, 3))
    values, links = true_angles(truth, *layout)
    values[..., 0] += 250 * clock_bias
    found = t6.SnapshotEstimator(*layout, clock_bias=clock_bias)(from_columns(only(values, kept), **links))
    same_pose(found.pose, truth, 1e-4)
    assert found.observable.all() and found.consistent.all()
    if clock_bias:
        close(found.clock_bias, 250, 1e-6)


def test_a_planar_pose_from_one_anchor_s_azimuths():
    anchor, truth = (
        lie.pose_from_euler(tensor([[1, 2, 0]])),
        lie.pose_from_euler(5 * randn(20, 3) * tensor([1, 1, 0]), randn(20, 3) * eye(3)[0]),
    )
    values, _ = true_angles(truth, anchor, lie.exp(0 * randn(1, 6)))
    found = t6.SnapshotEstimator(anchor, planar=True, height=0.0)(from_columns(only(values, [0, 1, 3])))
    same_pose(found.pose, truth, 1e-6)
    assert found.observable.all()


def test_links_without_a_direct_path_are_left_out():
    layout, truth = random_layout(5, 1), lie.exp(randn(20, 6))
    values, links = true_angles(truth, *layout)
    values[:, 0] += tensor([6, 0.8, 0.1, -1, 0.2])
    found = t6.SnapshotEstimator(*layout)(from_columns(values, **links))
    same_pose(found.pose, truth, 0.02)
    assert (found.used == torch.tensor([False, True, True, True, True])).all()


def test_two_planar_anchors_leave_a_twin():
    scene, truth = t6.Scene.paper(), lie.pose_from_euler([-5, -5, 0], [0.35, -0.52, 0])
    beams, parameters = t6.Beams.random(scene), radio.channel_parameters(truth, scene.anchor_poses)
    information, estimator = (
        radio.channel_information(scene, truth, beams),
        t6.SnapshotEstimator(scene.anchor_poses),
    )
    found = estimator(t6.ChannelMeasurement(parameters, information, cosines=True)).nearer_to(truth)
    assert found.ambiguous
    same_pose(found.pose, truth, 1e-6)
    close(found.information / 1e4, t6.ICRB(scene)(truth, beams).information / 1e4, 1e-5)
    normal = torch.nn.functional.normalize(
        torch.linalg.cross(*(scene.anchor_poses.translation() - truth.translation())), dim=0
    )
    close(
        found.twin.matrix()[:3, :3],
        (eye(3) - 2 * normal.outer(normal)) @ truth.matrix()[:3, :3] @ torch.diag(tensor([-1, 1, 1])),
        1e-6,
    )

    sided = estimator(t6.ChannelMeasurement(parameters, information, cosines=True, side_known=True))
    assert not sided.ambiguous
    same_pose(sided.pose, truth, 1e-6)


@pytest.mark.parametrize(
    ("kept", "message"),
    [([0, 1, 2, 3, 4], "1 of the 6 .*: the orientation needs"), ([0], "5 of the 6 .*: the position needs")],
)
def test_what_is_missing_is_said(kept, message):
    layout = random_layout(1, 1)
    values, links = true_angles(lie.exp(randn(6)), *layout)
    found = t6.SnapshotEstimator(layout[0])(from_columns(only(values, kept), **links))
    assert not found.observable and found.information.isfinite().all()
    assert re.match(message, found.explain())


def test_gradients_are_those_of_the_minimum():
    layout = random_layout(2, 2)
    values, links = true_angles(lie.exp(randn(6)), *layout)
    estimator = t6.SnapshotEstimator(*layout, clock_bias=True)
    noise = (0.02 * randn(4, 5)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda n: lie.log(estimator(from_columns(values + n, **links)).pose),
        noise,
        eps=1e-4,
        atol=1e-3,
        rtol=1e-3,
        fast_mode=True,
    )
