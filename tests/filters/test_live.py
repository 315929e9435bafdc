"""``LiveTracker`` against whole calls of the reference back end, and against its own sorted stream."""

import copy
import io
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch6d as t6
from tests.support import close, eye, randn, tensor
from torch6d import lie

ANCHORS = tensor([[8, 0, 3], [-7, 2, 0], [1, 9, 2], [0, -8, 4], [5, 5, -3]])
PRIOR = t6.Belief(lie.pose_from_euler([0.2, 0.1, 0.0]), 0.1 * eye())


def place(time):
    return tensor([0.8 * time, np.sin(time), 0.1])


def ranges(time, anchors=slice(None)):
    distance = (ANCHORS - place(time)).norm(dim=-1) + 0.05 * randn(5)
    return t6.ChannelMeasurement.from_angles(
        range_m=distance[anchors], range_std=0.05, anchor=torch.arange(5)[anchors]
    )


def fix_model(state, fix):
    return fix.place - state.position, 0.2


def fix(time):
    return t6.Measurement([], place=place(time) + 0.2 * randn(3))


def channel():
    return t6.ChannelUpdate(lie.pose_from_euler(ANCHORS))


def make(predict=None, backend="auto"):
    update = t6.UpdateChain(channel(), t6.SensorUpdate(fix_model))
    return t6.Tracker(predict or t6.ConstantVelocity([0.5] * 6), update, backend)


def imu(_):
    return t6.Measurement([], gyro=0.1 * randn(3), accel=tensor([0, 0, 9.8]) + 0.3 * randn(3))


def odometry(_):
    return lie.exp(tensor([0.05, 0, 0, 0, 0, 0.02]) + 0.01 * randn(6))


MOTIONS = {
    "velocity": (lambda: t6.ConstantVelocity([0.5] * 6), None),
    "imu": (t6.Inertial, imu),
    "odometry": (lambda: t6.DeadReckoning([0.3] * 6), odometry),
}
TRACKERS = {name: make(layer()) for name, (layer, _) in MOTIONS.items()}


def stream(motion="velocity", count=24, seed=0):
    """Sorted events on a coarse grid, so that many share a time."""
    torch.manual_seed(seed)
    rng, drive = np.random.default_rng(seed), MOTIONS[motion][1]
    events = []
    for time in np.sort(rng.integers(0, 30, count)) * 0.05:
        kind, first = rng.integers(3 if drive else 2), rng.integers(4)
        measured = [ranges(time, slice(first, first + 2)), None] if kind == 0 else [None, fix(time)]
        events.append((time, None, drive(time)) if kind == 2 else (time, measured, None))
    return events


def fed(tracker, events, **options):
    live = t6.LiveTracker(tracker, PRIOR, **options)
    for event in events:
        live.update(*event)
    return live


def same_belief(found, expected, tolerance=1e-9):
    close(lie.from_pypose(found.pose), lie.from_pypose(expected.pose), tolerance)
    close(found.joint_covariance, expected.joint_covariance, tolerance)
    for name in expected.states:
        close(found.state(name), expected.state(name), tolerance)


@pytest.mark.parametrize("motion", MOTIONS)
def test_a_sorted_stream_is_the_trackers_own_call(motion):
    layer, drive = MOTIONS[motion]
    times = np.cumsum([0.1, 0.05, 0.2, 0.1, 0.3])
    events = [(time, [ranges(time), fix(time)], drive and drive(time)) for time in times]
    measured = [kind.stack([e[1][i] for e in events], -1) for i, kind in enumerate(map(type, events[0][1]))]
    dt, moves = tensor(np.diff(times, prepend=0)), None
    if motion == "imu":
        one = t6.Measurement.stack([event[2] for event in events])
        moves = t6.Measurement([5], gyro=one.gyro[:, None], accel=one.accel[:, None], dt=dt[:, None])
    elif motion == "odometry":
        moves = lie.to_pypose(torch.stack([lie.from_pypose(event[2]) for event in events]))
    expected = make(layer(), "reference")(PRIOR, measured, moves, dt=dt)
    live = fed(TRACKERS[motion], events)
    same_belief(live.belief(), expected[-1], 1e-8)
    same_belief(live.belief(times[2]), expected[2], 1e-8)
    close(live.diagnostics.nis, expected.nis[-1], 1e-8)
    assert live.time == pytest.approx(times[-1])


