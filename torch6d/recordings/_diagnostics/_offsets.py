"""The links' constant range offsets: those that the file shows, and what the others may do to the track.

Offsets that fit a shifted position leave no trace until the device moves, and no averaging removes them.
"""

import math

import torch
from torch import Tensor

from torch6d._linalg import sandwich
from torch6d.recordings._input._columns import link_numbers
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._solve._constants import Constants
from torch6d.recordings._solve._fit import Fit
from torch6d.recordings._tuning import TUNING


def by_link(device: RadioDevice, values: Tensor) -> dict[int, float]:
    """The median of each link's finite values ``[T, link]``."""
    numbers = torch.from_numpy(link_numbers(device.recording))
    kept = values.isfinite() & (numbers >= 0)
    numbers, order = numbers[kept].sort()
    links, counts = numbers.unique_consecutive(return_counts=True)
    parts = values[kept][order].split(counts.tolist())
    return {link: float(part.median()) for link, part in zip(links.tolist(), parts, strict=True)}


def offset_spread(model: Hyperparameters, excess: dict[int, float]) -> float:
    """Of all the links' offsets (m). The hidden ones are as large as those that show, or about as the noise.

    ``excess`` is by how much each link reads longer than the track's distances, whatever the model makes of that.
    """
    shown = torch.tensor(list(excess.values()) or [0.0])
    shown = shown - shown.mean() * (model.clock != "none")
    freedom = max(len(shown) - (3 - model.level) - (model.clock != "none"), 0)
    usual, weight = TUNING.usual_offset
    return math.sqrt((weight * (usual * model.range) ** 2 + float(shown.square().sum())) / (weight + freedom))


def hidden_offsets(fit: Fit, spread: float, time_ns: Tensor) -> Tensor:
    """What offsets of this spread add to the covariances ``[T, 6, 6]``, beyond the states that the model has."""
    device, model = fit.device, fit.model
    assert isinstance(device, RadioDevice)
    if not device.summary.ranges.size or device.links > TUNING.most_states:
        return torch.zeros(len(time_ns), 6, 6, dtype=torch.float64)
    # Offsets that are solved for are misled by errors that last. Others are in the draws of those errors.
    full = model.changed(
        {"range_bias": max(spread, model.range_bias)} | ({} if model.range_bias else {"slow_range": 0})
    )
    prior = fit.start.priors(model, device.settings, loose=True)[0]
    constants = Constants.of(fit, full, prior)
    own, wide = constants.moments(constants.priors([model, full], prior)[1])[1]
    added = sandwich(
        constants.responses[device.steps.is_epoch, 1:].mT,
        wide * (1 + (full.slow_range / model.range) ** 2) - own,
    ).cpu()
    return added[torch.searchsorted(device.time_ns, time_ns).clamp(max=len(added) - 1)]
