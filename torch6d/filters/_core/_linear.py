"""The Kalman update in a fixed tangent space."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import (
    LOG_2PI,
    cholesky,
    dot,
    eye,
    log_det,
    log_pseudo_det,
    mahalanobis_squared,
    matvec,
    mirror,
    sandwich,
    whiten,
)
from torch6d._record import pad_right
from torch6d.lie import _se3 as se3


class Linear(NamedTuple):
    correction: Tensor  # [..., n]
    covariance: Tensor  # [..., n, n]
    score: Tensor  # [..., 3]: log-likelihood, NIS, degrees of freedom

    def where(self, condition: Tensor, other: "Linear") -> "Linear":
        fields = zip(self, other, (1, 2, 1), strict=True)
        return Linear(*[torch.where(pad_right(condition, dims), a, b) for a, b, dims in fields])

    def scores(self) -> dict[str, Tensor]:
        return {name: self.score[..., i] for i, name in enumerate(("log_likelihood", "nis", "dof"))}


def _score(nis: Tensor, log_determinant: Tensor, rank: Tensor) -> Tensor:
    log_likelihood = -(nis + log_determinant + rank * LOG_2PI) / 2
    return torch.stack(torch.broadcast_tensors(log_likelihood, nis, rank), -1)


def absorb_covariance(state: Linear, innovation: Tensor, noise: Tensor) -> Linear:
    factor = cholesky(state.covariance + noise)
    surprise = whiten(factor, (innovation - state.correction)[..., None])[..., 0]
    gain_root = whiten(factor, state.covariance).mT
    # P (P+S)⁻¹ S equals (I−K) P, and does not cancel when S is far below P.
    return Linear(
        state.correction + matvec(gain_root, surprise),
        mirror(gain_root @ whiten(factor, noise)),
        state.score + _score(dot(surprise, surprise), log_det(factor), noise.new_full((), 6.0)),
    )


def posterior_root(covariance: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    """``W`` with ``WᵀW = (P⁻¹ + Λ)⁻¹``, and ``log det(I + PΛ)``, without inverting either matrix."""
    root = cholesky(covariance)
    factor = cholesky(eye(root.shape[-1], root) + sandwich(root.mT, information))
    return whiten(factor, root.mT), log_det(factor)


def absorb_information(state: Linear, innovation: Tensor, information: Tensor) -> Linear:
    root, log_gain = posterior_root(state.covariance, information)
    surprise = innovation - state.correction
    step = matvec(root.mT, matvec(root, matvec(information, surprise)))
    left = surprise - step
    nis = mahalanobis_squared(state.covariance, step) + dot(left, matvec(information, left))
    log_det_information, rank = log_pseudo_det(information)
    gained = _score(nis, log_gain - log_det_information, rank)
    return Linear(state.correction + step, root.mT @ root, state.score + gained)


def absorb_rows(covariance: Tensor, rows: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For ``values = rows·δ + unit noise``: the correction, its covariance, the NIS and ``log det(I + H·P·Hᵀ)``."""
    root, log_gain = posterior_root(covariance, rows.mT @ rows)
    correction = matvec(root.mT, matvec(root, matvec(rows.mT, values)))
    left = values - matvec(rows, correction)
    return correction, root.mT @ root, mahalanobis_squared(covariance, correction) + dot(left, left), log_gain


def innovation_size(spread: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The NIS and the log-determinant of whitened values whose prediction has this covariance."""
    factor = cholesky(eye(values.shape[-1], values) + spread)
    return whiten(factor, values[..., None]).square().sum((-2, -1)), log_det(factor)


def as_correction(predicted: Tensor, pose: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The correction that leads to a pose, and the covariance that a reset would turn into this one."""
    correction = se3.local(predicted, pose)
    return correction, sandwich(se3.right_jacobian_inverse(correction), covariance)
