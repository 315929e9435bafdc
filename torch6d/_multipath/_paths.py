"""One measured path, and its residual for a route by way of a bounce point."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import cholesky, cross, diagonal, dot, eye
from torch6d._record import pad_right
from torch6d._rules import COINCIDENT, ELEVATION, LOG_2PI, POLE_GUARD, SPHERE
from torch6d.lie import _so3 as so3
from torch6d.radio import ChannelMeasurement, angles_from_direction
from torch6d.radio._layout import Layout

# The five numbers of a path, and those of each of its two legs: length, azimuth and elevation.
_RANGE, _AZIMUTHS, _ELEVATIONS = 0, [1, 3], [2, 4]
_LEGS = [0, 1, 2], [0, 3, 4]
# A first guess lies at least this far (m of path) off the direct line, where its place would be open.
_LEAST_EXCESS = 0.1


class Device(NamedTuple):
    """What a path depends on, for each of ``[n]`` hypotheses."""

    position: Tensor
    rotation: Tensor  # [n, 3, 3], body to world
    by_turn: Tensor  # [n, 3, 3], the body-frame rotation for a change in the state's turn
    clock: Tensor | None  # m

    def take(self, rows: Tensor) -> "Device":
        clock = None if self.clock is None else self.clock[rows]
        return Device(self.position[rows], self.rotation[rows], self.by_turn[rows], clock)


@dataclass(frozen=True)
class Path:
    link: int  # anchor · panels + panel
    place: tuple[int, int]  # the link and the candidate, as the measurement orders them
    measured: tuple[bool, ...]  # [5]
    targets: Tensor  # [5], with the angles as seen in ``frames``
    frames: Tensor  # [2, 3, 3], from the world and from the body to axes whose x is the measured direction
    whitener: Tensor  # [rank, 5]
    anchor: Tensor  # [3], in the world
    panel: Tensor  # [3], on the body

    @property
    def has_range(self) -> bool:
        return self.measured[_RANGE]

    @property
    def azimuths(self) -> int:
        return sum(self.measured[index] for index in _AZIMUTHS)

    @property
    def has_elevation(self) -> bool:
        return any(self.measured[index] for index in _ELEVATIONS)

    @property
    def places_a_point(self) -> bool:
        """Whether it says more than its own bounce point would take up."""
        return self.has_range and self.azimuths == 2

    @property
    def log_peak(self) -> Tensor:
        """The noise's log-density at zero."""
        return (torch.logdet(self.whitener @ self.whitener.mT) - len(self.whitener) * LOG_2PI) / 2

    def receiver(self, device: Device) -> Tensor:
        return device.position + device.rotation @ self.panel

    def length(self, device: Device) -> Tensor:
        """The measured range without the clock's bias."""
        length = self.targets[_RANGE].expand(len(device.position))
        return length if device.clock is None else length - device.clock

    def midpoint(self, device: Device) -> Tensor:
        """The point by way of which a path is the direct one."""
        return (self.anchor + self.receiver(device)) / 2

    def guess_point(self, device: Device) -> Tensor:
        """Where the ray from the nearer end meets the ellipsoid of the measured range."""
        receiver = self.receiver(device)
        line = receiver - self.anchor
        distance = line.norm(dim=-1)
        length = torch.maximum(self.length(device), distance + _LEAST_EXCESS)
        out, back = self.frames[0, 0], device.rotation @ self.frames[1, 0]
        first, last = (
            ((length**2 - distance**2) / 2 / (length - along))[:, None]
            for along in (line @ out, -dot(line, back))
        )
        point = torch.where(first < last, self.anchor + first * out, receiver + last * back)
        if not self.has_elevation:  # an upright surface leaves the path's slope as it is
            share = torch.where(first < last, first, length[:, None] - last)[:, 0] / length
            point[:, 2] = self.anchor[2] + share * line[:, 2]
        return point

    def linearize(self, device: Device, point: Tensor, direct: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened residual ``[n, rank]`` and the prediction's Jacobian ``[n, rank, 10]``.

        The columns are position, turn, clock and point. Where ``direct``, the point is ignored.
        """
        rotation = device.rotation
        point = torch.where(direct[:, None], self.midpoint(device), point)
        in_body = ((point - device.position)[:, None] @ rotation)[:, 0]
        legs = torch.stack([point - self.anchor, in_body - self.panel]) @ self.frames.mT
        values, slopes = _spherical(legs)
        weights = torch.stack([self.whitener[:, leg] for leg in _LEGS])
        by_clock = (self.whitener[:, _RANGE] * (device.clock is not None)).expand(len(point), -1)
        predicted = (values @ weights.mT).sum(0)
        if device.clock is not None:
            predicted = predicted + by_clock * device.clock[:, None]

        by_departure, by_arrival = weights[:, None] @ slopes @ self.frames[:, None]
        by_position = -by_arrival @ rotation.mT
        by_point = by_departure - by_position
        by_midpoint = by_point * pad_right(direct, 2) / 2
        by_rotation = cross(by_arrival, in_body[:, None]) - cross(by_midpoint @ rotation, self.panel)
        columns = (
            by_position + by_midpoint,
            by_rotation @ device.by_turn,
            by_clock[..., None],
            by_point - 2 * by_midpoint,
        )
        return self.whitener @ self.targets - predicted, torch.cat(columns, -1)


def _spherical(vector: Tensor) -> tuple[Tensor, Tensor]:
    """Length, azimuth and elevation, and their Jacobian."""
    x, y, z = vector.unbind(-1)
    flat_squared = x * x + y * y + POLE_GUARD
    flat, squared = flat_squared.sqrt(), flat_squared + z * z
    length, rise = squared.sqrt(), z / (flat * squared)
    rows = x / length, y / length, z / length, -y / flat_squared, x / flat_squared, 0 * z
    slopes = torch.stack([*rows, -x * rise, -y * rise, flat / squared], -1).unflatten(-1, (3, 3))
    return torch.stack([length, torch.atan2(y, x), torch.atan2(z, flat)], -1), slopes


def surface_normal(point: Tensor, anchor: Tensor, receiver: Tensor) -> Tensor:
    """The gradient of the path's length by its bounce point; 2 long head on, and 0 at grazing incidence."""
    out, back = (
        torch.nn.functional.normalize(point - end, dim=-1, eps=COINCIDENT) for end in (anchor, receiver)
    )
    return out + back


def split_paths(measurement: ChannelMeasurement, layout: Layout) -> list[list[Path]]:
    """Each epoch's paths, for a measurement ``[T]`` of angles."""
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
    names = (measurement.anchor * layout.panels + measurement.panel)[epoch, link].tolist()
    found: list[list[Path]] = [[] for _ in range(len(valid))]
    for row, (step, *place) in enumerate(places.mT.tolist()):
        known = measured[row]
        parts = targets[row], frames[row], whiteners[row, known], *ends[row, :, :3]
        found[step].append(Path(names[row], tuple(place), tuple(known.tolist()), *parts))
    return found
