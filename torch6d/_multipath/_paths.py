"""Measured paths, one by one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch6d._linalg import cholesky, diagonal, eye, matvec
from torch6d._record import pad_right
from torch6d.lie import _so3 as so3
from torch6d.radio import ChannelMeasurement, angles_from_direction
from torch6d.radio._kinds import ELEVATION, SPHERE
from torch6d.radio._layout import Layout
from torch6d.radio._residuals import POLE_GUARD


@dataclass(frozen=True)
class Path:
    """Its five numbers are range, then azimuth and elevation of departure and of arrival."""

    time: float  # s
    link: int  # as ``Layout.link_index`` gives it
    place: tuple[int, int]  # the link and the candidate, as the measurement orders them
    measured: tuple[bool, ...]  # [5]
    targets: Tensor  # [5], with the angles as seen in ``frames``
    frames: Tensor  # [2, 3, 3], from the world and from the body to axes whose x is the measured direction
    whitener: Tensor  # [rank, 5], with a row for each measured number
    anchor: Tensor  # [3], in the world
    panel: Tensor  # [3], on the body

    @property
    def has_range(self) -> bool:
        return self.measured[0]

    @property
    def has_arrival_elevation(self) -> bool:
        return self.measured[4]

    @property
    def gives_wavefront(self) -> bool:
        return self.has_range and self.measured[3]

    @property
    def shows_bounce(self) -> bool:
        """Whether it can be told to have bounced just once."""
        return self.gives_wavefront and self.measured[1]

    def angles(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """As ``targets`` holds them, for departure and arrival ``[n, 2, 3]``, with the Jacobians ``[n, 2, 2, 3]``."""
        x, y, z = matvec(self.frames, directions).unbind(-1)
        flat_squared = x * x + y * y + POLE_GUARD
        flat = flat_squared.sqrt()
        slopes = -y / flat_squared, x / flat_squared, 0 * z, -x * z / flat, -y * z / flat, flat
        angles = torch.stack([torch.atan2(y, x), torch.atan2(z, flat)], -1)
        return angles, torch.stack(slopes, -1).unflatten(-1, (2, 3)) @ self.frames


def split_paths(measurement: ChannelMeasurement, layout: Layout, dt: Tensor) -> list[list[Path]]:
    """Each epoch's paths, for a measurement ``[T]`` of angles."""
    measurement = measurement._expand(dt.shape)
    paths, valid = layout.paths(measurement), measurement.valid
    epoch, link, _ = places = valid.nonzero().mT
    parameters, kind = paths.parameters[valid], paths.kind[valid]
    ends = torch.stack([paths.anchor[epoch, link], paths.panel[epoch, link]], 1)

    azimuth, elevation = angles_from_direction(parameters[:, 1:].unflatten(-1, (2, 3)))
    rise = torch.where(kind == SPHERE, elevation, 0.0)
    towards = so3.matrix(so3.from_euler(torch.stack([azimuth, -rise, 0 * rise], -1))).mT
    angles = torch.stack([0 * rise, elevation - rise], -1).flatten(1)
    targets = torch.cat([parameters[:, :1], angles], -1)

    # A lone angle keeps its information in the first diagonal entry.
    first = eye(3, rise)[0]
    lone = torch.stack([kind != ELEVATION, kind == ELEVATION], -1)[..., None] * first
    tangents = torch.where(pad_right(kind == SPHERE, 2), towards[..., 1:, :], lone)
    basis = torch.stack([torch.block_diag(first[:1], *pair) for pair in tangents])
    information = basis @ paths.information[valid] @ basis.mT
    weights = diagonal(information)
    measured = weights > 1e-12 * weights.amax(-1, keepdim=True)
    whiteners = cholesky(information + torch.diag_embed(~measured)).mT * measured[:, None]

    frames = towards @ so3.matrix(ends[..., 3:]).mT
    names = layout.link_index(measurement)[epoch, link].tolist()
    times = dt.cumsum(0).tolist()
    found: list[list[Path]] = [[] for _ in range(len(valid))]
    for row, (step, *place) in enumerate(places.mT.tolist()):
        known = measured[row]
        parts = targets[row], frames[row], whiteners[row, known], *ends[row, :, :3]
        found[step].append(Path(times[step], names[row], tuple(place), tuple(known.tolist()), *parts))
    return found
