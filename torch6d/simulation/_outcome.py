"""What one chunk of runs gives, whatever the source of its measurements."""

from typing import Any, NamedTuple

from torch import Tensor

from torch6d.simulation._statistics import Scores


class Outcome(NamedTuple):
    estimators: dict[str, Scores]
    bounds: dict[str, Scores]
    example: Tensor  # [T, 7], the first run's track
    backend: str
    inputs: Any = None  # the runs' ``Motion``, and the measurements that our trackers got
