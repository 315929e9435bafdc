import math

import pytest
import torch

import torch6d as t6
from tests.support import close, randn, same_pose, tensor
from torch6d import estimation, lie, radio
from torch6d.simulation import Scenario
from torch6d.simulation._random import Streams
from torch6d.simulation._snapshot_study import errors_at_start

POSE = lie.pose_from_euler([-5, -3, 1], [0.35, -0.52, 0])
SCATTERERS = tensor([[-8, 9, 4], [6, -14, -3]])


def three_paths(scene):
    """The direct path and both bounces, ``[anchor, path, 7]``, in front of their arrays."""
    points = lie.pose_from_euler(SCATTERERS)
    outward, inward = (
        radio.channel_parameters(points, scene.anchor_poses).transpose(0, 1),
        radio.channel_parameters(POSE, points),
    )
    bounced = torch.cat(
        [outward[..., :1] + inward[:, :1], outward[..., 1:4], inward[:, 4:].expand(2, 2, 3)], -1
    )
    paths = torch.cat([radio.channel_parameters(POSE, scene.anchor_poses)[:, None], bounced], 1)
    paths[..., 1::3] = paths[..., 1::3].abs()
    return torch.take_along_dim(paths, paths[..., :1].argsort(1), 1)


@pytest.mark.parametrize("shape", [None, (4, 3)])
def test_esprit_is_exact_without_noise(shape):
    scene = t6.Scene.paper()
    samples = radio.receive(
        scene,
        POSE,
        radio.dft_beams(scene, anchor_beams=shape, device_beams=shape),
        scatterers=SCATTERERS,
        noise=False,
    )
    close(estimation.esprit(scene, samples, 3), three_paths(scene), 1e-6)


def test_esprit_refuses_random_beams():
    scene = t6.Scene.paper()
    with pytest.raises(ValueError, match="needs shared DFT beams"):
        estimation.esprit(scene, radio.receive(scene, POSE, t6.Beams.random(scene)), 1)


@pytest.mark.parametrize("kind", ["random", "dft"])
def test_three_paths_are_found_with_honest_covariances(kind):
    scene, count = t6.Scene.paper(35).replace(subcarrier_spacing_hz=480e3), 40 if kind == "random" else 8
    beams = t6.Beams.random(scene, [count]) if kind == "random" else radio.dft_beams(scene)
    samples = radio.receive(scene, POSE[None].repeat(count, 1), beams, scatterers=SCATTERERS)
    found = t6.ChannelEstimator(scene, max_paths=3)(samples)
    error = found.parameters[..., None, :, :] - three_paths(scene)[:, :, None]
    squared = torch.einsum("napci,nacij,napcj->napc", error, found.information, error)
    nearest = torch.where(found.valid[:, :, None], squared, math.inf).amin(-1)
    assert nearest.max() < 35 and nearest.mean() / 5 == pytest.approx(1, abs=0.3)


def test_a_free_layout_has_no_mirror_image():
    scene = t6.Scene(t6.Scene.paper().anchor_poses, 0.004 * randn(12, 3), 0.003 * randn(8, 3), power_dbm=20.0)
    samples = radio.receive(scene, POSE, t6.Beams.random(scene, [5]))
    found = t6.SnapshotEstimator(scene.anchor_poses)(t6.ChannelEstimator(scene)(samples))
    same_pose(found.pose, POSE, 0.03)
    assert not found.ambiguous.any()


def test_element_patterns_tell_the_twins_apart():
    anchors = lie.pose_from_euler(tensor([[6, 3, 1], [6, -4, 2]]), [math.pi, 0, 0])
    scene = t6.Scene.paper().replace(
        anchor_poses=anchors, anchor_pattern=radio.sector_pattern, device_pattern=radio.sector_pattern
    )
    pose, beams = lie.pose_from_euler([-3, 0, 0]), t6.Beams.random(scene, [10])
    found = t6.SnapshotEstimator(anchors)(t6.ChannelEstimator(scene)(radio.receive(scene, pose, beams)))
    same_pose(found.pose, pose, 0.1)
    assert not found.ambiguous.any()


def test_false_alarms_come_at_about_their_rate():
    scene = t6.Scene.paper()
    silence = radio.receive(scene, POSE, t6.Beams.random(scene, [150]), direct=torch.tensor([False, False]))
    assert 0.005 < t6.ChannelEstimator(scene, false_alarm=0.1)(silence).valid.any(-1).double().mean() < 0.15


def test_snapshots_from_samples_meet_the_bound_at_the_paper_s_start():
    found = errors_at_start(Scenario.paper(20), "iq", Streams(0, range(250)))
    assert found["gross_share"] < 0.01
    assert (found["fine_position_rmse_m"], found["fine_rotation_rmse_rad"]) == pytest.approx(
        (0.102, 0.0141), rel=0.15
    )
