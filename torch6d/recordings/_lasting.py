"""Errors that last, and what they do to a track.

A filter that holds them as states trusts each change of a range to millimetres, and on measured data it goes astray.
So the filter takes all noise as white, and its covariance is widened by what such errors would make of it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_banded
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.filters import Belief, Track
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.radio import direction_from_angles
from torch6d.recordings import _settings as settings
from torch6d.recordings._device import Device
from torch6d.recordings._residuals import chosen_values
from torch6d.recordings._running import MOST_NUMBERS, Inputs, pieces, state_size
from torch6d.recordings._scatter import ANGLES, AZIMUTHS, ELEVATIONS, RANGES, link_numbers, series
from torch6d.recordings._spread import deviations, second_moment

# A motion model that is not exact leaves this much correlation in residuals whose noise is white.
_WHITE = 0.15
_LEAST_REDUNDANCY = 0.25
# The device adds an error to all its ranges, by its antenna's pattern and by the body behind it. Outside the anchors no
# residual shows that, and it is taken as this many times a link's lasting error, but not this much (m) more.
_SHARED_TIMES, _SHARED_MORE = 5.0, 0.1
_DRAWS = 32


class Lasting(NamedTuple):
    """Of ranges (m) or of angles (rad)."""

    std: float
    time: float  # over which the correlation falls to 1/e (s)
    correlation: float  # of the residuals, from one epoch to the next


def _correlation(
    pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]], lag: int
) -> tuple[float, float, int]:
    """Also the time that this lag spans, and the number of pairs."""
    products, squares, spans = [], [], []
    for time, link, value in pairs:
        same = link[lag:] == link[:-lag]
        products.append((value[lag:] * value[:-lag])[same])
        squares.append((value[lag:] ** 2 + value[:-lag] ** 2)[same] / 2)
        spans.append((time[lag:] - time[:-lag])[same])
    product, square, span = map(np.concatenate, (products, squares, spans))
    if len(span) == 0 or not square.any():
        return 0.0, 0.0, 0
    return float(product.sum() / square.sum()), float(np.median(span)), len(span)


def lasting_part(
    time: np.ndarray, links: np.ndarray, residuals: np.ndarray, redundancy: float = 1.0
) -> Lasting:
    """From residuals ``[T, link, column]``, in which the share ``redundancy`` of the errors' variance shows."""
    given = residuals[np.isfinite(residuals)]
    if len(given) == 0:
        return Lasting(0.0, 0.0, 0.0)
    limit = 3 * np.quantile(np.abs(given), 0.68)
    found = [series(links, column.clip(-limit, limit)) for column in np.moveaxis(residuals, -1, 0)]
    pairs = [(time[epoch], link, value) for epoch, link, value in found]
    first, memory, count = _correlation(pairs, 1)
    share = (first - _WHITE) / (1 - _WHITE)
    if count == 0 or share < 2 / math.sqrt(count):
        return Lasting(0.0, 0.0, first)
    for lag in [2**power for power in range(1, 16)]:
        later, span, count = _correlation(pairs, lag)
        memory = max(memory, span)
        if count == 0 or later < first / math.e:
            break
    variance = np.mean(given.clip(-limit, limit) ** 2) * math.sqrt(share) / max(redundancy, _LEAST_REDUNDANCY)
    return Lasting(math.sqrt(variance), memory, first)


def lasting_errors(device: Device, residuals: Tensor, redundancy: float) -> tuple[Lasting, Lasting]:
    """``residuals`` ``[T, link, 5]`` are those of the used links, less every state."""
    time, links = device.recording.dt.cumsum(0).numpy(), link_numbers(device.recording)
    ranges, angles = (
        lasting_part(time, links, residuals[..., kind].numpy(), redundancy) for kind in (RANGES, ANGLES)
    )
    return ranges, angles


