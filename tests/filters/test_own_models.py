"""A user's sensor and motion model."""

import math

import pytest
import torch
from scipy.stats import chi2

import torch6d as t6
from tests.support import STD, Compass, close, eye, nees, randn, random_problem, same_track, tensor, wheels
from torch6d import lie

ORIGIN = t6.Belief(lie.exp(tensor([0.0] * 6)), 0.04 * eye())


def beacon(state, measurement):
    return measurement.distance - (state.position - measurement.place).norm(), 0.1


def fix(state, measurement):
    return measurement.position - state.position, measurement.std


@pytest.mark.parametrize("options", [{}, {"gate": 0.9}, {"loss": "cauchy"}])
def test_a_range_sensor_of_one_s_own_is_the_channel_update(options, backend):
    prior, truth, _, increments = random_problem(9)
    place = tensor([4, -3, 2])
    distance = (truth.translation() - place).norm(dim=-1) + 0.4 * randn(9, 6)
    ours = t6.Measurement([9, 6], distance=distance, place=place.expand(9, 6, 3))
    found = t6.Tracker(t6.Odometry(STD), t6.SensorUpdate(beacon, **options), backend)(prior, ours, increments)
    channel = t6.ChannelUpdate(lie.pose_from_euler(place[None]), **{"gate": None} | options)
    paths = t6.ChannelMeasurement.from_angles(range_m=distance[..., None], range_std=0.1)
    expected = t6.Tracker(t6.Odometry(STD), channel, "reference")(prior, paths, increments)
    same_track(found, expected)
    close(found.diagnostics.weight, expected.diagnostics.weight[..., 0])
    assert (found.diagnostics.weight < 1).any() == bool(options)


def test_masks_by_entry_and_infinite_deviations_give_the_closed_form(backend):
    position, std = tensor([[1, math.nan, 2]]), tensor([[0.2, 0.2, math.inf]])
    measurement = t6.Measurement([1], position=position, std=std, valid=~position.isnan())
    track = t6.Tracker(t6.Odometry(0 * STD), t6.SensorUpdate(fix), backend)(ORIGIN, measurement)
    close(track.position, [0.5, 0, 0])
    close(track.log_likelihood, -(1 / 0.08 + math.log(2 * math.pi * 0.08)) / 2)
    close(track.diagnostics.dof, 1)


def test_own_models_are_consistent_and_the_gate_keeps_its_share():
    tracks, steps, dt = 400, 30, 0.25
    rates, pose, truth = tensor([1, 0.3]).expand(tracks, steps, 2), lie.exp(0.02 * randn(tracks, 6)), []
    for _ in range(steps):
        twist = dt * (tensor([0, 0, 0, 0, 0, 0.3]) + (1 - pose.matrix()[:, 2, :1]) * eye()[0])
        pose = lie.retract(lie.retract(pose, twist), 0.05 * dt**0.5 * randn(tracks, 6))
        truth.append(pose)
    truth, compass = torch.stack(truth, 1), Compass().requires_grad_(False)
    field = truth.matrix()[..., :3, :3].mT @ compass.north + compass.log_std.exp() * randn(tracks, steps, 3)
    fixes = t6.Measurement(
        [tracks, steps], position=truth.translation() + 0.1 * randn(tracks, steps, 3), std=0.1 + 0 * field
    )
    update = t6.UpdateChain(t6.SensorUpdate(compass, gate=0.99), t6.SensorUpdate(fix))
    tracker, control = (
        t6.Tracker(t6.MotionPrediction(wheels), update, "fused"),
        t6.Measurement([tracks, steps], rates=rates),
    )
    prior = t6.Belief(ORIGIN.pose, 0.02**2 * eye())
    track = tracker(prior, [t6.Measurement([tracks, steps], field=field), fixes], control, dt=dt)
    assert 0.9 < nees(track, truth) < 1.1 and 0.9 < nees(tracker.smooth(track, control, dt=dt), truth) < 1.1
    assert track.diagnostics.layer_0.rejected.double().mean() == pytest.approx(0.01, abs=0.004)
    assert track.diagnostics.layer_0.nis.max() <= chi2.ppf(0.99, 3)


