"""GTSAM's ``InvariantEKFPose3`` from Python. Its inputs are converted before the clock starts."""

from collections.abc import Callable

import gtsam
import numpy as np
import pypose as pp

from benchmarks.problem import Problem, Result


def prepare(problem: Problem, backward: bool = False) -> Callable[[], Result]:
    def poses(values: object) -> list[gtsam.Pose3]:
        return [gtsam.Pose3(matrix) for matrix in pp.SE3(values).matrix().numpy()]

    def rotation_first(matrix: object) -> np.ndarray:
        return np.asfortranarray(np.roll(np.asarray(matrix), (3, 3), (0, 1)))

    noise, zero, unit = rotation_first(np.diag(problem.std**2)), np.zeros(6), np.eye(6, order="F")
    tracks = [
        (
            start,
            rotation_first(prior),
            list(zip(poses(increments), poses(measured), map(rotation_first, spreads), strict=True)),
        )
        for start, prior, increments, measured, spreads in zip(
            poses(problem.prior_pose), *problem[1:5], strict=True
        )
    ]

    def run() -> Result:
        """Only each track's last position is read, which spares it the cost of keeping a history."""
        ends = []
        for start, prior, steps in tracks:
            peer = gtsam.InvariantEKFPose3(start, prior)
            for increment, seen, spread in steps:
                peer.predict(increment, noise)
                peer.updateWithVector(zero, unit, peer.state().localCoordinates(seen), spread)
            ends.append(peer.state().translation())
        return np.array(ends)[:, None]

    return run
