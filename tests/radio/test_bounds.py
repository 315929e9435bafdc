import json
import math

import numpy as np
import pypose as pp
import pytest
import torch
from scipy.linalg import null_space

import torch6d as t6
from tests.support import central_differences, close, eye, randn, random_covariance, shared, shifted, tensor
from torch6d import lie, radio

START = lie.pose_from_euler([-5, -5, 0], [math.radians(20), math.radians(-30), 0])


def free_scene():
    anchors = lie.exp(randn(3, 6) * tensor([6, 6, 6, 1, 1, 1]))
    layouts = [0.01 * randn(n, 3) for n in (5, 7, 6)]
    return t6.Scene(
        anchors, layouts, 0.01 * randn(4, 3), subcarriers=12, subcarrier_spacing_hz=1e6, transmissions=9
    )


def plain_signal(scene, beams, position, rotation, nuisance):
    """The paper's equations, written out. ``nuisance`` is each gain's two parts, then a range offset."""
    samples, k = [], 2 * math.pi / scene.wavelength
    layouts = (
        scene.anchor_elements if isinstance(scene.anchor_elements, list) else [scene.anchor_elements] * 2
    )
    for a, (anchor, elements) in enumerate(zip(scene.anchor_poses.matrix(), layouts, strict=True)):
        offset = position - anchor[:3, 3]
        distance = offset.norm()
        sent = (
            beams.precoders[a, :, : len(elements)]
            @ (1j * k * (elements @ (anchor[:3, :3].T @ offset / distance))).exp()
        )
        heard = (
            beams.combiners[a] @ (1j * k * (scene.device_elements @ (-rotation.T @ offset / distance))).exp()
        )
        frequencies = torch.arange(scene.subcarriers, dtype=torch.float64) * scene.subcarrier_spacing_hz
        delay = (-2j * math.pi * frequencies * (distance + nuisance[-1]) / 299792458).exp()
        gain = (1 + nuisance[2 * a] + 1j * nuisance[2 * a + 1]) / (2 * k * distance)
        samples.append(
            (1e-3 * 10 ** (scene.power_dbm / 10) / scene.subcarriers) ** 0.5
            * gain
            * (sent * heard).outer(delay)
        )
    return torch.stack(samples)


def information_by_differences(scene, signal, kept, nuisances):
    jacobian = central_differences(
        lambda x: torch.view_as_real(signal(x)).flatten(), 0 * randn(kept + 2 * scene.anchors + 1)
    )
    full = (2 / scene.noise_power * jacobian.T @ jacobian)[: kept + nuisances, : kept + nuisances]
    return full[:kept, :kept] - full[:kept, kept:] @ full[kept:, kept:].inverse() @ full[kept:, :kept]


def relative(actual, expected, tolerance):
    scale = expected.abs().max()
    close(actual / scale, expected / scale, tolerance)


def test_reference_values():
    scene = t6.Scene.paper()
    for case in json.loads(shared("reference", "icrb.json").read_text())["cases"]:
        beams = t6.Beams(
            (1j * tensor(case["precoder_phase"])).exp() / 8, (1j * tensor(case["combiner_phase"])).exp() / 4
        )
        bound = t6.ICRB(scene)(pp.SE3(tensor(case["pose"])), beams)
        relative(bound.information, tensor(case["information"]), 1e-8)
        close(torch.stack([bound.peb / case["peb"], bound.rmeb / case["rmeb"]]), 1, 1e-7)


@pytest.mark.parametrize("clock_bias", [False, True])
@pytest.mark.parametrize("make_scene", [t6.Scene.paper, free_scene])
def test_information_equals_finite_differences_of_the_signal(make_scene, clock_bias):
    scene = make_scene()
    beams = t6.Beams.random(scene)

    def signal(x):
        pose = (START * pp.se3(x[:6]).Exp()).matrix()
        return plain_signal(scene, beams, pose[:3, 3], pose[:3, :3], x[6:])

    relative(
        *(torch.view_as_real(y) for y in (radio.mean_signal(scene, START, beams), signal(0 * randn(13)))),
        1e-10,
    )
    expected = information_by_differences(scene, signal, 6, 2 * scene.anchors + clock_bias)
    bound = t6.ICRB(scene, clock_bias=clock_bias)(START, beams)
    relative(bound.information, expected, 1e-6)
    relative(bound.covariance, expected.inverse(), 1e-5)


