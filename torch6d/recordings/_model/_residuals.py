"""How a file's values differ from those that a track expects, and how those differences correlate in time."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6d.io import Recording
from torch6d.lie import _so3 as so3
from torch6d.radio._residuals import take_candidate
from torch6d.recordings._input._columns import (
    ANGLES,
    AZIMUTHS,
    ELEVATIONS,
    RANGES,
    ends_of,
    expected_values,
    series_numbers,
)
from torch6d.recordings._input._summary import series
from torch6d.recordings._tuning import TUNING


def chosen_values(values: Tensor, choice: Tensor) -> Tensor:
    """``[T, link, 5]``: the candidate that was used, or else the shortest."""
    return take_candidate(values, choice.clamp(min=0), 1)[..., 0, :]


def shared_offsets(expected: Tensor, states: dict[str, Tensor]) -> Tensor:
    """With what the scale and the clock add to the ranges. ``states`` are ``[T, size]``."""
    found = expected.clone()
    if "range_scale" in states:
        found[..., 0] *= 1 + states["range_scale"]
    if "clock" in states:
        found[..., 0] += states["clock"][..., :1]
    return found


def link_offsets(recording: Recording, states: dict[str, Tensor]) -> Tensor:
    """``[T, link, 5]``, the biases that the track holds for each link."""
    number = recording.anchor * len(recording.panels.names) + recording.panel
    found, epoch = torch.zeros(*number.shape, 5, dtype=torch.float64), torch.arange(len(number))[:, None]
    if "range_bias" in states:
        found[..., 0] = states["range_bias"][epoch, number]
    if "angle_error" in states:
        found[..., ANGLES] = states["angle_error"].unflatten(-1, (-1, 4))[epoch, number]
    return found


def residuals_of(recording: Recording, pose: Tensor, choice: Tensor, states: dict[str, Tensor]) -> Tensor:
    """``[T, link, 5]``, after the clock and the scale. An azimuth's is an arc where its elevation is measured too."""
    measured = chosen_values(recording.values, choice)
    found = measured - shared_offsets(expected_values(pose[:, None], *ends_of(recording)), states)
    found[..., ANGLES] = so3.wrap_angle(found[..., ANGLES])
    found[..., AZIMUTHS] *= measured[..., ELEVATIONS].cos().nan_to_num(1.0)
    return found


class Correlated(NamedTuple):
    """The time-correlated part of the errors of ranges (m) or of angles (rad)."""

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


def correlated_part(
    time: np.ndarray,
    links: np.ndarray,
    residuals: np.ndarray,
    redundancy: float = 1.0,
    is_likely: bool = False,
) -> Correlated:
    """From residuals ``[T, link, column]``, in which the share ``redundancy`` of the errors' variance shows.

    Unless such errors are likely, a slight correlation is put down to the motion model.
    """
    given = residuals[np.isfinite(residuals)]
    if len(given) == 0:
        return Correlated(0.0, 0.0, 0.0)
    limit = 3 * np.quantile(np.abs(given), 0.68)
    found = [series(links, column.clip(-limit, limit)) for column in np.moveaxis(residuals, -1, 0)]
    pairs = [(time[epoch], link, value) for epoch, link, value in found]
    first, memory, count = _correlation(pairs, 1)
    white = 0.0 if is_likely else TUNING.white_correlation
    share = (first - white) / (1 - white)
    if count == 0 or share < 2 / math.sqrt(count):
        return Correlated(0.0, 0.0, first)
    lag, later = 1, first
    while count and later >= first / math.e:
        later, span, count = _correlation(pairs, lag := 2 * lag)
        memory = max(memory, span)
    variance = (
        np.mean(given.clip(-limit, limit) ** 2) * math.sqrt(share) / max(redundancy, TUNING.least_redundancy)
    )
    return Correlated(math.sqrt(variance), memory, first)


def correlated_errors(
    recording: Recording, residuals: Tensor, redundancy: float = 1.0, has_offsets: bool = False
) -> list[Correlated]:
    """Of the ranges and of the angles, from the used links' residuals ``[T, link, 5]``.

    If the ranges have offsets that differ between links, they likely differ between places too.
    """
    time, links = recording.dt.cumsum(0).numpy(), series_numbers(recording)
    return [
        correlated_part(time, links, residuals[..., kind].numpy(), redundancy, has_offsets and kind == RANGES)
        for kind in (RANGES, ANGLES)
    ]
