"""The update straight from ranges and directions."""

import math
from typing import NamedTuple

import pypose as pp
import torch
from torch import Tensor, nn

from torch6d._checks import (
    broadcast_batches,
    check_alike,
    check_choice,
    check_count,
    check_positive,
    checking_values,
)
from torch6d._linalg import (
    block_scale,
    cholesky,
    dot,
    eye,
    full_precision,
    log_det,
    mahalanobis_squared,
    matvec,
    pivoted_root,
    symmetrize,
    whiten,
)
from torch6d._record import pad_right
from torch6d._rules import (
    BLOCKED_SIGMAS,
    CHANNEL_BLOCKS,
    LOG_2PI,
    LONGER_PENALTY,
    LOSSES,
    UNDERCUT_SIGMAS,
)
from torch6d.filters._belief import Belief, Diagnostics, check_belief
from torch6d.filters._linear import Linear, posterior_root
from torch6d.filters._pose_updates import can_stop_early
from torch6d.lie import Poses
from torch6d.lie import _se3 as se3
from torch6d.radio import ChannelMeasurement
from torch6d.radio._layout import Layout
from torch6d.radio._residuals import Paths, linearize, take_candidate
from torch6d.radio._robust import CORE_LEVEL, chi_square_limits, limit_for, robust_loss


class _Association(NamedTuple):
    """Each ``[..., link]``. Where no candidate is used, the numbers are the nearest one's."""

    choice: Tensor
    used: Tensor
    present: Tensor
    nis: Tensor
    rank: Tensor
    log_det_information: Tensor
    rejection_cost: Tensor  # −2 log-likelihood
    undercut: Tensor  # whether a candidate is shorter than the direct path can be
    may_be_blocked: Tensor


