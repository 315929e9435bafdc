"""Random simulated sites with ranges as radios give them: blocked, offset, and from devices that stand still.

NumPy and SciPy alone. The errors follow other laws than the tracker's model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from scipy.stats import norm

from examples.deployments import Route, waves
from examples.scenes import Scene


@dataclass
class Site:
    scene: Scene
    noise: float  # of a direct path's range (m)
    blocked_share: float
    excess: float  # a blocked path's median (m)
    offset_std: float  # of the links' offsets (m)
    still_share: float  # of the time

    def __str__(self) -> str:
        return (
            f"{len(self.scene.anchors)} anchors, {self.scene.size:.0f} m, noise {self.noise:.2f} m, "
            f"{self.blocked_share:.0%} blocked, offsets {self.offset_std:.2f} m, {self.still_share:.0%} still"
        )


def _route(random: np.random.Generator, size: float, seconds: float, still_share: float) -> Route:
    """A level one, which first stands still for this share of the time."""
    speed, height = min(random.uniform(0.5, 2) * (size / 20) ** 0.5, 0.1 * size), random.uniform(0.5, 1.5)
    bends = waves(random, [0.5 * size, 0.4 * size, 0], 4 * speed / size)

    def position(time: np.ndarray) -> np.ndarray:
        moved = np.logaddexp(0, time - still_share * seconds) if still_share else time
        return bends(moved * (still_share < 1)) + np.array([0, 0, height])

    return Route(position, lambda time: Rotation.identity(len(time)))


def _lasting(random: np.random.Generator, shape: tuple[int, int], kept: float) -> np.ndarray:
    """Standard normal draws ``[epoch, anchor]``, which correlate so much from one epoch to the next."""
    first = kept * random.normal(size=(1, shape[1]))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=shape), axis=0, zi=first)[0]


def random_site(seed: int, clean: bool = False) -> Site:
    """From a room to a hall of 120 m, at 1 to 20 Hz. A ``clean`` one has Gaussian noise alone."""
    random = np.random.default_rng([seed, 21])

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    size, count, hz = between(8, 120), int(random.integers(4, 13)), between(1, 20)
    epochs, noise = int(random.integers(150, 500)), between(0.03, 0.5) * (size / 30) ** 0.5
    still_share = random.choice([0, 0, 0, 0.5, 1])
    turn = 2 * np.pi * (np.arange(count) + random.uniform(-0.3, 0.3, count)) / count + random.uniform(0, 7)
    radius = size * random.uniform(0.4, 0.7, count)
    heights = 2.5 + 0.02 * size + random.uniform(-0.5, 0.5, count) * (random.random() < 0.5)
    anchors = np.column_stack([radius * np.cos(turn), 0.8 * radius * np.sin(turn), heights, np.nan * turn])
    route = _route(random, size, epochs / hz, still_share)
    epoch, heard = np.divmod(np.arange(epochs * count), count)
    time = ((epoch + heard / count * (random.random() < 0.5)) / hz).round(4)

    # At least three and a half links are direct on average, or no tracker could tell which.
    share = min(random.choice([0, 1, 1]) * random.uniform(0.05, 0.6), 1 - 3.5 / count) * (not clean)
    offset_std = random.choice([0, 1]) * between(0.5, 4) * noise * (not clean)
    excess, kept = between(3, 30) * noise, np.exp(-1 / (hz * between(0.1, 5)))
    is_blocked = _lasting(random, (epochs, count), kept) < norm.ppf(share)
    errors = is_blocked * excess * np.exp(0.8 * _lasting(random, (epochs, count), kept))
    errors += offset_std * random.normal(size=count) + noise * random.normal(size=errors.shape)
    values = np.full((len(time), 5), np.nan)
    values[:, 0] = np.linalg.norm(route.position(time) - anchors[heard, :3], axis=1) + errors.flatten()
    values[:, 0] = values[:, 0].clip(0.01)
    scene = Scene("ranges", size, route, time, heard, values, anchors)
    return Site(scene, noise, float(share), excess, float(offset_std), float(still_share))
