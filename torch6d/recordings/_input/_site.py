"""What belongs to a site and its devices: corrections to the listed geometry, and biases of the measurements."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d.io import FileError, NamedPoses, Recording
from torch6d.io._checkpoint import SITE_VERSION
from torch6d.io._names import listed
from torch6d.io._text import PathLike
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings._input._columns import ends_of, expected_values
from torch6d.recordings._tuning import TUNING

# Harmonics of the bearing at each end. A device turns and shows all its sides; an anchor sees a sector.
ANCHOR_HARMONICS, PANEL_HARMONICS = 1, 4


class Noise(NamedTuple):
    """Of ranges (m) or of angles (rad), once calibrated."""

    std: float = 0.0
    correlated_std: float = 0.0
    time: float = 0.0  # (s) for which that part lasts


def shapes(anchors: int, panels: int) -> dict[str, tuple[int, ...]]:
    """A pattern holds each harmonic's cosine and sine, for the range and then for the azimuth at that end."""
    return {
        "anchor_shift": (anchors, 3),  # in the world
        "anchor_turn": (anchors, 3),
        "panel_shift": (panels, 3),  # in the body
        "panel_turn": (panels, 3),
        "range_offset": (1,),
        "range_scale": (1,),
        "anchor_offset": (anchors,),
        "panel_offset": (panels,),
        "anchor_pattern": (anchors, 2, 2 * ANCHOR_HARMONICS),
        "panel_pattern": (panels, 2, 2 * PANEL_HARMONICS),
        "imu_turn": (3,),  # from the IMU's frame to the body's
        "imu_lag": (1,),  # by which its stamps are late
    }


def harmonics(bearing: Tensor, count: int) -> Tensor:
    angles = bearing[..., None] * torch.arange(1, count + 1)
    return torch.cat([angles.cos(), angles.sin()], -1)


def _moved(poses: Tensor, shift: Tensor, turn: Tensor) -> Tensor:
    return se3.assemble(poses[:, :3] + shift, so3.compose(so3.exp(turn), poses[:, 3:]))


