"""First poses with their spreads, for the likelihood to choose among."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, sandwich
from torch6d.filters import Belief
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import wrap
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._settings import Settings
from torch6d.recordings._tuning import TUNING


def _turned(yaw: Tensor, up: Tensor | None) -> Tensor:
    """Rotations with these headings, and the tilt at which the world's vertical is ``up`` in the body."""
    x, y, z = yaw.new_tensor([0, 0, 1]) if up is None else up
    angles = torch.broadcast_tensors(yaw, torch.atan2(-x, y.hypot(z)), torch.atan2(y, z))
    return so3.from_euler(torch.stack(angles, -1))


def widening(wait: Tensor) -> Tensor:
    """How much less a pose says of the first step, if it is this far (s) from it."""
    return 1 + 2 * wait.clamp(max=5)


@dataclass(frozen=True)
class Starts:
    pose: Tensor  # [n, 7]
    std: Tensor  # [n, 6], along and about the world's axes
    tilt_is_known: bool = False
    heights: tuple[
        float, ...
    ] = ()  # to try, where the anchors lie near one plane; first that, or the usual one
    is_exact: bool = False  # whether the track keeps to it, and only the covariances take its spread

    @classmethod
    def given(cls, pose: Tensor, settings: Settings, wait: float = 0.0) -> "Starts":
        """The user's pose is at the file's first epoch, which a stream that starts ``wait`` (s) later leaves out."""
        std = pose.new_tensor([settings.initial_std]).repeat_interleave(3, -1) * widening(torch.tensor(wait))
        if settings.planar:
            std[:, 2] = TUNING.held_std
        return cls(pose[None], std, tilt_is_known=True)

    @classmethod
    def with_headings(cls, position: Tensor, std: Tensor, up: Tensor | None) -> "Starts":
        """Each position ``[n, 3]`` at several headings: no single guess is near enough to linearise at."""
        count, tilt = TUNING.headings, TUNING.stream_tilt_std
        yaw = torch.arange(count, dtype=torch.float64) * (2 * math.pi / count)
        pose = se3.assemble(position[:, None], _turned(yaw, up)).flatten(0, 1)
        turn_std = pose.new_tensor([tilt, tilt, math.pi / count]).expand(len(pose), 3)
        return cls(pose, torch.cat([std.repeat_interleave(count, 0), turn_std], -1), up is not None)

    def __len__(self) -> int:
        return len(self.pose)

    def __getitem__(self, index: Any) -> "Starts":
        return replace(self, pose=self.pose[index].reshape(-1, 7), std=self.std[index].reshape(-1, 6))

    def __add__(self, other: "Starts") -> "Starts":
        return replace(self, pose=torch.cat([self.pose, other.pose]), std=torch.cat([self.std, other.std]))

    @property
    def height(self) -> float:
        """Of the first."""
        return float(self.pose[0, 2])

    def at_heights(self, heights: Sequence[float]) -> "Starts":
        """Each at each of them."""
        found = self[torch.arange(len(self)).repeat_interleave(len(heights))]
        found.pose[:, 2] = found.pose.new_tensor(heights).repeat(len(self))
        return found

    def loosened(self, model: Hyperparameters, settings: Settings) -> Belief | None:
        """The first one's loose prior, if that is another."""
        held, loose = (self.priors(model, settings, loose=loose)[0] for loose in (False, True))
        return None if torch.equal(held.covariance, loose.covariance) else loose

    def priors(self, model: Hyperparameters, settings: Settings, *, loose: bool = False) -> Belief:
        """``[n]``, with what the model and the user hold. The ``loose`` ones are for the covariances."""
        pose, std = self.pose.clone(), self.std.clone()
        if self.is_exact and not loose:
            std = std.clamp(max=TUNING.held_std)
        if self.heights and model.level and not loose:  # in the plane, ranges have no slope by the height
            std[(pose[:, 2] - self.heights[0]).abs() < 10 * TUNING.held_std, 2] = TUNING.held_std
        if settings.height is not None:
            pose[:, 2] = settings.height
            std[:, 2] = TUNING.held_std if settings.planar else settings.initial_std[0]
        if model.level and not self.tilt_is_known:
            pose[:, 3:] = _turned(so3.to_euler(pose[:, 3:])[:, 0], None)
        if model.level and (settings.planar or model.motion != "imu"):
            std[:, 3:5] = std[:, 3:5].clamp(max=TUNING.held_std if settings.planar else TUNING.level_std)
        to_body = block_diagonal([so3.matrix(pose[:, 3:]).mT] * 2)
        return Belief(wrap(pose), sandwich(to_body, std.square().diag_embed())).to(settings.device)
