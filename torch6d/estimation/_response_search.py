"""Finds all the paths that matter on one link, where neither the scale nor the noise is known."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._solve import Options, minimize
from torch6d.estimation._path_search import detection_threshold
from torch6d.estimation._refinement import PathFit, concentrated
from torch6d.estimation._sounding import Band, Beamformed, Directions, Elements

_MOST_PATHS = 12
_FALSE_ALARM = 0.01
# Below this share of a link's energy, a real array's own errors look like paths.
_DYNAMIC_RANGE = 10**-3.3
# A weak prior on the gains, or two paths merge into a slope with huge opposite gains.
_RIDGE = 3e-5
# How well a path's own response is known, as a share of its energy: the signal-to-noise ratio counts no further.
_MODEL_ERROR = 1e-4
# Arrays that are calibrated to about 1 dB and 7°, and a band with such ripple, make ghosts up to this share of a path.
_GHOST_SHARE, _RIPPLE_CELLS = 0.02, 6
_DELAYS_TRIED = 4
# A peak between the coarse grids' points shows at least this share of its energy.
_GRID_LOSS = 0.3


class LinkPaths(NamedTuple):
    """``[path]``, the strongest first."""

    ranges: Tensor  # m, up to the band's period
    cosines: tuple[Tensor, Tensor]  # [path, axis] at the anchor and at the device
    range_variances: Tensor
    covariances: tuple[Tensor, Tensor]  # [path, freedom, freedom]
    gains: Tensor  # the amplitudes, on the values' own scale
    snr: Tensor  # the energy in all the values, over the variance that the paths leave in one
    hidden: Tensor  # how far a companion that goes undetected can move it, in radians of phase across the aperture


class _Peak(NamedTuple):
    energy: float
    floor: float  # the mean energy in a cell at this delay
    parameters: Tensor


class ResponseSearch:
    """Takes the strongest peaks of the residual, refines all paths together by maximum likelihood, and repeats.

    A path's parameters are its range, and its cosines at the anchor and at the device.
    """

    def __init__(self, band: Band, space: Elements | Beamformed) -> None:
        self.band, self.space, self._directions = band, space, Directions(space)
        anchor, device = space.ends
        self._sizes, self._freedoms = [1, anchor.rank, device.rank], [1, anchor.freedoms, device.freedoms]
        self._count = space.rows * len(band.phases)
        self._threshold = detection_threshold(
            band.cells * len(anchor.phases) * len(device.phases), _FALSE_ALARM
        )
        self._most = max(1, min(_MOST_PATHS, self._count // (2 * sum(self._freedoms) + 4)))
        # For a path's gain and each of its slopes, which slope of the tones and of each end it holds, or else 0.
        self._slopes = torch.block_diag(*[torch.arange(1, size + 1)[None] for size in self._freedoms])
        self._slopes = torch.nn.functional.pad(self._slopes, (1, 0))

    def _factors(self, parameters: Tensor) -> list[Tensor]:
        """The tones and the ends' factors, each ``[path, 1 + slope, ...]``."""
        ranges, *cosines = parameters.split(self._sizes, -1)
        tones = self.band.tones(ranges[:, 0])
        ends = [
            self.space.seen(index, end.response_and_slopes(cosines[index]))
            for index, end in enumerate(self.space.ends)
        ]
        return [torch.stack([tones, tones * 1j * self.band.phases], 1), *ends]

    def _normal_equations(self, values: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Every column is a product of three factors, so only the tones ever meet all the values."""
        paths, slopes = len(parameters), self._slopes
        tones, anchor, device = self._factors(parameters)
        own = torch.arange(paths)
        path = torch.cat([own, own.repeat_interleave(slopes.shape[1] - 1)])
        by_tone, by_anchor, by_device = torch.cat(
            [slopes[:, :1].repeat(1, paths), slopes[:, 1:].repeat(1, paths)], 1
        )
        flat, tone = tones.flatten(0, 1), 2 * path + by_tone
        gram = (flat.conj() @ flat.T)[tone][:, tone]
        gram = gram * self.space.gram(anchor[path, by_anchor], device[path, by_device])
        rows = flat.conj().resolve_conj() @ values.T
        overlap = self.space.overlap(anchor.repeat_interleave(2, 0), device.repeat_interleave(2, 0), rows)
        return gram, overlap[tone, by_anchor, by_device]

    def fit(self, parameters: Tensor, values: Tensor) -> PathFit:
        """For ``minimize``, and so with a batch of one."""
        gram, overlap = self._normal_equations(values[0], parameters[0])
        return concentrated(parameters, gram[None], overlap[None], _RIDGE)

    def step(self, _: Tensor, fit: PathFit, damping: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The decrease is in units of the energy that a path must explain."""
        fit = fit.rows(0)
        scales = fit.curvature.diagonal().abs()
        damped = fit.curvature + torch.diag(damping * scales + 1e-14 * scales.max())
        step = torch.linalg.solve_ex(damped, fit.descent).result
        ranges, *cosines = fit.parameters.split(self._sizes, -1)
        by_range, *by_end = step.view(len(ranges), -1).split(self._freedoms, -1)
        ends = [end.moved(*move) for end, *move in zip(self.space.ends, cosines, by_end, strict=True)]
        predicted = step @ fit.descent / 2 / self._least_energy(self._noise(fit))
        return torch.cat([ranges + by_range, *ends], -1)[None], predicted[None]

    def _noise(self, fit: PathFit | None) -> float:
        """The values have unit energy."""
        if fit is None:
            return 1 / self._count
        unknowns = len(fit.gains) * (1 + sum(self._freedoms) / 2)
        return max(1 - float(fit.explained), _RIDGE) / max(self._count - unknowns, 1)

    def _refined(self, values: Tensor, parameters: Tensor, iterations: int, tolerance: float) -> PathFit:
        """Until a step would explain less than ``tolerance`` of what a path must."""
        options = Options(max_iterations=iterations, tolerance=tolerance, least_damping=1e-7)
        return minimize(self, parameters[None], options, data=values[None]).fit.rows(0)

    def _least_energy(self, noise: float) -> float:
        return max(self._threshold * noise, _DYNAMIC_RANGE)

    def _model(self, fit: PathFit) -> tuple[Tensor, Tensor]:
        """The paths' parts ``[path, row]`` and ``[path, subcarrier]``."""
        tones, anchor, device = (factor[:, 0] for factor in self._factors(fit.parameters))
        return fit.gains[:, None] * self.space.joined(anchor, device), tones

    def _peaks(self, values: Tensor, power: Tensor, fit: PathFit | None) -> list[_Peak]:
        """Of the residual, the strongest first. It is never formed, since it is as large as the values."""
        band = self.band
        if fit is not None:
            across, tones = self._model(fit)
            mixed = 2 * across.conj() @ values - (across.conj() @ across.T) @ tones
            power = power - (band.correlate(tones).conj() * band.correlate(mixed)).real.sum(0)
        is_peak = (power >= power.roll(1)) & (power >= power.roll(-1))
        ranges = band.ranges[power.where(is_peak, -1).topk(min(_DELAYS_TRIED, int(is_peak.sum()))).indices]
        probes = band.tones(ranges).conj().resolve_conj() / len(band.phases) ** 0.5
        rows = probes @ values.T
        if fit is not None:
            rows = rows - (probes @ tones.T) @ across
        peaks = []
        for distance, row in zip(ranges, rows, strict=True):
            energy, cosines = self._directions.strongest(row)
            left = (float(row.norm()) ** 2 - energy / _GRID_LOSS) / max(self.space.rows - 1, 1)
            peaks.append(_Peak(energy, left, torch.cat([distance[None], cosines])))
        return sorted(peaks, key=lambda peak: -peak.energy)

    def _needed(self, values: Tensor, fit: PathFit) -> Tensor:
        """``[path]``: the energy that would go unexplained without it, if the others kept their places."""
        paths = len(fit.gains)
        gram = self._normal_equations(values, fit.parameters)[0][:paths, :paths]
        spread = torch.linalg.inv_ex(gram + _RIDGE * gram.diagonal().diag()).inverse.diagonal().real
        return fit.gains.abs().square() / spread

    def _grown(self, values: Tensor) -> PathFit | None:
        power, fit = self.band.power(values.to(torch.complex64)).double(), None
        for _ in range(2 * self._most):
            count = 0 if fit is None else len(fit.gains)
            if count == self._most:
                break
            first, *rest = peaks = self._peaks(values, power, fit)
            # Diffuse scattering raises the floor at some delays.
            least = [self._least_energy(max(self._noise(fit), peak.floor)) for peak in peaks]
            if first.energy < _GRID_LOSS * least[0]:
                break
            new = [first] + [
                peak
                for peak, enough in zip(rest, least[1:], strict=True)
                if peak.energy > max(enough, _GRID_LOSS * first.energy) and fit is not None
            ]
            start = torch.stack([peak.parameters for peak in new[: self._most - count]])
            trial = self._refined(
                values, start if fit is None else torch.cat([fit.parameters, start]), 8, 0.1
            )
            gain = float(trial.explained) - (0 if fit is None else float(fit.explained))
            if not gain > self._least_energy(max(self._noise(trial), first.floor)):
                break
            fit = trial
        return fit

    def _pruned(self, values: Tensor, fit: PathFit) -> PathFit:
        """Without the paths that only made up for others, while those were not yet in their places."""
        while len(fit.gains) > 1:
            needed, weakest = self._needed(values, fit).min(0)
            if needed > self._least_energy(self._noise(fit)):
                break
            fit = self._refined(values, fit.parameters[torch.arange(len(fit.gains)) != weakest], 8, 0.1)
        return fit

    def _ghosts(self, fit: PathFit, energies: Tensor) -> Tensor:
        """``[path, source]``: whether the path may be only an error in a far stronger one's response.

        An error across one array, or a ripple across the band, leaves the source's other two factors as they are.
        """
        units = [torch.nn.functional.normalize(each[:, 0], dim=-1) for each in self._factors(fit.parameters)]
        tones, anchor, device = ((each.conj() @ each.T).abs().square() for each in units)
        ranges = fit.parameters[:, 0]
        is_near = (ranges[:, None] - ranges).abs() < _RIPPLE_CELLS * self.band.resolution
        shared = torch.maximum(tones * anchor.maximum(device), is_near * anchor * device)
        return energies[:, None] < _GHOST_SHARE * shared * energies

    def _covariances(self, fit: PathFit) -> Tensor:
        """``[path, freedom, freedom]`` for unit noise, given that the other paths are unknown too."""
        scales = fit.curvature.diagonal().abs().clamp(min=1e-30).sqrt()
        values, vectors = torch.linalg.eigh(fit.curvature / scales / scales[:, None])
        roots = (vectors / values.clamp(min=1e-9).sqrt() / scales[:, None]).unflatten(0, (len(fit.gains), -1))
        return roots @ roots.mT

    def paths(self, values: Tensor) -> LinkPaths | None:
        """For values ``[row, subcarrier]``, with zeros in the rows that the space lacks. None if they are noise."""
        values = values.to(torch.complex128)
        largest = float(torch.view_as_real(values).abs().max())  # so that no square overflows
        values = values / largest
        size = float(torch.view_as_real(values).norm())
        if (fit := self._grown(values.div_(size))) is None:
            return None
        fit = self._refined(values, self._pruned(values, fit).parameters, 20, 1e-3)
        noise, energies = self._noise(fit), self._model(fit)[0].abs().square().sum(-1) * len(self.band.phases)
        ghosts = self._ghosts(fit, energies)
        # Its ghosts show how large a response's errors are. Only the largest are found, at about twice the usual.
        errors = (ghosts * energies[:, None]).sum(0) / ghosts.sum(0).clamp(min=1) / 2
        errors = (errors / energies).max().clamp(min=_MODEL_ERROR) * energies
        order = energies.argsort(descending=True)
        order = order[~ghosts.any(-1)[order]]
        ranges, at_anchor, at_device = fit.parameters[order].split(self._sizes, -1)
        covariances = (self._covariances(fit) * (noise + errors)[:, None, None])[order]
        split = 1 + self._freedoms[1]
        return LinkPaths(
            ranges[:, 0],
            (at_anchor, at_device),
            covariances[:, 0, 0],
            (covariances[:, 1:split, 1:split], covariances[:, split:, split:]),
            fit.gains.abs()[order] * size * largest,
            energies[order] / noise,
            # Its gradient is of first order in their distance, and what it leaves in the residual of second order.
            (self._least_energy(noise) / energies[order]) ** 0.25 / 2,
        )
