"""A reflection as a spherical wavefront, and what a path would measure under each label.

A wavefront has five numbers at a fixed origin, where and when it was first heard: the path's length, the
azimuth and elevation that it comes from, its curvature, and the rate at which a moving reflector lengthens
it. That is exact behind any number of plane mirrors, and behind a point scatterer.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._engine import linearize
from torch6d._linalg import dot, join, matvec
from torch6d.filters._core._transition import State
from torch6d.lie import _so3 as so3
from torch6d.radio._geometry import COINCIDENT, direction_from_angles

# What a path may be: the direct one, a known wavefront, or a new one that has bounced once or anyhow.
DIRECT, KNOWN, SINGLE, OTHER = range(4)
SIZE = 5
# A new wavefront's source is taken to lie at least this far (m) from the receiver.
_NEAREST_SOURCE = 1.0


class Ends(NamedTuple):
    """Of a link, at some time."""

    anchor: Tensor  # [..., 7], in the world
    panel: Tensor  # [..., 7], on the body
    time: Tensor  # [...]

    def event(self, pose: Tensor) -> Tensor:
        """``[..., 4]``: where and when a path is received."""
        receiver = pose[..., :3] + so3.rotate(pose[..., 3:], self.panel[..., :3])
        return join([receiver, self.time[..., None]], -1, 1)


def _length(vector: Tensor) -> Tensor:
    return (dot(vector, vector) + COINCIDENT**2).sqrt()


def front_at(wavefront: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Length and arrival at ``offset`` ``[..., 4]`` from the origin, in a form that holds for a flat wavefront too."""
    length, azimuth, elevation, curvature, rate = wavefront.unbind(-1)
    length, offset = length + rate * offset[..., 3], offset[..., :3]
    first = direction_from_angles(azimuth, elevation)
    towards = first - curvature[..., None] * offset
    spread = _length(towards)
    return length - dot(first + towards, offset) / (spread + 1), towards / spread[..., None]


def bounce_distance(length: Tensor, arrival: Tensor, back: Tensor) -> Tensor:
    """From the receiver to the one bounce of a path; ``back`` leads from the receiver to the anchor."""
    return (length**2 - dot(back, back)) / 2 / (length - dot(back, arrival)).clamp(min=COINCIDENT)


def new_wavefront(
    length: Tensor, arrival: Tensor, has_elevation: Tensor, back: Tensor
) -> tuple[Tensor, Tensor]:
    """As measured, with its origin at the receiver; and the standard deviation of its curvature."""
    longer = torch.maximum(length, _length(back) + _NEAREST_SOURCE)
    azimuth = torch.atan2(arrival[..., 1], arrival[..., 0] + COINCIDENT**2)
    # An upright surface leaves the path's slope as it is.
    elevation = torch.where(
        has_elevation, torch.atan2(arrival[..., 2], _length(arrival[..., :2])), (back[..., 2] / longer).asin()
    )
    # The source lies between a lone scatterer and a mirror image of the anchor.
    scatterer = bounce_distance(longer, direction_from_angles(azimuth, elevation), back)
    least, most = 1 / longer, 1 / scatterer.clamp(min=_NEAREST_SOURCE)
    parts = length, azimuth, elevation, (least + most) / 2, 0 * length
    return torch.stack(torch.broadcast_tensors(*parts), -1), (most - least) / 2 + least / 10


def predict_reflection(
    pose: Tensor, wavefront: Tensor, origin: Tensor, is_direct: Tensor, ends: Ends, zero: Tensor
) -> tuple[Tensor, Tensor]:
    """As ``predict_path``, with five more columns for the wavefront. The departure is that of a single bounce."""

    def parameters(delta: Tensor) -> tuple[Tensor, ...]:
        state = State(pose, wavefront, (("wavefront", SIZE),), delta)
        receiver = state.position + matvec(state.rotation, ends.panel[..., :3])
        back = ends.anchor[..., :3] - receiver
        length, arrival = front_at(state["wavefront"], join([receiver, ends.time[..., None]], -1, 1) - origin)
        # One bounce mirrors the path in the plane halfway between the anchor and its image.
        normal = length[..., None] * arrival - back
        mirrored = 2 * (dot(arrival, normal) / _length(normal) ** 2)[..., None] * normal - arrival
        straight, direct = back / _length(back)[..., None], is_direct[..., None]
        departure, arrival = torch.where(direct, -straight, mirrored), torch.where(direct, straight, arrival)
        parts = [
            torch.where(is_direct, _length(back), length)[..., None],
            matvec(so3.matrix(ends.anchor[..., 3:]).mT, departure),
            matvec(so3.matrix(ends.panel[..., 3:]).mT, matvec(state.rotation.mT, arrival)),
        ]
        return (join(parts, -1, 1),)

    jacobian, expected = linearize(parameters, zero)
    return expected, jacobian
