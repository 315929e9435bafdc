"""The update layers, one file for each."""

from torch6d.filters._sensors._blockage import Blockage
from torch6d.filters._sensors._calibration import Calibration
from torch6d.filters._sensors._channel import ChannelUpdate
from torch6d.filters._sensors._custom import SensorUpdate
from torch6d.filters._sensors._direct import DirectUpdate
from torch6d.filters._sensors._euler import EulerUpdate
from torch6d.filters._sensors._fusion import FusionUpdate
from torch6d.filters._sensors._pose import ErrorStateUpdate
from torch6d.filters._sensors._range_rate import RangeRateUpdate
from torch6d.filters._sensors._reacquire import Reacquire

__all__ = [
    "Blockage",
    "Calibration",
    "ChannelUpdate",
    "DirectUpdate",
    "ErrorStateUpdate",
    "EulerUpdate",
    "FusionUpdate",
    "RangeRateUpdate",
    "Reacquire",
    "SensorUpdate",
]
