"""Position fixes as the model takes them, and their epochs among those of the paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6d.io import FileError, Recording
from torch6d.io._fixes import read_fixes
from torch6d.io._text import PathLike
from torch6d.io._times import format_span
from torch6d.lie._boundary import strip
from torch6d.recordings._input._summary import white_noise
from torch6d.recordings._tuning import TUNING


@dataclass(frozen=True)
class FixStream:
    time_ns: Tensor  # [F]
    position: Tensor  # [F, 3] (m); z is NaN where there is no height
    shape: Tensor  # [F, 3], each one's standard deviations ÷ the accuracy
    accuracy: float  # (m) of a typical fix, on a horizontal axis; its scatter, if none is stated
    is_stated: bool
    scatter: float  # (m) from one fix to the next
    lever_arm: tuple[float, ...]  # (m) the antenna's place on the body

    @property
    def has_heights(self) -> bool:
        return bool(self.position[:, 2].isfinite().any())

    def at(self, time_ns: Tensor) -> tuple[Tensor, Tensor]:
        """``position`` and ``shape`` ``[T, 3]`` at these epochs. The first is NaN where there is no fix."""
        row = torch.searchsorted(self.time_ns, time_ns).clamp(max=len(self.time_ns) - 1)
        return self.position[row].where((self.time_ns[row] == time_ns)[:, None], torch.nan), self.shape[row]

    def latest(self, time_ns: Tensor) -> Tensor:
        """The time of the last fix up to each of these; before any, the first of these."""
        row = torch.searchsorted(self.time_ns, time_ns, right=True) - 1
        return self.time_ns[row].where(row >= 0, time_ns[0])

    @property
    def climbs(self) -> bool:
        """Whether their heights spread far more than their errors."""
        low, high = self.position[:, 2].nanquantile(self.position.new_tensor([0.16, 0.84]))
        return bool((high - low) / 2 > TUNING.notable_fix * self.accuracy * self.shape[:, 2].median())


def _check_near(path: PathLike, time_ns: Tensor, position: Tensor, paths: Recording) -> None:
    """Another clock or a map's grid puts the fixes beyond anything that a track could bridge."""
    if max(time_ns[0] - paths.time_ns[-1], paths.time_ns[0] - time_ns[-1]) > TUNING.farthest_fix[0] * 1e9:
        own, theirs = format_span(time_ns), format_span(paths.time_ns)
        raise FileError(path, f"runs from {own} s, far from the paths' {theirs} s; put both on one clock")
    apart = float(torch.cdist(position[:, :2], strip(paths.anchors.pose)[:, :2]).min())
    if apart > TUNING.farthest_fix[1] + float(paths.values[..., 0].nan_to_num().max()):
        reason = f"no fix lies within {apart / 1e3:,.0f} km of an anchor; give both in one frame"
        raise FileError(path, reason)


def fix_stream(
    path: PathLike,
    paths: Recording,
    least: float | None,
    lever_arm: Sequence[float] | None,
    time_unit: str | None,
) -> tuple[FixStream, tuple[str, ...]]:
    """Also the reader's notes. No fix is taken as better than ``least`` (m), which serves those that state nothing."""
    fixes = read_fixes(path, paths.anchors, time_unit=time_unit)
    _check_near(path, fixes.time_ns, fixes.position, paths)
    scatter, std = white_noise(fixes.time_ns, fixes.position[:, :2]), fixes.std.clone()
    poor = float(std[:, :2].nanquantile(TUNING.poor_quantile))
    is_stated = bool(least) or not math.isnan(poor)
    if not is_stated and scatter == math.inf:
        raise FileError(path, "states no accuracy, and has too few fixes to show one; give --fix-std")
    std[:, :2] = std[:, :2].nan_to_num(least or (poor if is_stated else max(scatter, TUNING.held_std)))
    std[:, 2] = std[:, 2].where(std[:, 2].isfinite(), TUNING.vertical_fix * std[:, :2].mean(-1))
    std = std.clamp(min=least or 0)
    accuracy, lever = float(std[:, :2].median()), tuple(map(float, lever_arm or (0, 0, 0)))
    scatter = min(scatter, TUNING.healthy_scatters * accuracy)  # it may be the motion's
    stream = FixStream(fixes.time_ns, fixes.position, std / accuracy, accuracy, is_stated, scatter, lever)
    return stream, fixes.notes


def with_fix_epochs(recording: Recording, fixes: FixStream) -> Recording:
    """Nothing is heard at those that it lacked."""
    time_ns = torch.cat([recording.time_ns, fixes.time_ns]).unique()
    row = torch.searchsorted(recording.time_ns, time_ns).clamp(max=len(recording.time_ns) - 1)
    found = recording.at(row)  # a copy, since the index is a tensor
    for part in (found.values, found.range_rates):
        if part is not None:
            part[found.time_ns != time_ns] = torch.nan
    return replace(found, time_ns=time_ns)
