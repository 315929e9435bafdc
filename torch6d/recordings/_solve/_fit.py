"""Solves one model for its track, its constants, its lags and its noise levels."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._linalg import inverse, sandwich
from torch6d._record import replaced
from torch6d.filters import Belief
from torch6d.filters._belief import pose_of
from torch6d.filters._chains import of_first_layer
from torch6d.filters._layers import augmented
from torch6d.filters._solver import Level, Point, Posterior, Problem, Trajectory, Unknown, fit_noise
from torch6d.recordings._input._fixes import FixStream
from torch6d.recordings._model._device import Device, RadioDevice
from torch6d.recordings._model._hyperparameters import USUAL, Blocking, Hyperparameters
from torch6d.recordings._solve._density import HeldOut, fit_density
from torch6d.recordings._solve._running import run
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING


def motion_levels(device: Device, model: Hyperparameters) -> list[str]:
    """The names of the motion's noise levels that this model has."""
    has = {
        **dict.fromkeys(("gyro", "accel"), "imu" in device.streams),
        **dict.fromkeys(("odometry_way", "odometry_turn"), "odometry" in device.streams),
        "forward": not device.streams,
        "sideways": model.motion == "body",
        "vertical": not (device.streams or model.level),
        "yaw": not device.streams and model.yaw > 0,
        "tilt": model.motion == "body" and not model.level,
    }
    return [name for name, is_there in has.items() if is_there and name not in device.settings.given_stds]


def least_noise(device: Device, name: str) -> float:
    """No sensor's is below what quantisation makes, or what a site's calibration has found."""
    if not isinstance(device, RadioDevice) or name not in device.summary.scatters:
        return TUNING.least_noise[0]
    site, floor = device.settings.site, device.summary.scatters[name].floor
    return max(TUNING.least_noise[1], floor, site.noise[name == "angle"].std if site else 0)


def sensor_levels(device: Device, model: Hyperparameters, name: str) -> dict[str, float]:
    return model.split(name) if name in device.stated else {name: getattr(model, name)}


def level_values(device: Device, model: Hyperparameters, names: Collection[str]) -> dict[str, Tensor]:
    """As ``Hyperparameters.with_levels`` takes them."""
    values = vars(model) | {k: v for name in device.stated for k, v in model.split(name).items()}
    return {name: torch.tensor(values[name], dtype=torch.float64) for name in names}


def _fix_levels(fixes: FixStream, model: Hyperparameters) -> dict[str, Level]:
    """Slow errors look like motion. So whatever of the stated accuracy is not white is taken to be slow."""
    accuracy, (white, slow) = torch.tensor(fixes.accuracy, dtype=torch.float64), TUNING.least_fix_shares
    rest = math.sqrt(max(fixes.accuracy**2 - min(model.fix, fixes.scatter) ** 2, 0))
    found = {
        "fix": Level(accuracy, TUNING.noise_spread, False, True, white * fixes.accuracy),
        "fix_slow": Level(accuracy, TUNING.fix_spread, True, False, max(rest, slow * fixes.accuracy)),
    }
    return found | ({"fix_vertical": Level(accuracy**0, TUNING.fix_spread)} if fixes.has_heights else {})


def noise_levels(device: Device, model: Hyperparameters, held: Collection[str]) -> dict[str, Level]:
    """Those that are fitted, with their priors."""

    def level(median: float, in_motion: bool, least: float, most: float = math.inf) -> Level:
        value = torch.tensor(median, dtype=torch.float64)
        return Level(value, TUNING.noise_spread, in_motion, not in_motion, least, most)

    found = {
        key: level(value, False, least_noise(device, name) / (1 + 30 * (key == f"{name} stated")), most)
        for name, most in {
            k: 1 if k == "angle" else math.inf for k in device.sensors if k not in held
        }.items()
        for key, value in sensor_levels(device, model, name).items()
    }
    clock = (
        ["clock_wander", "drift_wander"]
        if model.clock == "drifting" and not device.settings.learned_clock
        else []
    )
    for name in motion_levels(device, model) + clock:
        usual, is_imus = getattr(USUAL, name), name in ("gyro", "accel")
        is_sensor = name.startswith("odometry") and model.motion == "imu"
        found[name] = level(usual, not is_sensor, usual * TUNING.least_shares[is_imus or is_sensor])
    found |= _fix_levels(device.settings.fixes, model) if device.settings.fixes else {}
    return {name: each for name, each in found.items() if name not in held}


