"""What an element layout allows, and element patterns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d.radio._geometry import angles_from_direction
from torch6d.radio._scene import Scene


class Grid(NamedTuple):
    """A full rectangle in the y-z plane, numbered ``iy·nz + iz``. Spacings are in metres; 0 for one element."""

    counts: tuple[int, int]
    spacings: tuple[float, float]


def is_planar(elements: Tensor) -> bool:
    return bool((elements[:, 0] == elements[0, 0]).all())


def grid_of(elements: Tensor) -> Grid | None:
    elements = elements.detach().cpu().double() - elements[0].detach().cpu().double()
    tolerance = 1e-5 * float(elements.abs().max())
    nz = int((elements[:, 1].abs() <= tolerance).sum())
    ny = len(elements) // nz
    spacings = float(elements[nz, 1]) if ny > 1 else 0.0, float(elements[1, 2]) if nz > 1 else 0.0
    ideal = torch.cartesian_prod(
        torch.zeros(1), torch.arange(ny) * 1.0, torch.arange(nz) * 1.0
    ) * elements.new_tensor([0, *spacings])
    fits = (
        ideal.shape == elements.shape and min(spacings) >= 0 and (ideal - elements).abs().max() <= tolerance
    )
    return Grid((ny, nz), spacings) if fits else None


def sector_pattern(direction: Tensor) -> Tensor:
    """The amplitude gain ``[...]`` of the 3GPP TR 38.901 element: 8 dBi ahead, 65° wide, 30 dB down behind."""
    azimuth, elevation = angles_from_direction(direction)
    loss_db = 12 * (azimuth.rad2deg().square() + elevation.rad2deg().square()) / 65**2
    return 10 ** ((8 - loss_db.clamp(max=30)) / 20)


def planar_ends(scene: Scene) -> tuple[bool, bool]:
    """Whether the anchors' arrays, and whether the device's, lie in their y-z planes."""
    return all(map(is_planar, scene._layouts)), is_planar(scene.device_elements)
