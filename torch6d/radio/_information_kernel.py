"""The beam part of the channel information, in one pass over the beams. Poses are its tracks, and links its steps."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from torch6d._engine import Kernel, Program, View, build_apart
from torch6d._linalg import block_diagonal, dot, mirror

_ENDS = "anchor", "device"


def _times(a: Tensor, b: Tensor) -> Tensor:
    """The product of complex numbers ``[..., 2]``."""
    (a0, a1), (b0, b1) = a.unbind(-1), b.unbind(-1)
    return torch.stack([a0 * b0 - a1 * b1, a0 * b1 + a1 * b0], -1)


def _response(element: Tensor, direction: Tensor) -> Tensor:
    phase = dot(element[:3], direction)
    return element[3] * torch.stack([phase.cos(), phase.sin()])


def _add_element(factors: Tensor, weight: Tensor, response: Tensor, element: Tensor) -> Tensor:
    """``factors`` ``[4, 2]`` is a beam's response, then its gradient over j."""
    return factors + torch.cat([element.new_ones(1), element[:3]])[:, None] * _times(weight, response)


def _add_transmission(sums: tuple[Tensor, Tensor], sent: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
    rows = _link_rows(sent, heard)
    return sums[0] + dot(rows[0], rows[0]), sums[1] + _times(rows[1:], rows[0] * rows.new_tensor([1, -1]))


def _link_rows(sent: Tensor, heard: Tensor) -> Tensor:
    return torch.cat([_times(sent, heard[0]), _times(sent[0], heard[1:])])


def _add_free_slopes(gram: Tensor, sent: Tensor, heard: Tensor, share: Tensor) -> Tensor:
    rows = _link_rows(sent, heard)
    free = rows[1:] - _times(share, rows[0])
    return gram + mirror(free @ free.mT)


def _program(dtype: torch.dtype) -> Program:
    p = Program(dtype, torch.float64)
    p.each_step()
    count, parameters = p.size("transmissions"), p.read("parameters", p.new(7))
    sent, heard = factors = [p.rows(count, 4, 2) for _ in _ENDS]
    for end, direction, result in zip(_ENDS, (parameters[1:4], parameters[4:]), factors, strict=True):
        size = p.size(end)
        elements, responses, weights = (
            p.read(f"{end} elements", p.rows(size, 4)),
            p.rows(size, 2),
            p.rows(size, 2),
        )
        with p.loop(size) as n:
            p.call(_response, elements[n], direction, into=responses[n])
        p.copy(0.0, result)
        with p.loop(count) as g:
            p.read(f"{end} weights", weights, g)
            with p.loop(size) as n:
                p.update(result[g], _add_element, weights[n], responses[n], elements[n])

    sums: tuple[View, View] = p.variable((p.constant(0.0), p.constant(torch.zeros(6, 2))))
    with p.loop(count) as g:
        p.update(sums, _add_transmission, sent[g], heard[g])
    share = p.call(lambda energy, overlap: overlap / torch.where(energy > 0, energy, 1.0), *sums)
    gram = p.rows(21).symmetric(6)
    p.copy(0.0, gram)
    with p.loop(count) as g:
        p.update(gram, _add_free_slopes, sent[g], heard[g], share)
    p.write("grams", p.call(lambda energy, gram: block_diagonal([energy[None, None], gram]), sums[0], gram))
    return p


@cache
def _kernel(dtype: torch.dtype) -> Kernel:
    return Kernel(build_apart(_program, dtype))


def gain_free_grams(parameters: Tensor, weights: Sequence[Tensor], elements: Sequence[Tensor]) -> Tensor:
    """``[pose, link, 7, 7]``: the response's energy, and the Gram matrix of its slopes less what a gain mimics.

    Args:
        weights: for each end ``[pose or 1, link or 1, transmission, element, 2]``.
        elements: for each end ``[1, link or 1, element, 4]``: a position in radians of phase, and whether it exists.
    """
    inputs, sizes = {"parameters": parameters}, {"transmissions": weights[0].shape[2]}
    for end, end_weights, end_elements in zip(_ENDS, weights, elements, strict=True):
        inputs |= {f"{end} weights": end_weights, f"{end} elements": end_elements}
        sizes[end] = end_elements.shape[2]
    return _kernel(parameters.dtype).forward(inputs, sizes, *parameters.shape[:2])[0]["grams"]
