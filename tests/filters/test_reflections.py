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
    same_track,
    shifted,
    tensor,
    true_angles,
    wandering,
)
from torch6d import lie
from torch6d.filters._reflections._hypotheses import merge_targets, mixture
from torch6d.filters._reflections._likeness import Likeness
from torch6d.filters._reflections._manoeuvres import manoeuvre_log_odds
from torch6d.filters._reflections._wavefronts import DIRECT, OTHER, SINGLE, Ends, front_at, predict_reflection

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


def tracker_of(predict=None, backend="auto", **options):
    steady = t6.ConstantVelocity((0.3, 0.3, 0.3, 0.1, 0.1, 0.1), initial_std=[0.5] * 6)
    update = t6.ChannelUpdate(ANCHOR, PANEL, loss="cauchy", reflections=t6.Reflections(**options))
    return t6.Tracker(predict or steady, update, backend)


def among_mirrors(tracks, steps, gap, offset=0.0):
    """Flights whose direct path is gone in the gap, and the tracker's arguments."""
    truth, dt = wandering(tracks, steps, dt=0.4), tensor([0] + [0.4] * (steps - 1))
    values = torch.stack([mirrored(truth, *way) for way in ((), *MIRRORS[:, None], MIRRORS[1:])], -2)
    noise = randn(*values.shape) * tensor([0.1] + [0.02] * 4)
    noise[..., 1::2] /= values[..., 2::2].cos()
    values = values + noise
    values[..., 0] += offset
    values[:, gap, 0] = torch.nan
    prior = t6.Belief(lie.retract(truth[:, 0], 0.05 * randn(tracks, 6)), 0.05**2 * eye())
    return truth, prior, from_columns(values[:, :, None], candidates=True), dt


def rmse(track, truth):
    return (track.position - truth.translation()).square().sum(-1).mean().sqrt()


@pytest.mark.parametrize("distance", [2.0, 30.0, 1e9])
def test_a_wavefront_is_a_sphere_about_its_source(distance):
    direction, offset = t6.radio.direction_from_angles(tensor(0.8), tensor(-0.3)), randn(20, 3)
    length, arrival = front_at(
        tensor([40, 0.8, -0.3, 1 / distance, 0.25]), torch.cat([offset, 2 + 0 * offset[:, :1]], -1)
    )
    towards = distance * direction - offset
    close(length, 40.5 + towards.norm(dim=-1) - distance, 1e-6)
    close(arrival, towards / towards.norm(dim=-1, keepdim=True))


@pytest.mark.parametrize("is_direct", [True, False])
def test_jacobians(is_direct):
    pose, wavefront, origin = lie.exp(0.5 * randn(6)), tensor([30, 0.7, 0.2, 0.1, 0.4]), randn(4)
    given = (
        origin,
        torch.tensor(is_direct),
        Ends(ANCHOR.tensor()[0], PANEL.tensor()[0], tensor(0.7)),
        0 * randn(11),
    )

    def at(nudge):
        return predict_reflection(lie.retract(pose, nudge[:6]).tensor(), wavefront + nudge[6:], *given)

    close(at(given[-1])[1], central_differences(lambda nudge: at(nudge)[0], given[-1]), 1e-6)


def test_one_bounce_is_told_from_two():
    pose = lie.exp(0.5 * randn(6))
    values = torch.stack([mirrored(pose, *way) for way in (MIRRORS[1:], *MIRRORS[:, None], ())])
    report = tracker_of().step(
        t6.Belief(pose, 1e-10 * eye()), from_columns(values[None], candidates=True), dt=0.0
    )[1]
    assert report.label.tolist() == [[OTHER, SINGLE, SINGLE, SINGLE, DIRECT]] and report.choice == 4
    close(report.nis, 0, 1e-6)


@pytest.mark.parametrize("absent", [[], [2, 4]])
def test_on_direct_paths_it_is_the_plain_filter_and_smoother(monkeypatch, absent):
    """They linearise at different places, so the noise is small."""
    monkeypatch.setattr("torch6d.filters._reflections._manoeuvres._RATES", (1e-30,) * 4)
    truth, (anchors, panels) = wandering(1, 8, std=[1e-4] * 6)[0], random_layout(2, 2)
    values, links = true_angles(truth, anchors, panels)
    values = values + 5e-6 * randn(*values.shape)  # within the loss's quadratic core
    values[..., absent] = torch.nan
    measurement, dt = from_columns(values, 1e-5, 1e-5, **links), tensor([0] + [0.2] * 7)
    layer, prior = t6.ConstantVelocity([1e-4] * 6, initial_std=[1e-4] * 6), t6.Belief(truth[0], 1e-10 * eye())
    found = []
    for reflections, backend in ((True, "auto"), (False, "reference")):
        update = t6.ChannelUpdate(
            anchors, panels, loss="cauchy", max_iterations=3, tolerance=0, reflections=reflections
        )
        tracker = t6.Tracker(layer, update, backend)
        found.append([track := tracker(prior, measurement, dt=dt), tracker.smooth(track, dt=dt)])
    for ours, theirs in zip(*found, strict=True):
        same_pose(ours.pose, theirs.pose, 5e-8)
        whitener = torch.linalg.cholesky(theirs.covariance).inverse()
        close(whitener @ ours.covariance @ whitener.mT, eye(), 1e-3)
    close(found[0][0].nis, found[1][0].nis, 1e-3)


