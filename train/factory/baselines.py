"""The two trackers that the network is measured against. Both are built-in layers, on the same ranges and odometry."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import differential_evolution
from scipy.stats import qmc
from torch import Tensor

import torch6d as t6
from train.factory.halls import LINKS, ODOMETRY_STD, Batch

LOSSES = "none", "huber", "cauchy"
# The least, the greatest and the first value that the search tries; all but the last three are log₁₀.
SEARCH = {
    "translation": (-0.7, 0.7, 0),
    "rotation": (-0.7, 0.7, 0),
    "scale": (-0.5, 1, 0),
    "floor_m": (-3, -0.5, -3),
    "outside the gate": (-6, -0.3, -4),
    "outside the narrowest gate": (-4, -0.05, -4),
    "hazard of the shortest paths": (-2, 0.7, -2),
    "rate_per_m": (-3, 0, -1),
    "excess_m": (-0.5, 1.5, 1),
    "loss": (0, 2, 2),
    "iterations": (1, 6, 4),
    "gates, both, or a Blockage": (0, 2, 2),
}
POPULATION = 32


class Errors(NamedTuple):
    """Of each step, in one row."""

    horizontal_m: Tensor
    nees: Tensor  # ÷ 6

    @classmethod
    def of(cls, track: t6.Track, batch: Batch) -> "Errors":
        error = t6.lie.pose_error(track.pose, batch["truth"])
        horizontal = (track.position - batch["truth"].translation())[..., :2].norm(dim=-1)
        return cls(
            horizontal.flatten(), (error * torch.linalg.solve(track.covariance, error)).mean(-1).flatten()
        )

    def figures(self) -> dict[str, float]:
        return {
            "horizontal_p50_m": self.horizontal_m.median().item(),
            "horizontal_p90_m": self.horizontal_m.quantile(0.9).item(),
            "nees": self.nees.mean().item(),
        }


class ConstantNoise(NamedTuple):
    """A range's noise is ``hypot(scale · stated, floor_m)``, and the odometry's is the true one times two factors.

    With ``blockage``, the numbers of a ``Blockage``, ``loss`` is that one's symmetric part.
    """

    translation: float = 1.0
    rotation: float = 1.0
    scale: float = 1.0
    floor_m: float = 0.0
    gate: float | None = None
    narrowest_gate: float | None = None
    loss: str = "none"
    iterations: int = 5
    blockage: dict[str, Any] | None = None


class Drives:
    """A batch in the form that ``ChannelUpdate`` takes."""

    def __init__(self, batch: Batch, *, told: bool = False) -> None:
        ranges, self.batch = batch["ranges"], batch
        paths = t6.ChannelMeasurement.from_angles(
            range_m=ranges.range_m, range_std=1.0, valid=batch["direct"] if told else None
        )
        self.paths = paths.with_anchors(t6.lie.pose_from_euler(ranges.anchors[..., :1, :, :]))
        self.increments = t6.lie.exp(batch["odometry"].twist)

    def errors(self, noise: ConstantNoise) -> Errors:
        variance = (noise.scale * self.batch["ranges"].std) ** 2 + noise.floor_m**2
        paths = self.paths.with_information(self.paths.information / variance[..., None, None, None])
        update = t6.ChannelUpdate(
            t6.lie.pose_from_euler([[0, 0, 0]] * LINKS),  # the measurement has each hall's own
            gate=noise.gate,
            narrowest_gate=noise.narrowest_gate,
            loss=t6.Blockage(**noise.blockage, symmetric=noise.loss) if noise.blockage else noise.loss,
            max_iterations=noise.iterations,
        )
        odometry = t6.Odometry(np.repeat(noise[:2], 3) * ODOMETRY_STD)
        return Errors.of(
            t6.Tracker(odometry, update)(self.batch["prior"], paths, self.increments), self.batch
        )


def told_which_links_are_blocked(batch: Batch) -> Errors:
    """With the true noise, on the direct links alone."""
    return Drives(batch, told=True).errors(ConstantNoise())


def tune(batch: Batch, generations: int) -> ConstantNoise:
    """The settings with the least 90th-percentile horizontal error, by a global search over all of them at once."""
    drives = Drives(batch)

    def settings(x: np.ndarray) -> ConstantNoise:
        translation, rotation, scale, floor, outside, narrowest_outside = (10 ** x[:6]).tolist()
        hazard, rate, excess = (10 ** x[6:9]).tolist()
        loss, iterations, kind = map(int, x[9:])
        blockage = {"share": -math.expm1(-hazard), "rate_per_m": rate, "excess_m": excess} if kind else None
        gate, narrowest = (1 - outside, 1 - narrowest_outside) if kind < 2 else (None, None)
        return ConstantNoise(
            translation, rotation, scale, floor, gate, narrowest, LOSSES[loss], iterations, blockage
        )

    lower, upper, start = np.array(list(SEARCH.values())).T
    found = differential_evolution(
        lambda x: drives.errors(settings(x)).horizontal_m.quantile(0.9).log().item(),
        list(zip(lower, upper, strict=True)),
        x0=start,
        init=qmc.scale(qmc.LatinHypercube(len(SEARCH), seed=0).random(POPULATION), lower, upper),
        integrality=[False] * 9 + [True] * 3,
        maxiter=generations,
        polish=False,
        seed=0,
    )
    return settings(found.x)
