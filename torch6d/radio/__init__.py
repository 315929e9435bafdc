"""Scenes, the signal model, Fisher information and bounds."""

from torch6d import _pypose  # noqa: F401
from torch6d.radio._arrays import sector_pattern
from torch6d.radio._beams import Beams
from torch6d.radio._bounds import ICRB, Bound, ccrb
from torch6d.radio._codebooks import dft_beams, steered_beams
from torch6d.radio._geometry import (
    angles_from_direction,
    channel_parameters,
    direction_from_angles,
    tangent_basis,
)
from torch6d.radio._information import (
    channel_information,
    channel_information_from_angles,
    channel_information_from_tangent,
    pose_information,
    remove_gains,
    tangent_information,
)
from torch6d.radio._iq import IQMeasurement, receive
from torch6d.radio._measurement import ChannelMeasurement
from torch6d.radio._scene import SPEED_OF_LIGHT, Scene, planar_array
from torch6d.radio._signal import array_response, mean_signal

__all__ = [
    "ICRB",
    "SPEED_OF_LIGHT",
    "Beams",
    "Bound",
    "ChannelMeasurement",
    "IQMeasurement",
    "Scene",
    "angles_from_direction",
    "array_response",
    "ccrb",
    "channel_information",
    "channel_information_from_angles",
    "channel_information_from_tangent",
    "channel_parameters",
    "dft_beams",
    "direction_from_angles",
    "mean_signal",
    "planar_array",
    "pose_information",
    "receive",
    "remove_gains",
    "sector_pattern",
    "steered_beams",
    "tangent_basis",
    "tangent_information",
]
