"""Error statistics that add up over chunks of runs, in memory that does not grow with their number."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._engine import batched
from torch6d._evaluation import Errors
from torch6d._linalg import dot, generalized_inverse, matvec
from torch6d.filters import Belief
from torch6d.lie import _se3 as se3
from torch6d.radio._bounds import covariance_or_infinity

# Histograms of the errors' logarithms. The horizontal one is finer, since percentiles are read off it.
_DECADES, _BINS_IN_DECADE, _HORIZONTAL_BINS_IN_DECADE = (-8, 6), 100, 1000
_BINS = [
    (_DECADES[1] - _DECADES[0]) * count for count in (*[_BINS_IN_DECADE] * 2, _HORIZONTAL_BINS_IN_DECADE)
]
LOST_M, LOST_RAD = 1.0, 0.3


class Scores(NamedTuple):
    """What each run and step adds to the statistics."""

    terms: Tensor  # [run, T, 4]: squared position error, squared rotation error, NEES and 1; zeros with no estimate
    bins: Tensor  # [run, T, 3], in the three histograms laid end to end; one past the last for no entry


def _scores(errors: Errors, offset: Tensor | None = None) -> Scores:
    """``offset`` is from the true position to the estimate, and NaN where there is none."""
    terms = torch.stack(torch.broadcast_tensors(*errors[:3], torch.ones_like(errors.nees)), -1)
    horizontal = (
        torch.full_like(errors.nees, torch.nan) if offset is None else dot(offset[..., :2], offset[..., :2])
    )
    bins, first = [], 0
    position, rotation = (torch.where(errors.defined, squared, torch.nan) for squared in errors[:2])
    for squared, count in zip((position, rotation, horizontal), _BINS, strict=True):
        place = (squared.log10() / 2 - _DECADES[0]) * (count // (_DECADES[1] - _DECADES[0]))
        bins.append(torch.where(squared.isnan(), sum(_BINS), first + place.clamp(0, count - 1).floor()))
        first += count
    return Scores(torch.where(errors.defined[..., None], terms, 0.0), torch.stack(bins, -1).long())


@batched(1, 2, 1)
def _score_gaussian(pose: Tensor, covariance: Tensor, truth: Tensor) -> Scores:
    return _scores(Errors.of_gaussian(pose, covariance, truth), pose - truth)


def score_track(track: Belief, truth: Tensor) -> Scores:
    return _score_gaussian(track._pose.to(truth), track.covariance.to(truth), truth)


@batched(1, 2, 1, 0, 0)
def score_snapshot(
    pose: Tensor, information: Tensor, truth: Tensor, observable: Tensor, consistent: Tensor
) -> Scores:
    """Percentiles count the inconsistent poses too, or a snapshot would gain by failing where it is hard."""
    error = se3.local(pose, truth)
    errors = Errors.of_poses(pose, truth, dot(error, matvec(information, error)) / 6, observable & consistent)
    return _scores(errors, torch.where(observable[..., None], pose - truth, torch.nan))


@batched(2)
def score_covariance(covariance: Tensor) -> Scores:
    """Of a bound."""
    return _scores(Errors.of_bound(covariance))


@batched(2)
def score_information(information: Tensor) -> Scores:
    """Of the bound that follows from it."""
    return _scores(Errors.of_bound(covariance_or_infinity(*generalized_inverse(information))))


@dataclass(frozen=True, eq=False)
class Statistics:
    """One estimator's errors over many runs. Steps at which it gave no estimate are left out."""

    _sums: Tensor  # [4, T]: squared position error, squared rotation error, NEES, count
    _histograms: Tensor  # [2, bin], of the errors' logarithms
    _lost: int | Tensor  # a tensor until the totals are fetched from their device
    runs: int
    _horizontal: Tensor | None = None  # [bin]
    _horizontal_runs: int = 0  # totals of version 1 have no such histogram

    @classmethod
    def _of(cls, scores: Scores) -> "Statistics":
        terms, bins = scores.terms, scores.bins.flatten()
        counts = bins.new_zeros(sum(_BINS) + 1).scatter_add_(0, bins, bins.new_ones(1).expand_as(bins))
        lost = (terms[:, -1, 0] > LOST_M**2) | (terms[:, -1, 1] > LOST_RAD**2)
        coarse, horizontal = counts[: 2 * _BINS[0]].view(2, -1), counts[2 * _BINS[0] : -1]
        return cls(terms.sum(0).T, coarse, lost.sum(), len(terms), horizontal, len(terms))

    def _fetched(self) -> "Statistics":
        """On the host, which waits for the device."""
        tensors = {name: value.cpu() for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **{**tensors, "_lost": int(self._lost)})  # type: ignore[arg-type]

    def __add__(self, other: "Statistics") -> "Statistics":
        horizontal = [each._horizontal for each in (self, other) if each._horizontal is not None]
        return Statistics(
            self._sums + other._sums,
            self._histograms + other._histograms,
            self._lost + other._lost,
            self.runs + other.runs,
            sum(horizontal[1:], horizontal[0]) if horizontal else None,
            self._horizontal_runs + other._horizontal_runs,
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
        return int(self._lost) / self.runs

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

    @property
    def horizontal_runs(self) -> int:
        """How many runs the horizontal errors are of: all, unless an earlier release saved some."""
        return self._horizontal_runs

    def horizontal_cdf(self) -> tuple[Tensor, Tensor]:
        """Levels ``[bin]`` (m), and the shares of the errors in the x-y plane below them; NaN for a bound."""
        counts = torch.zeros(_BINS[2]) if self._horizontal is None else self._horizontal
        levels = torch.arange(1, len(counts) + 1, dtype=torch.float64) / _HORIZONTAL_BINS_IN_DECADE
        return 10 ** (levels + _DECADES[0]), counts.cumsum(0).double() / counts.sum()

    def horizontal_percentile_m(self, percent: float) -> float:
        """The error in the x-y plane that this percentage of all steps stay within, to 0.12%; NaN for a bound."""
        if not 0 < percent <= 100:
            raise ValueError(f"percent must be above 0 and at most 100, got {percent!r}")
        levels, shares = self.horizontal_cdf()
        if shares[-1].isnan():
            return math.nan
        return float(levels[torch.searchsorted(shares, percent / 100)]) * 10 ** (
            -0.5 / _HORIZONTAL_BINS_IN_DECADE
        )
