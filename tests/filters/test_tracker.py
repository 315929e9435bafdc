import copy
import math
import pickle

import pypose as pp
import pytest
import torch
from torch.utils import _pytree as pytree
from torch.utils.data import default_collate

import torch6d as t6
from tests.support import STD, close, eye, randn, random_problem, same_pose, same_track
from torch6d import lie


def test_layers_work_alone_and_a_track_can_be_continued():
    prior, measured, noise, increments = random_problem()
    measurement, predict, update = t6.PoseMeasurement(measured, noise), t6.Odometry(STD), t6.FusionUpdate()
    tracker = t6.Tracker(predict, update)
    track, belief = tracker(prior, measurement, increments), prior
    for step in range(6):
        belief, diagnostics = update(predict(belief, increments[:, step]), measurement[:, step])
    same_pose(belief.pose, track.pose[:, -1])
    close(diagnostics.nis, track.nis[:, -1])
    same_track(tracker(track[..., 2], measurement[..., 3:], increments[:, 3:]), track[..., 3:])


def test_a_users_own_layer_and_measurement():
    class SnapToPosition(torch.nn.Module):
        def forward(self, belief, measurement):
            pose = lie.pose_from_euler(measurement.place, lie.euler_angles(belief.pose))
            gap = (measurement.place - belief.position).square().sum(-1)
            return t6.Belief(pose, belief.covariance), {"log_likelihood": -gap, "nis": gap}

    prior, _, _, increments = random_problem()
    places, tracker = randn(3, 6, 3), t6.Tracker(t6.Odometry(STD), SnapToPosition())
    inputs = prior, t6.Measurement((3, 6), place=places), increments
    close(tracker(*inputs).position, places)
    assert tracker.choose_backend(*inputs) == (
        "reference",
        "no kernel holds SnapToPosition",
    )
    with pytest.raises(ValueError, match="backend='fused' cannot run"):
        t6.Tracker(t6.Odometry(STD), SnapToPosition(), "fused")(*inputs)


def test_results_are_pytrees(backend):
    prior, measured, noise, increments = random_problem()
    track = t6.Tracker(t6.Odometry(STD), t6.FusionUpdate(), backend)(
        prior, t6.PoseMeasurement(measured, noise), increments
    )
    copies = (
        pickle.loads(pickle.dumps(track)),
        copy.deepcopy(track),
        default_collate(list(track)),
        pytree.tree_map(torch.clone, track),
    )
    for other in copies:
        assert other.pose.ltype is pp.SE3_type
        same_track(other, track, 1e-15)
    single = track.to(torch.float32)
    assert (single.pose.dtype, single.diagnostics.converged.dtype) == (torch.float32, torch.bool)
    assert track[..., -1].covariance.shape == (3, 6, 6) and track[1:, None].position.shape == (2, 1, 6, 3)


def spoil(value, index, number):
    value = value.clone()
    value.data[index] = number
    return value


def test_bad_input_is_named(backend):
    prior, poses, noise, increments = random_problem()
    good = t6.PoseMeasurement(poses, noise)
    tracker = t6.Tracker(t6.Odometry(STD), t6.ErrorStateUpdate(), backend)
    for message, inputs in {
        r"measurements.pose\[1, 2\] is not finite": (
            prior,
            t6.PoseMeasurement(spoil(poses, (1, 2, 0), math.inf), noise),
        ),
        r"measurements.pose\[0, 1\] does not hold a unit": (
            prior,
            t6.PoseMeasurement(spoil(poses, (0, 1, 6), 3), noise),
        ),
        r"covariance\[2, 0\] is not positive definite": (
            prior,
            t6.PoseMeasurement(poses, spoil(noise, (2, 0, 4, 4), -1e-9)),
        ),
        r"covariance\[2, 0\] is not symmetric": (
            prior,
            t6.PoseMeasurement(poses, spoil(noise, (2, 0, 0, 4), 1e-2)),
        ),
        r"covariance\[0, 5\] is not finite": (
            prior,
            t6.PoseMeasurement(poses, spoil(noise, (0, 5, 0, 5), math.nan)),
        ),
        "information is not positive semi-definite": (
            prior,
            t6.PoseMeasurement(poses, information=-1e-3 * eye()),
        ),
        "prior.covariance is not positive": (t6.Belief(prior.pose, 0 * eye()), good),
        r"increments\[2, 5\] is not finite": (prior, good, spoil(increments, (2, 5, 4), math.nan)),
        "increments must be a pypose.SE3": (prior, good, increments.Log()),
        "increments has dtype torch.float32": (prior, good, increments.float()),
        "measurements has dtype torch.float32": (prior, good.to(torch.float32)),
        r"do not broadcast.*increments \[3, 5\]": (prior, good, increments[:, :5]),
        "need a time dimension": (prior, good[0, 0]),
        "measurements must be a PoseMeasurement": (prior, poses),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            tracker(*inputs)


def test_bad_arguments_of_layers_and_records_are_named():
    prior, poses, noise, _ = random_problem()
    for message, call in {
        "covariance must have shape": lambda: t6.Belief(prior.pose, eye(5)),
        "covariance must have dtype float32 or float64": lambda: t6.Belief(prior.pose, eye().long()),
        "either covariance or information": lambda: t6.PoseMeasurement(poses, noise, information=noise),
        r"std\[0\] must be finite and not negative": lambda: t6.Odometry(-STD),
        "backend must be one of": lambda: t6.Tracker(t6.Odometry(STD), t6.FusionUpdate(), "gpu"),
        "max_iterations must be": lambda: t6.FusionUpdate(max_iterations=0),
        "belief.covariance is not positive": lambda: t6.Odometry(STD)(t6.Belief(prior.pose, -eye())),
        "measurement.covariance is not positive": lambda: t6.FusionUpdate()(
            prior, t6.PoseMeasurement(prior.pose, -eye())
        ),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_options_set_later_take_effect_or_are_refused(backend):
    anchors, prior = lie.pose_from_euler([[5, 0, 0]]), t6.Belief(lie.pose_from_euler([0, 0, 0]), 0.01 * eye())
    far = t6.ChannelMeasurement.from_angles(
        range_m=torch.full((1, 1), 5.4, dtype=torch.float64), range_std=0.1
    )
    tracker = t6.Tracker(t6.Odometry(STD), t6.ChannelUpdate(anchors), backend)
    assert not tracker(prior, far).diagnostics.rejected
    tracker.update.gate = 0.9
    assert tracker(prior, far).diagnostics.rejected
    tracker.update.gate, tracker.update.loss = None, "huber"
    assert 0 < tracker(prior, far).diagnostics.weight < 1
    for layer, name, value in (
        (tracker, "backend", "gpu"),
        (tracker.update, "gate", 2),
        (tracker.update, "anchor_poses", anchors),
        (tracker.predict, "learnable", True),
        (tracker.predict, "std", STD),
        (t6.FusionUpdate(), "max_iterations", 0),
        (t6.Calibration(), "kind", "channel"),
        (t6.SnapshotEstimator(anchors), "loss", "l1"),
        (t6.ChannelEstimator(t6.Scene.paper()), "false_alarm", 0),
    ):
        with pytest.raises((AttributeError, ValueError), match=name):
            setattr(layer, name, value)
