"""The one-anchor snapshot with an unknown clock, against its bound: ``python -m benchmarks.snapshot``.

Every trial draws its own beams, phases and clock bias. Both arrays are planar, so several poses fit equally: the one
nearest the truth is scored, and their mean number is printed.
"""

import math
from typing import Any, NamedTuple

import click
import pypose as pp
import torch
from torch import Tensor

import torch6d as t6
from torch6d._linalg import cholesky, dot, eye, inverse, matvec, sandwich
from torch6d.estimation._esprit import in_front
from torch6d.radio._beams import phasor
from torch6d.radio._geometry import anchor_links
from torch6d.radio._information import measured_axes
from torch6d.radio._iq import REFLECTION_GAIN, bounce
from torch6d.radio._signal import path_amplitude, path_samples
from torch6d.simulation._snapshot_study import GROSS_FACTOR

_CLOCK_STD_M = 10.0
# A path counts as found if a candidate is within this χ² of it.
_FOUND_CHI_SQUARE = 40.0
SOURCES = ("paths", "samples")
# The paper's 12 MHz put every path here into one delay cell, so that only its 20 random beams tell them apart.
RADIOS: dict[str, dict[str, Any]] = {
    "paper": {},
    "64-beams": {"transmissions": 64},
    "384-MHz": {"subcarriers": 800, "subcarrier_spacing_hz": 480e3},
}


class Geometry(NamedTuple):
    """Positions (m), with yaw, pitch and roll (degrees) for the two ends."""

    anchor: list[float]
    device: list[float]
    scatterers: list[list[float]]


GEOMETRIES = {
    "paper": Geometry([5, 0, 0, 0, 15, 0], [-5, -5, 0, 20, -30, 0], [[0, -8, 2], [-8, 3, -2], [-1, 2, 5]]),
    "room": Geometry([0, 0, 3, 0, 15, 0], [9, 2, 1, 170, -10, 20], [[5, -4, 1.5], [4, 5, 2.5], [6, 1, -1.5]]),
    "street": Geometry(
        [0, 0, 8, 0, 10, 0], [30, -3, 1.5, 160, 0, 0], [[14, 10, 5], [20, -12, 3], [36, 9, 9]]
    ),
}


class Score(NamedTuple):
    peb_m: float  # root mean squares over the trials
    rmeb_rad: float
    position_ratio: float  # the RMSE over the bound, gross errors included
    rotation_ratio: float
    gross_share: float
    unflagged_share: float  # gross, and yet observable and consistent
    missed_share: float  # trials in which some path is not among the candidates
    solutions: float


def _pose(values: list[float]) -> pp.LieTensor:
    return t6.lie.pose_from_euler(values[:3], [math.radians(angle) for angle in values[3:]])


