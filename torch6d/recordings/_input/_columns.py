"""A file's five columns: the range, and the azimuth and elevation at the anchor and at the device."""

import numpy as np
import torch
from torch import Tensor

from torch6d.io import NamedPoses, Recording
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip
from torch6d.radio import angles_from_direction, direction_from_angles
from torch6d.radio._geometry import ARRIVAL, DEPARTURE, links_between

RANGES, ANGLES, DEPARTURES, ARRIVALS = slice(0, 1), slice(1, 5), slice(1, 3), slice(3, 5)
KINDS = {"range": RANGES, "angle": ANGLES}  # by the names of their noise levels
AZIMUTHS, ELEVATIONS = slice(1, 5, 2), slice(2, 5, 2)


def is_heard(recording: Recording) -> Tensor:
    """``[T, link]``."""
    return recording.values.isfinite().any(-1).any(-1)


def heard_anchors(recording: Recording) -> Tensor:
    """The indices of those that are ever heard."""
    return recording.anchor[is_heard(recording)].unique()


def series_numbers(recording: Recording) -> np.ndarray:
    """``[T, link]``, alike for values that follow one another. A lone difference follows that of the same pair."""
    links = link_numbers(recording)
    if not recording.has_differences:
        return links
    is_pair = ((links >= 0).sum(-1) == 2)[:, None] & (links >= 0)
    other = links.clip(0).sum(-1, keepdims=True) - links
    return np.where(is_pair, (other + 1) * (links.max() + 1) + links, links)


def link_name(recording: Recording, number: int) -> str:
    anchor, panel = divmod(number, len(panels := recording.panels.names))
    name = recording.anchors.names[anchor]
    return f"{name} to {panels[panel]}" if len(panels) > 1 else name


def link_numbers(recording: Recording) -> np.ndarray:
    """``[T, link]``, and −1 where nothing is heard."""
    numbers = recording.anchor * len(recording.panels.names) + recording.panel
    return numbers.where(is_heard(recording), -1).numpy()


def link_owners(anchors: NamedPoses, panels: NamedPoses) -> dict[str, Tensor]:
    """The "anchor" and the "panel" of every link's number."""
    count = len(panels.names)
    numbers = torch.arange(len(anchors.names) * count)
    return {"anchor": numbers // count, "panel": numbers % count}


def ends_of(recording: Recording) -> tuple[Tensor, Tensor]:
    """The poses ``[T, link, 7]`` of each link's anchor and panel."""
    return strip(recording.anchors.pose)[recording.anchor], strip(recording.panels.pose)[recording.panel]


def expected_values(pose: Tensor, anchor: Tensor, panel: Tensor) -> Tensor:
    """The direct path ``[..., 5]`` (m, rad), for the poses of the device, the anchor and the panel."""
    path = links_between(se3.compose(pose, panel), anchor).parameters
    angles = *angles_from_direction(path[..., DEPARTURE]), *angles_from_direction(path[..., ARRIVAL])
    return torch.stack([path[..., 0], *angles], -1)


def as_parameters(values: Tensor) -> Tensor:
    """The five columns as a measurement's seven parameters."""
    distance, *angles = values.nan_to_num().unbind(-1)
    directions = direction_from_angles(*angles[:2]), direction_from_angles(*angles[2:])
    return torch.cat([distance[..., None], *directions], -1)
