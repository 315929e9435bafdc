"""Tracks recorded files with no tuning: what ``torch6d track`` does."""

from torch6d.recordings._file import TrackedFile, track_file
from torch6d.recordings._result import DeviceTrack

__all__ = ["DeviceTrack", "TrackedFile", "track_file"]
