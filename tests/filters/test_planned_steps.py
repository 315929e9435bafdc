"""``Tracker.step`` plans once, and yet sees every change."""

import copy
import dataclasses
import pickle
import random
import time
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import _pytree as pytree

import torch6d as t6
from tests.filters.test_live import ANCHORS, PRIOR, channel, fix, ranges, same_belief
from tests.support import close, eye, randn, tensor
from torch6d import lie
from torch6d._engine import Guard
from torch6d.filters._backends import _planned_step

STD = 0.2
place = None  # a global with the name of a field


@pytest.fixture
def plans(monkeypatch):
    """Grows by one with each plan."""
    made, plan = [], _planned_step.plan_filter
    monkeypatch.setattr(_planned_step, "plan_filter", lambda *given: made.append(1) or plan(*given))
    return made


def moving(update):
    tracker = t6.Tracker(t6.ConstantVelocity([0.5] * 6), update)
    return tracker, tracker.predict.augment(PRIOR)


def agrees(tracker, belief, measured, dt=0.1):
    found, report = tracker.step(belief, measured, dt=dt)
    expected, wanted = t6.Tracker(tracker.predict, tracker.update, "reference").step(belief, measured, dt=dt)
    same_belief(found, expected, 1e-8)
    assert pytree.tree_structure(found) == pytree.tree_structure(expected)
    close(report.log_likelihood, wanted.log_likelihood, 1e-8)
    return found


def test_one_plan_serves_any_anchors_masks_and_steps(plans):
    tracker, belief = moving(channel())
    for step, anchors in enumerate([[0, 1, 2], [4, 2, 0], [0, 1, 2], [1, -1, 3], [3, 3, 1]]):
        index = torch.tensor(anchors)
        distance = torch.where(index < 0, torch.nan, ANCHORS[index].norm(dim=-1))
        measured = t6.ChannelMeasurement.from_angles(range_m=distance, range_std=0.3, anchor=index)
        belief = agrees(tracker, belief, measured, 0.1 * step)
    assert len(plans) == 1
    with pytest.raises(ValueError, match="not an index"):  # the same indices as a masked link's above
        tracker.step(
            belief,
            t6.ChannelMeasurement.from_angles(
                range_m=distance, range_std=0.3, anchor=torch.tensor([1, -1, 3])
            ),
            dt=0.1,
        )


def test_derived_inputs_follow_their_values(plans):
    tracker, belief = moving(t6.UpdateChain(channel(), t6.RangeRateUpdate(lie.pose_from_euler(ANCHORS))))
    for _ in range(3):
        moved = ranges(0).with_anchors(lie.pose_from_euler(ANCHORS + 0.05 * randn(5, 3)))
        rates = t6.Measurement([], range_rate=randn(5), std=torch.ones(5).double(), valid=torch.rand(5) > 0.3)
        belief = agrees(tracker, belief, [moved, rates], tensor(0.1))
    assert len(plans) == 1


def test_partly_broadcast_inputs():
    tracker, belief = moving(channel())
    wide = t6.Belief.stack([t6.Belief.stack([belief] * 3)] * 2)
    for _ in range(2):
        measured = t6.ChannelMeasurement.stack([ranges(0) for _ in range(3)])
        agrees(tracker, wide, measured, torch.rand(2, 3).double())
        agrees(tracker, wide[:, :1], measured)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: setattr(t.update, "gate", 0.01),
        lambda t: setattr(t.update, "noise_scale", tensor([3, 1])),
        lambda t: setattr(t, "predict", t6.ConstantVelocity([2.0] * 6)),
        lambda t: t.predict.noise.log_scale.add_(1),
        lambda t: t.predict.noise.log_scale.data.add_(1),
        lambda t: setattr(t.predict.noise.log_scale, "data", torch.ones(6).double()),
        lambda t: t.update.layout.anchor_poses.offset.numpy().fill(0.01),
        lambda t: t.predict.load_state_dict(t6.ConstantVelocity([2.0] * 6).state_dict()),
    ],
)
def test_a_change_to_a_layer_takes_effect(change):
    (tracker, belief), measured = moving(channel()), ranges(0)
    before = agrees(tracker, belief, measured)
    change(tracker)
    after = agrees(tracker, belief, measured)
    assert (after.joint_covariance - before.joint_covariance).abs().max() > 1e-6


def test_hooks_and_gradients_that_come_later():
    (tracker, belief), measured, calls = moving(channel()), ranges(0), []
    tracker.step(belief, measured, dt=0.1)
    hook = tracker.register_forward_hook(lambda *_: calls.append(1))
    tracker.step(belief, measured, dt=0.1)
    hook.remove()
    tracker.step(belief, measured, dt=0.1)
    assert calls == [1]
    tracker.predict.noise.log_scale.requires_grad_()
    assert tracker.step(belief, measured, dt=0.1)[0].position.requires_grad


