"""Readers and writers for the files that users bring."""

from torch6d.io._text import FileError
from torch6d.io._trajectory import Trajectory, format_tum, read_trajectory

__all__ = ["FileError", "Trajectory", "format_tum", "read_trajectory"]
