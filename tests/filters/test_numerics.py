import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pypose as pp
import pytest
import torch
from torch.utils.data import DataLoader

import torch6d as t6
from tests.support import (
    STD,
    close,
    eye,
    from_columns,
    nees,
    randn,
    random_layout,
    random_problem,
    same_pose,
    same_track,
    shifted,
    tensor,
    true_angles,
)
from torch6d import lie, radio

UPDATES = [t6.ErrorStateUpdate(), t6.FusionUpdate()]
every_update = pytest.mark.parametrize("update", UPDATES, ids=["error state", "fusion"])
ORIGIN = lie.exp(torch.zeros(6, dtype=torch.float64))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("backend", "steps", "update"),
    [
        *[("fused", 1_000_000, update) for update in UPDATES],
        ("reference", 3000, UPDATES[0]),
        pytest.param("reference", 1_000_000, UPDATES[0], marks=pytest.mark.slow),
    ],
)
def test_long_runs_stay_sound(backend, steps, update, dtype):
    spread, chunk = tensor([0.1] * 3 + [0.02] * 3), min(steps, 20_000)
    tracker, belief, scores = (
        t6.Tracker(t6.Odometry(STD), update, backend),
        t6.Belief(ORIGIN, 0.01 * eye()).to(dtype),
        [],
    )
    for start in range(0, steps, chunk):
        time = torch.arange(start, start + chunk + 1, dtype=torch.float64)[:, None]
        route = lie.exp(
            tensor([20, 20, 5, 2, 2, 2]) * (time * tensor([0.011, 0.013, 0.017, 0.019, 0.023, 0.029])).sin()
        )
        increments = lie.retract(route[:-1].Inv() * route[1:], STD * randn(chunk, 6))
        measured = t6.PoseMeasurement(lie.retract(route[1:], spread * randn(chunk, 6)), torch.diag(spread**2))
        track = tracker(belief, measured.to(dtype), increments.to(dtype))
        close(track.pose.tensor()[:, 3:].norm(dim=-1), 1, 4 * torch.finfo(dtype).eps)
        assert (
            torch.equal(track.covariance, track.covariance.mT)
            and not torch.linalg.cholesky_ex(track.covariance).info.any()
        )
        belief = track[-1]
        scores.append(nees(track.to(torch.float64), route[1:]))
    assert sum(scores) / len(scores) == pytest.approx(1, abs=0.01 + 4 / steps**0.5)


@every_update
@pytest.mark.parametrize("angle", [math.pi - 1e-3, math.pi - 1e-9, math.pi])
def test_innovations_near_pi(update, angle, backend):
    measured = t6.PoseMeasurement(lie.exp(tensor([[0, 0, 0, 0, 0.6 * angle, 0.8 * angle]])), eye())
    track = t6.Tracker(t6.Odometry(0 * STD), update, backend)(t6.Belief(ORIGIN, eye()), measured)
    close(lie.log(track.pose).norm(), angle / 2)
    close(track.nis, angle**2 / 2)


@every_update
@pytest.mark.parametrize("form", ["covariance", "information"])
def test_information_over_twelve_orders_of_magnitude(update, form, backend):
    axes, weights = torch.linalg.qr(randn(6, 6))[0], 10 ** tensor([-6, -3, 0, 2, 4, 6])
    matrix = axes @ torch.diag(weights if form == "information" else 1 / weights) @ axes.T
    track = t6.Tracker(t6.Odometry(0 * STD), update, backend)(
        t6.Belief(ORIGIN, eye()), t6.PoseMeasurement(ORIGIN[None], **{form: matrix})
    )
    close((axes.T @ track.covariance[0] @ axes).diagonal() * (1 + weights), 1, 1e-3)
    close(track.log_likelihood, -(2 * math.pi * (1 + 1 / weights)).log().sum() / 2, 1e-3)


def test_a_device_on_its_anchor_ignores_that_link(backend):
    anchors = lie.pose_from_euler(tensor([[0, 0, 0], [0, 4, 1]]))
    measurement = t6.ChannelMeasurement.from_angles(
        range_m=tensor([[0.05, 17**0.5]]), aoa_az=tensor([[0, math.pi / 2]]), range_std=0.1, angle_std=0.1
    )
    tracker, prior = (
        t6.Tracker(t6.Odometry(STD), t6.ChannelUpdate(anchors), backend),
        t6.Belief(ORIGIN, eye()),
    )
    without = measurement._replace(valid=torch.tensor([[False], [True]]))
    close(tracker(prior, measurement).covariance, tracker(prior, without).covariance)


