"""The spacing of time stamps, where a log may stamp the values of one round in a burst."""

import numpy as np
import torch
from torch import Tensor

# A step within a burst is below this time (s), and below this share of the mean step.
_BURST_S, _BURST_SHARE = 2e-3, 0.1
# Of all steps, at least this share lead to a new round. Fewer long ones are gaps in a fast log.
_FEWEST_ROUNDS = 0.01
INSTANT_NS = 100_000  # in which no device moves to speak of


def usual_step(steps: np.ndarray | Tensor, per_second: float = 1.0) -> float:
    """The median step from one round to the next, in the steps' own unit; 0 if there are none."""
    steps = np.asarray(steps.cpu() if isinstance(steps, Tensor) else steps)
    if not len(steps):
        return 0.0
    between = steps[steps >= min(_BURST_S * per_second, _BURST_SHARE * steps.mean())]
    return float(np.median(between if len(between) > max(1, _FEWEST_ROUNDS * len(steps)) else steps))


def round_numbers(time_ns: Tensor) -> Tensor:
    """``[T]``, from 0, and alike for stamps that are as good as one."""
    steps = time_ns.diff()
    is_new = steps > min(INSTANT_NS, usual_step(steps, 1e9) / 100)
    return torch.cat([time_ns.new_zeros(1), is_new.cumsum(0)])[: len(time_ns)]
