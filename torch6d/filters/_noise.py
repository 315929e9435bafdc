"""A covariance that can be learned and stays positive."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch6d._checks import check_real, checking_values, require


def as_std(name: str, std: Tensor | Sequence[float], size: int | None, *, positive: bool = False) -> Tensor:
    std = check_real(name, std if isinstance(std, Tensor) else torch.tensor(std, dtype=torch.float64), size)
    if checking_values():
        require(name, std.isfinite() & (std >= 0), "must be finite and not negative")
        if positive:
            require(name, std > 0, "must be positive")
    return std


class Noise(nn.Module):
    """Standard deviations ``[..., size]``, times ``exp(log_scale)``, which is what gets learned."""

    initial_std: Tensor
    log_scale: Tensor

    def __init__(self, name: str, std: Tensor | Sequence[float], size: int | None, learnable: bool) -> None:
        super().__init__()
        std = as_std(name, std, size, positive=learnable)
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
        return torch.diag_embed(self.std.square())
