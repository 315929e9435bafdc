"""What a hypothesis remembers of its labels, and the prior odds that this gives the next path.

The memory is one vector: the ``Counts``, a ``Slot`` for each wavefront, and each link's chance of a direct path.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import join

# The chance of a direct path: at first, after one, and after none.
_DIRECT_AT_FIRST, _DIRECT_STAYS, _DIRECT_RETURNS = 0.6, 0.92, 0.3
# The chance that a lasting wavefront is heard, that one heard twice lasts, and the fading of that with a miss.
_HEARD, _LASTS, _FADE = 0.6, 0.95, 0.6
# How many new paths a link is expected to report at first.
_FIRST_NEW = 3.0


class Counts(NamedTuple):
    """They let a hypothesis learn what the file's reflections are like."""

    position: Tensor  # [3], after the last epoch
    new: Tensor  # how many paths were new
    single: Tensor  # how many of them had bounced once
    confirmed: Tensor  # how many of them were heard again
    reports: Tensor  # how often a link has reported

    @property
    def new_rate(self) -> Tensor:
        return (self.new + _FIRST_NEW) / (self.reports + 1)

    @property
    def single_share(self) -> Tensor:
        return (self.single + 1) / (self.new + 2)


class Slot(NamedTuple):
    origin: Tensor  # [4]
    heard_at: Tensor  # [3], where the receiver last heard it
    departure: Tensor  # [3], as measured then
    link: Tensor
    hits: Tensor  # 0 for an empty one
    faded: Tensor  # by the misses since the last hit
    heard: Tensor  # 1 if in this epoch
    single: Tensor  # 1 if it came by one bounce

    def chance(self, counts: Counts) -> Tensor:
        """That it is heard when its link reports."""
        lasts = torch.where(self.hits > 1, _LASTS, (counts.confirmed + 1) / (counts.new + 2))
        return torch.where(self.hits > 0, _HEARD * lasts * self.faded / (lasts * self.faded + 1 - lasts), 0.0)

    def after_report(self, link: Tensor) -> "Slot":
        return self._replace(
            faded=torch.where((self.link == link) & (self.heard == 0), _FADE, 1.0) * self.faded
        )


# Each field's size, with 0 for a plain number.
SIZES: dict[Any, tuple[int, ...]] = {Counts: (3, 0, 0, 0, 0), Slot: (4, 3, 3, 0, 0, 0, 0, 0)}
COUNTS, SLOT = (sum(max(size, 1) for size in sizes) for sizes in SIZES.values())


def unpacked(kind: Any, vector: Any) -> Any:
    """A ``Counts`` or a ``Slot`` from a tensor, or from a kernel's view."""
    parts, start = [], 0
    for size in SIZES[kind]:
        parts.append(vector[..., start : start + size] if size else vector[..., start])
        start += max(size, 1)
    return kind(*parts)


def packed(record: Counts | Slot) -> Tensor:
    pairs = zip(record, SIZES[type(record)], strict=True)
    return join([part if size else part[..., None] for part, size in pairs], -1, 1)


def blank_memory(position: Tensor, slots: int, links: int) -> Tensor:
    rest = [position.new_zeros(COUNTS - 3 + SLOT * slots), position.new_full([links], _DIRECT_AT_FIRST)]
    return join([position, *rest], -1, 1)


def direct_chance_after(has_direct: Tensor, like: Tensor) -> Tensor:
    return torch.where(has_direct, torch.full_like(like, _DIRECT_STAYS), _DIRECT_RETURNS)


def log_odds(chance: Tensor) -> Tensor:
    return ((chance + 1e-30) / (1 - chance)).log()
