import json
import math

import pypose as pp
import pytest
import torch

import torch6d as t6
from tests.support import central_differences, close, randn, shared, shifted, tensor
from torch6d import lie, radio

START = lie.pose_from_euler([-5, -5, 0], [math.radians(20), math.radians(-30), 0])
POINTS = tensor([[0, -8, 2], [-8, 3, -2]])


def paper(anchors):
    scene = t6.Scene.paper()
    return scene.replace(anchor_poses=scene.anchor_poses[:anchors])


def small_scene():
    anchors, layouts = lie.exp(randn(2, 6) * tensor([6, 6, 6, 1, 1, 1])), [0.01 * randn(n, 3) for n in (5, 7)]
    return t6.Scene(
        anchors, layouts, 0.01 * randn(4, 3), subcarriers=12, subcarrier_spacing_hz=2e6, transmissions=7
    )


def same_information(actual, expected, tolerance):
    """Each entry against its own axes' size."""
    size = expected.diagonal(dim1=-2, dim2=-1).sqrt()
    close((actual - expected) / (size[..., None] * size[..., None, :]), 0, tolerance)


def rank(information):
    values = torch.linalg.eigvalsh(information.double())
    return int((values > 100 * torch.finfo(information.dtype).eps * values.max()).sum())


def written_out(scene, beams, pose, points, gains, clock):
    """The samples of paths with complex ``gains`` ``[anchor, path]`` over free space."""
    k, position, rotation, samples = 2 * math.pi / scene.wavelength, pose[:3, 3], pose[:3, :3], []
    frequencies = torch.arange(scene.subcarriers, dtype=torch.float64) * scene.subcarrier_spacing_hz
    for a, (anchor, elements) in enumerate(
        zip(scene.anchor_poses.matrix(), scene.anchor_elements, strict=True)
    ):
        base, total = anchor[:3, 3], 0
        legs = [(position - base, base - position), *[(point - base, point - position) for point in points]]
        for index, (out, back) in enumerate(legs):
            length = out.norm() + back.norm() * (index > 0)
            sent = (1j * k * (elements @ anchor[:3, :3].T @ out / out.norm())).exp()
            heard = (1j * k * (scene.device_elements @ rotation.T @ back / back.norm())).exp()
            beamed = (beams.precoders[a, :, : len(elements)] @ sent) * (beams.combiners[a] @ heard)
            delay = (-2j * math.pi * frequencies * (length + clock) / 299792458).exp()
            total = total + gains[a, index] / (2 * k * length) * beamed.outer(delay)
        samples.append(total)
    return torch.stack(samples) * (1e-3 * 10 ** (scene.power_dbm / 10) / scene.subcarriers) ** 0.5


@pytest.mark.parametrize(
    ("clock_bias", "direct", "valid"),
    [(False, [1, 1], [1, 1]), (True, [1, 0], [1, 1]), (True, [0, 0], [1, 1]), (True, [1, 1], [0, 1])],
    ids=str,
)
def test_it_is_the_fisher_information_of_the_signal(clock_bias, direct, valid):
    scene, points, phases = small_scene(), 6 * randn(3, 3), 3 * randn(2, 4)
    beams, direct, valid = t6.Beams.random(scene), tensor(direct), tensor(valid)
    gains = torch.cat([direct[:, None], tensor([[0.3] * 3] * 2)], 1) * valid[:, None] * (1j * phases).exp()

    def signal(x):
        pose, errors = (
            (START * pp.se3(x[:6]).Exp()).matrix(),
            torch.view_as_complex(x[15:31].view(2, 4, 2).clone()),
        )
        moved = points + x[6:15].view(3, 3)
        samples = written_out(scene, beams, pose, moved, gains * (1 + errors), x[31] * clock_bias)
        return torch.view_as_real(samples).flatten() * (2 / scene.noise_power) ** 0.5

    jacobian = central_differences(signal, 0 * randn(32), 1e-5)
    covariance = torch.linalg.inv((used := jacobian[:, jacobian.any(0)]).T @ used)
    bound = t6.ICRB(scene, clock_bias=clock_bias)(
        START,
        beams,
        scatterers=points,
        reflection_gain=0.3,
        phases=phases,
        direct=direct > 0,
        valid=valid > 0,
    )
    same_information(bound.covariance, covariance[:6, :6], 1e-5)


