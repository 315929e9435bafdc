"""Azimuth offsets on a single link. They turn the whole scene, so that nothing but the first pose can show them.

As biases of the measurements, a filter would seem to learn them from its own linearisation errors. So the track is
found in the frames that the arrays measure in, with the offsets as a state that only the prior speaks of, and is then
turned back.
"""

import torch
from torch import Tensor

from torch6d._linalg import block_matrix, cross, eye, matvec, sandwich
from torch6d._record import replaced
from torch6d.filters import Belief, Track
from torch6d.filters._belief import pose_of
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.recordings._tuning import TUNING

STATE = "azimuth_offsets"  # at the anchor and at the device


def _slopes(pose: Tensor, anchor: Tensor) -> Tensor:
    """``[..., 6, 2]``: by how much each offset moves the pose that the arrays see."""
    to_body, up = so3.matrix(pose[..., 3:]).mT, eye(3, pose)[2]
    vertical = to_body[..., 2]
    by_anchor = torch.cat([matvec(to_body, cross(up, pose[..., :3] - anchor)), vertical], -1)
    return torch.stack([by_anchor, torch.cat([0 * vertical, -up.expand_as(vertical)], -1)], -1)


def _coupled(belief: Belief, slopes: Tensor) -> Tensor:
    """The joint covariance after the pose has moved by ``slopes`` times the offsets."""
    axes = eye(belief.joint_covariance.shape[-1], slopes)
    transform = axes + block_matrix([[slopes], [0 * axes[6:, :2]]]) @ axes[belief.states[STATE]]
    return sandwich(transform, belief.joint_covariance)


def as_measured(prior: Belief, anchor: Tensor, at_device: bool) -> Belief:
    std = prior.covariance.new_tensor([TUNING.array_offset, TUNING.array_offset if at_device else 1e-6])
    prior = prior.with_state(STATE, 0 * std, std.square().diag())
    return replaced(prior, covariance=_coupled(prior, _slopes(pose_of(prior), anchor)))


def true_poses(belief: Belief, anchor: Tensor) -> Tensor:
    if STATE not in belief.states:
        return pose_of(belief)
    about_anchor, about_device = so3.exp(belief.state(STATE)[..., None] * eye(3, anchor)[2]).unbind(-2)
    back, pose = so3.inverse(about_anchor), pose_of(belief)
    rotation = so3.compose(so3.compose(back, pose[..., 3:]), about_device)
    return se3.assemble(anchor + so3.rotate(back, pose[..., :3] - anchor), rotation)


def turned_back(track: Track, anchor: Tensor) -> Track:
    if STATE not in track.states:
        return track
    covariance = _coupled(track, -_slopes(pose_of(track), anchor))
    return replaced(track, pose=true_poses(track, anchor), covariance=covariance)
