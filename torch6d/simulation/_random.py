"""Random numbers that depend on the seed and the run's number alone, however runs are grouped."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.random.bit_generator import ISeedSequence
from torch import Tensor

from torch6d._engine import upload
from torch6d.radio import Beams, Scene
from torch6d.radio._beams import element_counts
from torch6d.radio._information_kernel import PHASE_LEVELS, BeamSeeds, outputs_in_step, unit_phasors

_BEAM_PURPOSES = "precoders", "combiners"
# SeedSequence's constants: the first factor and its multiplier, for mixing in and for drawing out; then those that mix.
_HASH_IN, _HASH_OUT, _MIX = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED), (0xCA01F9DD, 0x4973F715)
_POOL = 4


def _hashed(words: np.ndarray, constants: tuple[int, int], done: int, count: int) -> np.ndarray:
    """The hashes ``[..., count]`` that follow the first ``done``."""
    first, multiplier = constants
    factors = np.array(
        [first * pow(multiplier, done + k, 2**32) % 2**32 for k in range(count + 1)], np.uint32
    )
    words = (words ^ factors[:-1]) * factors[1:]
    return words ^ (words >> 16)


def seed_words(seed: int, runs: Sequence[int], purpose: str) -> np.ndarray:
    """``SeedSequence(seed, spawn_key=(run, key)).generate_state(4, uint64)`` as ``[run, 4]``, for all runs at once.

    One by one, that costs a run more than its beams do on a GPU.
    """
    seed, key = int(seed), zlib.crc32(purpose.encode())
    if not all(0 <= run < 2**32 for run in runs):
        sequences = (np.random.SeedSequence(seed, spawn_key=(run, key)) for run in runs)
        return np.stack([sequence.generate_state(4, np.uint64) for sequence in sequences])
    pool, mixed = np.asarray(np.random.SeedSequence(seed).pool), max(_POOL, -(-seed.bit_length() // 32))
    for place, word in enumerate((np.array(runs, np.uint32)[:, None], np.array([key], np.uint32)), mixed):
        pool = np.uint32(_MIX[0]) * pool - np.uint32(_MIX[1]) * _hashed(word, _HASH_IN, _POOL * place, _POOL)
        pool = pool ^ (pool >> 16)
    halves = _hashed(np.tile(pool, 2), _HASH_OUT, 0, 2 * _POOL).astype(np.uint64)
    return halves[:, ::2] | (halves[:, 1::2] << np.uint64(32))


class _Words(ISeedSequence):
    def __init__(self, words: np.ndarray) -> None:
        self._words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return self._words


class Streams:
    """For each run, one generator for each purpose. Draws are float64 ``[run, ...]``."""

    def __init__(self, seed: int, runs: Sequence[int], device: torch.device | str = "cpu") -> None:
        self.seed, self.runs, self.device = seed, runs, torch.empty(0, device=device).device
        self._generators: dict[tuple[str, int], np.random.Generator] = {}

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, part: slice) -> "Streams":
        """Some of the runs; their generators are shared, and go on where they were."""
        subset = Streams(self.seed, self.runs[part], self.device)
        subset._generators = self._generators
        return subset

    def afresh(self, device: torch.device | str | None = None) -> "Streams":
        """The same runs, with every generator at its start."""
        return Streams(self.seed, self.runs, device or self.device)

    def _each(self, purpose: str) -> list[np.random.Generator]:
        if new := [run for run in self.runs if (purpose, run) not in self._generators]:
            for run, words in zip(new, seed_words(self.seed, new, purpose), strict=True):
                self._generators[purpose, run] = np.random.Generator(np.random.PCG64(_Words(words)))  # type: ignore[arg-type]
        return [self._generators[purpose, run] for run in self.runs]

    def _draw(self, purpose: str, shape: Sequence[int], fill: Callable[..., Any]) -> Tensor:
        values = np.empty((len(self), *shape))
        for generator, out in zip(self._each(purpose), values.reshape(len(self), -1), strict=True):
            fill(generator, out=out)
        return upload(torch.from_numpy(values), self.device)

    def normal(self, purpose: str, *shape: int) -> Tensor:
        return self._draw(purpose, shape, np.random.Generator.standard_normal)

    def uniform(self, purpose: str, *shape: int) -> Tensor:
        return self._draw(purpose, shape, np.random.Generator.random)

    def beams(self, scene: Scene, steps: int, links: int | None = None) -> Beams:
        """Unit-norm beams of random phase, ``[run, step]``; by default on a link to each anchor."""
        weights, shape = [], (links or scene.anchors, scene.transmissions)
        for purpose, size in zip(_BEAM_PURPOSES, element_counts(scene), strict=True):
            levels = np.empty((len(self), steps, *shape, size), np.int16)
            for generator, out in zip(self._each(purpose), levels, strict=True):
                words = generator.bit_generator.random_raw((steps, outputs_in_step(*shape, size)))
                np.bitwise_and(
                    words.view(np.int16)[:, : out[0].size].reshape(out.shape), PHASE_LEVELS - 1, out=out
                )
            table = unit_phasors(self.device) / size**0.5
            if table.is_cpu:
                weights.append(torch.from_numpy(table.numpy().take(levels, mode="clip")))
            else:  # only two bytes of each weight's sixteen go to the device
                weights.append(table[upload(torch.from_numpy(levels), self.device).long()])
        if len(scene._layouts) > 1:
            exists = scene._anchor_layout(weights[0].real)[1][:, None, :]
            weights[0] = weights[0] * exists * exists.mean(-1, keepdim=True).rsqrt()
        return Beams(*weights)

    def beam_seeds(self, steps: range) -> BeamSeeds:
        """What lets a kernel draw the ``beams`` ``[run, step]`` of these steps, counted from the streams' start."""
        precoders, combiners = (
            upload(torch.from_numpy(seed_words(self.seed, self.runs, purpose).view(np.int64)), self.device)[
                :, None
            ]
            for purpose in _BEAM_PURPOSES
        )
        return BeamSeeds(precoders, combiners, torch.arange(steps.start, steps.stop, device=self.device))
