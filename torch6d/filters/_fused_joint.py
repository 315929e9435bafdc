"""Hands a tracker's inputs to the compiled filters with extra states, and to the compiled smoother."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch6d._checks import broadcast_batches
from torch6d._linalg import join, symmetrize
from torch6d._rules import LOSSES
from torch6d.filters._belief import Belief, Diagnostics, Track
from torch6d.filters._chains import flatten_layers
from torch6d.filters._channel_update import ChannelUpdate
from torch6d.filters._extra_states import Clock, RandomWalk
from torch6d.filters._fused import by_track
from torch6d.filters._increment import Increment
from torch6d.filters._inputs import Inputs
from torch6d.filters._measurement import PoseMeasurement
from torch6d.filters._motion import ConstantVelocity, Odometry
from torch6d.filters._pose_updates import ErrorStateUpdate
from torch6d.filters._reacquire import Reacquire
from torch6d.kernels._joint_loops import Progress, SmootherRoom, joint_forward, joint_smoother
from torch6d.kernels._joint_room import Room, Sensor
from torch6d.kernels._joint_state import Beliefs, Motion
from torch6d.kernels._pose_operator import precision
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import unwrap


def holds_motion(predict: nn.Module, increments: Increment | None, dt: Tensor | None) -> bool:
    """Whether the kernels hold this prediction: one motion model, and any random walks."""
    kinds = [type(layer) for layer in flatten_layers(predict)]
    names = [layer.name for layer in flatten_layers(predict) if isinstance(layer, RandomWalk)]
    models = [kind for kind in kinds if kind not in (RandomWalk, Clock)]
    if len(set(names)) < len(names) or "twist" in names or (dt is None and kinds != [Odometry]):
        return False
    return models == [Odometry] or (models == [ConstantVelocity] and increments is None)


def holds_update(update: nn.Module, measurements: Any) -> bool:
    if type(update) is ErrorStateUpdate:
        return isinstance(measurements, PoseMeasurement)
    if getattr(update, "carry_twin", False):
        return False
    return type(update.update if type(update) is Reacquire else update) is ChannelUpdate


def _array(value: Tensor, batch: Sequence[int], event_dims: int = 1) -> np.ndarray:
    """``[..., step, *event]`` as contiguous float64 ``[track or 1, step or 1, number]``."""
    flat = value.flatten(-event_dims) if event_dims else value[..., None]
    for axis in range(flat.ndim - 1):  # what is merely expanded need not be copied
        if flat.stride(axis) == 0 and flat.shape[axis] > 1:
            flat = flat.narrow(axis, 0, 1)
    return np.ascontiguousarray(by_track(flat, batch).numpy(force=True), dtype=np.float64)


def _place(belief: Belief, name: str) -> int:
    return belief.states[name].start if name in belief.states else -1


def _full_shape(predict: nn.Module, shape: Sequence[int]) -> torch.Size:
    spreads = {
        f"std of {type(layer).__name__} {i}": (*layer.std.shape[:-1], 1)
        for i, layer in enumerate(flatten_layers(predict))
    }
    return broadcast_batches({"the inputs": shape, **spreads})


def _motion(predict: nn.Module, belief: Belief, inputs: Inputs, batch: Sequence[int]) -> Motion:
    layers: list[Any] = flatten_layers(predict)
    like = belief.joint_covariance
    model = next(layer for layer in layers if not isinstance(layer, RandomWalk))
    walks = {layer.name: layer.std.square() for layer in layers if layer is not model}
    wander = [
        walks.get(name, like.new_zeros(place.stop - place.start)).to(like)
        for name, place in belief.states.items()
    ]
    density = model.covariance[..., None, :, :]
    if inputs.increments is not None and inputs.increments.covariance is not None:
        density = density + symmetrize(inputs.increments.covariance)
    return Motion(
        _array(se3.identity(like) if inputs.increments is None else inputs.increments._pose, batch),
        _array(like.new_zeros(()) if inputs.dt is None else inputs.dt, batch, 0),
        _array(like.new_ones(()) if inputs.active is None else inputs.active, batch, 0),
        _array(density, batch, 2),
        _array(join([like.new_zeros(6), *wander], -1, 1)[..., None, :], batch),
        np.array([float(getattr(model, "planar", False))]),
        _place(belief, "twist") if isinstance(model, ConstantVelocity) else -1,
        _place(belief, "clock") if any(isinstance(layer, Clock) for layer in layers) else -1,
    )


def _sensor(update: Any, belief: Belief, measurement: Any, batch: Sequence[int]) -> Sensor:
    like, fields = belief.joint_covariance, measurement._fields
    limits = precision(like.dtype)[0, 0]
    if isinstance(update, ErrorStateUpdate):
        given = (
            (unwrap(fields["pose"]), 1),
            (measurement._matrix, 2),
            (fields.get("valid", like.new_ones(())), 0),
        )
        form, no_poses = np.full((1, 1, 1), float(measurement._is_information)), np.zeros((0, 7))
        unused = form, form, no_poses, no_poses, limits, limits, limits
        return Sensor._make(
            [
                *[_array(value, batch, dims) for value, dims in given],
                form,
                *unused,
                limits,
                -1,
                -1,
                0,
                1,
                0.0,
                0.0,
            ]
        )
    update._check(belief, measurement, "measurements")
    names = "parameters", "information", "valid", "kind", "anchor", "panel"
    data = [_array(fields[name], batch, measurement._EVENT_DIMS[name]) for name in names]
    ends = [
        poses._plain(like).double().numpy(force=True)
        for poses in (update.layout.anchor_poses, update.layout.panel_poses)
    ]
    tables = (
        np.array(update._gate_limits),
        np.array(update._narrow_limits),
        np.array(update._core_limits),
        limits,
    )
    settings = (
        LOSSES.index(update.loss),
        update.max_iterations,
        update.tolerance,
        update.clutter_density or 0.0,
    )
    return Sensor._make(
        [*data, *ends, *tables, _place(belief, "clock"), _place(belief, "range_bias"), *settings]
    )


def _as_arrays(belief: Belief, tracks: int, steps: int) -> Beliefs:
    """A copy of beliefs that hold ``tracks × steps`` entries."""
    batch, size = belief.batch_shape, belief.joint_covariance.shape[-1]
    parts = (
        se3.normalize(belief._pose.double()),
        belief._extras,
        symmetrize(belief.joint_covariance).flatten(-2),
    )
    shaped = (
        v.expand(*batch, n).reshape(tracks, steps, n)
        for v, n in zip(parts, (7, size - 6, size**2), strict=True)
    )
    return Beliefs(*[np.array(value.numpy(force=True), np.float64, order="C") for value in shaped])


def _as_belief(arrays: Beliefs, shape: Sequence[int], template: Belief, **more: Tensor | None) -> Belief:
    like = template.joint_covariance
    pose, extras, covariance = (
        torch.from_numpy(array).to(like).view(*shape, array.shape[-1]) for array in arrays
    )
    return template._with(
        pose, covariance.unflatten(-1, like.shape[-2:]), extras=extras if template.states else None, **more
    )


def run_joint(predict: nn.Module, update: Any, inputs: Inputs, *, keep_beliefs: bool) -> Track:
    """Without ``keep_beliefs``, every step holds the last belief."""
    *batch, steps = _full_shape(predict, inputs.shape)
    prior, tracks = inputs.prior._expand(batch), math.prod(batch)
    like, restarts = prior.joint_covariance, isinstance(update, Reacquire)
    motion = _motion(predict, prior, inputs, batch)
    sensor = _sensor(update.update if restarts else update, prior, inputs.measurements, batch)
    links, candidates = inputs.measurements.valid.shape[-2:] if len(sensor.anchors) else (0, 1)

    missed = (
        prior._fields["missed"].flatten().double().numpy(force=True).copy() if restarts else np.zeros(tracks)
    )
    progress = Progress(_as_arrays(prior, tracks, 1), np.zeros(tracks, np.int64), missed)
    history = (
        Beliefs(*[np.empty((tracks, steps, a.shape[-1])) for a in progress.beliefs])
        if keep_beliefs
        else progress.beliefs
    )
    scores, reports = np.zeros((tracks, steps, 4)), np.zeros((tracks, steps, links, 5))
    restarted, patience = np.zeros((tracks, steps), bool), float(update.patience) if restarts else math.inf
    while True:
        arguments = scores, reports, history, progress, motion, sensor, patience
        joint_forward(
            tracks, steps, lambda: Room.empty(like.shape[-1], max(links, 1), candidates), *arguments
        )
        lost = np.flatnonzero(progress.missed >= patience)
        if len(lost) == 0:
            break
        at = np.maximum(progress.next_step[lost] - 1, 0)
        index = tuple(torch.from_numpy(axis) for axis in np.unravel_index(lost * steps + at, (*batch, steps)))
        belief = _as_belief(
            Beliefs(*[array[lost] for array in progress.beliefs]), lost.shape, prior._flatten()[lost]
        )
        fresh, good, _ = update._restart(belief, inputs.measurements._expand((*batch, steps))[index])
        for new, current, kept in zip(
            _as_arrays(fresh, len(lost), 1), progress.beliefs, history, strict=True
        ):
            current[lost], kept[lost, at if keep_beliefs else 0] = new, new[:, 0]
        progress.missed[lost] = scores[lost, at, 3] = fresh._fields["missed"].numpy()
        restarted[lost, at] = good.numpy()

    log_likelihood, nis, dof, misses = torch.from_numpy(scores).to(like).view(*batch, steps, 4).unbind(-1)
    more: dict[str, Tensor] = {}
    if links:
        choice, rejected, link_nis, weight, against = (
            torch.from_numpy(reports).view(*batch, steps, links, 5).unbind(-1)
        )
        more = {"choice": choice.long(), "rejected": rejected > 0, "link_nis": link_nis.to(like)}
        more |= {"weight": weight.to(like), "contradicts": against > 0}
    if restarts:
        more["restarted"] = torch.from_numpy(restarted).view(*batch, steps)
    shape = *batch, history.poses.shape[1]
    beliefs = _as_belief(history, shape, prior[..., None], missed=misses if restarts else None)
    return Track._of(beliefs._expand((*batch, steps)), Diagnostics(log_likelihood, nis, dof=dof, **more))


def smooth_joint(predict: nn.Module, track: Track, inputs: Inputs, restarted: Tensor | None) -> Track:
    *batch, steps = track.batch_shape
    tracks, size = math.prod(batch), track.joint_covariance.shape[-1]
    filtered = _as_arrays(track, tracks, steps)
    smoothed = Beliefs(*[np.empty_like(array) for array in filtered])
    cuts = _array(torch.zeros(()) if restarted is None else restarted, batch, 0)
    joint_smoother(
        tracks,
        steps,
        lambda: SmootherRoom.empty(size),
        cuts,
        filtered,
        smoothed,
        _motion(predict, track, inputs, batch),
    )
    return Track._of(_as_belief(smoothed, track.batch_shape, track), track.diagnostics)
