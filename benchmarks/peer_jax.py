"""The error-state filter in JAX with jaxlie: ``jit``, ``vmap`` and ``scan``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np

from benchmarks.problem import Problem, Result


def as_pose(values: Any) -> Any:
    return jaxlie.SE3(jnp.concatenate([values[6:], values[3:6], values[:3]]))


def _hat(v: Any) -> Any:
    return jnp.cross(jnp.eye(3, dtype=v.dtype), v)


def _right_jacobian(twist: Any) -> Any:
    """The same short series as the PyPose peer's."""
    turn, unit = _hat(twist[3:]), jnp.eye(6, dtype=twist.dtype)
    small = -jnp.block([[turn, _hat(twist[:3])], [jnp.zeros_like(turn), turn]])
    return unit + small @ (unit / 2 + small @ (unit / 6 + small / 24))


def solve(matrix: Any, right: Any) -> Any:
    """Unrolled elimination, which XLA vectorises across tracks; LAPACK would be called for each."""
    rows = jnp.concatenate([matrix, right], -1)
    for k in range(6):
        pivot = rows[k] / rows[k, k]
        rows = (rows - rows[:, k, None] * pivot).at[k].set(pivot)
    return rows[:, 6:]


def filter_track(start: Any, prior: Any, increments: Any, measured: Any, spreads: Any, std: Any) -> Any:
    def step(belief: Any, inputs: Any) -> Any:
        (pose, covariance), (increment, seen, spread) = belief, inputs
        adjoint = as_pose(increment).inverse().adjoint()
        pose, covariance = pose @ as_pose(increment), adjoint @ covariance @ adjoint.T + jnp.diag(std**2)
        gain = solve(covariance + spread, covariance).T
        correction = gain @ (pose.inverse() @ as_pose(seen)).log()
        reset = _right_jacobian(correction)
        pose, covariance = (
            pose @ jaxlie.SE3.exp(correction),
            reset @ (covariance - gain @ covariance) @ reset.T,
        )
        return (pose, covariance), (pose.wxyz_xyz[4:], covariance)

    return jax.lax.scan(step, (as_pose(start), prior), (increments, measured, spreads))[1]


_track = jax.vmap(filter_track, (0, 0, 0, 0, 0, None))


def _loss(*inputs: Any) -> Any:
    positions, covariances = _track(*inputs)
    return positions.sum() + covariances.sum()


def prepare(problem: Problem, backward: bool) -> Callable[[], Result]:
    # Left on for float32, it would promote the constants inside jaxlie.
    jax.config.update("jax_enable_x64", problem.std.element_size() == 8)
    inputs = [jnp.asarray(value.numpy(force=True)) for value in problem]
    function = jax.jit(jax.grad(_loss, (4, 5)) if backward else _track)

    def run() -> Result:
        found = jax.block_until_ready(function(*inputs))
        return np.asarray(found[1] if backward else found[0])

    return run
