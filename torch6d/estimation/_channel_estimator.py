"""From received samples to paths."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch6d._checks import check_count, check_positive, checking_values
from torch6d._engine import piece_size
from torch6d._linalg import diagonal, eye, full_precision
from torch6d.estimation._esprit import in_front
from torch6d.estimation._path_search import LinkSearch
from torch6d.radio import Beams, ChannelMeasurement, IQMeasurement, Scene
from torch6d.radio._arrays import grid_of, planar_ends
from torch6d.radio._geometry import Link
from torch6d.radio._iq import check_iq
from torch6d.radio._kinds import COSINES, SIDED_COSINES, SPHERE
from torch6d.radio._scene import SceneLayer
from torch6d.radio._signal import path_amplitude

# Samples in a piece of work on a CPU, and about the memory that each needs.
_SAMPLES_AT_ONCE, _SAMPLE_BYTES = 400_000, 300
# An alias is offered if it lies within this many standard deviations of the unit disc.
_ALIAS_SIGMAS = 4.0
# A pattern settles the side if the gain is this near the free-space one, and this far from any other side's.
_GAIN_MATCH_DB, _GAIN_MARGIN_DB = 6.0, 12.0


def _check_false_alarm(name: str, value: float) -> float:
    if not 0 < value <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, got {value!r}")
    return value


def _check_reach(name: str, value: float | None) -> float:
    return math.inf if value in (None, math.inf) else check_positive(name, value)


class ChannelEstimator(SceneLayer):
    """Finds the paths in an ``IQMeasurement``, as the candidates of a ``ChannelMeasurement``.

    ESPRIT separates the delays. Each path's directions then come from beamspace ESPRIT for DFT beams, or
    else from a grid search. All paths are refined together by maximum likelihood, which also gives each
    its information. What ESPRIT cannot resolve is sought in the residual. It passes on no gradients.

    A planar array's directions are given in front of it, with the side marked unknown, unless element
    patterns make only one side fit the measured gain. Near end-fire a grid also cannot tell one edge
    from the other, and both become candidates.

    Args:
        max_paths: the most paths on a link.
        false_alarm: roughly the chance of a path in pure noise. With 1, every link gives at least one.
        max_range_m: the longest range to search; by default all that the subcarrier spacing allows.
        clock_bias: whether ranges carry an unknown offset, so that gains cannot be judged by them.
    """

    _OPTIONS: ClassVar = {
        "max_paths": check_count,
        "false_alarm": _check_false_alarm,
        "max_range_m": _check_reach,
    }

    def __init__(
        self,
        scene: Scene,
        *,
        max_paths: int = 3,
        false_alarm: float = 0.01,
        max_range_m: float | None = None,
        clock_bias: bool = False,
    ) -> None:
        super().__init__()
        if scene.subcarriers < 2:
            raise ValueError("a delay needs at least two subcarriers")
        self.scene, self.max_paths, self.false_alarm = scene, max_paths, false_alarm
        self.max_range_m: Any = max_range_m
        self.clock_bias = clock_bias

    @torch.no_grad()
    @full_precision
    def forward(self, measurement: IQMeasurement) -> ChannelMeasurement:
        check_iq("measurement", self.scene, measurement, values=checking_values())
        scene, batch, flat = self.scene, measurement.batch_shape, measurement._flatten()
        if len(flat) == 0:
            raise ValueError("measurement holds no samples")
        count, columns = flat.samples.shape[-2:].numel(), []
        at_once = piece_size(flat.samples.device, _SAMPLES_AT_ONCE // count, _SAMPLE_BYTES * count)
        for link in range(flat.samples.shape[-3]):
            elements = scene._layouts[link % len(scene._layouts)]
            search = LinkSearch(
                scene.replace(anchor_elements=elements),
                flat.samples.real,
                self.max_paths,
                self.false_alarm,
                self.max_range_m,
            )
            parts = []
            for part in (flat[start : start + at_once] for start in range(0, len(flat), at_once)):
                precoders, combiners = (w[:, link % w.shape[1]] for w in part.beams._fields.values())
                samples = part._whitened(scene)[:, link]
                parts.append(search.paths(Beams(precoders[..., : len(elements)], combiners), samples))
            parameters, information, gains = (
                torch.cat(column).view(*batch, *column[0].shape[1:]) for column in zip(*parts, strict=True)
            )
            columns.append(self._candidates(search.scene, parameters, information, gains))
        parameters, information, valid, kind = (
            torch.stack(column, len(batch)) for column in zip(*columns, strict=True)
        )

        order = torch.where(valid, parameters[..., 0], torch.inf).argsort(dim=-1, stable=True)[
            ..., : max(1, int(valid.sum(-1).max()))
        ]
        found = ChannelMeasurement(
            parameters, information, valid=valid, anchor=measurement.anchor, candidates=True
        )._replace(kind=kind)
        axis = len(batch) + 1
        fields = {
            name: torch.take_along_dim(value, order[(..., *[None] * (value.ndim - order.ndim))], axis)
            for name, value in found._fields.items()
            if name not in ("anchor", "panel")
        }
        return found._replace(**fields)

    def _candidates(
        self, scene: Scene, parameters: Tensor, information: Tensor, gains: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Every path ``[..., path]`` with its aliases, as parameters, information, validity and kinds."""
        paths, planar = parameters.shape[-2], planar_ends(scene)
        ends = [
            _aliases(parameters[..., part], diagonal(information)[..., part], elements, scene.wavelength)
            if flat
            else (
                parameters[..., None, part].expand(*gains.shape, 2, 3),
                eye(2, gains)[0].bool().expand(*gains.shape, 2),
            )
            for part, elements, flat in zip(
                (slice(1, 4), slice(4, 7)), (scene._layouts[0], scene.device_elements), planar, strict=True
            )
        ]
        first, second = [0, 0, 1, 1], [0, 1, 0, 1]
        ranges = parameters[..., None, :1].expand(*gains.shape, 4, 1)
        parameters = torch.cat([ranges, ends[0][0][..., first, :], ends[1][0][..., second, :]], -1).flatten(
            -3, -2
        )
        valid = (ends[0][1][..., first] & ends[1][1][..., second] & (gains > 0)[..., None]).flatten(-2)
        kind = torch.tensor([COSINES if flat else SPHERE for flat in planar], device=valid.device).expand(
            *valid.shape, 2
        )
        if (scene.anchor_pattern or scene.device_pattern) and not self.clock_bias:
            parameters, kind = _resolve_sides(self.scene, parameters, kind, gains.repeat_interleave(4, -1))
        return parameters, information.repeat_interleave(4, -3, output_size=4 * paths), valid, kind


