"""From an array's direction cosines to every pair of angles that they could mean."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch6d.estimation._aperture import Aperture
from torch6d.radio import angles_from_direction

# An alias beyond the unit disc is offered within this many standard deviations of it.
_ALIAS_SIGMAS = 3.0
# A reading is left out if the pattern makes it this much weaker than another: 10 dB.
_LEAST_AMPLITUDE = 10**-0.5
# What a level line cannot measure, and its azimuth depends on.
USUAL_ELEVATION = math.radians(15)

Pattern = Callable[[Tensor], Tensor] | None


def _unresolved(end: Aperture, cosines: Tensor, covariance: Tensor) -> Tensor:
    """``[freedom]``: where the deviation is as wide as a beam, as when no beam scans that way."""
    spread = (end.tangents(cosines[None])[0] * end.spread).norm(dim=-1)
    return covariance.diagonal().sqrt() * spread > 1


def _angles(end: Aperture, cosines: Tensor, side: float, covariance: Tensor) -> list[float]:
    """Azimuth, elevation and their deviations, from sigma points since the slope is infinite at end-fire."""
    values, vectors = torch.linalg.eigh(covariance)
    steps = (vectors * values.clamp(min=0).sqrt()).T @ end.tangents(cosines[None])[0]
    centre = cosines / cosines.norm().clamp(min=1)
    points = [centre[None], centre + steps, centre - steps]
    if end.rank == 1 and not end.is_upright:
        points += [centre[None] / math.cos(USUAL_ELEVATION)] * 2
    angles = torch.stack(angles_from_direction(end.directions(torch.cat(points), side)), -1)
    apart = (angles[1:] - angles[0] + math.pi) % (2 * math.pi) - math.pi
    found = torch.stack([angles[0], (apart.square().sum(0) / 2).sqrt().clamp(min=1e-6)])
    if end.rank == 1:
        found[:, 0 if end.is_upright else 1] = torch.nan
    return found.flatten().tolist()


def readings(
    end: Aperture, cosines: Tensor, covariance: Tensor, pattern: Pattern, both_sides: bool
) -> list[list[float]]:
    """Each is an azimuth, an elevation and their deviations, NaN where not measured. The likeliest comes first.

    Behind the array there is one with ``both_sides``, or where the pattern is nearly as strong as in front.
    """
    unresolved = _unresolved(end, cosines, covariance)
    if unresolved.all() or (end.rank == 3 and unresolved.any()):
        return [[math.nan] * 4]
    reach = 1 + _ALIAS_SIGMAS * float(covariance.diagonal()[~unresolved].max().sqrt())
    if unresolved.any():  # such a cosine is uniform
        cosines = cosines.where(~unresolved, 0)
        covariance = covariance.diagonal().where(~unresolved, 1 / 3).diag()
    aliases = end.aliases(cosines, reach)
    sides = (1.0, -1.0) if end.has_sides and (both_sides or pattern) else (1.0,)
    kept = torch.ones(len(sides), len(aliases), dtype=torch.bool)
    if pattern:
        gains = torch.stack([pattern(end.directions(aliases, side)) for side in sides])
        kept = gains >= _LEAST_AMPLITUDE * gains.max()
        kept = kept.any(0).expand_as(kept) if both_sides else kept
    return [
        _angles(end, aliases[alias], sides[side], covariance)
        for side, alias in kept.nonzero().tolist()
        if side == 0 or aliases[alias].norm() < 1  # in the plane, the sides are one
    ]
