"""Batched, differentiable tracking of position and orientation from 5G/6G radio signals."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.3.0"

if TYPE_CHECKING:
    from torch6d import calibration, estimation, filters, io, learning, lie, radio, recordings, simulation
    from torch6d._checks import unchecked
    from torch6d.estimation import ChannelEstimator, SnapshotEstimator
    from torch6d.filters import (
        Belief,
        Blockage,
        Calibration,
        ChannelUpdate,
        Clock,
        ConstantVelocity,
        DeadReckoning,
        Diagnostics,
        DirectUpdate,
        ErrorStateUpdate,
        EulerUpdate,
        FusionUpdate,
        GaussMarkov,
        Increment,
        Inertial,
        LiveTracker,
        Measurement,
        MotionPrediction,
        Odometry,
        PoseMeasurement,
        PredictionChain,
        RandomWalk,
        RangeRateUpdate,
        Reacquire,
        Reflections,
        SensorUpdate,
        Solution,
        Track,
        Tracker,
        UpdateChain,
        WorldVelocity,
        pad_tracks,
    )
    from torch6d.radio import ICRB, Beams, Bound, ChannelMeasurement, IQMeasurement, Scene
    from torch6d.recordings import track_file

__all__ = [
    "ICRB",
    "Beams",
    "Belief",
    "Blockage",
    "Bound",
    "Calibration",
    "ChannelEstimator",
    "ChannelMeasurement",
    "ChannelUpdate",
    "Clock",
    "ConstantVelocity",
    "DeadReckoning",
    "Diagnostics",
    "DirectUpdate",
    "ErrorStateUpdate",
    "EulerUpdate",
    "FusionUpdate",
    "GaussMarkov",
    "IQMeasurement",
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
    "Scene",
    "SensorUpdate",
    "SnapshotEstimator",
    "Solution",
    "Track",
    "Tracker",
    "UpdateChain",
    "WorldVelocity",
    "calibration",
    "estimation",
    "filters",
    "io",
    "learning",
    "lie",
    "pad_tracks",
    "radio",
    "recordings",
    "simulation",
    "track_file",
    "unchecked",
]

_HOMES = {
    "pad_tracks": "filters",
    "track_file": "recordings",
    "unchecked": "_checks",
    "Beams": "radio",
    "Bound": "radio",
    "ICRB": "radio",
    "Scene": "radio",
    "ChannelMeasurement": "radio",
    "IQMeasurement": "radio",
    "ChannelEstimator": "estimation",
    "SnapshotEstimator": "estimation",
}


def __getattr__(name: str) -> object:
    # Names load on first use, so that the command line can answer without importing torch.
    if name not in __all__:
        raise AttributeError(f"module 'torch6d' has no attribute {name!r}")
    if name.islower() and name not in _HOMES:
        return _import_module(f"torch6d.{name}")
    value = globals()[name] = getattr(_import_module(f"torch6d.{_HOMES.get(name, 'filters')}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
