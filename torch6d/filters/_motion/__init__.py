"""The motion models, one file for each."""

from torch6d.filters._motion._constant_velocity import ConstantVelocity
from torch6d.filters._motion._custom import MotionPrediction
from torch6d.filters._motion._dead_reckoning import DeadReckoning
from torch6d.filters._motion._inertial import Inertial
from torch6d.filters._motion._odometry import Odometry
from torch6d.filters._motion._random_walk import Clock, GaussMarkov, RandomWalk
from torch6d.filters._motion._world_velocity import WorldVelocity

__all__ = [
    "Clock",
    "ConstantVelocity",
    "DeadReckoning",
    "GaussMarkov",
    "Inertial",
    "MotionPrediction",
    "Odometry",
    "RandomWalk",
    "WorldVelocity",
]
