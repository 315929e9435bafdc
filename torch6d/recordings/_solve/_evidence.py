"""Which further unknowns a file has: each is judged by its evidence under its prior."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch

from torch6d._record import concatenated
from torch6d.filters._solver import log_evidence
from torch6d.recordings._model._device import Device, RadioDevice
from torch6d.recordings._model._hyperparameters import OFFSETS, Hyperparameters
from torch6d.recordings._solve._constants import Constants
from torch6d.recordings._solve._fit import Fit, motion_levels
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING

_FIRST_BIASES = {
    "imu": ("gyro_bias", "accel_bias", "accel_scale"),
    "odometry": ("odometry_scale", "odometry_drift"),
}


class Change(NamedTuple):
    model: Hyperparameters
    gain: float  # of log-evidence
    start: Starts | None = None
    rarities: float = 0  # how many things it adds that few radios have


def value_counts(device: RadioDevice) -> dict[str, int]:
    measured = device.recording.values[:, :, 0].isfinite()
    return {"range": int(measured[..., 0].sum()), "angle": int(measured[..., 1:].sum())}


def correlated_shares(device: RadioDevice, model: Hyperparameters) -> dict[str, float]:
    """Of each noise's variance, what does not show from one epoch to the next. A rounding error lasts too."""
    shares = {
        name: max(0.0, 1 - (1.15 * own.white * (own.floor < own.white / 2) / getattr(model, name)) ** 2)
        for name, own in device.summary.scatters.items()
    }
    # Where ranges differ in their noise, the poorest set the scatter and hide what lasts in the best.
    return shares | {"range": max(shares["range"], model.slow_share)}


def margin(device: RadioDevice, model: Hyperparameters) -> float:
    """The log-evidence that counts. Time-correlated errors make any unknown look useful, and so raise it."""
    shares = correlated_shares(device, model)
    costs = [
        count * (TUNING.cost_if_white + TUNING.cost_if_correlated * shares[k])
        for k, count in value_counts(device).items()
    ]
    return TUNING.state_cost + sum(costs)


def _lasting_part(device: Device, least: float) -> float:
    """Of a ``margin``, what is owed to errors that last."""
    assert isinstance(device, RadioDevice)
    return max(least - TUNING.state_cost - TUNING.cost_if_white * sum(value_counts(device).values()), 0)


def clock_models(device: RadioDevice, model: Hyperparameters) -> list[Hyperparameters]:
    """With each kind of clock that the file and the user allow, the plainest first."""
    settings = device.settings
    has_ranges = device.summary.ranges.size or device.recording.range_rates is not None
    if device.recording.has_differences:
        return [model.changed({"clock": "free"})]
    if settings.learned_clock is not None and settings.clock_bias is not False and has_ranges:
        return [model.changed({"clock": "drifting"})]
    if not (
        has_ranges and (settings.clock_bias or (settings.clock_bias is None and device.summary.links > 1))
    ):
        return [model.changed({"clock": "none"})]
    drifting = [
        {"clock": "drifting", "clock_wander": own, "drift_wander": own, "drift": first}
        for own, first in TUNING.clocks
    ]
    kinds = [{"clock": "none"}, {"clock": "offset"}, *drifting, {"clock": "free"}]
    return [model.changed(kind) for kind in kinds[bool(settings.clock_bias) :]]  # type: ignore[arg-type]


