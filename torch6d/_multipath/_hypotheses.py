"""A weighted set of beliefs, each under its own manoeuvres and labels, kept small by pruning and merging."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6d._linalg import cholesky, eye, log_det, matvec, whiten
from torch6d._multipath._memory import Memory
from torch6d._multipath._state import WAVEFRONT_STATES, State
from torch6d.lie import _so3 as so3

_MOST_IN_VARIANT = 32
# Log-likelihoods: how far a hypothesis may trail the best of its variant, and a variant the best of all.
_HYPOTHESIS_LAG, _VARIANT_LAG = 20.0, 60.0
# Two hypotheses merge if their motion lies within this squared Mahalanobis distance, and is known about as
# well, to this log-determinant. Otherwise near copies would crowd out every real alternative.
_SAME_MEAN, _SAME_SPREAD = 3.0, 4.0


class Hypotheses(NamedTuple):
    """Each ``[n, ...]``."""

    state: State
    memory: Memory
    weight: Tensor  # the log-likelihood of all paths so far, jointly with the hypothesis
    variant: Tensor  # its steady process noise; variants do not compete for room
    parent: Tensor  # its row at the end of the last epoch
    choices: Tensor  # in this epoch: the manoeuvre, then each path's kind and slot
    nis: Tensor  # in this epoch

    def take(self, rows: Tensor) -> "Hypotheses":
        memory = Memory(*(part[rows] for part in self.memory))
        return Hypotheses(self.state.take(rows), memory, *(part[rows] for part in self[2:]))


def survivors(weight: Tensor, variant: Tensor) -> Tensor:
    """The rows that are kept, by variant and then from the likeliest down."""
    weight = weight.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    if weight.max() == -torch.inf:
        raise FloatingPointError("every hypothesis on reflections turned non-finite")
    order = weight.argsort(descending=True, stable=True)
    order = order[variant[order].argsort(stable=True)]
    weight, variant = weight[order], variant[order]
    leader = torch.searchsorted(variant, variant)
    rank = torch.arange(len(order), device=order.device) - leader
    close = (weight > weight[leader] - _HYPOTHESIS_LAG) & (weight[leader] > weight.max() - _VARIANT_LAG)
    return order[close & (rank < _MOST_IN_VARIANT)]


def merged(hypotheses: Hypotheses) -> Hypotheses:
    """The likelier of two alike takes the other's weight. The rows must be in the order of ``survivors``."""
    state, variant, direct = hypotheses.state, hypotheses.variant, hypotheses.memory.has_direct
    size = state.mean.shape[-1] - WAVEFRONT_STATES
    factor = cholesky(state.covariance[:, :size, :size])
    spread = log_det(factor)
    alike = (variant[:, None] == variant) & (direct[:, None] == direct).all(-1)
    alike = (alike & ((spread[:, None] - spread).abs() < _SAME_SPREAD)).triu(1)
    first, second = alike.nonzero().mT
    gap, orientation = state.mean[second, :size] - state.mean[first, :size], state.turned()
    gap[:, 3:6] = so3.log(so3.compose(so3.inverse(orientation[first]), orientation[second]))
    alike[first, second] = matvec(whiten(factor, eye(size, factor))[first], gap).square().sum(-1) < _SAME_MEAN

    weights, kept = hypotheses.weight.cpu().numpy().copy(), np.ones(len(variant), bool)
    for row, others in enumerate(alike.cpu().numpy()):
        if kept[row]:
            weights[row] = np.logaddexp.reduce(weights[others & kept], initial=weights[row])
            kept &= ~others
    rows = torch.from_numpy(np.flatnonzero(kept)).to(variant)
    return hypotheses._replace(weight=torch.from_numpy(weights).to(spread)).take(rows)
