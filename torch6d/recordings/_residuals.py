"""How a file's values differ from those that a track expects."""

import torch
from torch import Tensor

from torch6d.io import Recording
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.radio import angles_from_direction
from torch6d.radio._geometry import link
from torch6d.radio._residuals import take_candidate
from torch6d.recordings._scatter import ANGLES, AZIMUTHS, ELEVATIONS


def expected_values(pose: Tensor, anchor: Tensor, panel: Tensor) -> Tensor:
    """The direct path as a file's five columns."""
    distance, departure, arrival = link(se3.compose(pose, panel), anchor).parameters.split([1, 3, 3], -1)
    angles = *angles_from_direction(departure), *angles_from_direction(arrival)
    return torch.stack([distance[..., 0], *angles], -1)


def differences(measured: Tensor, expected: Tensor) -> Tensor:
    """Azimuths' are arcs on the sphere where the elevation is measured too, as their noise is."""
    found = measured - expected
    found[..., ANGLES] = so3.wrap_angle(found[..., ANGLES])
    found[..., AZIMUTHS] *= measured[..., ELEVATIONS].cos().nan_to_num(1.0)
    return found


def chosen_values(values: Tensor, choice: Tensor) -> Tensor:
    """``[T, link, 5]``: the candidate that was used, or else the shortest."""
    return take_candidate(values, choice.clamp(min=0), 1)[..., 0, :]


def ends_of(recording: Recording) -> tuple[Tensor, Tensor]:
    return strip(recording.anchors.pose)[recording._anchor], strip(recording.panels.pose)[recording._panel]


def shared_offsets(expected: Tensor, states: dict[str, Tensor]) -> Tensor:
    """With what the scale and the clock add to the ranges. ``states`` are ``[T, size]``."""
    found = expected.clone()
    if "range_scale" in states:
        found[..., 0] *= 1 + states["range_scale"]
    if "clock" in states:
        found[..., 0] += states["clock"][..., :1]
    return found


def link_offsets(recording: Recording, states: dict[str, Tensor]) -> Tensor:
    """``[T, link, 5]``, the biases that the filter held for each link."""
    number = recording._anchor * len(recording.panels.names) + recording._panel
    found, epoch = torch.zeros(*number.shape, 5, dtype=torch.float64), torch.arange(len(number))[:, None]
    if "range_bias" in states:
        found[..., 0] = states["range_bias"][epoch, number]
    if "angle_error" in states:
        found[..., ANGLES] = states["angle_error"].unflatten(-1, (-1, 4))[epoch, number]
    return found


def residuals_of(recording: Recording, pose: Tensor, choice: Tensor, states: dict[str, Tensor]) -> Tensor:
    expected = shared_offsets(expected_values(pose[:, None], *ends_of(recording)), states)
    return differences(chosen_values(recording._values, choice), expected)
