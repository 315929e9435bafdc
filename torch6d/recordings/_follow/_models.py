"""The filters of a bank, from a stream's first epochs.

Those show the scatter, but not how the device will move, nor the errors that last: it often stands still. So nothing is
fitted. The offsets are states with usual priors, and the filters cover the usual motions.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from torch6d.lie._boundary import strip
from torch6d.recordings._input._columns import heard_anchors
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Blocking, Hyperparameters
from torch6d.recordings._solve import _evidence as evidence
from torch6d.recordings._solve._coarse import first_model
from torch6d.recordings._start._gather import gather_starts
from torch6d.recordings._start._heights import is_under_floor, usual_height
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING


class Filter(NamedTuple):
    model: Hyperparameters
    start: Starts  # one
    cost: float  # the evidence for each value that it must gain over the plainest


def _floors(device: RadioDevice) -> dict[str, float]:
    """Of the noise: wide enough for errors that last, which no scatter shows; or as a calibration has found them."""
    site, least = device.settings.site, [TUNING.healthy_range / 2, TUNING.healthy_angle / 2]
    if site:
        least = [2 * math.hypot(*own[:2]) or usual for own, usual in zip(site.noise, least, strict=True)]
    return dict(zip(device.summary.scatters, least, strict=True))


def _sensor_noise(device: RadioDevice) -> dict[str, float]:
    scatters = device.summary.scatters
    return {
        name: max(floor, TUNING.rough_scatters * scatters[name].white)
        for name, floor in _floors(device).items()
    }


def widening_limits(device: RadioDevice, model: Hyperparameters) -> tuple[float, float]:
    """Of the one factor on all of the model's noise. None may fall below its floor, and the user's stays."""
    if not (names := device.sensors.keys() & _floors(device).keys()) or names & device.given_stds.keys():
        return 1.0, 1.0
    return max(_floors(device)[name] / getattr(model, name) for name in names), math.inf


def _blocking(device: RadioDevice, noise: float) -> Blocking | None:
    """It doubles a step's cost, so by default it is only for radios whose ranges scatter widely."""
    wish, (share, excess) = device.settings.blockage, TUNING.usual_blockage
    is_wanted = noise > TUNING.healthy_range if wish is None else wish
    if not is_wanted or not device.summary.ranges.size or device.has_candidates:
        return None
    span = float(
        strip(device.recording.anchors.pose)[heard_anchors(device.recording), :3].std(0, correction=0).norm()
    )
    return Blocking(share, 0.0, max(TUNING.least_excess * noise, excess * span), 0.0)


def _clocks(device: RadioDevice, model: Hyperparameters) -> list[Hyperparameters]:
    """With the links' usual offsets. A constant clock has a prior, so that one which may drift is told from it."""
    offset, scale, bias = TUNING.usual_offsets
    usual = {"range_scale": scale, "range_bias": bias}
    model = model.changed({k: usual[k] for k, *_ in evidence.possible_offsets(device, model) if k in usual})
    is_open = device.shows_offsets and device.summary.ranges.size and device.settings.clock_bias is None
    spreads = {"none": offset if is_open else 0, "offset": TUNING.two_way_offset}
    return [
        each.changed({"clock": "offset", "clock_offset": spread})
        if (spread := spreads.get(each.clock))
        else each
        for each in evidence.clock_models(device, model)
    ]


def _pace(device: RadioDevice, acceleration: float, turn: float) -> dict[str, float]:
    own = {
        "forward": acceleration,
        "sideways": acceleration,
        "vertical": TUNING.vertical_share * acceleration,
    }
    if device.sees_orientation or device.settings.motion == "body":
        own |= {"yaw": turn, "tilt": turn}
    return own | {name: std for name, std in device.given_stds.items() if name not in device.sensors}


def _best_start(device: RadioDevice) -> tuple[Hyperparameters, Starts, float]:
    """With its model, and the factor on that one's noise."""
    settings, model = device.settings, first_model(device, True, _sensor_noise(device))
    clocks = _clocks(device, model.changed({"blocking": _blocking(device, model.range)}))
    if settings.first_pose is None:
        starts = gather_starts(device, evidence.clock_models(device, model))
    else:
        starts = Starts.given(settings.first_pose, settings)
    count = sum(evidence.value_counts(device).values())
    costs = TUNING.clock_cost * count * torch.arange(len(clocks)).clamp(max=2)
    # A clock must explain more than mere noise would.
    names, quick = set(device.sensors) - set(device.given_stds), _pace(device, *TUNING.paces[-2])
    models = [each.changed(quick).scaled(names, factor) for factor in TUNING.wider_noise for each in clocks]
    scores = device.scores(models, starts).unflatten(1, (-1, len(clocks))) - costs
    start, factor, clock = map(int, torch.unravel_index(scores.argmax(), scores.shape))
    return clocks[clock], starts[start], min(TUNING.wider_noise[factor], widening_limits(device, model)[1])


def _by_height(device: RadioDevice, model: Hyperparameters, start: Starts) -> list[Filter]:
    level, free = (model.changed({"level": is_level}) for is_level in (True, False))
    site, cost = device.settings.site, TUNING.cost_if_correlated
    if not start.heights:
        return [Filter(level, start, 0.0), Filter(free, start, cost)]
    if site and site.height is not None:
        known = replace(start.at_heights([site.height]), heights=())
        known.std[:, 2] = TUNING.calibrated_height_std
        return [Filter(level, known, 0.0), Filter(free, start.at_heights([site.height]), cost)]
    # In the anchors' plane, ranges have no slope by the height. So some set out from beside it.
    plane, below, above = (start.heights[i] for i in (0, 2, 6))
    usual = start.at_heights([usual_height(plane)])
    apart = start.at_heights([above if is_under_floor(torch.tensor(below), plane) else below])
    return [Filter(level, usual, 0.0), Filter(level, apart, cost / 2), Filter(free, apart, cost)]


def _with_blockage(device: RadioDevice, kinds: list[Filter]) -> list[Filter]:
    """Unless the user asks for blocked paths, only the plainest kind comes with them too."""
    if not (blocking := kinds[0].model.blocking) or device.settings.blockage:
        return kinds
    clear = {"blocking": blocking._replace(share=0.0)}
    return [*[each._replace(model=each.model.changed(clear)) for each in kinds], kinds[0]]


def choose_filters(device: RadioDevice) -> tuple[list[Filter], float]:
    """Each kind at each pace; and the factor on their noise at the start."""
    model, start, widening = _best_start(device)
    kinds = [
        each
        for each in _by_height(device, model, start)
        if device.settings.planar in (None, each.model.level)
    ]
    filters = [
        kind._replace(model=paced)
        for kind in _with_blockage(device, kinds)
        for paced in dict.fromkeys(kind.model.changed(_pace(device, *pace)) for pace in TUNING.paces)
    ]
    return filters, widening
