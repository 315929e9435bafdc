"""Random simulated scenes of every sensor mix, and the usual mistakes in their files. NumPy and SciPy alone."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from examples.deployments import Route, facing_ahead, save_poses, waves

COLUMNS = "range_m", "aod_az_deg", "aod_el_deg", "aoa_az_deg", "aoa_el_deg"
# The columns that each mix measures, and the least and most anchors.
MIXES = {
    "ranges": ((0,), 4, 8),
    "ranges in turns": ((0,), 4, 8),
    "ranges on a clock": ((0,), 5, 8),
    "ranges and departures": ((0, 1, 2), 2, 5),
    "ranges and arrivals": ((0, 3, 4), 3, 6),
    "ranges and azimuths": ((0, 1, 3), 2, 5),
    "departures": ((1, 2), 3, 6),
    "azimuths in turns": ((1,), 3, 6),
    "everything": ((0, 1, 2, 3, 4), 2, 5),
    "one anchor": ((0, 1, 3), 1, 1),
}


@dataclass
class Scene:
    mix: str
    size: float
    route: Route
    time: np.ndarray  # [row]
    heard: np.ndarray  # [row]
    values: np.ndarray  # [row, 5], NaN where not measured
    anchors: np.ndarray  # [anchor, 4]: position and yaw (deg), which is NaN if the file leaves it out

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for name, header, keys, table in (
            (
                "paths",
                ("time_s,anchor", *COLUMNS),
                [f"{t:.4f},A{k}" for t, k in zip(self.time, self.heard, strict=True)],
                self.values,
            ),
            (
                "anchors",
                ("anchor", "x_m", "y_m", "z_m", "yaw_deg"),
                [f"A{k}" for k in range(len(self.anchors))],
                self.anchors,
            ),
        ):
            kept = np.flatnonzero(np.isfinite(table).any(0))
            rows = [
                ",".join([key, *[f"{value:.5f}" for value in row[kept]]])
                for key, row in zip(keys, table, strict=True)
            ]
            (folder / f"{name}.csv").write_text(
                "\n".join([",".join([header[0], *[header[1 + k] for k in kept]]), *rows, ""])
            )
        time = np.unique(self.time)
        save_poses(folder / "truth.tum", time, self.route.position(time), self.route.rotation(time))


def _angles(vectors: np.ndarray) -> np.ndarray:
    x, y, z = vectors.T
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T


def _route(random: np.random.Generator, size: float, speed: float, flies: bool) -> Route:
    """Laps with bends, in the middle of the site."""
    rate, phase = speed / (0.22 * size) * random.choice([-1, 1]), random.uniform(0, 2 * np.pi)
    bends = waves(random, [0.06 * size, 0.06 * size, 0.05 * size * flies], abs(rate))
    centre = [*random.normal(0, 0.04 * size, 2), 1 + 0.05 * size * flies]

    def position(time: np.ndarray) -> np.ndarray:
        turn = rate * time + phase
        return bends(time) + 0.22 * size * np.column_stack([np.cos(turn), np.sin(turn), 0 * time]) + centre

    if not flies and random.random() < 0.6:
        return facing_ahead(position)
    angles = waves(random, [4, 0.3 * flies, 0.3 * flies], 0.4)
    return Route(position, lambda time: Rotation.from_euler("ZYX", angles(time)))


def random_scene(seed: int, mix: str | None = None) -> Scene:
    """From a room to a campus, at 2 to 20 Hz, with white noise of any usual size."""
    random, mix = np.random.default_rng(seed), mix or list(MIXES)[seed % len(MIXES)]
    columns, least, most = MIXES[mix]

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    size, count, hz = between(8, 200), int(random.integers(least, most + 1)), between(2, 20)
    flies = (
        count > 1 and (2 in columns or 4 in columns or (0 in columns and count > 5)) and random.random() < 0.4
    )
    turn = 2 * np.pi * (np.arange(count) + random.uniform(-0.2, 0.2, count)) / max(count, 3) + random.uniform(
        0, 7
    )
    heights = 2.5 + 0.03 * size + random.uniform(-0.03, 0.12, count) * size * (flies or random.random() < 0.5)
    yaw = np.degrees(turn) + 180 + random.normal(0, 15, count)
    anchors = np.column_stack(
        [0.6 * size * np.cos(turn), 0.6 * size * np.sin(turn), heights, (yaw + 180) % 360 - 180]
    )

    epochs = int(random.integers(80, 300))
    route = _route(random, size, min(size * hz / epochs * between(0.7, 2), 0.1 * size, 25), flies)
    epoch, heard = np.divmod(np.arange(epochs * count), count)
    time = ((epoch + (heard + random.uniform(0, 0.5, len(heard))) / count * ("turns" in mix)) / hz).round(4)
    line = route.position(time) - anchors[heard, :3]
    facing = Rotation.from_euler("z", anchors[heard, 3:], degrees=True)
    exact = np.column_stack(
        [
            np.linalg.norm(line, axis=1),
            _angles(facing.inv().apply(line)),
            _angles(route.rotation(time).inv().apply(-line)),
        ]
    )
    noise = np.array([between(0.03, 0.3) * (size / 20) ** 0.5, *[between(0.5, 4)] * 4])
    values = np.where(np.isin(np.arange(5), columns), exact + noise * random.normal(size=exact.shape), np.nan)
    values[:, 0] += ("clock" in mix) * (random.normal(0, 300) + random.normal(0, 3) * time)
    return Scene(mix, size, route, time, heard, values, anchors)


def _scale(columns: slice, factor: float, shift: float = 0.0) -> Callable[[Scene], None]:
    def edit(scene: Scene) -> None:
        scene.values[:, columns] = factor * scene.values[:, columns] + shift

    return edit


def _swap_ends(scene: Scene) -> None:
    scene.values = scene.values[:, [0, 3, 4, 1, 2]]


def _edit_anchors(
    change: Callable[[Scene], list[float]], which: slice = slice(None)
) -> Callable[[Scene], None]:
    def edit(scene: Scene) -> None:
        scene.anchors[which] += change(scene)

    return edit


# Each with the columns of which a scene needs one, for the mistake to change anything.
MISTAKES: dict[str, tuple[tuple[int, ...], Callable[[Scene], None]]] = {
    "round trip": ((0,), _scale(slice(1), 2)),
    "feet": ((0,), _scale(slice(1), 1 / 0.3048)),
    "centimetres": ((0,), _scale(slice(1), 100)),
    "clockwise": ((1, 3), _scale(slice(1, 5, 2), -1)),
    "from north": ((1,), _scale(slice(1, 2), 1, -90)),
    "compass": ((1,), _scale(slice(1, 2), -1, 90)),
    "zenith": ((2, 4), _scale(slice(2, 5, 2), -1, 90)),
    "radians": ((1, 3), _scale(slice(1, 5), np.pi / 180)),
    "ends exchanged": ((1, 3), _swap_ends),
    "no yaw": ((1,), _edit_anchors(lambda _: [0, 0, 0, np.nan])),
    "moved anchor": (
        (0, 1),
        _edit_anchors(lambda scene: [0.08 * scene.size, -0.06 * scene.size, 0, 0], slice(1)),
    ),
    "turned anchor": ((1,), _edit_anchors(lambda _: [0, 0, 0, 30], slice(1))),
}


def add_mistake(scene: Scene, seed: int) -> str:
    possible = [name for name, (needs, _) in MISTAKES.items() if set(needs) & set(MIXES[scene.mix][0])]
    name = possible[np.random.default_rng([seed, 1]).integers(len(possible))]
    MISTAKES[name][1](scene)
    return name
