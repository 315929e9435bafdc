"""What the user may fix; whatever is None is chosen from the file."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Options:
    initial_pose: Tensor | None = None  # plain [7]
    initial_std: tuple[float, float] = (0.5, 0.1)  # m, rad
    range_std: float | None = None  # for a pose file, of the position
    angle_std: float | None = None  # rad; for a pose file, of the rotation
    acceleration_std: float | None = None
    turn_std: float | None = None
    planar: bool = False
    clock_bias: bool = False
    gate: float = 0.9999
    loss: str = "cauchy"
    smooth: bool = False
    device: str = "cpu"
