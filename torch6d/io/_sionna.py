"""Paths from Sionna RT as our measurements. It reads the object's arrays, and never imports Sionna."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pypose as pp
import torch
from torch import Tensor

from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import plain_pose
from torch6d.radio import (
    SPEED_OF_LIGHT,
    Beams,
    ChannelMeasurement,
    IQMeasurement,
    Scene,
    angles_from_direction,
    direction_from_angles,
)
from torch6d.radio._beams import check_beams, phasor
from torch6d.radio._iq import complex_noise
from torch6d.radio._signal import path_samples, pattern_gain


@dataclass(frozen=True, eq=False)
class TracedPaths:
    """Ray-traced paths ``[receiver, anchor, path]``. Receivers often stand for the steps of a route."""

    parameters: Tensor  # [..., 7], in the arrays' own frames
    gains: Tensor  # complex, at the carrier, before its phase
    valid: Tensor
    direct: Tensor

    def measurement(
        self,
        *,
        range_std: float,
        angle_std: float,
        strongest: int = 4,
        noise: bool = False,
        generator: torch.Generator | None = None,
    ) -> ChannelMeasurement:
        """The ``strongest`` paths of each link as candidates ``[receiver]``, with Gaussian ``noise`` if asked."""
        order = (self.gains.abs() * self.valid).topk(min(strongest, self.valid.shape[-1])).indices
        distance, *ends = torch.take_along_dim(self.parameters, order[..., None], -2).split([1, 3, 3], -1)
        if noise:
            distance = torch.normal(distance, range_std, generator=generator)
            ends = [
                so3.rotate(so3.exp(torch.normal(0 * end, angle_std, generator=generator)), end)
                for end in ends
            ]
        (aod_az, aod_el), (aoa_az, aoa_el) = map(angles_from_direction, ends)
        return ChannelMeasurement.from_angles(
            range_m=distance[..., 0],
            aod_az=aod_az,
            aod_el=aod_el,
            aoa_az=aoa_az,
            aoa_el=aoa_el,
            range_std=range_std,
            angle_std=angle_std,
            valid=self.valid.gather(-1, order),
            candidates=True,
        )

    def iq(
        self, scene: Scene, beams: Beams, *, noise: bool = True, generator: torch.Generator | None = None
    ) -> IQMeasurement:
        """The samples ``[receiver]`` that the scene's arrays, patterns and power would give on these paths."""
        check_beams(scene, beams, self.parameters)
        gains = self.gains * self.valid * phasor(-2 * math.pi / scene.wavelength * self.parameters[..., 0])
        gains = (
            gains
            * pattern_gain(scene, self.parameters)
            * scene._subcarrier_amplitude(self.parameters)[..., None]
        )
        parts = (
            path_samples(scene, beams, *path)
            for path in zip(self.parameters.unbind(-2), gains.unbind(-1), strict=True)
        )
        samples = sum(parts, next(parts))
        return IQMeasurement(samples + complex_noise(scene, samples, generator) if noise else samples, beams)


def from_sionna(paths: Any, anchor_poses: pp.LieTensor, device_poses: pp.LieTensor) -> TracedPaths:
    """Convert a ``sionna.rt.Paths``, traced with one antenna at each end.

    Sionna gives zenith angles in the world frame, so the poses are needed to reach the arrays' frames.
    Its orientations are yaw, pitch and roll, as in ``lie.pose_from_euler``.

    Args:
        anchor_poses: ``[anchor]``, of its transmitters, in their order.
        device_poses: ``[receiver]``, of its receivers.
    """
    anchors, devices = (
        plain_pose(n, p).double() for n, p in (("anchor_poses", anchor_poses), ("device_poses", device_poses))
    )
    receivers, receiver_antennas, transmitters, transmitter_antennas, count = paths.a[0].shape
    if (receiver_antennas, transmitter_antennas) != (1, 1):
        raise ValueError(
            "paths must be traced with one antenna of one polarisation at each end; the scene adds the arrays"
        )
    if anchors.shape[:-1] != (transmitters,) or devices.shape[:-1] != (receivers,):
        raise ValueError(
            f"anchor_poses must hold {transmitters} poses and device_poses {receivers}, as in the paths"
        )
    if count == 0:
        raise ValueError("paths holds no path at all")

    def read(value: Any) -> Tensor:
        return torch.from_numpy(np.array(value, np.float64)).view(-1, receivers, transmitters, count)

    valid, ends = read(paths.valid)[0] > 0, []
    for zenith, azimuth, frame in (
        (paths.theta_t, paths.phi_t, anchors[:, None]),
        (paths.theta_r, paths.phi_r, devices[:, None, None]),
    ):
        world = direction_from_angles(read(azimuth)[0], math.pi / 2 - read(zenith)[0])
        ends.append(so3.rotate(so3.inverse(frame[..., 3:]), world))
    parameters = torch.cat([SPEED_OF_LIGHT * read(paths.tau)[0, ..., None], *ends], -1)
    gains = torch.complex(read(paths.a[0])[0], read(paths.a[1])[0])
    return TracedPaths(parameters, gains, valid, valid & (read(paths.interactions) == 0).all(0))