def _aliases(vector: Tensor, weights: Tensor, elements: Tensor, wavelength: float) -> tuple[Tensor, Tensor]:
    """The two readings ``[..., 2, 3]`` of the cosines that lie nearest the disc, and which are in reach."""
    grid, cosines = grid_of(elements), vector[..., 1:]
    periods = vector.new_tensor([wavelength / s if s else 1e9 for s in (grid.spacings if grid else (0, 0))])
    cosines = cosines - periods * torch.round(cosines / periods)
    shifts = (periods * cosines.sign() + (cosines == 0) * periods)[..., None, :] * eye(2, vector)
    others = cosines[..., None, :] - shifts
    nearest = others.norm(dim=-1).min(-1)
    other = torch.take_along_dim(others, nearest.indices[..., None, None], -2)[..., 0, :]
    reach = 1 + _ALIAS_SIGMAS * weights[..., 1:].amax(-1).clamp(min=100).rsqrt()
    return in_front(torch.stack([cosines, other], -2)), torch.stack(
        [torch.ones_like(reach, dtype=torch.bool), nearest.values < reach], -1
    )


def _resolve_sides(scene: Scene, parameters: Tensor, kind: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Compare each path's gain with what the patterns give for the four choices of side."""
    mirrored = torch.tensor([[False, False], [False, True], [True, False], [True, True]], device=kind.device)
    flips = mirrored.view(4, *[1] * (kind.ndim - 1), 2) & (kind == COSINES)
    tried = parameters.repeat(4, *[1] * parameters.ndim)
    tried[..., 1::3] *= 1 - 2 * flips
    expected = path_amplitude(scene, Link(tried, tried, tried[..., 0] > 0)) / scene.noise_power**0.5
    miss = (20 * (gains / expected).log10()).abs().nan_to_num(torch.inf)
    least, best = miss.min(0)
    chosen = torch.take_along_dim(flips, best[None, ..., None], 0)
    rival = torch.where(flips != chosen, miss[..., None], torch.inf).amin(0)
    settled = (kind == COSINES) & (least < _GAIN_MATCH_DB)[..., None] & (rival > _GAIN_MARGIN_DB)
    parameters = parameters.clone()
    parameters[..., 1::3] *= 1 - 2 * (chosen[0] & settled)
    return parameters, torch.where(settled, SIDED_COSINES, kind)
