"""A route that runs through a hall, with ranges inside it and fixes outside; made with NumPy and SciPy alone."""

import numpy as np
from scipy.signal import lfilter

from examples.deployments import Route, facing_ahead, save_poses, waves, write_odometry


def save(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.12g", ",", header=header, comments="")


def fix_errors(random, time, std, slow=0.8, memory=30.0, outliers=0.02):
    """``[n, 3]``; the share ``slow`` of their variance lasts, and heights are half as good."""
    kept = np.exp(-np.median(np.diff(time)) / memory)
    steps = random.normal(size=(len(time), 3))
    steps[1:] *= np.sqrt(1 - kept**2)
    errors = slow**0.5 * lfilter([1], [1, -kept], steps, axis=0)
    errors += (1 - slow) ** 0.5 * random.normal(size=steps.shape)
    errors += 15 * random.normal(size=steps.shape) * (random.random((len(time), 1)) < outliers)
    return errors * std * [1, 1, 2]


def write_hall(
    folder,
    seed,
    *,
    size=10.0,
    seconds=90.0,
    hz=2.0,
    std=0.5,
    stated=1.0,
    overlap=0.3,
    lever=(0, 0, 0),
    shift=(0, 0, 0),
    phase=0.0,
    anchors=6,
    climb=0.0,
    ramp=0.0,
    imu_hz=0,
    **errors,
) -> Route:
    """It starts and ends at x = −3·size, and turns inside the hall, which spans ±size.

    The fixes state ``stated`` times their error, and reach ``overlap`` sizes into the hall. The start lies
    ``ramp`` (m) above the hall's floor.
    """
    random = np.random.default_rng(seed)
    bends = waves(random, [size / 6, size / 3, climb], 20 / seconds)

    def place(time):
        turn = 2 * np.pi * (time / seconds + phase)
        loop = np.column_stack([-1.2 - 1.8 * np.cos(turn), 0.5 * np.sin(turn), 0 * turn])
        loop[:, 2] = ramp / size * ((-1 - loop[:, 0]).clip(0) / 2) ** 2
        return size * loop + bends(time) + [0, 0, 1]

    route, corners = facing_ahead(place), [(1, 1), (-1, -1), (-1, 1), (1, -1), (0, 1.1), (0, -1.1)]
    places = np.column_stack([size * np.array(corners), random.uniform(2.5, 4, 6)])[:anchors]
    folder.mkdir(parents=True, exist_ok=True)
    save(folder / "anchors.csv", "anchor,x_m,y_m,z_m", np.arange(anchors), places)
    time = np.arange(0, seconds, 0.01)
    save_poses(folder / "truth.tum", time, place(time), route.rotation(time))
    write_odometry(folder / "wheels.tum", random, route, np.arange(-0.1, seconds + 0.2, 0.1), (0.02, 0.003))

    time = np.arange(0, seconds, 0.2)
    time = time[place(time)[:, 0] > -size]
    time, heard = np.repeat(time, anchors), np.tile(np.arange(anchors), len(time))
    ranges = np.linalg.norm(place(time) - places[heard], axis=1) + random.normal(0, 0.1, len(time))
    save(folder / "paths.csv", "time_s,anchor,range_m", time, heard, ranges)

    time = np.arange(0.03, seconds, 1 / hz).round(2)
    fixes = place(time) + route.rotation(time).apply(lever) + shift + fix_errors(random, time, std, **errors)
    rows = np.column_stack([time, fixes, np.tile([std * stated, 2 * std * stated], (len(time), 1))])
    rows = rows[place(time)[:, 0] < size * (overlap - 1)][:, : 6 if stated else 4]
    names = ["time_s", "x_m", "y_m", "z_m", "horizontal_std_m", "vertical_std_m"]
    save(folder / "fixes.csv", ",".join(names[: rows.shape[1]]), rows)
    if imu_hz:
        time = np.arange(-0.1, seconds + 0.1, 1 / imu_hz)
        signals = np.column_stack(
            [route.turn_rate(time), route.rotation(time).inv().apply(route.force(time))]
        )
        signals += random.normal(size=signals.shape) * np.repeat([0.001, 0.02], 3) * imu_hz**0.5
        names = [
            f"{kind}_{axis}_{unit}" for kind, unit in (("gyro", "rad_s"), ("accel", "m_s2")) for axis in "xyz"
        ]
        save(folder / "imu.csv", ",".join(["time_s", *names]), time, signals)
    return route
