"""Precoders and combiners."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torch6d._checks import check_alike, check_shape, checking_values, require_finite
from torch6d._record import Record
from torch6d.radio._scene import Scene


class Beams(Record):
    """Complex weights ``[..., anchor, transmission, element]``, applied by plain transpose.

    Their norms count: a precoder of norm 2 sends four times the scene's power.
    """

    _EVENT_DIMS: ClassVar = {"precoders": 3, "combiners": 3}

    def __init__(self, precoders: Tensor, combiners: Tensor) -> None:
        self._fields = {"precoders": precoders, "combiners": combiners}
        for name, weights in self._fields.items():
            if check_shape(name, weights, (None, None, None)).dtype not in (
                torch.complex64,
                torch.complex128,
            ):
                raise TypeError(f"{name} must have dtype complex64 or complex128, got {weights.dtype}")
        check_alike("combiners", combiners, "precoders", precoders)
        if precoders.shape[-2] != combiners.shape[-2]:
            raise ValueError(
                f"precoders hold {precoders.shape[-2]} transmissions, but combiners {combiners.shape[-2]}"
            )
        _ = self.batch_shape

    @property
    def precoders(self) -> Tensor:
        return self._fields["precoders"]

    @property
    def combiners(self) -> Tensor:
        return self._fields["combiners"]

    @classmethod
    def from_phases(cls, scene: Scene, precoder_phase: Tensor, combiner_phase: Tensor) -> "Beams":
        """Unit-norm beams of equal magnitudes, from phases ``[..., anchor, transmission, element]`` (rad)."""
        exists = scene._anchor_layout(precoder_phase)[1][:, None, :]
        return cls(
            phasor(precoder_phase, exists * exists.sum(-1, keepdim=True).rsqrt()),
            phasor(combiner_phase, combiner_phase.shape[-1] ** -0.5),
        )

    @classmethod
    def random(
        cls,
        scene: Scene,
        batch_shape: Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> "Beams":
        """Unit-norm beams of random phase, for poses of the given real ``dtype``; by default on the scene's device.

        A generator on another device draws there, so that its seed gives the same beams for any scene.
        """
        device = scene.device_elements.device if device is None else device
        drawn_on = device if generator is None else generator.device
        leading = (*batch_shape, scene.anchors, scene.transmissions)
        phases = (
            2
            * math.pi
            * torch.rand(*leading, size, generator=generator, dtype=dtype, device=drawn_on).to(device)
            for size in element_counts(scene)
        )
        return cls.from_phases(scene, *phases)


def phasor(phase: Tensor, magnitude: Tensor | float = 1.0) -> Tensor:
    """``magnitude · exp(j·phase)``; several times faster than ``torch.polar`` on the CPU."""
    return torch.complex(magnitude * phase.cos(), magnitude * phase.sin())


def element_counts(scene: Scene) -> tuple[int, int]:
    return max(len(layout) for layout in scene._layouts), len(scene.device_elements)


def check_beams(scene: Scene, beams: Beams, pose: Tensor, *, values: bool = True) -> None:
    if not isinstance(beams, Beams):
        raise TypeError(f"beams must be a torch6d.Beams, got {type(beams).__name__}")
    for (name, weights), size in zip(beams._fields.items(), element_counts(scene), strict=True):
        if weights.shape[-3] not in (1, scene.anchors) or weights.shape[-1] != size:
            raise ValueError(
                f"beams.{name} must have shape [..., {scene.anchors}, transmission, {size}] "
                f"for this scene, got {list(weights.shape)}"
            )
        check_alike(f"the real part of beams.{name}", weights.real, "pose", pose)
        if values and checking_values():  # a sum is finite only if its terms are, and is much cheaper to test
            require_finite(f"beams.{name}", weights.detach().sum((-2, -1)), 0)