@dataclass(frozen=True)
class Site:
    """``values`` are in SI units, by the names of ``shapes``."""

    anchors: NamedPoses  # as listed
    panels: NamedPoses
    values: dict[str, Tensor]
    noise: tuple[Noise, Noise] = Noise(), Noise()
    height: float | None = None  # of a device that keeps it

    @classmethod
    def as_listed(cls, anchors: NamedPoses, panels: NamedPoses) -> "Site":
        sizes = shapes(len(anchors.names), len(panels.names))
        return cls(anchors, panels, {name: torch.zeros(size).double() for name, size in sizes.items()})

    @property
    def anchor_poses(self) -> Tensor:
        return _moved(strip(self.anchors.pose), self.values["anchor_shift"], self.values["anchor_turn"])

    @property
    def panel_poses(self) -> Tensor:
        return _moved(strip(self.panels.pose), self.values["panel_shift"], self.values["panel_turn"])

    @property
    def corrected_anchors(self) -> NamedPoses:
        has_yaw = self.anchors.has_yaw or bool(self.values["anchor_turn"].any())
        return replace(self.anchors, pose=wrap(self.anchor_poses), has_yaw=has_yaw)

    @property
    def has_patterns(self) -> bool:
        return bool(self.values["anchor_pattern"].any() or self.values["panel_pattern"].any())

    def placed(self, recording: Recording) -> Recording:
        """With the corrected anchors and panels."""
        panels = replace(self.panels, pose=wrap(self.panel_poses))
        return replace(recording, anchors=self.corrected_anchors, panels=panels)

    def bearings(self, recording: Recording, pose: Tensor) -> Tensor:
        """The azimuths ``[T, link, 2]`` at the anchor and at the panel, for the device's poses ``[T, 7]``."""
        return expected_values(pose[:, None], *ends_of(self.placed(recording)))[..., 1::2]

    def corrected(self, recording: Recording, bearings: Tensor | None = None) -> Recording:
        """Placed, and with its values less their biases; without ``bearings``, less those that need none."""
        own, anchor, panel = self.values, recording.anchor, recording.panel
        biases = torch.zeros(*anchor.shape, 5, dtype=torch.float64)
        biases[..., 0] = own["range_offset"] + own["anchor_offset"][anchor] + own["panel_offset"][panel]
        for end, (name, index) in enumerate((("anchor_pattern", anchor), ("panel_pattern", panel))):
            if bearings is not None and own[name].any():
                waves = harmonics(bearings[..., end], own[name].shape[-1] // 2)
                biases[..., [0, 1 + 2 * end]] += (own[name][index] * waves[..., None, :]).sum(-1)
        stretch = 1 + own["range_scale"] * torch.eye(5, dtype=torch.float64)[0]
        return self.placed(recording).with_values((recording.values - biases[..., None, :]) / stretch)

    def corrected_streams(self, streams: dict[str, Any]) -> dict[str, Any]:
        if "imu" not in streams:
            return streams
        turn, lag = so3.matrix(so3.exp(self.values["imu_turn"])), round(float(self.values["imu_lag"]) * 1e9)
        imu = streams["imu"]
        return streams | {
            "imu": replace(imu, time_ns=imu.time_ns - lag, gyro=imu.gyro @ turn.mT, accel=imu.accel @ turn.mT)
        }

    def record(self) -> dict[str, Any]:
        ends = {
            kind: {"names": list(poses.names), "poses": strip(poses.pose).clone()}
            for kind, poses in (("anchor", self.anchors), ("panel", self.panels))
        }
        values = {name: value.detach().clone() for name, value in self.values.items()}
        noise = [list(part) for part in self.noise]
        return {"version": SITE_VERSION, **ends, "values": values, "noise": noise, "height": self.height}


def _places(
    path: PathLike, kind: str, given: NamedPoses, names: list[str], known: list[Tensor]
) -> tuple[Tensor, bool]:
    """Each given one's index in the checkpoint, and whether they are given as corrected already."""
    if unknown := [name for name in given.names if name not in names]:
        raise FileError(path, f"calibrates the {kind}s {listed(names)}, and not {listed(unknown)}")
    index, poses = torch.tensor([names.index(name) for name in given.names]), strip(given.pose)
    gaps = []
    for candidate in known:
        gap = se3.local(candidate[index], poses).norm(dim=-1)
        if given.origin is not None:  # which lies below the first anchor, and moves with it
            shifted = torch.cat([poses[:, :3] - poses[0, :3] + candidate[index[0], :3], poses[:, 3:]], -1)
            gap = se3.local(candidate[index], shifted).norm(dim=-1)
        if gap.max() < TUNING.same_pose:
            return index, candidate is known[1]
        gaps.append(gap)
    gap = min(gaps, key=lambda each: int((each >= TUNING.same_pose).sum()))
    moved = [name for name, far in zip(given.names, (gap >= TUNING.same_pose).tolist(), strict=True) if far]
    raise FileError(
        path,
        f"was calibrated with other poses of the {kind}s {listed(moved)}; give the files that it was made "
        f"with, or those that it wrote",
    )


def site_from(path: PathLike, record: dict[str, Any], anchors: NamedPoses, panels: NamedPoses) -> Site:
    """A checkpoint's site, for anchors and panels that are some of its own, as listed or as corrected."""
    try:
        ends = [
            NamedPoses(tuple(record[kind]["names"]), wrap(record[kind]["poses"]))
            for kind in ("anchor", "panel")
        ]
        sizes = shapes(len(ends[0].names), len(ends[1].names))
        values = {name: record["values"][name].double().reshape(size) for name, size in sizes.items()}
        height = record["height"] and float(record["height"])
        ranges, angles = (Noise(*map(float, part)) for part in record["noise"])
        stored = Site(ends[0], ends[1], values, (ranges, angles), height)
        corrected = stored.anchor_poses, stored.panel_poses
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise FileError(path, f"holds a site that cannot be rebuilt: {error}") from None
    if not all(part.isfinite().all() for part in (*values.values(), *corrected)) or not math.isfinite(
        sum(ranges + angles)
    ):
        raise FileError(path, "holds values that are not finite")
    for kind, given, end, poses in zip(("anchor", "panel"), (anchors, panels), ends, corrected, strict=True):
        index, is_corrected = _places(path, kind, given, list(end.names), [strip(end.pose), poses])
        for name in [name for name in values if name.startswith(kind)]:
            values[name] = values[name][index] * (not (is_corrected and name.endswith(("_shift", "_turn"))))
    return replace(stored, anchors=anchors, panels=panels)
