"""Coarse searches over delay and over both directions, for beams with no structure."""

import math

import torch
from torch import Tensor

from torch6d._engine import piece_size
from torch6d.estimation._esprit import in_front, wrap_range
from torch6d.estimation._seeds import spread_directions
from torch6d.radio import Beams, Scene, array_response
from torch6d.radio._arrays import is_planar

_DELAY_OVERSAMPLING, _ANGLE_OVERSAMPLING = 8, 3
_CELLS_AT_ONCE, _CELL_BYTES, MAX_CELLS = 400_000, 16, 50_000_000


def strongest_range(scene: Scene, samples: Tensor, max_range_m: float) -> Tensor:
    """The peak ``[link]`` of the delay spectrum, summed over the transmissions."""
    size = _DELAY_OVERSAMPLING * scene.subcarriers
    # By way of the autocorrelation, so that only one long transform is needed.
    power = torch.view_as_real(torch.fft.ifft(samples, 2 * scene.subcarriers)).square().sum((-3, -1))
    spectrum = torch.fft.irfft(torch.fft.rfft(power), size)
    ranges = wrap_range(scene, torch.arange(size).to(power) * 2 * math.pi / (size * scene._range_wavenumber))
    return ranges[torch.where(ranges.abs() <= max_range_m, spectrum, -torch.inf).argmax(-1)]


def _directions(elements: Tensor, wavelength: float) -> tuple[Tensor, float]:
    """Directions that sample every beam, and the array's beamwidth."""
    widths = wavelength / (elements.amax(0) - elements.amin(0) + wavelength / 2)
    step = float(widths.min()) / _ANGLE_OVERSAMPLING
    if 4 * math.pi / step**2 > MAX_CELLS:
        raise ValueError("the array spans too many wavelengths for a grid search")
    if not is_planar(elements):
        return spread_directions(math.ceil(4 * math.pi / step**2), elements), float(widths.min())
    axes = [
        torch.linspace(-1, 1, 2 * math.ceil(_ANGLE_OVERSAMPLING / float(width)) + 1).to(elements)
        for width in widths[1:]
    ]
    cosines = torch.cartesian_prod(*axes)
    return in_front(cosines[cosines.norm(dim=-1) < 1 + step / 2]), float(widths.min())


class DirectionGrid:
    """For a scene of one anchor."""

    def __init__(self, scene: Scene, like: Tensor) -> None:
        layouts = [elements.detach().to(like) for elements in (scene._layouts[0], scene.device_elements)]
        (self.departures, self.width), (self.arrivals, _) = (
            _directions(e, scene.wavelength) for e in layouts
        )
        self.cells = len(self.departures) * len(self.arrivals)
        if self.cells > MAX_CELLS:
            raise ValueError(
                f"the arrays need a grid of {self.cells:,} cells, above the limit of {MAX_CELLS:,}; use dft_beams"
            )
        pairs = zip(layouts, (self.departures, self.arrivals), strict=True)
        self.responses = [array_response(e, d, scene.wavelength).to(torch.complex64) for e, d in pairs]

    def peaks(self, beams: Beams, signature: Tensor, count: int) -> Tensor:
        """The best pairs of directions ``[count, link, 6]``, for beams ``[link, G, element]``."""
        at_once = piece_size(signature.device, _CELLS_AT_ONCE // self.cells, _CELL_BYTES * self.cells)
        parts = zip(
            *[value.split(at_once) for value in (beams.precoders, beams.combiners, signature)], strict=True
        )
        scores, arrivals = (
            torch.cat(column) for column in zip(*[self._scan(*part) for part in parts], strict=True)
        )
        found = []
        for _ in range(count):
            best = scores.argmax(-1)
            found.append(
                torch.cat(
                    [self.departures[best], self.arrivals[arrivals.gather(-1, best[:, None])[:, 0]]], -1
                )
            )
            scores = torch.where(
                torch.cdist(self.departures[best], self.departures) < self.width, -1.0, scores
            )
        return torch.stack(found)

    def _scan(self, precoders: Tensor, combiners: Tensor, signature: Tensor) -> tuple[Tensor, Tensor]:
        """For each departure the most energy that any arrival explains, and that arrival."""
        sent, heard = (
            w.to(torch.complex64) @ r.T for w, r in zip((precoders, combiners), self.responses, strict=True)
        )
        weighted = heard * signature.conj().to(torch.complex64)[..., None]
        left = torch.cat([sent.real, sent.imag], -2).mT
        real, imaginary = (
            left @ torch.cat(p, -2) for p in ([weighted.real, -weighted.imag], [weighted.imag, weighted.real])
        )
        energy = (sent.real.square() + sent.imag.square()).mT @ (heard.real.square() + heard.imag.square())
        best = real.square_().addcmul_(imaginary, imaginary).div_(energy.clamp_(min=1e-12)).max(-1)
        return best.values, best.indices
