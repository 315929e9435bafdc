"""Tracks a file of noisy poses."""

import torch
from torch import Tensor

from torch6d.filters import (
    Belief,
    ErrorStateUpdate,
    PoseMeasurement,
    Tracker,
)
from torch6d.io import Trajectory
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings._choice import choose
from torch6d.recordings._models import motion_for
from torch6d.recordings._options import Options
from torch6d.recordings._result import DeviceTrack, finish
from torch6d.recordings._settings import (
    ANGLE,
    DEFAULT_ANGLE_STD,
    DEFAULT_RANGE_STD,
    RANGE,
    describe,
    first_guess,
)
from torch6d.recordings._start import given_start
from torch6d.recordings._steps import Stream, make_steps


def _roughness(poses: Tensor) -> tuple[float, float]:
    """The position and rotation noise that would explain all of the second differences."""
    if len(poses) < 3:
        return DEFAULT_RANGE_STD, DEFAULT_ANGLE_STD
    bends = se3.local(poses[:-1], poses[1:]).diff(dim=0).abs()
    position, rotation = (max(float(part.median()) * 1.48 / 6**0.5, 1e-4) for part in bends.split(3, -1))
    return position, rotation


@torch.no_grad()
def track_poses(trajectory: Trajectory, options: Options, stream: Stream | None = None) -> DeviceTrack:
    notes: list[str] = []
    poses, steps = (
        strip(trajectory.pose).to(options.device),
        make_steps(trajectory.time_ns, stream, options.device, notes),
    )
    dt = steps.dt

    def inputs(rows: Tensor) -> tuple[Belief, PoseMeasurement]:
        noise = torch.diag_embed(rows[..., [*RANGE * 3, *ANGLE * 3]].square())
        prior = Belief(wrap(poses[steps.epoch[0]]), 100 * noise)
        if options.initial_pose is not None:
            prior = given_start(trajectory.time_ns, steps, options)
        stated = PoseMeasurement(wrap(poses), noise[..., None, :, :])
        return prior, steps.spread(options.calibration(stated) if options.calibration else stated)

    def merit(rows: Tensor) -> Tensor:
        found = []
        for part in rows.split(max(2, 200_000 // len(poses))):  # each row's noise is laid out over time
            tracker = Tracker(motion_for(part, options), ErrorStateUpdate())
            found.append(
                tracker.diagnose(*inputs(part), steps.increments, dt=dt).log_likelihood.sum(-1).cpu()
            )
        return torch.cat(found)

    free = [
        group for group, given in ((RANGE, options.range_std), (ANGLE, options.angle_std)) if given is None
    ]
    best, _ = choose(
        merit,
        first_guess(options, *_roughness(poses)),
        options,
        len(dt),
        sensors=free,
        thorough=len(dt) < 300,
    )
    tracker, chosen = (
        Tracker(motion_for(best, options), ErrorStateUpdate()),
        (*inputs(best), steps.increments),
    )
    backend = tracker.choose_backend(*chosen, dt=dt).backend
    result = finish(tracker, tracker(*chosen, dt=dt), backend, steps, trajectory.time_ns, options)
    result.noise, result.notes = (
        describe(best, options, {"position_std": RANGE, "rotation_std": ANGLE}),
        notes,
    )
    return result
