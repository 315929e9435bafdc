"""Decides whether a file needs its reflections, and whether the track on them can be trusted."""

from dataclasses import replace

import torch
from torch import Tensor

from torch6d._multipath._motion import Motion
from torch6d._multipath._track import track_multipath
from torch6d.filters import Belief, Track
from torch6d.io import Recording
from torch6d.io._times import intervals
from torch6d.radio import ChannelMeasurement
from torch6d.radio._layout import Layout
from torch6d.recordings._models import motion_for
from torch6d.recordings._options import Options
from torch6d.recordings._result import DeviceTrack
from torch6d.recordings._settings import (
    ACCELERATION,
    ANGLE_BIAS,
    LEVEL,
    OFF,
    RANGE_BIAS,
    RANGE_SCALE,
    TURN,
    has_free_clock,
    is_on,
    with_motion,
)

# Each variant's share of the direct filter's acceleration and turn noise, and whether its reflectors move.
# Manoeuvres are modelled apart, so no share is above one.
_VARIANTS = (1, 1, 0), (0.2, 1, 0), (1, 0.2, 0), (0.2, 0.2, 0), (0.03, 0.03, 0), (1, 1, 1), (0.2, 0.2, 1)
# A shorter gap (s) is bridged as well by coasting.
_LONG_GAP = 1.5
# From this time step (s) on, one anchor's prediction is too loose to keep reflections out.
_LONG_STEP = 0.2
# About a minute's work.
_MOST_PATHS = 5000
# A track is lost if the direct filter goes on finding direct paths for this many epochs after its last one.
_LOST_EPOCHS = 12


def _fits_the_filter(recording: Recording, options: Options) -> bool:
    return options.motion in (None, "body") and not recording.has_differences and recording._rates is None


def check_reflections(recording: Recording, options: Options) -> None:
    if options.reflections == "use" and not _fits_the_filter(recording, options):
        raise ValueError("--reflections use takes no --imu, --odometry, time differences or range rates")
    if options.reflections == "use" and not _has_wavefronts(recording):
        raise ValueError("--reflections use needs rows with both a range and an azimuth of arrival")


def _has_wavefronts(recording: Recording) -> bool:
    return bool(recording._values[..., [0, 3]].isfinite().all(-1).any())


def _finds_direct(track: Track) -> Tensor:
    return (track.diagnostics.choice >= 0).any(-1)


def _longest_gap(track: Track, dt: Tensor) -> float:
    """The longest time (s) for which paths were heard, and none was direct."""
    found = _finds_direct(track)
    blind = dt.minimum(dt[1:].median() if len(dt) > 1 else dt) * (~found & track.diagnostics.rejected.any(-1))
    return float(found.cumsum(0).bincount(blind).max())


def _may_hide_gaps(recording: Recording) -> bool:
    """Whether the direct filter could take reflections all through a gap, and never show it."""
    lone = len(recording._anchor[recording._values.isfinite().any(-1).any(-1)].unique()) == 1
    return lone and recording._values.shape[2] > 1 and bool(recording.dt.median() >= _LONG_STEP)


def wants_reflections(recording: Recording, direct: DeviceTrack, row: Tensor, options: Options) -> bool:
    if has_free_clock(row):
        return False
    if options.reflections != "auto":
        return options.reflections == "use"
    if not _fits_the_filter(recording, options):
        return False
    if (options.gate, options.loss) != (Options.gate, Options.loss):  # they would have no effect
        return False
    has_gaps = _may_hide_gaps(recording) or _longest_gap(direct.filtered, recording.dt) >= _LONG_GAP
    if not (has_gaps and _has_wavefronts(recording)):
        return False
    if (paths := int(recording._values.isfinite().any(-1).sum())) > _MOST_PATHS:
        direct.notes.append(
            "Only direct paths are used. --reflections use may bridge their gaps better, "
            f"but takes minutes for {paths:,} paths."
        )
    return paths <= _MOST_PATHS


def _variants(best: Tensor, options: Options) -> tuple[Tensor, Tensor]:
    """Rows of settings, and for each whether the reflectors move."""
    rows, table = with_motion(best, "body").repeat(len(_VARIANTS), 1), best.new_tensor(_VARIANTS)
    rows[:, RANGE_BIAS + RANGE_SCALE + ANGLE_BIAS] = OFF
    for column, (group, given) in enumerate(
        [(ACCELERATION, options.acceleration_std), (TURN, options.turn_std)]
    ):
        if given is None and options.learned is None:
            rows[:, list(group)] *= table[:, column, None]
    distinct = torch.cat([rows, table[:, 2:]], -1).unique(dim=0)
    return distinct[:, :-1], distinct[:, -1] > 0


def _missed_at_the_end(track: Track, direct: Track) -> int:
    after_last = _finds_direct(track).flip(0).cumsum(0).flip(0) == 0
    return int((_finds_direct(direct) & after_last).sum())


def _only_direct(direct: DeviceTrack, reason: object) -> DeviceTrack:
    return replace(direct, notes=[*direct.notes, f"Only direct paths are used, because {reason}."])


def track_reflections(
    direct: DeviceTrack,
    best: Tensor,
    priors: Belief,
    measurement: ChannelMeasurement,
    layout: Layout,
    options: Options,
) -> tuple[DeviceTrack, Tensor]:
    """The result and its settings, from those of the filter on direct paths, which stand if this one fails."""
    rows, moves = _variants(best, options)
    motion = Motion(
        lambda variant: motion_for(rows[variant.cpu()], options, any_offset=False),
        moves.to(options.device),
        is_on(best, LEVEL),
    )
    dt = intervals(direct.time_ns).to(options.device)
    try:
        filtered, smoothed, variant = track_multipath(priors, measurement, layout, motion, dt, options.smooth)
    except FloatingPointError as error:
        return _only_direct(direct, error), best
    if (missed := _missed_at_the_end(filtered, direct.filtered)) >= _LOST_EPOCHS:
        return _only_direct(
            direct, f"the track on reflections misses the last {missed} of them, and seems lost"
        ), best
    notes = [
        "Reflections are tracked too, so sudden turns are allowed for and --gate and --loss do not apply. "
        "--reflections ignore keeps to direct paths."
    ]
    if moves[variant]:
        notes.append(
            "The reflections fit moving reflectors best, and among those the covariances may be too small."
        )
    return DeviceTrack(direct.time_ns, filtered, smoothed, "reference", notes=notes), rows[variant]