class ChannelUpdate(nn.Module):
    """Updates from a ``ChannelMeasurement``: any subset of range, departure and arrival, on any links.

    On each link it takes the likeliest candidate inside the gate, or none. A candidate that is clearly
    longer than another on its link counts as 100 times less likely to be direct.

    Besides ``log_likelihood``, ``nis`` and ``dof``, the diagnostics hold for each link ``[..., link]``:
    ``choice`` (the candidate used, or −1), ``rejected``, ``link_nis``, ``weight``, and ``contradicts``
    (too short a path, the wrong side of an array, or a rejection that blockage cannot explain).

    Args:
        anchor_poses: ``pypose.SE3`` ``[anchor]``, array to world, or ``lie.Poses`` to learn them.
        panel_poses: ``pypose.SE3`` ``[panel]``, array to body; by default one panel at the origin.
        gate: the share of direct paths that the gate lets through, or None for no gate.
        narrowest_gate: for dense multipath. As the predicted range grows less certain than the measured
            one, as in an outage, the gate narrows, down to this share.
        clutter_density: the likelihood of a rejected link, for each measured dimension (1/m or 1/rad). By
            default it counts as lying on the gate's edge, which is continuous and so suits gradients,
            but favours too small a measurement noise where many links are rejected.
        loss: ``"none"``, ``"huber"`` or ``"cauchy"``. The robust ones are quadratic for 99% of Gaussian errors.
        max_iterations: how often to linearise and reweigh.
        tolerance: the length of a step (m and rad) at which a track stops iterating.
    """

    def __init__(
        self,
        anchor_poses: pp.LieTensor | Poses,
        panel_poses: pp.LieTensor | Poses | None = None,
        *,
        gate: float | None = 0.9999,
        narrowest_gate: float | None = None,
        clutter_density: float | None = None,
        loss: str = "none",
        max_iterations: int = 1,
        tolerance: float = 1e-3,
    ) -> None:
        super().__init__()
        for name, level in (("gate", gate), ("narrowest_gate", narrowest_gate)):
            if level is not None and not 0 < level < 1:
                raise ValueError(f"{name} must be a probability between 0 and 1, or None, got {level!r}")
        check_choice("loss", loss, LOSSES)
        self.layout, self.gate, self.loss = Layout(anchor_poses, panel_poses), gate, loss
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.tolerance = check_positive("tolerance", tolerance, allow_zero=True)
        self.clutter_density = (
            None if clutter_density is None else check_positive("clutter_density", clutter_density)
        )
        self._gate_limits, self._core_limits = chi_square_limits(gate), chi_square_limits(CORE_LEVEL)
        self._narrow_limits = chi_square_limits(gate and min(gate, narrowest_gate or gate))

    def _check(self, belief: Belief, measurement: ChannelMeasurement, name: str = "measurement") -> None:
        self.layout.check(name, measurement)
        check_alike(name, measurement.parameters, "belief", belief.joint_covariance)
        for state, size in (("range_bias", self.layout.links), ("clock", 2)):
            if state in belief.states and belief.state(state).shape[-1] != size:
                raise ValueError(f"the belief's state {state!r} must have size {size}")

    def _offset_rows(self, belief: Belief, measurement: ChannelMeasurement) -> Tensor:
        """``[..., link, extras]``: which extra states add to each link's range."""
        places, like = belief.states, belief.joint_covariance
        axes = torch.arange(6, like.shape[-1], device=like.device)
        link = self.layout.link_index(measurement)[..., None]
        rows = torch.zeros_like(link == axes)
        if "clock" in places:
            rows = rows | (axes == places["clock"].start)
        if "range_bias" in places:
            rows = rows | (axes == places["range_bias"].start + link)
        return rows.to(like.dtype)

    def _associate(
        self, paths: Paths, residual: Tensor, jacobian: Tensor, covariance: Tensor
    ) -> _Association:
        log_det_information, rank = paths.log_det_and_rank()
        spread = jacobian @ covariance[..., None, None, :, :] @ jacobian.mT
        root = pivoted_root(paths.information, block_scale(paths.information, CHANNEL_BLOCKS)).root
        factor = cholesky(eye(7, root) + root.mT @ spread @ root)
        nis = whiten(factor, root.mT @ residual[..., None]).square().sum((-2, -1))
        volume = log_det(factor) - log_det_information + rank * LOG_2PI
        present, limit = rank > 0, limit_for(self._gate_limits, rank)

        weight = paths.information[..., 0, 0].detach()
        has_range = weight > 0
        variance = 1 / torch.where(has_range, weight, 1.0)
        undercut = has_range & (residual[..., 0] < -UNDERCUT_SIGMAS * (variance + spread[..., 0, 0]).sqrt())
        too_long = ~has_range | (residual[..., 0] > BLOCKED_SIGMAS * variance.sqrt())
        rejection = (
            limit + volume if self.clutter_density is None else -2 * math.log(self.clutter_density) * rank
        )

        narrowed = limit - rank * (1 + spread[..., 0, 0] * weight).log()
        inside = present & (nis <= torch.maximum(narrowed, limit_for(self._narrow_limits, rank)))
        cost = nis + volume + LONGER_PENALTY * paths.clearly_longer().to(nis.dtype)
        used = inside.any(-1)
        best, nearest = (
            torch.where(allowed, key, torch.inf).argmin(-1)
            for allowed, key in ((inside, cost), (present, nis))
        )
        choice = torch.where(used, best, nearest)
        numbers = [
            take_candidate(value, choice)[..., 0] for value in (nis, rank, log_det_information, rejection)
        ]
        blocked = too_long.all(-1) & has_range.any(-1)
        return _Association(choice, used, present.any(-1), *numbers, undercut.any(-1), blocked)  # type: ignore[call-arg]

    @full_precision
    def forward(self, belief: Belief, measurement: ChannelMeasurement) -> tuple[Belief, Diagnostics]:
        check_belief("belief", belief)
        self._check(belief, measurement)
        batch = broadcast_batches({"belief": belief.batch_shape, "measurement": measurement.batch_shape})
        if checking_values():
            belief._validate("belief")
            measurement._validate("measurement")
        predicted, covariance = se3.normalize(belief._pose), symmetrize(belief.joint_covariance)
        paths, rows = self.layout.paths(measurement), self._offset_rows(belief, measurement)

        def linearize_at(paths: Paths, correction: Tensor) -> tuple[Tensor, Tensor]:
            """Residuals, and their Jacobian by the correction."""
            twist = correction[..., :6]
            offset = matvec(rows, belief._extras + correction[..., 6:])
            residual, by_pose = linearize(paths, se3.retract(predicted, twist), offset)
            by_pose = by_pose @ se3.right_jacobian(twist)[..., None, None, :, :]
            by_extras = nn.functional.pad(rows[..., None, None, :], (0, 0, 0, 6))
            return residual, torch.cat([by_pose, by_extras.expand(*by_pose.shape[:-1], -1)], -1)

        state = Linear.start(covariance)
        residual, jacobian = linearize_at(paths, state.correction.expand(*batch, -1))
        found = self._associate(paths, residual, jacobian, covariance)
        paths = paths.pick(found.choice)
        residual, jacobian = (
            take_candidate(residual, found.choice, 1),
            take_candidate(jacobian, found.choice, 2),
        )
        wrong_side = paths.on_wrong_side(residual)[..., 0] & found.used
        core, squared = limit_for(self._core_limits, found.rank), found.nis
        weights, done = torch.zeros_like(squared), torch.zeros_like(found.used[..., 0])
        for iteration in range(self.max_iterations):
            if iteration:
                residual, jacobian = linearize_at(paths, state.correction)
                squared = dot(residual, matvec(paths.information, residual))[..., 0]
            loss, weight = robust_loss(self.loss, squared, core)
            innovation = residual + matvec(jacobian, state.correction[..., None, None, :])
            information = paths.information * pad_right(weight * found.used, 3)
            own_cost = loss - weight * squared - found.log_det_information + found.rank * LOG_2PI
            cost = torch.where(found.used, own_cost, torch.where(found.present, found.rejection_cost, 0.0))
            solved = solve_links(
                covariance, innovation, jacobian, information, cost.sum(-1), (found.rank * found.used).sum(-1)
            )
            step = (solved.correction - state.correction)[..., :6]
            state, weights = (
                state.where(done, solved),
                torch.where(done[..., None], weights, weight * found.used),
            )
            done = done | ~(dot(step, step) > self.tolerance**2)
            if can_stop_early(done):
                break

        rejected = found.present & ~found.used
        diagnostics = state.diagnostics(
            batch,
            choice=torch.where(found.used, found.choice, -1),
            rejected=rejected,
            link_nis=found.nis,
            weight=weights,
            contradicts=wrong_side | found.undercut | (rejected & ~found.may_be_blocked),
        )
        return belief.corrected(state.correction, state.covariance)._expand(batch), diagnostics


def solve_links(
    covariance: Tensor, innovation: Tensor, jacobian: Tensor, information: Tensor, cost: Tensor, dof: Tensor
) -> Linear:
    """The linear update from all links at once; ``cost`` is the rest of −2 log-likelihood."""
    weighted = jacobian.mT @ information
    root, log_gain = posterior_root(covariance, (weighted @ jacobian).sum((-4, -3)))
    correction = matvec(root.mT, matvec(root, matvec(weighted, innovation).sum((-3, -2))))
    left = innovation - matvec(jacobian, correction[..., None, None, :])
    nis = mahalanobis_squared(covariance, correction) + dot(left, matvec(information, left)).sum((-2, -1))
    return Linear(correction, root.mT @ root, torch.stack([-(nis + log_gain + cost) / 2, nis, dof], -1))
