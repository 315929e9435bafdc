"""Starting poses for the snapshot search, from one link at a time."""

import math

import torch
from torch import Tensor

from torch6d._linalg import cross, diagonal, eye
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.radio._geometry import tangent_basis
from torch6d.radio._kinds import COSINES, ELEVATION
from torch6d.radio._residuals import Paths

_MOST_LINKS = 4
ROLLS = 8


def spread_directions(count: int, like: Tensor) -> Tensor:
    """A Fibonacci lattice."""
    index = torch.arange(count, dtype=like.dtype, device=like.device)
    z = 1 - (2 * index + 1) / count
    azimuth, flat = index * math.pi * (3 - 5**0.5), (1 - z * z).sqrt()
    return torch.stack([flat * azimuth.cos(), flat * azimuth.sin(), z], -1)


def _frame(direction: Tensor) -> Tensor:
    """A rotation that takes the z axis to ``direction``."""
    first = tangent_basis(direction)[..., 0, :]
    return so3.from_matrix(torch.stack([first, cross(direction, first), direction], -1))


def rolled_frames(direction: Tensor, count: int) -> Tensor:
    """Rotations ``[roll, ...]`` that take the z axis to ``direction``, evenly spread about it."""
    rolls = so3.exp(torch.arange(count).to(direction)[:, None] * (2 * math.pi / count) * eye(3, direction)[2])
    return so3.compose(_frame(direction), rolls.view(count, *[1] * (direction.ndim - 1), 4))


def seed_poses(paths: Paths, *, ranges_are_biased: bool) -> Tensor:
    """``[roll, start, batch, 7]`` for paths ``[batch, link, 1]``.

    A link's range and departure give a position, and its arrival fixes the orientation up to a roll about
    the line of sight. What the link does not measure is tried at several values.
    """
    weights, like = diagonal(paths.information)[..., 0, :], paths.parameters
    has_range = (weights[..., 0] > 0) & (not ranges_are_biased)
    has_direction = (weights[..., 1:].unflatten(-1, (2, 3)).sum(-1) > 0) & (
        paths.kind[..., 0, :] != ELEVATION
    )
    richness = has_range + 2 * has_direction.sum(-1) + (weights.sum(-1) > 0)
    best = richness.argsort(dim=-1, descending=True, stable=True)[:, :_MOST_LINKS]
    best = torch.where(richness.gather(-1, best) > 0, best, best[:, :1])  # an empty link would seed at random

    def of_best(value: Tensor) -> Tensor:
        """``[link, batch, ...]``."""
        return value[torch.arange(len(best), device=best.device), best.T]

    has_range, has_direction, parameters = (
        of_best(has_range),
        of_best(has_direction),
        of_best(like[..., 0, :]),
    )
    anchor, panel = of_best(paths.anchor), of_best(paths.panel)
    mirrored = of_best(paths.kind[..., 0, :]) == COSINES
    complete = bool(((has_range & has_direction.all(-1)) | (of_best(richness) == 0)).all())
    count = (4 if mirrored.any() else 1) if complete else 8
    variant = torch.arange(count, device=like.device)[:, None, None]

    extent = (paths.anchor[..., :3].amax(-2) - paths.anchor[..., :3].amin(-2)).norm(dim=-1).clamp(min=5)
    distance = torch.where(
        has_range, parameters[..., 0].clamp(min=0.1), extent * (0.4 + 1.1 * (variant // 4))
    )
    ends, guesses = [], spread_directions(count, like)
    for end in range(2):
        flip = mirrored[..., end] & ((variant >> end) % 2 == 1)
        vector = parameters[..., 1 + 3 * end : 4 + 3 * end] * (1 - 2 * flip[..., None] * eye(3, like)[0])
        ends.append(
            torch.where(has_direction[..., end, None], vector, guesses[variant * (1 + 2 * end) % count])
        )

    outward = so3.rotate(anchor[..., 3:], ends[0])
    rotation = so3.compose(rolled_frames(-outward, ROLLS), so3.inverse(_frame(ends[1])))
    panel_pose = se3.assemble(anchor[..., :3] + distance[..., None] * outward, rotation)
    return se3.compose(panel_pose, se3.inverse(panel)).flatten(1, 2)


def level(poses: Tensor, height: float | None) -> Tensor:
    """With the same heading, but no roll or pitch, and at the given height if there is one."""
    yaw = so3.to_euler(poses[..., 3:]) * eye(3, poses)[0]
    position = (
        poses[..., :3] if height is None else torch.cat([poses[..., :2], poses[..., :1] * 0 + height], -1)
    )
    return se3.assemble(position, so3.from_euler(yaw))
