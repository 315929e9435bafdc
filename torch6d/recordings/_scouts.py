"""Finds where a recording starts, even if no single epoch says.

Filters set out from all over the site, follow the first epochs until they have settled, and come back.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._linalg import diagonal
from torch6d.filters import Belief, Track
from torch6d.io import Recording
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings import _settings as settings
from torch6d.recordings._device import Device
from torch6d.recordings._likelihood import FREE_CLOCK_COST
from torch6d.recordings._scatter import ARRIVALS, link_numbers
from torch6d.recordings._search import lattice

_SEEDS, _LEAST_LINKS, _LEAST_EPOCHS = 24, 120, 8
_MOST_RIVALS = 3
# Far from the anchors nearly any differences and angles fit; each factor of e in distance costs this log-likelihood.
_REMOTE_COST = 10.0
# Log-likelihood by which a rival may trail, and by which a clock must lead, for each link.
_RIVAL_LAG, _CLOCK_LEAD = 1.0, 0.5


class Sighting(NamedTuple):
    position: Tensor  # [n, 3], the likeliest first
    std: Tensor  # [n, 3]
    clock: tuple[float, ...]  # the kind that fits best
    reach: float  # the usual distance to an anchor


def _window(device: Device) -> Recording:
    """The first epochs, without what depends on the orientation."""
    recording = device.recording
    links = torch.from_numpy(link_numbers(recording) >= 0).sum(-1).cumsum(0)
    count = int(torch.searchsorted(links, max(_LEAST_LINKS, 3 * device.survey.links))) + 1
    window = recording._at(slice(max(count, _LEAST_EPOCHS)))
    values = window._values.clone()
    values[..., ARRIVALS] = torch.nan
    panels = replace(window.panels, pose=wrap(se3.identity(values).expand(len(window.panels.names), 7)))
    return replace(window, _values=values, panels=panels, _rates=None, _rate_stds=None)


def _site(window: Recording) -> tuple[Tensor, float, float]:
    """The middle of the anchors that are heard, their spread, and the usual range or else that spread."""
    heard = window._values.isfinite().any(-1).any(-1)
    anchors = strip(window.anchors.pose)[window._anchor[heard].unique(), :3]
    span = float((anchors - anchors.mean(0)).norm(dim=-1).max())
    reach = max(float(window._values[:, :, 0, 0].nanmedian().nan_to_num()), span) or 10.0
    return anchors.mean(0), span or reach, reach


def _seeds(centre: Tensor, span: float, reach: float, height: float | None) -> Tensor:
    """Most among the anchors, and some as far from them as the ranges say."""
    turn = torch.arange(_SEEDS, dtype=torch.float64) * torch.pi * (3 - 5**0.5)
    radius = (
        torch.tensor([0.3 * span, reach, 0.7 * span, 1.5 * span]).repeat(_SEEDS // 4).clamp(min=0.1 * reach)
    )
    rise = torch.tensor([-0.2, 0.15, -0.05]).repeat(_SEEDS // 3) * span
    seeds = centre + torch.stack([radius * turn.cos(), radius * turn.sin(), rise], -1)
    if height is not None:
        seeds[:, 2] = height
    return seeds


def _follow(device: Device, rows: Tensor, position: Tensor, std: Tensor, *, backwards: bool) -> Track:
    paths, dt = device.paths(rows[0]), device.steps.dt
    if backwards:
        paths, dt = paths[torch.arange(len(dt) - 1, -1, -1)], dt.flip(0).roll(1)
    covariance = torch.cat([std, torch.full_like(std, 1e-3)], -1).square().diag_embed()
    prior = Belief(wrap(se3.assemble(position, se3.identity(position)[3:])), covariance).to(dt.device)
    with unchecked():
        return device.tracker(rows, gate=None)(prior, paths, dt=dt).to("cpu")


def scout(device: Device, clocks: list[tuple[float, ...]]) -> Sighting | None:
    """``clocks`` are the kinds to try, the plainest first. None if the file has only angles at the device."""
    window, survey = _window(device), device.survey
    if not window._values.isfinite().any():
        return None
    options = replace(device.options, motion="world", learned=None, calibration=None)
    scouts, lever = (
        Device(window, None, options, survey),
        float(strip(device.recording.panels.pose)[:, :3].norm(dim=-1).max()),
    )
    centre, span, reach = _site(window)
    # On an unknown clock, the ranges say nothing of the scale.
    reaches = [reach if kind == settings.NO_CLOCK else span for kind in clocks]
    noise = {
        settings.RANGE: max(2 * survey.ranges.white, lever, 0.005 * span),
        settings.ANGLE: min(max(2 * survey.angles.white, lever / span, 0.02), 1),
        settings.ACCELERATION: min(max(0.1 * span, 0.5), 5),
        settings.TURN: settings.OFF,
        settings.LEVEL: 1,
    }
    row = settings.changed(settings.first_guess(options, 1, 1), noise)
    rows = lattice(row, {settings.CLOCK + settings.FIRST_CLOCK: clocks}).repeat_interleave(_SEEDS, 0)
    position = torch.cat([_seeds(centre, span, each, options.height) for each in reaches])
    scale = position.new_tensor(reaches).repeat_interleave(_SEEDS)
    vertical = 1e-3 if options.height is not None else 0.2
    for share, backwards in ((1.0, False), (0.2, True), (0.2, False), (0.2, True)):
        std = position.new_tensor([1, 1, vertical]) * share * scale[:, None]
        track = _follow(scouts, rows, position, std, backwards=backwards)
        position = track.position[:, -1].nan_to_num(0.0, 0.0, 0.0)
    links = int((link_numbers(window) >= 0).sum())
    free_cost = settings.has_free_clock(rows) * len(window.time_ns) * FREE_CLOCK_COST
    remoteness = _REMOTE_COST * ((position - centre).norm(dim=-1) / scale).clamp(min=1).log()
    scores = (
        (track.log_likelihood.sum(-1) - free_cost - remoteness).nan_to_num(-1e300).reshape(len(clocks), -1)
    )
    scores = scores - _CLOCK_LEAD * links * torch.arange(len(clocks)).clamp(max=1)[:, None]
    clock, scores = clocks[int(scores.amax(-1).argmax())], scores.flatten()

    reach = float(scale[scores.argmax()])
    std = diagonal(track.covariance[:, -1])[:, :3].sqrt().nan_to_num(reach)
    kept: list[int] = []
    for index in scores.argsort(descending=True).tolist():
        apart = (position[kept, :2] - position[index, :2]).norm(dim=-1) > 0.1 * reach
        if apart.all() and scores[index] >= scores.max() - _RIVAL_LAG * links and len(kept) < _MOST_RIVALS:
            kept.append(index)
    return Sighting(position[kept], std[kept], clock, reach)
