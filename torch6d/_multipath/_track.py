"""From a recording's measurement to its tracks."""

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._multipath._filter import mixture, run_filter, start
from torch6d._multipath._history import diagnose, likeliest, smooth
from torch6d._multipath._motion import Motion
from torch6d._multipath._paths import split_paths
from torch6d._multipath._state import State
from torch6d.filters import Belief, Diagnostics, Track
from torch6d.radio import ChannelMeasurement
from torch6d.radio._layout import Layout


def _as_track(poses: list[State], diagnostics: Diagnostics) -> Track:
    orientation, mean, covariance = map(torch.cat, list(zip(*poses, strict=True))[:3])
    if not (mean.isfinite().all() and covariance.isfinite().all()):
        raise FloatingPointError("the track on reflections turned non-finite")
    return Track._of(State(orientation, mean, covariance, None).belief().to("cpu"), diagnostics)


def track_multipath(
    priors: Belief,
    measurement: ChannelMeasurement,
    layout: Layout,
    motion: Motion,
    dt: Tensor,
    smoothing: bool,
) -> tuple[Track, Track | None, int]:
    """The filtered and the smoothed track of the likeliest variant, and that variant.

    Args:
        priors: ``[n]``, equally likely.
        measurement: ``[T]``, as ``from_angles`` makes it.
    """
    with unchecked(), torch.inference_mode():
        epochs = split_paths(measurement, layout, dt)
        first = start(priors, motion, layout.links)
        history = run_filter(first, epochs, motion, dt)
        lineage = likeliest(history)
        filtered = [mixture(epoch, lineage.variant) for epoch in history]
        smoothed = smooth(first, lineage, epochs, motion, dt) if smoothing else None
    diagnostics = diagnose(history, lineage, epochs, measurement.valid.shape[-2])
    return (
        _as_track(filtered, diagnostics),
        _as_track(smoothed, diagnostics) if smoothed else None,
        int(lineage.variant),
    )
