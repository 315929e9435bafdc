"""The prediction layers that rows of settings stand for."""

import torch
from torch import Tensor, nn

from torch6d.filters import (
    Clock,
    ConstantVelocity,
    DeadReckoning,
    Inertial,
    PredictionChain,
    RandomWalk,
    WorldVelocity,
)
from torch6d.recordings import _settings as settings
from torch6d.recordings._options import Options
from torch6d.recordings._search import Group


def _motion(rows: Tensor, options: Options) -> nn.Module:
    def take(group: Group) -> Tensor:
        return rows[..., list(group)]

    motion, planar = settings.motion_of(rows), settings.is_on(rows, settings.LEVEL)
    if motion == "imu":
        return Inertial(
            take(settings.IMU), planar=planar, initial_std=take(settings.SPEED + settings.IMU_START)
        )
    if motion == "odometry":
        return DeadReckoning(
            take(settings.ODOMETRY), planar=planar, initial_std=take(settings.ODOMETRY_START)
        )
    if motion == "world":
        std = take(settings.ACCELERATION + settings.TURN[2:])
        return WorldVelocity(std, planar=planar, initial_std=take(settings.SPEED * 3))
    initial = take(settings.SPEED * 3 + settings.SPIN * 3)
    layer = ConstantVelocity(take(settings.ACCELERATION + settings.TURN), planar=planar, initial_std=initial)
    if options.learned is not None:
        layer.noise = options.learned.motion.noise
    return layer


def _clock(rows: Tensor, options: Options) -> nn.Module:
    if options.learned_clock is not None:
        return options.learned_clock
    std, first = (
        torch.where(part >= settings.FREE, torch.inf, part)
        for part in (rows[..., list(settings.CLOCK)], rows[..., list(settings.FIRST_CLOCK)])
    )
    return Clock(std, initial_std=first)


def motion_for(
    rows: Tensor,
    options: Options,
    links: int = 0,
    *,
    states_of: Tensor | None = None,
) -> nn.Module:
    """With the states that some row, or some row of ``states_of``, has on."""
    batch, rows = rows if states_of is None else states_of, rows.to(options.device)
    layers = [_motion(rows, options)]
    if settings.is_on(batch, settings.FIRST_CLOCK):
        layers.append(_clock(rows, options))
    for name, group, size in (
        ("range_scale", settings.RANGE_SCALE, 1),
        ("range_bias", settings.RANGE_BIAS, links),
        ("angle_error", settings.ANGLE_BIAS, 4 * links),
    ):
        if links and settings.is_on(batch, group):
            std = rows[..., list(group * size)]
            layers.append(RandomWalk(name, torch.zeros_like(std), initial_std=std))
    return PredictionChain(*layers)
