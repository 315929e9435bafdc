"""The maximum-likelihood pose from one epoch's channel parameters."""

from functools import partial
from typing import ClassVar, NamedTuple

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_choice, check_count, checking_values, holds_anywhere
from torch6d._engine import batched, piece_size, upload
from torch6d._linalg import block_scale, full_precision, generalized_inverse, pivoted_root
from torch6d._options import Configurable
from torch6d._record import pad_right
from torch6d._solve import Status
from torch6d.estimation._bounce_fit import BounceFit, Evidence, residuals, rows_of, scatterers
from torch6d.estimation._bounce_search import BounceSearch, aliases
from torch6d.estimation._bounce_seeds import Seeds
from torch6d.estimation._pose_fit import (
    Path,
    Point,
    linearize,
    loss_and_weight,
    squared_error,
    with_gradients,
)
from torch6d.estimation._pose_search import Found, Model, search
from torch6d.estimation._snapshot_reflections import ReflectionSnapshot
from torch6d.estimation._snapshot_result import Snapshot
from torch6d.lie import Poses
from torch6d.lie import _se3 as se3
from torch6d.radio import ChannelMeasurement
from torch6d.radio._information import chain
from torch6d.radio._kinds import CHANNEL_BLOCKS
from torch6d.radio._layout import Layout
from torch6d.radio._measurement import is_sound_path
from torch6d.radio._residuals import Paths, clean_path
from torch6d.radio._robust import LOSSES, chi_square_limits, limit_for

_MOST_CANDIDATES = 4
_OUTLIER_LEVEL = 0.9999
# The information (1/m², 1/rad²) given to the axes that the planar option holds fixed.
_HELD_INFORMATION = 1e6
# Paths in a piece of work on a CPU, and about the memory that each needs.
_PATHS_AT_ONCE, _PATH_BYTES = 16_384, 5_000
_REFLECTIONS_AT_ONCE, _REFLECTION_BYTES = 256, 2_000_000
# So the number of launches is bounded, and the working memory about that of the measurement.
_MOST_PIECES = 4


class _Candidates(NamedTuple):
    """Each ``[snapshot, link, candidate]``."""

    paths: Paths
    rank: Tensor
    eligible: Tensor  # whether it could be its link's shortest

    def at(self, index: Tensor) -> Path:
        """For indices ``[snapshot, link, n]``; the ends stay ``[snapshot, link]``."""
        own = [*self.paths[:3], self.rank]
        if self.rank.shape[-1] > 1:
            own = [torch.take_along_dim(value, pad_right(index, value.ndim - 3), 2) for value in own]
        return Path._make([*own, self.paths.anchor, self.paths.panel])

    def on(self, choice: Tensor) -> Path:
        """``[n or 1, snapshot, link]``, for one candidate ``[n, snapshot, link]`` on each link."""
        *own, anchor, panel = self.at(choice.permute(1, 2, 0))
        return Path._make([*[value.movedim(2, 0) for value in own], anchor, panel])


@batched(1, 2, 0, 1)
def _read_paths(parameters: Tensor, information: Tensor, valid: Tensor, kind: Tensor) -> tuple[Tensor, ...]:
    """The cleaned parameters and information, how many values they measure, and whether they pass the checks."""
    is_sound = is_sound_path(parameters.detach(), information.detach(), valid)
    parameters, information = clean_path(parameters, information, valid, kind)
    kept = pivoted_root(information.detach(), block_scale(information, CHANNEL_BLOCKS)).kept
    return parameters, information, kept.sum(-1).to(information.dtype), is_sound


@batched(1, 2, 1, 0, 1, 1, 1, 0, 1)
def _at_solution(*given: Tensor, loss: str) -> tuple[Tensor, ...]:
    """For a path, a point and the free axes: its Jacobian, its weighed information, its loss, and whether it agrees."""
    path, point, free = Path(*given[:6]), Point(*given[6:8]), given[8]
    residual, jacobian = linearize(path, point)
    squared = squared_error(path.information, residual)
    cost, weight = loss_and_weight(loss, squared, path.rank)
    used = (path.rank > 0) & (squared <= limit_for(chi_square_limits(_OUTLIER_LEVEL), path.rank))
    return jacobian * free, path.information * pad_right(weight, 2), cost, used


