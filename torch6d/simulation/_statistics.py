"""Error statistics that add up over chunks of runs, in memory that does not grow with their number."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import diagonal, dot, mahalanobis_squared
from torch6d.filters import Belief
from torch6d.lie import _se3 as se3

_DECADES, _BINS_IN_DECADE = (-8, 6), 100
_PLANAR_AXES = [0, 1, 5]
LOST_M, LOST_RAD = 1.0, 0.3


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
        offset, turn = estimate[..., :3] - truth[..., :3], se3.so3.log(se3.between(estimate, truth)[..., 3:])
        defined = torch.ones_like(nees, dtype=torch.bool) if defined is None else defined
        return cls(dot(offset, offset), dot(turn, turn), nees, defined)

    @classmethod
    def of_track(cls, track: Belief, truth: Tensor, *, planar: bool = False) -> "Errors":
        error, covariance = se3.local(track._pose, truth), track.covariance
        if planar:
            error, covariance = error[..., _PLANAR_AXES], covariance[..., _PLANAR_AXES, :][..., _PLANAR_AXES]
        nees = mahalanobis_squared(covariance, error) / error.shape[-1]
        return cls.of_poses(track._pose, truth, nees)

    @classmethod
    def of_bound(cls, covariance: Tensor) -> "Errors":
        position, rotation = diagonal(covariance).unflatten(-1, (2, 3)).sum(-1).unbind(-1)
        return cls(position, rotation, torch.ones_like(position), position.isfinite() & rotation.isfinite())


@dataclass(frozen=True, eq=False)
class Statistics:
    """One estimator's errors over many runs. Steps at which it gave no estimate are left out."""

    _sums: Tensor  # [4, T]: squared position error, squared rotation error, NEES, count
    _histograms: Tensor  # [2, bin], of the errors' logarithms
    _lost: int
    runs: int

    @classmethod
    def _of(cls, errors: Errors) -> "Statistics":
        values = torch.where(
            errors.defined, torch.stack([*errors[:3], torch.ones_like(errors.nees)]), 0.0
        ).cpu()
        bins = (_DECADES[1] - _DECADES[0]) * _BINS_IN_DECADE
        places = (values[:2, errors.defined.cpu()].log10() / 2 - _DECADES[0]) * _BINS_IN_DECADE
        histograms = [row.clamp(0, bins - 1).long().bincount(minlength=bins) for row in places]
        lost = (values[0, :, -1] > LOST_M**2) | (values[1, :, -1] > LOST_RAD**2)
        return cls(values.sum(1), torch.stack(histograms), int(lost.sum()), len(errors.nees))

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self._sums + other._sums,
            self._histograms + other._histograms,
            self._lost + other._lost,
            self.runs + other.runs,
        )

    def _mean(self, row: int) -> float:
        return float(self._sums[row].sum() / self._sums[3].sum())

    @property
    def position_rmse_m(self) -> float:
        return math.sqrt(self._mean(0))

    @property
    def rotation_rmse_rad(self) -> float:
        return math.sqrt(self._mean(1))

    @property
    def nees(self) -> float:
        """The mean NEES, divided by its degrees of freedom."""
        return self._mean(2)

    @property
    def coverage(self) -> float:
        """The share of steps with an estimate."""
        return float(self._sums[3].mean() / self.runs)

    @property
    def lost(self) -> float:
        """The share of runs that end more than 1 m or 0.3 rad off."""
        return self._lost / self.runs

    def over_time(self) -> Tensor:
        """``[3, T]``: position RMSE (m), rotation RMSE (rad) and NEES; NaN where no run has an estimate."""
        means = self._sums[:3] / self._sums[3]
        return torch.cat([means[:2].sqrt(), means[2:]])

    def cdf(self) -> tuple[Tensor, Tensor]:
        """Error levels ``[bin]``, and the shares ``[2, bin]`` of position and rotation errors below them."""
        levels = torch.arange(1, self._histograms.shape[1] + 1, dtype=torch.float64) / _BINS_IN_DECADE
        return 10 ** (levels + _DECADES[0]), self._histograms.cumsum(1) / self._histograms.sum(
            1, keepdim=True
        )
