"""What each hypothesis remembers of its labels, and the prior odds that this gives the next path."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._multipath._paths import Path
from torch6d._multipath._state import CLUTTER, DIRECT, KNOWN, NEW, SLOTS, Labels

# The chance of a direct path: at first, after one, and after none.
_DIRECT_AT_FIRST, _DIRECT_STAYS, _DIRECT_RETURNS = 0.6, 0.92, 0.3
# The chance that a lasting point is heard, that one heard twice lasts, and the fading of that with a miss.
_HEARD, _LASTS, _FADE = 0.6, 0.95, 0.6
# Stray paths spread over this much range (m) beyond the direct one, all azimuths, and a radian of elevation.
_RANGE_SPREAD = 20.0
# How much rarer they are below the direct path's range.
_FALSE_ALARMS = 0.01
_FIRST_STRAYS = 3.0


class Memory(NamedTuple):
    """Each ``[n, ...]``. The counts let a hypothesis learn what the file's reflections are like."""

    owner: Tensor  # [slot], each point's link
    hits: Tensor  # [slot], 0 for an empty one
    misses: Tensor  # [slot], since the last hit
    heard: Tensor  # [slot], in this epoch
    direct: Tensor  # [link], the chance of a direct path
    has_direct: Tensor  # [link], in this epoch
    new: Tensor  # how many points were made
    confirmed: Tensor  # how many of them were heard again
    clutter: Tensor
    reports: Tensor  # how often a link has reported

    @classmethod
    def blank(cls, count: int, links: int, like: Tensor) -> "Memory":
        slots, direct = like.new_zeros(count, SLOTS), like.new_full((count, links), _DIRECT_AT_FIRST)
        return cls(slots.long(), slots, slots, slots.bool(), direct, direct < 0, *like.new_zeros(4, count))

    def chance_of_points(self) -> Tensor:
        """``[n, slot]``, that each is heard when its link reports."""
        lasts = torch.where(self.hits > 1, _LASTS, ((self.confirmed + 1) / (self.new + 2))[:, None])
        faded = lasts * _FADE**self.misses
        return _HEARD * faded / (faded + 1 - lasts) * (self.hits > 0)

    def stray_rate(self) -> Tensor:
        return (self.new + self.clutter + _FIRST_STRAYS) / (self.reports + 1)

    def opened(self, links: Tensor) -> tuple["Memory", Tensor]:
        """At the start of an epoch, with the log-likelihood that these links would hear nothing."""
        silent = (-self.chance_of_points() * torch.isin(self.owner, links)).log1p().sum(-1)
        silent += (-self.direct[:, links]).log1p().sum(-1) - len(links) * self.stray_rate()
        cleared = self._replace(
            heard=torch.zeros_like(self.heard), has_direct=torch.zeros_like(self.has_direct)
        )
        return cleared, silent

    def closed(self, links: Tensor) -> "Memory":
        direct = self.direct.clone()
        direct[:, links] = _DIRECT_RETURNS + (_DIRECT_STAYS - _DIRECT_RETURNS) * self.has_direct[:, links].to(
            direct
        )
        misses = (self.misses + torch.isin(self.owner, links)) * ~self.heard
        return self._replace(direct=direct, misses=misses, reports=self.reports + len(links))

    def options(self, path: Path, reach: Tensor) -> tuple[Tensor, Labels, Tensor]:
        """The rows, labels and log-odds of what the path may be. Each row's ``DIRECT`` comes first."""
        chance, count = self.chance_of_points(), len(self.hits)
        known, slot = ((self.hits > 0) & (self.owner == path.link) & ~self.heard & reach).nonzero().mT
        crowding = chance + 2 * self.heard
        crowding[:, -1] = 1
        every, bounces = (
            torch.arange(count, device=slot.device),
            (self.new + 1) / (self.new + self.clutter + 2),
        )
        direct = torch.where(self.has_direct[:, path.link], -torch.inf, self.direct[:, path.link].logit())
        stray = self.stray_rate().log() - path.has_range * math.log(_RANGE_SPREAD)
        parts = [(DIRECT, every, 0 * every, direct), (KNOWN, known, slot, chance[known, slot].logit())]
        if path.places_a_point:
            parts.append((NEW, every, crowding.argmin(-1), stray + bounces.log() - math.log(2 * math.pi)))
            stray = stray + (-bounces).log1p()
        parts.append((CLUTTER, every, 0 * every, stray - path.azimuths * math.log(2 * math.pi)))
        kinds = torch.cat([torch.full_like(part[1], part[0]) for part in parts])
        rows, slots, odds = map(torch.cat, list(zip(*parts, strict=True))[1:])
        return rows, Labels(kinds, slots), odds

    def labelled(self, path: Path, labels: Labels) -> "Memory":
        slots = torch.arange(SLOTS, device=labels.slot.device)
        at = (slots == labels.slot[:, None]) & (slots < SLOTS - 1)
        known, new = (at & (labels.kind == kind)[:, None] for kind in (KNOWN, NEW))
        has_direct = self.has_direct.clone()
        has_direct[:, path.link] |= labels.kind == DIRECT
        return self._replace(
            owner=torch.where(new, path.link, self.owner),
            hits=torch.where(new, 1.0, self.hits + known),
            heard=self.heard | known | new,
            has_direct=has_direct,
            new=self.new + (labels.kind == NEW),
            confirmed=self.confirmed + (known & (self.hits == 1)).any(-1),
            clutter=self.clutter + (labels.kind == CLUTTER),
        )


def stray_log_odds(kind: Tensor, excess: Tensor) -> Tensor:
    """A reflection is longer than the direct path; ``excess`` is by how many standard deviations."""
    longer = torch.special.ndtr(excess) + _FALSE_ALARMS * (kind == CLUTTER)
    return torch.where((kind == NEW) | (kind == CLUTTER), longer.log(), 0.0)


def new_point_log_odds(path: Path, normal: Tensor, variance: Tensor) -> Tensor:
    """Swaps a new point's Gaussian prior for one that is even in range and in the direction of departure."""
    dimensions = 2 + path.has_elevation
    length = 2 * variance[0].sqrt()
    volume = (2 * math.pi * variance[:dimensions]).log().sum() / 2
    return volume + (normal.square().sum(-1) / 2).log() + (dimensions - 1) * (2 / length).log()
