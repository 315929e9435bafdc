import math
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torch6d as t6
from tests.support import close, eye, from_columns, randn, random_layout, same_track, tensor, true_angles
from torch6d import lie

ANCHORS = tensor([[12, 0, 2], [-9, 8, 3], [-7, -11, 1], [3, 14, 6], [2, -13, 5], [-14, -1, 7]])
ORIGIN, STD = lie.exp(torch.zeros(6, dtype=torch.float64)), 0.1


def excess(random, median, size):
    return median * np.abs(random.standard_t(3, size)) / stats.t.ppf(0.75, 3)


def walks(tracks, steps, share=0.4, median=2.0):
    """Random walks from near the origin, their ranges, and which are blocked."""
    random = np.random.default_rng(0)
    truth = tensor(
        random.normal(0, 0.3, (tracks, 1, 3)) + random.normal(0, 0.05, (tracks, steps, 3)).cumsum(1)
    )
    ranges = (truth[..., None, :] - ANCHORS).norm(dim=-1)
    blocked = random.random(ranges.shape) < share
    errors = random.normal(0, STD, ranges.shape) + blocked * excess(random, median, ranges.shape)
    return truth, ranges + tensor(errors), torch.tensor(blocked)


def tracker_with(loss, backend="auto", **options):
    update = t6.ChannelUpdate(lie.pose_from_euler(ANCHORS), loss=loss, **options)
    return t6.Tracker(t6.Odometry([0.05] * 3 + [1e-6] * 3), update, backend)


def measured(ranges, **options):
    return t6.ChannelMeasurement.from_angles(range_m=ranges, range_std=STD, **options)


def own_ranges(state, measurement):
    return measurement.ranges - (state.position - ANCHORS.to(state.position)).norm(dim=-1), STD


PRIOR = t6.Belief(ORIGIN, tensor([0.3] * 3 + [1e-6] * 3).square().diag())


def test_the_density_is_that_of_the_stated_model():
    loss = t6.Blockage(0.2, 1.0, rate_per_m=0.03, excess_per_m=0.1)
    share, median = 1 - 0.8 * math.exp(-0.3), 2.0

    def density(error):
        return float(loss.log_prob(tensor(error), STD, 10.0).exp())

    def exact(error):
        size = stats.t(3, scale=median / stats.t.ppf(0.75, 3))
        blocked = integrate.quad(
            lambda x: 2 * size.pdf(x) * stats.norm.pdf(error - x, 0, STD), max(error - 1, 0), error + 1
        )
        return (1 - share) * stats.norm.pdf(error, 0, STD) + share * blocked[0]

    assert sum(
        integrate.quad(density, *ends)[0] for ends in ((-np.inf, -1), (-1, 1), (1, np.inf))
    ) == pytest.approx(1, abs=1e-4)
    for error in (-0.3, -0.1, 0, 0.2, 0.5, 3, 40):
        assert density(error) == pytest.approx(exact(error), rel=0.01)


@pytest.mark.parametrize("iterations", [1, 5])
@pytest.mark.parametrize("error", [-0.5, 0.1, 0.8, 30.0])
def test_one_range_counts_by_the_probability_that_it_is_direct(error, iterations, backend):
    loss, far = t6.Blockage(0.3, 2.0, symmetric="none"), lie.pose_from_euler([[-1e6, 0, 0]])
    update = t6.ChannelUpdate(far, loss=loss, max_iterations=iterations, tolerance=0)
    track = t6.Tracker(t6.Odometry([0] * 6), update, backend)(PRIOR, measured(tensor([[1e6 + error]])))
    spread = math.hypot(0.3, STD)
    density = loss.log_prob(tensor(error), spread)
    direct = 0.7 * stats.norm.pdf(error, 0, spread) / density.exp()
    close(track.position[0, 0], direct * error * (0.3 / spread) ** 2, 1e-6)
    close(track.diagnostics.log_likelihood[0], density, 1e-6)


def test_a_range_that_is_far_too_short_is_rejected_and_a_long_one_is_not():
    ranges = ANCHORS.norm(dim=-1) + tensor([-5, 5, 0, 0, 0, 0])
    report = tracker_with(t6.Blockage()).update(PRIOR, measured(ranges))[1]
    assert report.rejected.tolist() == [True] + [False] * 5
    assert report.weight[1] < 1e-9 and report.weight[2:].min() > 0.5


