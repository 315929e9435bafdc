"""``python -m benchmarks.live``: online steps beside a bare NumPy EKF of the same size, on one thread."""

import gc
import time
from collections.abc import Callable
from typing import Any

import click
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

import torch6d as t6

STD, ACCELERATION, DT = 0.1, 0.5, 0.02
ANCHORS = torch.tensor([[x, y, z] for x in (-8, 8) for y in (-6, 6) for z in (0, 3)], dtype=torch.float64)
START = 3.0, 0.0, 1.0
Step = Callable[[int], Any]


def circle(steps: int) -> tuple[Tensor, Tensor]:
    """One lap's positions ``[steps, 3]``, and noisy ranges ``[steps, 8]``."""
    angle = torch.arange(1, steps + 1, dtype=torch.float64) * (2 * torch.pi / steps)
    position = torch.stack([3 * angle.cos(), 3 * angle.sin(), torch.ones_like(angle)], -1)
    noise = torch.randn(steps, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return position, (position[:, None] - ANCHORS).norm(dim=-1) + STD * noise


def numpy_ekf(ranges: np.ndarray) -> Step:
    """Twelve states, with constant matrices made beforehand, and no checks, gate or history."""
    anchors, noise, unit = ANCHORS.numpy(), STD**2 * np.eye(8), np.eye(12)
    transition = unit + DT * np.eye(12, k=6)
    process = ACCELERATION**2 * np.kron([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]], np.eye(6))
    mean, covariance = np.array([*START, *[0.0] * 9]), unit

    def step(k: int) -> np.ndarray:
        nonlocal mean, covariance
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + process
        lines, slopes = mean[:3] - anchors, np.zeros((8, 12))
        distance = np.linalg.norm(lines, axis=1)
        slopes[:, :3] = lines / distance[:, None]
        cross = covariance @ slopes.T
        gain = np.linalg.solve(slopes @ cross + noise, cross.T).T
        mean, covariance = (
            mean + gain @ (ranges[k % len(ranges)] - distance),
            (unit - gain @ slopes) @ covariance,
        )
        return mean

    return step


def own_sensor(state: Any, measured: Any) -> tuple[Tensor, float]:
    return measured.range - (state.position - ANCHORS).norm(dim=-1), STD


def _start(is_own: bool) -> tuple[t6.Tracker, t6.Belief]:
    update = t6.SensorUpdate(own_sensor) if is_own else t6.ChannelUpdate(t6.lie.pose_from_euler(ANCHORS))
    prior = t6.Belief(t6.lie.pose_from_euler(list(START)), torch.eye(6, dtype=torch.float64))
    return t6.Tracker(t6.ConstantVelocity([ACCELERATION] * 6, initial_std=[1.0] * 6), update), prior


def _measure(ranges: Tensor, is_own: bool) -> Any:
    if is_own:
        return t6.Measurement([], range=ranges)
    return t6.ChannelMeasurement.from_angles(range_m=ranges, range_std=STD)


def live_updates(ranges: Tensor, is_own: bool) -> tuple[Step, t6.LiveTracker]:
    live, measured = t6.LiveTracker(*_start(is_own)), [_measure(each, is_own) for each in ranges]
    return lambda k: live.update((k + 1) * DT, measured[k % len(measured)]), live


def tracker_steps(ranges: Tensor, is_own: bool) -> Step:
    (tracker, belief), rows = _start(is_own), ranges.unbind()

    def step(k: int) -> None:
        nonlocal belief
        belief = tracker.step(belief, _measure(rows[k % len(rows)], is_own), dt=DT)[0]

    return step


def _microseconds(step: Step, steps: range) -> list[float]:
    found = []
    for k in steps:
        start = time.perf_counter()
        step(k)
        found.append(1e6 * (time.perf_counter() - start))
    return found


def _resident_mb() -> float:
    """On Linux."""
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * 4096 / 1e6


@click.command()
@click.option("--updates", default=1_000_000, help="Of the long run.")
def main(updates: int) -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    truth, ranges = circle(1000)
    works = {
        "NumPy EKF": numpy_ekf(ranges.numpy()),
        "LiveTracker.update, built in": live_updates(ranges, False)[0],
        "LiveTracker.update, own sensor": live_updates(ranges, True)[0],
        "tracker.step with from_angles": tracker_steps(ranges, False),
        "tracker.step, own sensor": tracker_steps(ranges, True),
    }
    times: dict[str, list[float]] = {name: [] for name in works}
    for first in range(0, 21_000, 1000):  # in turns, since the machine's speed drifts
        for name, work in works.items():
            found = _microseconds(work, range(first, first + 1000))
            times[name] += found if first else []
    bare = np.median(times["NumPy EKF"])
    for name, found in times.items():
        median, worst = np.percentile(found, [50, 99])
        print(
            f"{name:32} median {median:6.1f} µs, {median / bare:4.2f} × NumPy's; 99% within {worst:6.1f} µs"
        )

    step, live = live_updates(ranges, False)
    for first in range(0, updates, tenth := updates // 10):
        median = np.median(_microseconds(step, range(first, first + tenth)))
        gc.collect()
        error = (live.belief().position - truth[(first + tenth - 1) % len(truth)]).norm()
        print(
            f"{first + tenth:>9,} updates: median {median:5.1f} µs, {_resident_mb():6.1f} MB, {error:.2f} m off"
        )


if __name__ == "__main__":
    main()