def test_mirrors_carry_flights_through_a_gap():
    truth, prior, measurement, dt = among_mirrors(6, 20, slice(4, 17))
    tracker = tracker_of()
    filtered = tracker(prior, measurement, dt=dt)
    smoothed = tracker.smooth(filtered, dt=dt)
    assert torch.equal(filtered.diagnostics.choice == 0, measurement.valid[..., 0])
    # Coasting for these 5.2 s would end about 3.6 m off.
    assert rmse(smoothed, truth) < rmse(filtered, truth) < 0.4
    # Errors persist, so this is about 6 × 6 × 2 independent numbers: 99.8% of χ²(72) ÷ 72.
    assert all(0.56 < nees(track, truth) < 1.6 for track in (filtered, smoothed))


def test_a_track_depends_on_neither_the_future_nor_its_batch_nor_its_cuts(monkeypatch):
    _, prior, measurement, dt = among_mirrors(2, 8, slice(2, 6))
    tracker = tracker_of()
    whole, belief = tracker(prior, measurement, dt=dt), prior[1]
    for step in range(6):
        belief, report = tracker.step(belief, measurement[1, step], dt=dt[step])
        same_pose(belief.pose, whole.pose[1, step], 1e-7)
        close(belief.covariance, whole.covariance[1, step], 1e-7)
        close(report.log_likelihood, whole.log_likelihood[1, step], 1e-6)
    assert tracker.step(belief, None, dt=0.4)[0].covariance.trace() > belief.covariance.trace()
    smoothed = tracker.smooth(whole, dt=dt)
    monkeypatch.setattr("torch6d.filters._reflections._follow._MOST_NUMBERS", 3 * 16 * 72**2)
    same_track(tracker.smooth(whole, dt=dt), smoothed, 1e-7)
    with pytest.raises(ValueError, match="from its first step"):
        tracker.smooth(whole[:, 2:], dt=dt[2:])


def test_padding_and_float32():
    _, prior, measurement, dt = among_mirrors(1, 6, slice(2, 4))
    tracker = tracker_of()
    whole = tracker(prior, measurement, dt=dt)
    single = tracker(prior.to(torch.float32), measurement.to(torch.float32), dt=dt)
    assert single.covariance.dtype == torch.float32
    close(tracker.smooth(single, dt=dt).position, tracker.smooth(whole, dt=dt).position, 1e-3)
    padded = tracker_of(backend="reference", hypotheses=4)(
        prior, measurement[:, :3], dt=dt[:3], active=torch.arange(3) < 2
    )
    close(padded.position[0, 2], padded.position[0, 1])


def learned_loss(backend, log_scales):
    """Of the process noise, the measurements' and the drift."""
    torch.manual_seed(1)
    _, prior, measurement, dt = among_mirrors(1, 3, slice(2, 3))
    process, noise, drift = log_scales.exp()
    steady = t6.ConstantVelocity(process * tensor([0.3] * 6), initial_std=[0.5] * 6)
    tracker = tracker_of(
        steady, backend, drift=drift * tensor([0.04, 0.005, 0.005, 0.1, 0.1]), hypotheses=3, wavefronts=3
    )
    tracker.update.noise_scale = noise.expand(2)
    track = tracker(prior, measurement, dt=dt)
    return track.log_likelihood.sum() + track.position.sum() + tracker.smooth(track, dt=dt).position.sum()


@pytest.mark.parametrize("backend", ["reference", pytest.param("fused", marks=pytest.mark.slow)])
def test_gradients_and_back_ends_agree_with_finite_differences(backend):
    point = tensor([0.1, 0.2, -0.1]).requires_grad_()
    loss = learned_loss(backend, point)
    with torch.no_grad():
        close(loss, learned_loss("fused", point), 1e-7)
        expected = central_differences(lambda x: learned_loss("fused", x), point, 1e-4)
    close(torch.autograd.grad(loss, point)[0], expected, 1e-3)


