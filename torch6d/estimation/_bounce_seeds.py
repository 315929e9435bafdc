"""Starting poses and scatterers for the snapshot search on reflections, in closed form."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch6d._linalg import cross, dot, eye, join, matvec, outer
from torch6d._record import pad_right
from torch6d.estimation._bounce_fit import Evidence, rows_of
from torch6d.estimation._pose_fit import damped_step
from torch6d.estimation._seeds import rolled_frames, spread_directions
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.radio._geometry import tangent_basis
from torch6d.radio._kinds import COSINES
from torch6d.radio._residuals import is_clearly_longer

# Triangles are drawn on this many links, from the shortest candidates to the most precise ones.
_MOST_LINKS, _MOST_DIRECT, _MOST_BOUNCES = 4, 3, 6
_SHORTEST_LEG_M, _LONGEST_LEG_M = 0.05, 1e4
# Noise can open the triangle of a distant scatterer by about this much (rad).
_OPEN_ANGLE = 0.1
_YAWS, _AXES, _ROLLS = 72, 96, 16
_BEST_ROTATIONS = 6


class Seeds(NamedTuple):
    snapshot: Tensor  # [n], whose seed it is
    pose: Tensor  # [n, 7]
    bias: Tensor  # [n]


def _readings(paths: Evidence) -> tuple[Tensor, Tensor, Tensor]:
    """Departures in the world and arrivals in the body, ``[n, link, candidate, side, 3]``, and which sides exist.

    Cosines can be read on either side of each array, which makes four sides; other directions have one.
    """
    mirrored = (paths.kind == COSINES) & (paths.rank > 0)[..., None]
    flips = torch.tensor([[0, 0], [1, 0], [0, 1], [1, 1]], dtype=torch.bool, device=mirrored.device)
    flips = flips[: 4 if mirrored.any() else 1]
    vectors = paths.parameters[..., None, 1:].unflatten(-1, (2, 3))
    departure, arrival = (vectors * (1 - 2 * flips[..., None] * eye(3, vectors)[0])).unbind(-2)
    return (
        so3.rotate(paths.anchor[..., None, 3:], departure),
        so3.rotate(paths.panel[..., None, 3:], arrival),
        (mirrored[..., None, :] | ~flips).all(-1),
    )


def triangulate(paths: Evidence, pose: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """For each side, the point ``[n, link, candidate, side, 3]`` where a path's rays meet, and their miss (m)."""
    out, arrival, exists = _readings(paths)
    device = se3.compose(pose[:, None, None], paths.panel)[..., None, :3]
    back, offset = so3.rotate(pose[:, None, None, None, 3:], arrival), device - paths.anchor[..., None, :3]
    ranged = (paths.range_weight > 0).to(pose)[..., None, None]
    length = (paths.parameters[..., :1] - pad_right(bias, 3))[..., None] * ranged
    # The two legs close the triangle, and add up to the range.
    rows = join([torch.stack([out, -back], -1), ranged[..., None].expand(-1, -1, -1, 1, 1, 2)], -2, 2)
    target = join([offset, length], -1, 1)
    legs = damped_step(rows.mT @ rows, matvec(rows.mT, target), pose.new_tensor(1e-6), (2,))
    legs = legs.clamp(_SHORTEST_LEG_M, _LONGEST_LEG_M)
    ends = paths.anchor[..., None, :3] + legs[..., :1] * out, device + legs[..., 1:] * back
    # A point off its ray costs the shorter leg the larger angle.
    points = torch.lerp(*ends, legs[..., :1].square() / dot(legs, legs)[..., None])
    return points, torch.where(exists, (matvec(rows, legs) - target).norm(dim=-1), torch.inf)