@batched(2, 1)
def _with_held_axes(information: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The information once the axes that are not ``free`` are held, and which axes it determines."""
    held = torch.diag_embed(1 - free)
    known = generalized_inverse(information.detach() + held * block_scale(information)[..., None])[1]
    return information + held * _HELD_INFORMATION, known


class SnapshotEstimator(Configurable):
    """The maximum-likelihood pose from a ``ChannelMeasurement`` ``[...]``, with no initial guess.

    Of a link's candidates it weighs the first four that could be the shortest. It descends from several
    starts, and reports a second solution that fits as well.

    With ``reflections``, every other candidate may be a single bounce off a scatterer of its own, and the result is
    a ``ReflectionSnapshot``. One anchor then suffices, even with an unknown clock: its direct path and one bounce,
    or four bounces alone (five, to be told from a direct path, if they have only azimuths).

    Args:
        anchor_poses, panel_poses: as for ``ChannelUpdate``.
        clock_bias: whether all ranges share an unknown offset.
        planar: hold roll and pitch at zero.
        height: with ``planar``, also hold the world's z (m) at this value.
        loss: ``"none"``, ``"huber"`` or ``"cauchy"``, which discounts links that have no direct path.
        reflections: whether to use single bounces. Unless ``loss`` is ``"none"``, paths that are neither direct nor
            such a bounce are left out. With ``planar``, a bounce without elevations is off a vertical surface.
    """

    reflections = False  # for layers that were pickled without it

    _OPTIONS: ClassVar = {"loss": partial(check_choice, choices=LOSSES), "max_iterations": check_count}
    _FIXED = ("anchor_poses", "panel_poses")

    def __init__(
        self,
        anchor_poses: pp.LieTensor | Poses,
        panel_poses: pp.LieTensor | Poses | None = None,
        *,
        clock_bias: bool = False,
        planar: bool = False,
        height: float | None = None,
        loss: str = "cauchy",
        max_iterations: int = 30,
        reflections: bool = False,
    ) -> None:
        super().__init__()
        self.layout = Layout(anchor_poses, panel_poses)
        self.clock_bias, self.planar, self.height = clock_bias, planar, height
        self.loss, self.max_iterations, self.reflections = loss, max_iterations, reflections
        self._check_height()

    def _check_height(self) -> None:
        if self.height is not None and not self.planar:
            raise ValueError("height needs planar=True")

    @full_precision
    def forward(self, measurement: ChannelMeasurement) -> Snapshot:
        if torch.compiler.is_compiling():  # it branches on values, and its loops are long
            return torch.compiler.disable(self._estimate_all)(measurement)
        return self._estimate_all(measurement)

    def _estimate_all(self, measurement: ChannelMeasurement) -> Snapshot:
        self._check_height()
        self.layout.check("measurement", measurement)
        batch, flat = measurement.batch_shape, measurement._flatten()
        device, count = flat.valid.device, flat.valid.shape[-2:].numel()
        if self.reflections:
            at_once = piece_size(device, _REFLECTIONS_AT_ONCE // count, _REFLECTION_BYTES * count)
        else:
            at_once = piece_size(device, _PATHS_AT_ONCE // count, _PATH_BYTES * count)
            at_once = max(at_once, -(-len(flat) // _MOST_PIECES))
        parts = []
        for start in range(0, max(len(flat), 1), at_once):
            paths, is_sound = self._read(flat[start : start + at_once])
            if checking_values() and holds_anywhere(~is_sound):
                measurement._validate("measurement")  # names the fault
            parts.append((self._estimate_with_reflections if self.reflections else self._estimate)(paths))
        return parts[0]._zip(
            parts, lambda column, _: torch.cat(column).reshape((*batch, *column[0].shape[1:]))
        )

    def _read(self, measurement: ChannelMeasurement) -> tuple[_Candidates, Tensor]:
        kind, valid = measurement._fields["kind"], measurement.valid
        parameters, information, rank, is_sound = _read_paths(
            measurement.parameters, measurement.information, valid, kind
        )
        paths = Paths(parameters, information, kind, *self.layout.ends(measurement))
        return _Candidates(paths, rank, valid & ~paths.clearly_longer()), is_sound

    def _free(self, like: Tensor) -> Tensor:
        """``[7]``, 1 for the axes of the pose and the clock that are estimated."""
        free = [True, True, self.height is None, not self.planar, not self.planar, True, self.clock_bias]
        return upload(torch.tensor(free, dtype=like.dtype, device="cpu"), like.device)

    def _search(self, candidates: _Candidates, free: Tensor) -> tuple[Found, Tensor]:
        """The best pose and its twin, and the candidates ``[2, snapshot, link]`` that they take."""
        eligible = candidates.eligible
        order = (~eligible).byte().argsort(dim=-1, stable=True)[..., :_MOST_CANDIDATES]
        exists = eligible.gather(-1, order)
        options = torch.where(exists, order, order[..., :1])
        is_new = exists.any(1) | (torch.arange(order.shape[-1], device=order.device) == 0)
        model = Model(self.loss, bool(self.clock_bias), bool(self.planar), self.height is not None)
        found = search(candidates.at(options), is_new, model, free, self.height, self.max_iterations)
        return found, options.gather(-1, found.option.permute(1, 2, 0)).permute(2, 0, 1)

    def _estimate(self, candidates: _Candidates) -> Snapshot:
        free = self._free(candidates.rank)
        found, choice = self._search(candidates, free)
        paths, point = candidates.on(choice), found.point
        if torch.is_grad_enabled() and any(value.requires_grad for value in paths):
            point = with_gradients(paths, point, self.loss, free)
        jacobian, weighed, cost, used = _at_solution(
            *paths, point.pose[..., None, :], point.bias[..., None], free[:6], loss=self.loss
        )
        information, known = _with_held_axes(chain(jacobian, weighed, self.clock_bias), free[:6])
        fields = {
            "pose": point.pose[0],
            "twin": point.pose[1],
            "information": information[0],
            "twin_information": information[1],
            "known": known[0],
            "used": used[0],
            "ambiguous": found.ambiguous,
            "chi_square": cost[0].sum(-1),
            "consistent": 2 * used[0].sum(-1) > (paths.rank[0] > 0).sum(-1),
            "converged": found.status == Status.CONVERGED,
        }
        if self.clock_bias:
            fields |= {"clock_bias": point.bias[0], "twin_clock_bias": point.bias[1]}
        return Snapshot._build(fields)

    def _estimate_with_reflections(self, candidates: _Candidates) -> Snapshot:
        free, dtype = self._free(candidates.rank), candidates.rank.dtype
        poses, biases = self._search(candidates, free)[0].point
        owners = torch.arange(poses.shape[1], device=poses.device).repeat(2)
        seeds = Seeds(owners, se3.normalize(poses.flatten(0, 1).double()), biases.flatten().double())
        paths, fit = Evidence.of(candidates.paths, self.planar), BounceFit(self.loss, free.double())
        solutions = BounceSearch(fit, self.planar, self.height, self.max_iterations).solutions(paths, seeds)
        paths = rows_of(paths, solutions.snapshot)
        found = fit.with_gradients(paths, solutions.found)

        information, known = _with_held_axes(fit.information(paths, found).to(dtype), free[:6])
        dof, used = found.dof(paths), found.direct | found.bounced
        unused = ~used & (paths.bounce_dof > 0) & ~(aliases(paths) & used[..., None, :]).any(-1)
        unused = unused | (~used.any(-1, keepdim=True) & (paths.rank > 0))
        redundancy = (dof.sum((1, 2)) - fit.free.sum()).long()
        # Paths that only just fix the pose fit whatever they are, so they cannot outvote another.
        votes = torch.where(redundancy > 0, used.sum((1, 2)), used.sum((1, 2)).clamp(max=1))
        fields = {
            "pose": found.pose.to(dtype),
            "information": information,
            "known": known,
            "used": used.any(-1),
            "consistent": votes > unused.sum((1, 2)),
            "chi_square": fit.losses(residuals(paths, found).squared, dof)[0].sum((1, 2)).to(dtype),
            "redundancy": redundancy,
            "converged": solutions.status == Status.CONVERGED,
            "scatterers": (scatterers(paths, found) * found.bounced[..., None]).to(dtype),
            "direct": found.direct,
            "bounced": found.bounced,
        }
        if self.clock_bias:
            fields["clock_bias"] = found.bias.to(dtype)
        ranked = {name: value[solutions.rows] for name, value in fields.items()}
        return ReflectionSnapshot._of(ranked, solutions.counts)
