"""The prediction layers that rows of settings stand for."""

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
from torch6d.recordings import _settings as settings
from torch6d.recordings._options import Options
from torch6d.recordings._search import Group


def _motion(rows: Tensor, options: Options) -> nn.Module:
    def take(group: Group) -> Tensor:
        return rows[..., list(group)]

    planar = options.planar
    if options.motion == "imu":
        return Inertial(
            take(settings.IMU), planar=planar, initial_std=take(settings.SPEED + settings.IMU_START)
        )
    if options.motion == "odometry":
        return DeadReckoning(
            take(settings.ODOMETRY), planar=planar, initial_std=take(settings.ODOMETRY_START)
        )
    if options.motion == "world":
        std = nn.functional.pad(take(settings.ACCELERATION), (0, 1))
        return WorldVelocity(std, planar=planar, initial_std=take(settings.SPEED * 3))
    initial = take(settings.SPEED * 3 + settings.SPIN * 3)
    layer = ConstantVelocity(take(settings.ACCELERATION + settings.TURN), planar=planar, initial_std=initial)
    if options.learned is not None:
        layer.noise = options.learned.motion.noise
    return layer


def _clock(rows: Tensor, options: Options, any_offset: bool) -> nn.Module:
    if getattr(options.learned, "clock", None) is not None:
        return options.learned.clock
    drift = rows[..., list(settings.FIRST_DRIFT)]
    offset = torch.full_like(drift, torch.inf if any_offset else 100.0)
    std = rows[..., list(settings.CLOCK)]
    return Clock(
        torch.where(std >= settings.FREE, torch.inf, std), initial_std=torch.cat([offset, drift], -1)
    )


def motion_for(
    rows: Tensor,
    options: Options,
    links: int = 0,
    *,
    states_of: Tensor | None = None,
    any_offset: bool = True,
) -> nn.Module:
    """With the states that some row, or some row of ``states_of``, has on.

    ``any_offset`` is for updates that can take a clock as unknown.
    """
    layers, batch = [_motion(rows, options)], rows if states_of is None else states_of
    if options.clock_bias:
        layers.append(_clock(rows, options, any_offset))
    for name, group, size in (
        ("range_scale", settings.RANGE_SCALE, 1),
        ("range_bias", settings.RANGE_BIAS, links),
    ):
        if links and settings.is_on(batch, group):
            std = rows[..., list(group * size)]
            layers.append(RandomWalk(name, torch.zeros_like(std), initial_std=std))
    for name, group, size in (
        ("range_error", settings.RANGE_ERROR, 1),
        ("angle_error", settings.ANGLE_ERROR, 4),
    ):
        if links and settings.is_on(batch, group):
            layers.append(
                GaussMarkov(
                    name,
                    rows[..., list(group * size * links)],
                    rows[..., list(settings.MEMORY * size * links)],
                )
            )
    return PredictionChain(*layers)
