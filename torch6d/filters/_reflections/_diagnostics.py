"""What the likeliest hypothesis of each epoch made of its paths."""

import torch
from torch import Tensor

from torch6d._record import pad_right
from torch6d.filters._belief import Diagnostics
from torch6d.filters._reflections._choices import Noted
from torch6d.filters._reflections._wavefronts import DIRECT, KNOWN, SINGLE
from torch6d.filters._sensors._paths import BLOCKED_SIGMAS, UNDERCUT_SIGMAS


def diagnose(noted: Tensor, order: Tensor, log_likelihood: Tensor, restarted: Tensor | None) -> Diagnostics:
    """As ``ChannelUpdate`` lists them; ``noted`` is ``[..., path, number]``, with candidates in ``order``."""
    noted = noted.unflatten(-2, order.shape[-2:])
    places = order.argsort(-1).expand(noted.shape[:-1])
    paths = Noted(*torch.take_along_dim(noted, pad_right(places, 1), -2).unbind(-1))
    is_direct, is_heard = paths.label == DIRECT, paths.label >= 0
    has_direct, reflections = is_direct.any(-1), ((paths.label == KNOWN) | (paths.label == SINGLE)).sum(-1)
    shortest = torch.where(is_heard, paths.excess, torch.inf).amin(-1)
    rejected = is_heard.any(-1) & ~has_direct & (reflections == 0)

    def of_direct(value: Tensor) -> Tensor:
        return torch.where(is_direct, value, 0.0).sum(-1)

    return Diagnostics(
        log_likelihood,
        torch.where(is_heard, paths.nis, 0.0).sum((-2, -1)),
        dof=torch.where(is_heard, paths.dof, 0.0).sum((-2, -1)).detach(),
        choice=torch.where(has_direct, is_direct.byte().argmax(-1), -1),
        rejected=rejected,
        link_nis=of_direct(paths.nis),
        weight=of_direct(paths.weight),
        contradicts=(shortest < -UNDERCUT_SIGMAS) | (rejected & (shortest < BLOCKED_SIGMAS)),
        reflections=reflections,
        label=paths.label.long(),
        wavefront=torch.where(paths.label > DIRECT, paths.slot.long(), -1),
        single_bounce=is_heard & (paths.single > 0),
        **({} if restarted is None else {"restarted": restarted}),
    )
