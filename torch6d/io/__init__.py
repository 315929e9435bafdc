"""Readers and writers for the files that users bring."""

from torch6d import _pypose  # noqa: F401
from torch6d.io._channel import ChannelRecording, read_channel
from torch6d.io._devices import NamedPoses, read_anchors, read_panels
from torch6d.io._imu import ImuRecording, read_imu
from torch6d.io._paths import read_paths
from torch6d.io._recording import Recording
from torch6d.io._sionna import TracedPaths, from_sionna
from torch6d.io._text import FileError
from torch6d.io._trajectory import Trajectory, format_tum, read_trajectory

__all__ = [
    "ChannelRecording",
    "FileError",
    "ImuRecording",
    "NamedPoses",
    "Recording",
    "TracedPaths",
    "Trajectory",
    "format_tum",
    "from_sionna",
    "read_anchors",
    "read_channel",
    "read_imu",
    "read_panels",
    "read_paths",
    "read_trajectory",
]
