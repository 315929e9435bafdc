"""Beams on a DFT grid, and beams steered at a pose."""

import math

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_count, check_positive
from torch6d._linalg import full_precision
from torch6d.radio._arrays import grid_of
from torch6d.radio._beams import Beams, phasor
from torch6d.radio._geometry import ARRIVAL, DEPARTURE, anchor_links
from torch6d.radio._scene import Scene


def _dft_rows(name: str, elements: Tensor, shape: tuple[int, int] | None) -> Tensor:
    grid = grid_of(elements)
    if grid is None:
        raise ValueError(f"DFT beams need a planar grid, and the {name}'s array is not one")
    axes = []
    for size, count in zip(grid.counts, shape or grid.counts, strict=True):
        if check_count(f"{name}_beams", count) > size:
            raise ValueError(f"{name}_beams must be at most the array's shape {grid.counts}, got {shape}")
        bins = torch.arange(count, dtype=torch.float64, device=elements.device) - count // 2
        axes.append(
            phasor(
                -2 * math.pi / size * bins[:, None] * torch.arange(size, device=elements.device), size**-0.5
            )
        )
    return torch.kron(*axes)


def dft_beams(
    scene: Scene, *, anchor_beams: tuple[int, int] | None = None, device_beams: tuple[int, int] | None = None
) -> Beams:
    """Every pair of an anchor's and the device's DFT beams, one transmission each. ESPRIT can use them.

    Args:
        anchor_beams, device_beams: how many beams around the boresight, along y and z; by default all.
    """
    if len(scene._layouts) > 1:
        raise ValueError("DFT beams need anchors that all have the same array")
    sent, heard = (
        _dft_rows("anchor", scene._layouts[0], anchor_beams),
        _dft_rows("device", scene.device_elements, device_beams),
    )
    return Beams(sent.repeat_interleave(len(heard), 0)[None], heard.repeat(len(sent), 1)[None])


@full_precision
def steered_beams(scene: Scene, pose: pp.LieTensor, *, spread: float = 0.5) -> Beams:
    """Unit-norm beams ``[...]`` that point at both ends of each direct path, for poses ``[...]``.

    Args:
        spread: how far the transmissions fan out, in beamwidths. Beams that all point one way measure no angle.
    """
    check_positive("spread", spread, allow_zero=True)
    parameters = anchor_links(pose, scene.anchor_poses).parameters
    anchor, exists = scene._anchor_layout(parameters)
    device = scene.device_elements.to(parameters)[None]
    count = torch.arange(scene.transmissions).to(parameters)[:, None]
    # A low-discrepancy sequence, with a different step for each axis of the two ends.
    offsets = 2 * torch.frac(0.5 + count * parameters.new_tensor([2, 3, 5, 7, 11, 13]).sqrt()) - 1
    weights = []
    for elements, used, end, fan in zip(
        (anchor, device),
        (exists, torch.ones_like(device[..., 0])),
        (DEPARTURE, ARRIVAL),
        offsets.split(3, -1),
        strict=True,
    ):
        aperture = (elements.amax(-2) - elements.amin(-2))[:, None] + scene.wavelength / 2
        aim = parameters[..., None, end] + spread * fan * scene.wavelength / aperture
        phase = -2 * math.pi / scene.wavelength * aim @ elements.mT
        weights.append(phasor(phase, (used * used.sum(-1, keepdim=True).rsqrt())[:, None]))
    return Beams(*weights)
