"""From a pose and a scatterer to the channel parameters of a single bounce."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import join
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.radio._geometry import ARRIVAL, DEPARTURE, RANGE, Link, link, link_jacobian


class Bounce(NamedTuple):
    """A path in two legs. The scatterer between them has the world's axes."""

    outward: Link
    inward: Link

    @classmethod
    def between(cls, device: Tensor, point: Tensor, anchor: Tensor) -> "Bounce":
        scatterer = se3.assemble(point, se3.identity(point)[3:])
        return cls(link(scatterer, anchor), link(device, scatterer))

    @property
    def parameters(self) -> Tensor:
        """``[..., 7]``: the whole length, departure vector and arrival vector."""
        outward, inward = self.outward.parameters, self.inward.parameters
        length = outward[..., RANGE] + inward[..., RANGE]
        return join([length, outward[..., DEPARTURE], inward[..., ARRIVAL]], -1, 1)

    @property
    def apart(self) -> Tensor:
        """``[...]``, false where the scatterer sits on either end and the parameters are stand-ins."""
        return self.outward.apart & self.inward.apart

    def jacobians(self) -> tuple[Tensor, Tensor]:
        """The derivatives by the device's body-frame error ``[..., 7, 6]`` and the point ``[..., 7, 3]``."""
        axis = torch.arange(7, device=self.apart.device)[:, None]
        by_pose = link_jacobian(self.inward) * ((axis < DEPARTURE.start) | (axis >= DEPARTURE.stop))
        by_point = link_jacobian(self.outward)[..., :3] * (axis < ARRIVAL.start)
        # To the inward leg, moving the point is moving the device the other way.
        return by_pose, by_point - by_pose[..., :3] @ so3.matrix(self.inward.device_to_anchor).mT
