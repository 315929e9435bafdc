"""A weighted set of beliefs, each under its own manoeuvres and labels, kept small by merging."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torch6d._linalg import join, outer
from torch6d._record import Record, pad_right
from torch6d.filters._belief import Belief, corrected_in, transform_pose_block
from torch6d.filters._core._charts import SHIFT_AND_TURN

# The log-likelihood by which a hypothesis may trail the best.
_MOST_LAG = 20.0
# Two hypotheses merge if their motion lies within this squared Mahalanobis distance, and is known about as
# well, to this log-determinant. Otherwise near copies would crowd out every real alternative.
_SAME_MEAN, _SAME_SPREAD = 3.0, 4.0


class Hypotheses(Record):
    """A belief carries them from one call of ``Tracker.step`` to the next. They are a last dimension of ``[n]``."""

    _EVENT_DIMS: ClassVar = {
        **{"pose": 2, "extras": 2, "covariance": 3, "memory": 2, "weight": 1},
        **{"time": 0, "epoch": 0},
        "missed": 1,  # the steps without a direct path, and those of them with a path shorter than it
    }

    @classmethod
    def of(cls, beliefs: Belief) -> "Hypotheses":
        """From equally likely beliefs ``[..., n]`` with wavefronts."""
        beliefs = beliefs._expand(beliefs.batch_shape)
        weight = beliefs._pose[..., 0].detach() * 0 - np.log(beliefs.batch_shape[-1])
        zero = weight.new_zeros(())
        fields = {name: beliefs._plain_fields()[name] for name in ("pose", "extras", "covariance", "memory")}
        return cls._build(
            fields | {"weight": weight, "time": zero, "missed": zero.expand(2), "epoch": zero.long()}
        )

    @property
    def time(self) -> Tensor:
        return self._fields["time"]


def merge_targets(
    distance: np.ndarray, spread: np.ndarray, weight: np.ndarray, directs: np.ndarray
) -> np.ndarray:
    """``[track, n]``: the likeliest one that each is alike to, perhaps itself; −1 for those that trail too far.

    Args:
        distance, spread: from ``Likeness``.
        directs: ``[track, n]``, equal for those that have taken the same paths as direct.
    """
    is_alive, count = weight > weight.max(-1, keepdims=True) - _MOST_LAG, weight.shape[1]
    rank = (-weight).argsort(-1, kind="stable").argsort(-1)
    alike = (distance < _SAME_MEAN) & (np.abs(spread[:, :, None] - spread[:, None]) < _SAME_SPREAD)
    alike &= (directs[:, :, None] == directs[:, None]) & (rank[:, :, None] < rank[:, None])
    kept, before = is_alive, None
    while before is None or (kept != before).any():  # only one that stays can take another in
        before, takes = kept, alike & kept[:, :, None]
        kept = is_alive & ~takes.any(1)
    target = np.where(takes, rank[:, :, None], count).argmin(1)
    return np.where(kept, np.arange(count), np.where(is_alive, target, -1))


def mixture(beliefs: Belief, weight: Tensor) -> Belief:
    """The mean and covariance over the last batch dimension, for weights that are logarithms."""
    share, best = weight.softmax(-1), weight.argmax(-1, keepdim=True)
    beliefs = beliefs._expand(weight.shape)
    centre = beliefs._map(lambda value, dims: torch.take_along_dim(value, pad_right(best, dims), -1 - dims))
    beliefs = beliefs._where(share > 0, centre)
    twist, slope = SHIFT_AND_TURN.error_to(centre._pose, beliefs._pose)
    errors = join([twist, beliefs._extras - centre._extras], -1, 1)
    mean = (share[..., None] * errors).sum(-2)
    spread = transform_pose_block(slope, beliefs.joint_covariance) + outer(*[errors - mean[..., None, :]] * 2)
    return corrected_in(SHIFT_AND_TURN, centre[..., 0], mean, (pad_right(share, 2) * spread).sum(-3))
