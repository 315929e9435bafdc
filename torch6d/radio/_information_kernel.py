"""The channel information in one pass over the beams, which are either given or drawn as they are used."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch6d._engine import Index, Program, RandomStream, Routine, View, upload
from torch6d._linalg import block_diagonal, dot, mirror
from torch6d.radio._beams import Beams
from torch6d.radio._scene import Scene

# A drawn weight has one of this many phases. Looking them up is several times faster than taking sines, and as random.
PHASE_LEVELS = RandomStream.CHOICES
_ENDS = "anchor", "device"
# Elements, or pairs of them, are added up in blocks, so that the sums stay in registers.
_BLOCK = 8


class BeamSeeds(NamedTuple):
    """Unit-norm beams of random phase, as the PCG64 streams that draw them. Each step starts on a new output."""

    precoders: Tensor  # [..., 4], the words from each stream's seed sequence
    combiners: Tensor  # [..., 4]
    step: Tensor  # [...]


def outputs_in_step(links: int, transmissions: int, elements: int) -> int:
    """Each of a generator's outputs gives four weights."""
    return -(-links * transmissions * elements // 4)


@cache
def unit_phasors(device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return upload(torch.from_numpy(np.exp(2j * np.pi * np.arange(PHASE_LEVELS) / PHASE_LEVELS)), device)


def _times(a: Tensor, b: Tensor) -> Tensor:
    """The product of complex numbers ``[..., 2]``."""
    (a0, a1), (b0, b1) = a.unbind(-1), b.unbind(-1)
    return torch.stack([a0 * b0 - a1 * b1, a0 * b1 + a1 * b0], -1)


def _response(element: Tensor, direction: Tensor) -> Tensor:
    phase = dot(element[:3], direction)
    return element[3] * torch.stack([phase.cos(), phase.sin()])


def _add_elements(factors: Tensor, weights: Tensor, responses: Tensor, elements: Tensor) -> Tensor:
    """``factors`` ``[4, 2]`` is a beam's response, then its gradient over j."""
    for weight, response, element in zip(weights, responses, elements, strict=True):
        factors = factors + torch.cat([element.new_ones(1), element[:3]])[:, None] * _times(weight, response)
    return factors


def _add_pairs(
    factors: Tensor, weights: Tensor, opposite: Tensor, responses: Tensor, elements: Tensor
) -> Tensor:
    """The same for elements at ``±p`` in the y-z plane, whose responses are conjugates. It is half the work."""
    for own, other, (cosine, sine), element in zip(
        weights, opposite.flip(0), responses, elements, strict=True
    ):
        even, odd = own + other, own - other
        turned = [torch.stack([-part[1], part[0]]) for part in (even, odd)]
        slope = cosine * odd + sine * turned[0]
        response = factors[0] + cosine * even + sine * turned[1]
        factors = torch.stack([response, factors[1], *(factors[2:] + element[1:3, None] * slope)])
    return factors


def _add_transmission(sums: tuple[Tensor, Tensor], sent: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
    rows = _link_rows(sent, heard)
    return sums[0] + dot(rows[0], rows[0]), sums[1] + _times(rows[1:], rows[0] * rows.new_tensor([1, -1]))


def _link_rows(sent: Tensor, heard: Tensor) -> Tensor:
    return torch.cat([_times(sent, heard[0]), _times(sent[0], heard[1:])])


def _add_free_slopes(gram: Tensor, sent: Tensor, heard: Tensor, share: Tensor) -> Tensor:
    rows = _link_rows(sent, heard)
    free = rows[1:] - _times(share, rows[0])
    return gram + mirror(free @ free.mT)


def _information(energy: Tensor, gram: Tensor, weight: Tensor, phase_variance: Tensor) -> Tensor:
    return weight * block_diagonal([(energy * phase_variance)[None, None], gram])


def _array_factors(
    p: Program, end: str, link: Index, direction: View, stream: RandomStream | None, in_pairs: bool
) -> Callable[[Index], View]:
    """Each transmission's response at one end, and its gradient."""
    count, size, blocks = p.size("transmissions"), p.size(end), p.size(f"{end} blocks")
    elements, responses, factors = p.rows(blocks, _BLOCK, 4), p.rows(blocks, _BLOCK, 2), p.rows(count, 4, 2)
    weights = p.rows(size + _BLOCK, 2)
    p.read(f"{end} elements", elements, link * p.size(f"{end} elements differ"))
    with p.loop(blocks * _BLOCK) as n:
        p.call(_response, elements.block(n * 4, (4,)), direction, into=responses.block(n * 2, (2,)))
    with p.loop(count) as g:
        if stream:
            stream.choose("phasors", (link * count + g) * size, size, weights)
        else:
            p.read(
                f"{end} weights",
                replace(weights, count=size),
                link * p.size(f"{end} weights differ") * count + g,
            )
        p.copy(0.0, factors[g])
        with p.loop(blocks) as n:
            starts = [n * _BLOCK, size - (n + 1) * _BLOCK][: 1 + in_pairs]
            given = *[weights.block(start * 2, (_BLOCK, 2)) for start in starts], responses[n], elements[n]
            p.update(factors[g], _add_pairs if in_pairs else _add_elements, *given)
    return lambda g: factors[g].keeping(np.array([True, not in_pairs, True, True])[:, None])


def _describe(p: Program, is_drawn: bool, *in_pairs: bool) -> None:
    links, count = p.size("links"), p.size("transmissions")
    streams = [RandomStream(p, f"{end} seeds", f"{end} skipped") if is_drawn else None for end in _ENDS]
    energies, information = p.rows(links), p.rows(links, 7, 7)
    with p.loop(links) as link:
        parameters = p.read("parameters", p.new(7), link)
        sent = _array_factors(p, _ENDS[0], link, parameters[1:4], streams[0], in_pairs[0])
        heard = _array_factors(p, _ENDS[1], link, parameters[4:], streams[1], in_pairs[1])
        sums: tuple[View, View] = p.variable((p.constant(0.0), p.constant(torch.zeros(6, 2))))
        with p.loop(count) as g:
            p.update(sums, _add_transmission, sent(g), heard(g))
        share = p.call(lambda energy, overlap: overlap / torch.where(energy > 0, energy, 1.0), *sums)
        gram = p.rows(21).symmetric(6)
        p.copy(0.0, gram)
        with p.loop(count) as g:
            p.update(gram, _add_free_slopes, sent(g), heard(g), share)
        weight, variance = p.read("weight", p.new(), link), p.number("phase variance")
        p.call(_information, sums[0], gram, weight, variance, into=information[link])
        p.copy(sums[0], energies[link])
    p.write("information", information)
    p.write("energy", energies)


_routine = Routine("the channel information", _describe)


def _is_in_pairs(layouts: list[Tensor]) -> bool:
    """Whether it is one array in the y-z plane whose elements, read backwards, are their own opposites."""
    (layout, *others) = layouts
    if others or not layout.is_cpu or len(layout) < _BLOCK:  # values on a GPU are not worth waiting for
        return False
    return torch.equal(layout, -layout.flip(0)) and not layout[:, 0].any()


def _elements(layouts: list[Tensor], wavelength: float, is_drawn: bool, in_pairs: bool) -> Tensor:
    """``[layout, element, 4]`` in whole blocks: a position in radians of phase, and the factor on its weight."""
    rows = []
    for layout in layouts:
        size = len(layout)
        row = pad(layout * (2 * math.pi / wavelength), (0, 1), value=size**-0.5 if is_drawn else 1.0)
        if in_pairs and size % 2:
            row[size // 2, 3] /= 2  # it is paired with itself
        rows.append(row[: -(-size // 2)] if in_pairs else row)
    length = -(-max(map(len, rows)) // _BLOCK) * _BLOCK
    return torch.stack([pad(row, (0, 0, 0, length - len(row))) for row in rows])


class BeamKernel:
    """For paths ``[..., link, 7]`` with a ``weight`` ``[..., link]``, the factor on what their beams measure."""

    def __init__(
        self,
        scene: Scene,
        beams: Beams | BeamSeeds,
        parameters: Tensor,
        weight: Tensor,
        phase_variance: float,
    ) -> None:
        links, is_drawn = parameters.shape[-2], isinstance(beams, BeamSeeds)
        count = scene.transmissions if is_drawn else beams.precoders.shape[-2]
        self._inputs = {"parameters": (parameters, 2), "weight": (weight, 1)}
        self._settings = {"links": links, "transmissions": count, "phase variance": phase_variance}
        self._variant = [is_drawn]
        ends = _ENDS, (scene._layouts, [scene.device_elements]), (beams.precoders, beams.combiners)
        for end, layouts, own in zip(*ends, strict=True):
            size, in_pairs = max(map(len, layouts)), _is_in_pairs(layouts)
            elements = _elements(layouts, scene.wavelength, is_drawn, in_pairs).to(parameters.dtype)
            self._variant.append(in_pairs)
            self._inputs[f"{end} elements"] = upload(elements, parameters.device), 3
            self._settings |= {end: size, f"{end} blocks": elements.shape[1] // _BLOCK}
            self._settings[f"{end} elements differ"] = len(layouts) > 1
            if isinstance(beams, BeamSeeds):
                skipped = beams.step * outputs_in_step(links, count, size)
                self._inputs |= {f"{end} seeds": (own, 1), f"{end} skipped": (skipped, 0)}
                self._inputs["phasors"] = torch.view_as_real(unit_phasors(parameters.device)), 2
            else:
                self._inputs[f"{end} weights"] = torch.view_as_real(own.resolve_conj()), 4
                self._settings[f"{end} weights differ"] = own.shape[-3] > 1

    def runs_in_place(self) -> bool:
        return _routine.runs_in_place(self._inputs, self._settings, *self._variant)

    def __call__(self) -> tuple[Tensor, Tensor]:
        """The information ``[..., link, 7, 7]``, and the energy ``[..., link]`` of the beams' responses."""
        found = _routine(self._inputs, self._settings, *self._variant)
        return found["information"], found["energy"]