@pytest.mark.parametrize("motion", MOTIONS)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), lag=st.sampled_from([0.0, 0.05, 0.3, 2.0]))
def test_any_order_within_the_lag_gives_the_sorted_streams_result(motion, seed, lag):
    events = stream(motion, seed=seed)
    rng = np.random.default_rng(seed + 1)
    arrival = [(time + lag * rng.choice([0, rng.random(), 1]), rng.random()) for time, *_ in events]
    shuffled = [events[i] for i in sorted(range(len(events)), key=arrival.__getitem__)]
    live, expected = (fed(TRACKERS[motion], each, lag=lag) for each in (shuffled, events))
    assert live.dropped == 0
    for time in (None, live.time - lag / 2 if lag < 1 else 0.4, live.time + 0.2):
        same_belief(live.belief(time), expected.belief(time))


def test_older_events_are_dropped_and_counted():
    live = t6.LiveTracker(TRACKERS["velocity"], PRIOR, time=10.0, lag=0.5)
    assert not live.update(9.9, [ranges(0), None])
    assert live.update(12.0, [ranges(0), None])
    before = live.belief()
    assert not live.update(11.49, [ranges(0), None])
    same_belief(live.belief(), before)
    assert live.update(11.5, [ranges(0), None])
    assert live.dropped == 2
    live.update(13.0, [ranges(0), None])
    with pytest.raises(ValueError, match=r"at least 12\.0 s"):
        live.belief(11.9)


def test_belief_predicts_in_closed_form_and_changes_nothing():
    prior = PRIOR.with_state("velocity", tensor([1, 2, 0]), 0.04 * eye(3))
    live = t6.LiveTracker(t6.Tracker(t6.WorldVelocity([0.3] * 4), channel()), prior, time=5.0)
    ahead = live.belief(7.0)
    close(ahead.position, [2.2, 4.1, 0])
    close(ahead.covariance[0, 0], 0.1 + 0.04 * 2**2 + 0.3**2 * 2**3 / 3)
    live.belief().position.zero_()
    same_belief(live.belief(), prior)


def test_a_measurement_between_increments_sees_the_device_under_way():
    tracker = t6.Tracker(t6.DeadReckoning([0.01] * 6), t6.SensorUpdate(fix_model))
    live, twist = t6.LiveTracker(tracker, PRIOR), tensor([1, 0, 0, 0, 0, 0.4])
    live.update(1.0, increment=lie.exp(twist))
    halfway = (PRIOR.pose * lie.exp(1.5 * twist)).translation()
    live.update(1.5, t6.Measurement([], place=halfway))
    close(live.diagnostics.nis, 0)
    live.update(2.0, increment=lie.exp(0.5 * twist))  # it has slowed down, and the sum must hold
    close(live.belief().position, (PRIOR.pose * lie.exp(1.5 * twist)).translation())


def test_an_imus_sample_holds_until_the_next_and_none_means_rest():
    live = t6.LiveTracker(t6.Tracker(t6.Inertial(gravity=10.0), channel()), PRIOR)
    close(live.belief(3.0).position, PRIOR.position)
    live.update(1.0, increment=t6.Measurement([], gyro=tensor([0, 0, 0]), accel=tensor([2, 0, 10])))
    close(live.belief(3.0).position - PRIOR.position, [2 * 3**2 / 2, 0, 0])


