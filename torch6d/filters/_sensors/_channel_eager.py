"""The channel update in PyTorch, on all links and candidates at once."""

import torch
from torch import Tensor

from torch6d._checks import can_stop_early
from torch6d._linalg import block_matrix, matvec, sandwich
from torch6d.filters._core._eager import EagerCore
from torch6d.filters._core._linear import absorb_rows
from torch6d.filters._sensors import _paths as paths
from torch6d.radio._residuals import is_clearly_longer, predict_path, take_candidate


def _selector(core: EagerCore) -> Tensor:
    """``[..., link, n]``: which states add to each link's range."""
    places, link = core.belief.states, core.read("link")[..., None]
    axes = torch.arange(len(core.axes), device=link.device)
    chosen = torch.zeros_like(link == axes)
    if "clock" in places:
        chosen = chosen | (axes == places["clock"].start)
    if "range_bias" in places:
        chosen = chosen | (axes == places["range_bias"].start + link)
    return chosen.to(core.pose.dtype)


def update_in_pytorch(core: EagerCore, loss: str, limits: paths.Limits) -> None:
    prior, selector, ends = (
        core.belief.joint_covariance,
        _selector(core),
        (core.read("anchors"), core.read("panels")),
    )
    lift = block_matrix([[core.axes[:6]], [selector[..., None, :]]])  # from the joint state to a link's
    offset = matvec(selector[..., 6:], core.belief._extras)
    given = [core.read(name) for name in ("parameters", "information", "valid", "kind")]
    every, weight = paths.read_candidate(*given), paths.range_weight(*given[1:3])

    distance = every.parameters[..., :1].detach()
    is_longer = is_clearly_longer(distance, weight[..., None], distance.mT, weight[..., None, :]).any(-1)
    expected, geometry = predict_path(core.pose[..., None, :], *ends)
    link = expected[..., None, :], geometry[..., None, :, :], offset[..., None]
    spread = sandwich(lift, prior[..., None, :, :])[..., None, :, :]
    fits, signs = paths.assess(every, weight, is_longer, link, spread, limits)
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
    verdict = paths.judge(choice, candidate.rank, fit, signs)

    point, done = core.zeros(len(core.axes)), core.zeros() > 0
    is_first = ~done
    for _ in range(int(core.number("max_iterations"))):
        pose, slope = paths.moved(core.pose[..., None, :], point[..., None, :6])
        at = point[..., None, :6], slope, matvec(selector, point)
        link = *predict_path(pose, *ends), offset
        found = paths.weigh_path(loss, candidate, verdict, link, at, is_first[..., None], limits.core)
        rows, values = (found.rows @ lift).flatten(-3, -2), found.values.flatten(-2)
        correction, covariance, nis, log_gain = absorb_rows(prior, rows, values)
        # A track that is done repeats its last iteration.
        done = paths.has_settled(done, correction, point, core.number("tolerance"))
        point, is_first = torch.where(done[..., None], point, correction), is_first & done
        if can_stop_early(done):
            break

    cost = (found.cost + verdict.rejection_cost).sum(-1)
    core.belief = core.belief.corrected(correction, covariance)
    core.report(log_likelihood=-(nis + log_gain + cost) / 2, nis=nis, dof=found.dof.sum(-1))
    core.reports |= {"choice": verdict.choice, "rejected": verdict.rejected, "link_nis": verdict.link_nis}
    core.reports |= {"weight": found.weight, "contradicts": verdict.contradicts}
