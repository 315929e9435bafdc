"""Decides whether a file has blocked paths.

A track that took long ranges for direct ones hides most of them, and no descent leads away from it. So where its
residuals lean to the long side, filters set out again, also with less noise and more blockage than those show.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Blocking, Hyperparameters
from torch6d.recordings._solve._density import Density, fit_density, symmetric_likelihood
from torch6d.recordings._solve._evidence import clock_models, is_two_way, margin, offset_of
from torch6d.recordings._solve._fit import Fit, fit_model, motion_levels
from torch6d.recordings._start._gather import gather_starts
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING


def _is_possible(device: RadioDevice) -> bool:
    """Among candidates the gate tells a blocked link, and a lone link has nothing to be longer than."""
    wish, is_fit = device.settings.blockage, device.summary.ranges.size and not device.has_candidates
    if wish and not is_fit:
        raise ValueError("--blockage needs ranges, and one path on each link")
    return bool(is_fit and device.shows_offsets and device.settings.loss != "none") if wish is None else wish


def _trials(fit: Fit, found: Density, reach: float, held: Collection[str]) -> list[Hyperparameters]:
    """With a common offset too, which blockage would otherwise stand in for. The last is the densest."""
    device, model, noise = fit.device, fit.model, {"range"} - set(held)
    assert isinstance(device, RadioDevice)
    model = model.scaled(noise, found.factor)
    if is_two_way(fit):  # a clock that wanders was then chosen for the blocked paths, or will be chosen again
        model = model.changed(
            {"clock_offset": max(TUNING.usual_clock_offset * model.range, abs(offset_of(fit)))}
        )
    clocks = [each for each in clock_models(device, model) if each.clock_states < 2]
    clocks += [model] * (model.clock_states > 1 and not is_two_way(fit))
    dense = Blocking(0.01, TUNING.dense_hazard / reach, model.range / 10, TUNING.dense_excess)
    return [
        each.changed({"blocking": blocking}).scaled(noise, factor).scaled(motion_levels(device, model), calm)
        for each in clocks or [model]
        for blocking in (found.blocking, dense)
        for factor in TUNING.direct_factors
        for calm in TUNING.calm_factors[: 1 if device.streams else None]
    ]


def with_best_density(fit: Fit, starts: Starts, held: Collection[str]) -> tuple[Fit, Starts]:
    """With blocked paths or without, and the starts that go with that. Gives the same fit if nothing is better."""
    device, model, ranges = fit.device, fit.model, fit.ranges
    assert isinstance(device, RadioDevice)
    if not _is_possible(device) or ranges is None or not ranges.total:
        return fit, starts
    wish, shifts = device.settings.blockage, device.settings.clock_bias is not False
    found, symmetric = fit_density(ranges, model.blocking, shifts), symmetric_likelihood(ranges, shifts)
    cost = 2 * TUNING.state_cost + TUNING.cost_if_white * ranges.total
    # A track that misses by far more than the ranges scatter may have taken up all their skew.
    usual = device.summary.usual_range_noise
    is_poor = not model.blocking and model.range > usual
    if not (wish or is_poor) and found.likelihood < symmetric + cost:
        plain = model.blocking and fit_model(device, model.changed({"blocking": None}), fit.start, fit, held)
        return plain or fit, starts
    models, others, modes = _trials(fit, found, ranges.reach, held), starts, fit.start
    if device.settings.initial_pose is None and not device.streams:
        seeking = [
            models[0].changed({"blocking": models[-1].blocking, "range": models[k].range}) for k in (0, -1)
        ]
        wide, narrow = (gather_starts(device, [each])[: TUNING.most_starts] for each in seeking)
        others = replace(narrow + wide, heights=starts.heights)
        modes += others.at_heights([fit.start.height]) if starts.heights else others

    def scored(models: list[Hyperparameters], modes: Starts) -> Tensor:
        """A clock that wanders takes up long ranges too, and so does a noise far above the scatter. Both pay."""
        wide = [ranges.total * max(math.log(each.range / usual), 0) * is_two_way(fit) for each in models]
        clocks = [2 * least * (each.clock_states > 1) for each in models]
        return device.scores(models, modes) - torch.tensor(clocks) - TUNING.wide_cost * torch.tensor(wide)

    least = margin(device, model)
    scores, own = scored(models, modes), float(scored([model], fit.start))
    if not model.blocking:
        cost = -math.inf if wish else 2 * TUNING.state_cost + TUNING.blockage_cost * ranges.total
        own += symmetric - symmetric_likelihood(ranges, False)
    start, best = divmod(int(scores.argmax()), len(models))
    if scores.max() < own + cost:
        return fit, starts
    try:
        other = fit_model(device, models[best], modes[start], held=held)
    except FloatingPointError:  # on a file that is read wrongly, which the fit in hand will show
        if wish:
            raise
        return fit, starts
    return (other, others) if scored([other.model], other.start) > own + cost else (fit, starts)