def test_reference_values():
    given = json.loads(shared("reference", "reflections.json").read_text())
    weights = (
        (1j * tensor(given["precoder_phase"])).exp() / 8,
        (1j * tensor(given["combiner_phase"])).exp() / 4,
    )
    for case in given["cases"]:
        count = case["anchors"]
        bound = t6.ICRB(paper(count), clock_bias=case["clock_bias"])(
            pp.SE3(tensor(given["pose"])),
            t6.Beams(*(each[:count] for each in weights)),
            scatterers=tensor(given["scatterers"]),
            phases=tensor(given["phases"])[:count],
        )
        torch.testing.assert_close(bound.information, tensor(case["information"]), rtol=1e-4, atol=0)


@pytest.mark.parametrize("clock_bias", [False, True])
def test_no_scatterers_give_the_direct_bound(clock_bias):
    icrb, beams = t6.ICRB(paper(2), clock_bias=clock_bias), t6.Beams.random(paper(2), [3])
    plain, first = icrb(START, beams).information, torch.tensor([True, False])
    assert torch.equal(icrb(START, beams, scatterers=POINTS[:0], phases=randn(2, 1)).information, plain)
    assert torch.equal(
        icrb(START, beams, direct=first).information, icrb(START, beams, valid=first).information
    )
    same_information(icrb(START, beams, scatterers=POINTS, reflection_gain=0).information, plain, 1e-10)


def test_one_scatterer_makes_one_anchor_enough():
    icrb, beams = t6.ICRB(paper(1), clock_bias=True), t6.Beams.random(paper(1))
    alone, helped = icrb(START, beams), icrb(START, beams, scatterers=POINTS[:1])
    assert alone.peb.isinf() and alone.rmeb.isinf()
    assert 0.5 < helped.peb < 5 and 0.01 < helped.rmeb < 0.1


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("points", "options", "expected_rank"),
    [
        ([[0, -8, 2], [0, -8, 2]], {}, 6),
        ([[0, -2.5, 0]], {}, 4),
        ([[-5, -5, 0]], {}, 4),
        ([[5, 0, 0]], {}, 4),
        ([[0, -8, 2]], {"reflection_gain": 0.0}, 4),
        ([[0, -8, 2]], {"direct": torch.tensor([False])}, 1),
        ([[0, -8, 2], [-8, 3, -2], [1, 4, 5]], {"direct": torch.tensor([False])}, 5),
        ([[0, -8, 2]], {"valid": torch.tensor([False])}, 0),
    ],
    ids=[
        "coincident",
        "in line",
        "on device",
        "on anchor",
        "no gain",
        "one bounce",
        "three bounces",
        "unheard",
    ],
)
def test_singular_scenes_stay_finite_and_gain_no_false_direction(points, options, expected_rank, dtype):
    scene, points = paper(1), tensor(points).to(dtype).requires_grad_()
    phases, twist = randn(1, 1 + len(points)).to(dtype).requires_grad_(), torch.zeros(6, dtype=dtype)
    pose = lie.retract(START.to(dtype), twist.requires_grad_())
    bound = t6.ICRB(scene, clock_bias=True)(
        pose, t6.Beams.random(scene, dtype=dtype), scatterers=points, phases=phases, **options
    )
    assert bound.information.dtype == dtype and bound.information.isfinite().all()
    assert rank(bound.information) == expected_rank
    assert bound.peb.isfinite() == (expected_rank == 6)
    gradients = torch.autograd.grad(bound.information.sum() + bound.peb + bound.rmeb, [points, phases, twist])
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_unknowns_that_explain_every_sample_leave_no_information():
    scene = paper(1).replace(transmissions=1, subcarriers=3)
    bound = t6.ICRB(scene)(START, t6.Beams.random(scene, [20]), scatterers=POINTS)
    assert not bound.information.any() and bound.peb.isinf().all()


