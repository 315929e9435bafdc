"""Decides whether a file needs its reflections, and tracks on them."""

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._multipath._filter import mixture, run_filter, start
from torch6d._multipath._history import diagnose, likeliest, smooth
from torch6d._multipath._motion import Motion
from torch6d._multipath._paths import split_paths
from torch6d._multipath._state import State
from torch6d._recordings._options import Options
from torch6d._recordings._result import Result
from torch6d._recordings._settings import ACCELERATION, TURN, motion_for
from torch6d.filters import Belief, Track
from torch6d.io import Recording
from torch6d.io._times import intervals
from torch6d.radio import ChannelMeasurement
from torch6d.radio._layout import Layout

# Manoeuvres are modelled apart, so the steady noise is at most that of the filter on direct paths.
_SCALES = (1, 1, 0), (0.2, 1, 0), (1, 0.2, 0), (0.2, 0.2, 0), (0.03, 0.03, 0), (1, 1, 1), (0.2, 0.2, 1)


def wants_reflections(recording: Recording, direct: Result, options: Options, notes: list[str]) -> bool:
    return options.reflections == "use"


def _variants(best: Tensor, options: Options) -> Tensor:
    rows = best.repeat(len(_SCALES), 1)
    givens = options.acceleration_std, options.turn_std
    for group, given, scales in zip(
        (ACCELERATION, TURN), givens, best.new_tensor(_SCALES).mT[:2], strict=True
    ):
        if given is None and options.learned is None:
            rows[:, list(group)] *= scales[:, None]
    return torch.cat([rows, best.new_tensor(_SCALES)[:, 2:]], -1).unique(dim=0)


def track_reflections(
    direct: Result,
    best: Tensor,
    priors: Belief,
    measurement: ChannelMeasurement,
    layout: Layout,
    options: Options,
) -> tuple[Result, Tensor]:
    """The result and its settings, from those of the filter on direct paths."""
    rows, dt = _variants(best, options), intervals(direct.time_ns).to(best)
    motion = Motion(lambda variant: motion_for(rows[variant], options), rows[:, -1] > 0, options.planar)
    with unchecked(), torch.inference_mode():
        epochs = split_paths(measurement, layout, dt)
        first = start(priors, motion, layout.anchors * layout.panels)
        history = run_filter(first, epochs, motion, dt)
        lineage = likeliest(history)
        filtered = [mixture(epoch, lineage.variant) for epoch in history]
        smoothed = smooth(first, lineage, epochs, motion, dt) if options.smooth else None
    report = diagnose(history, lineage, epochs, measurement.valid.shape[-2])

    def as_track(poses: list[State]) -> Track:
        orientation, mean, covariance = map(torch.cat, list(zip(*poses, strict=True))[:3])
        return Track._of(State(orientation, mean, covariance, None).belief().to("cpu"), report)

    result = Result(
        direct.time_ns, as_track(filtered), as_track(smoothed) if smoothed else None, {}, "reference"
    )
    return result, rows[int(lineage.variant)]
