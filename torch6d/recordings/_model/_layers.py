"""The layers that hyperparameters stand for."""

import math
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor, nn

from torch6d.filters import (
    Clock,
    ConstantVelocity,
    DeadReckoning,
    GaussMarkov,
    Inertial,
    PredictionChain,
    RandomWalk,
    WorldVelocity,
)
from torch6d.recordings._model._hyperparameters import OFFSETS, Hyperparameters, Models
from torch6d.recordings._settings import Settings
from torch6d.recordings._tuning import TUNING

# The spread of a state that one model of a batch has, in the others. Less would cost the evidence its digits.
OFF = 1e-5


def as_list(models: Models) -> list[Hyperparameters]:
    return [models] if isinstance(models, Hyperparameters) else list(models)


def stacked(models: Models, values: Callable[[Hyperparameters], list[float]], device: str) -> Tensor:
    """``[n]``, or ``[model, n]`` for several."""
    rows = values(models) if isinstance(models, Hyperparameters) else list(map(values, models))
    return torch.tensor(rows, dtype=torch.float64, device=device)


def _pose_layer(models: Models, settings: Settings) -> nn.Module:
    def take(*names: str) -> Tensor:
        return stacked(models, lambda model: [getattr(model, name) for name in names], settings.device)

    first = as_list(models)[0]
    if first.motion == "imu":
        start = take("speed", "gyro_bias", "accel_bias", "accel_scale")
        return Inertial(
            take("gyro", "accel", "gyro_walk", "accel_walk"), planar=first.level, initial_std=start
        )
    if first.motion == "odometry":
        start = take("odometry_scale", "odometry_drift")
        return DeadReckoning(
            take(*["odometry_way", "odometry_turn"] * 3), planar=first.level, initial_std=start
        )
    if first.motion == "world":
        std = take("forward", "forward", "vertical", "yaw")
        return WorldVelocity(std, planar=first.level, initial_std=take(*["speed"] * 3))
    std = take("forward", "sideways", "vertical", "tilt", "tilt", "yaw")
    start = take(*["speed"] * 3, *["spin"] * 3)
    layer = ConstantVelocity(std, planar=first.level, initial_std=start)
    if settings.learned is not None:
        layer.noise = settings.learned.motion.noise
    return layer


def _clock_stds(model: Hyperparameters) -> list[float]:
    """How far bias and drift wander in a second, and then their spreads at the start."""
    return {
        "none": [0, 0, OFF, OFF],
        "offset": [0, 0, model.clock_offset, OFF],
        "drifting": [model.clock_wander, model.drift_wander, math.inf, model.drift],
        "free": [math.inf, 0, math.inf, OFF],
    }[model.clock]


def _constant(name: str, std: Tensor) -> nn.Module:
    return RandomWalk(name, torch.zeros_like(std), initial_std=std)


def prediction(
    models: Models, settings: Settings, streams: Collection[str], links: int, solves: bool
) -> PredictionChain:
    """With the states that any of the models has. Those of a batch agree in ``motion`` and ``level``.

    If it ``solves``, a constant clock is one of the constants; filters share their kernel with other clocks.
    """
    every, layers = as_list(models), [_pose_layer(models, settings)]
    if settings.fixes:
        std = stacked(
            models, lambda m: [m.fix_slow, m.fix_slow, m.fix_slow * m.fix_vertical], settings.device
        )
        layers.append(GaussMarkov("fix_error", std, TUNING.fix_memory).to(settings.device))
    if any(model.clock != "none" for model in every):
        std, first = stacked(models, _clock_stds, settings.device).split(2, -1)
        clock = Clock(std, initial_std=first)
        layers.append(
            settings.learned_clock
            or (clock if std.any() or not solves else _constant("clock", clock.initial_std))
        )
    if len(streams) > 1:
        std = stacked(models, lambda model: [model.odometry_scale, model.odometry_drift], settings.device)
        layers.append(_constant("odometry_error", std))
    if settings.fixes:
        std = stacked(models, lambda m: [m.fix_shift, m.fix_shift, m.fix_datum], settings.device)
        layers.append(_constant("fix_shift", std.clamp(min=OFF)))
    for name, (state, own, each) in OFFSETS.items():
        if any(getattr(model, name) for model in every):
            std = stacked(models, lambda model: [model.prior_of(name) or OFF], settings.device)  # noqa: B023
            layers.append(_constant(state, std.expand(*std.shape[:-1], own + each * links)))
    return PredictionChain(*layers)


def position_fix(state: Any, measured: Any) -> tuple[Tensor, Tensor]:
    """A sensor: the antenna's place, with a slow error in proportion to the stated accuracy, and a constant one."""
    antenna = state.position + state.rotation @ measured.lever_arm
    return measured.position - antenna - measured.scale * state["fix_error"] - state[
        "fix_shift"
    ], measured.std


def odometry_beside_imu(state: Any, measured: Any) -> tuple[Tensor, Tensor]:
    """A sensor: the body's velocity, and the turn rate that odometry and the gyro disagree by."""
    scale, drift = state["odometry_error"].unbind()
    by_way = measured.twist[:3] * (1 - scale) - state.rotation.mT @ state["velocity"]
    by_turn = measured.twist[5] - drift - (measured.gyro - state["gyro_bias"][2])
    return torch.cat([by_way, by_turn[None]]), measured.std
