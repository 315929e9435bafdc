"""The indoor factory of 3GPP TR 38.901: its hall, and links that its clutter blocks. docs/factory.md has the model."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_choice, check_positive
from torch6d._engine import batched
from torch6d.filters import Blockage
from torch6d.lie import _so3 as so3
from torch6d.lie import pose_from_euler
from torch6d.radio import SPEED_OF_LIGHT
from torch6d.radio._geometry import angles_from_direction, direction_from_angles
from torch6d.simulation._random import Streams

MOST_ANCHORS = 4096


class PathLoss(NamedTuple):
    """``constant + by_distance · log₁₀(m) + by_carrier · log₁₀(GHz)``, in dB, with normal shadowing."""

    constant: float
    by_distance: float
    by_carrier: float
    shadowing: float

    def mean(self, distance: Tensor, carrier_ghz: Tensor) -> Tensor:
        return self.constant + self.by_distance * distance.log10() + self.by_carrier * carrier_ghz.log10()


class Hall(NamedTuple):
    """Lengths in metres."""

    hall_m: tuple[float, float]
    anchor_spacing_m: float
    clutter_density: float
    clutter_height_m: float
    clutter_size_m: float

    @property
    def obstacles_per_m(self) -> float:
        """On a level path through the clutter."""
        return -math.log1p(-self.clutter_density) / self.clutter_size_m


_HALLS = {"InF-SH": Hall((300, 150), 50, 0.2, 2, 10), "InF-DH": Hall((120, 60), 20, 0.6, 6, 2)}
_DIRECT_LOSS = PathLoss(31.84, 21.5, 19.0, 4.3)
_BLOCKED_LOSS = {"InF-SH": PathLoss(32.4, 23.0, 20.0, 5.9), "InF-DH": PathLoss(33.63, 21.9, 20.0, 4.0)}
# The mean and the standard deviation of log₁₀ of a blocked link's excess delay in seconds.
_EXCESS_DELAY = -7.5, 0.4
# How far the excess delay stays correlated, and how far the shadowing and the angles do (m).
_DELAY_CORRELATION_M, _LARGE_SCALE_CORRELATION_M = 11.0, 10.0
# Plane waves in a random field. Its values are exactly normal with any number.
_WAVES = 64


@dataclass(frozen=True)
class IndoorFactory:
    """A hall with a corner at the origin, whose clutter blocks links. What is left as None is as ``kind`` has it.

    Args:
        kind: ``"InF-SH"``, with sparse clutter, or ``"InF-DH"``, with dense clutter; both have anchors above it.
        hall_m: its length along x and its width along y.
        anchor_spacing_m, anchor_height_m: of the grid that ``anchor_poses`` gives.
        clutter_density, clutter_height_m, clutter_size_m: the share of the floor that clutter covers, and its size.
        device_height_m, speed_m_s: of a vehicle whose route is drawn for each run, at the times of the scenario's.
            With a speed of None, every run follows the scenario's own route.
    """

    kind: str = "InF-SH"
    _: KW_ONLY
    hall_m: tuple[float, float] | None = None
    anchor_spacing_m: float | None = None
    anchor_height_m: float = 8.0
    clutter_density: float | None = None
    clutter_height_m: float | None = None
    clutter_size_m: float | None = None
    device_height_m: float = 1.5
    speed_m_s: float | None = 1.5

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, list(_HALLS))
        hall = self._hall
        if len(hall.hall_m) != 2:
            raise ValueError(f"hall_m must be a length and a width, got {self.hall_m!r}")
        for side in hall.hall_m:
            check_positive("hall_m", side)
        for name in ("anchor_spacing_m", "clutter_size_m"):
            check_positive(name, getattr(hall, name))
        check_positive("clutter_height_m", hall.clutter_height_m, allow_zero=True)
        for name in ("anchor_height_m", "device_height_m"):
            check_positive(name, getattr(self, name), allow_zero=True)
        check_positive("speed_m_s", self.speed_m_s or 0, allow_zero=True)
        if not 0 <= hall.clutter_density < 1:
            raise ValueError(
                f"clutter_density must be a share from 0 to below 1, got {hall.clutter_density!r}"
            )

    @property
    def _hall(self) -> Hall:
        given = {name: value for name in Hall._fields if (value := getattr(self, name)) is not None}
        return _HALLS[self.kind]._replace(**given)

    def __str__(self) -> str:
        hall = self._hall
        clutter = f"clutter {hall.clutter_height_m:g} m high on {hall.clutter_density:.0%} of the floor"
        vehicle = "" if self.speed_m_s is None else f"; a new route in each run, at {self.speed_m_s:g} m/s"
        return f"{self.kind}, {hall.hall_m[0]:g} × {hall.hall_m[1]:g} m, {clutter}{vehicle}"

    def anchor_poses(self) -> pp.LieTensor:
        """``[anchor]``: a grid in the middle of the hall, with every array facing the floor."""
        spacing, sides = self._hall.anchor_spacing_m, self._hall.hall_m
        counts = [max(1, round(side / spacing)) for side in sides]
        if math.prod(counts) > MOST_ANCHORS:
            raise ValueError(
                f"anchor_spacing_m gives {math.prod(counts):,} anchors, above the limit of {MOST_ANCHORS:,}"
            )
        axes = [
            side / 2 + spacing * (torch.arange(count, dtype=torch.float64) - (count - 1) / 2)
            for side, count in zip(sides, counts, strict=True)
        ]
        positions = torch.cartesian_prod(*axes, axes[0].new_tensor([self.anchor_height_m]))
        return pose_from_euler(positions, positions.new_tensor([0, math.pi / 2, 0]))


def random_fields(places: Tensor, correlation_m: float, count: int, streams: Streams, purpose: str) -> Tensor:
    """``count`` standard normal fields of each run at places ``[..., T, 2]``, as ``[run, T, count]``.

    Their correlation over a distance d is ``exp(−d / correlation_m)``: they are sums of plane waves with normal
    amplitudes, whose wavenumbers are drawn from that correlation's spectrum.
    """
    share, turn = streams.uniform(f"{purpose} waves", 2, _WAVES).unbind(1)
    wavenumber, angle = ((1 - share) ** -2 - 1).sqrt() / correlation_m, 2 * math.pi * turn
    phases = places @ (wavenumber[:, None] * torch.stack([angle.cos(), angle.sin()], 1))
    return (
        torch.cat([phases.cos(), phases.sin()], -1) @ streams.normal(purpose, 2 * _WAVES, count) / _WAVES**0.5
    )


def _turned(direction: Tensor, offsets: Tensor) -> Tensor:
    azimuth, elevation = angles_from_direction(direction)
    return direction_from_angles(azimuth + offsets[..., 0], elevation + offsets[..., 1])


def _share_in_clutter(top: Tensor | float, device: Tensor, anchor: Tensor) -> Tensor:
    """Of a line of sight between two heights, the share that lies below the clutter's top."""
    return ((top - torch.minimum(device, anchor)) / (device - anchor).abs().clamp(min=1e-9)).clamp(0, 1)