@pytest.mark.parametrize("solves", [False, True])
def test_a_blocked_paths_angles_do_not_count(solves, backend):
    layout = random_layout(6, 1)
    values, links = true_angles(ORIGIN[None], *layout)
    values[:, 0] += tensor([3, 0.05, 0, 0, 0])  # its angle alone would pass any gate
    values[:, 1, 1:] += 1.0
    tracker = t6.Tracker(t6.Odometry([0.01] * 6), t6.ChannelUpdate(*layout, loss=t6.Blockage(0.9)), backend)
    track = (tracker.solve if solves else tracker)(
        t6.Belief(ORIGIN, 1e-4 * eye()), from_columns(values, **links)
    )
    close(lie.log(track.pose), 0, 1e-6)
    # Angles that fit outweigh the prior's nine to one.
    assert track.diagnostics.weight[0, :2].max() < 1e-9 and track.diagnostics.weight[0, 2:].min() > 0.99


def test_the_likelihood_of_a_path_with_an_angle_is_the_mixtures():
    loss, errors = t6.Blockage(0.3, 2.0, symmetric="none"), tensor([0.25, 0.05])
    paths = t6.ChannelMeasurement.from_angles(
        range_m=10 + errors[:1], aod_az=errors[1:], range_std=STD, angle_std=0.02
    )
    report = t6.ChannelUpdate(lie.pose_from_euler([[-10, 0, 0]]), loss=loss)(
        t6.Belief(ORIGIN, 0.01 * eye()), paths
    )[1]
    spread = math.hypot(STD, 0.1)
    direct = 0.7 * stats.norm.pdf(0.25, 0, spread)
    blocked = (loss.log_prob(errors[0], spread).exp() - direct) / math.sqrt(4 * math.pi)
    close(
        report.log_likelihood,
        (direct * stats.norm.pdf(0.05, 0, math.hypot(0.02, 0.01)) + blocked).log(),
        1e-6,
    )


def test_it_comes_near_a_tracker_that_is_told_the_blocked_links():
    truth, ranges, blocked = walks(64, 60)

    def errors(loss, solves=False, **options):
        tracker = tracker_with(loss, max_iterations=5)
        track = (tracker.solve if solves else tracker)(PRIOR, measured(ranges, **options))
        error = track.position - truth
        nees = (error * torch.linalg.solve(track.covariance[..., :3, :3], error)).mean()
        return error.square().sum(-1).mean().sqrt(), nees

    (told, _), (symmetric, _) = errors("none", valid=~blocked), errors("cauchy")
    found, nees = errors(t6.Blockage(0.4, 2.0))
    assert found < 1.2 * told and found < 0.8 * symmetric and 0.8 < nees < 1.25
    solved, nees = errors(t6.Blockage(0.4, 2.0), True)
    assert (
        solved < 1.2 * errors("none", True, valid=~blocked)[0] and solved < 0.8 * found and 0.8 < nees < 1.3
    )


def test_gaussian_ranges_lose_little():
    truth, ranges, _ = walks(64, 60, share=0)
    plain, found = (
        (tracker_with(loss)(PRIOR, measured(ranges)).position - truth).square().mean().sqrt()
        for loss in ("none", t6.Blockage())
    )
    assert found < 1.02 * plain


@pytest.mark.long
def test_the_kernel_equals_pytorch_with_angles_candidates_and_a_clock():
    layout = random_layout()
    values, links = true_angles(lie.exp(0.05 * randn(3, 4, 6)), *layout)
    values = values[..., None, :] + tensor([0.1, 0.02, 0.02, 0.02, 0.02]) * randn(3, 4, 6, 2, 5)
    values[..., 0] += 20 + (randn(3, 4, 6, 2) > 0) * randn(3, 4, 6, 2).abs()
    values[..., :2, :, 1:] = math.nan
    paths, found = from_columns(values, candidates=True, **links), []
    loss = t6.Blockage(tensor([0.1, 0.3, 0.5]), 0.5, rate_per_m=0.01, excess_per_m=0.02, learnable=True)
    predict = t6.PredictionChain(t6.Odometry([0.05] * 6), t6.Clock([0.01, 0.01]))
    for backend in ("fused", "reference"):
        tracker = t6.Tracker(predict, t6.ChannelUpdate(*layout, loss=loss, max_iterations=4), backend)
        track = tracker(t6.Belief(ORIGIN, 0.01 * eye()), paths, dt=0.1)
        total = track.position.sum() + track.diagnostics.log_likelihood.sum()
        found.append((track, *torch.autograd.grad(total, loss.log_scale)))
    same_track(found[0][0], found[1][0], 1e-6)
    close(found[0][0].diagnostics.weight, found[1][0].diagnostics.weight, 1e-6)
    close(found[0][1], found[1][1], 1e-5)