def test_the_stages_add_up_to_the_layer():
    scene, poses = free_scene(), lie.exp(randn(4, 6))
    beams = t6.Beams.random(scene, [4])
    tangent = radio.remove_gains(radio.tangent_information(scene, poses, beams))
    channel = radio.channel_information_from_tangent(
        tangent, radio.channel_parameters(poses, scene.anchor_poses)
    )
    layer = t6.ICRB(scene)
    relative(
        layer.from_channel_information(poses, channel).information, layer(poses, beams).information, 1e-10
    )


def test_information_over_delay_and_angles():
    scene = t6.Scene.paper()
    units = tensor([1e9, 1, 1, 1, 1])
    information = random_covariance(2, size=5, scale=30) * units.outer(units)

    def delay_and_angles(twist):
        found = radio.channel_parameters(lie.retract(START, twist), scene.anchor_poses)
        angles = *radio.angles_from_direction(found[:, 1:4]), *radio.angles_from_direction(found[:, 4:])
        return torch.stack([found[:, 0] / 299792458, *angles], -1)

    jacobian = central_differences(delay_and_angles, 0 * randn(6))
    channel = radio.channel_information_from_angles(information, delay_and_angles(0 * randn(6))[:, 1:])
    found = t6.ICRB(scene).from_channel_information(START, channel).information
    relative(found, (jacobian.mT @ information @ jacobian).sum(0), 1e-7)


def test_ccrb_follows_its_definition_and_is_root_two_times_the_rmeb():
    scene = t6.Scene.paper()
    beams, matrix = t6.Beams.random(scene), START.matrix()
    position, rotation = matrix[:3, 3], matrix[:3, :3]
    free = information_by_differences(
        scene,
        lambda x: plain_signal(scene, beams, position + x[:3], rotation + x[3:12].view(3, 3), x[12:]),
        12,
        4,
    )
    constraint = central_differences(
        lambda x: (x[3:].view(3, 3).T @ x[3:].view(3, 3)).flatten(), torch.cat([position, rotation.flatten()])
    )
    basis = tensor(null_space(constraint, rcond=1e-6))
    found = radio.ccrb(scene, START, beams)
    relative(found, basis @ (basis.T @ free @ basis).inverse() @ basis.T, 1e-5)
    close(found[3:, 3:].trace().sqrt(), 2**0.5 * t6.ICRB(scene)(START, beams).rmeb)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("valid", "clock_bias", "position_is_known"),
    [([True, False], False, True), ([True, False], True, False), ([False, False], False, False)],
)
def test_unobservable_bounds_are_infinite(valid, clock_bias, position_is_known, dtype):
    scene = t6.Scene.paper()
    poses = lie.pose_from_euler(randn(300, 3) - 5, randn(300, 3)).to(dtype)
    beams = t6.Beams.random(scene, [300], dtype=dtype)
    bound = t6.ICRB(scene, clock_bias=clock_bias)(poses, beams, valid=torch.tensor(valid))
    assert bound.information.isfinite().all() and not bound.covariance.isnan().any()
    assert bound.rmeb.isposinf().all()
    assert (bound.peb.isfinite() == position_is_known).all()


def test_one_anchor_gives_the_pseudo_inverse_for_the_position():
    scene = t6.Scene.paper()
    bound = t6.ICRB(scene)(START, t6.Beams.random(scene), valid=torch.tensor([True, False]))
    close(bound.peb, np.trace(np.linalg.pinv(bound.information, rcond=1e-12)[:3, :3]) ** 0.5)


@pytest.mark.parametrize("position", [[0, 0, 0], [0, 4, 1]], ids=["at the anchor", "in its plane"])
def test_degenerate_places_give_no_nan(position):
    scene = t6.Scene.paper().replace(anchor_poses=lie.exp(0 * randn(1, 6)))
    place = tensor(position).requires_grad_()
    bound = t6.ICRB(scene)(lie.pose_from_euler(place, [0.3, 0.2, 0.1]), t6.Beams.random(scene))
    assert bound.peb.isposinf() and bound.rmeb.isposinf()
    assert torch.autograd.grad(bound.information.sum() + bound.peb, place)[0].isfinite().all()


