"""Anchors, arrays and the OFDM link budget."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any

import pypose as pp
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torch6d._checks import check_count, check_positive, check_real, require_finite, require_pose
from torch6d._limits import MAX_ELEMENTS
from torch6d._options import Configurable
from torch6d.lie import Poses, pose_from_euler
from torch6d.lie._boundary import check_pose

SPEED_OF_LIGHT = 299_792_458.0


def planar_array(ny: int, nz: int, *, carrier_hz: float = 30e9, spacing_wavelengths: float = 0.5) -> Tensor:
    """Element positions ``[ny·nz, 3]`` (m) of a centred grid in the y-z plane, indexed ``iy·nz + iz``."""
    spacing = check_positive("spacing_wavelengths", spacing_wavelengths)
    spacing *= SPEED_OF_LIGHT / check_positive("carrier_hz", carrier_hz)
    if check_count("ny", ny) * check_count("nz", nz) > MAX_ELEMENTS:
        raise ValueError(f"ny × nz is above the limit of {MAX_ELEMENTS:,} elements")
    y, z = (torch.arange(count, dtype=torch.float64) - (count - 1) / 2 for count in (ny, nz))
    return spacing * torch.cartesian_prod(y.new_zeros(1), y, z)


class _Current:
    """A field that gives a ``Poses`` module's present value."""

    def __get__(self, scene: Any, owner: Any = None) -> pp.LieTensor:
        if scene is None:
            return self
        poses = vars(scene)["anchor_poses"]
        return poses() if isinstance(poses, Poses) else poses

    def __set__(self, scene: Any, poses: pp.LieTensor | Poses) -> None:
        vars(scene)["anchor_poses"] = poses


