"""The maximum-likelihood pose from one epoch's channel parameters."""

from typing import ClassVar, NamedTuple, Self

import pypose as pp
import torch
from torch import Tensor, nn

from torch6d._checks import check_choice, check_count, checking_values
from torch6d._linalg import (
    block_scale,
    dot,
    eye,
    full_precision,
    generalized_inverse,
    matvec,
    pivoted_root,
)
from torch6d._record import Record, pad_right
from torch6d._rules import COSINES, LOSSES
from torch6d.estimation._seeds import level, seed_poses
from torch6d.lie import Poses
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import plain_pose, wrap
from torch6d.radio import ChannelMeasurement
from torch6d.radio._information import chain
from torch6d.radio._layout import Layout
from torch6d.radio._residuals import Paths, linearize, take_candidate
from torch6d.radio._robust import CORE_LEVEL, chi_square_limits, limit_for, robust_loss

# A second solution is a twin if its χ² is within this of the best: odds of about 1 in 100.
_TWIN_MARGIN = 9.0
_WRONG_SIDE_COST = 25.0
_MOST_CANDIDATES = 4
_OUTLIER_LEVEL = 0.9999
# The information (1/m², 1/rad²) given to the axes that the planar option holds fixed.
_HELD_INFORMATION = 1e6
_LINKS_AT_ONCE = 2048


class Snapshot(Record):
    """What one epoch says about the pose."""

    _EVENT_DIMS: ClassVar = {
        **dict.fromkeys(("pose", "twin", "known", "used"), 1),
        **dict.fromkeys(("information", "twin_information"), 2),
        **dict.fromkeys(("ambiguous", "consistent", "chi_square", "clock_bias", "twin_clock_bias"), 0),
    }

    @property
    def pose(self) -> pp.LieTensor:
        """``[...]``; arbitrary along whatever the information leaves open."""
        return wrap(self._pose)

    @property
    def twin(self) -> pp.LieTensor:
        """A distinct pose that fits about as well, where ``ambiguous``; elsewhere ``pose`` again."""
        return wrap(self._fields["twin"])

    @property
    def information(self) -> Tensor:
        """``[..., 6, 6]`` at ``pose``; it may be singular."""
        return self._fields["information"]

    @property
    def ambiguous(self) -> Tensor:
        return self._fields["ambiguous"]

    @property
    def observable(self) -> Tensor:
        """Whether all six axes are determined. ``explain`` says what is missing."""
        return self._fields["known"].all(-1)

    @property
    def position_known(self) -> Tensor:
        return self._fields["known"][..., :3].all(-1)

    @property
    def used(self) -> Tensor:
        """``[..., link]``: which links agree with the pose."""
        return self._fields["used"]

    @property
    def consistent(self) -> Tensor:
        """Whether more than half of the links agree with the pose."""
        return self._fields["consistent"]

    @property
    def chi_square(self) -> Tensor:
        """The cost at ``pose``."""
        return self._fields["chi_square"]

    @property
    def clock_bias(self) -> Tensor | None:
        """``[...]`` (m), if it was estimated."""
        return self._fields.get("clock_bias")

    @property
    def _pose(self) -> Tensor:
        return self._fields["pose"]

    def swapped(self) -> Self:
        """With pose and twin exchanged."""
        pairs = [("pose", "twin"), ("information", "twin_information"), ("clock_bias", "twin_clock_bias")]
        return self._replace(**{a: self._fields.get(b) for pair in pairs for a, b in (pair, pair[::-1])})

    def nearer_to(self, pose: pp.LieTensor) -> Self:
        """With whichever twin is nearer to ``pose`` in first place; a metre counts as a radian."""
        target = plain_pose("pose", pose)
        own, other = (se3.local(self._fields[name], target).square().sum(-1) for name in ("pose", "twin"))
        return self._where(own <= other, self.swapped())

    def explain(self) -> str:
        """In words, what the first incomplete snapshot of the batch lacks."""
        known = self._fields["known"].reshape(-1, 6)
        if known.all():
            return "the whole pose is observable"
        first = int((~known.all(-1)).nonzero()[0])
        information = self.information.reshape(-1, 6, 6)[first]
        open_axes = int(pivoted_root(information, block_scale(information)).dropped.sum())
        needs = []
        if not known[first, :3].all():
            needs.append(
                "the position needs a range with a departure direction, departures from two anchors, "
                "or ranges to three, and one more anchor if the clock is unknown"
            )
        if not known[first, 3:].all():
            needs.append(
                "the orientation needs arrival directions from two anchors (one, if planar), or panels set apart"
            )
        return f"{open_axes} of the 6 degrees of freedom cannot be observed: {'; '.join(needs)}"


class _Fit(NamedTuple):
    """The cost and its normal equations over the pose's error and the clock bias."""

    cost: Tensor
    hessian: Tensor
    pull: Tensor
    squared: Tensor  # [..., link]
    jacobian: Tensor


