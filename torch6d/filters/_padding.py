"""Tracks of unequal length as one batch."""

from collections.abc import Sequence
from typing import Any

import pypose as pp
import torch
from torch import Tensor

from torch6d._record import Record
from torch6d.lie._boundary import unwrap, wrap


def _length(value: Any) -> int:
    if isinstance(value, (list, tuple)):
        return next(_length(part) for part in value if part is not None)
    shape = value.batch_shape if isinstance(value, Record) else value.shape[:1]
    if len(shape) != 1 or shape[0] == 0:
        raise ValueError(
            f"each track must have time as its only batch dimension, and a step; got {list(shape)}"
        )
    return shape[0]


def _padded(tracks: Sequence[Any], steps: Tensor) -> Any:
    first = tracks[0]
    if first is None:
        return None
    if isinstance(first, (list, tuple)):
        return [_padded(parts, steps) for parts in zip(*tracks, strict=True)]
    rows: list[Any] = [
        (track if isinstance(track, Record) else unwrap(track))[row]
        for track, row in zip(tracks, steps, strict=True)
    ]
    if isinstance(first, Record):
        return type(first).stack(rows)
    return wrap(torch.stack(rows)) if isinstance(first, pp.LieTensor) else torch.stack(rows)


def pad_tracks(*inputs: Sequence[Any]) -> tuple[Any, ...]:
    """Batches ``[track, T]`` from lists with one entry ``[T_i]`` for each track, and then the tracker's ``active``.

    An entry may be a measurement or a list of them, increments or ``dt``. Padding repeats a track's last step.

    Example:
        ``measurements, dt, active = pad_tracks([first, second], [first_dt, second_dt])``
    """
    if not inputs or not all(inputs):
        raise ValueError("pad_tracks needs at least one list of tracks")
    given = [tracks for tracks in inputs if tracks[0] is not None]
    lengths = [[_length(track) for track in tracks] for tracks in given]
    if any(other != lengths[0] for other in lengths):
        raise ValueError(f"the inputs must agree on each track's length, got {lengths}")
    device = torch.utils._pytree.tree_leaves(given[0][0])[0].device
    steps, ends = (
        torch.arange(max(lengths[0]), device=device),
        torch.tensor(lengths[0], device=device)[:, None],
    )
    return *[_padded(tracks, steps.minimum(ends - 1)) for tracks in inputs], steps < ends