@pytest.mark.parametrize("solves", [False, True])
def test_gradients_by_its_numbers_and_the_ranges_match_finite_differences(solves):
    ranges = walks(1, 3)[1][0]

    def result(numbers, ranges):
        loss = t6.Blockage(numbers[0], numbers[1], rate_per_m=numbers[2], excess_per_m=numbers[3])
        tracker = tracker_with(loss, "reference", max_iterations=3, tolerance=0)
        track = (
            tracker.solve(PRIOR, measured(ranges), max_iterations=200)
            if solves
            else tracker(PRIOR, measured(ranges))
        )
        return track.position

    given = tensor([0.3, 1.0, 0.01, 0.05]).requires_grad_(), ranges.requires_grad_()
    assert torch.autograd.gradcheck(result, given, eps=1e-4, atol=1e-4, rtol=1e-2, fast_mode=True)


def test_the_likelihood_learns_the_share_and_the_excess():
    paths, loss = measured(walks(32, 40)[1]), t6.Blockage(0.1, 0.7, learnable=True)
    tracker, optimizer = (
        tracker_with(loss, max_iterations=4),
        torch.optim.LBFGS(loss.parameters(), max_iter=12, line_search_fn="strong_wolfe"),
    )

    def cost():
        optimizer.zero_grad()
        (value := -tracker(PRIOR, paths).diagnostics.log_likelihood.mean()).backward()
        return value

    optimizer.step(cost)
    # Four standard errors of 7,680 ranges.
    assert loss.share.item() == pytest.approx(0.4, abs=0.025) and loss.excess_m.item() == pytest.approx(
        2, rel=0.1
    )
    assert loss.rate_per_m == 0 and loss.excess_per_m == 0


def test_solve_finds_the_noise_of_the_direct_paths():
    tracker = tracker_with(t6.Blockage(0.4, 2.0), noise_scale=tensor([2, 1]))
    found = tracker.solve(PRIOR, measured(walks(4, 150)[1]), noise_levels={"update.noise_scale": 2.0})
    assert found.noise_levels["update.noise_scale"][0].item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("solves", [False, True])
def test_a_users_sensor_equals_the_built_in_one(solves, backend):
    ranges, loss = walks(2, 5)[1], t6.Blockage(tensor([0.3, 0.5]), 2.0, symmetric="none")
    valid = randn(2, 5, 6) > -1
    built_in = tracker_with(loss, backend, gate=None)
    own = t6.Tracker(built_in.predict, t6.SensorUpdate(own_ranges, loss=loss), backend)
    given = (
        measured(ranges, valid=valid),
        t6.Measurement([2, 5], ranges=ranges.where(valid, math.nan), valid=valid),
    )
    found = [
        (each.solve if solves else each)(PRIOR, paths)
        for each, paths in zip((built_in, own), given, strict=True)
    ]
    close(found[0].position, found[1].position, 1e-4 if solves else 1e-9)
    close(found[0].diagnostics.log_likelihood, found[1].diagnostics.log_likelihood)


def test_float32_and_a_pickle_give_the_same_track():
    paths, tracker = (
        measured(walks(2, 20, median=30.0)[1]),
        tracker_with(t6.Blockage(0.4, 30.0), max_iterations=3),
    )
    found = pickle.loads(pickle.dumps(tracker))(PRIOR.to(torch.float32), paths.to(torch.float32))
    close(found.position.double(), tracker(PRIOR, paths).position, 2e-3)


def test_the_loss_can_be_set_again():
    paths, tracker = measured(walks(1, 5)[1]), tracker_with("cauchy")
    before = tracker(PRIOR, paths)
    tracker.update.loss = t6.Blockage(0.4, learnable=True)
    assert (tracker(PRIOR, paths).position - before.position).abs().max() > 0.01
    tracker.update.loss = "cauchy"
    same_track(tracker(PRIOR, paths), before)
    assert not list(tracker.parameters())


def test_bad_input_is_named():
    for options, message in (
        ({"share": 1.0}, "share.*below 1"),
        ({"excess_m": -1.0}, "excess_m.*not negative"),
        ({"rate_per_m": math.nan}, "rate_per_m.*finite"),
        ({"symmetric": "skewed"}, "symmetric"),
        ({"share": 0.1 * torch.ones(2), "excess_m": torch.ones(3)}, "must broadcast"),
    ):
        with pytest.raises(ValueError, match=message):
            t6.Blockage(**options)
    with pytest.raises(ValueError, match="gives no distance"):
        t6.SensorUpdate(own_ranges, loss=t6.Blockage(rate_per_m=0.1))
    with pytest.raises(ValueError, match="loss"):
        t6.RangeRateUpdate(lie.pose_from_euler(ANCHORS), loss=t6.Blockage())
    with pytest.raises(ValueError, match="other than Blockage"):
        tracker_with(t6.Blockage(), reflections=True)(PRIOR, measured(walks(1, 2)[1]), dt=0.1)
    joint = t6.SensorUpdate(lambda state, _: (state.position, eye(3)), loss=t6.Blockage())
    with pytest.raises(ValueError, match="not a covariance"):
        joint(PRIOR, t6.Measurement([], x=tensor(0.0)))
