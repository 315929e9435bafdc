"""A learning rate that only falls, also when a run is resumed with more epochs."""

import math
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

# Of the first rate, so that further epochs still learn.
_LEAST_SHARE = 0.01
# A run without an end has half its first rate after this many steps.
_HALVING_STEPS = 50


class FallingRate(LRScheduler):
    """Along a cosine over ``steps``, which may be infinite."""

    def __init__(self, optimizer: Optimizer, steps: float) -> None:
        self.steps = max(1, steps)
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        share = (1 + math.cos(math.pi * min(self.last_epoch / self.steps, 1))) / 2
        if math.isinf(self.steps):
            share = 1 / (1 + self.last_epoch / _HALVING_STEPS)
        pairs = zip(self.base_lrs, self.optimizer.param_groups, strict=True)
        return [max(min(first * share, group["lr"]), first * _LEAST_SHARE) for first, group in pairs]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({**state_dict, "steps": self.steps})
