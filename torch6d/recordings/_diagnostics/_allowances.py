"""Findings on what the model has taken out of the ranges: a clock, a scale, offsets and blocked paths."""

from collections.abc import Iterator

import numpy as np

from torch6d.recordings._diagnostics._observed import Observed
from torch6d.recordings._input._columns import link_name, link_numbers
from torch6d.recordings._model._residuals import link_offsets
from torch6d.recordings._tuning import TUNING
from torch6d.recordings._verdict import Finding

_MOST_NAMED = 12


def _link_offsets(seen: Observed) -> Iterator[Finding]:
    """If any is beyond the noise. They are named with the offset that all links share."""
    recording, offsets = seen.device.recording, seen.states["range_bias"][-1]
    heard = [link for link in np.unique(link_numbers(recording)).tolist() if link >= 0]
    if (largest := float(offsets[heard].abs().max())) < seen.model.range:
        return
    offsets = offsets + (seen.states["clock"][-1, 0] if seen.model.clock == "offset" else 0)
    named = sorted(sorted(heard, key=lambda link: -abs(offsets[link]))[:_MOST_NAMED])
    words = ", ".join(f"{link_name(recording, link)} {offsets[link]:+z.2f} m" for link in named)
    words += f", and {len(heard) - len(named)} smaller ones" if len(heard) > len(named) else ""
    message = f"Each link's ranges have an offset of their own, which is taken out: {words}."
    if seen.model.clock_states < 2 and largest > TUNING.two_way_offset:
        yield Finding("link-offsets", f"{message} Such large ones may hide a mistake.", "doubtful")
    else:
        yield Finding("link-offsets", message)


def _blocked_paths(seen: Observed) -> Finding:
    residuals, states = seen.residuals, seen.states
    errors = (residuals.values - link_offsets(seen.device.recording, states))[..., 0]
    is_long = errors > 3 * seen.model.range
    shares = seen.by_anchor(is_long) / seen.by_anchor(errors.isfinite()).clamp(min=1)
    message = f"{is_long.sum() / errors.isfinite().sum():.0%} of the ranges are clearly too long"
    if is_long.any():
        worst = seen.device.recording.anchors.names[int(shares.argmax())]
        message += (
            f", by {errors[is_long].median():.2g} m in the median, and {shares.max():.0%} of anchor {worst}'s"
        )
    return Finding(
        "blocked-paths", f"{message}. Their paths are taken as blocked, and do not move the track."
    )


def allowances(seen: Observed) -> Iterator[Finding]:
    model, states = seen.model, seen.states
    if model.clock == "free" and not seen.device.recording.has_differences:
        message = "The clock jumps, so it is taken as new at each epoch: only the ranges' differences count."
        yield Finding("clock", message)
    elif model.clock in ("offset", "drifting"):
        offset, drift = states["clock"][-1].tolist()
        drifting = f" at the end, which drifts by {drift:.3g} m/s" if model.clock == "drifting" else ""
        message = f"The ranges share a clock offset of {offset:.3g} m{drifting}. It is taken out."
        yield Finding("clock", message)
    if model.range_scale:
        scale = float(states["range_scale"][-1])
        message = f"The ranges read {abs(scale):.1%} {'long' if scale > 0 else 'short'}. That is taken out."
        is_wild = abs(scale) > TUNING.wildest_scale
        message += " So large a scale points to a wrong unit." * is_wild
        yield Finding("range-scale", message, "doubtful" if is_wild else "good")
    if model.range_bias:
        yield from _link_offsets(seen)
    if model.blocking:
        yield _blocked_paths(seen)