@dataclass(frozen=True)
class Fit:
    device: Device
    model: Hyperparameters
    start: Starts  # one
    trajectory: Trajectory
    first: Belief  # the posterior at the prior's step
    lag_stds: dict[str, float]
    ranges: HeldOut | None = None

    def carried(self, states: dict[str, slice]) -> Trajectory:
        """The trajectory with these states. Those that are new are zero."""
        pose, extras = self.trajectory
        parts = [
            extras[..., own.start - 6 : own.stop - 6]
            if (own := self.first.states.get(name))
            else extras.new_zeros(*extras.shape[:-1], place.stop - place.start)
            for name, place in states.items()
        ]
        return Trajectory(pose, torch.cat(parts, -1))

    def known(self, prior: Belief) -> Belief:
        """A filter's first belief with the constants as solved, and a share of the data's information on them."""
        moving = ["twist", "velocity", "fix_error", *["clock"] * (self.model.clock != "offset")]
        places = [k for name, own in prior.states.items() if name not in moving for k in range(own.stop)[own]]
        if (
            self.device.settings.initial_pose is None
        ):  # a level height and the orientation, which a filter is slow to find
            places = [*[2] * self.model.level, 3, 4, 5, *places]
        if not places:
            return prior
        index, share = torch.tensor(places, device=prior.position.device), 1 / TUNING.known_inflation
        block, covariance = (index[:, None], index), prior.joint_covariance.clone()
        solved, given = inverse(self.first.joint_covariance[block]), inverse(covariance[block])
        information = share * solved + (1 - share) * given
        covariance[block], means = inverse(information), self.trajectory.extras[0, 0].clone()
        if (
            self.device.settings.fixes
        ):  # their wide start ties x and y to a tilted body's z, so those must follow
            gain = prior.joint_covariance[:, index] @ given
            covariance = prior.joint_covariance + sandwich(gain, (covariance - prior.joint_covariance)[block])
        means[[k - 6 for k in range(6, len(covariance)) if k not in places]] = 0
        return replaced(prior, covariance=covariance, extras=means)


def _better_lags(
    device: Device, problem: Problem, point: Point
) -> tuple[dict[str, Tensor], dict[str, float]]:
    """After a Gauss-Newton step, and their standard deviations. A stream's noise makes the cost too rough in a lag
    for a descent to judge the step by."""
    zero, std = (torch.tensor(value, dtype=torch.float64) for value in (0.0, TUNING.lag_std))
    has_rates = isinstance(device, RadioDevice) and device.recording.range_rates is not None
    lags = {
        f"{name}_lag": Unknown(
            zero, std, index == 0, has_rates or len(device.streams) > 1, step=TUNING.lag_step
        )
        for index, name in enumerate(device.streams)
    }
    problem = Problem(problem.build, lags, problem.given)
    point = problem.point(point.tracks, problem.given)
    found = problem.posterior(point, moments=False)
    stds = dict(zip(device.streams, (TUNING.lag_std * found.root.norm(dim=-1)).tolist(), strict=True))
    return problem.values(point._replace(unknowns=point.unknowns + found.step)), stds


