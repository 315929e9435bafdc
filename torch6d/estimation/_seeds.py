"""Starting poses for the snapshot search, from one link at a time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import cross, diagonal, eye
from torch6d._record import pad_right
from torch6d.estimation._pose_fit import Path
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.radio._geometry import tangent_basis
from torch6d.radio._kinds import COSINES, ELEVATION

_MOST_LINKS = 4
ROLLS, VARIANTS = 8, 8


class SeedLink(NamedTuple):
    """A path from which starts are made."""

    parameters: Tensor
    has_range: Tensor
    has_direction: Tensor  # at the anchor, and at the device
    is_two_sided: Tensor  # whether either may lie behind its array
    anchor: Tensor
    panel: Tensor
    extent: Tensor  # (m), of the site
    is_new: Tensor  # false where it repeats another


# Each field's shape, and its dtype if it holds no floats.
SEED_LINK_KINDS = (
    *(((7,), None), ((), torch.bool), ((2,), torch.bool), ((2,), torch.bool)),
    *(((7,), None), ((7,), None), ((), None), ((), torch.bool)),
)


class Sight(NamedTuple):
    """A panel's position, and the rotations between its frame, one with z towards the anchor, and the world's."""

    position: Tensor
    to_world: Tensor
    from_panel: Tensor


def _lattice(index: Tensor, count: int) -> Tensor:
    z = 1 - (2 * index + 1) / count
    azimuth, flat = index * math.pi * (3 - 5**0.5), (1 - z * z).sqrt()
    return torch.stack([flat * azimuth.cos(), flat * azimuth.sin(), z], -1)


def spread_directions(count: int, like: Tensor) -> Tensor:
    """A Fibonacci lattice."""
    return _lattice(torch.arange(count, dtype=like.dtype, device=like.device), count)


def _about_z(index: Tensor, count: int) -> Tensor:
    return so3.exp(index[..., None] * (2 * math.pi / count) * eye(3, index)[2])


def _frame(direction: Tensor) -> Tensor:
    """A rotation that takes the z axis to ``direction``."""
    first = tangent_basis(direction)[..., 0, :]
    return so3.from_matrix(torch.stack([first, cross(direction, first), direction], -1))


def rolled_frames(direction: Tensor, count: int) -> Tensor:
    """Rotations ``[roll, ...]`` that take the z axis to ``direction``, evenly spread about it."""
    rolls = _about_z(torch.arange(count).to(direction), count)
    return so3.compose(_frame(direction), rolls.view(count, *[1] * (direction.ndim - 1), 4))


def seed_links(paths: Path, is_new: Tensor, *, ranges_are_biased: bool) -> SeedLink:
    """``[snapshot, seed, option]``: of paths ``[snapshot, link, option]``, those that measure most."""
    weights = diagonal(paths.information)
    has_range = (weights[..., 0] > 0) & (not ranges_are_biased)
    has_direction = (weights[..., 1:].unflatten(-1, (2, 3)).sum(-1) > 0) & (paths.kind != ELEVATION)
    richness = has_range + 2 * has_direction.sum(-1) + (weights.sum(-1) > 0)
    merit = richness.to(weights.dtype)
    if (
        weights.shape[1] > _MOST_LINKS
    ):  # of equals, the strongest: they are near, and the least likely to be blocked
        total = weights[..., 0]
        merit = merit + total / (2 * total.amax(1, keepdim=True)).clamp(min=1e-30)
    best = merit.argsort(dim=1, descending=True, stable=True)[:, :_MOST_LINKS]
    places = paths.anchor[..., :3]
    extent = (places.amax(1) - places.amin(1)).norm(dim=-1).clamp(min=5)

    def of_best(value: Tensor) -> Tensor:
        return torch.take_along_dim(value, pad_right(best, value.ndim - 3), 1)

    # An empty link would seed at random.
    is_heard = of_best(richness) > 0
    is_new = (is_heard | (torch.arange(best.shape[1], device=best.device) == 0)[:, None]) & is_new[:, None]
    best = torch.where(is_heard, best, best[:, :1])
    own = paths.parameters, has_range, has_direction, paths.kind == COSINES
    ends = paths.anchor[:, :, None], paths.panel[:, :, None]
    return SeedLink._make([*map(of_best, (*own, *ends)), extent[:, None, None].expand(best.shape), is_new])


def _flips(variant: Tensor) -> Tensor:
    """``[..., 2]``: whether a variant takes the departure, and the arrival, from behind its array."""
    return torch.stack([variant % 2 == 1, variant % 4 >= 2], -1)


def is_distinct(link: SeedLink, variant: Tensor) -> Tensor:
    """Whether no earlier variant, and no earlier link, gives the same start."""
    is_complete = link.has_range & link.has_direction.all(-1)
    is_a_side = (variant < 4) & (link.is_two_sided | ~_flips(variant)).all(-1)
    return link.is_new & (is_a_side | ~is_complete)


def line_of_sight(link: SeedLink, variant: Tensor) -> Sight:
    """A link's range and departure give a position, and its arrival the orientation up to a roll about the line.

    What the link does not measure takes another value in each variant.
    """
    guessed = link.extent * (0.4 + 1.1 * (variant / 4).floor())
    distance = torch.where(link.has_range, link.parameters[..., 0].clamp(min=0.1), guessed)
    flips = (link.is_two_sided & _flips(variant))[..., None]
    vectors = link.parameters[..., 1:].unflatten(-1, (2, 3)) * (1 - 2 * flips * eye(3, variant)[0])
    guesses = _lattice(torch.stack([variant, 3 * variant % VARIANTS], -1), VARIANTS)
    departure, arrival = torch.where(link.has_direction[..., None], vectors, guesses).unbind(-2)
    outward = so3.rotate(link.anchor[..., 3:], departure)
    position = link.anchor[..., :3] + distance[..., None] * outward
    return Sight(position, _frame(-outward), so3.inverse(_frame(arrival)))


def rolled_pose(sight: Sight, panel: Tensor, roll: Tensor) -> Tensor:
    """The device's pose at one of ``ROLLS`` turns about the line of sight."""
    rotation = so3.compose(so3.compose(sight.to_world, _about_z(roll, ROLLS)), sight.from_panel)
    return se3.compose(se3.assemble(sight.position, rotation), se3.inverse(panel))


def level(poses: Tensor, height: Tensor | float | None) -> Tensor:
    """With the same heading, but no roll or pitch, and at the given height if there is one."""
    yaw = so3.to_euler(poses[..., 3:]) * eye(3, poses)[0]
    position = (
        poses[..., :3] if height is None else torch.cat([poses[..., :2], poses[..., :1] * 0 + height], -1)
    )
    return se3.assemble(position, so3.from_euler(yaw))
