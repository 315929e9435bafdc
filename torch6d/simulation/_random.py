"""Random numbers that depend on the seed and the run's number alone, however runs are grouped."""

import zlib
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torch6d.radio import Beams, Scene
from torch6d.radio._beams import element_counts

# Looking phases up in a table is several times faster than taking their sines, and as random.
_PHASE_LEVELS = 4096


@cache
def _phasors(elements: int, device: torch.device) -> Tensor:
    return torch.from_numpy(np.exp(2j * np.pi * np.arange(_PHASE_LEVELS) / _PHASE_LEVELS) / elements**0.5).to(
        device
    )


class Streams:
    """For each run, one generator for each purpose. Draws are float64 ``[run, ...]``."""

    def __init__(self, seed: int, runs: Sequence[int], device: torch.device | str = "cpu") -> None:
        self.seed, self.runs, self.device = seed, runs, torch.device(device)
        self._generators: dict[tuple[str, int], np.random.Generator] = {}

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, part: slice) -> "Streams":
        """Some of the runs; their generators are shared, and go on where they were."""
        subset = Streams(self.seed, self.runs[part], self.device)
        subset._generators = self._generators
        return subset

    def _each(self, purpose: str) -> list[np.random.Generator]:
        for run in self.runs:
            if (purpose, run) not in self._generators:
                seeds = np.random.SeedSequence(self.seed, spawn_key=(run, zlib.crc32(purpose.encode())))
                self._generators[purpose, run] = np.random.default_rng(seeds)
        return [self._generators[purpose, run] for run in self.runs]

    def _draw(self, purpose: str, draw: Callable[[np.random.Generator], np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack([draw(generator) for generator in self._each(purpose)])).to(
            self.device
        )

    def normal(self, purpose: str, *shape: int) -> Tensor:
        return self._draw(purpose, lambda generator: generator.standard_normal(shape))

    def uniform(self, purpose: str, *shape: int) -> Tensor:
        return self._draw(purpose, lambda generator: generator.random(shape))

    def beams(self, scene: Scene, steps: int) -> Beams:
        """Unit-norm beams of random phase, ``[run, step]``."""
        weights = []
        for purpose, size in zip(("precoders", "combiners"), element_counts(scene), strict=True):
            levels = np.empty((len(self), steps, scene.anchors, scene.transmissions, size), np.int16)
            for generator, out in zip(self._each(purpose), levels, strict=True):
                # Whole words for each step, so that the draws do not depend on how steps are grouped.
                words = generator.bit_generator.random_raw((steps, -(-out[0].size // 4)))
                np.bitwise_and(
                    words.view(np.int16)[:, : out[0].size].reshape(out.shape), _PHASE_LEVELS - 1, out=out
                )
            table = _phasors(size, self.device)
            if table.is_cpu:
                weights.append(torch.from_numpy(table.numpy().take(levels, mode="clip")))
            else:  # only two bytes of each weight's sixteen go to the device
                weights.append(table[torch.from_numpy(levels).to(self.device).long()])
        if len(scene._layouts) > 1:
            exists = scene._anchor_layout(weights[0].real)[1][:, None, :]
            weights[0] = weights[0] * exists * exists.mean(-1, keepdim=True).rsqrt()
        return Beams(*weights)
