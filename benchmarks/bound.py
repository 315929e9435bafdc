"""The ICRB layer, and the same information from autograd Jacobians of the full signal."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import torch6d as t6
from torch6d.lie import _se3 as se3
from torch6d.radio._geometry import link
from torch6d.radio._signal import path_amplitude, path_samples


def prepare(poses: int, subcarriers: int, by_autograd: bool) -> Callable[[], Tensor]:
    """Every pose has beams of its own."""
    torch.manual_seed(0)
    scene = t6.Scene.paper().replace(subcarriers=subcarriers)
    start = t6.lie.pose_from_euler([-5, -5, 0], [math.radians(20), math.radians(-30), 0])
    places = t6.lie.retract(start, 0.3 * torch.randn(10_000, 6, dtype=torch.float64))[:poses]
    beams, anchors, layer = (
        t6.Beams.random(scene, [10_000])[:poses],
        scene.anchor_poses.tensor(),
        t6.ICRB(scene),
    )

    def signal(nudge: Tensor, pose: Tensor, precoders: Tensor, combiners: Tensor) -> Tensor:
        path = link(se3.retract(pose, nudge[:6]), anchors)
        gains = path_amplitude(scene, path) * torch.complex(1 + nudge[6:8], nudge[8:])
        return torch.view_as_real(
            path_samples(scene, t6.Beams(precoders, combiners), path.parameters, gains)
        ).flatten()

    def information(pose: Tensor, precoders: Tensor, combiners: Tensor) -> Tensor:
        # Forward mode, because there are ten inputs and thousands of outputs.
        slope = torch.func.jacfwd(lambda nudge: signal(nudge, pose, precoders, combiners))(pose.new_zeros(10))
        full = 2 / scene.noise_power * slope.T @ slope
        return full[:6, :6] - full[:6, 6:] @ torch.linalg.solve(full[6:, 6:], full[6:, :6])

    if by_autograd:
        return lambda: torch.func.vmap(information, chunk_size=50)(
            places.tensor(), beams.precoders, beams.combiners
        )
    return lambda: layer(places, beams).information
