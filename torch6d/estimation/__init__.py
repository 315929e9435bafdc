"""Estimators that need no prior."""

from torch6d import _pypose  # noqa: F401
from torch6d.estimation._channel_estimator import ChannelEstimator
from torch6d.estimation._esprit import esprit
from torch6d.estimation._snapshot import SnapshotEstimator
from torch6d.estimation._snapshot_reflections import ReflectionSnapshot
from torch6d.estimation._snapshot_result import Snapshot

__all__ = ["ChannelEstimator", "ReflectionSnapshot", "Snapshot", "SnapshotEstimator", "esprit"]
