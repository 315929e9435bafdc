"""Tracks recorded files with no tuning, and judges the result: what ``torch6d track`` does."""

from torch6d import _pypose  # noqa: F401
from torch6d.recordings import _moved  # noqa: F401
from torch6d.recordings._file import TrackedFile, track_file
from torch6d.recordings._input._channel import find_paths
from torch6d.recordings._input._conventions import Conventions
from torch6d.recordings._result import DeviceTrack
from torch6d.recordings._verdict import Finding, Verdict

__all__ = ["Conventions", "DeviceTrack", "Finding", "TrackedFile", "Verdict", "find_paths", "track_file"]
