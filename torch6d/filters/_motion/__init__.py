"""The motion models, one file for each."""

from torch6d.filters._motion._constant_velocity import ConstantVelocity
from torch6d.filters._motion._custom import MotionPrediction
from torch6d.filters._motion._odometry import Odometry
from torch6d.filters._motion._random_walk import Clock, RandomWalk

__all__ = ["Clock", "ConstantVelocity", "MotionPrediction", "Odometry", "RandomWalk"]
