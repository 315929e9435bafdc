"""The paper's signal model, split into a beam part and a subcarrier part."""

import math

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import broadcast_batches
from torch6d._linalg import full_precision, join
from torch6d.radio._beams import Beams, check_beams, phasor
from torch6d.radio._geometry import ARRIVAL, DEPARTURE, Link, anchor_links
from torch6d.radio._scene import Scene


@full_precision
def array_response(elements: Tensor, direction: Tensor, wavelength: float) -> Tensor:
    """``exp(+j 2π/λ · pᵀt)`` ``[..., element]``, for positions ``[..., element, 3]`` and ``t`` ``[..., 3]``."""
    return phasor(torch.einsum("...ni,...i->...n", elements * (2 * math.pi / wavelength), direction))


def _array_factor(
    weights: Tensor, elements: Tensor, direction: Tensor, wavelength: float, slopes: bool
) -> Tensor:
    """Each beam's response ``[..., 1, transmission]``, and with ``slopes`` three more rows: its gradient."""
    response = array_response(elements, direction, wavelength)[..., None, :]
    if slopes:
        slope = elements.mT * (2j * math.pi / wavelength)
        response = response * torch.cat([torch.ones_like(slope[..., :1, :]), slope], -2)
    return torch.einsum("...kn,...gn->...kg", response, weights)


def _both_ends(scene: Scene, beams: Beams, parameters: Tensor, slopes: bool) -> tuple[Tensor, Tensor]:
    elements, exists = scene._anchor_layout(parameters)
    precoders = beams.precoders
    if len({len(layout) for layout in scene._layouts}) > 1:
        precoders = precoders * exists[:, None, :]
    device = scene.device_elements.to(parameters)
    return (
        _array_factor(precoders, elements, parameters[..., DEPARTURE], scene.wavelength, slopes),
        _array_factor(beams.combiners, device, parameters[..., ARRIVAL], scene.wavelength, slopes),
    )


def beam_response(scene: Scene, beams: Beams, parameters: Tensor) -> Tensor:
    """``[..., anchor, transmission]`` for channel parameters ``[..., anchor, 7]``."""
    sent, received = _both_ends(scene, beams, parameters, slopes=False)
    return (sent * received)[..., 0, :]


def beam_response_and_slopes(scene: Scene, beams: Beams, parameters: Tensor) -> tuple[Tensor, Tensor]:
    """The beam response, and its derivatives ``[..., anchor, 6, transmission]`` by the two vectors."""
    sent, received = _both_ends(scene, beams, parameters, slopes=True)
    by_departure = sent * received[..., :1, :]
    by_arrival = sent[..., :1, :] * received[..., 1:, :]
    return by_departure[..., 0, :], join([by_departure[..., 1:, :], by_arrival], -2, 2)


def subcarrier_phases(scene: Scene, like: Tensor) -> Tensor:
    """Each subcarrier's phase for one metre of range, ``[subcarrier]``."""
    return -scene._range_wavenumber * torch.arange(scene.subcarriers, dtype=like.dtype, device=like.device)


def pattern_gain(scene: Scene, parameters: Tensor) -> Tensor | float:
    """The elements' gain at both ends. The path's own gain is unknown, so their slopes inform nothing."""
    ends = (scene.anchor_pattern, DEPARTURE), (scene.device_pattern, ARRIVAL)
    return math.prod([pattern(parameters[..., end]) for pattern, end in ends if pattern], start=1.0)


def path_amplitude(scene: Scene, path: Link) -> Tensor:
    """The direct path's amplitude on one subcarrier, ``[..., anchor]``, in root watts."""
    gain = scene.wavelength / (4 * math.pi * path.parameters[..., 0])
    return scene._subcarrier_amplitude(gain) * gain * pattern_gain(scene, path.parameters) * path.apart


def path_samples(scene: Scene, beams: Beams, parameters: Tensor, amplitude: Tensor) -> Tensor:
    across_subcarriers = phasor(parameters[..., :1] * subcarrier_phases(scene, parameters))
    across_beams = amplitude[..., None] * beam_response(scene, beams, parameters)
    return across_beams[..., :, None] * across_subcarriers[..., None, :]


def checked_links(scene: Scene, pose: pp.LieTensor, beams: Beams, *, beam_values: bool = True) -> Link:
    path = anchor_links(pose, scene.anchor_poses)
    check_beams(scene, beams, path.parameters, values=beam_values)
    shapes = {"pose": path.apart.shape[:-1], "beams": beams.batch_shape}
    broadcast_batches({**shapes, "power_dbm": getattr(scene.power_dbm, "shape", ())})
    return path


@full_precision
def mean_signal(scene: Scene, pose: pp.LieTensor, beams: Beams) -> Tensor:
    """Noise-free samples ``[..., anchor, transmission, subcarrier]`` of the direct paths, in root watts.

    ``y = √(P/C) · α · (wᵀ a_device)(fᵀ a_anchor) · exp(−j 2π c Δf r / c₀)``, with ``α = λ/(4πr)``.
    """
    path = checked_links(scene, pose, beams)
    return path_samples(scene, beams, path.parameters, path_amplitude(scene, path))
