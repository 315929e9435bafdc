"""What the findings on a file of paths are drawn from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch6d.filters import Track
from torch6d.filters._belief import pose_of
from torch6d.lie import _so3 as so3
from torch6d.recordings._diagnostics._spread import Modes
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._model._residuals import Correlated
from torch6d.recordings._result import Residuals, link_states


@dataclass(frozen=True)
class Observed:
    device: RadioDevice
    model: Hyperparameters
    track: Track  # filtered, at the epochs, with its final covariances
    states: dict[str, Tensor]  # [T, size]
    residuals: Residuals
    left: Tensor  # [T, link, 5], of the direct paths that were used, less each link's offsets; else NaN
    correlated: list[Correlated]  # of the ranges and of the angles
    modes: Modes
    redundancy: float

    @property
    def heard(self) -> Tensor:
        return torch.stack(list(link_states(self.track.diagnostics).values())).any(0)

    @property
    def against(self) -> Tensor:
        return self.device.against(self.track.diagnostics)

    def by_anchor(self, values: Tensor) -> Tensor:
        """Sums ``[anchor]`` of ``[T, link]``."""
        sums = torch.zeros(len(self.device.recording.anchors.names), dtype=torch.float64)
        return sums.index_add(0, self.residuals.anchor.flatten(), values.flatten().double())

    @property
    def is_upturned(self) -> bool:
        upright = so3.matrix(pose_of(self.track)[:, 3:])[:, 2, 2].median() > -0.5
        return self.device.summary.has_arrivals and not self.device.streams and not upright
