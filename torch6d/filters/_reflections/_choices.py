"""Which label a path takes, and what that leaves in the memory and the report."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch6d._linalg import diagonal, dot
from torch6d._record import pad_right
from torch6d.filters._reflections import _labels as labels
from torch6d.filters._reflections._labels import Fit, Path, Trial
from torch6d.filters._reflections._memory import (
    Counts,
    Slot,
    packed,
)
from torch6d.filters._reflections._wavefronts import DIRECT, KNOWN, SINGLE, SIZE, Ends


class Noted(NamedTuple):
    """Of each path, in the report ``paths``. A masked one's label is −1."""

    label: Tensor
    slot: Tensor
    single: Tensor
    nis: Tensor
    dof: Tensor
    weight: Tensor
    log_density: Tensor
    excess: Tensor


class Choice(NamedTuple):
    preference: Tensor
    score: Tensor
    trial: Trial
    fit: Fit


def drift_variances(wavefront: Tensor, drift: Tensor, moved: Tensor) -> Tensor:
    shares = torch.cat([torch.ones_like(wavefront[..., :3]), wavefront[..., 3:]], -1)
    return moved[..., None] * (drift * shares).square()


def where(condition: Tensor, new: Any, old: Any) -> Any:
    """For records whose fields have the condition's batch shape."""
    return pytree.tree_map(
        lambda a, b: torch.where(pad_right(condition, a.ndim - condition.ndim), a, b), new, old
    )


def choice_of(trial: Trial, fit: Fit, odds: Tensor, penalty: Tensor) -> Choice:
    score = fit.log_density + odds
    choice = Choice((score - penalty).detach(), score, trial, fit)
    return pytree.tree_map(
        lambda part, dims: part.expand((*score.shape, *part.shape[part.ndim - dims :])), choice, _EVENT_DIMS
    )


_EVENT_DIMS = Choice(0, 0, Trial(0, 0, 1, 1, 1, 1, 0, 0), Fit(0, 0, 0, 0, 1))  # type: ignore[arg-type]


def _better(best: Choice, new: Choice) -> Choice:
    return where(new.preference > best.preference, new, best)


def first_choice(path: Path, trials: Any, fits: Any, odds: Tensor, penalties: Tensor) -> Choice:
    direct, single, other = (
        choice_of(trial, fit, odds[..., label], penalties[..., label])
        for trial, fit, label in zip(trials, (*fits, labels.even_fit(path, fits[0])), (0, 2, 3), strict=True)
    )
    return _better(_better(other, single), direct)


def range_spread(local: labels.Local, ends: Ends, pose: Tensor) -> Tensor:
    """The link's range offset, and roughly the variance that the device adds to a length."""
    variances, lever = diagonal(local.covariance), dot(ends.panel[..., :3], ends.panel[..., :3])
    variance = variances[..., :3].sum(-1) + lever * variances[..., 3:6].sum(-1) + variances[..., 6 + SIZE]
    return torch.stack([local.means[..., SIZE], variance], -1)


def labelled(slot: Slot, number: Tensor, link: Tensor, path: Path, event: Tensor, trial: Trial) -> Tensor:
    is_new, is_own = trial.label >= SINGLE, (trial.slot == number) & (trial.label > DIRECT)
    one = torch.ones_like(slot.hits)
    new = Slot(
        torch.where(is_new[..., None], trial.origin, slot.origin),
        event[..., :3],
        path.parameters[..., 1:4],
        link * one,
        torch.where(is_new, one, slot.hits + 1),
        one,
        one,
        torch.where(is_new, (trial.label == SINGLE) * one, slot.single),
    )
    return torch.where(is_own[..., None], packed(new), packed(slot))


def counted(counts: Counts, label: Tensor, hits: Tensor) -> Tensor:
    new, single, confirmed = label >= SINGLE, label == SINGLE, (label == KNOWN) & (hits == 1)
    return packed(
        counts._replace(
            new=counts.new + new, single=counts.single + single, confirmed=counts.confirmed + confirmed
        )
    )


def noted_of(path: Path, best: Choice, single: Tensor, excess: Tensor) -> Tensor:
    label, fit = best.trial.label, best.fit
    is_single = torch.where(label == KNOWN, single, (label == SINGLE).to(single.dtype))
    dof = labels.degrees_of_freedom(path, label)
    return torch.stack(
        torch.broadcast_tensors(
            *Noted(label, best.trial.slot, is_single, fit.nis, dof, fit.weight, fit.log_density, excess)
        ),
        -1,
    )
