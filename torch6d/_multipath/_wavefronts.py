"""A reflection as a spherical wavefront, and what a path would measure under each label.

A wavefront has five numbers at a fixed origin, where and when it was first heard: the path's length, the
azimuth and elevation that it comes from, its curvature, and the rate at which a moving reflector lengthens
it. That is exact behind any number of plane mirrors, and behind a point scatterer.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import dot, eye, outer
from torch6d._multipath._paths import Path
from torch6d._record import pad_right
from torch6d.lie import _so3 as so3
from torch6d.radio import angles_from_direction, direction_from_angles
from torch6d.radio._geometry import COINCIDENT

# What a path may be: the direct one, a known wavefront, or a new one that has bounced once or anyhow.
DIRECT, KNOWN, SINGLE, STRAY = range(4)
SIZE = 5
# The columns of a path's Jacobian are position, turn, clock and wavefront.
COLUMNS, CLOCK, WAVEFRONT = 7 + SIZE, 6, slice(7, 7 + SIZE)
# A new wavefront's source is taken to lie at least this far (m) from the receiver.
_NEAREST_SOURCE = 1.0


class Device(NamedTuple):
    """For each of ``[n]`` hypotheses."""

    position: Tensor
    rotation: Tensor  # [n, 3, 3], body to world
    by_turn: Tensor  # [n, 3, 3], the body-frame rotation for a change in the state's turn
    clock: Tensor  # m

    def take(self, rows: Tensor) -> "Device":
        return Device(*(part[rows] for part in self))

    def receiver(self, path: Path) -> Tensor:
        return self.position + self.rotation @ path.panel

    def event(self, path: Path) -> Tensor:
        """``[n, 4]``: where and when the path is received."""
        return torch.nn.functional.pad(self.receiver(path), (0, 1), value=path.time)


class Front(NamedTuple):
    """A wavefront where it meets the receiver."""

    length: Tensor
    arrival: Tensor  # a unit vector in the world
    spread: Tensor  # the distance to the source, relative to that from the origin


def front_at(wavefront: Tensor, offset: Tensor) -> Front:
    """At ``offset`` ``[..., 4]`` from the origin in space and time, in a form that holds for a flat wavefront too."""
    length, azimuth, elevation, curvature, rate = wavefront.unbind(-1)
    length, offset = length + rate * offset[..., 3], offset[..., :3]
    first = direction_from_angles(azimuth, elevation)
    towards = first - curvature[..., None] * offset
    spread = towards.norm(dim=-1).clamp(min=COINCIDENT)
    return Front(length - dot(first + towards, offset) / (spread + 1), towards / spread[..., None], spread)


def _wavefront(length: Tensor, arrival: Tensor, curvature: Tensor) -> Tensor:
    return torch.stack([length, *angles_from_direction(arrival), curvature, 0 * length], -1)


def _direct_wavefront(path: Path, receiver: Tensor) -> Tensor:
    """With its origin at the receiver."""
    back = path.anchor - receiver
    distance = back.norm(dim=-1).clamp(min=COINCIDENT)
    return _wavefront(distance, back, 1 / distance)


def new_wavefront(path: Path, device: Device) -> tuple[Tensor, Tensor]:
    """As measured, with its origin at the receiver, and the standard deviation of its curvature."""
    back = path.anchor - device.receiver(path)
    distance, arrival = back.norm(dim=-1), device.rotation @ path.frames[1, 0]
    length = path.targets[0] - device.clock
    longer = torch.maximum(length, distance + _NEAREST_SOURCE)
    if not path.has_arrival_elevation:  # an upright surface leaves the path's slope as it is
        rise = (back[:, 2] / longer)[:, None]
        level = torch.nn.functional.normalize(arrival[:, :2], dim=-1, eps=COINCIDENT)
        arrival = torch.cat([level * (1 - rise**2).sqrt(), rise], -1)
    # The source lies between a lone scatterer and a mirror image of the anchor.
    scatterer = (longer**2 - distance**2) / 2 / (longer - dot(back, arrival))
    least, most = 1 / longer, 1 / scatterer.clamp(min=_NEAREST_SOURCE)
    return _wavefront(length, arrival, (least + most) / 2), (most - least) / 2 + least / 10


def linearize(
    path: Path, device: Device, kind: Tensor, wavefront: Tensor, origin: Tensor, departure: Tensor
) -> tuple[Tensor, Tensor]:
    """The whitened residual ``[n, rank]``, and the prediction's Jacobian ``[n, rank, 12]``.

    Geometry gives the departure of a ``DIRECT`` or ``SINGLE`` path; for the others ``departure`` is taken.
    """
    is_direct, columns, event = pad_right(kind == DIRECT, 1), eye(COLUMNS, origin), device.event(path)
    receiver = event[:, :3]
    wavefront = torch.where(is_direct, _direct_wavefront(path, receiver), wavefront)
    offset = torch.where(is_direct, 0.0, event - origin)
    length, arrival, spread = front_at(wavefront, offset)
    offset, age = offset[:, :3], offset[:, 3:]

    # Each d_x is the Jacobian of x.
    d_rotation = device.by_turn @ columns[3:6]
    d_receiver = columns[:3] - device.rotation @ so3.hat(path.panel) @ d_rotation
    d_origin_length, d_azimuth, d_elevation, d_curvature, d_rate = columns[WAVEFRONT, None] * ~is_direct
    _, azimuth, elevation, curvature, rate = wavefront.unbind(-1)
    east = direction_from_angles(azimuth + torch.pi / 2, 0 * azimuth) * elevation.cos()[:, None]
    north = direction_from_angles(azimuth, elevation + torch.pi / 2)
    d_first = outer(east, d_azimuth) + outer(north, d_elevation)
    d_towards = d_first - pad_right(curvature, 2) * d_receiver - outer(offset, d_curvature)
    d_arrival = (eye(3, origin) - outer(arrival, arrival)) @ d_towards / pad_right(spread, 2)
    gained = length - wavefront[:, 0] - rate * age[:, 0]
    by_curvature = (dot(offset, offset) + gained * dot(arrival, offset)) / (spread + 1)
    d_length = (d_origin_length + age * d_rate + by_curvature[:, None] * d_curvature)[:, None]
    d_length = d_length - arrival[:, None] @ d_receiver - (offset / spread[:, None])[:, None] @ d_first

    # One bounce mirrors the path in the plane halfway between the anchor and its image.
    normal = receiver + length[:, None] * arrival - path.anchor
    d_normal = d_receiver + arrival[..., None] * d_length + pad_right(length, 2) * d_arrival
    scale = pad_right(2 * (kind == SINGLE) / dot(normal, normal).clamp(min=COINCIDENT), 2)
    share = scale * pad_right(dot(arrival, normal), 2)
    d_share = scale * (normal[:, None] @ d_arrival + (arrival[:, None] - share * normal[:, None]) @ d_normal)
    is_geometric = is_direct | pad_right(kind == SINGLE, 1)
    departure = torch.where(is_geometric, share[:, 0] * normal - arrival, departure)
    d_departure = (normal[..., None] * d_share + share * d_normal - d_arrival) * is_geometric[..., None]

    in_body = (arrival[:, None] @ device.rotation)[:, 0]
    d_in_body = device.rotation.mT @ d_arrival + so3.hat(in_body) @ d_rotation
    angles, slopes = path.angles(torch.stack([departure, in_body], 1))
    predicted = torch.cat([(length + device.clock)[:, None], angles.flatten(1)], -1)
    jacobian = torch.cat([d_length + columns[CLOCK], slopes[:, 0] @ d_departure, slopes[:, 1] @ d_in_body], 1)
    return (path.targets - predicted) @ path.whitener.mT, path.whitener @ jacobian
