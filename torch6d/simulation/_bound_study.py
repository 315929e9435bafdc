"""Snapshot bounds against power and over the scene."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch6d._linalg import diagonal
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.radio import ICRB, Beams, Bound, Scene, ccrb
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import draw_pose_information, over_random_beams, true_route
from torch6d.simulation._scenario import Scenario

POWERS_DBM = tuple(range(-20, 21, 5))
# The paper's bounds at 20 dBm. Its curves fall as the root of the power, as any such bound must.
PUBLISHED_AT_20_DBM = {
    "peb_m": 0.0619955533721106,
    "rmeb_rad": 0.0133609446801883,
    "ccrb": 0.0188952291728392,
}
BEAM_DRAWS, MAP_BEAM_DRAWS, _MAP_SIDE = 400, 5, 61


@dataclass(frozen=True, eq=False)
class BoundMap:
    x: Tensor
    y: Tensor
    peb: Tensor  # [y, x]
    rmeb: Tensor


def power_scaling(from_dbm: float) -> Tensor:
    return 10 ** ((from_dbm - torch.tensor(POWERS_DBM, dtype=torch.float64)) / 20)


def bounds_against_power(scenario: Scenario, streams: Streams) -> dict[str, Tensor]:
    """At the route's start, ``[power, 4]``: the RMS over beam draws, and the 5%, 50% and 95% points."""

    def compute(scene: Scene, pose: Tensor, beams: Beams, _: Streams) -> Tensor:
        bound = ICRB(scene, clock_bias=scenario.clock_bias)(wrap(pose), beams)
        constrained = ccrb(scene, wrap(pose), beams, clock_bias=scenario.clock_bias)
        return torch.stack([bound.peb, bound.rmeb, diagonal(constrained)[..., 3:].sum(-1).sqrt()], -1)

    draws = over_random_beams(scenario, true_route(scenario, streams.device)[:1], streams, compute)[
        :, 0
    ].cpu()
    points = draws.quantile(draws.new_tensor([0.05, 0.5, 0.95]), dim=0, interpolation="nearest")
    summary = torch.cat([draws.square().mean(0, keepdim=True).sqrt(), points])
    scaled = power_scaling(float(scenario.scene.power_dbm))[:, None, None] * summary
    return dict(zip(PUBLISHED_AT_20_DBM, scaled.unbind(-1), strict=True))


def bound_map(scenario: Scenario, streams: Streams) -> BoundMap:
    """Medians over beam draws, on the level plane through the start, in the start's orientation."""
    start = true_route(scenario, streams.device)[0]
    places = torch.cat(
        [strip(scenario.route.pose)[:, :2].cpu(), strip(scenario.scene.anchor_poses)[:, :2].cpu()]
    )
    low, high = places.aminmax(dim=0)
    half = 0.6 * float((high - low).max()) + 1
    x, y = (
        torch.linspace(c - half, c + half, _MAP_SIDE, dtype=torch.float64)
        for c in ((low + high) / 2).tolist()
    )
    grid = torch.cartesian_prod(start[2:3].cpu(), y, x).flip(-1).to(start)
    bound = Bound(draw_pose_information(scenario, se3.assemble(grid, start[3:]), streams))
    peb, rmeb = (
        values.median(0).values.view(_MAP_SIDE, _MAP_SIDE).cpu() for values in (bound.peb, bound.rmeb)
    )
    return BoundMap(x, y, peb, rmeb)
