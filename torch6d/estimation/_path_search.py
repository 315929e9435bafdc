"""Detects the paths on one link."""

import math

import torch
from torch import Tensor

from torch6d.estimation._esprit import Beamspace, esprit_ranges, signatures, wrap_range
from torch6d.estimation._grid_search import DirectionGrid, strongest_range
from torch6d.estimation._refinement import PathFit, path_information, refine
from torch6d.radio import Beams, Scene
from torch6d.radio._beams import element_counts
from torch6d.radio._signal import path_samples

_PEAKS = 3


def detection_threshold(cells: float, false_alarm: float) -> float:
    """The energy, in noise variances, that a path must explain if it is sought in so many resolution cells."""
    # Over n cells in five dimensions, noise exceeds T with a chance near 0.6·n·T^2.5·exp(−T).
    threshold = 20.0
    for _ in range(3):
        threshold = math.log(0.6 * cells * threshold**2.5 / false_alarm)
    return threshold


class LinkSearch:
    """Adds paths one at a time, for a scene with one anchor's array."""

    def __init__(
        self, scene: Scene, like: Tensor, max_paths: int, false_alarm: float, max_range_m: float
    ) -> None:
        self.scene, self.like = scene, like
        self.max_paths, self.false_alarm, self.max_range_m = max_paths, false_alarm, max_range_m
        self._grid: DirectionGrid | None = None
        delays = min(
            scene.subcarriers, 1 + max_range_m * scene._range_wavenumber * scene.subcarriers / math.pi
        )
        self.threshold = detection_threshold(delays * math.prod(element_counts(scene)), false_alarm)

    def _directions(self, beams: Beams, signature: Tensor) -> Tensor:
        if beamspace := Beamspace.of(self.scene, beams):
            return torch.stack([beamspace.directions(signature), beamspace.strongest(signature)])
        self._grid = self._grid or DirectionGrid(self.scene, self.like)
        return self._grid.peaks(beams, signature, _PEAKS)

    def _one_more(
        self, beams: Beams, samples: Tensor, earlier: Tensor, distance: Tensor, signature: Tensor
    ) -> PathFit:
        best = None
        for directions in self._directions(beams, signature):
            start = torch.cat([earlier, torch.cat([distance[:, None], directions], -1)[:, None]], 1)
            fit = refine(self.scene, beams, samples, start, 2)
            best = fit if best is None else fit.where(fit.explained > best.explained, best)
        assert best is not None
        return refine(self.scene, beams, samples, best.parameters, 25)

    def paths(self, beams: Beams, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Parameters, information and the gains' sizes, ``[link, path, ...]``; a gain of 0 means no path."""
        scene, most, limit = self.scene, self.max_paths, self.max_range_m
        results = [self.like.new_zeros(len(samples), most, *shape) for shape in ((7,), (7, 7), ())]
        ranges, resolved = esprit_ranges(scene, samples, most)
        separated = signatures(scene, samples, ranges, resolved)
        resolved = resolved & (wrap_range(scene, ranges).abs() <= limit)
        order = (separated.norm(dim=-1) * resolved).argsort(-1, descending=True)

        rows = (samples != 0).flatten(1).any(-1).nonzero()[:, 0]
        earlier, explained, residual = results[0][rows, :0], results[2][rows, 0], samples[rows]
        for count in range(1, most + 1):
            if len(rows) == 0:
                break
            distance = strongest_range(scene, residual, limit)
            signature = signatures(scene, residual, distance[:, None], torch.ones_like(resolved[rows, :1]))[
                :, 0
            ]
            # ESPRIT's next path, unless an earlier one has already taken its energy.
            pick = rows, order[rows, count - 1]
            left = signatures(scene, residual, ranges[pick][:, None], resolved[pick][:, None])[:, 0].norm(
                dim=-1
            )
            use = left > 0.7 * signature.norm(dim=-1)
            distance, signature = (
                torch.where(use, ranges[pick], distance),
                torch.where(use[:, None], separated[pick], signature),
            )
            fit = self._one_more(_rows(beams, rows), samples[rows], earlier, distance, signature)

            kept = (fit.explained - explained > self.threshold) | (count == 1 and self.false_alarm == 1)
            rows, fit = rows[kept], fit.rows(kept)
            if len(rows) == 0:
                break
            for result, value in zip(
                results, (fit.parameters, path_information(scene, fit), fit.gains.abs()), strict=True
            ):
                result[rows, :count] = value
            model = path_samples(scene, _rows(beams, rows[:, None]), fit.parameters, fit.gains).sum(1)
            earlier, explained, residual = fit.parameters, fit.explained, samples[rows] - model
        results[0][..., 0] = wrap_range(scene, results[0][..., 0])
        return results[0], results[1], results[2]


def _rows(beams: Beams, index: Tensor) -> Beams:
    return beams._map(lambda weights, _: weights[index])