@dataclass(frozen=True, eq=False)
class Scene:
    """A radio set-up. Its tensors may require gradients; they are cast to each call's dtype and device.

    Args:
        anchor_poses: ``pypose.SE3`` ``[..., anchor]``, array to world, or ``lie.Poses`` to learn them.
        anchor_elements: element positions ``[element, 3]`` (m) in the array's frame, or one such tensor for
            each anchor. Beams are as long as the largest array; surplus weights are ignored.
        device_elements: the same, for the device.
        power_dbm: each anchor's transmit power, split evenly over subcarriers. A tensor is a batch ``[...]``.
        noise_bandwidth_hz: the bandwidth of one sample's noise; by default the subcarrier spacing.
        anchor_pattern, device_pattern: an element's amplitude gain ``[...]`` for directions ``[..., 3]``, such as
            ``sector_pattern``; by default 1.
    """

    anchor_poses: pp.LieTensor
    anchor_elements: Tensor | Sequence[Tensor]
    device_elements: Tensor
    _: KW_ONLY
    carrier_hz: float = 30e9
    subcarriers: int = 100
    subcarrier_spacing_hz: float = 120e3
    transmissions: int = 20
    power_dbm: float | Tensor = 20.0
    noise_density_dbm_hz: float = -173.855
    noise_figure_db: float = 10.0
    noise_bandwidth_hz: float | None = None
    anchor_pattern: Callable[[Tensor], Tensor] | None = None
    device_pattern: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        poses = check_pose("anchor_poses", self.anchor_poses)
        if poses.ndim < 2 or poses.shape[-2] == 0:
            raise ValueError(f"anchor_poses must have shape [..., anchor, 7], got {list(poses.shape)}")
        require_pose("anchor_poses", poses)
        if len(self._layouts) not in (1, self.anchors):
            raise ValueError(f"anchor_elements holds {len(self._layouts)} layouts for {self.anchors} anchors")
        for name, layouts in (
            ("anchor_elements", self._layouts),
            ("device_elements", [self.device_elements]),
        ):
            for layout in layouts:
                if check_real(name, layout, None, 3).ndim != 2 or len(layout) == 0:
                    raise ValueError(f"{name} must have shape [element, 3], got {list(layout.shape)}")
                require_finite(name, layout, 1)
        for name in ("carrier_hz", "subcarrier_spacing_hz"):
            check_positive(name, getattr(self, name))
        if self.noise_bandwidth_hz is not None:
            check_positive("noise_bandwidth_hz", self.noise_bandwidth_hz)
        for name in ("subcarriers", "transmissions"):
            check_count(name, getattr(self, name))
        for name in ("power_dbm", "noise_density_dbm_hz", "noise_figure_db"):
            require_finite(name, torch.as_tensor(getattr(self, name)), 0)

    @classmethod
    def paper(cls, power_dbm: float | Tensor = 20.0) -> "Scene":
        """The paper's two 8×8 anchors and 4×4 device at 30 GHz. See docs/paper.md for what we filled in."""
        positions = torch.tensor([[5.0, 0, 0], [0, 5, 0]], dtype=torch.float64)
        angles = torch.tensor([[0.0, 15, 0], [-30, 15, 0]], dtype=torch.float64).deg2rad()
        poses = pose_from_euler(positions, angles)
        return cls(
            poses, planar_array(8, 8), planar_array(4, 4), power_dbm=power_dbm, noise_bandwidth_hz=100e6
        )

    def replace(self, **changes: Any) -> "Scene":
        """A copy with some fields changed. Element positions stay as they are, whatever the carrier."""
        return replace(self, **{"anchor_poses": vars(self)["anchor_poses"], **changes})

    def to(self, device: torch.device | str) -> "Scene":
        """A copy on another device, which saves a transfer in every call."""
        power = self.power_dbm.to(device) if isinstance(self.power_dbm, Tensor) else self.power_dbm
        return self.replace(
            anchor_poses=poses
            if isinstance(poses := vars(self)["anchor_poses"], Poses)
            else poses.to(device),
            anchor_elements=[layout.to(device) for layout in self._layouts],
            device_elements=self.device_elements.to(device),
            power_dbm=power,
        )

    @cached_property
    def anchors(self) -> int:
        """The number of anchors."""
        return self.anchor_poses.shape[-2]

    @property
    def wavelength(self) -> float:
        """The carrier's wavelength (m)."""
        return SPEED_OF_LIGHT / self.carrier_hz

    @property
    def noise_power(self) -> float:
        """The variance of one complex sample's noise (W)."""
        bandwidth = self.noise_bandwidth_hz or self.subcarrier_spacing_hz
        return bandwidth * 10 ** ((self.noise_density_dbm_hz + self.noise_figure_db - 30) / 10)

    @property
    def _range_wavenumber(self) -> float:
        """Phase from one subcarrier to the next, for each metre of range."""
        return 2 * math.pi * self.subcarrier_spacing_hz / SPEED_OF_LIGHT

    @property
    def _layouts(self) -> list[Tensor]:
        elements = self.anchor_elements
        return [elements] if isinstance(elements, Tensor) and elements.ndim != 3 else list(elements)

    def _anchor_layout(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Positions ``[anchor or 1, element, 3]``, padded, and 1 or 0 for whether each element exists."""
        layouts = [layout.to(like.device, like.dtype) for layout in self._layouts]
        exists = [torch.ones_like(layout[:, 0]) for layout in layouts]
        return pad_sequence(layouts, batch_first=True), pad_sequence(exists, batch_first=True)

    def _subcarrier_amplitude(self, like: Tensor) -> Tensor:
        """Root of the transmit power on one subcarrier, ``[..., 1]``."""
        power = self.power_dbm
        power = power.to(like.device, like.dtype) if isinstance(power, Tensor) else like.new_full((), power)
        return 10 ** ((power[..., None] - 30) / 20) / math.sqrt(self.subcarriers)


Scene.anchor_poses = _Current()


class SceneLayer(Configurable):
    """A layer with a ``scene``. Whatever of that can be learned is among its parameters, and in its state."""

    scene: Scene

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name != "scene" or not isinstance(value, Scene):
            return
        self._modules.pop("learned", None)
        learned, poses = nn.Module(), vars(value)["anchor_poses"]
        if isinstance(poses, Poses | nn.Parameter):
            learned.anchor_poses = poses if isinstance(poses, Poses) else Poses(poses)
        parts = {field.name: vars(value)[field.name] for field in fields(value)[1:]}
        if not isinstance(value.anchor_elements, Tensor):
            parts |= {f"anchor_elements_{index}": layout for index, layout in enumerate(value._layouts)}
        for key, part in parts.items():
            if isinstance(part, nn.Parameter | nn.Module):
                setattr(learned, key, part)
        if learned._modules or learned._parameters:
            self.learned = learned