def bad_events():
    nan, good = float("nan"), ranges(0)
    far = t6.ChannelMeasurement.from_angles(
        range_m=tensor([1, 2]), range_std=0.1, anchor=torch.tensor([0, 5])
    )
    broken = t6.ChannelMeasurement(good.parameters * nan, good.information, candidates=True)
    sample = t6.Measurement([], gyro=tensor([nan, 0, 0]), accel=randn(3))
    block = t6.Measurement([], gyro=randn(1, 3), accel=randn(1, 3), dt=tensor([0.1]))
    return [
        ((nan, [good, None]), "time must be finite"),
        (("now", [good, None]), "time must be a number"),
        ((1.2, [far, None]), "anchor.* is not an index among the 5"),
        ((1.6, [broken, None]), "parameters.* is not finite"),
        ((1.2, [None, t6.Measurement([], place=tensor([nan, 0, 0]))]), "place.* is not finite"),
        ((1.2, [None, t6.Measurement([], spot=randn(3))]), "has no 'place'"),
        ((1.2, [good.to(torch.float32), None]), "dtype"),
        ((1.2, [t6.ChannelMeasurement.stack([good] * 3), None]), "an update takes one time"),
        ((1.2, good), "a list of 2"),
        ((1.2, [None, good]), "must be a torch6d.Measurement"),
        ((1.2, randn(5)), "another torch6d measurement"),
        ((1.2, "text"), "another torch6d measurement"),
        ((1.2, [None, None]), "give a measurement or an increment"),
        ((1.21, None, sample), "not finite"),
        ((1.5, None, sample), "not finite"),
        ((1.2, None, block), "one by one"),
    ]


@pytest.mark.parametrize("case", range(len(bad_events())))
def test_a_bad_event_is_named_and_leaves_no_trace(case):
    events = [*stream("imu"), (1.5, None, imu(0))]
    live, (bad, message) = fed(TRACKERS["imu"], events), bad_events()[case]
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        live.update(*bad)
    last = 1.1, [ranges(1.1), None]
    live.update(*last)
    same_belief(live.belief(2.0), fed(TRACKERS["imu"], [*events, last]).belief(2.0))
    assert live.time == 1.5 and live.dropped == 0


def test_inputs_are_copied():
    events, reused = [(time, [None, fix(time)]) for time in (0.5, 0.6, 0.4)], torch.zeros(3).double()
    live = t6.LiveTracker(TRACKERS["velocity"], PRIOR)
    for time, (_, measured) in events:
        live.update(time, [None, t6.Measurement([], place=reused.copy_(measured.place))])
    same_belief(live.belief(), fed(TRACKERS["velocity"], events).belief())


def through_a_file(live):
    torch.save(live.state_dict(), file := io.BytesIO())
    resumed = t6.LiveTracker(live.tracker, PRIOR, time=-7.0, lag=0.0)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return resumed


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize(
    "resume", [through_a_file, copy.deepcopy, lambda live: pickle.loads(pickle.dumps(live))]
)
def test_it_resumes_with_its_lag(motion, resume):
    events = stream(motion, count=30)
    late = events.pop(17)
    live = fed(TRACKERS[motion], [*events[:20], events[0]], lag=0.5)
    resumed = resume(live)
    for each in (live, resumed):
        assert all([each.update(*event) for event in (late, *events[20:])])  # noqa: C419
    same_belief(resumed.belief(), live.belief())
    assert (resumed.dropped, resumed.lag) == (1, 0.5)


def test_a_state_of_another_version_or_tracker_is_refused():
    live = fed(TRACKERS["velocity"], stream())
    before = live.belief()
    with pytest.raises(ValueError, match="newer torch6d"):
        live.load_state_dict(live.state_dict() | {"version": 2})
    with pytest.raises(ValueError, match="has the states"):
        live.load_state_dict(fed(TRACKERS["imu"], []).state_dict())
    same_belief(live.belief(), before)


