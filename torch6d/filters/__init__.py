"""Beliefs, prediction and update layers, and the tracker that runs them over time."""

from torch6d import _pypose  # noqa: F401
from torch6d.filters import _moved  # noqa: F401
from torch6d.filters._belief import Belief, Diagnostics, Track
from torch6d.filters._chains import PredictionChain, UpdateChain
from torch6d.filters._increment import Increment
from torch6d.filters._live import LiveTracker
from torch6d.filters._measurement import Measurement, PoseMeasurement
from torch6d.filters._motion import (
    Clock,
    ConstantVelocity,
    DeadReckoning,
    GaussMarkov,
    Inertial,
    MotionPrediction,
    Odometry,
    RandomWalk,
    WorldVelocity,
)
from torch6d.filters._padding import pad_tracks
from torch6d.filters._reflections._layer import Reflections
from torch6d.filters._sensors import (
    Blockage,
    Calibration,
    ChannelUpdate,
    DirectUpdate,
    ErrorStateUpdate,
    EulerUpdate,
    FusionUpdate,
    RangeRateUpdate,
    Reacquire,
    SensorUpdate,
)
from torch6d.filters._solver._solution import Estimate, Solution
from torch6d.filters._tracker import BackendChoice, Tracker

__all__ = [
    "BackendChoice",
    "Belief",
    "Blockage",
    "Calibration",
    "ChannelUpdate",
    "Clock",
    "ConstantVelocity",
    "DeadReckoning",
    "Diagnostics",
    "DirectUpdate",
    "ErrorStateUpdate",
    "Estimate",
    "EulerUpdate",
    "FusionUpdate",
    "GaussMarkov",
    "Increment",
    "Inertial",
    "LiveTracker",
    "Measurement",
    "MotionPrediction",
    "Odometry",
    "PoseMeasurement",
    "PredictionChain",
    "RandomWalk",
    "RangeRateUpdate",
    "Reacquire",
    "Reflections",
    "SensorUpdate",
    "Solution",
    "Track",
    "Tracker",
    "UpdateChain",
    "WorldVelocity",
    "pad_tracks",
]
