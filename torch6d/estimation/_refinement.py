"""Maximum-likelihood refinement of a link's paths, all at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import diagonal, eye, matvec, outer, sandwich
from torch6d._record import pad_right
from torch6d._solve import Options, minimize
from torch6d.radio import Beams, Scene
from torch6d.radio._arrays import planar_ends
from torch6d.radio._beams import phasor
from torch6d.radio._information import measured_axes
from torch6d.radio._signal import beam_response_and_slopes, subcarrier_phases


class PathFit(NamedTuple):
    parameters: Tensor  # [link, path, 7]; a planar array's cosines may lie outside the unit disc
    gains: Tensor  # [link, path], in noise standard deviations
    explained: Tensor  # [link], the energy that the paths take out of the samples
    curvature: Tensor  # [link, 5·path, 5·path], the information with the gains removed
    descent: Tensor  # the negative gradient

    @property
    def cost(self) -> Tensor:
        return -self.explained

    def where(self, condition: Tensor, other: "PathFit") -> "PathFit":
        return PathFit(
            *(torch.where(pad_right(condition, a.ndim - 1), a, b) for a, b in zip(self, other, strict=True))
        )

    def rows(self, index: Tensor | int) -> "PathFit":
        return PathFit(*(value[index] for value in self))


def _ridge(matrix: Tensor, size: Tensor | float) -> Tensor:
    return matrix + torch.diag_embed(size * diagonal(matrix).abs() + torch.finfo(matrix.dtype).tiny ** 0.25)


def fit_paths(scene: Scene, beams: Beams, samples: Tensor, parameters: Tensor) -> PathFit:
    """The best gains for whitened samples ``[link, G, C]``, and the normal equations of the other parameters.

    Each column of the Jacobian is an outer product of a beam part and a subcarrier part, and so its inner
    products are products of two small ones.
    """
    paths = parameters.shape[-2]
    response, slopes = beam_response_and_slopes(
        scene, beams._map(lambda value, _: value[:, None]), parameters
    )
    angles = measured_axes(parameters, planar_ends(scene))[..., 1:, 1:].to(slopes.dtype) @ slopes
    phases = subcarrier_phases(scene, parameters)
    tones = phasor(parameters[..., :1] * phases)
    # Columns: each path's gain, then each path's range and four angles.
    by_beam = torch.cat([response, torch.cat([response[..., None, :], angles], -2).flatten(1, 2)], 1)
    by_tone = torch.cat([tones, tones * 1j * (phases - phases.mean())], 1)
    own = torch.arange(paths, device=parameters.device)
    tone_of = torch.cat([own, torch.stack([own + paths, *[own] * 4], -1).flatten()])
    gram = (by_beam.conj() @ by_beam.mT) * (by_tone.conj() @ by_tone.mT)[:, tone_of][:, :, tone_of]
    overlap = (by_beam.conj() * (by_tone.conj() @ samples.mT)[:, tone_of]).sum(-1)
    return concentrated(parameters, gram, overlap, 10 * torch.finfo(parameters.dtype).eps)


def concentrated(parameters: Tensor, gram: Tensor, overlap: Tensor, ridge: float) -> PathFit:
    """Solve for the gains, which have the first columns; the others are each path's slopes, for a gain of 1."""
    paths = parameters.shape[-2]
    known = torch.cat([overlap[:, :paths, None], gram[:, :paths, paths:]], -1)
    solved = torch.linalg.solve_ex(_ridge(gram[:, :paths, :paths], ridge), known).result
    gains, factors = solved[..., 0], solved[..., 0].repeat_interleave(gram.shape[-1] // paths - 1, -1)
    free = gram[:, paths:, paths:] - gram[:, paths:, :paths] @ solved[..., 1:]
    descent = factors.conj() * (overlap[:, paths:] - matvec(gram[:, paths:, :paths], gains))
    explained = (overlap[:, :paths].conj() * gains).sum(-1).real
    return PathFit(
        parameters, gains, explained, 2 * (outer(factors.conj(), factors) * free).real, 2 * descent.real
    )


class _Likelihood:
    """A link's paths as a problem for ``minimize``; its data are the beams and the samples."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.planar = scene, planar_ends(scene)

    def fit(self, parameters: Tensor, data: tuple[Beams, Tensor]) -> PathFit:
        return fit_paths(self.scene, *data, parameters)

    def step(self, parameters: Tensor, fit: PathFit, damping: Tensor, data: object) -> tuple[Tensor, Tensor]:
        step = torch.linalg.solve_ex(_ridge(fit.curvature, damping[:, None]), fit.descent).result
        moved = parameters + matvec(measured_axes(parameters, self.planar).mT, step.unflatten(-1, (-1, 5)))
        distance, *ends = moved.split([1, 3, 3], -1)
        ends = [
            end if flat else torch.nn.functional.normalize(end, dim=-1)
            for end, flat in zip(ends, self.planar, strict=True)
        ]
        return torch.cat([distance, *ends], -1), (step * fit.descent).sum(-1)


def refine(scene: Scene, beams: Beams, samples: Tensor, parameters: Tensor, iterations: int) -> PathFit:
    """Maximise the likelihood with the gains concentrated out, to a thirtieth of a standard deviation."""
    options = Options(max_iterations=iterations, tolerance=1e-3)
    return minimize(_Likelihood(scene), parameters, options, data=(beams, samples)).fit


def path_information(scene: Scene, fit: PathFit) -> Tensor:
    """Each path's channel information ``[link, path, 7, 7]``, given that the other paths are unknown too."""
    paths = fit.parameters.shape[-2]
    blocks = []
    for own in eye(paths, fit.descent).repeat_interleave(5, -1).bool():
        coupling, others = fit.curvature[:, own][..., ~own], fit.curvature[:, ~own][..., ~own]
        shared = (
            coupling
            @ torch.linalg.solve_ex(_ridge(others, torch.finfo(others.dtype).eps ** 0.7), coupling.mT).result
        )
        blocks.append(fit.curvature[:, own][..., own] - shared)
    # Cancellation between close paths can leave a slightly negative direction.
    stacked = torch.stack(blocks, 1)
    unit = outer(*[(diagonal(stacked).abs() + torch.finfo(stacked.dtype).tiny ** 0.5).sqrt()] * 2)
    values, vectors = torch.linalg.eigh((stacked / unit).nan_to_num(0, 0, 0))
    cleaned = (vectors * values.clamp(min=0)[..., None, :]) @ vectors.mT * unit
    return sandwich(measured_axes(fit.parameters, planar_ends(scene)).mT, cleaned)