def fit_model(
    device: Device,
    model: Hyperparameters,
    start: Starts,
    before: Fit | None = None,
    held: Collection[str] = (),
    *,
    fine: bool = False,
) -> Fit:
    """From the track ``before``, or else from a filter's. The noise levels that are ``held`` stay.

    Unless it is to be ``fine``, it stops once a round gains little beside what a further unknown must.
    """
    prior, settings = start.priors(model, device.settings)[0], device.settings
    # Without a gate, what a filter has rejected by mistake is drawn in again.
    options = {"loss": "cauchy"} if device.has_candidates else {"loss": "cauchy", "gate": None}

    changed, fits_density = model.with_levels, bool(model.blocking) and "range" not in held
    levels, names = noise_levels(device, model, held), [f"{name}_lag" for name in device.streams]
    given = level_values(device, model, [*levels, *names, *["blocking"] * fits_density])
    if fits_density:
        levels.pop("range", None)

    def refit(posterior: Posterior, new: dict[str, Tensor]) -> tuple[dict[str, Tensor], float]:
        """The density sets the direct paths' noise. The levels only share it out between a floor and the stated."""
        old, ranges = changed(problem.given), HeldOut.of(posterior)
        if not ranges.total:  # the track follows each range wholly
            return new, 0.0
        found = fit_density(ranges, old.blocking, most=before.model.blocking if before else None)
        std = max(found.factor * old.range, least_noise(device, "range"))
        fitted = changed(problem.given | new).changed({"range": std, "blocking": found.blocking})
        return new | level_values(
            device, fitted, [*sensor_levels(device, old, "range"), "blocking"]
        ), found.gain

    problem = Problem(lambda values: [device.chain(changed(values), prior, **options)], given=given)
    with unchecked():
        first = augmented((tracker := device.tracker(model)).predict, prior)
        if before is None:
            track = run(tracker, prior[None], device.run_inputs(model), whole=True).track
    point = problem.point([before.carried(first.states) if before else Trajectory.of(first, track)])
    values = int(device.dof.sum()) if isinstance(device, RadioDevice) else len(device.time_ns)
    rough = TUNING.cost_if_white * values / 3
    limits = (
        TUNING.noise_rounds // (1 if fine else 2),
        max(TUNING.noise_tolerance, rough / (20 if fine else 1)),
    )
    lag_stds = before.lag_stds if before else {}
    for _ in range(TUNING.lag_rounds):
        point = problem.solve(point, TUNING.iterations // 3, len(device.time_ns)).point
        point, posterior, _ = fit_noise(problem, point, levels, *limits, refit if fits_density else None)
        if not names or (before and not fine):
            break
        (lags, lag_stds), old = _better_lags(device, problem, point), problem.given
        problem.given = old | lags
        if max(abs(lags[name] - old[name]) for name in names) < TUNING.notable_lag / (2 if fine else 1):
            break

    if fine:
        point = problem.solve(point, TUNING.iterations // 3, TUNING.tolerance * len(device.time_ns)).point
    (trajectory,), model = point.tracks, changed(problem.given)
    solved = replaced(first, pose=trajectory.pose[0, 0], extras=trajectory.extras[0, 0])
    solved = replaced(solved, covariance=posterior.chains[0].first_covariance()[0])
    if not (trajectory.pose.isfinite().all() and solved.joint_covariance.isfinite().all()):
        raise FloatingPointError("the track turned non-finite; check the units of the files")
    if moving := {"twist", "velocity"} & set(first.states):
        sizes = solved.state(moving.pop()).unflatten(0, (-1, 3)).norm(dim=-1).tolist()
        speeds = map(max, sizes, TUNING.least_speeds)
        model = model.changed(dict(zip(("speed", "spin"), speeds, strict=False)))
    if settings.initial_pose is None:
        # A filter that is unsure of a place that is solved would take an outlier for it.
        most = 4 * float(solved.covariance[:3, :3].trace().sqrt()) + 2 * model.range + settings.initial_std[0]
        std = torch.cat([start.std[:, :2].clamp(max=most), start.std[:, 2:]], -1)
        start = replace(start, pose=pose_of(solved).cpu()[None], std=std)
    ranges = HeldOut.of(posterior) if isinstance(device, RadioDevice) and device.summary.ranges.size else None
    return Fit(device, model, start, trajectory, solved, lag_stds, ranges)


def _motion_grid(device: Device, model: Hyperparameters) -> list[Hyperparameters]:
    """It is finer among candidates, where loose noise loses the track to a reflection."""
    names = motion_levels(device, model)
    if device.streams:
        return model.grid({(name,): [k * getattr(model, name) for k in (1, 10)] for name in names[:2]})
    every = 1 if device.has_candidates else 2
    speeds = (TUNING.least_speeds, *TUNING.first_speeds)[0 if device.has_candidates else -1 :]
    groups = {("forward", "sideways", "vertical"): TUNING.accelerations, ("yaw", "tilt"): TUNING.turns}
    axes = {tuple(k for k in group if k in names): values[::every] for group, values in groups.items()}
    models = model.grid({own: values for own, values in axes.items() if own})
    return [each.changed({"speed": speed, "spin": spin}) for each in models for speed, spin in speeds]


def coarse_fit(device: Device, model: Hyperparameters, starts: Starts, held: Collection[str] = ()) -> Fit:
    """From the start and the process noise at which a filter follows best, since the solver needs such a track."""
    models = _motion_grid(device, model)
    usual = {k: 3 * getattr(USUAL, k) for k in device.sensors if k not in held}
    if device.has_candidates and any(getattr(model, k) > 3 * std for k, std in usual.items()):
        models += [each.changed(usual) for each in models]  # the scatter may be that of changing paths
    start, best = divmod(int(device.scores(models, starts).argmax()), len(models))
    return fit_model(device, models[best], starts[start], held=held)


def _following_blocked(fit: Fit, blocking: Blocking) -> Fit:
    """Without the ranges to come, a filter may take a blocked stretch for a turn. It is kept near the solved track."""
    device = fit.device
    models = [
        fit.model.changed({"blocking": blocking._replace(rate=k * blocking.rate)})
        .scaled({"range"} - set(device.given_stds), k**-0.5)
        .scaled(motion_levels(device, fit.model), calm)
        for k in TUNING.wary_factors
        for calm in (1, 0.4, 2)
    ]
    with unchecked():
        prior = fit.known(
            augmented(device.tracker(fit.model).predict, fit.start.priors(fit.model, device.settings)[0])
        )
        found = device.tracker(models)(prior, *device.inputs(fit.model), dt=device.steps.dt)
    apart = (found.position - fit.trajectory.pose[0, 1:, :3]).square().sum(-1).mean(-1).nan_to_num(math.inf)
    return replace(fit, model=models[int(apart.argmin())]) if apart.min() < apart[0] / 3 else fit


def as_filters_need(fit: Fit) -> Fit:
    """The solver can do with a process noise at which a filter misses sharp turns, or takes reflections in a gap."""
    device, names = fit.device, motion_levels(fit.device, fit.model)
    if device.streams:
        return fit
    if fit.model.blocking:
        return _following_blocked(fit, fit.model.blocking)
    held = [*names, *device.sensors]
    if device.has_candidates:
        scores = device.scores(models := [fit.model, *_motion_grid(device, fit.model)], fit.start)[0]
        best, is_lost = models[int(scores.argmax())], scores.max() > scores[0] + TUNING.restart_cost
        return replace(fit_model(device, best, fit.start, held=held), model=best) if is_lost else fit
    turns, factors = {"yaw", "tilt"} & set(names), TUNING.motion_factors
    models = [fit.model.scaled(set(names) - turns, a).scaled(turns, b) for a in factors for b in factors]
    report = of_first_layer(device.diagnostics(models, fit.start.priors(fit.model, device.settings)))
    rejected = report.rejected.sum((-2, -1)).cpu()
    mends = (5 * rejected <= rejected[0]) & (rejected[0] >= TUNING.fewest / 2)
    return fit_model(device, models[int(rejected.argmin())], fit.start, held=held) if mends.any() else fit


def with_best_motion(fit: Fit, held: Collection[str] = ()) -> Fit:
    """The likelier of a velocity that is steady in the body frame and in the world's, where the file can tell."""
    device, settings = fit.device, fit.device.settings
    # Among candidates, a model's score says more of its luck with them than of its motion.
    if (
        device.streams
        or settings.motion
        or settings.turn_std
        or device.has_candidates
        or not device.sees_orientation
    ):
        return fit
    model = fit.model.changed({"motion": "world" if fit.model.motion == "body" else "body"})
    fits = fit, coarse_fit(device, model, fit.start, held)
    return max(fits, key=lambda each: float(device.scores([each.model], each.start)))
