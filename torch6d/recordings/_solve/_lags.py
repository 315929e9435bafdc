"""Streams whose clocks are too far off for the solver to find by descent."""

import math
from dataclasses import replace

from torch6d.recordings._input._job import Streams
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import USUAL
from torch6d.recordings._solve._fit import Fit
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING

_LEVELS = {"imu": ("gyro", "accel"), "odometry": ("odometry_way", "odometry_turn")}


def shifted(streams: Streams, lags: dict[str, float]) -> Streams:
    """With their stamps earlier by these lags (s)."""
    return {k: replace(own, time_ns=own.time_ns - round(lags.get(k, 0) * 1e9)) for k, own in streams.items()}


def large_lags(fit: Fit, margin: float) -> dict[str, float]:
    """The lags (s) that lie beyond their prior. A stream that fits poorly is tried on a grid of them, by filters.

    ``margin`` is the log-likelihood of the whole fit that counts as evidence.
    """
    device, model, starts = fit.device, fit.model, fit.start
    if isinstance(device, RadioDevice) and device.has_few_anchors:  # any lag can pass for a turn about them
        return {}
    if device.settings.initial_pose is None and not device.sees_orientation:  # the lag may have turned it
        starts = Starts.with_headings(starts.pose[:, :3], starts.std[:, :3], device.steps.up)[::2]
    (spacing, count), found = TUNING.lag_grid, {}
    for name in device.streams:
        lag, usual = getattr(model, f"{name}_lag"), {level: getattr(USUAL, level) for level in _LEVELS[name]}
        if any(getattr(model, level) > TUNING.poor_stream * std for level, std in usual.items()):
            tighter = model.changed({k: math.sqrt(getattr(model, k) * std) for k, std in usual.items()})
            part = device.at(device.time_ns <= device.time_ns[0] + TUNING.lag_window * 1e9)
            lags = [lag, *[spacing * index for index in range(-count, count + 1)]]
            scores = part.scores([tighter.changed({f"{name}_lag": each}) for each in lags], starts).amax(0)
            least = max(TUNING.state_cost, margin * len(part.time_ns) / len(device.time_ns))
            lag = lags[int(scores.argmax())] if scores.max() > scores[0] + least else lag
        if abs(lag) > TUNING.lag_std:
            found[name] = lag
    return found
