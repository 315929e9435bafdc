"""The information that new random beams give at every step of every run."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._engine import piece_size, upload, wants_kernel
from torch6d.lie._boundary import strip, unwrap
from torch6d.radio import Beams, Scene
from torch6d.radio._beams import element_counts
from torch6d.radio._geometry import link_jacobians, links_between
from torch6d.radio._information import beam_kernel, chain, information_and_energy
from torch6d.radio._signal import path_amplitude
from torch6d.simulation._random import Streams
from torch6d.simulation._scenario import Scenario

# Beam weights that are stored at once on a CPU, about what its cache holds, and the memory that the work on each needs.
_WEIGHTS_AT_ONCE, _WEIGHT_BYTES = 1_000_000, 100
_RUNS_AT_ONCE = 16
# The same for links whose beams a kernel draws.
_LINKS_AT_ONCE, _LINK_BYTES = 1_000_000, 1_000


def over_random_beams(
    scenario: Scenario,
    steps: int,
    streams: Streams,
    compute: Callable[[slice, slice, Beams, Streams], Tensor],
) -> Tensor:
    """``compute(runs, steps, beams, streams)`` for every piece, as ``[run, T, ...]``, with few beams in memory."""
    scene, links = scenario.scene, scenario._links
    weights = links * scene.transmissions * sum(element_counts(scene))
    at_once = piece_size(streams.device, _WEIGHTS_AT_ONCE // weights, _WEIGHT_BYTES * weights)
    runs_at_once = min(at_once, len(streams), max(_RUNS_AT_ONCE, at_once // steps))
    groups = [slice(i, i + runs_at_once) for i in range(0, len(streams), runs_at_once)]
    length, columns = at_once // runs_at_once, []
    with unchecked():
        for first in range(0, steps, length):
            part, count = slice(first, first + length), min(length, steps - first)
            found = [
                compute(runs, part, streams[runs].beams(scene, count, links), streams[runs])
                for runs in groups
            ]
            columns.append(torch.cat(found))
    return torch.cat(columns, 1)


def _by_kernel(scene: Scene, parameters: Tensor, amplitude: Tensor) -> bool:
    return wants_kernel([parameters, amplitude, scene.device_elements, *scene._layouts], 1)


def draw_link_information(
    scenario: Scenario, parameters: Tensor, amplitude: Tensor, streams: Streams, first_step: int = 0
) -> tuple[Tensor, Tensor]:
    """The information ``[run, T, link, 7, 7]`` of paths ``[..., T, link]``, and their beams' energy.

    Every call has the same beams at a step. Only the kernel can start at a later step than the first.
    """
    scene, steps = scenario.scene, parameters.shape[-3]
    if _by_kernel(scene, parameters, amplitude):
        return beam_kernel(
            scene, streams.beam_seeds(range(first_step, first_step + steps)), parameters, amplitude
        )()
    parameters, amplitude = (
        parameters.expand(len(streams), -1, -1, -1),
        amplitude.expand(len(streams), -1, -1),
    )

    def compute(runs: slice, part: slice, beams: Beams, _: Streams) -> Tensor:
        information, energy = information_and_energy(
            scene, beams, parameters[runs, part], amplitude[runs, part]
        )
        return torch.cat([information.flatten(-2), energy[..., None]], -1)

    packed = over_random_beams(scenario, steps, streams.afresh(), compute)
    return packed[..., :-1].unflatten(-1, (7, 7)), packed[..., -1]


def heard_anchors(scenario: Scenario, serving: Tensor | None, device: torch.device) -> Tensor:
    """The plain poses ``[..., link, 7]`` of the anchors that ``Scenario._serving_at`` names."""
    anchors = upload(unwrap(scenario.scene.anchor_poses), device).double()
    return anchors if serving is None else anchors[upload(serving, device)]


def draw_pose_information(scenario: Scenario, poses: Tensor, streams: Streams) -> Tensor:
    """``[run, T, 6, 6]`` at plain poses ``[T]``, which are best given on the host."""
    anchors = heard_anchors(scenario, scenario._serving_at(poses), streams.device)
    path = links_between(upload(strip(poses), streams.device)[:, None], anchors)
    amplitude, jacobian = path_amplitude(scenario.scene, path), link_jacobians(*path)
    length, links = len(poses), len(streams) * scenario._links
    if _by_kernel(scenario.scene, path.parameters, amplitude):
        length = piece_size(streams.device, _LINKS_AT_ONCE // links, _LINK_BYTES * links)
    columns = []
    for first in range(0, len(poses), length):
        part = slice(first, first + length)
        information = draw_link_information(scenario, path.parameters[part], amplitude[part], streams, first)[
            0
        ]
        columns.append(chain(jacobian[part], information, scenario.clock_bias))
    return torch.cat(columns, 1) if len(columns) > 1 else columns[0]
