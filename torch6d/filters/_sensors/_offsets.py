"""The extra states that shift what a link measures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch6d._engine import Index, Rows, View
from torch6d._linalg import block_matrix, cross, eye, join
from torch6d.filters._belief import Belief
from torch6d.filters._core._gaussian import Gaussian
from torch6d.lie import _so3 as so3
from torch6d.radio._residuals import POLE_GUARD

# Each state's size: its own, and that for each link.
STATES = {
    "clock": (2, 0),
    "range_bias": (0, 1),
    "range_error": (0, 1),
    "range_scale": (1, 0),
    "angle_error": (0, 4),
}


def places_in(belief: Belief, links: int) -> dict[str, int]:
    """Where each starts in the joint state, or 0."""
    for name, (own, each) in STATES.items():
        belief._require_size(name, own + each * links)
    return {name: belief.states[name].start if name in belief.states else 0 for name in STATES}


@dataclass(frozen=True)
class Offsets:
    """A link sees the sum of what adds to its range, and perhaps the scale and its four angles' errors."""

    has_scale: bool
    has_angles: bool

    @property
    def size(self) -> int:
        return 1 + self.has_scale + 4 * self.has_angles

    def select(self, axis: Tensor, link: Tensor, places: Sequence[Any]) -> Tensor:
        """``[..., size]``: whether this axis of the joint state is part of each of the link's offsets."""
        clock, bias, error, scale, angles = (torch.zeros_like(link) + place for place in places)

        def is_at(place: Tensor, shift: Any) -> Tensor:
            return (place > 0) & (axis == place + shift)

        found = [
            is_at(clock, 0) | is_at(bias, link) | is_at(error, link),
            *[is_at(scale, 0)] * self.has_scale,
        ]
        return torch.stack(found + [is_at(angles, 4 * link + k) for k in range(4 * self.has_angles)], -1)

    def mark(
        self,
        belief: Gaussian,
        link: View,
        places: Sequence[View],
        selectors: Sequence[Rows],
        involved: Rows,
        stop: Index | None = None,
    ) -> None:
        """``select`` in a kernel, on the extra states before ``stop``; those in any offset are ``involved``."""

        def selected(*arguments: Any) -> tuple[Any, Tensor]:
            found = self.select(*arguments)
            return found.unbind(), found.any()

        p = belief.program
        for j in belief.extras(stop):
            p.call(selected, p.number(j), link, places, into=([each[j] for each in selectors], involved[j]))

    def apply(self, expected: Tensor, geometry: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """A path's parameters with these offsets, and their Jacobian by the pose's error and the offsets."""
        axes, distance, directions = eye(7, expected), expected[..., :1], expected[..., 1:]
        stretch = 1 + values[..., 1:2] if self.has_scale else torch.ones_like(distance)
        columns = [geometry * (1 + (stretch - 1) * axes[0])[..., None], axes[:, :1]]
        if self.has_scale:
            columns.append((distance * axes[0])[..., None])
        if self.has_angles:  # arcs to the east and the north, at departure and at arrival
            ends, errors = directions.unflatten(-1, (2, 3)), values[..., -4:].unflatten(-1, (2, 2))
            east = cross(axes[2, :3], ends)
            east = east * (east.square().sum(-1, keepdim=True) + POLE_GUARD).rsqrt()
            arcs = torch.stack([east, cross(ends, east)], -1)
            directions = so3.normalize(ends + (arcs * errors[..., None, :]).sum(-1)).flatten(-2)
            columns += [axes[:, 1 + 3 * end : 4 + 3 * end] @ arcs[..., end, :, :] for end in range(2)]
        return join([distance * stretch + values[..., :1], directions], -1, 1), block_matrix([columns])
