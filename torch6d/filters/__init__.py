"""Beliefs, prediction and update layers, and the tracker that runs them over time."""

from torch6d.filters._belief import Belief, Diagnostics, Track
from torch6d.filters._euler import EulerUpdate
from torch6d.filters._measurement import Measurement, PoseMeasurement
from torch6d.filters._odometry import Odometry
from torch6d.filters._pose_updates import ErrorStateUpdate, FusionUpdate
from torch6d.filters._tracker import BackendChoice, Tracker

__all__ = [
    "BackendChoice",
    "Belief",
    "Diagnostics",
    "ErrorStateUpdate",
    "EulerUpdate",
    "FusionUpdate",
    "Measurement",
    "Odometry",
    "PoseMeasurement",
    "Track",
    "Tracker",
]
