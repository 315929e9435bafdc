"""ESPRIT: delays from the subcarriers' shift invariance, and angles from that of DFT beams."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import check_count, checking_values
from torch6d._linalg import eye, full_precision
from torch6d.radio import Beams, IQMeasurement, Scene
from torch6d.radio._arrays import grid_of
from torch6d.radio._beams import phasor
from torch6d.radio._iq import check_iq
from torch6d.radio._signal import subcarrier_phases

_WINDOW = 32


def esprit_ranges(scene: Scene, samples: Tensor, most: int, *, forced: bool = False) -> tuple[Tensor, Tensor]:
    """Ranges ``[link, most]`` from whitened samples ``[link, G, C]``, and which of them stand above the noise."""
    window = min(max(_WINDOW, most + 1), (scene.subcarriers + 2) // 2)
    rows = samples.unfold(-1, window, max(1, window // 4)).flatten(-3, -2)
    snapshots = rows.shape[-2]
    powers, vectors = torch.linalg.eigh(rows.mT @ rows.conj() / snapshots)
    order = (powers > (1 + 2 * math.sqrt(window / snapshots)) ** 2).sum(-1).clamp(max=min(most, window - 1))
    order = torch.full_like(order, min(most, window - 1)) if forced else order
    ranges = powers.new_zeros(len(samples), most)
    for size in order[order > 0].unique().tolist():
        signal = vectors[order == size][..., -size:]
        shift = torch.linalg.lstsq(signal[:, :-1], signal[:, 1:]).solution
        ranges[order == size, :size] = -torch.linalg.eigvals(shift).angle() / scene._range_wavenumber
    return ranges, torch.arange(most, device=order.device) < order[:, None]


def signatures(scene: Scene, samples: Tensor, ranges: Tensor, found: Tensor) -> Tensor:
    """Each path's response across the transmissions ``[link, path, G]``, with the other paths nulled."""
    tones = phasor(ranges[..., None] * subcarrier_phases(scene, ranges)) * found[..., None]
    unused = torch.diag_embed(~found) + torch.finfo(ranges.dtype).eps * scene.subcarriers * eye(
        found.shape[-1], ranges
    )
    return torch.linalg.solve(tones.conj() @ tones.mT + unused, tones.conj() @ samples.mT)


class Beamspace(NamedTuple):
    """The shift invariance of DFT beams, along the y and z axes of both arrays."""

    scale: Tensor  # [G], each transmission's complex factor on its DFT beams
    turns: Tensor  # [4, G], exp(−j·bin angle)
    pairs: list[Tensor]  # for each axis [2, pair], transmissions that are neighbours along it alone
    wavenumbers: list[float]

    @classmethod
    def of(cls, scene: Scene, beams: Beams) -> "Beamspace | None":
        """None unless all links share one set of DFT beams, with neighbours along every axis."""
        scale, bins, wavenumbers = 1.0, [], []
        sizes: list[int] = []
        for weights, elements in zip(
            beams._fields.values(), (scene._layouts[0], scene.device_elements), strict=True
        ):
            grid, first = grid_of(elements), weights[(0,) * (weights.ndim - 2)].detach()
            if grid is None or len(scene._layouts) > 1:
                return None
            spectrum = torch.fft.ifft2(first.unflatten(-1, grid.counts)).flatten(-2)
            peak, index = spectrum.abs().max(-1)
            if not (peak > (1 - 1e-5) * spectrum.norm(dim=-1)).all() or not (weights == first).all():
                return None
            scale = scale * spectrum.gather(-1, index[:, None])[:, 0]
            bins += [index // grid.counts[1], index % grid.counts[1]]
            sizes += grid.counts
            wavenumbers += [2 * math.pi * spacing / scene.wavelength for spacing in grid.spacings]
        place = {
            key: transmission
            for transmission, key in enumerate(zip(*[b.tolist() for b in bins], strict=True))
        }
        pairs = []
        for axis, size in enumerate(sizes):
            nexts = {
                g: place.get((*key[:axis], (key[axis] + 1) % size, *key[axis + 1 :]))
                for key, g in place.items()
            }
            pairs.append([(g, other) for g, other in nexts.items() if other not in (None, g)])
        if not all(pairs):
            return None
        turns = torch.stack(
            [phasor(-2 * math.pi * b.to(peak) / size) for b, size in zip(bins, sizes, strict=True)]
        )
        return cls(
            torch.as_tensor(scale),
            turns,
            [torch.tensor(p, device=turns.device).T for p in pairs],
            wavenumbers,
        )

    def directions(self, signature: Tensor) -> Tensor:
        """Both vectors ``[..., 6]``, in front of their arrays, from one path's signature ``[..., G]``.

        Two bins of one axis obey ``v − v′ = e^{jμ}(e^{−jγ}v − e^{−jγ′}v′)``, with ``μ`` the phase between elements.
        """
        values, cosines = signature / self.scale, []
        for turn, (first, second), wavenumber in zip(self.turns, self.pairs, self.wavenumbers, strict=True):
            turned = values * turn
            left, right = values[..., first] - values[..., second], turned[..., first] - turned[..., second]
            cosines.append((right.conj() * left).sum(-1).angle() / wavenumber)
        return in_front(torch.stack(cosines, -1).unflatten(-1, (2, 2))).flatten(-2)

    def strongest(self, signature: Tensor) -> Tensor:
        """Where the strongest transmission points: a safer start when paths of one delay share a signature."""
        turns = self.turns.T[(signature / self.scale).abs().argmax(-1)]
        return in_front(
            (-turns.angle() / turns.real.new_tensor(self.wavenumbers)).unflatten(-1, (2, 2))
        ).flatten(-2)


def in_front(cosines: Tensor) -> Tensor:
    """The unit vector with these y and z cosines ``[..., 2]``, clipped to the unit disc, and x ≥ 0."""
    depth = (1 - cosines.square().sum(-1, keepdim=True)).clamp(min=0).sqrt()
    return torch.nn.functional.normalize(torch.cat([depth, cosines], -1), dim=-1)


def wrap_range(scene: Scene, ranges: Tensor) -> Tensor:
    """Delays repeat; the window starts a tenth of the period below zero, for noise and clock offsets."""
    period = 2 * math.pi / scene._range_wavenumber
    return (ranges + period / 10) % period - period / 10


@torch.no_grad()
@full_precision
def esprit(scene: Scene, measurement: IQMeasurement, paths: int) -> Tensor:
    """Search-free channel parameters ``[..., link, path, 7]``, shortest first, for beams from ``dft_beams``.

    It is exact without noise if the paths differ in delay. Directions are given in front of their arrays.
    """
    check_iq("measurement", scene, measurement, values=checking_values())
    beamspace = Beamspace.of(scene, measurement.beams)
    if beamspace is None:
        raise ValueError(
            "ESPRIT needs shared DFT beams, two or more along each axis; ChannelEstimator takes any beams"
        )
    if check_count("paths", paths) > scene.subcarriers // 2:
        raise ValueError(f"paths must be at most half the subcarriers, got {paths}")
    whitened = measurement._whitened(scene)
    samples = whitened.flatten(0, -3)
    ranges, found = esprit_ranges(scene, samples, paths, forced=True)
    ranges = wrap_range(scene, ranges).sort(-1).values
    parameters = torch.cat(
        [ranges[..., None], beamspace.directions(signatures(scene, samples, ranges, found))], -1
    )
    return parameters.view(*whitened.shape[:-2], paths, 7)
