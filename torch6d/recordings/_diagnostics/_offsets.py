"""What is left of each link's ranges, and what offsets that the file hides may do to the track.

Offsets that fit a shifted position leave no trace until the device moves, and no averaging removes them.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch6d._linalg import sandwich
from torch6d.filters import Track
from torch6d.filters._belief import pose_of
from torch6d.recordings._input._columns import ends_of, expected_values, link_name, link_numbers
from torch6d.recordings._input._summary import series
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._model._residuals import link_offsets
from torch6d.recordings._result import RangeErrors
from torch6d.recordings._solve._constants import Constants
from torch6d.recordings._solve._fit import Fit
from torch6d.recordings._tuning import TUNING


def _distances(device: RadioDevice, track: Track) -> Tensor:
    return expected_values(pose_of(track)[:, None], *ends_of(device.recording))[..., 0]


def range_errors(
    device: RadioDevice, model: Hyperparameters, track: Track, states: dict[str, Tensor], residuals: Tensor
) -> RangeErrors | None:
    """From the filter's ``states`` and ``residuals``. Among candidates, of the paths that it used."""
    errors = (residuals - link_offsets(device.recording, states))[..., 0]
    if not (
        kept := errors.isfinite() & ((track.diagnostics.choice >= 0) | (not device.has_candidates))
    ).any():
        return None
    heard, link = torch.from_numpy(link_numbers(device.recording))[kept].unique(return_inverse=True)
    std = device.paths(model).information[..., 0, 0, 0].cpu().expand_as(errors)[kept].rsqrt()
    std = std * (model.range if "range" in device.scaled else 1)
    names = tuple(link_name(device.recording, each) for each in heard.tolist())
    blockage = errors.new_tensor([own.hazard(0), *own[1:]] if (own := model.blocking) else [0] * 4)
    return RangeErrors(errors[kept], link, std, _distances(device, track)[kept], names, blockage)


def offset_spread(
    device: RadioDevice, model: Hyperparameters, track: Track, states: dict[str, Tensor], left: Tensor
) -> float:
    """Of all the links' offsets (m). The hidden ones are as large as those that show, or as is usual.

    What shows is by how much each link reads long, whatever the model makes of that. ``left`` are the residuals of
    the direct paths, after all offsets.
    """
    excess = (left + link_offsets(device.recording, states))[..., 0]
    excess = excess + states.get("range_scale", 0) * _distances(device, track)
    _, link, values = series(link_numbers(device.recording), excess.numpy())
    shown = np.array(
        [np.median(own) for own in np.split(values, np.flatnonzero(np.diff(link)) + 1) if len(own)] or [0]
    )
    shown = shown - shown.mean() * (model.clock != "none")
    freedom = max(len(shown) - (3 - model.level) - (model.clock != "none"), 0)
    share, least = TUNING.usual_offset
    usual = max(share * model.range, least * (len(shown) > 1 and not device.settings.site))
    return math.sqrt((usual**2 + shown @ shown) / (1 + freedom))  # the usual counts as one more link


def hidden_offsets(fit: Fit, spread: float, time_ns: Tensor) -> Tensor:
    """What offsets of this spread add to the covariances ``[T, 6, 6]``, beyond the states that the model has."""
    device, model = fit.device, fit.model
    assert isinstance(device, RadioDevice)
    if not device.summary.ranges.size or device.links > TUNING.most_states:
        return torch.zeros(len(time_ns), 6, 6, dtype=torch.float64)
    full = model.changed({"range_bias": max(spread, model.range_bias), "slow_range": 0.0})
    prior = fit.start.priors(model, device.settings, loose=True)[0]
    constants = Constants.of(fit, full, prior)
    # Offsets that are solved for are misled by errors that last. Others are in the draws of those errors.
    repeats = 1 + bool(model.range_bias) * (model.slow_range / model.range) ** 2
    worth = constants.information / constants.information.new_tensor([1, repeats])[:, None, None]
    own, wide = constants._replace(information=worth).moments(constants.priors([model, full], prior)[1])[1]
    added = sandwich(constants.responses[device.steps.is_epoch, 1:].mT, wide - own).cpu()
    return added[torch.searchsorted(device.time_ns, time_ns).clamp(max=len(added) - 1)]