def test_a_single_transmission_gives_no_angles():
    scene = t6.Scene.paper().replace(transmissions=1)
    assert t6.ICRB(scene)(START, t6.Beams.random(scene, [50])).peb.isposinf().all()


def test_masking_an_anchor_equals_removing_it():
    scene = free_scene()
    information = radio.channel_information(scene, START, t6.Beams.random(scene))
    fewer = radio.pose_information(START, scene.anchor_poses[:2], information[:2], clock_bias=True)
    information[2] = torch.nan
    layer = t6.ICRB(scene, clock_bias=True)
    close(
        layer.from_channel_information(
            START, information, valid=torch.tensor([True, True, False])
        ).information,
        fewer,
    )


def test_gradients_in_pose_anchors_beams_and_power():
    scene = t6.Scene.paper().replace(anchor_elements=radio.planar_array(2, 2), transmissions=5)
    combiners = t6.Beams.random(scene).combiners

    def bounds(twist, anchor_twists, precoders, power):
        moved = scene.replace(anchor_poses=scene.anchor_poses * pp.se3(anchor_twists).Exp(), power_dbm=power)
        bound = t6.ICRB(moved)(START * pp.se3(twist).Exp(), t6.Beams(precoders, combiners))
        return bound.peb, bound.rmeb

    inputs = 0.1 * randn(6), 0.1 * randn(2, 6), t6.Beams.random(scene).precoders, tensor([30.0, 35.0])
    assert torch.autograd.gradcheck(bounds, [value.requires_grad_() for value in inputs])


def test_the_origin_and_the_precision_do_not_matter():
    scene, offset = t6.Scene.paper(), (5e6, -3e6, 1e3)
    beams = t6.Beams.random(scene)
    expected = t6.ICRB(scene)(START, beams).covariance
    moved = scene.replace(anchor_poses=shifted(scene.anchor_poses, offset))
    relative(t6.ICRB(moved)(shifted(START, offset), beams).covariance, expected, 1e-8)
    single = t6.ICRB(scene)(START.float(), beams.to(torch.float32)).covariance
    assert single.dtype == torch.float32
    relative(single, expected, 1e-4)


def test_bad_arguments_are_named():
    scene = t6.Scene.paper()
    layer, beams = t6.ICRB(scene), t6.Beams.random(scene)
    for message, call in {
        "pose must be a pypose.SE3": lambda: layer(START.tensor(), beams),
        "pose is not finite": lambda: layer(shifted(START, [math.nan, 0, 0]), beams),
        "beams.precoders must have shape": lambda: layer(START, t6.Beams(beams.combiners, beams.combiners)),
        "beams.combiners.* is not finite": lambda: layer(
            START, t6.Beams(beams.precoders, beams.combiners / 0)
        ),
        "beams.precoders has dtype": lambda: layer(START.float(), beams),
        "precoders must have dtype complex": lambda: t6.Beams(beams.precoders.real, beams.combiners),
        r"information\[0\] is not positive": lambda: layer.from_channel_information(
            START, -eye(7).expand(2, 7, 7)
        ),
        "valid must have dtype bool": lambda: layer(START, beams, valid=torch.ones(2)),
        "subcarriers must be a whole number": lambda: scene.replace(subcarriers=0),
        "power_dbm is not finite": lambda: t6.Scene.paper(math.nan),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("beam_batch", [(), (2, 40)])
def test_the_kernel_for_many_poses_equals_plain_torch(beam_batch):
    scene, twists = free_scene(), randn(2, 40, 6)
    beams = t6.Beams(
        *[
            torch.randn(*beam_batch, anchors, 9, size, dtype=torch.complex128)
            for anchors, size in ((3, 7), (1, 4))
        ]
    )
    plain = radio.channel_information(scene, lie.exp(twists.clone().requires_grad_()), beams)
    relative(radio.channel_information(scene, lie.exp(twists), beams), plain, 1e-12)
