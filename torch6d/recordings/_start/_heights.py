"""What is usual of a device's height, for where the measurements cannot tell it.

Unless the anchors lie below it, z = 0 is taken as the floor.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch6d._linalg import matvec, outer, sandwich
from torch6d._record import replaced
from torch6d.filters import Track
from torch6d.filters._belief import pose_of, state_means
from torch6d.io import Recording
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.recordings._input._columns import as_parameters, heard_anchors, link_numbers
from torch6d.recordings._settings import Settings
from torch6d.recordings._tuning import TUNING


def is_under_floor(height: Tensor, plane: float, std: float = 0.0) -> Tensor:
    return (height < -TUNING.floor_slack - std) & (plane > -TUNING.floor_slack)


def on_usual_side(height: Tensor, plane: float, std: float) -> Tensor:
    """Of the anchors' plane: below it, unless that is under the floor."""
    return torch.where(
        is_under_floor(plane - (height - plane).abs(), plane, std), height > plane, height < plane
    )


def usual_height(anchor: float) -> float:
    """Beside an anchor that is within reach, or else at hand height."""
    return TUNING.hand_height if TUNING.mounted[0] < anchor < TUNING.mounted[1] else anchor


def lone_anchor(recording: Recording) -> Tensor:
    """Its pose ``[7]``."""
    return strip(recording.anchors.pose)[heard_anchors(recording)[0]]


def with_assumed_height(recording: Recording, settings: Settings, has_streams: bool) -> Settings:
    """One link's angles give a ray, on which the height alone places the device. If that were free, any motion model
    would draw the track into the anchor, where it moves least."""
    numbers, measured = link_numbers(recording), recording.values.isfinite().flatten(0, 2).any(0)
    is_ray = len(set(numbers[numbers >= 0].tolist())) == 1 and measured[1:3].all() and not measured[0]
    if not is_ray or has_streams or settings.planar is False or settings.height is not None:
        return settings
    if settings.initial_pose is not None:
        return replace(settings, planar=True)
    anchor, values = lone_anchor(recording), recording.values[:, :, 0].flatten(0, 1)
    rays = so3.rotate(anchor[3:], as_parameters(values[values[:, 1:3].isfinite().all(-1)])[:, 1:4])
    own, side = float(anchor[2]), 1.0 if rays[:, 2].median() > 0 else -1.0
    height = usual_height(own) if (usual_height(own) - own) * side > 0 else own + side * TUNING.usual_rise
    return replace(settings, height=height, planar=True, assumes_height=True)


def mirror_plane(recording: Recording, noise: float) -> float | None:
    """The anchors' height, if ranges of this noise cannot tell a place from its mirror image in it."""
    heights = strip(recording.anchors.pose)[heard_anchors(recording), 2]
    return float(heights.mean()) if heights.std(correction=0) < noise else None


def above_floor(track: Track, plane: float) -> Track:
    """If it goes under the floor, with its poses below this plane mirrored. Else it is the same track."""
    pose = pose_of(track).clone()
    if not is_under_floor(pose[:, 2].quantile(0.05), plane):
        return track
    is_below, up = pose[:, 2, None] < plane, so3.matrix(pose[:, 3:])[:, 2]
    pose[:, 2], normal = plane + (pose[:, 2] - plane).abs(), is_below * up
    mirror = torch.eye(track.joint_covariance.shape[-1]).to(pose).repeat(len(pose), 1, 1)
    mirror[:, :3, :3] -= 2 * outer(normal, normal)
    changes = {}
    if "velocity" in track.states:
        place = track.states["velocity"].stop - 1
        mirror[:, place, place] -= 2 * is_below[:, 0]
        changes["extras"] = matvec(mirror[:, 6:, 6:], torch.cat(list(state_means(track).values()), -1))
    return replaced(track, pose=pose, covariance=sandwich(mirror, track.joint_covariance), **changes)
