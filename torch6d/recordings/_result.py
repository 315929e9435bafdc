"""What tracking a file gives."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch6d.filters import (
    Belief,
    Track,
    Tracker,
)
from torch6d.io._times import intervals
from torch6d.recordings._options import Options


@dataclass
class Result:
    time_ns: Tensor
    filtered: Track
    smoothed: Track | None
    settings: dict[str, Any]
    backend: str
    notes: list[str] = field(default_factory=list)


def finish(
    tracker: Tracker, track: Track, prior: Belief, measurement: Any, time_ns: Tensor, options: Options
) -> Result:
    dt = intervals(time_ns).to(options.device)
    smoothed = tracker.smooth(track, dt=dt).to("cpu") if options.smooth else None
    return Result(
        time_ns, track.to("cpu"), smoothed, {}, tracker.choose_backend(prior, measurement, dt=dt).backend
    )
