"""Errors of poses, in the body frame and along the world's axes."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import diagonal, dot, mahalanobis_squared, sandwich
from torch6d.filters import Belief
from torch6d.filters._belief import pose_of
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3

if TYPE_CHECKING:
    from torch6d._evaluation._truth import Match

_PLANAR_AXES = [0, 1, 5]


class Errors(NamedTuple):
    """Each ``[run, T]``."""

    position_squared: Tensor
    rotation_squared: Tensor
    nees: Tensor  # divided by its degrees of freedom
    defined: Tensor

    @classmethod
    def of_poses(
        cls, estimate: Tensor, truth: Tensor, nees: Tensor, defined: Tensor | None = None
    ) -> "Errors":
        offset, turn = estimate[..., :3] - truth[..., :3], so3.log(se3.between(estimate, truth)[..., 3:])
        defined = torch.ones_like(nees, dtype=torch.bool) if defined is None else defined
        return cls(dot(offset, offset), dot(turn, turn), nees, defined)

    @classmethod
    def of_track(cls, track: Belief, truth: Tensor, *, planar: bool = False) -> "Errors":
        return cls.of_gaussian(pose_of(track), track.covariance, truth, planar=planar)

    @classmethod
    def of_gaussian(
        cls, pose: Tensor, covariance: Tensor, truth: Tensor, *, planar: bool = False
    ) -> "Errors":
        error = se3.local(pose, truth)
        if planar:
            error, covariance = error[..., _PLANAR_AXES], covariance[..., _PLANAR_AXES, :][..., _PLANAR_AXES]
        nees = mahalanobis_squared(covariance, error) / error.shape[-1]
        return cls.of_poses(pose, truth, nees)

    @classmethod
    def of_bound(cls, covariance: Tensor) -> "Errors":
        position, rotation = diagonal(covariance).unflatten(-1, (2, 3)).sum(-1).unbind(-1)
        return cls(position, rotation, torch.ones_like(position), position.isfinite() & rotation.isfinite())


class WorldErrors(NamedTuple):
    """Of the estimate, along and about the world's axes, at the paired epochs."""

    position: Tensor
    rotation: Tensor  # NaN if the truth has positions alone
    position_covariance: Tensor
    rotation_covariance: Tensor

    @classmethod
    def of(cls, track: Belief, match: "Match") -> "WorldErrors":
        paired = track[match.epochs]
        rotation = pose_of(paired)[:, 3:]
        turn = so3.log(so3.compose(rotation, so3.inverse(match.truth[:, 3:])))
        blocks = [
            sandwich(so3.matrix(rotation), paired.covariance[:, axes, axes])
            for axes in (slice(3), slice(3, 6))
        ]
        return cls(
            paired.position - match.truth[:, :3], turn * (1 if match.has_orientation else math.nan), *blocks
        )

    def position_nees(self, axes: slice) -> Tensor:
        error = self.position[:, axes]
        return mahalanobis_squared(self.position_covariance[:, axes, axes], error) / error.shape[-1]

    def rotation_nees(self, axes: slice) -> Tensor:
        error = self.rotation[:, axes]
        return mahalanobis_squared(self.rotation_covariance[:, axes, axes], error) / error.shape[-1]