def test_a_motion_model_with_a_state_of_its_own(backend):
    def coasting(state, control, dt):
        assert control is None
        return state["speed"] * dt * eye()[0], 0.0, {"speed": (0.5 * state["speed"], 0.1)}

    predict = t6.MotionPrediction(coasting, states={"speed": [2.0]})
    ahead = t6.Tracker(predict, t6.ErrorStateUpdate(), backend).forecast(ORIGIN, dt=tensor([3.0]))[0]
    close(ahead.joint_covariance[[0, 0, 6], [0, 6, 6]], [0.04 + 9 * 4, 3 * 0.5 * 4, 0.25 * 4 + 0.01])


def test_closures_attributes_and_lookups_are_read_at_every_call():
    places, tracks = randn(3, 3).requires_grad_(), {}

    class Lookup(torch.nn.Module):
        std = 0.1

        def forward(self, state, measurement):
            return measurement.distance - (state.position - places[measurement.which]).norm(), self.std

    model, measurement = (
        Lookup(),
        t6.Measurement([4], distance=1 + randn(4).abs(), which=torch.tensor([2, 0, 1, 2])),
    )
    for model.std in (0.1, 0.3):
        places.data += 0.1
        for backend in ("fused", "reference"):
            tracks[backend] = t6.Tracker(t6.Odometry(STD), t6.SensorUpdate(model), backend)(
                ORIGIN, measurement
            )
        same_track(*tracks.values())
        close(*[torch.autograd.grad(track.position.sum(), places)[0] for track in tracks.values()])


def sorting(state, measurement):
    return measurement.distance - (state.position - measurement.place).sort().values.norm(), 0.1


def branching(state, measurement):
    return beacon(state, measurement) if measurement.distance > 0 else (measurement.distance, 1.0)


@pytest.mark.parametrize(("model", "cause"), [(sorting, "aten::sort"), (branching, "__bool__")])
def test_a_model_that_cannot_be_traced_runs_in_pytorch(model, cause):
    prior, measurement = (
        random_problem()[0],
        t6.Measurement([3, 2], distance=1 + randn(3, 2).abs(), place=randn(3, 2, 3)),
    )
    trackers = [t6.Tracker(t6.Odometry(STD, True), t6.SensorUpdate(each)) for each in (model, beacon)]
    choice, tracks = (
        trackers[0].choose_backend(prior, measurement),
        [each(prior, measurement) for each in trackers],
    )
    assert choice.backend == "reference" and cause in choice.reason
    same_track(*tracks)
    close(
        *[
            torch.autograd.grad(t.position.sum(), m.parameters())[0]
            for t, m in zip(tracks, trackers, strict=True)
        ]
    )
    with torch.inference_mode():
        same_track(trackers[0](prior, measurement), tracks[1])


def test_parameters_are_cast_to_the_inputs_and_empty_batches_pass(backend):
    tracker, field = (
        t6.Tracker(t6.Odometry(STD), t6.SensorUpdate(Compass()), backend),
        t6.Measurement([2, 3], field=randn(2, 3, 3)),
    )
    single = tracker(ORIGIN.to(torch.float32), field.to(torch.float32))
    close(lie.log(single.pose), lie.log(tracker(ORIGIN, field).pose), 1e-4)
    assert torch.autograd.grad(single.nis.sum(), tracker.update.model.north)[0].dtype == torch.float64
    assert tracker(ORIGIN, field[:0]).position.shape == (0, 3, 3)


def test_faults_are_named(backend):
    good = {"position": randn(2, 3), "std": torch.ones(2, 3, dtype=torch.float64)}
    for message, model, fields in (
        (
            r"measurements.position\[1\] is not finite",
            fix,
            {"position": tensor([[0, 0, 0], [0, math.nan, 0]])},
        ),
        ("models' standard deviations", fix, {"std": -good["std"]}),
        (r"std must have shape \[3\], got \[2\]", fix, {"std": good["std"][:, :2]}),
        (r"must return \(residual, std\)", lambda state, _: state.position, {}),
        ("no state 'bias'", lambda state, _: (state["bias"], 1.0), {}),
        ("has no 'distance'", beacon, {}),
        ("valid must have dtype bool", fix, {"valid": randn(2)}),
        ("one for each of 3 residuals", fix, {"valid": randn(2, 2) > 0}),
    ):
        with pytest.raises(Exception, match=message):
            t6.Tracker(t6.Odometry(STD), t6.SensorUpdate(model), backend)(
                ORIGIN, t6.Measurement([2], **good | fields)
            )
