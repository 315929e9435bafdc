"""From poses to the channel parameters of a direct path: range, departure vector, arrival vector."""

from typing import NamedTuple

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import broadcast_batches, check_real, checking_values, require_pose
from torch6d._engine import batched
from torch6d._linalg import cross, dot, eye, outer
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import plain_pose

RANGE, DEPARTURE, ARRIVAL = slice(0, 1), slice(1, 4), slice(4, 7)
# Closer than this (m) a link has no direction, and so carries no information.
COINCIDENT = 1e-6


class Link(NamedTuple):
    parameters: Tensor  # [..., 7]
    device_to_anchor: Tensor  # [..., 4]
    apart: Tensor  # [...], false where the device sits on the anchor and the parameters are stand-ins


def link(device: Tensor, anchor: Tensor) -> Link:
    seen = se3.between(anchor, device)
    offset, rotation = seen[..., :3], seen[..., 3:]
    apart = ~(dot(offset, offset) < COINCIDENT**2)
    offset = torch.where(apart[..., None], offset, eye(3, offset)[0])
    distance = dot(offset, offset).sqrt()[..., None]
    departure = offset / distance
    arrival = -so3.rotate(so3.inverse(rotation), departure)
    return Link(torch.cat([distance, departure, arrival], -1), rotation, apart)


def link_jacobian(path: Link) -> Tensor:
    """The derivative ``[..., 7, 6]`` of the parameters by the device's body-frame error."""
    distance, arrival = path.parameters[..., RANGE, None], path.parameters[..., ARRIVAL]
    across = (eye(3, arrival) - outer(arrival, arrival)) / distance
    by_translation = [-arrival[..., None, :], so3.matrix(path.device_to_anchor) @ across, -across]
    by_rotation = torch.nn.functional.pad(so3.hat(arrival), (0, 0, 4, 0))
    jacobian = torch.cat([torch.cat(by_translation, -2), by_rotation], -1)
    return jacobian * path.apart[..., None, None]


@batched(1, 1)
def links_between(device: Tensor, anchor: Tensor) -> Link:
    """``link``, for many poses whose quaternions need not be exactly of unit length."""
    return link(se3.normalize(device), se3.normalize(anchor))


@batched(1, 1, 0)
def link_jacobians(*path: Tensor) -> Tensor:
    """``link_jacobian``, for the fields of many links."""
    return link_jacobian(Link(*path))


def anchor_links(pose: pp.LieTensor, anchor_poses: pp.LieTensor) -> Link:
    """Checked links from a pose ``[...]`` to anchors ``[..., anchor]``."""
    device, anchors = plain_pose("pose", pose), plain_pose("anchor_poses", anchor_poses)
    broadcast_batches({"pose": device.shape[:-1], "anchor_poses": anchors.shape[:-2]})
    if checking_values():
        require_pose("pose", device)
        require_pose("anchor_poses", anchors)
    return links_between(device[..., None, :], anchors.to(device))


def channel_parameters(pose: pp.LieTensor, anchor_poses: pp.LieTensor) -> Tensor:
    """``[..., anchor, 7]``: range (m), departure vector and arrival vector of each direct path.

    Each vector lies in its own array's frame and points at the other end. All seven are zero where the
    device sits on the anchor.
    """
    path = anchor_links(pose, anchor_poses)
    return path.parameters * path.apart[..., None]


def direction_from_angles(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Unit vectors ``[..., 3]``; azimuth (rad) from +x towards +y, elevation up from the x-y plane."""
    flat = elevation.cos()
    parts = flat * azimuth.cos(), flat * azimuth.sin(), elevation.sin()
    return torch.stack(torch.broadcast_tensors(*parts), -1)


def angles_from_direction(direction: Tensor) -> tuple[Tensor, Tensor]:
    """Azimuth and elevation ``[...]`` (rad) of vectors ``[..., 3]``."""
    x, y, z = check_real("direction", direction, 3).unbind(-1)
    return torch.atan2(y, x), torch.atan2(z, torch.hypot(x, y))


def tangent_basis(direction: Tensor) -> Tensor:
    """Two orthonormal rows ``[..., 2, 3]`` that span the sphere's tangent plane at a unit vector."""
    axes = eye(3, check_real("direction", direction, 3))
    helper = torch.where(direction[..., 2:].abs() < 0.9, axes[2], axes[0])
    first = torch.nn.functional.normalize(cross(helper, direction), dim=-1)
    return torch.stack([first, cross(direction, first)], -2)
