"""Losses, learnable parts and the Lightning loop. Only the loop needs the ``train`` extra."""

from importlib import import_module as _import_module
from typing import Any as _Any

from torch6d import _pypose  # noqa: F401
from torch6d.io._checkpoint import NoiseModel, load_checkpoint
from torch6d.learning._beams import LearnableBeams
from torch6d.learning._losses import geodesic_loss, innovation_nll, pose_nll

__all__ = ["LearnableBeams", "NoiseModel", "geodesic_loss", "innovation_nll", "load_checkpoint", "pose_nll"]

_NEED_LIGHTNING = {
    "TrackingModule": "_module",
    "Tracks": "_data",
    "SimulatedTracks": "_data",
    "RecordedTracks": "_data",
}


def __getattr__(name: str) -> _Any:
    if name not in _NEED_LIGHTNING:
        raise AttributeError(f"module 'torch6d.learning' has no attribute {name!r}")
    try:
        return getattr(_import_module(f"torch6d.learning.{_NEED_LIGHTNING[name]}"), name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{name} needs {error.name}; install torch6d with its train extra"
        ) from None