@pytest.mark.parametrize("shape", [(0, 6), (3, 0)])
def test_empty_batches(shape, backend):
    prior, measured, noise, increments = random_problem()
    index, layout = (slice(shape[0]), slice(shape[1])), random_layout()
    values, links = true_angles(measured, *layout)
    sensors = [(update, t6.PoseMeasurement(measured, noise)) for update in UPDATES]
    for update, measurement in [*sensors, (t6.ChannelUpdate(*layout), from_columns(values, **links))]:
        tracker = t6.Tracker(t6.Odometry(STD), update, backend)
        track = tracker(prior[index[0]], measurement[index], increments[index])
        assert track.log_likelihood.shape == tracker.smooth(track, increments[index]).batch_shape == shape
    scene = t6.Scene.paper()
    assert t6.ICRB(scene)(measured[index], t6.Beams.random(scene)).peb.shape == shape
    assert t6.SnapshotEstimator(*layout)(from_columns(values, **links)[index]).ambiguous.shape == shape


@every_update
def test_non_contiguous_inputs(update, backend):
    def scrambled(value):
        order = list(reversed(range(value.ndim)))
        moved = value.permute(order).contiguous().permute(order)
        return pp.SE3(moved) if isinstance(value, pp.LieTensor) else moved

    prior, *rest = random_problem()
    tracker = t6.Tracker(t6.Odometry(STD), update, backend)
    tracks = [
        tracker(prior, t6.PoseMeasurement(poses, noise), moves)
        for poses, noise, moves in (rest, map(scrambled, rest))
    ]
    same_track(*tracks)


@every_update
@pytest.mark.parametrize(
    "predict",
    [t6.Odometry(STD), t6.PredictionChain(t6.Odometry(STD), t6.Clock())],
    ids=["plain", "with extras"],
)
def test_one_bad_track_spoils_no_other(predict, update, backend):
    prior, measured, noise, increments = random_problem(tracks=4)
    tracker = t6.Tracker(predict, update, backend.replace("fused", "auto"))
    good = tracker(prior, t6.PoseMeasurement(measured, noise), increments, dt=1.0)
    measured.data[1, 2], noise[2, 3] = math.nan, -eye()
    with t6.unchecked():
        same_track(
            tracker(prior, t6.PoseMeasurement(measured, noise), increments, dt=1.0)[[0, 3]], good[[0, 3]]
        )


def test_float32_far_from_the_origin_is_warned_about(backend):
    far = shifted(ORIGIN, (5e6, 0, 0)).float()
    prior, tracker, scene = (
        t6.Belief(far, eye().float()),
        t6.Tracker(t6.Odometry(STD), UPDATES[0], backend),
        t6.Scene.paper(),
    )
    for call in (
        lambda: tracker(prior, t6.PoseMeasurement(far[None], eye().float())),
        lambda: tracker.predict(prior),
        lambda: t6.ICRB(scene)(far, t6.Beams.random(scene, dtype=torch.float32)),
    ):
        with pytest.warns(RuntimeWarning, match="use float64 or a nearer origin"):
            call()


def pipeline(backend):
    scene, (prior, measured, _, increments) = t6.Scene.paper(30), random_problem()
    modules = torch.nn.ModuleList(
        [t6.ICRB(scene), t6.Tracker(t6.Odometry(STD, learnable=True), t6.FusionUpdate(), backend)]
    )
    return modules, (prior, measured, t6.Beams.random(scene), increments)


def run(modules, inputs):
    prior, measured, beams, increments = inputs
    return modules[1](
        prior, t6.PoseMeasurement(measured, information=modules[0](measured, beams).information), increments
    )


def test_copies_threads_and_autocast_change_nothing(backend):
    modules, inputs = pipeline(backend)
    expected = run(modules, inputs)
    for other in (copy.deepcopy((modules, inputs)), pickle.loads(pickle.dumps((modules, inputs)))):
        same_track(run(*other), expected)
    with ThreadPoolExecutor(4) as pool:
        for track in pool.map(lambda _: run(modules, inputs), range(8)):
            same_track(track, expected)
    single = [value.to(torch.float32) for value in inputs]
    parameters = radio.channel_parameters(single[1], modules[0].scene.anchor_poses)
    with torch.autocast("cpu"):
        track, autocast_parameters = (
            run(modules, single),
            radio.channel_parameters(single[1], modules[0].scene.anchor_poses),
        )
        jacobian = lie.left_jacobian_inverse(lie.log(single[1]))
    # Half precision would miss by a thousand times these.
    torch.testing.assert_close(track.covariance, run(modules, single).covariance, rtol=1e-5, atol=1e-9)
    close(parameters, autocast_parameters, 1e-6)
    close(jacobian, lie.left_jacobian_inverse(lie.log(single[1])), 1e-6)


class Tracked(torch.utils.data.Dataset):
    def __init__(self, modules, inputs):
        self.modules, self.inputs = modules, inputs

    def __len__(self):
        return 3

    def __getitem__(self, index):
        return run(self.modules, self.inputs)[index].detach()


def test_tracking_in_data_loader_workers(backend):
    data = Tracked(*pipeline(backend))
    expected = run(data.modules, data.inputs)
    (found,) = DataLoader(data, batch_size=3, num_workers=1, timeout=120)
    same_pose(found.pose, expected.pose)