def possible_offsets(device: RadioDevice, model: Hyperparameters) -> Iterator[tuple[str, float, bool | None]]:
    """The offsets that this file could have, each with its prior's spread, and whether it must or must not."""
    summary, settings, wish = device.summary, device.settings, device.settings.link_biases
    if summary.ranges.size and (settings.range_scale or device.shows_offsets):
        yield "range_scale", TUNING.range_scale, settings.range_scale
    if (
        summary.ranges.size
        and summary.links == 1
        and device.has_few_anchors
        and device.streams
        and wish is not False
    ):
        yield "range_bias", TUNING.lone_offset, True  # or it would move the whole track
    elif summary.ranges.size and (wish or 1 < summary.links <= device.links <= TUNING.most_states):
        yield "range_bias", max(model.range, 0 if model.blocking else summary.ranges.white), wish
    if summary.angles.size and (wish or 1 < summary.links <= device.links <= TUNING.most_states // 4):
        yield "angle_bias", min(max(model.angle, summary.angles.white), TUNING.most_angle_bias), wish


def _other_priors(device: RadioDevice, model: Hyperparameters) -> Iterator[Hyperparameters]:
    clocks = [each for each in clock_models(device, model) if each.clock_states + model.clock_states == 1]
    yield from clocks
    for name, spread, wish in possible_offsets(device, model):
        own = getattr(model, name)
        if name == "range_scale" and wish is None and not (own or model.clock_states):
            yield from (each.changed({name: spread}) for each in clocks)  # a line needs both
        spreads = [0.0] if own and wish is None else [spread] if wish is None else []
        if own and name != "range_scale" and device.summary.links > 1:
            spreads += [own / 3, *[own * 3] * (own < getattr(model, name.removesuffix("_bias")))]
        yield from (model.changed({name: each}) for each in spreads)
    yield from (model.scaled([name], 10) for stream in device.streams for name in _FIRST_BIASES[stream])


def at_less_noise(device: RadioDevice, change: Change, name: str) -> Change:
    """What a change explains, it takes from this noise. That gains more than it would at the present level."""
    count = value_counts(device)[name]
    if change.gain <= 0 or name not in device.sensors:
        return change
    left = max(1 - 2 * change.gain / count, TUNING.least_left)
    return change._replace(model=change.model.scaled([name], left**0.5), gain=-count / 2 * math.log(left))


def prior_changes(fit: Fit) -> tuple[Fit, list[Change]]:
    """The models that differ in one constant's prior. One linearisation gives all their evidence in closed form.

    It also shows how far the ranges' offsets can be trusted, which the fit's model takes on.
    """
    device, model = fit.device, fit.model
    assert isinstance(device, RadioDevice)
    models = [model, *_other_priors(device, model)]
    compares = device.summary.ranges.size and 1 < device.summary.links <= device.links <= TUNING.most_states
    if len(models) == 1 and not (fit.start.is_exact or compares):
        return fit, []
    widest = {name: max(getattr(each, name) for each in models) for name in OFFSETS}
    widest["range_bias"] = widest["range_bias"] or bool(compares) * model.range
    full = max(models, key=lambda each: each.clock_states).changed(widest | {"slow_range": 0.0})
    # An offset may take the place of a height that lies far from the start's.
    wide = replace(
        fit.start, std=fit.start.std * torch.tensor([1, 1, 4 if fit.start.heights else 1, 1, 1, 1])
    )
    first = concatenated(
        [wide.priors(model, device.settings, loose=k > 0) for k in range(1 + wide.is_exact)], 0
    )
    constants = Constants.of(fit, full, first[0])
    if compares:
        slow = model.range * math.sqrt(constants.repeats("range_bias") - 1)
        model, *_ = models = [each.changed({"slow_range": slow}) for each in models]
    priors, start = constants.priors(models, first[:, None])
    evidence = log_evidence(constants.information, start, constants.chain.size).cpu()
    is_wild = [False] * len(models)
    if full.range_scale and not device.settings.range_scale:
        now = constants.trajectory.extras[0, 0, priors.states["range_scale"].start - 6]
        scales = now + constants.moments(start)[0][0, :, constants.columns("range_scale").start]
        is_wild = (scales.abs() > TUNING.most_scale).tolist()
    if any(each.clock == "offset" for each in models) and model.clock_offset == math.inf:
        # Its prior is flat, and counts as one metre wide.
        place = priors.states["clock"].start
        evidence += priors.joint_covariance[..., place, place].clamp(min=1).log().cpu() / 2
    gains, found = (evidence - evidence[0, 0]).nan_to_num(-math.inf).tolist(), []
    for other, gain, wild in zip(models[1:], gains[0][1:], is_wild[1:], strict=True):
        name = "angle" if other.angle_bias != model.angle_bias else "range"
        by_links = (bool(other.range_bias) - bool(model.range_bias)) * model.slow_share * TUNING.great_rarity
        rarities = wild - is_wild[0] + by_links
        found.append(at_less_noise(device, Change(other, gain, None, rarities), name))
    found += [Change(model, row[0], replace(fit.start, is_exact=False)) for row in gains[1:]]
    return replace(fit, model=model), found


def offset_of(fit: Fit) -> float:
    """That all ranges share at the start (m)."""
    return 0.0 if fit.model.clock == "none" else float(fit.first.state("clock")[0])


def is_two_way(fit: Fit) -> bool:
    """A clock that runs free starts anywhere, so ranges that are about right as they stand have none."""
    return abs(offset_of(fit)) < TUNING.two_way_offset


def structure_changes(fit: Fit) -> list[Change]:
    """Other clocks, and level or free motion. They need other states, so a batch of filters screens them."""
    device, model, factors = fit.device, fit.model, TUNING.noise_factors
    assert isinstance(device, RadioDevice)
    clocks = [each for each in clock_models(device, model) if each.clock != model.clock]
    groups = [
        [each.scaled(["range"], k) for k in factors]
        for each in clocks
        if 2 in (each.clock_states, model.clock_states)
    ]
    if device.settings.planar is None and (device.summary.has_elevations or device.shows_offsets):
        other = model.changed({"level": not model.level})
        names = motion_levels(device, other)
        new = [name for name in ("vertical", "tilt") if model.level and name in names]
        others = [other.changed(dict.fromkeys(new, k * model.forward)) for k in (1, 0.2)[: 1 + bool(new)]]
        if new and device.summary.has_arrivals:  # what the level model took for outliers may close a gate
            others.append(other.changed({"vertical": model.forward, "tilt": model.yaw}).scaled(names, 4))
        groups.append([each.scaled(device.scaled, k) for each in others for k in factors])
        if model.level and model.clock_states > 1 and is_two_way(fit) and clocks:
            # The clock may have stood in for the height.
            groups.append([each.changed({"clock": clocks[0].clock}) for each in groups[-1]])
    if not (models := [each for group in groups for each in group]):
        return []
    # Where errors last, a filter at the solver's noise rejects too much, and any further state would help it.
    present = [model.scaled(["range"], k) for k in (1, 2)]
    # Fixes without heights would favour a free tilt, which takes up a stream's errors while nothing checks it.
    of_paths = bool(device.settings.fixes and not device.settings.fixes.has_heights)
    found = device.scores([*present, *models], fit.start, of_paths=of_paths)[0]
    own, *scores = found.split([2, *map(len, groups)])

    def rarities(each: Hyperparameters) -> float:
        """A clock that wanders is rare in two-way ranges, and in others so usual that errors that last cost it nothing.

        Where the anchors lie near one plane, a height that is free acts much as such a clock.
        """
        by_clock = (each.clock_states > 1) * (
            TUNING.great_rarity if is_two_way(fit) else -1 / TUNING.rare_cost
        )
        return by_clock + bool(fit.start.heights and not each.level and not device.streams)

    return [
        Change(
            group[int(row.argmax())], float(row.max() - own.max()), None, rarities(group[0]) - rarities(model)
        )
        for group, row in zip(groups, scores, strict=True)
    ]


def worthwhile(fit: Fit, changes: list[Change], least: float) -> Change | None:
    """The change that gains most beyond its cost, which is ``least`` for a state. One stays more easily than comes."""
    model = fit.model

    def worth(change: Change) -> float:
        return plain_worth(change) - change.rarities * TUNING.rare_cost * _lasting_part(fit.device, least)

    def plain_worth(change: Change) -> float:
        other, added = change.model, change.model.extras - model.extras
        if change.start is not None and change.start.is_exact == fit.start.is_exact:
            return change.gain + TUNING.state_cost  # another mode, which was chosen already
        if added > 0:
            return change.gain - added * least / (2 if other.range_bias > model.range_bias else 1)
        if other.level != model.level or model.clock_states - other.clock_states > bool(model.range_bias):
            return change.gain - added * (least if added == 0 else TUNING.state_cost)
        if added:  # a scale, or the mean of the links' biases, is usual enough to stay unless it is refuted
            return change.gain
        is_bias = any(getattr(other, name) != getattr(model, name) for name in OFFSETS)
        if is_bias and all(getattr(other, name) <= getattr(model, name) for name in OFFSETS):
            return change.gain
        return change.gain - (1 if is_bias else least + (change.start is None) * TUNING.widening_cost)

    return max((each for each in changes if worth(each) > 0), key=worth, default=None)
