"""The beam part of the channel information, in one pass over the beams. See ``radio._information``."""

from functools import partial
from typing import NamedTuple

import numpy as np

from torch6d.kernels._launch import Kernel, routine
from torch6d.kernels._lie import cosine_and_sine
from torch6d.kernels._stage import LANES, SCALAR, stage

Array = np.ndarray
_cosine_and_sine = stage(SCALAR)(cosine_and_sine)


class _Room(NamedTuple):
    table: Array  # [8, 2·element]: what interleaved weights are multiplied with
    cosines: Array
    sines: Array
    factors: Array  # [2, transmission, 4], complex: each end's response and its gradient
    slopes: Array  # [7, transmission], complex: the link's response, then its six derivatives


@partial(routine, fastmath={"reassoc", "contract"})  # sums may be reordered, so that they vectorise
def _array_factors(weights: Array, elements: Array, direction: Array, room: _Room, factors: Array) -> None:
    """``elements`` holds each position in radians of phase, then 1 or 0 for whether it exists."""
    table, cosines, sines = room.table, room.cosines, room.sines
    for n in range(len(elements)):
        cosines[n] = (
            elements[n, 0] * direction[0] + elements[n, 1] * direction[1] + elements[n, 2] * direction[2]
        )
    for n in range(0, len(elements), LANES):
        _cosine_and_sine((cosines[n:],), (cosines[n:], sines[n:]))
    for n in range(len(elements)):
        response = elements[n, 3] * complex(cosines[n], sines[n])
        for k in range(4):
            value = 1j * elements[n, k - 1] * response if k else response
            table[2 * k, 2 * n], table[2 * k, 2 * n + 1] = value.real, -value.imag
            table[2 * k + 1, 2 * n], table[2 * k + 1, 2 * n + 1] = value.imag, value.real
    for g in range(len(weights)):
        for k in range(4):
            real = imaginary = 0.0
            for n in range(weights.shape[1]):
                real += weights[g, n] * table[2 * k, n]
                imaginary += weights[g, n] * table[2 * k + 1, n]
            factors[g, k] = complex(real, imaginary)


@routine
def _inner(first: Array, second: Array) -> complex:
    total = 0j
    for g in range(len(first)):
        total += first[g].conjugate() * second[g]
    return total


@routine
def _gain_free_gram(room: _Room, gram: Array) -> None:
    sent, heard, slopes = room.factors[0], room.factors[1], room.slopes
    for g in range(len(sent)):
        slopes[0, g] = sent[g, 0] * heard[g, 0]
        for axis in range(1, 4):
            slopes[axis, g], slopes[3 + axis, g] = sent[g, axis] * heard[g, 0], sent[g, 0] * heard[g, axis]
    gram[0, 0] = energy = _inner(slopes[0], slopes[0]).real
    for i in range(1, 7):
        share = _inner(slopes[0], slopes[i]) * (1 / energy if energy > 0 else 1.0)
        for g in range(len(sent)):
            slopes[i, g] -= share * slopes[0, g]
        gram[0, i] = gram[i, 0] = 0.0
        for j in range(1, i + 1):
            gram[i, j] = gram[j, i] = _inner(slopes[i], slopes[j]).real


@Kernel
def _link_information(
    first: int, last: int, room: _Room, parameters: Array, ends: tuple[Array, ...], grams: Array
) -> None:
    precoders, combiners, anchor_elements, device_elements = ends
    for pose in range(first, last):
        for link in range(parameters.shape[1]):
            sent = precoders[pose % precoders.shape[0], link % precoders.shape[1]]
            heard = combiners[pose % combiners.shape[0], link % combiners.shape[1]]
            _array_factors(
                sent,
                anchor_elements[link % len(anchor_elements)],
                parameters[pose, link, 1:4],
                room,
                room.factors[0],
            )
            _array_factors(heard, device_elements[0], parameters[pose, link, 4:], room, room.factors[1])
            _gain_free_gram(room, grams[pose, link])


def gain_free_grams(
    parameters: Array, precoders: Array, combiners: Array, anchor_elements: Array, device_elements: Array
) -> Array:
    """``[pose, link, 7, 7]``: the response's energy, and the Gram matrix of its slopes less what a gain mimics.

    Weights are ``[pose or 1, link or 1, transmission, 2·element]``, with real and imaginary parts interleaved.
    """
    grams, count = np.empty((*parameters.shape[:2], 7, 7), parameters.dtype), precoders.shape[2]

    def room() -> _Room:
        table = np.empty((8, max(precoders.shape[3], combiners.shape[3])))
        return _Room(
            table,
            np.zeros(table.shape[1] + LANES),
            np.zeros(table.shape[1] + LANES),
            np.empty((2, count, 4), complex),
            np.empty((7, count), complex),
        )

    ends = tuple(map(np.ascontiguousarray, (precoders, combiners, anchor_elements, device_elements)))
    _link_information(*parameters.shape[:2], room, parameters, ends, grams)
    return grams
