import math

import pytest
import torch

import torch6d as t6
from tests.support import (
    central_differences,
    close,
    eye,
    from_columns,
    nees,
    randn,
    random_layout,
    same_pose,
    tensor,
    true_angles,
    wandering,
)
from torch6d import lie
from torch6d._multipath._filter import Epoch, mixture, start
from torch6d._multipath._hypotheses import merged, survivors
from torch6d._multipath._memory import Labels
from torch6d._multipath._motion import Motion, manoeuvre_log_odds
from torch6d._multipath._paths import split_paths
from torch6d._multipath._state import State
from torch6d._multipath._track import track_multipath
from torch6d._multipath._update import fit, trials
from torch6d._multipath._wavefronts import DIRECT, KNOWN, SINGLE, STRAY, front_at, linearize
from torch6d.radio._layout import Layout

# Each a unit normal and a point on the plane.
MIRRORS = tensor([[[0, 0, 1], [0, 0, -9]], [[0.6, 0.8, 0], [12, 12, 0]], [[1, 0, 0], [-16, 0, 0]]])
ANCHOR = lie.pose_from_euler(tensor([[-6, 4, 3]]), tensor([[0.4, 0.2, -0.1]]))
PANEL = lie.pose_from_euler(tensor([[0.3, -0.2, 0.1]]), tensor([[1.0, -0.2, 0.3]]))


def angles(vector):
    x, y, z = vector.unbind(-1)
    return torch.atan2(y, x), torch.atan2(z, x.hypot(y))


def mirrored(poses, *mirrors):
    """Range and four angles ``[..., 5]`` of the path by way of these mirrors, by the method of images."""
    device, base = poses.matrix() @ PANEL.matrix()[0], ANCHOR.matrix()[0]
    image, flip = base[:3, 3], eye(3)
    for normal, point in mirrors:
        image, flip = (
            image - 2 * normal * (normal @ (image - point)),
            flip @ (eye(3) - 2 * normal.outer(normal)),
        )
    way = device[..., :3, 3] - image
    out, back = way @ flip.T @ base[:3, :3], (-way[..., None, :] @ device[..., :3, :3])[..., 0, :]
    return torch.stack([way.norm(dim=-1), *angles(out), *angles(back)], -1)


def one_path(values):
    return split_paths(from_columns(values[None, None]), Layout(ANCHOR, PANEL), tensor([0.7]))[0][0]


def steady(std=(0.3, 0.3, 0.3, 0.1, 0.1, 0.1)):
    return t6.ConstantVelocity(std, initial_std=[0.5] * 6)


def at_rest(layer):
    return Motion(lambda _: layer, torch.tensor([False]), False)


def fitted(hypotheses, path, kind):
    (state, memory), zero = hypotheses[:2], torch.tensor([0])
    trial = trials(state, memory, state.device(), path, zero, Labels(zero + kind, zero))
    return fit(state, state.device(), path, zero, zero, trial)


def certain(pose):
    return start(t6.Belief(pose[None], 1e-16 * eye()), at_rest(steady()), 1)


@pytest.mark.parametrize("distance", [2.0, 30.0, 1e9])
def test_a_wavefront_is_a_sphere_about_its_source(distance):
    direction, offset = t6.radio.direction_from_angles(tensor(0.8), tensor(-0.3)), randn(20, 3)
    found = front_at(
        tensor([40, 0.8, -0.3, 1 / distance, 0.25]), torch.cat([offset, 2 + 0 * offset[:, :1]], -1)
    )
    towards = distance * direction - offset
    close(found.length, 40.5 + towards.norm(dim=-1) - distance, 1e-6)
    close(found.arrival, towards / towards.norm(dim=-1, keepdim=True))


