"""The channel information in one pass over the beams, which are either given or drawn as they are used."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6d._engine import Program, RandomStream, Routine, View, upload
from torch6d._linalg import block_diagonal, dot, mirror
from torch6d.radio._beams import Beams, element_counts
from torch6d.radio._scene import Scene

# A drawn weight has one of this many phases. Looking them up is several times faster than taking sines, and as random.
PHASE_LEVELS = 4096
_ENDS = "anchor", "device"
# Elements are added up in blocks, so that the sums stay in registers.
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


def _describe(p: Program, is_drawn: bool) -> None:
    links, count = p.size("links"), p.size("transmissions")
    streams = {end: RandomStream(p, f"{end} seeds", f"{end} skipped") for end in _ENDS if is_drawn}
    energies, information = p.rows(links), p.rows(links, 7, 7)
    sent, heard = factors = [p.rows(count, 4, 2) for _ in _ENDS]
    with p.loop(links) as link:
        parameters = p.read("parameters", p.new(7), link)
        for end, direction, result in zip(_ENDS, (parameters[1:4], parameters[4:]), factors, strict=True):
            size, blocks = p.size(end), p.size(f"{end} blocks")
            elements, responses, weights = (p.rows(blocks, _BLOCK, width) for width in (4, 2, 2))
            p.read(f"{end} elements", elements, link * p.size(f"{end} elements differ"))
            with p.loop(blocks * _BLOCK) as n:
                p.call(_response, elements.block(n * 4, (4,)), direction, into=responses.block(n * 2, (2,)))
            with p.loop(count) as g:
                if is_drawn:
                    streams[end].choose("phasors", (link * count + g) * size, size, weights)
                else:
                    beam = link * p.size(f"{end} weights differ") * count + g
                    p.read(f"{end} weights", replace(weights, count=size, shape=(2,)), beam)
                p.copy(0.0, result[g])
                with p.loop(blocks) as n:
                    p.update(result[g], _add_elements, weights[n], responses[n], elements[n])

        sums: tuple[View, View] = p.variable((p.constant(0.0), p.constant(torch.zeros(6, 2))))
        with p.loop(count) as g:
            p.update(sums, _add_transmission, sent[g], heard[g])
        share = p.call(lambda energy, overlap: overlap / torch.where(energy > 0, energy, 1.0), *sums)
        gram = p.rows(21).symmetric(6)
        p.copy(0.0, gram)
        with p.loop(count) as g:
            p.update(gram, _add_free_slopes, sent[g], heard[g], share)
        weight, variance = p.read("weight", p.new(), link), p.number("phase variance")
        p.call(_information, sums[0], gram, weight, variance, into=information[link])
        p.copy(sums[0], energies[link])
    p.write("information", information)
    p.write("energy", energies)


_routine = Routine("the channel information", _describe)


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
        links, self._is_drawn = parameters.shape[-2], isinstance(beams, BeamSeeds)
        count = scene.transmissions if isinstance(beams, BeamSeeds) else beams.precoders.shape[-2]
        self._inputs = {"parameters": (parameters, 2), "weight": (weight, 1)}
        self._settings = {"links": links, "transmissions": count, "phase variance": phase_variance}
        layouts = scene._layouts, [scene.device_elements]
        for end, layout, size, own in zip(
            _ENDS, layouts, element_counts(scene), (beams.precoders, beams.combiners), strict=True
        ):
            blocks = -(-size // _BLOCK)
            elements = self._elements(layout, scene.wavelength, blocks * _BLOCK)
            self._inputs[f"{end} elements"] = upload(elements.to(parameters.dtype), parameters.device), 3
            self._settings |= {end: size, f"{end} blocks": blocks, f"{end} elements differ": len(layout) > 1}
            if isinstance(beams, BeamSeeds):
                skipped = beams.step * outputs_in_step(links, count, size)
                self._inputs |= {f"{end} seeds": (own, 1), f"{end} skipped": (skipped, 0)}
                self._inputs["phasors"] = torch.view_as_real(unit_phasors(parameters.device)), 2
            else:
                self._inputs[f"{end} weights"] = torch.view_as_real(own.resolve_conj()), 4
                self._settings[f"{end} weights differ"] = own.shape[-3] > 1

    def _elements(self, layouts: list[Tensor], wavelength: float, size: int) -> Tensor:
        """``[layout, size, 4]``: a position in radians of phase, and the factor on a weight, which is 0 for padding."""
        rows = []
        for layout in layouts:
            factor = len(layout) ** -0.5 if self._is_drawn else 1.0
            row = torch.nn.functional.pad(layout * (2 * math.pi / wavelength), (0, 1), value=factor)
            rows.append(torch.nn.functional.pad(row, (0, 0, 0, size - len(layout))))
        return torch.stack(rows)

    def runs_in_place(self) -> bool:
        return _routine.runs_in_place(self._inputs, self._settings, self._is_drawn)

    def __call__(self) -> tuple[Tensor, Tensor]:
        """The information ``[..., link, 7, 7]``, and the energy ``[..., link]`` of the beams' responses."""
        found = _routine(self._inputs, self._settings, self._is_drawn)
        return found["information"], found["energy"]
