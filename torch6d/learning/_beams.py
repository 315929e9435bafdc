"""Beams that an optimiser can learn."""

import torch
from torch import nn

from torch6d.radio import Beams
from torch6d.radio._beams import phasor


class LearnableBeams(nn.Module):
    """Starts from given beams, and keeps each at unit norm; calling it gives them.

    Args:
        phase_only: whether each weight keeps its magnitude, as behind phase shifters.
    """

    def __init__(self, beams: Beams, *, phase_only: bool = True) -> None:
        super().__init__()
        both = beams.precoders.detach(), beams.combiners.detach()
        self.phases = nn.ParameterList([weights.angle() for weights in both])
        self.magnitudes = nn.ParameterList([nn.Parameter(weights.abs(), not phase_only) for weights in both])

    def forward(self) -> Beams:
        pairs = zip(self.phases, self.magnitudes, strict=True)
        return Beams(
            *[phasor(phase, torch.nn.functional.normalize(magnitude, dim=-1)) for phase, magnitude in pairs]
        )
