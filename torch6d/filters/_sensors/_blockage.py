"""A loss for ranges that a blocked path only lengthens."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn

from torch6d._checks import check_choice, checking_values, require, widened
from torch6d._options import Configurable
from torch6d.filters._core._step import Field
from torch6d.radio._blockage import log_densities
from torch6d.radio._robust import LOSSES


def _as_tensor(name: str, value: Tensor | float) -> Tensor:
    if isinstance(value, bool) or not isinstance(value, Tensor | int | float):
        raise TypeError(f"{name} must be a number or a tensor, got {type(value).__name__}")
    found = widened(value) if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
    if checking_values():
        require(name, found.isfinite() & (found >= 0), "must be finite and not negative")
    return found


class Blockage(Configurable):
    """A ``loss`` for ``ChannelUpdate`` and ``SensorUpdate``: a range is direct, or blocked and then too long.

    At a predicted distance ``d``, a path is direct with probability ``(1 − share)·exp(−rate_per_m·d)``, and has the
    stated Gaussian noise. Otherwise it is longer by the size of a Student's t with three degrees of freedom, whose
    median is ``excess_m + excess_per_m·d``. A range counts by the probability that it is direct, which gives the
    diagnostics' ``weight``, and the log-likelihood is the mixture's. So the gate rejects no range for being too long.

    A blocked path's angles point anywhere. So where a path has them, they help to tell, and count as its range does.
    Each number may be a tensor ``[...]``, to give each track its own.

    Args:
        share: of the shortest paths that are blocked.
        excess_m: the median excess of those (m).
        rate_per_m: how many obstacles a path meets in a metre.
        excess_per_m: how the median excess grows with the distance.
        symmetric: the loss on top, as for ranges that are too short: ``"none"``, ``"huber"`` or ``"cauchy"``.
        learnable: whether the four numbers are learned, by factors on them. One that is 0 stays so.
    """

    _OPTIONS: ClassVar = {"symmetric": partial(check_choice, choices=LOSSES)}
    _FIXED = ("share", "excess_m", "rate_per_m", "excess_per_m", "learnable")
    initial: Tensor
    log_scale: Tensor

    def __init__(
        self,
        share: Tensor | float = 0.1,
        excess_m: Tensor | float = 1.0,
        *,
        rate_per_m: Tensor | float = 0.0,
        excess_per_m: Tensor | float = 0.0,
        symmetric: str = "cauchy",
        learnable: bool = False,
    ) -> None:
        super().__init__()
        names = "share", "rate_per_m", "excess_m", "excess_per_m"
        given = list(map(_as_tensor, names, (share, rate_per_m, excess_m, excess_per_m)))
        if checking_values():
            require("share", given[0] < 1, "must be below 1")
        device = next((each.device for each in given if each.device.type != "cpu"), None)
        parts = [each.to(device) for each in (-(-given[0]).log1p(), *given[1:])]
        try:
            numbers = torch.stack(torch.broadcast_tensors(*parts), -1)
        except RuntimeError:
            shapes = ", ".join(f"{name} {list(each.shape)}" for name, each in zip(names, given, strict=True))
            raise ValueError(f"the shapes must broadcast, got {shapes}") from None
        self.symmetric = symmetric
        self.register_buffer("initial", numbers.detach() if learnable else numbers)
        if learnable:
            self.log_scale = nn.Parameter(torch.zeros_like(self.initial))
        else:
            self.register_buffer("log_scale", torch.zeros_like(numbers))

    @property
    def _numbers(self) -> Tensor:
        return self.initial * self.log_scale.exp()

    @property
    def share(self) -> Tensor:
        return -(-self._numbers[..., 0]).expm1()

    @property
    def rate_per_m(self) -> Tensor:
        return self._numbers[..., 1]

    @property
    def excess_m(self) -> Tensor:
        return self._numbers[..., 2]

    @property
    def excess_per_m(self) -> Tensor:
        return self._numbers[..., 3]

    def log_prob(self, error_m: Tensor, std_m: Tensor | float, distance_m: Tensor | float = 0.0) -> Tensor:
        """The log-density (1/m) of ranges that are too long by ``error_m``, for a direct path's noise of ``std_m``."""
        std, distance = (
            torch.as_tensor(each, dtype=error_m.dtype, device=error_m.device) for each in (std_m, distance_m)
        )
        return torch.logaddexp(*log_densities(error_m, std.square(), distance, self._numbers.to(error_m)))


def check_loss(name: str, value: str | Blockage) -> str | Blockage:
    return value if isinstance(value, Blockage) else check_choice(name, value, LOSSES)


def split_loss(loss: str | Blockage, like: Tensor) -> tuple[str, dict[str, Field]]:
    """Its symmetric part, and the fields that a step gains by it."""
    if isinstance(loss, str):
        return loss, {}
    return loss.symmetric, {"blockage": Field(loss._numbers.to(like), 1, False)}