def test_memory_stays_bounded():
    live, measured = t6.LiveTracker(TRACKERS["velocity"], PRIOR, lag=0.2), [ranges(0), None]

    def held_after(steps):
        for step in steps:
            live.update(step / 100, measured)
        return tracemalloc.get_traced_memory()[0]

    held_after(range(10))
    tracemalloc.start()
    try:
        early, late = held_after(range(10, 100)), held_after(range(100, 2100))
    finally:
        tracemalloc.stop()
    assert late - early < 20 * 2000  # an entry has about 4,000 bytes


class Snap(torch.nn.Module):
    def forward(self, belief, measured):
        correction = torch.nn.functional.pad(measured.place - belief.position, (0, 9)) / 2
        return belief.corrected(correction, belief.joint_covariance), t6.Diagnostics(tensor(0), tensor(1))


def test_a_whole_layer_of_the_users_runs_too():
    tracker = t6.Tracker(t6.ConstantVelocity([0.5] * 6), Snap(), "reference")
    events = [(time, fix(time)) for time in (0.1, 0.2, 0.3)]
    expected = tracker(PRIOR, t6.Measurement.stack([event[1] for event in events]), dt=0.1)
    live = fed(tracker, events[::-1])
    same_belief(live.belief(), expected[-1])
    close(live.diagnostics.nis, 1)


def test_batches_float32_and_parameters_that_need_gradients():
    tracker = t6.Tracker(t6.ConstantVelocity([0.5] * 6, learnable=True), channel())
    measured = t6.ChannelMeasurement.stack(
        [t6.ChannelMeasurement.stack([ranges(time) for _ in range(3)]) for time in (0.1, 0.2, 0.3)], -1
    )
    live = t6.LiveTracker(tracker, PRIOR.to(torch.float32))
    for step in (2, 0, 1):
        live.update(0.1 * (step + 1), measured[:, step].to(torch.float32))
    assert live.belief().position.dtype == torch.float32 and not live.belief().position.requires_grad
    close(live.belief().position, tracker(PRIOR, measured, dt=0.1).position[:, -1].detach(), 1e-4)


def test_a_lost_track_restarts_as_in_a_whole_call():
    snapshot = t6.SnapshotEstimator(lie.pose_from_euler(ANCHORS))
    tracker = t6.Tracker(
        t6.ConstantVelocity([0.1] * 6, initial_std=[0.1] * 6), t6.Reacquire(channel(), snapshot)
    )
    measured = [ranges(0 if step < 3 else 6) for step in range(12)]
    expected = tracker(PRIOR, t6.ChannelMeasurement.stack(measured), dt=0.125)
    assert expected.diagnostics.restarted.any()
    same_belief(
        fed(tracker, [((i + 1) / 8, each) for i, each in enumerate(measured)]).belief(), expected[-1], 1e-6
    )


def test_a_model_that_cannot_be_watched_warns_and_stays_right():
    stds = iter([0.2] * 1000)
    tracker = t6.Tracker(
        t6.ConstantVelocity([0.5] * 6), t6.SensorUpdate(lambda s, m: (m.place - s.position, next(stds)))
    )
    events = [(time, fix(time)) for time in (0.1, 0.2)]
    with pytest.warns(RuntimeWarning, match="list_iterator, which may change unseen"):
        live = fed(tracker, events)
    with warnings.catch_warnings(action="error"):
        same_belief(live.belief(), fed(TRACKERS["velocity"], [(t, [None, m]) for t, m in events]).belief())


def test_a_whole_call_takes_single_imu_samples_too(backend):
    samples, dt = t6.Measurement.stack([imu(0) for _ in range(4)]), tensor([0.1, 0.0, 0.3, 0.2])
    blocks = t6.Measurement([4], gyro=samples.gyro[:, None], accel=samples.accel[:, None], dt=dt[:, None])
    tracker = t6.Tracker(t6.Inertial(), channel(), backend)
    same_belief(tracker.forecast(PRIOR, samples, dt=dt), tracker.forecast(PRIOR, blocks))
    with pytest.raises(ValueError, match="must each be one sample"):
        tracker.forecast(PRIOR, t6.Measurement([4], gyro=blocks.gyro, accel=blocks.accel), dt=dt)