def test_one_bounce_is_told_from_two():
    pose = lie.exp(0.5 * randn(6))
    for mirror in MIRRORS:
        close(fitted(certain(pose), one_path(mirrored(pose, mirror)), SINGLE).nis, 0)
    assert fitted(certain(pose), one_path(mirrored(pose, *MIRRORS[1:])), SINGLE).nis > 50
    close(fitted(certain(pose), one_path(mirrored(pose)), DIRECT).nis, 0)


def test_a_single_bounce_spreads_as_much_likelihood_as_a_stray_path():
    """Summed over the departure, both leave the even density of range and arrival."""
    pose = lie.exp(0.5 * randn(6))
    hypotheses, values, grid = (
        certain(pose),
        mirrored(pose, MIRRORS[2]),
        torch.linspace(-0.2, 0.2, 13).double(),
    )
    paths = [one_path(values + tensor([0, a, b, 0, 0])) for a in grid for b in grid]
    cells = torch.stack([(values[2] + b).cos() for _ in grid for b in grid]) * (grid[1] - grid[0]) ** 2
    total = torch.cat([fitted(hypotheses, path, SINGLE).log_density for path in paths]).exp() @ cells
    close(total.log(), fitted(hypotheses, paths[0], STRAY).log_density[0] + math.log(2 * math.pi), 0.01)


@pytest.mark.parametrize("kind", [DIRECT, KNOWN, SINGLE])
@pytest.mark.parametrize("absent", [[], [2, 4], [0, 1, 3]])
def test_jacobians(kind, absent):
    pose = lie.exp(0.5 * randn(6))
    values = mirrored(pose, MIRRORS[1])
    values[absent] = torch.nan
    path, state = one_path(values), State(pose.tensor()[None, 3:], None, None, (("clock", 2),))
    point = torch.cat([0.3 * randn(7), tensor([30, 0.7, 0.2, 0.1, 0.4])])
    origin = randn(1, 4)

    def linearized(x):
        return linearize(path, state.device(x[None]), torch.tensor([kind]), x[None, 7:], origin, eye(3)[:1])

    assert linearized(point)[0].shape == (1, 5 - len(absent))
    close(linearized(point)[1][0], -central_differences(lambda x: linearized(x)[0][0], point), 1e-6)


@pytest.mark.parametrize("absent", [[], [2, 4], [1, 3]])
def test_on_direct_paths_it_is_the_plain_filter_and_smoother(monkeypatch, absent):
    """They linearise at different places, so the noise is small."""
    monkeypatch.setattr("torch6d._multipath._filter.manoeuvre_log_odds", lambda dt: dt.new_zeros(1))
    truth, (anchors, panels) = wandering(1, 8, std=[1e-4] * 6)[0], random_layout(2, 2)
    values, links = true_angles(truth, anchors, panels)
    values = values + 1e-5 * randn(*values.shape)
    values[..., absent] = torch.nan
    measurement, dt = from_columns(values, 1e-5, 1e-5, **links), tensor([0] + [0.2] * 7)
    layer, prior = t6.ConstantVelocity([1e-4] * 6, initial_std=[1e-4] * 6), t6.Belief(truth[0], 1e-10 * eye())
    tracker = t6.Tracker(layer, t6.ChannelUpdate(anchors, panels, max_iterations=3, tolerance=0), "reference")
    plain = tracker(prior, measurement, dt=dt)
    found = track_multipath(prior[None], measurement, tracker.update.layout, at_rest(layer), dt, True)
    for ours, theirs in zip(found, (plain, tracker.smooth(plain, dt=dt)), strict=False):
        same_pose(ours.pose, theirs.pose, 5e-8)
        whitener = torch.linalg.cholesky(theirs.covariance).inverse()
        close(whitener @ ours.covariance @ whitener.mT, eye(), 1e-3)
    close(found[0].nis, plain.nis, 1e-3)


