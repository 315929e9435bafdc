import math

import pytest
import torch

import torch6d as t6
from benchmarks.snapshot import GEOMETRIES, RADIOS, score
from tests.support import central_differences, close, from_columns, randn, random_layout, same_pose, tensor
from torch6d import lie

CLOCK = -40.0


def true_paths(poses, anchors, panels, points):
    """Range and four angles ``[..., link, 1 + point, 5]``, the direct path first, and each link's ends."""
    anchor, panel = torch.cartesian_prod(torch.arange(len(anchors)), torch.arange(len(panels))).unbind(-1)
    device = (poses.matrix()[..., None, :, :] @ panels.matrix()[panel])[..., None, :, :]
    base, points = anchors.matrix()[anchor, None], points[..., None, :, :]
    here, there = device[..., :3, 3], base[..., :3, 3]
    out, back = torch.cat([here - there, points - there], -2), torch.cat([there - here, points - here], -2)
    columns = [out.norm(dim=-1) + back.norm(dim=-1) * (torch.arange(out.shape[-2]) > 0) + CLOCK]
    for frame, vector in ((base, out), (device, back)):
        x, y, z = (frame[..., :3, :3].mT @ vector[..., None])[..., 0].unbind(-1)
        columns += [torch.atan2(y, x), torch.atan2(z, x.hypot(y))]
    return torch.stack(columns, -1), {"anchor": anchor, "panel": panel}


def random_scene(count, scatterers, anchors=1, panels=1):
    layout = random_layout(anchors, panels)
    truth, points = (
        lie.pose_from_euler(6 * randn(count, 3), 2 * randn(count, 3)),
        8 * randn(count, scatterers, 3),
    )
    return layout, truth, points, *true_paths(truth, *layout, points)


def measured(values, **links):
    return from_columns(values, 0.02, 0.002, candidates=True, **links)


def estimator(*layout, clock_bias=True, **options):
    return t6.SnapshotEstimator(*layout, clock_bias=clock_bias, reflections=True, **options)


@pytest.mark.parametrize(
    ("scatterers", "anchors", "panels", "clock_bias"), [(1, 1, 1, False), (1, 2, 2, True)]
)
def test_exact_paths_in_any_order_give_the_pose_and_the_scatterers(scatterers, anchors, panels, clock_bias):
    layout, truth, points, values, links = random_scene(4, scatterers, anchors, panels)
    values[..., 0] -= CLOCK * (not clock_bias)
    found = estimator(*layout, clock_bias=clock_bias)(measured(values.flip(-2), **links))
    same_pose(found.pose, truth, 1e-5)
    close(found.scatterers.flip(-2)[:, :, 1:], points[:, None], 1e-4)
    assert found.direct[..., -1].all() and found.bounced[..., :-1].all()
    assert (found.observable & found.consistent & ~found.ambiguous).all()
    assert (found.redundancy == anchors * panels * (5 + 2 * scatterers) - 6 - clock_bias).all()
    if clock_bias:
        close(found.clock_bias, CLOCK, 1e-6)


def test_the_information_has_the_scatterers_and_the_clock_marginalised():
    layout, truth, points, values, _ = random_scene(1, 2)

    def whitened(x):
        moved = true_paths(lie.retract(truth, x[:6]), *layout, points + x[7:].view(2, 3))[0][0, 0]
        arcs = torch.ones_like(moved)
        arcs[:, 1::2] = values[0, 0, :, 2::2].cos()
        return ((moved + x[6] * tensor([1, 0, 0, 0, 0])) * arcs / tensor([0.02] + [0.002] * 4)).flatten()

    jacobian = central_differences(whitened, 0 * randn(13))
    expected = torch.linalg.inv(torch.linalg.inv(jacobian.T @ jacobian)[:6, :6])
    close(estimator(*layout)(measured(values)).information / expected.max(), expected / expected.max(), 1e-6)


def test_paths_that_are_no_single_bounce_are_left_out():
    layout, truth, _, values, _ = random_scene(6, 4)
    values[:, 0, 3] += tensor([7, 0.9, 0.2, -1.3, 0.1])
    values[:, 0, 4] += tensor([-30, -2, 0.1, 0.7, -0.2])  # a false alarm, shorter than the direct path
    found = estimator(*layout)(measured(values).to(torch.float32))
    assert found.pose.dtype == found.scatterers.dtype == torch.float32
    same_pose(found.pose.double(), truth, 2e-3)
    assert found.direct[..., 0].all() and (found.bounced[:, 0] == (tensor([0, 1, 1, 0, 0]) > 0)).all()


def test_bounces_alone_give_the_pose_or_are_doubted():
    layout, truth, _, values, _ = random_scene(4, 6)
    found = estimator(*layout)(measured(values[:, :, 1:]))
    same_pose(found.pose, truth, 1e-5)
    assert found.bounced.all()
    assert not estimator(*layout)(measured(values[:, :, 1:4])).consistent.any()


def test_a_planar_pose_from_azimuths_off_walls():
    anchor, points = lie.pose_from_euler(tensor([[1, 2, 4]]), tensor([[0.5, 0, 0]])), 8 * randn(5, 2, 3)
    truth = lie.pose_from_euler(6 * randn(5, 3) * tensor([1, 1, 0]), 2 * randn(5, 3) * tensor([1, 0, 0]))
    out, back = ((points - end.translation()[:, None])[..., :2].norm(dim=-1) for end in (anchor, truth))
    points[..., 2] = 4 * back / (out + back)
    values, _ = true_paths(truth, anchor, lie.exp(0 * randn(1, 6)), points)
    values[..., 2::2] = math.nan
    found = estimator(anchor, planar=True, height=0.0)(measured(values))
    same_pose(found.pose, truth, 1e-5)
    close(found.scatterers[:, 0, 1:], points, 1e-4)
    assert found.observable.all()


