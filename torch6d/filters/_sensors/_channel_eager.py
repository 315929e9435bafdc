"""The channel update in PyTorch, on all links and candidates at once."""

import torch
from torch import Tensor

from torch6d._checks import can_stop_early
from torch6d._linalg import block_matrix, matvec, outer, sandwich
from torch6d._record import pad_right
from torch6d.filters._belief import corrected_in
from torch6d.filters._core._charts import Chart
from torch6d.filters._core._eager import EagerCore
from torch6d.filters._core._linear import absorb_rows
from torch6d.filters._sensors import _paths as paths
from torch6d.filters._sensors import _unknown_clock as clock
from torch6d.filters._sensors._offsets import STATES, Offsets
from torch6d.radio._blockage import Direct
from torch6d.radio._residuals import is_clearly_longer, predict_path, take_candidate


def _with_variance(covariance: Tensor, axis: Tensor, variance: Tensor) -> Tensor:
    return torch.where(outer(axis, axis), pad_right(variance, 2), covariance)


def _centre_clock(core: EagerCore, at: int, leads: clock.Lead) -> Tensor:
    """``leads`` is ``[..., link, candidate]``. Gives which tracks' biases are moved."""
    shape, belief = (*core.batch, *leads.residual.shape[-2:]), core.belief
    shortest = leads.residual.expand(shape).argmin(-1, keepdim=True)
    residual, weight = (part.expand(shape).gather(-1, shortest)[..., 0] for part in leads)
    middle = ((residual < torch.inf).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    link = residual.argsort(dim=-1, stable=True).gather(-1, middle)
    median = clock.Lead(residual.gather(-1, link)[..., 0], weight.gather(-1, link)[..., 0])
    now, axis = (belief._extras[..., at - 6], belief.joint_covariance[..., at, at]), core.axes[at] > 0
    moved, bias, variance = clock.centre(*now, median, core.pose_covariance)
    apart = torch.where(pad_right(moved, 2) & (axis | axis[:, None]), 0.0, belief.joint_covariance)
    extras = torch.where(axis[6:], bias[..., None], belief._extras)
    core.belief = belief._with(core.pose, _with_variance(apart, axis, variance), extras=extras)
    return moved


def update_in_pytorch(
    core: EagerCore, loss: str, offsets: Offsets, limits: paths.Limits, chart: Chart
) -> None:
    ends, places = (core.read("anchors"), core.read("panels")), [int(core.number(name)) for name in STATES]
    axes, at = torch.arange(len(core.axes), device=core.pose.device), places[0]
    selector = offsets.select(axes, core.read("link")[..., None], places).mT.to(core.pose.dtype)
    lift = block_matrix([[core.axes[:6]], [selector]])  # from the joint state to a link's
    given = [core.read(name) for name in ("parameters", "information", "valid", "kind")]
    known = torch.where(pad_right(given[2], 2), given[1], 0.0)
    given[1] = paths.with_noise_scale(known, core.read("noise_scale")[..., None, None, :])
    every, weight = paths.read_candidate(*given), paths.range_weight(*given[1:3])

    def means() -> Tensor:
        return matvec(selector[..., 6:], core.belief._extras[..., None, :])

    distance, path = every.parameters[..., :1].detach(), predict_path(core.pose[..., None, :], *ends)
    if at:
        moved = _centre_clock(
            core, at, clock.lead_of(distance[..., 0], weight, offsets.apply(*path, means())[0][..., :1])
        )
    prior, (expected, jacobian) = core.belief.joint_covariance, offsets.apply(*path, means())
    is_longer = is_clearly_longer(distance, weight[..., None], distance.mT, weight[..., None, :]).any(-1)
    link, spread = (expected[..., None, :], jacobian[..., None, :, :]), sandwich(lift, prior[..., None, :, :])
    spread, seen, direct = spread[..., None, :, :], every, None
    if core.has("blockage"):
        numbers = core.read("blockage")[..., None, :]
        direct = paths.weigh_blockage(every, link, means()[..., :1], spread, numbers[..., None, :])
        seen = paths.thinned(every, direct)
    fits, signs = paths.assess(seen, weight, is_longer, link, spread, limits)
    nearest = torch.where(every.rank > 0, fits.nis, torch.inf).argmin(-1)
    choice = torch.where((fits.cost < torch.inf).any(-1), fits.cost.argmin(-1), nearest).expand(
        *core.batch, -1
    )

    def chosen(value: Tensor, event_dims: int = 0) -> Tensor:
        return take_candidate(value, choice, event_dims).squeeze(-1 - event_dims)

    candidate = paths.Candidate(
        *[chosen(value, dims) for value, dims in zip(every, (1, 1, 2, 0, 0), strict=True)]
    )
    fit, signs = (
        paths.Fit(*[chosen(value) for value in fits]),
        paths.RangeSigns(*[sign.any(-1) for sign in signs]),
    )
    direct = direct and Direct(*map(chosen, direct))
    verdict = paths.judge(choice, candidate.rank, fit, signs)
    if at:
        prior = _with_variance(prior, axes == at, clock.widen(prior[..., at, at], moved))

    point, done = core.zeros(len(core.axes)), core.zeros() > 0
    is_first = ~done
    for _ in range(int(core.number("max_iterations"))):
        (pose, slope), local = (
            chart.moved(core.pose[..., None, :], point[..., None, :6]),
            matvec(lift, point[..., None, :]),
        )
        link = offsets.apply(*predict_path(pose, *ends), means() + local[..., 6:])
        own = paths.thinned(candidate, direct) if direct else candidate
        found = paths.weigh_path(loss, own, verdict, link, (local, slope), is_first[..., None], limits.core)
        weights = found.weight * direct.weight if direct else found.weight
        rows, values = (found.rows @ lift).flatten(-3, -2), found.values.flatten(-2)
        correction, covariance, nis, log_gain = absorb_rows(prior, rows, values)
        # A track that is done repeats its last iteration.
        done = paths.has_settled(done, correction, point, core.number("tolerance"))
        if direct:
            step, spread = (
                matvec(lift, correction[..., None, :]) - local,
                sandwich(lift, covariance[..., None, :, :]),
            )
            offset, posterior = means()[..., 0] + local[..., 6], (slope, step, spread, weights)
            direct = paths.reweigh_blockage(
                direct, done[..., None], candidate, link, offset, posterior, numbers
            )
        point, is_first = torch.where(done[..., None], point, correction), is_first & done
        if can_stop_early(done):
            break

    cost, dof = (found.cost + verdict.rejection_cost).sum(-1), found.dof.sum(-1)
    if at:
        variance, log_gain, dof = clock.settle(
            covariance[..., at, at], prior[..., at, at], moved, log_gain, dof
        )
        covariance = _with_variance(covariance, axes == at, variance)
    core.belief = corrected_in(chart, core.belief, correction, covariance)
    core.report(log_likelihood=-(nis + log_gain + cost) / 2, nis=nis, dof=dof)
    core.reports |= {"choice": verdict.choice, "rejected": verdict.rejected, "link_nis": verdict.link_nis}
    core.reports |= {"weight": weights, "contradicts": verdict.contradicts}
