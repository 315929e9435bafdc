import math
from types import SimpleNamespace

import numpy as np
import pytest

import torch6d as t6
from tests.support import close, randn, tensor
from torch6d import lie, radio


def assert_direct_paths_match(traced, scene, devices, tolerance):
    assert (traced.direct.sum(-1) == 1).all()
    expected = radio.channel_parameters(devices, scene.anchor_poses)
    assert (traced.parameters[traced.direct].view_as(expected) - expected).abs().max() < tolerance


def test_world_zenith_angles_become_local_directions():
    scene, devices = t6.Scene.paper(), lie.exp(3 * randn(4, 6))
    offset = (devices.translation()[:, None] - scene.anchor_poses.translation()).numpy()[..., None, :]
    distance = np.linalg.norm(offset, axis=-1)
    gain = (scene.wavelength / (4 * math.pi * distance))[:, None, :, None]
    paths = SimpleNamespace(
        a=(gain, 0 * gain), tau=distance / 299792458, valid=distance > 0, interactions=0 * distance[None]
    )
    paths.theta_t, paths.phi_t = (
        np.arccos(offset[..., 2] / distance),
        np.arctan2(offset[..., 1], offset[..., 0]),
    )
    paths.theta_r, paths.phi_r = math.pi - paths.theta_t, paths.phi_t + math.pi
    traced, beams = t6.io.from_sionna(paths, scene.anchor_poses, devices), t6.Beams.random(scene)
    assert_direct_paths_match(traced, scene, devices, 1e-9)
    close(
        traced.iq(scene, beams, noise=False).samples.abs() * 1e6,
        radio.mean_signal(scene, devices, beams).abs() * 1e6,
    )
    close(traced.measurement(range_std=1.0, angle_std=1.0).parameters, traced.parameters)


@pytest.mark.sionna
def test_direct_paths_from_sionna_agree_with_our_model():
    from examples.sionna_street import trace

    anchors = lie.pose_from_euler(tensor([[-20, 3, 9], [15, -4, 6]]), randn(2, 3))
    devices = lie.pose_from_euler(randn(12, 3) * tensor([10, 2, 0.2]) + tensor([0, 0, 2]), 2 * randn(12, 3))
    assert_direct_paths_match(
        trace(anchors, devices, 30e9), t6.Scene.paper().replace(anchor_poses=anchors), devices, 1e-4
    )


@pytest.mark.sionna
@pytest.mark.parametrize("out_type", ["numpy", "drjit"])
def test_sionnas_responses_give_the_paths_that_it_traced(tmp_path, out_type):
    """The arrays are neither square nor level, so that a wrong order or sign shows."""
    from sionna import rt

    from examples.sionna_street import array, canyon, solve

    anchors = lie.pose_from_euler(
        tensor([[-20, 3, 9], [15, -4, 6]]), tensor([[-0.3, 0.2, 0.4], [2.9, 0.1, -0.3]])
    )
    devices = lie.pose_from_euler(randn(4, 3) * tensor([5, 2, 0.2]) + tensor([0, 0, 2]), randn(4, 3))
    scene = t6.Scene(
        anchors,
        radio.planar_array(6, 4),
        radio.planar_array(3, 5),
        subcarriers=128,
        subcarrier_spacing_hz=2e6,
    )
    paths = solve(canyon(scene.carrier_hz, array(6, 4), array(3, 5)), anchors, devices)
    cfr = paths.cfr(rt.subcarrier_frequencies(128, 2e6), normalize_delays=False, out_type=out_type)
    np.savez(tmp_path / "channel.npz", cfr=cfr, time_s=np.arange(4))
    found = t6.recordings.find_paths(t6.io.read_channel(tmp_path / "channel.npz", scene)).measurement()
    direct = radio.channel_parameters(devices, anchors)[:, :, None]
    misses = (found.parameters - direct).abs().amax(-1).where(found.valid, 1.0)
    assert misses.amin(-1).max() < 0.01


@pytest.mark.sionna
def test_the_street_example(tmp_path, command):
    from examples.sionna_street import Street, write_street

    write_street(tmp_path, Street())
    files = "--scenario", tmp_path / "scenario.yaml", "--truth", tmp_path / "truth.tum"
    metrics = command("track", tmp_path / "channel.npz", *files)
    assert metrics["verdict"]["status"] == "good"
    assert all(each["position_rmse_m"] < 0.3 for each in metrics["estimators"].values())