def among_mirrors(steps, gap):
    """A flight whose direct path is gone in the gap, and the tracker's arguments."""
    truth, dt = wandering(1, steps, dt=0.4)[0], tensor([0] + [0.4] * (steps - 1))
    values = torch.stack([mirrored(truth, *way) for way in ((), *MIRRORS[:, None], MIRRORS[1:])], -2)
    noise = randn(*values.shape) * tensor([0.1] + [0.02] * 4)
    noise[..., 1::2] /= values[..., 2::2].cos()
    values = values + noise
    values[gap, 0] = torch.nan
    prior = t6.Belief(lie.retract(truth[:1], 0.05 * randn(1, 6)), 0.05**2 * eye())
    return truth, prior, from_columns(values[:, None], candidates=True), dt


def test_mirrors_carry_a_flight_through_a_gap():
    found = []
    for _ in range(6):
        truth, prior, measurement, dt = among_mirrors(20, slice(4, 17))
        filtered, smoothed, _ = track_multipath(
            prior, measurement, Layout(ANCHOR, PANEL), at_rest(steady()), dt, True
        )
        assert (filtered.diagnostics.choice[:, 0] == 0).tolist() == measurement.valid[:, 0, 0].tolist()
        errors = [
            lie.pose_error(track.pose, truth)[:, :3].square().sum(-1).mean() for track in (filtered, smoothed)
        ]
        found.append([*errors, nees(filtered, truth), nees(smoothed, truth)])
    filtered, smoothed, *consistency = tensor(found).mean(0)
    # Coasting for these 5.2 s would end about 3.6 m off.
    assert smoothed < filtered < 0.4**2
    # Errors persist, so this is about 6 × 6 × 2 independent numbers: 99.8% of χ²(72) ÷ 72.
    assert all(0.56 < value < 1.6 for value in consistency)


def test_the_filter_does_not_look_ahead():
    _, prior, measurement, dt = among_mirrors(10, slice(2, 8))
    whole, part = (
        track_multipath(prior, measurement[:end], Layout(ANCHOR, PANEL), at_rest(steady()), dt[:end], False)[
            0
        ]
        for end in (10, 6)
    )
    same_pose(whole.pose[:6], part.pose)
    close(whole.covariance[:6], part.covariance)


@pytest.mark.parametrize("dt", [0, 0.01, 1, 1e5])
def test_the_manoeuvres_are_all_that_can_happen(dt):
    close(manoeuvre_log_odds(tensor(dt)).logsumexp(0), 0)


def test_merging_keeps_the_weight_and_the_real_alternatives():
    poses = lie.pose_from_euler(tensor([[0, 0, 0], [0.01, 0, 0], [5, 0, 0], [0, 0.01, 0]]))
    two = Motion(lambda _: steady(), torch.tensor([False, True]), False)
    kept = merged(start(t6.Belief(poses, 0.01 * eye()), two, 1))
    close(kept.weight.exp(), [3, 1, 3, 1])
    close(kept.state.mean[:, 0], [0, 5, 0, 5])


def test_variants_do_not_crowd_each_other_out():
    weight = torch.cat([-torch.arange(100.0) / 100, tensor([-40, torch.nan, -70, -500])])
    assert survivors(weight, torch.tensor([1] * 100 + [0, 0, 0, 2])).tolist() == [100, *range(32)]


def test_the_mixture_spans_its_hypotheses_across_half_a_turn():
    poses = lie.pose_from_euler(tensor([[1, 0, 0], [-1, 0, 0]]), tensor([[3.1, 0, 0], [-3.1, 0, 0]]))
    zeros = torch.zeros(2, dtype=torch.long)
    epoch = Epoch(
        State.of(t6.Belief(poses, 0.01 * eye())._flatten()), zeros.double(), zeros, None, None, None
    )
    found = mixture(epoch, zeros[0]).belief()
    same_pose(found.pose, lie.pose_from_euler(tensor([[0, 0, 0]]), tensor([[math.pi, 0, 0]])))
    close(found.covariance[0].diagonal(), 0.01 + tensor([1, 0, 0, 0, 0, (math.pi - 3.1) ** 2]), 1e-4)
