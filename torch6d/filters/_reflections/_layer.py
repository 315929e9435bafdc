"""What a user can set and learn of the reflections."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torch6d._checks import check_count
from torch6d._options import Configurable
from torch6d.filters._motion._noise import Noise

_DRIFT_AT_REST, _DRIFT_IF_MOVING = (0.04, 0.005, 0.005, 0.1, 0.1), (0.2, 0.03, 0.03, 0.3, 0.1)


class Reflections(Configurable):
    """How ``ChannelUpdate(..., reflections=)`` tracks the reflected paths, each as a spherical wavefront.

    Args:
        drift: ``[..., 5]``, how far a wavefront wanders in a metre of the device's way: its length (m), its azimuth
            and elevation (rad), and as shares its curvature and its rate. The default depends on ``moving``.
        learnable: whether the drift is a parameter.
        moving: whether reflectors may move about as fast as the device, as in traffic; or a mask ``[...]``.
        wavefronts: how many are kept, over all links.
        hypotheses: how many histories of labels and manoeuvres are tried at each step.
    """

    _OPTIONS: ClassVar = {"wavefronts": check_count, "hypotheses": check_count}
    _FIXED = ("learnable",)
    moving: Tensor

    def __init__(
        self,
        drift: Tensor | Sequence[float] | None = None,
        learnable: bool = False,
        *,
        moving: bool | Tensor = False,
        wavefronts: int = 11,
        hypotheses: int = 16,
    ) -> None:
        super().__init__()
        self.register_buffer("moving", torch.as_tensor(moving, dtype=torch.bool).clone())
        if drift is None:
            drift = torch.tensor([_DRIFT_AT_REST, _DRIFT_IF_MOVING], dtype=torch.float64)[
                self.moving.long().cpu()
            ]
        self.noise = Noise("drift", drift, 5, learnable)
        self.wavefronts, self.hypotheses = wavefronts, hypotheses

    @property
    def drift(self) -> Tensor:
        return self.noise.std