def test_batches_broadcast_and_masked_phases_are_not_read():
    scene, poses, points = paper(2), lie.exp(randn(3, 1, 1, 6)), 8 * randn(2, 1, 2, 3)
    icrb, beams, phases = t6.ICRB(scene), t6.Beams.random(scene, [4]), randn(4, 2, 3)
    direct = torch.tensor([False, True])
    masked = phases.clone()
    masked[:, 0, 0] = math.nan
    bound = icrb(poses, beams, scatterers=points, phases=masked, direct=direct)
    assert bound.batch_shape == (3, 2, 4)
    one = icrb(poses[2, 0, 0], beams[3], scatterers=points[1, 0], phases=phases[3], direct=direct)
    same_information(bound.information[2, 1, 3], one.information, 1e-9)
    mapped = torch.vmap(lambda each: icrb(START, beams[0], scatterers=each).information)(points[:, 0])
    same_information(mapped, icrb(START, beams[0], scatterers=points[:, 0]).information, 1e-9)


def test_the_origin_plays_no_part():
    scene, offset = paper(1), [4e5, 5e6, 100]
    beams, far = t6.Beams.random(scene), scene.replace(anchor_poses=shifted(scene.anchor_poses, offset))
    moved = t6.ICRB(far)(shifted(START, offset), beams, scatterers=POINTS + tensor(offset))
    same_information(moved.information, t6.ICRB(scene)(START, beams, scatterers=POINTS).information, 1e-7)


@pytest.mark.parametrize("thorough", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_derivatives(thorough):
    scene = small_scene()

    def bounds(twist, anchors, points, phases, gain, precoders, combiners):
        moved = scene.replace(anchor_poses=lie.to_pypose(lie.from_pypose(scene.anchor_poses) + anchors))
        bound = t6.ICRB(moved, clock_bias=True)(
            lie.exp(twist),
            t6.Beams.from_phases(scene, precoders, combiners),
            scatterers=points,
            phases=phases,
            reflection_gain=gain,
        )
        return torch.stack([bound.peb, bound.rmeb]).log()

    inputs = (
        randn(6),
        0 * randn(2, 7),
        6 * randn(2, 3),
        randn(2, 3),
        tensor(0.4),
        randn(2, 7, 7),
        randn(2, 7, 4),
    )
    inputs = [each.requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(bounds, inputs, fast_mode=True, check_forward_ad=thorough)
    if thorough:
        assert torch.autograd.gradgradcheck(bounds, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scatterers": [[1.0, 2, 3]]}, "scatterers must be a torch.Tensor"),
        ({"scatterers": POINTS[0]}, r"scatterers must have shape \[..., n, 3\]"),
        ({"scatterers": POINTS.float()}, "scatterers has dtype torch.float32"),
        ({"scatterers": POINTS * math.nan}, r"scatterers\[0\] is not finite"),
        ({"phases": randn(2, 2)}, r"phases must have shape \[..., 2, 3\]"),
        ({"phases": randn(2, 3) * math.inf}, r"phases\[0, 0\] is not finite"),
        ({"phases": randn(4, 2, 3), "scatterers": randn(3, 2, 3)}, r"scatterers \[3\], phases \[4\]"),
        ({"reflection_gain": -1}, "reflection_gain must be a finite number ≥ 0"),
        ({"reflection_gain": randn(2)}, "reflection_gain must be one number"),
        ({"direct": torch.ones(2)}, "direct must have dtype bool"),
        ({"direct": torch.ones(3) > 0}, r"direct must have shape \[..., 2\]"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        t6.ICRB(paper(2))(START, t6.Beams.random(paper(2)), **{"scatterers": POINTS, **options})


def test_the_written_out_signal_is_the_one_received():
    scene = small_scene()
    beams, one = t6.Beams.random(scene), torch.tensor([[0, 0.5]] * 2)
    received = radio.receive(scene, START, beams, scatterers=POINTS[:1], direct=one[:, 0] > 0, noise=False)
    ratio = received.samples / written_out(scene, beams, START.matrix(), POINTS[:1], one, 0)
    close((ratio / ratio[:, :1, :1].sgn() - 1).abs(), 0, 1e-7)
