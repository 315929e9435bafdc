"""Beliefs, prediction and update layers, and the tracker that runs them over time."""

from torch6d.filters._backend import BackendChoice
from torch6d.filters._belief import Belief, Diagnostics, Track
from torch6d.filters._calibration import Calibration
from torch6d.filters._chains import PredictionChain, UpdateChain
from torch6d.filters._channel_update import ChannelUpdate
from torch6d.filters._direct_update import DirectUpdate
from torch6d.filters._euler import EulerUpdate
from torch6d.filters._extra_states import Clock, RandomWalk
from torch6d.filters._increment import Increment
from torch6d.filters._measurement import Measurement, PoseMeasurement
from torch6d.filters._motion import ConstantVelocity, Odometry
from torch6d.filters._pose_updates import ErrorStateUpdate, FusionUpdate
from torch6d.filters._reacquire import Reacquire
from torch6d.filters._tracker import Tracker

__all__ = [
    "BackendChoice",
    "Belief",
    "Calibration",
    "ChannelUpdate",
    "Clock",
    "ConstantVelocity",
    "Diagnostics",
    "DirectUpdate",
    "ErrorStateUpdate",
    "EulerUpdate",
    "FusionUpdate",
    "Increment",
    "Measurement",
    "Odometry",
    "PoseMeasurement",
    "PredictionChain",
    "RandomWalk",
    "Reacquire",
    "Track",
    "Tracker",
    "UpdateChain",
]
