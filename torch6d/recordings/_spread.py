"""What a filter's own covariance leaves out: rival tracks that fit as well, and axes that nothing measures."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._linalg import diagonal, mahalanobis_squared, outer
from torch6d.filters import Track
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.recordings import _settings as settings
from torch6d.recordings._device import Device
from torch6d.recordings._running import Inputs, run
from torch6d.recordings._selection import Chosen

_LEAST_WEIGHT, _MOST_RIVALS = 0.02, 15
# Of an angle that may be anything (rad²).
_UNKNOWN_VARIANCE = math.pi**2 / 3


def deviations(reference: Tensor, poses: Tensor) -> Tensor:
    """``[..., 6]`` in the reference's frame. Unlike the logarithm, a large turn does not bend the translation."""
    back = so3.inverse(reference[..., 3:])
    parts = so3.rotate(back, poses[..., :3] - reference[..., :3]), so3.log(so3.compose(back, poses[..., 3:]))
    return torch.cat(parts, -1).nan_to_num()


def second_moment(deviation: Tensor) -> Tensor:
    return torch.einsum("nti,ntj->tij", deviation, deviation)


class Rivalry(NamedTuple):
    spread: Tensor  # [T, 6, 6]
    horizontal: (
        float  # how far off (m) the farthest rival lies, if that is beyond the track's own uncertainty
    )
    mirrored_height: float | None


def rivalry(chosen: Chosen, time_ns: Tensor) -> Rivalry:
    """The rivals that do not merge with the track, each by its weight."""
    device, count = chosen.searched, min(int((chosen.weights > _LEAST_WEIGHT).sum()), _MOST_RIVALS)
    if count <= 1:
        return Rivalry(torch.zeros(len(time_ns), 6, 6, dtype=torch.float64), 0.0, None)
    weights, order = chosen.weights.topk(count)
    rows, steps = torch.cat([chosen.row[None], chosen.rivals[order]]), device.steps
    inputs = Inputs(device.measurement(chosen.row), steps.increments, steps.dt)
    with unchecked():
        tracks = (
            run(device.tracker(chosen.row), chosen.starts.priors(rows), inputs)
            .track[:, steps.is_epoch]
            .to("cpu")
        )
    own, apart = tracks[0], deviations(tracks._pose[0], tracks._pose[1:])
    weights = weights * (mahalanobis_squared(own.covariance, apart).median(-1).values > 2)
    spread = second_moment(apart * weights.sqrt()[:, None, None]) / (1 + weights.sum())
    offset = tracks.position[1:] - own.position
    horizontal = offset[..., :2].norm(dim=-1).median(-1).values * (weights > 0.05)
    limit = 4 * diagonal(own.covariance)[:, :3].topk(2, largest=False).values.sum(-1).sqrt().median()
    heights, plane = tracks.position[..., 2].median(-1).values, (chosen.starts.heights or [math.inf])[0]
    is_mirrored = heights[0] < plane - 1e-3 and bool(((heights[1:] > plane) & (weights > 0.05)).any())
    nearest = torch.searchsorted(device.recording.time_ns, time_ns).clamp(max=len(spread) - 1)
    # Ranges hardly move with a level track's height, so those rivals lie straight above and below.
    aside = horizontal.where(horizontal > offset[..., 2].abs().median(-1).values / 2, 0.0).max()
    return Rivalry(
        spread[nearest],
        float(aside * (aside > limit)),
        float(2 * plane - heights[0]) if is_mirrored else None,
    )


def unmeasured_axes(device: Device, row: Tensor, track: Track) -> Tensor:
    """``[T, 6, 6]``. A filter learns nothing of them but what its motion model pretends."""
    survey, recording, pose = device.survey, device.recording, track._pose
    spread, axes = pose.new_zeros(len(pose), 6, 6), torch.eye(3, dtype=pose.dtype)
    if device.stream is not None:
        return spread
    if not survey.sees_orientation:
        up, lever = so3.matrix(pose[:, 3:])[:, 2], strip(recording.panels.pose)[recording._panel[0, 0], :3]
        spread[:, 3:, 3:] = _UNKNOWN_VARIANCE * (outer(up, up) if device.options.planar else axes)
        spread[:, :3, :3] = lever.square().sum() * axes
    elif survey.links == 1 and not settings.is_on(row, settings.LEVEL):
        sight = strip(recording.anchors.pose)[recording._anchor.max(), :3] - pose[:, :3]
        sight = so3.rotate(so3.inverse(pose[:, 3:]), so3.normalize(sight))
        spread[:, 3:, 3:] = _UNKNOWN_VARIANCE * outer(sight, sight)
    return spread
