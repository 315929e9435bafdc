"""Poses that an ordinary optimiser can learn."""

import pypose as pp
import torch
from torch import Tensor, nn

from torch6d._checks import require_pose
from torch6d._options import Configurable
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import check_pose, unwrap, wrap


class Poses(Configurable):
    """Holds poses as ``initial · Exp(offset)``; calling it gives them. Only plain tensors enter its state."""

    _FIXED = ("learnable", "poses")
    initial: Tensor
    offset: Tensor

    def __init__(self, poses: pp.LieTensor, *, learnable: bool = False, name: str = "poses") -> None:
        super().__init__()
        values = check_pose(name, poses)
        require_pose(name, values)
        # A LieTensor that needs gradients stays the caller's, and is read afresh at each use.
        self._live = (poses,) if values.requires_grad and not learnable else ()
        self.register_buffer("initial", values.detach().clone())
        offset = torch.zeros_like(values[..., :6])
        if learnable:
            self.offset = nn.Parameter(offset)
        else:
            self.register_buffer("offset", offset)

    def _plain(self, like: Tensor) -> Tensor:
        initial = unwrap(self._live[0]) if self._live else self.initial
        return se3.retract(se3.normalize(initial), self.offset).to(like)

    def forward(self) -> pp.LieTensor:
        return wrap(self._plain(self.initial))
