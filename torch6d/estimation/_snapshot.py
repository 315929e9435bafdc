"""The maximum-likelihood pose from one epoch's channel parameters."""

from functools import partial
from typing import ClassVar

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import check_choice, check_count, checking_values
from torch6d._linalg import (
    block_scale,
    dot,
    full_precision,
    generalized_inverse,
    matvec,
)
from torch6d._options import Configurable
from torch6d._record import pad_right
from torch6d.estimation._bounce_fit import BounceFit, Evidence, residuals, rows_of, scatterers
from torch6d.estimation._bounce_search import BounceSearch, aliases
from torch6d.estimation._bounce_seeds import Seeds
from torch6d.estimation._pose_fit import TWIN_MARGIN, WRONG_SIDE_COST, PoseProblem
from torch6d.estimation._seeds import level, seed_poses
from torch6d.estimation._snapshot_reflections import ReflectionSnapshot
from torch6d.estimation._snapshot_result import Snapshot
from torch6d.lie import Poses
from torch6d.lie import _se3 as se3
from torch6d.radio import ChannelMeasurement
from torch6d.radio._information import chain
from torch6d.radio._layout import Layout
from torch6d.radio._residuals import on_wrong_side
from torch6d.radio._robust import LOSSES, chi_square_limits, limit_for, robust_loss

_MOST_CANDIDATES = 4
_OUTLIER_LEVEL = 0.9999
# The information (1/m², 1/rad²) given to the axes that the planar option holds fixed.
_HELD_INFORMATION = 1e6
_LINKS_AT_ONCE = 2048
_REFLECTIONS_AT_ONCE = 256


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
        self._check_height()
        self.layout.check("measurement", measurement)
        if checking_values():
            measurement._validate("measurement")
        batch = measurement.batch_shape
        flat = measurement._flatten()
        at_once = max(1, _LINKS_AT_ONCE // flat.valid.shape[-2])
        estimate = self._estimate
        if self.reflections:
            at_once = max(1, _REFLECTIONS_AT_ONCE // flat.valid.shape[-2:].numel())
            estimate = self._estimate_with_reflections
        parts = [estimate(flat[start : start + at_once]) for start in range(0, max(len(flat), 1), at_once)]
        return parts[0]._zip(
            parts, lambda column, _: torch.cat(column).reshape((*batch, *column[0].shape[1:]))
        )

    def _direct_problem(self, measurement: ChannelMeasurement) -> PoseProblem:
        paths = self.layout.paths(measurement)
        eligible = measurement.valid & ~paths.clearly_longer()
        order = (~eligible).byte().argsort(dim=-1, stable=True)
        count = min(_MOST_CANDIDATES, int(eligible.sum(-1).max())) if eligible.any() else 1
        options = torch.where(eligible.gather(-1, order), order, order[..., :1])[..., :count].movedim(-1, 0)
        free = [True, True, self.height is None, not self.planar, not self.planar, True, self.clock_bias]
        return PoseProblem(paths, options, self.loss, paths.parameters.new_tensor(free))

    def _estimate(self, measurement: ChannelMeasurement) -> Snapshot:
        problem = self._direct_problem(measurement)
        with torch.no_grad():
            poses, biases, choice, ambiguous = self._search(problem)
        problem = problem.on(choice)
        paths = problem.paths
        poses, biases = problem.with_gradients(poses, biases)

        fit = problem.fit(poses, biases)
        present = problem.rank > 0
        used = present & (fit.squared <= limit_for(chi_square_limits(_OUTLIER_LEVEL), problem.rank))
        weight = robust_loss(self.loss, fit.squared, problem.core)[1]
        kept = problem.free[:6]
        information = chain(
            fit.jacobian * kept, paths.information[..., 0, :, :] * pad_right(weight, 2), self.clock_bias
        )
        information, known = _with_held_axes(information, kept)
        fields = {
            "pose": poses[0],
            "twin": poses[1],
            "information": information[0],
            "twin_information": information[1],
        }
        fields |= {"known": known[0], "used": used[0], "ambiguous": ambiguous, "chi_square": fit.cost[0]}
        if self.clock_bias:
            fields |= {"clock_bias": biases[0], "twin_clock_bias": biases[1]}
        return Snapshot._build({**fields, "consistent": 2 * used[0].sum(-1) > present[0].sum(-1)})

    def _estimate_with_reflections(self, measurement: ChannelMeasurement) -> Snapshot:
        problem, dtype = self._direct_problem(measurement), measurement.parameters.dtype
        with torch.no_grad():
            poses, biases, _, _ = self._search(problem)
        owners = torch.arange(len(measurement), device=poses.device).repeat(2)
        seeds = Seeds(owners, se3.normalize(poses.flatten(0, 1).double()), biases.flatten().double())
        paths, fit = Evidence.of(problem.candidates, self.planar), BounceFit(self.loss, problem.free.double())
        solutions = BounceSearch(fit, self.planar, self.height, self.max_iterations).solutions(paths, seeds)
        paths = rows_of(paths, solutions.snapshot)
        found = fit.with_gradients(paths, solutions.found)

        information, known = _with_held_axes(fit.information(paths, found).to(dtype), problem.free[:6])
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
            "scatterers": (scatterers(paths, found) * found.bounced[..., None]).to(dtype),
            "direct": found.direct,
            "bounced": found.bounced,
        }
        if self.clock_bias:
            fields["clock_bias"] = found.bias.to(dtype)
        ranked = {name: value[solutions.rows] for name, value in fields.items()}
        return ReflectionSnapshot._of(ranked, solutions.counts)

    def _search(self, options: PoseProblem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The best pose and its twin ``[2, batch, 7]``, their clock biases and candidates, and whether they differ."""
        seeds = torch.cat(
            [seed_poses(options.on(c).paths, ranges_are_biased=self.clock_bias) for c in options.choice], 1
        )
        if self.planar:
            seeds = level(seeds, self.height)
        tried = [options.losses(rolled[:, None]).min(1) for rolled in seeds]
        roll = torch.stack([found.values.sum(-1) for found in tried]).argmin(0)[None, ..., None]
        option = torch.take_along_dim(torch.stack([found.indices for found in tried]), roll, 0)[0]
        problem = options.on(torch.take_along_dim(options.choice, option, 0))
        poses, biases, fit = problem.descend(torch.take_along_dim(seeds, roll, 0)[0], self.max_iterations)

        tracks = torch.arange(poses.shape[1], device=poses.device)
        residuals = problem.residuals(poses, biases)[0][..., None, :]
        wrong_side = on_wrong_side(problem.paths.parameters, problem.paths.kind, residuals)
        cost = fit.cost + WRONG_SIDE_COST * wrong_side.sum((-2, -1))
        lowest, best = cost.min(0)
        gap = se3.local(poses[best, tracks], poses)
        distinct = dot(gap, matvec(fit.hessian[best, tracks][..., :6, :6], gap)) > 1
        runner_up, second = torch.where(distinct, cost, torch.inf).min(0)
        ambiguous = runner_up < lowest + TWIN_MARGIN
        chosen = torch.stack([best, torch.where(ambiguous, second, best)])
        return poses[chosen, tracks], biases[chosen, tracks], problem.choice[chosen, tracks], ambiguous


def _with_held_axes(information: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The information once the axes that are not ``free`` are held, and which axes it determines."""
    held = torch.diag(1 - free)
    known = generalized_inverse(information.detach() + held * block_scale(information)[..., None])[1]
    return information + held * _HELD_INFORMATION, known
