import pytest
import torch

import torch6d as t6
from tests.support import central_differences, close, randn, tensor
from torch6d import lie, radio

POSE = lie.pose_from_euler([-5, -3, 1], [0.35, -0.52, 0])


def test_noise_has_its_power_and_a_clock_adds_delay():
    scene = t6.Scene.paper()
    beams = t6.Beams.random(scene, [20])
    silence = radio.receive(scene, POSE, beams, direct=torch.tensor([False, False])).samples
    assert silence.abs().square().mean() / (10 ** (-17.3855 - 3) * 100e6 * 10) == pytest.approx(1, rel=0.02)
    ratio = radio.receive(scene, POSE, beams, clock_bias_m=30.0, noise=False).samples / radio.mean_signal(
        scene, POSE, beams
    )
    close(ratio.abs(), 1)
    close((ratio[..., 1:] / ratio[..., :-1]).angle(), -2 * torch.pi * 120e3 * 30 / 299792458)


def test_the_sector_pattern_and_its_bound():
    angles = tensor([[0, 0], [32.5, 0], [0, -32.5], [180, 0]]).deg2rad()
    close(20 * radio.sector_pattern(radio.direction_from_angles(*angles.T)).log10(), [8, 5, 5, -22])

    scene = t6.Scene.paper().replace(device_pattern=radio.sector_pattern)
    beams = t6.Beams.random(scene)

    def signal(x):
        gains = (1 + torch.view_as_complex(x[6:].view(2, 2)))[:, None, None]
        return torch.view_as_real(gains * radio.mean_signal(scene, lie.retract(POSE, x[:6]), beams)).flatten()

    slope = central_differences(signal, 0 * randn(10))
    close(
        t6.ICRB(scene)(POSE, beams).covariance,
        (2 / scene.noise_power * slope.T @ slope).inverse()[:6, :6],
        1e-7,
    )


def test_dft_beams_are_unitary_and_steered_beams_gain():
    scene = t6.Scene.paper()
    sent = radio.dft_beams(scene).precoders[0, ::16]
    close((sent @ sent.mH).abs(), torch.eye(64))
    pointed = radio.mean_signal(scene, POSE, radio.steered_beams(scene, POSE, spread=0)).abs()[:, 0, 0]
    close(
        pointed
        / (
            1e-3**0.5
            * scene.wavelength
            / (4 * torch.pi * radio.channel_parameters(POSE, scene.anchor_poses)[:, 0])
        ),
        32,
    )
    bound = t6.ICRB(scene)
    assert bound(POSE, radio.steered_beams(scene, POSE)).peb < bound(POSE, t6.Beams.random(scene)).peb / 10
