"""Where pickles of release 0.1 look for ``NoiseModel``."""

from torch6d.io._checkpoint import NoiseModel

__all__ = ["NoiseModel"]
