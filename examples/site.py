"""A simulated site whose listed anchors and antennas are not quite right: ``python -m examples.site FOLDER``.

It writes two recordings of a trolley, ``survey`` and ``later``, and their ``anchors.csv``.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from examples.deployments import Route, save_poses, waves

_POSITIONS = [[0, 0, 3], [10, -1, 2.2], [20, 0, 3.5], [21, 14, 2.5], [10, 15, 3.6], [-1, 14, 2.4]]


def _route(random: np.random.Generator) -> Route:
    place, turn = waves(random, [12, 8, 0], 0.35), waves(random, [8, 0, 0], 0.2)
    return Route(
        lambda time: place(time) + np.array([10, 7, 1]), lambda time: Rotation.from_euler("ZYX", turn(time))
    )


def write_site(
    folder: Path,
    seed: int = 0,
    *,
    seconds: float = 60,
    angles: bool = True,
    biases: float = 0.15,
    misplaced: int = 3,
) -> np.ndarray:
    """Gives the true anchors ``[anchor, 4]``: position, and yaw (deg).

    Args:
        angles: whether both ends measure directions, beside the ranges.
        biases: (m) the size of the range offsets, and of the pattern of the device's antenna.
        misplaced: how many anchors, from the last, are listed 0.5 m and 5° off.
    """
    random, places = np.random.default_rng(seed), np.array(_POSITIONS, float)
    yaw = np.degrees(np.arctan2(7 - places[:, 1], 10 - places[:, 0]))
    anchors, offsets = np.column_stack([places, yaw]), random.normal(biases, biases, len(places))
    errors = random.normal(size=(len(places), 3)) * [1, 1, 0.5 * angles]
    errors = np.column_stack(
        [0.5 * errors / np.linalg.norm(errors, axis=1, keepdims=True), random.choice([-5, 5], len(places))]
    )
    listed = anchors + errors * (np.arange(len(places)) >= len(places) - misplaced)[:, None]
    folder.mkdir(parents=True, exist_ok=True)
    rows = [f"A{index},{','.join(f'{value:.3f}' for value in row)}" for index, row in enumerate(listed)]
    (folder / "anchors.csv").write_text("\n".join(["anchor,x_m,y_m,z_m,yaw_deg", *rows, ""]))

    for name in ("survey", "later"):
        route = _route(random)
        time = np.arange(0, seconds, 0.1)
        epoch, heard = np.divmod(np.arange(len(time) * len(places)), len(places))
        line = route.position(time)[epoch] - places[heard]
        ends = (
            Rotation.from_euler("z", yaw[heard, None], degrees=True).inv().apply(line),
            route.rotation(time)[epoch].inv().apply(-line),
        )
        directions = [
            angle
            for x, y, z in (end.T for end in ends)
            for angle in (np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)))
        ]
        pattern = biases * (np.cos(directions[2] - 1) + 0.5 * np.sin(2 * directions[2])) * angles
        ranges = np.linalg.norm(line, axis=1) + offsets[heard] + pattern + random.normal(0, 0.05, len(line))
        values = np.column_stack(
            [ranges, *[np.degrees(each) + random.normal(0, 1.5, len(line)) for each in directions * angles]]
        )
        header = "time_s,anchor,range_m" + ",aod_az_deg,aod_el_deg,aoa_az_deg,aoa_el_deg" * angles
        rows = [
            f"{time[t]:.1f},A{k},{','.join(f'{value:.3f}' for value in row)}"
            for t, k, row in zip(epoch, heard, values, strict=True)
        ]
        (folder / f"{name}.csv").write_text("\n".join([header, *rows, ""]))
        save_poses(folder / f"{name}.tum", time, route.position(time), route.rotation(time))
    return anchors


if __name__ == "__main__":
    write_site(Path(sys.argv[1]))
