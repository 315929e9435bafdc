"""Estimators that need no prior."""

from torch6d.estimation._snapshot import Snapshot, SnapshotEstimator

__all__ = ["Snapshot", "SnapshotEstimator"]
