"""Learns what belongs to a site and its devices from recordings: what ``torch6d calibrate`` does."""

from torch6d import _pypose  # noqa: F401
from torch6d.calibration._files import CalibratedSite, calibrate_files

__all__ = ["CalibratedSite", "calibrate_files"]