def stated_blockage(factory: IndoorFactory, route: Tensor, anchors: Tensor) -> Blockage:
    """What the hall's model says of any link, for the heights of plain poses ``[T, 7]`` and ``[anchor, 7]``.

    The loss goes by the whole distance and the hall by the level one, so right under an anchor it expects too much.
    """
    hall = factory._hall
    share = _share_in_clutter(hall.clutter_height_m, route[:, 2].mean(), anchors[:, 2]).mean()
    return Blockage(0.0, SPEED_OF_LIGHT * 10 ** _EXCESS_DELAY[0], rate_per_m=hall.obstacles_per_m * share)


@batched(1, 1, 1, 0, 0, 0, 0)
def _first_paths(
    pose: Tensor, anchor: Tensor, fields: Tensor, *numbers: Tensor | float, kind: str
) -> tuple[Tensor, Tensor, Tensor]:
    """``fields`` ``[..., 7]`` decide the link's state, its delay, its shadowing, and the two ends' angles."""
    carrier_ghz, blockage_rate, clutter_height, most_excess = (
        0 * fields[..., 0] + value for value in numbers
    )
    offset = pose[..., :3] - anchor[..., :3]
    distance, across = offset.norm(dim=-1), offset[..., :2].norm(dim=-1)
    share = _share_in_clutter(clutter_height, pose[..., 2], anchor[..., 2])
    direct = (1 + torch.erf(fields[..., 0] / 2**0.5)) / 2 <= (-blockage_rate * across * share).exp()

    exponent = math.log(10) * (_EXCESS_DELAY[0] + _EXCESS_DELAY[1] * fields[..., 1])
    excess = torch.where(direct, 0.0, torch.minimum(SPEED_OF_LIGHT * exponent.exp(), most_excess))
    # The median spreads of azimuth and elevation, as log₁₀ of degrees, at the anchor and at the device.
    flat = torch.ones_like(carrier_ghz)
    spreads = torch.stack([1.57 * flat, 1.2 * flat, 1.72 * flat, 1.45 - 0.13 * (1 + carrier_ghz).log10()], -1)
    offsets = torch.where(direct[..., None], 0.0, (math.log(10) * spreads).exp().deg2rad() * fields[..., 3:])
    ends = [
        so3.rotate(so3.inverse(so3.normalize(end[..., 3:])), _turned(sign * offset, offsets[..., part]))
        for end, sign, part in ((anchor, 1, slice(2)), (pose, -1, slice(2, 4)))
    ]

    reach, blocked = distance.clamp(min=1), _BLOCKED_LOSS[kind]  # the losses hold from 1 m on
    clear = _DIRECT_LOSS.mean(reach, carrier_ghz)
    loss = torch.where(
        direct,
        clear + _DIRECT_LOSS.shadowing * fields[..., 2],
        torch.maximum(clear, blocked.mean(reach, carrier_ghz)) + blocked.shadowing * fields[..., 2],
    )
    return torch.cat([(distance + excess)[..., None], *ends], -1), (-math.log(10) / 20 * loss).exp(), direct


def draw_first_paths(
    factory: IndoorFactory, carrier_hz: float, poses: Tensor, anchors: Tensor, streams: Streams
) -> tuple[Tensor, Tensor, Tensor]:
    """Each link's parameters ``[run, T, anchor, 7]``, its amplitude gain, and whether it is direct.

    Args:
        poses, anchors: plain, ``[..., T, 7]`` and ``[anchor, 7]``.
    """
    hall = factory._hall
    kinds = (
        ("clutter", hall.clutter_size_m / 2, 1),
        ("excess delay", _DELAY_CORRELATION_M, 1),
        ("large scale", _LARGE_SCALE_CORRELATION_M, 5),
    )
    fields = [
        random_fields(poses[..., :2], length, len(anchors) * count, streams, purpose).unflatten(
            -1, (-1, count)
        )
        for purpose, length, count in kinds
    ]
    numbers = carrier_hz / 1e9, hall.obstacles_per_m, float(hall.clutter_height_m), 2.0 * max(hall.hall_m)
    return _first_paths(poses[..., None, :], anchors, torch.cat(fields, -1), *numbers, kind=factory.kind)
