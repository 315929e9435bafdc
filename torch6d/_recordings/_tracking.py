"""Tracks a paths file or a pose file, with the noise chosen by likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from torch6d._checks import unchecked
from torch6d._recordings._options import Options
from torch6d._recordings._search import Search
from torch6d._recordings._start import given_prior, make_estimator, snapshot_priors
from torch6d.filters import (
    Belief,
    ChannelUpdate,
    Clock,
    ConstantVelocity,
    Diagnostics,
    ErrorStateUpdate,
    PoseMeasurement,
    PredictionChain,
    RandomWalk,
    Reacquire,
    Track,
    Tracker,
)
from torch6d.io import Recording, Trajectory
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap

# The settings that are searched, as places in one vector.
_ACCELERATION, _TURN, _SPEED, _SPIN, _CLOCK, _RANGE, _ANGLE, _START = (
    (0, 1, 2),
    (3, 4, 5),
    (6,),
    (7,),
    (8, 9),
    (10,),
    (11,),
    (12,),
)
_FIRST_GUESS = (*[1.0] * 3, *[0.3] * 3, 15.0, 1.0, 0.01, 0.01, 0.1, math.radians(2), 1.0)
_BOUNDS = (
    (*[1e-3] * 6, 0.1, 0.01, 1e-3, 1e-3, 1e-5, 1e-5, 1),
    (*[1e3] * 3, *[100] * 3, 50, 10, 1e3, 1e3, 100, 1, 100),
)
_STEP = math.sqrt(10)
# Log-likelihood that a track pays for a link that contradicts it, and for a restart.
_CONTRADICTION_COST, _RESTART_COST = math.log(100), 10.0
_PATIENCES = 5, 2
_CLUTTER_DENSITY = 0.2  # a few reflections, spread over tens of metres and all directions
_NARROWEST_GATE = 0.9
_MOST_BIASES = 64
# Up to this many paths, searching more settings jointly is cheap.
_FEW_PATHS = 5000


@dataclass
class Result:
    time_ns: Tensor
    filtered: Track
    smoothed: Track | None
    settings: dict[str, Any]
    backend: str
    notes: list[str] = field(default_factory=list)


def _motion(rows: Tensor, options: Options, biases: Tensor | None = None) -> nn.Module:
    initial = rows[..., [*_SPEED * 3, *_SPIN * 3]]
    layers: list[nn.Module] = [ConstantVelocity(rows[..., :6], planar=options.planar, initial_std=initial)]
    if options.clock_bias:
        layers.append(Clock(rows[..., list(_CLOCK)]))
    if options.learned is not None:
        layers[0].noise = options.learned.motion.noise
        if options.clock_bias and options.learned.clock is not None:
            layers[1] = options.learned.clock
    if biases is not None:
        layers.append(RandomWalk("range_bias", torch.zeros_like(biases), initial_std=biases))
    return PredictionChain(*layers)


def _first_guess(options: Options, range_std: float, angle_std: float) -> Tensor:
    guess = torch.tensor(_FIRST_GUESS, dtype=torch.float64, device=options.device)
    given = (
        options.acceleration_std,
        options.turn_std,
        options.range_std or range_std,
        options.angle_std or angle_std,
    )
    for group, value in zip((_ACCELERATION, _TURN, _RANGE, _ANGLE), given, strict=True):
        if value is not None:
            guess[list(group)] = value
    if options.learned is not None:
        guess[:6] = options.learned.motion.std
        if options.learned.clock is not None:
            guess[list(_CLOCK)] = options.learned.clock.std
    return guess


def _choose(
    score: Callable[[Tensor], Tensor],
    guess: Tensor,
    options: Options,
    epochs: int,
    *,
    sensors: Sequence[tuple[int, ...]],
    starts: int = 1,
    thorough: bool = False,
) -> Tensor:
    search = Search(score, guess, guess.new_tensor(_BOUNDS), epochs)
    motion: dict[Any, Any] = {}
    if options.acceleration_std is None and options.learned is None:
        motion[_ACCELERATION] = (0.03, 0.1, 0.3, 1, 3, 10, 30) if thorough else (0.03, 0.3, 3, 30)
    if options.turn_std is None and options.learned is None:
        motion[_TURN] = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3) if thorough else (0.03, 0.3, 3)
    beginnings: dict[Any, Any] = {_SPEED: (0.5, 1.5, 5, 15), _SPIN: (0.1, 1)}
    with unchecked():
        if starts > 1:
            search.grid({_START: range(1, starts + 1)})
        if free_clock := options.clock_bias and getattr(options.learned, "clock", None) is None:
            search.grid({_CLOCK: (0.01, 1, 100)})
        search.grid(motion | beginnings if thorough else motion)
        search.climb([*motion, *sensors, *[_CLOCK] * free_clock], _STEP)
        if starts > 1:
            search.grid({_START: range(1, starts + 1)})
        axes = [(axis,) for group in motion for axis in group]
        search.climb(
            [(0,), (1,)] if options.planar and _ACCELERATION in motion else [] if options.planar else axes,
            _STEP,
        )
        search.climb(sensors, math.sqrt(2))
    return search.best


def _describe(best: Tensor, options: Options, sensors: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    groups = {"acceleration_std": _ACCELERATION, "turn_std": _TURN, "initial_speed_std": _SPEED, **sensors}
    if options.clock_bias:
        groups["clock_std"] = _CLOCK
    return {name: best[list(group)].tolist() for name, group in groups.items()}


def _finish(
    tracker: Tracker,
    prior: Belief,
    measurement: Any,
    time_ns: Tensor,
    options: Options,
    track: Track | None = None,
) -> Result:
    dt = intervals(time_ns, options)
    track = track or tracker(prior, measurement, dt=dt)
    smoothed = tracker.smooth(track, dt=dt).to("cpu") if options.smooth else None
    return Result(
        time_ns, track.to("cpu"), smoothed, {}, tracker.choose_backend(prior, measurement, dt=dt).backend
    )


def intervals(time_ns: Tensor, options: Options) -> Tensor:
    return (time_ns.diff(prepend=time_ns[:1]).double() / 1e9).to(options.device)


def _merit(diagnostics: Diagnostics) -> Tensor:
    costs = _CONTRADICTION_COST * diagnostics.contradicts.sum((-2, -1))
    if "restarted" in diagnostics._fields:
        costs = costs + _RESTART_COST * diagnostics.restarted.sum(-1)
    return (diagnostics.log_likelihood.sum(-1) - costs).cpu()


@torch.no_grad()
def track_paths(recording: Recording, options: Options) -> Result:
    @lru_cache(maxsize=2)
    def measurement_for(range_std: float, angle_std: float) -> Any:
        stated = recording.measurement(range_std=range_std, angle_std=angle_std).to(options.device)
        return options.calibration(stated) if options.calibration else stated

    def measurement_of(row: Tensor) -> Any:
        return measurement_for(float(row[_RANGE]), float(row[_ANGLE]))

    guess, dt = _first_guess(options, *_FIRST_GUESS[10:12]), intervals(recording.time_ns, options)
    notes: list[str] = []
    if options.initial_pose is None:
        priors, estimator = snapshot_priors(recording, measurement_of(guess), options, notes)
    else:
        priors = given_prior(options.initial_pose.to(options.device), options)[None]
        estimator = make_estimator(
            recording, options, float(options.initial_pose[2]) if options.planar else None
        )
    ends = recording.anchors.pose, recording.panels.pose
    narrowest = _NARROWEST_GATE if recording._values.shape[2] > 1 else None
    update = ChannelUpdate(
        *ends,
        gate=options.gate,
        narrowest_gate=narrowest,
        clutter_density=_CLUTTER_DENSITY,
        loss=options.loss,
        max_iterations=10,
        tolerance=1e-2,
    ).to(options.device)

    def merit(rows: Tensor, biases: Tensor | None = None) -> Tensor:
        """The rows' merits, one batch for each measurement noise among them."""
        merits, noises = torch.empty_like(rows[:, 0]), rows[:, _RANGE + _ANGLE]
        for noise in noises.unique(dim=0):
            same = (noises == noise).all(-1)
            tracker, prior = (
                Tracker(_motion(rows[same], options, biases), update),
                priors[rows[same, _START].long() - 1],
            )
            merits[same] = _merit(tracker.diagnose(prior, measurement_of(rows[same][0]), dt=dt)).to(merits)
        return merits.cpu()

    lacks = dict(zip(("range_std", "angle_std"), recording._lacks_std(), strict=True))
    sensors = {name: group for name, group in (("range_std", _RANGE), ("angle_std", _ANGLE)) if lacks[name]}
    free = [group for name, group in sensors.items() if getattr(options, name) is None]
    thorough = int(measurement_of(guess).valid.sum()) <= _FEW_PATHS
    best = _choose(merit, guess, options, len(dt), sensors=free, starts=len(priors), thorough=thorough)
    settings, measurement, prior = (
        _describe(best, options, sensors),
        measurement_of(best),
        priors[int(best[_START]) - 1],
    )

    biases, links = None, len(recording.anchors.names) * len(recording.panels.names)
    weights = measurement.information[..., 0, 0][measurement.valid]
    if 1 < links <= _MOST_BIASES and (weights > 0).any():
        trial = weights[weights > 0].median().rsqrt().expand(links)
        with unchecked():
            if merit(best[None], trial) > merit(best[None]) + _RESTART_COST:
                biases, settings["range_bias_std"] = trial, [float(trial[0])]

    tracker = Tracker(_motion(best, options, biases), update)
    track = tracker(prior, measurement, dt=dt)
    # Short false alarms can pass for a lost track, so restarts must earn their place too.
    for patience in _PATIENCES if track.diagnostics.contradicts.any() else ():
        rival = Tracker(tracker.predict, Reacquire(update, estimator, patience=patience))
        with unchecked():
            restarted = rival(prior, measurement, dt=dt)
        if _merit(restarted.diagnostics) > _merit(track.diagnostics):
            tracker, track = rival, restarted
    if isinstance(tracker.update, Reacquire):
        notes.append(
            f"Restarts from a snapshot, after the track was lost: {int(track.diagnostics.restarted.sum())}."
        )
    result = _finish(tracker, prior, measurement, recording.time_ns, options, track)
    result.settings, result.notes = settings, notes
    return result