class _Problem:
    """One ``choice`` ``[..., batch, link]`` of candidates, which poses ``[..., batch]`` are fitted to."""

    def __init__(
        self, candidates: Paths, choice: Tensor, loss: str, free: Tensor, ranks: Tensor | None = None
    ) -> None:
        self.candidates, self.choice, self.loss, self.free = candidates, choice, loss, free
        self.paths = paths = candidates.pick(choice)
        self.ranks = candidates.log_det_and_rank()[1] if ranks is None else ranks
        self.rank = take_candidate(self.ranks, choice)[..., 0]
        self.core = limit_for(chi_square_limits(CORE_LEVEL), self.rank)
        self.simple = bool(((paths.kind >= COSINES).all(-1)[..., 0] | (self.rank == 0)).all())

    def on(self, choice: Tensor) -> "_Problem":
        return _Problem(self.candidates, choice, self.loss, self.free, self.ranks)

    def losses(self, pose: Tensor) -> Tensor:
        """``[..., link]``, at the best clock bias."""
        residual = self.residuals(pose, self.best_bias(pose))[0]
        return robust_loss(
            self.loss, dot(residual, matvec(self.paths.information[..., 0, :, :], residual)), self.core
        )[0]

    def residuals(self, pose: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        residual, jacobian = linearize(self.paths, pose, bias[..., None], simple=self.simple)
        return residual[..., 0, :], jacobian[..., 0, :, :]

    def fit(self, pose: Tensor, bias: Tensor) -> _Fit:
        residual, by_pose = self.residuals(pose, bias)
        information = self.paths.information[..., 0, :, :]
        weighted = matvec(information, residual)
        squared = dot(residual, weighted)
        loss, weight = robust_loss(self.loss, squared, self.core)
        jacobian = torch.cat([by_pose, eye(7, pose)[:, :1].expand(*by_pose.shape[:-1], 1)], -1) * self.free
        rows = (jacobian * pad_right(weight, 2)).flatten(-3, -2).mT
        hessian = rows @ (information @ jacobian).flatten(-3, -2)
        return _Fit(loss.sum(-1), hessian, matvec(rows, weighted.flatten(-2)), squared, by_pose)

    def best_bias(self, pose: Tensor) -> Tensor:
        zero = torch.zeros_like(pose[..., 0])
        if not self.free[6]:
            return zero
        weight = self.paths.information[..., 0, 0, 0]
        return dot(self.residuals(pose, zero)[0][..., 0], weight) / weight.sum(-1).clamp(min=1e-30)

    def descend(self, pose: Tensor, iterations: int) -> tuple[Tensor, Tensor, _Fit]:
        """Levenberg-Marquardt. A start that has settled stands still, whatever its batch mates do."""
        bias = self.best_bias(pose)
        fit = self.fit(pose, bias)
        damping, settled = torch.full_like(bias, 1e-3), torch.zeros_like(bias, dtype=torch.bool)
        epsilon = torch.finfo(pose.dtype).eps
        for _ in range(iterations):
            step = _solve(fit.hessian, fit.pull, damping)
            moved, shifted = se3.retract(pose, step[..., :6]), bias + step[..., 6]
            trial = self.fit(moved, shifted)
            better = (trial.cost < fit.cost) & ~settled
            settled = settled | (dot(step, fit.pull) < epsilon**0.6)
            pose, bias = torch.where(better[..., None], moved, pose), torch.where(better, shifted, bias)
            fit = _Fit(
                *(
                    torch.where(pad_right(better, a.ndim - better.ndim), a, b)
                    for a, b in zip(trial, fit, strict=True)
                )
            )
            damping = torch.where(better, damping / 8, damping * 6).clamp(min=100 * epsilon)
            if settled.all():
                break
        return pose, bias, fit

    def with_gradients(self, pose: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The same minimum, with the gradients that the implicit function theorem gives it."""
        pull = self.fit(pose, bias).pull
        if not pull.requires_grad:
            return pose, bias
        nudge = torch.zeros_like(pull, requires_grad=True)
        nudged = self.fit(se3.retract(pose, nudge[..., :6]), bias + nudge[..., 6]).pull
        rows = [torch.autograd.grad(part.sum(), nudge, retain_graph=True)[0] for part in nudged.unbind(-1)]
        ridge = torch.full_like(bias, 100 * torch.finfo(pose.dtype).eps)
        step = _solve(-torch.stack(rows, -2) * self.free, pull - pull.detach(), ridge)
        return se3.retract(pose, step[..., :6]), bias + step[..., 6]


def _solve(hessian: Tensor, pull: Tensor, damping: Tensor) -> Tensor:
    ridge = damping[..., None] * block_scale(hessian.abs(), (3, 3, 1)) / 3
    return torch.linalg.solve_ex(hessian + torch.diag_embed(ridge), pull[..., None]).result[..., 0]


class SnapshotEstimator(nn.Module):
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
        check_choice("loss", loss, LOSSES)
        if height is not None and not planar:
            raise ValueError("height needs planar=True")
        self.layout = Layout(anchor_poses, panel_poses)
        self.clock_bias, self.planar, self.height = clock_bias, planar, height
        self.loss, self.max_iterations = loss, check_count("max_iterations", max_iterations)

    @full_precision
    def forward(self, measurement: ChannelMeasurement) -> Snapshot:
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
        problem = _Problem(paths, options, self.loss, paths.parameters.new_tensor(free))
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

    def _search(self, options: _Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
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
        wrong_side = problem.paths.on_wrong_side(problem.residuals(poses, biases)[0][..., None, :])
        cost = fit.cost + _WRONG_SIDE_COST * wrong_side.sum((-2, -1))
        lowest, best = cost.min(0)
        gap = se3.local(poses[best, tracks], poses)
        distinct = dot(gap, matvec(fit.hessian[best, tracks][..., :6, :6], gap)) > 1
        runner_up, second = torch.where(distinct, cost, torch.inf).min(0)
        ambiguous = runner_up < lowest + _TWIN_MARGIN
        chosen = torch.stack([best, torch.where(ambiguous, second, best)])
        return poses[chosen, tracks], biases[chosen, tracks], problem.choice[chosen, tracks], ambiguous
