"""Write a simulated walk through a hall: ``python examples/walk.py FOLDER``.

One anchor measures range and azimuths once a second, to 0.15 m and 3°. Walls and pillars reflect, and at
times the direct path is gone.
"""

import sys
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

ANCHOR = np.array([2.0, 3.0])
WALLS = [(0, -4.0), (0, 22.0), (1, -9.0), (1, 12.0)]  # axis, and place on it
PILLARS = np.array([[8.0, 7.0], [15.0, -7.0], [18.0, 8.0]])
_LASTS = 0.7


def _by_way_of(point: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Length, and the world azimuths of departure and arrival (°)."""
    out, back = point - ANCHOR, point - place
    angles = np.degrees([np.arctan2(*out[::-1]), np.arctan2(*back[::-1])])
    return np.array([np.linalg.norm(out) + np.linalg.norm(back), *angles])


def _clutter(paths: list[np.ndarray], place: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Double bounces, a companion's echo, a side lobe and a false alarm."""
    found = []
    for walls in combinations(WALLS, 2):
        image, flip = ANCHOR.copy(), np.ones(2)
        for axis, level in walls:
            image[axis], flip[axis] = 2 * level - image[axis], -flip[axis]
        angles = np.degrees([np.arctan2(*way[::-1]) for way in ((place - image) * flip, image - place)])
        found.append(np.array([np.linalg.norm(image - place), *angles]))
    found.append(_by_way_of(place + np.array([0.8, -0.9]), place))
    found += [path + np.array([0, 0, rng.uniform(15, 45)]) for path in paths[:1]]
    found.append(rng.uniform([2, -180, -180], [40, 180, 180]))
    return [path for path in found if rng.random() < 0.35]


def write_walk(
    folder: Path,
    seed: int,
    *,
    gaps: Sequence[tuple[int, int]],
    steps: int = 120,
    faces_ahead: bool = True,
    turn_steps: int = 2,
    persistent: bool = True,
    cluttered: bool = False,
    rough: bool = False,
) -> list[float]:
    """Write paths.csv, anchors.csv and truth.tum, and give the first pose as ``--initial-pose`` takes it.

    Args:
        gaps: the first step and the length of each stretch without a direct path.
        persistent: whether reflections come from the hall, or from new random points at each step.
        cluttered: whether to add paths that no single bounce explains, and give the noise heavy tails.
        rough: whether, as on measured arrays, each end's angles have an offset of about 2°, and each path's errors
            keep 0.7 of their value from one step to the next.
    """
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    legs = [rng.integers(12, 19), rng.integers(6, 11)] * 2
    turns = np.concatenate(
        [[0.0] * (leg - turn_steps) + [np.pi / 2 / turn_steps] * turn_steps for leg in legs]
    )
    course = np.cumsum(np.resize(turns, steps))
    moves = 0.5 * np.stack([np.cos(course), np.sin(course)], -1)
    places = np.array([6.0, -4.0]) + np.cumsum(moves, 0)
    headings = course if faces_ahead else np.full(steps, 2.0)

    roughness = np.random.default_rng([seed, 1])
    offsets, lasting = (
        roughness.normal(0, [0, 2, 2]) * rough,
        roughness.normal(size=(len(PILLARS) + len(WALLS) + 1, 3)),
    )

    rows, truth = ["time_s,anchor,range_m,aod_az_deg,aoa_az_deg"], []
    for step, (place, heading) in enumerate(zip(places, headings, strict=True)):
        points: Any = list(PILLARS)
        for axis, level in WALLS:
            image = ANCHOR.copy()
            image[axis] = 2 * level - image[axis]
            points.append(image + (place - image) * (level - image[axis]) / (place - image)[axis])
        names: Any = [name for name in range(len(points)) if rng.random() < 0.6] if persistent else range(4)
        points = (
            [points[name] for name in names] if persistent else list(rng.uniform([-4, -9], [22, 12], (4, 2)))
        )
        if not any(first <= step < first + length for first, length in gaps):
            points, names = [*points, (place + ANCHOR) / 2], [*names, -1]
        order = rng.permutation(len(points))
        paths = [_by_way_of(points[index], place) for index in order]
        lasting = _LASTS * lasting + (1 - _LASTS**2) ** 0.5 * roughness.normal(size=lasting.shape)
        for index, path in enumerate(paths + (_clutter(paths, place, rng) if cluttered else [])):
            noise = rng.standard_t(5, 3) if cluttered else np.roll(rng.normal(size=3), 1)
            noise = lasting[names[order[index]]] if rough and index < len(paths) else noise
            distance, *angles = path + noise * [0.15, 3, 3] + offsets - [0, 0, np.degrees(heading)]
            rows.append(
                f"{step},bs,{distance:.3f}," + ",".join(f"{(a + 180) % 360 - 180:.2f}" for a in angles)
            )
        truth.append(f"{step} {place[0]} {place[1]} 0 0 0 {np.sin(heading / 2)} {np.cos(heading / 2)}")
    (folder / "paths.csv").write_text("\n".join([*rows, ""]))
    (folder / "anchors.csv").write_text(f"anchor,x_m,y_m,z_m,yaw_deg\nbs,{ANCHOR[0]},{ANCHOR[1]},0,0\n")
    (folder / "truth.tum").write_text("\n".join([*truth, ""]))
    return [*places[0], 0, np.degrees(headings[0]), 0, 0]


if __name__ == "__main__":
    print("first pose:", *write_walk(Path(sys.argv[1]), 0, gaps=[(3, 4), (50, 5)]))