def _true_paths(scene: t6.Scene, pose: pp.LieTensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Parameters and amplitudes ``[path]`` from the scene's one anchor."""
    line = anchor_links(pose, scene.anchor_poses)
    parameters, amplitude = bounce(scene, t6.lie.from_pypose(pose), points, REFLECTION_GAIN)
    return torch.cat([line.parameters, parameters]), torch.cat([path_amplitude(scene, line), amplitude])


def _drawn_at_bound(scene: t6.Scene, beams: t6.Beams, paths: Tensor, gains: Tensor) -> t6.ChannelMeasurement:
    """Paths ``[trial, path]`` with errors from their joint bound. Each states its marginal information."""
    axes, step, count = measured_axes(paths, (True, True)), 1e-6, paths.shape[1]
    slopes = [
        (path_samples(scene, beams, paths + nudge, gains) - path_samples(scene, beams, paths - nudge, gains))
        / (2 * step)
        for nudge in step * axes
    ]
    samples = path_samples(scene, beams, paths, gains)
    rows = torch.view_as_real(torch.stack([*slopes, samples, 1j * samples], 2)).flatten(3).flatten(1, 2)
    covariance = inverse(2 / scene.noise_power * rows @ rows.mT)
    errors = matvec(cholesky(covariance), torch.randn_like(covariance[..., 0])).view(-1, count, 7)
    own = covariance.view(-1, count, 7, count, 7).diagonal(dim1=1, dim2=3).movedim(-1, 1)[..., :5, :5]
    noisy = paths + errors[..., :5] @ axes
    noisy = torch.cat([noisy[..., :1], in_front(noisy[..., 2:4]), in_front(noisy[..., 5:])], -1)
    order = torch.randperm(count)
    information = sandwich(axes.mT, inverse(own))
    return t6.ChannelMeasurement(
        noisy[:, None, order], information[:, None, order], candidates=True, cosines=True
    )


def _missed(measured: t6.ChannelMeasurement, paths: Tensor) -> Tensor:
    error = measured.parameters - paths[:, :, None]
    squared = dot(error, matvec(measured.information, error))
    return ~((squared < _FOUND_CHI_SQUARE) & measured.valid).any(-1).all(-1)


def score(geometry: Geometry, scatterers: int, source: str, trials: int, **radio: Any) -> Score:
    scene = t6.Scene.paper().replace(anchor_poses=_pose(geometry.anchor)[None], **radio)
    truth, points = (
        _pose(geometry.device),
        torch.tensor(geometry.scatterers[:scatterers], dtype=torch.float64),
    )
    beams = t6.Beams.random(scene, [trials])
    clock = _CLOCK_STD_M * torch.randn(trials, dtype=torch.float64)
    phases = 2 * math.pi * torch.rand(trials, 1, 1 + scatterers, dtype=torch.float64)
    bound = t6.ICRB(scene, clock_bias=True)(truth, beams, scatterers=points, phases=phases)
    paths, amplitudes = _true_paths(scene, truth, points)
    paths = paths + clock[:, None, None] * eye(7, paths)[0]
    if source == "paths":
        measured = _drawn_at_bound(scene, beams, paths, phasor(phases[:, 0], amplitudes))
    else:
        samples = t6.radio.receive(scene, truth, beams, scatterers=points, clock_bias_m=clock)
        # It is not told the number of paths: there is room for one too many.
        measured = t6.ChannelEstimator(scene, max_paths=scatterers + 2, clock_bias=True)(samples)
    found = t6.SnapshotEstimator(scene.anchor_poses, clock_bias=True, reflections=True)(measured).nearer_to(
        truth
    )

    position = (found.pose.translation() - truth.translation()).norm(dim=-1)
    errors = torch.stack([position, t6.lie.pose_error(found.pose, truth)[:, 3:].norm(dim=-1)])
    bounds = torch.stack([bound.peb, bound.rmeb])
    gross = (errors > GROSS_FACTOR * bounds).any(0) | ~found.observable
    typical, rmse = (values.square().mean(-1).sqrt() for values in (bounds, errors))
    counts = (
        gross,
        gross & found.observable & found.consistent,
        _missed(measured, paths),
        found.solution_count,
    )
    return Score(*typical.tolist(), *(rmse / typical).tolist(), *(float(c.double().mean()) for c in counts))


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(GEOMETRIES)))
@click.option("--source", "sources", multiple=True, default=SOURCES, type=click.Choice(SOURCES))
@click.option("--radio", default="paper", type=click.Choice(list(RADIOS)))
@click.option("--power-dbm", default=40.0)
@click.option("--trials", default=200, type=click.IntRange(1))
@click.option("--seed", default=0)
def main(
    names: tuple[str, ...], sources: tuple[str, ...], radio: str, power_dbm: float, trials: int, seed: int
) -> None:
    print(
        "geometry scatterers source   PEB (m) RMEB (rad) RMSE/PEB RMSE/RMEB  gross unflagged missed solutions"
    )
    for name in names or GEOMETRIES:
        for scatterers in (1, 2, 3):
            for source in sources:
                torch.manual_seed(seed)
                found = score(
                    GEOMETRIES[name], scatterers, source, trials, power_dbm=power_dbm, **RADIOS[radio]
                )
                row = "{:8.3g} {:10.3g} {:8.2f} {:9.2f} {:6.1%} {:9.1%} {:6.1%} {:9.1f}".format(*found)
                print(f"{name:8} {scatterers:10} {source:7} {row}", flush=True)


if __name__ == "__main__":
    main()
