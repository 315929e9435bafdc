"""Where the anchors stand and the panels sit."""

import pypose as pp
import torch
from torch import Tensor, nn

from torch6d._checks import checking_values
from torch6d.lie import Poses
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import unwrap, wrap
from torch6d.radio._measurement import ChannelMeasurement


def _held(name: str, poses: pp.LieTensor | Poses) -> Poses:
    held = poses if isinstance(poses, Poses) else Poses(poses, name=name)
    if held.initial.ndim != 2 or len(held.initial) == 0:
        hint = "; ChannelMeasurement.with_anchors takes those of each track or step" * (held.initial.ndim > 2)
        raise ValueError(f"{name} must have shape [n, 7], got {list(held.initial.shape)}{hint}")
    return held


class Layout(nn.Module):
    def __init__(self, anchor_poses: pp.LieTensor | Poses, panel_poses: pp.LieTensor | Poses | None) -> None:
        super().__init__()
        self.anchor_poses = _held("anchor_poses", anchor_poses)
        like = self.anchor_poses.initial
        at_origin = wrap(torch.eye(7, dtype=like.dtype, device=like.device)[6:])
        self.panel_poses = _held("panel_poses", at_origin if panel_poses is None else panel_poses)
        self.anchors, self.panels = len(like), len(self.panel_poses.initial)

    @property
    def links(self) -> int:
        return self.anchors * self.panels

    def link_index(self, measurement: ChannelMeasurement) -> Tensor:
        """``[..., link]``: each measured link's place among all pairs of anchor and panel."""
        return measurement.anchor * self.panels + measurement.panel

    def check(self, name: str, measurement: object, *, values: bool = True) -> None:
        if not isinstance(measurement, ChannelMeasurement):
            raise TypeError(f"{name} must be a torch6d.ChannelMeasurement, got {type(measurement).__name__}")
        if values and checking_values():
            measurement._validate_indices(name, self.anchors, self.panels)

    def by_pair(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each pair of anchor and panel: the two poses ``[anchor, panel, 7]``, and its ``link_index``."""
        poses = torch.broadcast_tensors(
            self.anchor_poses._plain(like)[:, None], self.panel_poses._plain(like)
        )
        return (
            poses[0],
            poses[1],
            torch.arange(self.links, device=like.device).view(self.anchors, self.panels),
        )

    def look_up(self, anchor: Tensor, panel: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """The poses ``[..., link, 7]`` of each link's anchor and panel. A masked link may name any."""
        anchors = self.anchor_poses._plain(like)[anchor.clamp(0, self.anchors - 1)]
        return anchors, self.panel_poses._plain(like)[panel.clamp(0, self.panels - 1)]

    def ends(self, measurement: ChannelMeasurement) -> tuple[Tensor, Tensor]:
        anchors, panels = self.look_up(measurement.anchor, measurement.panel, measurement.parameters)
        if (own := measurement._fields.get("anchor_pose")) is not None:
            anchors = se3.normalize(
                torch.where(measurement.valid.any(-1, keepdim=True), unwrap(own), anchors)
            )
        return anchors, panels