@pytest.mark.parametrize("scatterers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_unknown_sides_leave_several_solutions(scatterers):
    layout, truth, _, values, _ = random_scene(3, scatterers)
    parameters, information = measured(values).parameters, torch.diag(tensor([2500] + [0, 25e4, 25e4] * 2))
    sided = t6.ChannelMeasurement(parameters, information, candidates=True, cosines=True, side_known=True)
    same_pose(estimator(*layout)(sided).pose, truth, 1e-4)

    parameters[..., 1::3] = parameters[..., 1::3].abs()
    found = estimator(*layout)(t6.ChannelMeasurement(parameters, information, candidates=True, cosines=True))
    assert found.ambiguous.all() and (found.solution_count >= 6 - 2 * scatterers).all()
    same_pose(found.swapped().pose, found.twin)
    same_pose(found.solutions[:, 1], found.twin)
    nearest = found.nearer_to(truth)
    # Near end-fire the two sides lie within a standard deviation, and count as one solution.
    error = lie.pose_error(nearest.pose, truth)[..., None]
    assert (error.mT @ nearest.information @ error).max() < 1.5
    ranges = true_paths(nearest.pose, *layout, nearest.scatterers[:, 0, 1:])[0][..., 0]
    close(ranges - CLOCK + nearest.clock_bias[:, None, None], values[..., 0], 1e-3)


def test_a_vague_false_alarm_does_not_rule_out_the_true_sides():
    layout, truth, _, values, _ = random_scene(1, 1)
    stray = values[:, :, :1] + tensor([8, 0, 0, 0, 0]) + randn(12, 1, 1, 5) * tensor([3, 2, 0.5, 2, 0.5])
    parameters = measured(torch.cat([values.expand(12, -1, -1, -1), stray], 2)).parameters
    information = torch.diag(tensor([2500] + [0, 25e4, 25e4] * 2)) * tensor([1, 1, 1e-3])[:, None, None]
    found = estimator(*layout)(t6.ChannelMeasurement(parameters, information, candidates=True, cosines=True))
    same_pose(found.nearer_to(truth).pose, truth, 0.1)


def test_two_readings_of_one_path_count_once():
    layout, truth, _, values, _ = random_scene(1, 2)
    parameters, information = measured(values).parameters, torch.diag(tensor([2500] + [0, 25e4, 25e4] * 2))
    alias = parameters[:, :, :1] * tensor([1, 1, -1, 1, 1, 1, 1])
    plain, found = (
        estimator(*layout)(t6.ChannelMeasurement(each, information, candidates=True, cosines=True)).nearer_to(
            truth
        )
        for each in (parameters, torch.cat([parameters, alias], 2))
    )
    assert found.consistent and not found.bounced[0, 0, 3]
    close(found.information / 1e5, plain.information / 1e5, 1e-5)


def test_too_few_paths_are_said_to_be_so_and_spoil_no_other_snapshot():
    layout, truth, _, values, _ = random_scene(4, 1)
    values[1, 0, 1], values[2] = math.nan, math.nan
    values[3, 0, 1, 0] = values[3, 0, 0, 0] - 0.01  # noise has hidden the extra length
    found = estimator(*layout)(measured(values.view(2, 2, 1, 2, 5)))
    assert found.observable.tolist() == [[True, False], [False, False]]
    assert found.information.abs().max() < 1e9 and found.pose.isfinite().all()
    same_pose(found.pose[0, 0], truth[0], 1e-5)
    assert found.explain().startswith("2 of the 6 degrees of freedom cannot be observed: one anchor needs")
    assert estimator(*layout)(measured(values[:0])).scatterers.shape == (0, 1, 2, 3)


def test_gradients_are_those_of_the_minimum():
    layout, _, _, values, _ = random_scene(1, 2)
    layer, noise, direction = estimator(*layout), 0.002 * randn(1, 1, 3, 5), randn(1, 1, 3, 5)

    def outputs(step):
        found = layer(measured(values + noise + step[:, None, None, None] * direction))
        return torch.cat([lie.log(found.pose), found.scatterers.flatten(1), found.clock_bias[:, None]], -1)

    step, weights = tensor([0, 1e-4, -1e-4]).requires_grad_(), randn(16)
    totals = outputs(step) @ weights
    close(torch.autograd.grad(totals[0], step)[0][0], (totals[1] - totals[2]).detach() / 2e-4, 1e-3)


@pytest.mark.parametrize(
    ("source", "radio", "trials", "slack"),
    [("paths", "paper", 60, 0.2), ("samples", "64-beams", 8, 0.6)],
)
def test_one_bounce_reaches_the_bound(source, radio, trials, slack):
    found = score(GEOMETRIES["street"], 1, source, trials, power_dbm=45.0, **RADIOS[radio])
    assert found.gross_share < 0.02
    assert (found.position_ratio, found.rotation_ratio) == pytest.approx((1, 1), abs=slack)


@pytest.mark.slow
@pytest.mark.parametrize("name", GEOMETRIES)
def test_three_bounces_reach_the_bound(name):
    found = score(GEOMETRIES[name], 3, "samples", 150, power_dbm=40.0, **RADIOS["64-beams"])
    assert found.gross_share < 0.02 and max(found.position_ratio, found.rotation_ratio) < 1.2
