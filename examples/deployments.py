"""Simulated recordings with an IMU, odometry or time differences, made with NumPy and SciPy alone.

``python -m examples.deployments DIR`` writes one of each, and prints the commands that track them.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

GRAVITY = np.array([0, 0, 9.80665])
_STEP = 1e-3  # of the central differences (s)


class Route(NamedTuple):
    position: Callable[[np.ndarray], np.ndarray]
    rotation: Callable[[np.ndarray], Rotation]

    def velocity(self, time: np.ndarray) -> np.ndarray:
        return (self.position(time + _STEP) - self.position(time - _STEP)) / (2 * _STEP)

    def force(self, time: np.ndarray) -> np.ndarray:
        """In the world frame."""
        return (self.velocity(time + _STEP) - self.velocity(time - _STEP)) / (2 * _STEP) + GRAVITY

    def turn_rate(self, time: np.ndarray) -> np.ndarray:
        return (self.rotation(time - _STEP).inv() * self.rotation(time + _STEP)).as_rotvec() / (2 * _STEP)

    def start(self) -> list[float]:
        """As ``--initial-pose`` takes it."""
        return [*self.position(np.zeros(1))[0], *self.rotation(np.zeros(1)).as_euler("ZYX", degrees=True)[0]]


def waves(random: np.random.Generator, size: list[float], rate: float) -> Callable[[np.ndarray], np.ndarray]:
    rates, phases = rate * random.uniform(0.4, 1.6, (3, 3)), random.uniform(0, 2 * np.pi, (3, 3))
    return lambda time: np.sin(time[:, None, None] * rates + phases).mean(1) * size


def facing_ahead(position: Callable[[np.ndarray], np.ndarray]) -> Route:
    def rotation(time: np.ndarray) -> Rotation:
        x, y, _ = (position(time + _STEP) - position(time - _STEP)).T
        return Rotation.from_rotvec(np.arctan2(y, x)[:, None] * [0, 0, 1])

    return Route(position, rotation)


def _save(path: Path, header: str, *columns: np.ndarray) -> None:
    is_tum = path.suffix == ".tum"
    np.savetxt(
        path, np.column_stack(columns), "%.12g", " " if is_tum else ",", header=header, comments="# " * is_tum
    )


def save_poses(path: Path, time: np.ndarray, position: np.ndarray, rotation: Rotation) -> None:
    _save(path, "timestamp tx ty tz qx qy qz qw", time, position, rotation.as_quat())


def _save_scene(folder: Path, anchors: np.ndarray, route: Route, time: np.ndarray) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    _save(folder / "anchors.csv", "anchor,x_m,y_m,z_m", np.arange(len(anchors)), anchors)
    save_poses(folder / "truth.tum", time, route.position(time), route.rotation(time))


def write_drone(
    folder: Path,
    seed: int,
    seconds: float = 60,
    imu_hz: float = 19,
    radio_hz: float = 50,
    accel_scale: float = 1.05,
) -> list[float]:
    """A drone in a hall, with one range at a time to eight anchors. Gives the first pose."""
    random = np.random.default_rng(seed)
    place, angles = waves(random, [5, 5, 1], 0.8), waves(random, [3, 0.3, 0.3], 0.7)
    route = Route(
        lambda time: place(time) + np.array([0, 0, 2]), lambda time: Rotation.from_euler("ZYX", angles(time))
    )
    anchors = np.array([[x, y, z] for x in (-6, 6) for y in (-6, 6) for z in (0, 4)]) + random.normal(
        0, 0.3, (8, 3)
    )
    time = np.arange(0, seconds, 1 / radio_hz)
    _save_scene(folder, anchors, route, time)
    heard = np.arange(len(time)) % 8
    ranges = np.linalg.norm(route.position(time) - anchors[heard], axis=1) + random.normal(0, 0.1, len(time))
    _save(folder / "paths.csv", "time_s,anchor,range_m", time, heard, ranges)

    time = np.arange(-0.013, seconds + 0.1, 1 / imu_hz)
    gyro, accel = (
        signal + random.normal(0, bias, 3) + random.normal(0, density * imu_hz**0.5, signal.shape)
        for signal, bias, density in (
            (route.turn_rate(time), 0.005, 0.001),
            (accel_scale * route.rotation(time).inv().apply(route.force(time)), 0.05, 0.02),
        )
    )
    names = [
        f"{kind}_{axis}_{unit}" for kind, unit in (("gyro", "rad_s"), ("accel", "m_s2")) for axis in "xyz"
    ]
    _save(folder / "imu.csv", ",".join(["time_s", *names]), time, gyro, accel)
    return route.start()


def write_car(
    folder: Path, seed: int, seconds: float = 35, hz: float = 10, heard: int = 3, rates: bool = False
) -> list[float]:
    """A car at 100 km/h past ten anchors. The nearest few give their angles, and time differences to the nearest."""
    random = np.random.default_rng(seed)
    bends = waves(random, [8, 25, 0], 0.2)
    route = facing_ahead(lambda time: bends(time) + time[:, None] * [100 / 3.6, 0, 0] + [0, 0, 1.5])
    along = np.linspace(0, seconds * 100 / 3.6, 10)
    anchors = np.column_stack([along, 50 * (-1) ** np.arange(10), random.uniform(10, 25, 10)])
    time = np.arange(0, seconds, 1 / hz)
    _save_scene(folder, anchors, route, time)
    lines = route.position(time)[:, None] - anchors
    nearest = np.linalg.norm(lines, axis=2).argsort(1)[:, :heard]
    lines = np.take_along_axis(lines, nearest[..., None], 1)
    distance = np.linalg.norm(lines, axis=2)
    arrival = distance + random.normal(0, 0.5, distance.shape)
    angles = np.degrees([np.arctan2(lines[..., 1], lines[..., 0]), np.arcsin(lines[..., 2] / distance)])
    speeds = (lines * route.velocity(time)[:, None]).sum(2) / distance + random.normal(0, 0.1, distance.shape)
    angles += random.normal(0, 1, angles.shape)
    rows = ["time_s,anchor,reference_anchor,tdoa_ns,anchor_az_deg,anchor_el_deg" + ",range_rate_m_s" * rates]
    for epoch, link in np.ndindex(distance.shape):
        difference = (
            f"{nearest[epoch, 0]},{(arrival[epoch, link] - arrival[epoch, 0]) / 0.299792458}" if link else ","
        )
        cells = [
            f"{time[epoch]:.6f}",
            nearest[epoch, link],
            difference,
            *angles[:, epoch, link],
            *[speeds[epoch, link]] * rates,
        ]
        rows.append(",".join(map(str, cells)))
    (folder / "paths.csv").write_text("\n".join([*rows, ""]))
    return route.start()


def write_robot(
    folder: Path, seed: int, seconds: float = 120, size: float = 10, range_scale: float = 1.05
) -> list[float]:
    """A robot on loops of this size (m), with 7 Hz odometry in a frame of its own and 4 ranges a second."""
    random = np.random.default_rng(seed)
    bends = waves(random, [size / 4, size / 4, 0], 0.2)
    route = facing_ahead(
        lambda time: bends(time) + size * np.column_stack([np.cos(time / 8), np.sin(time / 8), 0 * time])
    )
    anchors = size * np.array([[1.5, 1.4, 0], [-1.6, 1.2, 0], [-1.3, -1.5, 0], [1.2, -1.7, 0]])
    time = np.arange(0, seconds, 0.25)
    _save_scene(folder, anchors, route, time)
    heard = np.arange(len(time)) % 4
    ranges = range_scale * np.linalg.norm(route.position(time) - anchors[heard], axis=1)
    _save(
        folder / "paths.csv",
        "time_s,anchor,range_m",
        time,
        heard,
        ranges + random.normal(0, size / 50, len(time)),
    )

    time = np.arange(-0.1, seconds + 0.2, 1 / 7)
    rotation = route.rotation(time)
    ways = 0.98 * rotation[:-1].inv().apply(np.diff(route.position(time), axis=0))
    turns = (rotation[:-1].inv() * rotation[1:]).as_rotvec()
    turns[:, 2] += random.normal(2e-4, 2e-3, len(turns))
    reckoned = Rotation.from_rotvec(np.cumsum([[0, 0, 1.0], *turns], 0))
    ways[:, :2] += random.normal(0, size / 2000, (len(ways), 2))
    save_poses(
        folder / "odometry.tum", time, np.cumsum([[40, -7, 0], *reckoned[:-1].apply(ways)], 0), reckoned
    )
    return route.start()


def write_odometry(
    path: Path, random: np.random.Generator, route: Route, time: np.ndarray, std: tuple[float, float]
) -> None:
    """Dead reckoning from the true first pose, whose translation (m) and yaw (rad) wander so far in a second."""
    position, rotation, root = route.position(time), route.rotation(time), np.diff(time)[:, None] ** 0.5
    noise = random.normal(size=(len(root), 3)) * root * std[0] * [1, 1, np.ptp(position[:, 2]) > 0]
    drift = np.cumsum([[0, 0, 0], *(random.normal(size=root.shape) * root * [0, 0, std[1]])], 0)
    error = Rotation.from_rotvec(drift)
    reckoned = np.cumsum([position[0], *error[:-1].apply(np.diff(position, axis=0) + noise)], 0)
    save_poses(path, time, reckoned, error * rotation)


def write_survey(
    folder: Path,
    seed: int,
    anchors: int = 1,
    seconds: float = 100,
    size: float = 10,
    hz: float = 10,
    flies: bool = False,
) -> list[float]:
    """A robot or a drone with good odometry, and one range at a time to a few anchors. Gives the first pose."""
    random = np.random.default_rng(seed)
    place, angles = waves(random, [size, size, 0.2 * size * flies], 0.2), waves(random, [5, 0, 0], 0.2)
    route = Route(place, lambda time: Rotation.from_euler("ZYX", angles(time)))
    turn = 2 * np.pi * (np.arange(anchors) + random.uniform(0, 0.5, anchors)) / anchors
    places = 0.7 * size * np.column_stack([np.cos(turn), np.sin(turn), np.full(anchors, -0.3 * flies)])
    time = np.arange(0, seconds, 1 / hz)
    _save_scene(folder, places, route, time)
    heard = np.arange(len(time)) % anchors
    ranges = np.linalg.norm(place(time) - places[heard], axis=1) + random.normal(0, size / 100, len(time))
    _save(folder / "paths.csv", "time_s,anchor,range_m", time, heard, ranges)
    write_odometry(folder / "odometry.tum", random, route, time, (size / 1000, 0.001))
    return route.start()


if __name__ == "__main__":
    for name, write, more in (
        ("drone", write_drone, "--imu {0}/imu.csv"),
        ("car", write_car, ""),
        ("robot", write_robot, "--odometry {0}/odometry.tum --planar"),
    ):
        write(place := Path(sys.argv[1], name), 0)
        print(
            f"torch6d track {{0}}/paths.csv --anchors {{0}}/anchors.csv --truth {{0}}/truth.tum {more}".format(
                place
            )
        )
