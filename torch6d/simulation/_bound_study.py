"""Snapshot bounds against power and over the scene."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch6d._engine import piece_size
from torch6d._linalg import diagonal
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.radio import ICRB, Beams, Bound, ccrb
from torch6d.simulation._channel_source import point_near_link
from torch6d.simulation._random import Streams
from torch6d.simulation._random_beams import draw_pose_information, over_random_beams
from torch6d.simulation._runs import true_route
from torch6d.simulation._scenario import Scenario

POWERS_DBM = tuple(range(-20, 21, 5))
# The paper's bounds at 20 dBm. Its curves fall as the root of the power, as any such bound must.
PUBLISHED_AT_20_DBM = {
    "peb_m": 0.0619955533721106,
    "rmeb_rad": 0.0133609446801883,
    "ccrb": 0.0188952291728392,
}
BEAM_DRAWS, MAP_BEAM_DRAWS, _MAP_SIDE = 400, 5, 61
_PATH_PAIRS_AT_ONCE, _PATH_PAIR_BYTES = 4000, 100_000


@dataclass(frozen=True, eq=False)
class BoundMap:
    x: Tensor
    y: Tensor
    peb: Tensor  # [y, x]
    rmeb: Tensor


@dataclass(frozen=True, eq=False)
class WithScatterers:
    positions: Tensor  # [scatterer, 3]
    bounds: dict[str, Tensor]
    grid: BoundMap


def power_scaling(from_dbm: float) -> Tensor:
    return 10 ** ((from_dbm - torch.tensor(POWERS_DBM, dtype=torch.float64)) / 20)


def place_scatterers(scenario: Scenario, streams: Streams) -> Tensor | None:
    """The scenario's scatterers ``[scatterer, 3]``. A count is drawn once, about the start's shortest link."""
    faults, start = scenario.impairments, true_route(scenario, streams.device)[0, :3]
    if (fixed := faults._fixed_scatterers) is not None:
        return fixed.to(start)
    if not faults.scatterers:
        return None
    anchors = strip(scenario.scene.anchor_poses).to(start)[:, :3]
    nearest = anchors[(anchors - start).norm(dim=-1).argmin()]
    return point_near_link(nearest, start, streams.normal("scatterers", faults._scatterer_count, 3)[0])


def _draw_with_scatterers(scenario: Scenario, poses: Tensor, streams: Streams, scatterers: Tensor) -> Bound:
    """Bounds ``[run, pose]``, each with its own beams and phases."""
    paths = 1 + len(scatterers)

    def compute(_: slice, steps: slice, beams: Beams, group: Streams) -> Tensor:
        part, pairs, columns = poses[steps], len(group) * scenario._links * paths**2, []
        phases = 2 * math.pi * group.uniform("phases", len(part), scenario._links, paths)
        at_once = piece_size(poses.device, _PATH_PAIRS_AT_ONCE // pairs, _PATH_PAIR_BYTES * pairs)
        for some in (slice(i, i + at_once) for i in range(0, len(part), at_once)):
            icrb = ICRB(scenario._scene_at(part[some]), clock_bias=scenario.clock_bias)
            bound = icrb(wrap(part[some]), beams[:, some], scatterers=scatterers, phases=phases[:, some])
            columns.append(bound.information)
        return torch.cat(columns, 1)

    return Bound(over_random_beams(scenario, len(poses), streams, compute))


def _against_power(scenario: Scenario, draws: Tensor) -> dict[str, Tensor]:
    points = draws.quantile(draws.new_tensor([0.05, 0.5, 0.95]), dim=0, interpolation="nearest")
    summary = torch.cat([draws.square().mean(0, keepdim=True).sqrt(), points])
    scaled = power_scaling(float(scenario.scene.power_dbm))[:, None, None] * summary
    return dict(zip(PUBLISHED_AT_20_DBM, scaled.unbind(-1), strict=False))


def bounds_with_scatterers(scenario: Scenario, streams: Streams, scatterers: Tensor) -> dict[str, Tensor]:
    """The PEB and RMEB, as in ``bounds_against_power``."""
    bound = _draw_with_scatterers(scenario, true_route(scenario, streams.device)[:1], streams, scatterers)
    return _against_power(scenario, torch.cat([bound.peb, bound.rmeb], -1).cpu())


def bounds_against_power(scenario: Scenario, streams: Streams) -> dict[str, Tensor]:
    """At the route's start, ``[power, 4]``: the RMS over beam draws, and the 5%, 50% and 95% points."""
    pose = true_route(scenario, streams.device)[:1]
    scene = scenario._scene_at(pose)

    def compute(_runs: slice, _steps: slice, beams: Beams, _: Streams) -> Tensor:
        bound = ICRB(scene, clock_bias=scenario.clock_bias)(wrap(pose), beams)
        constrained = ccrb(scene, wrap(pose), beams, clock_bias=scenario.clock_bias)
        return torch.stack([bound.peb, bound.rmeb, diagonal(constrained)[..., 3:].sum(-1).sqrt()], -1)

    draws = over_random_beams(scenario, 1, streams, compute)
    return _against_power(scenario, draws[:, 0].cpu())


def bound_map(scenario: Scenario, streams: Streams, scatterers: Tensor | None = None) -> BoundMap:
    """Medians over beam draws, on the level plane through the start, in the start's orientation."""
    start = true_route(scenario, streams.device)[0]
    places = torch.cat(
        [strip(scenario.route.pose)[:, :2].cpu(), strip(scenario.scene.anchor_poses)[:, :2].cpu()]
    )
    if (fixed := scenario.impairments._fixed_scatterers) is not None:
        places = torch.cat([places, fixed[:, :2]])
    low, high = places.aminmax(dim=0)
    half = 0.6 * float((high - low).max()) + 1
    x, y = (
        torch.linspace(c - half, c + half, _MAP_SIDE, dtype=torch.float64)
        for c in ((low + high) / 2).tolist()
    )
    grid = torch.cartesian_prod(start[2:3].cpu(), y, x).flip(-1).to(start)
    poses = se3.assemble(grid, start[3:])
    if scatterers is None:
        bound = Bound(draw_pose_information(scenario, poses, streams))
    else:
        bound = _draw_with_scatterers(scenario, poses, streams, scatterers)
    peb, rmeb = (
        values.median(0).values.view(_MAP_SIDE, _MAP_SIDE).cpu() for values in (bound.peb, bound.rmeb)
    )
    return BoundMap(x, y, peb, rmeb)