def _roughness(poses: Tensor) -> tuple[float, float]:
    """The position and rotation noise that would explain all of the second differences."""
    if len(poses) < 3:
        return _FIRST_GUESS[10], _FIRST_GUESS[11]
    bends = se3.local(poses[:-1], poses[1:]).diff(dim=0).abs()
    position, rotation = (max(float(part.median()) * 1.48 / 6**0.5, 1e-4) for part in bends.split(3, -1))
    return position, rotation


@torch.no_grad()
def track_poses(trajectory: Trajectory, options: Options) -> Result:
    poses, dt = strip(trajectory.pose).to(options.device), intervals(trajectory.time_ns, options)

    def inputs(rows: Tensor) -> tuple[Belief, PoseMeasurement]:
        noise = torch.diag_embed(rows[..., [*_RANGE * 3, *_ANGLE * 3]].square())
        pose = options.initial_pose
        prior = Belief(wrap(poses[0]), 100 * noise) if pose is None else given_prior(pose.to(poses), options)
        stated = PoseMeasurement(wrap(poses), noise[..., None, :, :])
        return prior, options.calibration(stated) if options.calibration else stated

    def merit(rows: Tensor) -> Tensor:
        found = []
        for part in rows.split(max(2, 200_000 // len(poses))):  # each row's noise is laid out over time
            tracker = Tracker(_motion(part, options), ErrorStateUpdate())
            found.append(tracker.diagnose(*inputs(part), dt=dt).log_likelihood.sum(-1).cpu())
        return torch.cat(found)

    free = [
        group for group, given in ((_RANGE, options.range_std), (_ANGLE, options.angle_std)) if given is None
    ]
    best = _choose(
        merit,
        _first_guess(options, *_roughness(poses)),
        options,
        len(dt),
        sensors=free,
        thorough=len(dt) < 300,
    )
    result = _finish(
        Tracker(_motion(best, options), ErrorStateUpdate()), *inputs(best), trajectory.time_ns, options
    )
    result.settings = _describe(best, options, {"position_std": _RANGE, "rotation_std": _ANGLE})
    return result
