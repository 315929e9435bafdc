"""Truncated backpropagation: a long track as a batch of short ones."""

from collections.abc import Iterator
from typing import Any

import torch

from torch6d.filters import Belief, Track
from torch6d.lie._boundary import unwrap, wrap


def windows(
    batch: dict[str, Any], prior: Belief, track: Track, length: int, at_once: int
) -> Iterator[dict[str, Any]]:
    """Batches of at most ``at_once`` windows. Each starts from the ``track``'s belief just before it.

    So the values are those of one long run, and gradients stop at each window's start.
    """
    tracks, steps = track.batch_shape
    device = track.covariance.device
    pairs = torch.cartesian_prod(
        torch.arange(tracks, device=device), torch.arange(0, steps, length, device=device)
    )
    for part in pairs.split(at_once):
        row, start = part.unbind(-1)
        times = start[:, None] + torch.arange(length, device=device)
        index = row[:, None], times.clamp(max=steps - 1)
        before = track._with(track._pose, track.joint_covariance)[row, (start - 1).clamp(min=0)]
        window = {
            **batch,
            "prior": prior._expand([tracks])[row]._where(start == 0, before),
            "active": times < steps,
        }
        window["measurements"] = batch["measurements"]._expand(track.batch_shape)[index]
        for name in ("dt", "has_truth"):
            if batch.get(name) is not None:
                window[name] = batch[name].expand(tracks, steps)[index]
        for name in ("increments", "truth"):
            if batch.get(name) is not None:
                window[name] = wrap(unwrap(batch[name]).expand(tracks, steps, 7)[index])
        yield window
