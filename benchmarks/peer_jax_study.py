"""Part of the paper's ``pose`` study in JAX: random beams, the bound, the draws, and the error-state filter alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np

from benchmarks.peer_jax import as_pose, filter_track, solve
from torch6d.radio import SPEED_OF_LIGHT
from torch6d.simulation import Scenario

_PHASES, _RUNS_AT_ONCE = 4096, 20


def _path(pose: Any, anchor: Any) -> Any:
    """Range, departure and arrival."""
    out, back = (pose.inverse() @ anchor).inverse().translation(), (pose.inverse() @ anchor).translation()
    distance = jnp.linalg.norm(out)
    return jnp.concatenate([distance[None], out / distance, back / distance])


def _numbers(pose: Any) -> Any:
    return jnp.concatenate([pose.wxyz_xyz[4:], pose.wxyz_xyz[1:4], pose.wxyz_xyz[:1]])


def _retract(pose: Any, twist: Any) -> Any:
    return _numbers(as_pose(pose) @ jaxlie.SE3.exp(twist))


def prepare(runs: int) -> Callable[[], list[float]]:
    """It gives the position RMSE of the snapshots and of the filter, from random numbers of its own."""
    jax.config.update("jax_enable_x64", True)
    scenario = Scenario.paper()
    scene, route = scenario.scene, jnp.asarray(scenario.route.pose.tensor().numpy())
    anchors = jnp.asarray(scene.anchor_poses.tensor().numpy())
    process_std, prior_std = jnp.array(scenario.process_std), jnp.array(scenario.prior_std)
    increments = jax.vmap(lambda a, b: _numbers(as_pose(a).inverse() @ as_pose(b)))(route[:-1], route[1:])

    def link(pose: Any, anchor: Any) -> Any:
        def moved(twist: Any) -> Any:
            return _path(as_pose(pose) @ jaxlie.SE3.exp(twist), as_pose(anchor))

        return moved(jnp.zeros(6)), jax.jacfwd(moved)(jnp.zeros(6))

    # The route is the same in all runs, so its geometry and array responses are made once, and are not timed.
    paths, jacobians = jax.vmap(jax.vmap(link, (None, 0)), (0, None))(route[1:], anchors)
    responses = []
    for elements, direction in (
        (scene.anchor_elements, paths[..., 1:4]),
        (scene.device_elements, paths[..., 4:]),
    ):
        places = 2 * np.pi / scene.wavelength * np.asarray(elements)
        slopes = np.concatenate([np.ones((len(places), 1)), 1j * places], 1) / len(places) ** 0.5
        responses.append(jnp.exp(1j * direction @ places.T)[..., None] * slopes)
    watts = 10 ** (float(scene.power_dbm) / 10 - 3)
    weight = 2 * watts * (scene.wavelength / (4 * np.pi * paths[..., 0])) ** 2 / scene.noise_power
    spread = (2 * np.pi * scene.subcarrier_spacing_hz / SPEED_OF_LIGHT) ** 2 * (scene.subcarriers**2 - 1) / 12
    phasors = jnp.exp(2j * np.pi * jnp.arange(_PHASES) / _PHASES)

    def one_run(key: Any) -> Any:
        keys = jax.random.split(key, 5)
        sent, heard = (
            phasors[jax.random.bits(k, (*r.shape[:2], scene.transmissions, r.shape[2]), jnp.uint16) % _PHASES]
            @ r
            for k, r in zip(keys, responses, strict=False)
        )
        response = sent[..., :1] * heard[..., :1]
        slopes = jnp.concatenate([sent[..., 1:] * heard[..., :1], sent[..., :1] * heard[..., 1:]], -1)
        energy = (response.conj() * response).real.sum(-2, keepdims=True)
        free = slopes - response * (response.conj() * slopes).sum(-2, keepdims=True) / energy
        by_range, by_angles = jacobians[..., :1, :], jacobians[..., 1:, :]
        information = (
            energy * spread * by_range.mT @ by_range + by_angles.mT @ (free.conj().mT @ free).real @ by_angles
        )
        covariance = jax.vmap(solve, (0, None))((weight[..., None, None] * information).sum(1), jnp.eye(6))
        noise = (jnp.linalg.cholesky(covariance) @ jax.random.normal(keys[2], (len(increments), 6, 1)))[
            ..., 0
        ]
        measured = jax.vmap(_retract)(route[1:], noise)
        told = jax.vmap(_retract)(increments, process_std * jax.random.normal(keys[3], (len(increments), 6)))
        start = _retract(route[0], prior_std * jax.random.normal(keys[4], (6,)))
        positions = filter_track(start, jnp.diag(prior_std**2), told, measured, covariance, process_std)[0]
        return jnp.stack(
            [((each - route[1:, :3]) ** 2).sum(-1).mean() for each in (measured[:, :3], positions)]
        )

    study = jax.jit(lambda keys: jax.lax.map(one_run, keys, batch_size=_RUNS_AT_ONCE).mean(0) ** 0.5)
    return lambda: study(jax.random.split(jax.random.key(0), runs)).tolist()
