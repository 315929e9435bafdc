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
from torch6d.estimation._pose_fit import PoseProblem
from torch6d.estimation._seeds import level, seed_poses
from torch6d.estimation._snapshot_result import Snapshot
from torch6d.lie import Poses
from torch6d.lie import _se3 as se3
from torch6d.radio import ChannelMeasurement
from torch6d.radio._information import chain
from torch6d.radio._layout import Layout
from torch6d.radio._residuals import on_wrong_side
from torch6d.radio._robust import LOSSES, chi_square_limits, limit_for, robust_loss

# A second solution is a twin if its χ² is within this of the best: odds of about 1 in 100.
_TWIN_MARGIN = 9.0
_WRONG_SIDE_COST = 25.0
_MOST_CANDIDATES = 4
_OUTLIER_LEVEL = 0.9999
# The information (1/m², 1/rad²) given to the axes that the planar option holds fixed.
_HELD_INFORMATION = 1e6
_LINKS_AT_ONCE = 2048


class SnapshotEstimator(Configurable):
    """The maximum-likelihood pose from a ``ChannelMeasurement`` ``[...]``, with no initial guess.

    Of a link's candidates it weighs the first four that could be the shortest. It descends from several
    starts, and reports a second solution that fits as well.

    Args:
        anchor_poses, panel_poses: as for ``ChannelUpdate``.
        clock_bias: whether all ranges share an unknown offset.
        planar: hold roll and pitch at zero.
        height: with ``planar``, also hold the world's z (m) at this value.
        loss: ``"none"``, ``"huber"`` or ``"cauchy"``, which discounts links that have no direct path.
    """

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
    ) -> None:
        super().__init__()
        self.layout = Layout(anchor_poses, panel_poses)
        self.clock_bias, self.planar, self.height = clock_bias, planar, height
        self.loss, self.max_iterations = loss, max_iterations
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
        parts = [
            self._estimate(flat[start : start + at_once]) for start in range(0, max(len(flat), 1), at_once)
        ]
        return Snapshot._zip(
            parts, lambda column, _: torch.cat(column).reshape((*batch, *column[0].shape[1:]))
        )

    def _estimate(self, measurement: ChannelMeasurement) -> Snapshot:
        paths = self.layout.paths(measurement)
        eligible = measurement.valid & ~paths.clearly_longer()
        order = (~eligible).byte().argsort(dim=-1, stable=True)
        count = min(_MOST_CANDIDATES, int(eligible.sum(-1).max())) if eligible.any() else 1
        options = torch.where(eligible.gather(-1, order), order, order[..., :1])[..., :count].movedim(-1, 0)
        free = [True, True, self.height is None, not self.planar, not self.planar, True, self.clock_bias]
        problem = PoseProblem(paths, options, self.loss, paths.parameters.new_tensor(free))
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
        known = generalized_inverse(
            information[0].detach() + torch.diag(1 - kept) * block_scale(information[0])[..., None]
        )[1]
        information = information + torch.diag(1 - kept) * _HELD_INFORMATION
        fields = {
            "pose": poses[0],
            "twin": poses[1],
            "information": information[0],
            "twin_information": information[1],
        }
        fields |= {"known": known, "used": used[0], "ambiguous": ambiguous, "chi_square": fit.cost[0]}
        if self.clock_bias:
            fields |= {"clock_bias": biases[0], "twin_clock_bias": biases[1]}
        return Snapshot._build({**fields, "consistent": 2 * used[0].sum(-1) > present[0].sum(-1)})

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
        cost = fit.cost + _WRONG_SIDE_COST * wrong_side.sum((-2, -1))
        lowest, best = cost.min(0)
        gap = se3.local(poses[best, tracks], poses)
        distinct = dot(gap, matvec(fit.hessian[best, tracks][..., :6, :6], gap)) > 1
        runner_up, second = torch.where(distinct, cost, torch.inf).min(0)
        ambiguous = runner_up < lowest + _TWIN_MARGIN
        chosen = torch.stack([best, torch.where(ambiguous, second, best)])
        return poses[chosen, tracks], biases[chosen, tracks], problem.choice[chosen, tracks], ambiguous
