"""Routes of a vehicle that drives from one random waypoint to the next."""

import math

import numpy as np
import torch
from torch import Tensor

from torch6d.simulation._factory import IndoorFactory
from torch6d.simulation._random import Streams

_TURNING_RADIUS_M = 2.0
_LEG_M = 10.0, 40.0


def draw_routes(factory: IndoorFactory, dt: Tensor, streams: Streams) -> Tensor:
    """Level plain poses ``[run, T + 1, 7]`` on the host, for steps of ``dt`` ``[T]`` (s), facing the way they go.

    A route starts anywhere in the hall, as far from the walls as a full turn needs.
    """
    lengths = (factory.speed_m_s or 0.0) * dt.numpy(force=True)
    reach, hall = 2 * _TURNING_RADIUS_M + lengths.max(), np.array(factory._hall.hall_m, float)
    margin = reach + lengths.max()
    if hall.min() <= 2 * margin:
        raise ValueError(
            f"hall_m must be over {2 * margin:g} m each way, for a vehicle that makes steps of {lengths.max():g} m"
        )
    draws = streams.afresh("cpu").uniform("route", len(lengths) + 3, 2).numpy()
    legs = np.interp(draws[:, 2:, :1], (0, 1), _LEG_M) * np.stack(
        [np.cos(2 * np.pi * draws[:, 2:, 1]), np.sin(2 * np.pi * draws[:, 2:, 1])], -1
    )
    places, yaws = np.empty((len(lengths) + 1, len(streams), 2)), np.empty((len(lengths) + 1, len(streams)))
    places[0], yaws[0] = margin + draws[:, 0] * (hall - 2 * margin), 2 * np.pi * draws[:, 1, 0]
    goal = places[0]
    for step, length in enumerate(lengths):
        place, yaw = places[step], yaws[step]
        # A nearer waypoint could lie inside the turning circle.
        has_arrived = np.linalg.norm(goal - place, axis=-1, keepdims=True) < reach
        goal = np.where(has_arrived, np.clip(place + legs[:, step], margin, hall - margin), goal)
        wanted = (np.arctan2(*(goal - place).T[::-1]) - yaw + math.pi) % (2 * math.pi) - math.pi
        turn = wanted.clip(-length / _TURNING_RADIUS_M, length / _TURNING_RADIUS_M)
        places[step + 1] = place + length * np.stack([np.cos(yaw + turn / 2), np.sin(yaw + turn / 2)], -1)
        yaws[step + 1] = yaw + turn
    zero = np.zeros_like(yaws)
    columns = (
        *places.transpose(2, 0, 1),
        zero + factory.device_height_m,
        zero,
        zero,
        np.sin(yaws / 2),
        np.cos(yaws / 2),
    )
    return torch.from_numpy(np.stack([column.T for column in columns], -1))
