"""A covariance that can be learned and stays positive."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch6d._checks import check_real, checking_values, require
from torch6d._linalg import block_matrix, eye, sandwich


def as_std(name: str, std: Tensor | Sequence[float], size: int | None, *, positive: bool = False) -> Tensor:
    std = check_real(name, std if isinstance(std, Tensor) else torch.tensor(std, dtype=torch.float64), size)
    if checking_values():
        if (
            std.ndim == 2
            and len(std) == std.shape[1] > 2
            and torch.allclose(std, std.mT)
            and not (std == std[0]).all()
        ):
            warnings.warn(
                f"{name} looks like a covariance matrix, but is taken as the standard deviations of {len(std)} tracks; "
                "give its diagonal's root, or pass a covariance in an Increment",
                stacklevel=4,
            )
        require(name, std.isfinite() & (std >= 0), "must be finite and not negative")
        if positive:
            require(name, std > 0, "must be positive")
    return std


def integrated_noise(lever: Tensor, change: Tensor) -> Tensor:
    """The covariance of a quantity and its rate, if white noise gives the rate the covariance ``change`` in a step.

    ``lever`` is the quantity's derivative by the rate over that step.
    """
    cross = lever @ change / 2
    return block_matrix([[sandwich(lever, change) / 3, cross], [cross.mT, change]])


class Noise(nn.Module):
    """Standard deviations ``[..., size]``, times ``exp(log_scale)``, which is learned, as may be their correlations."""

    initial_std: Tensor
    log_scale: Tensor

    def __init__(
        self, name: str, std: Tensor | Sequence[float], size: int | None, learnable: bool, full: bool = False
    ) -> None:
        super().__init__()
        if full and not learnable:
            raise ValueError("full=True needs learnable=True")
        std = as_std(name, std, size, positive=learnable)
        self.coupling = nn.Parameter(std.new_zeros(*std.shape, std.shape[-1])) if full else None
        if learnable:
            self.register_buffer("initial_std", std.detach().clone())
            self.log_scale = nn.Parameter(torch.zeros_like(std))
            return
        if isinstance(std, nn.Parameter):
            self.initial_std = std
        else:  # a tensor that needs gradients is kept itself; any other is copied, as loading writes into it
            self.register_buffer("initial_std", std if std.requires_grad else std.clone())
        self.register_buffer("log_scale", torch.zeros_like(std))

    @property
    def std(self) -> Tensor:
        return self.initial_std * self.log_scale.exp()

    @property
    def covariance(self) -> Tensor:
        if self.coupling is None:
            return torch.diag_embed(self.std.square())
        # Unit rows of a triangular matrix are the root of a correlation matrix, so std keeps its meaning.
        rows = self.coupling.tril(-1) + eye(self.coupling.shape[-1], self.coupling)
        root = self.std[..., None] * nn.functional.normalize(rows, dim=-1)
        return root @ root.mT