def _shared_std(device: Device, row: Tensor, position: Tensor, ranges: Lasting) -> float:
    """No more than the residuals allow, given how much of such an error a position cannot explain."""
    recording = device.recording
    anchors = strip(recording.anchors.pose)[
        recording._anchor[device.recording._values[..., 0].isfinite().any(-1)].unique(), :3
    ]
    lines = position[:: len(position) // 50 + 1, None] - anchors
    nearest = lines.norm(dim=-1).argsort(-1)[:, :8, None]
    directions = so3.normalize(torch.take_along_dim(lines, nearest, 1))[
        ..., : 2 if settings.is_on(row, settings.LEVEL) else 3
    ]
    ones = torch.ones_like(directions[..., :1])
    shown = float((ones - directions @ (directions.pinverse() @ ones)).square().mean((1, 2)).median())
    return min(ranges.std / math.sqrt(shown + _SHARED_TIMES**-2), ranges.std + _SHARED_MORE)


def draw_errors(
    random: np.random.Generator, time: np.ndarray, links: np.ndarray, memory: float, constant: bool
) -> np.ndarray:
    """For each link ``[T, link]`` an error that wanders, and perhaps a constant one; both of unit variance."""
    place = np.unique((time * 4 / memory).astype(np.int64), return_inverse=True)[1]
    kept, count = math.exp(-1 / 4), links.max() + 1
    steps = random.normal(size=(place[-1] + 1, count))
    steps[1:] *= math.sqrt(1 - kept**2)
    wander = solve_banded((1, 0), np.repeat([[1], [-kept]], len(steps), 1), steps)
    return wander[place[:, None], links] + constant * random.normal(size=count)[links]


def _error_draws(
    device: Device, row: Tensor, position: Tensor, ranges: Lasting, angles: Lasting
) -> Iterator[Tensor]:
    """``[T, link, 5]``, and first none at all. Constant errors that the filter has states for are in its covariance."""
    random, time = np.random.default_rng(0), device.recording.dt.cumsum(0).numpy()
    numbers = link_numbers(device.recording)
    links = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
    shared = ranges.std and _shared_std(device, row, position, ranges) / math.sqrt(2)
    errors = np.zeros((*links.shape, 5))
    while True:
        yield torch.tensor(errors)
        if ranges.std:
            errors[..., 0] = ranges.std * draw_errors(
                random, time, links, ranges.time, not settings.is_on(row, settings.RANGE_BIAS)
            )
            errors[..., 0] += shared * draw_errors(random, time, 0 * links, 4 * ranges.time, True)
        for column in range(1, 5) if angles.std else ():
            errors[..., column] = angles.std * draw_errors(
                random, time, links, angles.time, not settings.is_on(row, settings.ANGLE_BIAS)
            )


def as_parameters(values: Tensor) -> Tensor:
    """A file's five columns as a measurement's seven."""
    distance, *angles = values.nan_to_num().unbind(-1)
    ends = direction_from_angles(*angles[:2]), direction_from_angles(*angles[2:])
    return torch.cat([distance[..., None], *ends], -1)


def with_errors(values: Tensor, errors: Tensor) -> Tensor:
    errors[..., AZIMUTHS] /= values[..., ELEVATIONS].cos().nan_to_num(1.0).abs().clamp(min=0.1)
    return as_parameters(values + errors)


def spread_by(
    device: Device, row: Tensor, prior: Belief, track: Track, ranges: Lasting, angles: Lasting
) -> tuple[Tensor, Tensor | None]:
    """What such errors add to the filter's and the smoother's covariances ``[T, 6, 6]``.

    The filter runs again, on the same paths with errors drawn at random.
    """
    recording, smooth, choice = device.recording, device.options.smooth, track.diagnostics.choice
    errors = _error_draws(device, row, track.position, ranges, angles)
    values, stds = (chosen_values(part, choice) for part in (recording._values, recording._stds))
    values = values.where(choice[..., None] >= 0, torch.nan)
    twin = device.on(replace(recording, _values=values[:, :, None], _stds=stds[:, :, None]))
    tracker, steps, paths = twin.tracker(row, gate=None), twin.steps, twin.paths(row)
    size = max(7 * choice.numel(), smooth * len(steps.dt) * state_size(tracker, prior) ** 2)
    filtered, smoothed = [], []
    for draws in torch.arange(_DRAWS).split(min(max(MOST_NUMBERS // size // 8 * 8, 4 if smooth else 8), 16)):
        drawn = torch.stack([with_errors(values, next(errors)) for _ in draws])[..., None, :]
        measurement = twin.measurement(row, paths._replace(parameters=drawn.to(steps.dt.device)))
        inputs, poses = Inputs(measurement, steps.increments, steps.dt), []
        with unchecked():
            for piece in pieces(tracker, prior._expand([len(draws)]), inputs, whole=smooth):
                poses.append(piece._pose.clone())
            if smooth:
                smoothed.append(
                    tracker.smooth(piece, steps.increments, dt=steps.dt)._pose[:, steps.is_epoch].cpu()
                )
        filtered.append(torch.cat(poses, 1)[:, steps.is_epoch].cpu())

    def spread(parts: list[Tensor]) -> Tensor:
        return sum(second_moment(deviations(parts[0][0], part)) for part in parts) / (_DRAWS - 1)  # type: ignore[return-value]

    return spread(filtered), spread(smoothed) if smooth else None
