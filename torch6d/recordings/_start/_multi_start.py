"""Finds where a recording starts, even if no single epoch says.

Filters set out from all over the site, follow the first epochs until they have settled, and come back.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._linalg import diagonal
from torch6d.filters import Belief
from torch6d.io import Recording
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings._input._columns import ARRIVALS, heard_anchors, is_heard
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._tuning import TUNING


class Positions(NamedTuple):
    position: Tensor  # [n, 3], the likeliest first
    std: Tensor  # [n, 3]
    has_clock: bool  # whether one fits best
    reach: float  # the usual distance to an anchor


def _window(device: RadioDevice) -> Recording:
    """The first epochs, without what depends on the orientation."""
    recording = device.recording.at(device.has_paths)
    links = is_heard(recording).sum(-1).cumsum(0)
    least = max(TUNING.first_links, 3 * device.summary.links)
    window = recording.at(slice(max(int(torch.searchsorted(links, least)) + 1, 8)))
    values = window.values.clone()
    values[..., ARRIVALS] = torch.nan
    panels = replace(window.panels, pose=wrap(se3.identity(values).expand(len(window.panels.names), 7)))
    return replace(window.with_values(values, range_rates=False), panels=panels)


def _seeds(centre: Tensor, span: float, reach: float, height: float | None) -> Tensor:
    """On a spiral: most among the anchors, and some as far from them as the ranges say."""
    count = TUNING.seeds
    turn = torch.arange(count, dtype=torch.float64) * torch.pi * (3 - 5**0.5)
    radii = torch.tensor([0.3 * span, reach, 0.7 * span, 1.5 * span])
    radius = radii.repeat(count // 4).clamp(min=0.1 * reach)
    rise = torch.tensor([-0.2, 0.15, -0.05]).repeat(count // 3) * span
    seeds = centre + torch.stack([radius * turn.cos(), radius * turn.sin(), rise], -1)
    if height is not None:
        seeds[:, 2] = height
    return seeds


def first_positions(device: RadioDevice, clocks: Sequence[Hyperparameters]) -> Positions | None:
    """``clocks`` are models with the kinds to try, the plainest first. None if there are only angles at the device."""
    window, summary = _window(device), device.summary
    if not window.values.isfinite().any():
        return None
    settings = replace(device.settings, learned=None, calibration=None, fixes=None)
    first = RadioDevice(window, {}, settings, summary)
    anchors = strip(window.anchors.pose)[heard_anchors(window), :3]
    centre, lever = anchors.mean(0), float(strip(device.recording.panels.pose)[:, :3].norm(dim=-1).max())
    span = float((anchors - centre).norm(dim=-1).max())
    reach = max(float(window.values[:, :, 0, 0].nanmedian().nan_to_num()), span) or 10.0
    span = span or reach
    loose = {
        "range": max(
            2 * (clocks[0].range if clocks[0].blocking else summary.ranges.white), lever, 0.005 * span
        ),
        "angle": min(max(2 * summary.angles.white, lever / span, 0.02), 1),
        **{"forward": min(max(0.1 * span, 0.5), 5), "yaw": 0.0, "motion": "world", "level": True},
    }
    models = [clock.changed(loose | {"range_scale": 0, "range_bias": 0, "angle_bias": 0}) for clock in clocks]
    # On an unknown clock, the ranges say nothing of the scale.
    reaches = centre.new_tensor([reach if model.clock == "none" else span for model in models])
    position = torch.stack([_seeds(centre, span, float(each), settings.height) for each in reaches], 1)
    tracker, paths, dt = first.tracker(models, gate=None), first.paths(models[0]), first.steps.dt
    there, back = (paths, dt), (paths[torch.arange(len(dt) - 1, -1, -1)], dt.flip(0).roll(1))
    for share, (measured, intervals) in ((1.0, there), (0.2, back), (0.2, there), (0.2, back)):
        axes = position.new_tensor([1, 1, 0.2 if settings.height is None else TUNING.held_std])
        std = axes * share * reaches[:, None]
        covariance = torch.cat([std, torch.full_like(std, TUNING.held_std)], -1).square().diag_embed()
        prior = Belief(wrap(se3.assemble(position, se3.identity(position)[3:])), covariance).to(dt.device)
        with unchecked():
            track = tracker(prior, measured, dt=intervals).to("cpu")
        position = track.position[..., -1, :].nan_to_num(0.0, 0.0, 0.0)

    links, epochs = int(is_heard(window).sum()), first.instants
    costs = [
        (m.clock == "free") * epochs * math.log(TUNING.free_clock_span) + (m != models[0]) * links / 2
        for m in models
    ]
    remoteness = TUNING.remote_cost * ((position - centre).norm(dim=-1) / reaches).clamp(min=1).log()
    scores = (track.log_likelihood.sum(-1) - remoteness - torch.tensor(costs)).nan_to_num(-math.inf).flatten()
    best, position = int(scores.argmax()) % len(models), position.flatten(0, 1)
    reach, kept = float(reaches[best]), list[int]()
    for index in scores.argsort(descending=True).tolist():
        apart = (position[kept, :2] - position[index, :2]).norm(dim=-1) > 0.1 * reach
        if apart.all() and scores[index] >= scores.max() - links and len(kept) < TUNING.most_starts - 1:
            kept.append(index)
    std = diagonal(track.covariance[..., -1, :3, :3]).flatten(0, 1).sqrt().nan_to_num(reach)
    return Positions(position[kept], std[kept], models[best].clock != "none", reach)
