"""Tracks a file of noisy poses."""

import math

import numpy as np
import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.filters import Belief, ErrorStateUpdate, PoseMeasurement, Tracker
from torch6d.io import FileError, Trajectory
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings import _settings as settings
from torch6d.recordings._choice import NoiseChoice
from torch6d.recordings._findings import noise_findings
from torch6d.recordings._lasting import lasting_part
from torch6d.recordings._models import motion_for
from torch6d.recordings._options import Options
from torch6d.recordings._result import DeviceTrack
from torch6d.recordings._settings import ANGLE, DEFAULT_ANGLE_STD, DEFAULT_RANGE_STD, RANGE
from torch6d.recordings._start import given_start
from torch6d.recordings._steps import Stream, covered, make_steps
from torch6d.recordings._verdict import Finding, Verdict
from torch6d.recordings._words import model_in_words


def _roughness(poses: Tensor) -> tuple[float, float]:
    """The position and rotation noise that would explain all of the second differences."""
    if len(poses) < 3:
        return DEFAULT_RANGE_STD, DEFAULT_ANGLE_STD
    bends = se3.local(poses[:-1], poses[1:]).diff(dim=0).abs()
    position, rotation = (max(float(part.median()) * 1.48 / 6**0.5, 1e-4) for part in bends.split(3, -1))
    return position, rotation


def _require_z_up(poses: Tensor, noise: float, source: str) -> None:
    *level, rise = (poses[:, :3].amax(0) - poses[:, :3].amin(0)).tolist()
    if rise > 20 * noise and rise > 2 * min(level) and rise > 0.3 * max(level):
        raise FileError(
            source,
            f"moves {rise:.3g} m along z, and {min(level):.3g} m along {'xy'[level[1] < level[0]]}, so its frame does "
            "not have z up, as --planar needs; in KITTI's camera frame y is down. Leave out --planar",
        )


def _lasting(time_ns: Tensor, residuals: Tensor) -> list[Finding]:
    time = (time_ns - time_ns[0]).numpy() / 1e9
    found = lasting_part(time, np.zeros((len(time), 1), int), residuals[:, None, :3].numpy())
    message = (
        f"The residuals are not white: they correlate {found.correlation:.2f} from one pose to the next. "
        "The poses' errors last, or the motion does not fit the model, and the covariances are too small."
    )
    return [Finding("lasting-errors", message, "doubtful")] * (found.std > 0 and found.correlation > 0.5)


@torch.no_grad()
def track_poses(trajectory: Trajectory, options: Options, stream: Stream | None = None) -> DeviceTrack:
    notes: list[str] = []
    kept = slice(None) if stream is None else covered(trajectory.time_ns, stream, notes)
    time_ns, poses = trajectory.time_ns[kept], strip(trajectory.pose)[kept].to(options.device)
    steps, roughness = make_steps(time_ns, stream, options.device), _roughness(poses)
    if options.planar:
        _require_z_up(poses, roughness[0], trajectory.source or "the file")

    def inputs(rows: Tensor) -> tuple[Belief, PoseMeasurement]:
        noise = torch.diag_embed(rows[..., [*RANGE * 3, *ANGLE * 3]].square()).to(poses)
        prior = Belief(wrap(poses[0]), 100 * noise)
        if options.initial_pose is not None:
            prior = given_start(options, int(time_ns[0] - trajectory.time_ns[0]) / 1e9).priors(rows)
        stated = PoseMeasurement(wrap(poses), noise[..., None, :, :])
        return prior, steps.spread(options.calibration(stated) if options.calibration else stated)

    def scores(rows: Tensor) -> Tensor:
        found = torch.empty_like(rows[:, 0])
        for motion in rows[:, settings.MOTION[0]].unique():
            # Each row's noise is laid out over time.
            for part in (
                (rows[:, settings.MOTION[0]] == motion).nonzero()[:, 0].split(max(2, 200_000 // len(poses)))
            ):
                tracker = Tracker(motion_for(rows[part], options), ErrorStateUpdate())
                with unchecked():
                    report = tracker.diagnose(*inputs(rows[part]), steps.increments, dt=steps.dt)
                found[part] = report.log_likelihood.sum(-1).cpu()
        return found

    free = {
        group: 0.0
        for group, given in ((RANGE, options.range_std), (ANGLE, options.angle_std))
        if given is None
    }
    noise = NoiseChoice(scores, options, len(time_ns), free)
    row = noise.survey(settings.first_guess(options, roughness[0], min(roughness[1], math.pi / 4)))
    if options.motion is None and options.turn_std is None:
        row = noise.search.best(row, noise.survey(settings.with_motion(row, "world")))
    rows = noise.polish(row)[None]
    tracker, given = Tracker(motion_for(rows, options), ErrorStateUpdate()), (*inputs(rows), steps.increments)
    track = tracker(*given, dt=steps.dt)
    smoothed = tracker.smooth(track, steps.increments, dt=steps.dt) if options.smooth else None
    track, smoothed = track[0, steps.is_epoch].to("cpu"), smoothed and smoothed[0, steps.is_epoch].to("cpu")
    findings = [*noise_findings(rows[0], track), *_lasting(time_ns, se3.local(track._pose, poses.cpu()))]
    return DeviceTrack(
        time_ns,
        track,
        smoothed,
        tracker.choose_backend(*given, dt=steps.dt).backend,
        Verdict.of(findings),
        model_in_words(rows[0], options, of_paths=False),
        settings.describe(rows[0], {"position_std": RANGE, "rotation_std": ANGLE}),
        notes,
    )
