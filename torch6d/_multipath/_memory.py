"""What each hypothesis remembers of its labels, and the prior odds that this gives the next path."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._multipath._paths import Path
from torch6d._multipath._state import SLOTS
from torch6d._multipath._wavefronts import DIRECT, KNOWN, SINGLE, STRAY

# The chance of a direct path: at first, after one, and after none.
_DIRECT_AT_FIRST, _DIRECT_STAYS, _DIRECT_RETURNS = 0.6, 0.92, 0.3
# The chance that a lasting wavefront is heard, that one heard twice lasts, and the fading of that with a miss.
_HEARD, _LASTS, _FADE = 0.6, 0.95, 0.6
# How much rarer paths are below the direct one's range, where only false alarms lie.
_FALSE_ALARMS = 0.01
# How many new paths a link is expected to report at first.
_FIRST_NEW = 3.0


class Labels(NamedTuple):
    kind: Tensor
    slot: Tensor


class Memory(NamedTuple):
    """Each ``[n, ...]``. The counts let a hypothesis learn what the file's reflections are like."""

    reflectors_move: Tensor
    origin: Tensor  # [slot, 4], of each wavefront
    heard_at: Tensor  # [slot, 4], where and when the receiver last heard it
    departure: Tensor  # [slot, 3], as measured then, in the world
    owner: Tensor  # [slot], its link
    hits: Tensor  # [slot], 0 for an empty one
    misses: Tensor  # [slot], since the last hit
    heard: Tensor  # [slot], in this epoch
    direct: Tensor  # [link], the chance of a direct path
    has_direct: Tensor  # [link], in this epoch
    new: Tensor  # how many paths were new
    single: Tensor  # how many of them had bounced once
    confirmed: Tensor  # how many of them were heard again
    reports: Tensor  # how often a link has reported

    @classmethod
    def blank(cls, reflectors_move: Tensor, links: int, like: Tensor) -> "Memory":
        count = len(reflectors_move)
        slots, direct = like.new_zeros(count, SLOTS), like.new_full((count, links), _DIRECT_AT_FIRST)
        events, counts = like.new_zeros(count, SLOTS, 4), like.new_zeros(4, count)
        of_slots = events, events, events[..., :3], slots.long(), slots, slots, slots.bool()
        return cls._make([reflectors_move, *of_slots, direct, direct < 0, *counts])

    def _chances(self) -> Tensor:
        """``[n, slot]``, that each wavefront is heard when its link reports."""
        lasts = torch.where(self.hits > 1, _LASTS, ((self.confirmed + 1) / (self.new + 2))[:, None])
        faded = lasts * _FADE**self.misses
        return _HEARD * faded / (faded + 1 - lasts) * (self.hits > 0)

    def _new_rate(self) -> Tensor:
        return (self.new + _FIRST_NEW) / (self.reports + 1)

    def opened(self, links: Tensor) -> tuple["Memory", Tensor]:
        """At the start of an epoch, with the log-likelihood that these links would hear nothing."""
        silent = (-self._chances() * torch.isin(self.owner, links)).log1p().sum(-1)
        silent += (-self.direct[:, links]).log1p().sum(-1) - len(links) * self._new_rate()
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
        chance, new = self._chances(), self._new_rate().log()
        known, slot = ((self.hits > 0) & (self.owner == path.link) & ~self.heard & reach).nonzero().mT
        crowding = chance + 2 * self.heard
        crowding[:, -1] = 1 if path.gives_wavefront else -1
        every, free = torch.arange(len(chance), device=slot.device), crowding.argmin(-1)
        direct = torch.where(self.has_direct[:, path.link], -torch.inf, self.direct[:, path.link].logit())
        parts = [(DIRECT, every, free, direct), (KNOWN, known, slot, chance[known, slot].logit())]
        if path.shows_bounce:
            share = (self.single + 1) / (self.new + 2)
            parts.append((SINGLE, every, free, new + share.log()))
            new = new + (-share).log1p()
        parts.append((STRAY, every, free, new))
        kinds = torch.cat([torch.full_like(part[1], part[0]) for part in parts])
        rows, slots, odds = map(torch.cat, list(zip(*parts, strict=True))[1:])
        return rows, Labels(kinds, slots), odds

    def labelled(self, path: Path, labels: Labels, event: Tensor) -> "Memory":
        slots, is_new = torch.arange(SLOTS, device=labels.slot.device), labels.kind >= SINGLE
        heard = (slots == labels.slot[:, None]) & (slots < SLOTS - 1) & (labels.kind != DIRECT)[:, None]
        new, has_direct = heard & is_new[:, None], self.has_direct.clone()
        has_direct[:, path.link] |= labels.kind == DIRECT
        return self._replace(
            origin=torch.where(new[..., None], event[:, None], self.origin),
            heard_at=torch.where(heard[..., None], event[:, None], self.heard_at),
            departure=torch.where(heard[..., None], path.frames[0, 0], self.departure),
            owner=torch.where(new, path.link, self.owner),
            hits=torch.where(new, 1.0, self.hits + heard),
            heard=self.heard | heard,
            has_direct=has_direct,
            new=self.new + is_new,
            single=self.single + (labels.kind == SINGLE),
            confirmed=self.confirmed + (heard & ~new & (self.hits == 1)).any(-1),
        )


def length_log_odds(kind: Tensor, excess: Tensor) -> Tensor:
    """A reflection is longer than the direct path; ``excess`` is by how many standard deviations."""
    return (torch.special.ndtr(excess) + _FALSE_ALARMS).log() * (kind != DIRECT)