@dataclasses.dataclass
class Options:
    std: float = 0.2
    calls: int = 0


class Sensor(nn.Module):
    factor = 1.0

    def __init__(self):
        super().__init__()
        self.options, self.table, self.array, self.unused = Options(), {"std": [1.0]}, np.ones(1), 0
        self.linear = nn.Linear(3, 3).double().requires_grad_(False)

    @property
    def std(self):
        return self.options.std * self.table["std"][0] * self.factor * float(self.array[0]) * STD / 0.2

    def forward(self, state, measured):
        return measured.place - state.position + self.linear(state.position), self.std


@pytest.mark.parametrize(
    "change",
    [
        lambda model, _: setattr(model.options, "std", 0.5),
        lambda model, _: model.table["std"].insert(0, 2.0),
        lambda model, _: setattr(model, "factor", 2.0),
        lambda model, _: model.array.fill(2),
        lambda model, _: model.linear.weight.data.mul_(2),
        lambda _, patch: patch.setattr(Sensor, "factor", 2.0),
        lambda _, patch: patch.setitem(globals(), "STD", 0.5),
    ],
)
def test_a_change_to_what_a_model_reads_takes_effect(change, plans, monkeypatch):
    (tracker, belief), measured = moving(t6.SensorUpdate(model := Sensor())), fix(0)
    before = agrees(tracker, belief, measured)
    model.unused, model.options.calls = 1, 1
    monkeypatch.setitem(globals(), "place", 1)
    agrees(tracker, belief, measured)
    assert len(plans) == 1
    change(model, monkeypatch)
    assert (agrees(tracker, belief, measured).covariance - before.covariance).abs().max() > 1e-6


def test_closures_and_large_tensors_are_watched():
    std, large, space = 0.1, torch.zeros(100_000), types.SimpleNamespace(scale=1)
    guards = [Guard(lambda: std), Guard(lambda: large), Guard(lambda: space.scale)]
    assert all(guard.holds() and guard.obstacle is None for guard in guards)
    std, large[5], space.scale = 0.2, 1, 2
    assert not any(guard.holds() for guard in guards)


def imports_a_clock():
    from time import monotonic

    return monotonic()


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "function",
    [
        lambda: time.time(),
        lambda: random.gauss(0, 1),
        lambda: random.random(),
        lambda: np.random.default_rng().normal(),
        lambda: RNG.normal(),
        lambda: eval("STD"),
        imports_a_clock,
    ],
)
def test_what_changes_unseen_is_an_obstacle(function):
    assert Guard(function).obstacle


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("covariance", -eye(12), "positive definite"),
        ("covariance", eye(12) + eye(12).roll(1, 0).tril() / 2, "symmetric"),
        ("extras", torch.full((6,), torch.nan).double(), "not finite"),
        ("pose", torch.ones(7).double(), "unit quaternion"),
    ],
)
def test_a_bad_belief_or_dt_is_still_named(field, value, message):
    (tracker, belief), measured = moving(channel()), ranges(0)
    belief = tracker.step(belief, measured, dt=0.1)[0]
    for dt in (-0.1, float("nan"), tensor(-1)):
        with pytest.raises(ValueError, match="dt"):
            tracker.step(belief, measured, dt=dt)
    belief._fields[field].copy_(value)
    with pytest.raises(ValueError, match=message):
        tracker.step(belief, measured, dt=0.1)


def test_copies_and_threads_do_not_share_a_step():
    (tracker, belief), measured = moving(channel()), [ranges(0) for _ in range(200)]
    expected = [tracker.step(belief, each, dt=0.1)[0].position for each in measured]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda each: tracker.step(belief, each, dt=0.1)[0].position, measured))
    close(torch.stack(found), torch.stack(expected))
    assert b"_online" not in pickle.dumps(tracker)
    for other in (copy.copy(tracker), copy.deepcopy(tracker), pickle.loads(pickle.dumps(tracker))):
        other.backend = "fused"
        agrees(other, belief, measured[0])


def test_no_built_in_layer_is_an_obstacle():
    poses = lie.pose_from_euler(ANCHORS)
    motion = t6.Inertial(), t6.Clock(), t6.GaussMarkov("slow", [1.0], 2.0), t6.DeadReckoning([1.0] * 6)
    blocked = t6.ChannelUpdate(lie.Poses(poses, learnable=True), loss=t6.Blockage())
    sensors = t6.Reacquire(blocked, t6.SnapshotEstimator(poses)), t6.RangeRateUpdate(poses), t6.FusionUpdate()
    guard = Guard(t6.Tracker(t6.PredictionChain(*motion), t6.UpdateChain(*sensors)))
    assert guard.obstacle is None and guard.holds() and guard.needs_gradients
