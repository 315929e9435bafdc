"""Rival first poses, for the likelihood to choose among."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6d._linalg import sandwich
from torch6d.filters import Belief
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import wrap
from torch6d.recordings import _settings as settings
from torch6d.recordings._options import Options

# What the user holds, as height (m) or tilt (rad), is taken as known to this.
HELD_STD = 1e-3
# The tilt (rad) of a device that only seems level.
_LEVEL_STD = 0.02
HEADINGS = 8


def turned(yaw: Tensor, up: Tensor | None) -> Tensor:
    """Rotations with these headings, and the tilt at which the world's vertical is ``up`` in the body."""
    x, y, z = yaw.new_tensor([0, 0, 1]) if up is None else up.cpu()
    angles = torch.broadcast_tensors(yaw, torch.atan2(-x, y.hypot(z)), torch.atan2(y, z))
    return so3.from_euler(torch.stack(angles, -1))


def widening(wait: Tensor) -> Tensor:
    """How much less a pose says of the first step, if it is this far (s) from it."""
    return 1 + 2 * wait.clamp(max=5)


@dataclass(frozen=True)
class Starts:
    pose: Tensor  # [n, 7]
    std: Tensor  # [n, 6], along and about the world's axes
    options: Options
    heights: tuple[float, ...] = ()  # that a row's HEIGHT may pick in place of its start's own
    tilt_is_known: bool = False

    def __len__(self) -> int:
        return len(self.pose)

    def plus(self, pose: Tensor, std: Tensor) -> "Starts":
        return replace(self, pose=torch.cat([self.pose, pose]), std=torch.cat([self.std, std]))

    def poses(self, rows: Tensor) -> Tensor:
        pose, height = (
            self.pose[settings.index_of(rows, settings.START)],
            settings.index_of(rows, settings.HEIGHT),
        )
        z = pose.new_tensor([0, *self.heights])[height].where(height > 0, pose[:, 2])
        if self.options.height is not None:
            z = torch.full_like(z, self.options.height)
        level = (rows[:, settings.LEVEL[0]] == 1) & (not self.tilt_is_known)
        rotation = turned(so3.to_euler(pose[:, 3:])[:, 0], None).where(level[:, None], pose[:, 3:])
        return se3.assemble(torch.cat([pose[:, :2], z[:, None]], -1), rotation)

    def priors(self, rows: Tensor) -> Belief:
        pose, std, options = self.poses(rows), self.std[settings.index_of(rows, settings.START)], self.options
        level, is_given = rows[:, settings.LEVEL[0]] == 1, options.initial_pose is not None
        if options.height is not None or (options.planar and is_given):
            std[:, 2] = HELD_STD if options.planar else options.initial_std[0]
        if options.planar or options.motion != "imu":
            std[level, 3:5] = std[level, 3:5].clamp(max=HELD_STD if options.planar else _LEVEL_STD)
        to_body = so3.matrix(pose[:, 3:]).mT
        covariance = pose.new_zeros(len(pose), 6, 6)
        for axes in (slice(0, 3), slice(3, 6)):
            covariance[:, axes, axes] = sandwich(to_body, std[:, axes].square().diag_embed())
        return Belief(wrap(pose), covariance).to(options.device)


def given_start(options: Options, wait: float = 0.0) -> Starts:
    """The user's pose is at the file's first epoch, which a stream that starts ``wait`` (s) later leaves out."""
    assert options.initial_pose is not None
    pose = options.initial_pose[None]
    std = pose.new_tensor([options.initial_std]).repeat_interleave(3, -1) * widening(torch.tensor(wait))
    return Starts(pose, std, options, tilt_is_known=True)


def given_prior(pose: Tensor, options: Options) -> Belief:
    row = settings.first_guess(options, 1, 1)
    return given_start(replace(options, initial_pose=pose)).priors(row[None])[0]


def with_headings(
    position: Tensor, position_std: Tensor, up: Tensor | None, tilt_std: float
) -> tuple[Tensor, Tensor]:
    """Each position ``[n, 3]`` at several headings: no single guess is near enough to linearise at."""
    yaw = torch.arange(HEADINGS, dtype=torch.float64) * (2 * math.pi / HEADINGS)
    pose = se3.assemble(position[:, None], turned(yaw, up)).flatten(0, 1)
    turn_std = pose.new_tensor([tilt_std, tilt_std, math.pi / HEADINGS]).expand(len(pose), 3)
    return pose, torch.cat([position_std.repeat_interleave(HEADINGS, 0), turn_std], -1)
