"""How one link is sounded: across the band, and across the arrays by elements or by beams."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torch6d._limits import MAX_DELAY_CELLS
from torch6d.estimation._aperture import Aperture
from torch6d.estimation._grid_search import MAX_CELLS
from torch6d.radio import SPEED_OF_LIGHT
from torch6d.radio._beams import phasor

_OVERSAMPLING = 3
# Subcarriers share a step if each lies within this share of it from its place.
_OFF_GRID, _MOST_DIVISIONS = 0.05, 16


def _common_step(offsets: np.ndarray) -> float:
    """The largest step that all the ascending offsets are multiples of, or else a fine one."""
    gaps = np.diff(offsets)
    for divisions in range(1, _MOST_DIVISIONS + 1):
        counts = np.round(gaps / gaps.min() * divisions).cumsum()
        step = offsets[-1] / counts[-1]
        if np.abs(offsets[1:] / step - counts).max() < _OFF_GRID:
            break
    return float(step)


class Band:
    """At least two subcarriers, in ascending order and with any gaps."""

    def __init__(self, frequencies_hz: Tensor) -> None:
        offsets = frequencies_hz - frequencies_hz[0]
        step = _common_step(offsets.numpy())
        self.cells = round(float(offsets[-1]) / step) + 1
        if self.cells > MAX_DELAY_CELLS:
            raise ValueError(
                f"the band is {self.cells:,} times the subcarriers' step, above the limit of {MAX_DELAY_CELLS:,}"
            )
        self.period = SPEED_OF_LIGHT / step  # m; ranges this far apart look alike
        self.phases = -2 * math.pi / SPEED_OF_LIGHT * (offsets - offsets.mean())  # for one metre
        self.resolution = math.pi / 3**0.5 / float(self.phases.std(correction=0))  # m
        self._places, size = (offsets / step).round().long(), next_fast_len(_OVERSAMPLING * self.cells)
        self.ranges = torch.arange(size, dtype=torch.float64) * (self.period / size)

    def tones(self, ranges: Tensor) -> Tensor:
        """``[path, subcarrier]``."""
        return phasor(ranges[:, None] * self.phases)

    def correlate(self, values: Tensor, size: int | None = None) -> Tensor:
        """``[row, subcarrier]`` with the tones of each of ``ranges``, up to a phase that the rows share."""
        padded = values.new_zeros(len(values), size or len(self.ranges))
        return torch.fft.ifft(padded.index_copy_(1, self._places, values), norm="forward")

    def power(self, values: Tensor) -> Tensor:
        """The squares of ``correlate``, summed over the rows."""
        rows = max(1, 2**17 // len(self.ranges))  # to stay in the cache
        parts = (torch.view_as_real(self.correlate(part)).square_().sum(0) for part in values.split(rows))
        return sum(parts, torch.zeros(())).sum(-1)


class Elements:
    """A row for each pair of elements, with the anchor's running fastest.

    Args:
        alive: for the anchor and for the device, the elements that the rows hold.
    """

    def __init__(self, ends: tuple[Aperture, Aperture], alive: tuple[Tensor, Tensor]) -> None:
        self.ends, self._weights = ends, [each.double() for each in alive]
        self.rows = int(alive[0].sum() * alive[1].sum())

    def seen(self, end: int, responses: Tensor) -> Tensor:
        """One end's factor of the rows, for responses ``[..., element]``."""
        return responses * self._weights[end]

    def joined(self, anchor: Tensor, device: Tensor) -> Tensor:
        """``[column, row]`` from the ends' factors."""
        return (device[:, :, None] * anchor[:, None]).flatten(1)

    def gram(self, anchor: Tensor, device: Tensor) -> Tensor:
        return (anchor.conj() @ anchor.T) * (device.conj() @ device.T)

    def overlap(self, anchor: Tensor, device: Tensor, rows: Tensor) -> Tensor:
        """``[path, anchor's factor, device's factor]``, of ``[path, factor, ...]`` with ``[path, row]``."""
        return anchor.conj() @ rows.unflatten(1, (-1, anchor.shape[-1])).mT @ device.mH

    def energy(self, anchor: Tensor, device: Tensor) -> Tensor:
        """Of the rows, for each pair of factors."""
        return torch.tensor(float(self.rows))


class Beamformed:
    """A row for each transmission, with the weights ``[transmission, element]`` of the anchor and the device."""

    def __init__(self, ends: tuple[Aperture, Aperture], weights: tuple[Tensor, Tensor]) -> None:
        self.ends, self._weights = ends, [each.to(torch.complex128).T for each in weights]
        self.rows = int(((weights[0] != 0).any(-1) & (weights[1] != 0).any(-1)).sum())

    def seen(self, end: int, responses: Tensor) -> Tensor:
        return responses @ self._weights[end]

    def joined(self, anchor: Tensor, device: Tensor) -> Tensor:
        return anchor * device

    def gram(self, anchor: Tensor, device: Tensor) -> Tensor:
        columns = anchor * device
        return columns.conj() @ columns.T

    def overlap(self, anchor: Tensor, device: Tensor, rows: Tensor) -> Tensor:
        return (anchor.conj() * rows[:, None]) @ device.mH

    def energy(self, anchor: Tensor, device: Tensor) -> Tensor:
        energy = anchor.abs().square() @ device.abs().square().T
        # Where no beam looks, a peak would be a ratio of sidelobes.
        return energy.clamp(min=1e-3 * float(energy.max()))


class Directions:
    """A coarse search over both ends' directions."""

    def __init__(self, space: Elements | Beamformed) -> None:
        self._space, self._grids = space, [end.grid() for end in space.ends]
        if (cells := len(self._grids[0]) * len(self._grids[1])) > MAX_CELLS:
            raise ValueError(f"the arrays need a grid of {cells:,} cells, above the limit of {MAX_CELLS:,}")
        self._factors = [
            space.seen(index, end.response(grid)).to(torch.complex64)
            for index, (end, grid) in enumerate(zip(space.ends, self._grids, strict=True))
        ]
        self._energy = space.energy(*self._factors)

    def strongest(self, rows: Tensor) -> tuple[float, Tensor]:
        """The energy that one pair of directions takes out of ``[row]``, and their cosines."""
        anchor, device = (factors[None] for factors in self._factors)
        overlap = self._space.overlap(anchor, device, rows[None].to(torch.complex64))[0]
        most, cell = ((overlap.real.square() + overlap.imag.square()) / self._energy).flatten().max(0)
        first, second = divmod(int(cell), len(self._grids[1]))
        return float(most), torch.cat([self._grids[0][first], self._grids[1][second]])
