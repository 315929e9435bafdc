"""The channel's residuals at given states, for the solver."""

import torch
from torch import Tensor

from torch6d._engine import batched
from torch6d._linalg import LOG_2PI, diagonal, dot, eye, matvec, outer
from torch6d.filters._belief import Belief
from torch6d.filters._core._residuals import Ranges, Residuals, Sensor
from torch6d.filters._core._step import Step
from torch6d.filters._sensors import _paths as paths
from torch6d.filters._sensors._offsets import STATES, Offsets
from torch6d.radio._blockage import Direct, as_direct, with_angles
from torch6d.radio._residuals import is_clearly_longer, predict_path, take_candidate
from torch6d.radio._robust import chi_square_limits


@batched(1, 2, 0, 1)
def _candidates(parameters: Tensor, information: Tensor, valid: Tensor, kind: Tensor) -> paths.Candidate:
    size = information.shape[-1]
    return paths.read_candidate(
        parameters, torch.nn.functional.pad(information, (0, 7 - size) * 2), valid, kind, size
    )


@batched(1, 1, 1, 1, 1, 1, 2, 1)
def _whitened(
    pose: Tensor, anchor: Tensor, panel: Tensor, shifts: Tensor, *given: Tensor, offsets: Offsets
) -> tuple[Tensor, ...]:
    """Values; rows over the pose and the link's offsets; and the range without what the clock and the biases add."""
    parameters, kind, root, scale = given
    root = root / torch.where(eye(root.shape[-2], root)[0] > 0, scale[..., :1], scale[..., 1:])[..., None]
    candidate = paths.Candidate(parameters, kind, root, scale, scale)
    expected, slopes = offsets.apply(*predict_path(pose, anchor, panel), shifts)
    return *paths.linearize_path(candidate, expected, slopes)[2:], expected[..., 0] - shifts[..., 0]


@batched(2)
def _with_range_first(root: Tensor) -> Tensor:
    """Another root, by Householder's reflection, in which the range moves the first whitened value alone."""
    axis = paths.range_axis(root)[0]
    sign = torch.where(axis[..., :1] < 0, -1.0, 1.0).to(root)
    normal = axis + sign * eye(axis.shape[-1], axis)[0]
    mirrored = outer(matvec(root, normal), 2 * normal / dot(normal, normal)[..., None])
    return (mirrored - root) * sign[..., None]


@batched(1, 0, 0, 0, 0, 1)
def _as_direct(values: Tensor, rank: Tensor, log_det: Tensor, root: Tensor, *given: Tensor) -> Direct:
    ranged = values[..., 0], torch.zeros_like(values[..., 0]), root, given[0], given[1]
    return with_angles(as_direct(*ranged), ranged, rank, log_det, lambda weight: weight * dot(values, values))


def channel_sensor(step: Step, belief: Belief, offsets: Offsets, loss: str, gate: float | None) -> Sensor:
    """Each link is a group. It takes the likeliest of its candidates inside the gate, as the filter does.

    Its first row is the range, if it has one.
    """
    given = {name: field.value for name, field in step.fields.items()}
    information, valid = given["information"], given["valid"]
    scale = given["noise_scale"][..., None, None, None, :]
    size = 7 if ((diagonal(information)[..., 1:] != 0).any(-1) & valid).any() else 1
    every = _candidates(given["parameters"], information[..., :size, :size], valid, given["kind"])
    root = every.root[..., : max(int(every.rank.max()), 1)]
    is_range = eye(size, root)[0] > 0
    kept = torch.where(is_range, scale[..., :1], scale[..., 1:]) < torch.inf
    rank = ((root != 0) & kept[..., None]).any(-2).sum(-1)
    root = _with_range_first(root) if size > 1 else root

    axes = torch.arange(6, belief.joint_covariance.shape[-1], device=root.device)
    places = [int(step.settings[name]) for name in STATES]
    selector = offsets.select(axes, given["link"][..., None], places).mT.to(root.dtype)
    ends = [given[name][..., None, :] for name in ("anchors", "panels")]

    def likeliest(values: Tensor, direct: Direct | None) -> Tensor:
        squared, weight = dot(values, values), paths.range_weight(information, valid) / scale[..., 0].square()
        log_det = every.log_det
        if direct:
            squared, log_det = direct.weight * squared, log_det - direct.cost
        distance, weight = every.parameters[..., :1], weight[..., None]
        is_longer = is_clearly_longer(distance, weight, distance.mT, weight.mT).any(-1)
        cost = squared + paths.LONGER_PENALTY * is_longer + every.rank * LOG_2PI - log_det
        inside = (rank > 0) & (squared <= squared.new_tensor(chi_square_limits(gate))[rank])
        nearest = torch.where(rank > 0, squared, torch.inf).argmin(-1)
        return torch.where(inside.any(-1), torch.where(inside, cost, torch.inf).argmin(-1), nearest)

    def at(beliefs: Belief, choice: Tensor | None) -> Residuals:
        shifts = (
            matvec(selector, beliefs._extras[..., None, :]) if any(places) else root.new_zeros(offsets.size)
        )
        state = beliefs._pose[..., None, None, :], *ends, shifts[..., None, :]
        values, rows, distance = _whitened(*state, every.parameters, every.kind, root, scale, offsets=offsets)
        range_root, direct = root[..., 0, 0] / scale[..., 0], None
        if "blockage" in given:
            numbers, has_range = given["blockage"][..., None, None, None, :], (range_root > 0).to(root)
            factors = torch.where(scale < torch.inf, scale, 1.0).log()
            log_det = every.log_det - 2 * (has_range * factors[..., 0] + (rank - has_range) * factors[..., 1])
            direct = _as_direct(values, rank.to(root), log_det, range_root, distance, numbers)
        parts = [
            (rows, 2),
            (values, 1),
            *[(part, 0) for part in (rank, range_root, distance, *(direct or ()))],
        ]
        if values.shape[-2] > 1:
            choice = likeliest(values.detach(), direct) if choice is None else choice
            parts = [(take_candidate(part, choice, dims), dims) for part, dims in parts]
        rows, values, ranks, range_root, distance, *factor = (part.squeeze(-1 - dims) for part, dims in parts)
        by_offsets = [(rows[..., 6:, None] * selector[..., None, :, :]).sum(-2)] if any(places) else []
        direct = direct and Direct(factor[0][..., None].expand_as(values), factor[1])
        rows = torch.cat([rows[..., :6], *by_offsets], -1)
        return Residuals(rows, values, ranks, choice, direct, Ranges(range_root, distance))

    return Sensor(at, loss, gate, given["link"])
