"""The Kalman update in a fixed tangent space, which all pose updates share."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import (
    cholesky,
    dot,
    eye,
    log_det,
    log_pseudo_det,
    mahalanobis_squared,
    matvec,
    symmetrize,
    whiten,
)
from torch6d._record import pad_right
from torch6d._rules import LOG_2PI
from torch6d.filters._belief import Diagnostics


class Linear(NamedTuple):
    correction: Tensor  # [..., n]
    covariance: Tensor  # [..., n, n]
    score: Tensor  # [..., 3]: log-likelihood, NIS, degrees of freedom

    @classmethod
    def start(cls, covariance: Tensor) -> "Linear":
        return cls(
            covariance.new_zeros(covariance.shape[-1]), symmetrize(covariance), covariance.new_zeros(3)
        )

    def where(self, condition: Tensor | None, other: "Linear") -> "Linear":
        if condition is None:
            return self
        fields = zip(self, other, (1, 2, 1), strict=True)
        return Linear(*(torch.where(pad_right(condition, dims), a, b) for a, b, dims in fields))

    def diagnostics(self, batch: torch.Size, **more: Tensor) -> Diagnostics:
        log_likelihood, nis, dof = self.score.expand(*batch, 3).unbind(-1)
        return Diagnostics(log_likelihood, nis, dof=dof, **more)


def score(nis: Tensor, log_determinant: Tensor, rank: Tensor) -> Tensor:
    log_likelihood = -(nis + log_determinant + rank * LOG_2PI) / 2
    return torch.stack(torch.broadcast_tensors(log_likelihood, nis, rank), -1)


def absorb_covariance(state: Linear, innovation: Tensor, noise: Tensor) -> Linear:
    factor = cholesky(state.covariance + noise)
    surprise = whiten(factor, (innovation - state.correction)[..., None])[..., 0]
    gain_root = whiten(factor, state.covariance).mT
    # P (P+S)⁻¹ S equals (I−K) P, and does not cancel when S is far below P.
    return Linear(
        state.correction + matvec(gain_root, surprise),
        symmetrize(gain_root @ whiten(factor, noise)),
        state.score + score(dot(surprise, surprise), log_det(factor), noise.new_full((), 6.0)),
    )


def posterior_root(covariance: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    """``W`` with ``WᵀW = (P⁻¹ + Λ)⁻¹``, and ``log det(I + PΛ)``, without inverting either matrix."""
    root = cholesky(covariance)
    factor = cholesky(eye(root.shape[-1], root) + root.mT @ information @ root)
    return whiten(factor, root.mT), log_det(factor)


def absorb_information(state: Linear, innovation: Tensor, information: Tensor) -> Linear:
    root, log_gain = posterior_root(state.covariance, information)
    surprise = innovation - state.correction
    step = matvec(root.mT, matvec(root, matvec(information, surprise)))
    left = surprise - step
    nis = mahalanobis_squared(state.covariance, step) + dot(left, matvec(information, left))
    log_det_information, rank = log_pseudo_det(information)
    gained = score(nis, log_gain - log_det_information, rank)
    return Linear(state.correction + step, root.mT @ root, state.score + gained)