def test_odometry_and_a_clock_that_is_new_at_each_epoch():
    truth, prior, measurement, dt = among_mirrors(4, 15, slice(5, 9), offset=1000 * randn(4, 15, 1))
    steps = torch.cat([lie.exp(0 * randn(4, 1, 6)), truth[:, :-1].Inv() * truth[:, 1:]], 1)
    increments = lie.retract(steps, 0.03 * randn(4, 15, 6))
    clock = t6.Clock([math.inf, 1e-6], initial_std=[math.inf, 1e-6])
    tracker = tracker_of(t6.PredictionChain(t6.Odometry([0.03] * 6), clock))
    track = tracker(prior, measurement, increments, dt=dt)
    assert rmse(track, truth) < 0.5 * rmse(tracker.forecast(prior, increments, dt=dt), truth)
    assert 0.4 < nees(track, truth) < 2


def test_a_restart_earns_its_place():
    truth, prior, measurement, dt = among_mirrors(5, 12, slice(0))
    lost = t6.Belief(lie.retract(prior.pose, tensor([6, -5, 0, 0, 0, 0])), 0.01**2 * eye())
    calm = t6.ConstantVelocity([0.1] * 6, initial_std=[0.3] * 6)
    tracker = tracker_of(calm)
    assert rmse(tracker(lost, measurement, dt=dt)[:, -3:], truth[:, -3:]) > 3
    # One link leaves a roll open, and with it the position of a body whose panel is off centre.
    snapshot = t6.SnapshotEstimator(ANCHOR, shifted(PANEL, (-PANEL.translation()[0]).tolist()))
    tracker.update = t6.Reacquire(tracker.update, snapshot, patience=2)
    track = tracker(lost, measurement, dt=dt)
    assert rmse(track[:, -3:], truth[:, -3:]) < 0.6 and track.diagnostics.restarted.any(-1).all()


def test_what_cannot_work_is_refused():
    _, prior, measurement, dt = among_mirrors(1, 2, slice(0))
    with pytest.raises(TypeError, match="need a Tracker"):
        tracker_of().update(prior, measurement[:, 0])
    with pytest.raises(TypeError, match="reflections must be"):
        t6.ChannelUpdate(ANCHOR, reflections="use")
    with pytest.raises(TypeError, match="no kernel holds Identity"):
        tracker_of(torch.nn.Identity())(prior, measurement, dt=dt)


@pytest.mark.parametrize("dt", [0, 0.01, 1, 1e5])
def test_the_manoeuvres_are_all_that_can_happen(dt):
    close(manoeuvre_log_odds(tensor(dt)).logsumexp(0), 0)


def test_merging_keeps_the_real_alternatives():
    poses = lie.pose_from_euler(
        tensor([[0, 0, 0], [0.01, 0, 0], [5, 0, 0], [0, 0.01, 0], [0, 0, 0], [9, 9, 9]])
    )
    parts = [part[None].numpy() for part in (poses.tensor(), randn(6, 0), 0.01 * eye().repeat(6, 1, 1))]
    weight, directs = tensor([[-1, 0, -2, -3, -3, -50]]).numpy(), tensor([[0, 0, 0, 0, 1, 0]]).numpy()
    assert merge_targets(*Likeness()(*parts), weight, directs).tolist() == [[1, 1, 2, 1, 4, -1]]


def test_the_mixture_spans_its_hypotheses_across_half_a_turn():
    poses = lie.pose_from_euler(tensor([[1, 0, 0], [-1, 0, 0]]), tensor([[3.1, 0, 0], [-3.1, 0, 0]]))
    found = mixture(t6.Belief(poses, 0.01 * eye()), tensor([0, 0]))
    same_pose(found.pose, lie.pose_from_euler(tensor([0, 0, 0]), tensor([math.pi, 0, 0])))
    close(found.covariance.diagonal(), 0.01 + tensor([1, 0, 0, 0, 0, (math.pi - 3.1) ** 2]), 1e-4)


def test_of_two_readings_of_a_path_the_real_one_is_used():
    """A planar array hears each path from its front too."""
    pose = lie.exp(0.5 * randn(6))
    real = torch.stack([mirrored(pose, *way) for way in ((), *MIRRORS[:, None])])
    false = real * tensor([1, 1, 1, -1, 1]) + tensor([0, 0, 0, math.pi, 0])
    paths = from_columns(torch.stack([false, real], 1).flatten(0, 1)[None], candidates=True)
    report = tracker_of().step(t6.Belief(pose, 0.1**2 * eye()), paths, dt=0.0)[1]
    assert report.label.tolist() == [[OTHER, DIRECT] + [OTHER, SINGLE] * 3]