def _frame(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The rotation that takes x to ``first`` and y towards ``second``, and the angle between those."""
    normal, cosine = cross(first, second), dot(first, second)
    sine = normal.norm(dim=-1)
    normal = torch.where(sine[..., None] > 1e-9, normalize(normal, dim=-1), tangent_basis(first)[..., 1, :])
    return so3.from_matrix(torch.stack([first, cross(normal, first), normal], -1)), torch.atan2(sine, cosine)


def _among_first(key: Tensor, count: int) -> Tensor:
    return key.argsort(dim=-1, stable=True).argsort(dim=-1) < count


def triangle_seeds(paths: Evidence, *, ranges_are_biased: bool) -> Seeds:
    """A pose for each pair of paths on a link, taken as the direct one and a bounce, and each reading of them.

    Anchor, device and scatterer make a triangle. The two arrays measure two of its angles, its plane fixes the
    orientation, and the bounce's extra length gives its size.
    """
    out, arrival, exists = _readings(paths)
    usable, ranges, weight = paths.bounce_dof > 0, paths.parameters[..., 0], paths.range_weight
    links = _among_first(-usable.sum(-1), _MOST_LINKS)[..., None]
    direct = usable & links & _among_first(torch.where(usable, ranges, torch.inf), _MOST_DIRECT)
    precision = paths.root[..., 1:, :].square().sum((-2, -1))
    bounced = usable & _among_first(-precision * usable, _MOST_BOUNCES)
    backwards = is_clearly_longer(
        ranges[..., None], weight[..., None], ranges[..., None, :], weight[..., None, :]
    )
    pairs = outer(direct, bounced) & ~backwards & (eye(usable.shape[-1], ranges) == 0)
    snapshot, link, first, second = pairs.nonzero().unbind(-1)
    sides = outer(exists[snapshot, link, first], exists[snapshot, link, second])
    pair, first_side, second_side = sides.nonzero().unbind(-1)
    snapshot, link = snapshot[pair], link[pair]
    line, bounce = (snapshot, link, first[pair], first_side), (snapshot, link, second[pair], second_side)

    at_anchor, anchor_angle = _frame(out[line], out[bounce])
    at_device, device_angle = _frame(arrival[line], arrival[bounce])
    # The device looks back along the line of sight, and sees the scatterer on the same side of it.
    rotation = so3.compose(so3.compose(at_anchor, eye(4, out)[1]), so3.inverse(at_device))
    distance = ranges[line[:3]]
    if ranges_are_biased:
        extra = 2 * (anchor_angle / 2).sin() * (device_angle / 2).sin()
        distance = (
            (ranges[bounce[:3]] - distance) * ((anchor_angle + device_angle) / 2).cos() / (extra + 1e-12)
        )
    distance = distance.clamp(_SHORTEST_LEG_M, _LONGEST_LEG_M)
    anchor, panel = paths.anchor[snapshot, link, 0, :3], paths.panel[snapshot, link, 0, :3]
    position = anchor + distance[:, None] * out[line] - so3.rotate(rotation, panel)
    seeds = Seeds(
        snapshot, se3.assemble(position, rotation), (ranges[line[:3]] - distance) * ranges_are_biased
    )
    return rows_of(seeds, anchor_angle + device_angle < math.pi + _OPEN_ANGLE)


def _rotations(planar: bool, like: Tensor) -> Tensor:
    if planar:
        return rolled_frames(eye(3, like)[2], _YAWS)
    return rolled_frames(spread_directions(_AXES, like), _ROLLS).flatten(0, 1)


def rotation_seeds(paths: Evidence, free: Tensor, *, planar: bool) -> Seeds:
    """The best poses on a grid of orientations, where there are bounces enough to do without a direct path.

    Given the orientation, a bounce is linear in the position ``p`` and the clock bias ``b``:
    ``p − anchor + (range − b)·arrival`` is parallel to ``departure + arrival``. All paths are read on like sides.
    """
    usable = (paths.bounce_dof > 0) & (paths.range_weight > 0)
    out, arrival, exists = _readings(paths)
    enough = (paths.bounce_dof * usable).sum((1, 2)) >= free.sum()
    snapshot, side = (enough[:, None] & (exists & usable[..., None]).any(1).any(1)).nonzero().unbind(-1)
    side = torch.where(exists[snapshot, :, :, side], pad_right(side, 2), 0)
    out, arrival = (
        torch.take_along_dim(vectors[snapshot], pad_right(side, 2), -2)[:, None, :, :, 0]
        for vectors in (out, arrival)
    )
    paths, rotations = rows_of(paths, snapshot), _rotations(planar, out)
    origin, shortest = paths.anchor[:, :1, :, :3], _shortest(paths) * free[6]
    anchor, panel = (paths.anchor[..., :3] - origin)[:, None], paths.panel[:, None, ..., :3]
    ranges = (paths.parameters[..., :1] - pad_right(shortest, 3))[:, None]
    weight = usable[snapshot][:, None, :, :, None]

    def solve(turns: Tensor) -> tuple[Tensor, Tensor]:
        turns = turns[:, None, None]
        back, base = so3.rotate(turns, arrival), anchor - so3.rotate(turns, panel)
        along = normalize(out + back, dim=-1)
        across = (eye(3, out) - outer(along, along)) * weight[..., None]
        columns = across @ join(
            [eye(3, out), -free[6] * back[..., None], (base - ranges * back)[..., None]], -1, 2
        )
        gram = columns.flatten(2, 4).mT @ columns.flatten(2, 4)
        state = damped_step(gram[..., :4, :4], gram[..., :4, 4], out.new_tensor(1e-9), (4,))
        position, length = state[..., None, None, :3], ranges - pad_right(state[..., 3], 3)
        reach = position - base + length * back
        leg = dot(reach, along)[..., None] / (out + back).norm(dim=-1, keepdim=True).clamp(min=1e-6)
        miss = reach - leg.clamp(min=0).minimum(length.clamp(min=0)) * (out + back)
        return state, (miss.square() / (length.square() + 1) * weight).sum((2, 3, 4))

    states, misses = (torch.cat(parts, 1) for parts in zip(*map(solve, rotations.split(128)), strict=True))
    best = misses.topk(_BEST_ROTATIONS, largest=False).indices
    states = torch.take_along_dim(states, best[..., None], 1)
    pose = se3.assemble(states[..., :3] + origin[:, 0], rotations[best])
    bias = states[..., 3] + shortest[:, None]
    return Seeds(snapshot.repeat_interleave(_BEST_ROTATIONS), pose.flatten(0, 1), bias.flatten())


def _shortest(paths: Evidence) -> Tensor:
    return torch.where(paths.range_weight > 0, paths.parameters[..., 0], torch.inf).amin((1, 2))
