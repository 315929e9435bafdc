"""What an array of any layout measures of a direction, and which other directions give the same response."""

import math
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from torch6d.estimation._seeds import spread_directions
from torch6d.radio._beams import phasor
from torch6d.radio._geometry import tangent_basis

# An array is flat along an axis if its phases spread by less than this (rad), as rounded positions make them.
_FLAT = 0.03
_ASKEW = 0.01  # rad
_OVERSAMPLING, _MOST_DIRECTIONS = 2, 100_000
_MOST_ALIASES = 2  # on either side, along each axis


def _spanned_axes(phases: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows that span the elements, and the others; the frame's own axes where those serve."""
    axes = torch.eye(3, dtype=phases.dtype)
    values, vectors = torch.linalg.eigh(phases.T @ phases / len(phases))
    spans = phases.square().mean(0) > _FLAT**2
    if spans.sum() != (values > _FLAT**2).sum():
        axes, spans = vectors.T, values > _FLAT**2
    return axes[spans], axes[~spans]


def _period(phases: Tensor) -> float:
    """Of the response in one cosine, if the elements lie on a lattice along its axis."""
    steps = phases.sort().values.diff()
    if not (steps > _FLAT).any():
        return math.inf
    counts = (phases - phases.min()) / steps[steps > _FLAT].min()
    if (counts - counts.round()).abs().max() > 0.02:
        return math.inf
    return float(2 * math.pi * counts.round().max() / (phases.max() - phases.min()))


class Aperture:
    """A direction is held as its cosines along the axes that the elements span: none, one, two or all three.

    Fewer than three may leave the unit disc, so that a fit can pass through end-fire.
    """

    def __init__(self, elements: Tensor, wavelength: float) -> None:
        phases = elements.detach().cpu().double() * (2 * math.pi / wavelength)
        phases = phases - phases.mean(0)
        self.axes, self._others = _spanned_axes(phases)
        self.phases = phases @ self.axes.T  # [element, axis]
        self.spread = self.phases.square().mean(0).sqrt()  # [axis], rad for a cosine of 1
        self.rank = len(self.axes)
        self.freedoms = min(self.rank, 2)
        self._periods = [_period(column) for column in self.phases.T] if self.rank < 3 else []

    @cached_property
    def front(self) -> Tensor:
        """A flat array's normal: towards +x, or else up, or else towards +y. A line's is also level."""
        normal = tangent_basis(self.axes[0])[0] if self.rank == 1 else self._others[0]
        return normal * next(value for value in normal[[0, 2, 1]] if value.abs() > 1e-6).sign()

    @property
    def has_sides(self) -> bool:
        """Whether a direction and its mirror image look alike. An upright line measures no azimuth at all."""
        return self.rank == 2 or (self.rank == 1 and not self.is_upright)

    @property
    def is_upright(self) -> bool:
        return self.rank == 1 and float(self.axes[0, :2].norm()) < _ASKEW

    @property
    def is_slanted(self) -> bool:
        """A line that is neither level nor upright measures neither an azimuth nor an elevation."""
        return self.rank == 1 and not self.is_upright and float(self.axes[0, 2].abs()) > _ASKEW

    def directions(self, cosines: Tensor, side: Tensor | float = 1.0) -> Tensor:
        """Unit vectors ``[..., 3]``, in front for a ``side`` of 1 and behind for −1."""
        size = cosines.norm(dim=-1, keepdim=True)
        if self.rank == 3:
            return cosines / size @ self.axes
        depth = (1 - size.square()).clamp(min=0).sqrt()
        return cosines / size.clamp(min=1) @ self.axes + side * depth * self.front

    def response(self, cosines: Tensor) -> Tensor:
        """``[..., element]``."""
        return phasor(cosines @ self.phases.T)

    def tangents(self, cosines: Tensor) -> Tensor:
        """``[path, freedom, axis]``, the ways in which the cosines can move."""
        if self.rank == 3:
            return tangent_basis(cosines)
        return torch.eye(self.rank, dtype=cosines.dtype).expand(len(cosines), -1, -1)

    def response_and_slopes(self, cosines: Tensor) -> Tensor:
        """``[path, 1 + freedom, element]``."""
        response = self.response(cosines)[:, None]
        return torch.cat([response, response * 1j * (self.tangents(cosines) @ self.phases.T)], 1)

    def moved(self, cosines: Tensor, step: Tensor) -> Tensor:
        if self.rank < 3:
            return cosines + step
        return torch.nn.functional.normalize(cosines + (step[:, None] @ self.tangents(cosines))[:, 0], dim=-1)

    def grid(self) -> Tensor:
        """Cosines ``[cell, axis]`` that sample every beam."""
        if self.rank == 0:
            return self.phases.new_zeros(1, 0)
        # The beamwidth of a uniform array whose phases spread as much.
        steps = (math.pi / 3**0.5 / _OVERSAMPLING / self.spread).clamp(max=0.4)
        cells = float(4 * math.pi / steps.min() ** 2 if self.rank == 3 else (2 / steps).prod())
        if cells > _MOST_DIRECTIONS:
            raise ValueError("an array spans too many wavelengths to search; check its unit, and carrier_hz")
        if self.rank == 3:
            return spread_directions(math.ceil(cells), self.phases)
        lines = [torch.linspace(-1, 1, 2 * math.ceil(1 / step) + 1).double() for step in steps.tolist()]
        cosines = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1).flatten(0, -2)
        return cosines[cosines.norm(dim=-1) < 1 + steps.max() / 2]

    def aliases(self, cosines: Tensor, reach: float) -> Tensor:
        """The cosines ``[alias, axis]`` with this response that lie within ``reach``, the most central first."""
        if not self._periods:
            return cosines[None]
        lines = [
            [value]
            if period == math.inf
            else [
                math.remainder(value, period) + n * period for n in range(-_MOST_ALIASES, _MOST_ALIASES + 1)
            ]
            for value, period in zip(cosines.tolist(), self._periods, strict=True)
        ]
        found = sorted(product(*lines), key=lambda each: math.hypot(*each))
        return cosines.new_tensor([found[0], *[each for each in found[1:] if math.hypot(*each) < reach]])
