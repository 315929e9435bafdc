"""From channel data to a recording of its paths."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6d._checks import check_positive
from torch6d._limits import MAX_PATH_SLOTS
from torch6d.estimation._aperture import Aperture
from torch6d.estimation._path_series import (
    Heard,
    Link,
    Timing,
    excess_variance,
    first_ranges,
    gathered,
    timing_of,
    unwrapped,
)
from torch6d.estimation._readings import USUAL_ELEVATION, Pattern, readings
from torch6d.io import ChannelRecording, NamedPoses, Recording
from torch6d.lie import pose_from_euler
from torch6d.lie._boundary import strip, wrap
from torch6d.radio._geometry import DEPARTURE, link
from torch6d.recordings._input._channel_links import Ends, LinkReader, apertures
from torch6d.recordings._tuning import TUNING

_MISSING = {
    "empty": "hold no values",
    "noise": "hold nothing but noise",
    "carriers": "lack some subcarriers",
    "rows": "lack some elements or beams",
    "holes": "lack single values, which are taken as 0",
}


class FoundPaths(NamedTuple):
    recording: Recording
    gains_db: Tensor  # [T, link, candidate], on the file's own scale


class _End:
    """One end of a link over all the snapshots."""

    def __init__(
        self, aperture: Aperture, index: int, heard: Link, time: np.ndarray, pattern: Pattern
    ) -> None:
        self.aperture, self.index, self.pattern = aperture, index, pattern
        self.first = torch.full((len(time), aperture.rank), torch.nan, dtype=torch.float64)
        variances = self.first.clone()
        for snapshot, each in enumerate(heard):
            if each:
                cosines = each.paths.cosines[index][each.first]
                self.first[snapshot] = aperture.aliases(cosines, 0)[0]
                axes = aperture.tangents(cosines[None])[0]
                variances[snapshot] = (axes.T @ each.paths.covariances[index][each.first] @ axes).diagonal()
        self.excess = torch.zeros_like(self.first)
        for axis in range(aperture.rank):
            found = excess_variance(time, self.first[:, axis].numpy(), variances[:, axis].numpy())
            self.excess[:, axis] = torch.from_numpy(found)
        self.both_sides_from = len(time)

    def nears_the_plane(self) -> int:
        """The first snapshot in which the first path does, or else their number."""
        is_near = self.first.norm(dim=-1) > math.cos(TUNING.near_plane)
        return int((is_near.cumsum(0) == 0).sum())

    def readings(self, snapshot: int, heard: Heard, path: int, angle_std: float) -> list[list[float]]:
        paths, end = heard.paths, self.aperture
        cosines = paths.cosines[self.index][path]
        # Scatter beyond what a hidden path can cause is the device's own motion.
        excess = self.excess[snapshot].minimum((paths.hidden[path] / end.spread).square())
        axes = end.tangents(cosines[None])[0]
        covariance = paths.covariances[self.index][path] + (axes * excess) @ axes.T
        found = readings(end, cosines, covariance, self.pattern, snapshot >= self.both_sides_from)
        for each in found:
            each[2:] = (math.hypot(std, angle_std) for std in each[2:])
        return found


def _choose_sides(anchor: _End, device: _End, starts_behind: bool, has_start: bool) -> None:
    """An anchor faces its site, and so does a device with a pattern at first; any other may face any way."""
    if starts_behind:
        anchor.both_sides_from = 0
    elif anchor.pattern is None:
        anchor.both_sides_from = anchor.nears_the_plane()
    device.both_sides_from = device.nears_the_plane() if device.pattern and not has_start else 0


def _starts_behind(channel: ChannelRecording, ends: Sequence[Ends], start: Tensor | None) -> list[bool]:
    if start is None:
        return [False] * len(ends)
    pose = torch.cat([start, start.new_tensor([0, 0, 0, 1])])
    departures = link(pose, strip(channel.scene.anchor_poses).detach().to(pose)).parameters[:, DEPARTURE]
    return [
        end.has_sides and bool(end.front @ each < 0) for (end, _), each in zip(ends, departures, strict=True)
    ]


def _rows(
    heard: Link, ends: tuple[_End, _End], jitter: np.ndarray, range_std: float, angle_std: float
) -> list[list[list[float]]]:
    """Each snapshot's candidates from short to long: range and angles, their deviations, and the gain."""
    found: list[list[list[float]]] = [[] for _ in heard]
    for snapshot, each in enumerate(heard):
        if each is None:
            continue
        for path in each.paths.ranges.argsort().tolist():
            std = math.sqrt(float(each.paths.range_variances[path]) + jitter[snapshot] + range_std**2)
            length, gain_db = float(each.paths.ranges[path]), 20 * math.log10(each.paths.gains[path])
            pairs = list(product(*[end.readings(snapshot, each, path, angle_std) for end in ends]))
            for anchor, device in pairs[: TUNING.most_readings]:
                found[snapshot].append(
                    [length, *anchor[:2], *device[:2], std, *anchor[2:], *device[2:], gain_db]
                )
    return found


def _search_notes(channel: ChannelRecording, links: Sequence[Link], counts: Counter[str]) -> list[str]:
    heard = [each for one in links for each in one if each]
    total = len(links) * len(channel.time_ns)
    snr_db = 10 * np.log10(np.median([float(each.paths.snr[0]) for each in heard]))
    notes = [
        f"{np.mean([len(each.paths.ranges) for each in heard]):.1f} paths are found on a link on average, and the "
        f"strongest is typically {snr_db:.0f} dB above the noise. The band resolves "
        f"{np.median([each.resolution for each in heard]):.2g} m, and ranges repeat every "
        f"{min(each.period for each in heard):.4g} m."
    ]
    if parts := [f"{counts[key]:,} {words}" for key, words in _MISSING.items() if counts[key]]:
        notes.append(f"Of {total:,} links, {'; '.join(parts)}.")
    return notes


def _array_notes(ends: Sequence[tuple[_End, _End]], snapshots: int) -> list[str]:
    notes = []
    for name, end in [pair for each in ends for pair in zip(("An anchor", "The device"), each, strict=True)]:
        if end.aperture.has_sides:
            choice = (
                "each path is a candidate on both sides"
                if end.both_sides_from == 0
                else "paths are taken as in front until the first one nears its plane, and then as on either side"
                if end.both_sides_from < snapshots
                else f"paths are taken as in front{', where its pattern is stronger' if end.pattern else ''}"
            )
            notes.append(f"{name}'s array cannot tell front from back, so {choice}.")
        if end.aperture.rank == 1 and end.aperture.has_sides:
            notes.append(
                f"{name}'s array is a line, so its azimuths are those of level paths, with deviations that allow "
                f"for {math.degrees(USUAL_ELEVATION):.0f}° of elevation."
            )
    return list(dict.fromkeys(notes))


def _timing_notes(timing: Timing, clock_bias: bool | None, anchors: int) -> list[str]:
    if timing.cause is None:
        words = "The delays are taken as true times of flight; if they are not, give --clock-bias."
        return [] if clock_bias else [words]
    if clock_bias is False:
        return [f"{timing.cause}, but --no-clock-bias takes them as true times of flight."]
    if timing.is_per_link:
        return [f"{timing.cause}, for each anchor apart. So the ranges are left out; only the angles count."]
    lone = " With one anchor, the distance then shows only through reflections or --height." * (anchors == 1)
    return [
        f"{timing.cause}. So each snapshot has an unknown offset, and only the ranges' differences count.{lone}"
    ]


def _table(rows: Sequence[list[list[list[float]]]]) -> Tensor:
    """``[T, link, candidate, 11]``, with NaN for what is absent."""
    shape = len(rows[0]), len(rows), max(len(each) for one in rows for each in one)
    if math.prod(shape) > MAX_PATH_SLOTS:
        raise ValueError(
            "{} snapshots × {} anchors × {} candidates is above the limit of {:,}; split the file".format(
                *shape, MAX_PATH_SLOTS
            )
        )
    table = np.full((*shape, 11), np.nan)
    for anchor, one in enumerate(rows):
        for snapshot, each in enumerate(one):
            table[snapshot, anchor, : len(each)] = np.reshape(each, (-1, 11))
    return torch.from_numpy(table)


@torch.no_grad()
def search_channel(
    channel: ChannelRecording,
    *,
    clock_bias: bool | None,
    range_std: float,
    angle_std: float,
    start: Tensor | None = None,
) -> FoundPaths:
    """``start`` is the device's first position, if the user gives it."""
    scene, arrays = channel.scene, apertures(channel)
    time = (channel.time_ns - channel.time_ns[0]).numpy() / 1e9
    readers = [LinkReader(channel, anchor, ends) for anchor, ends in enumerate(arrays)]
    links = [[reader.heard(snapshot) for snapshot in range(len(time))] for reader in readers]
    if not any(map(any, links)):
        raise ValueError(
            "no path stands above the noise in any snapshot; check the layout and the scenario's arrays"
        )

    timing = timing_of(time, links)
    notes = _search_notes(channel, links, sum((reader.counts for reader in readers), Counter[str]()))
    notes += _timing_notes(timing, clock_bias, scene.anchors)
    is_free = timing.cause is not None and clock_bias is not False
    links = links if is_free else [unwrapped(each) for each in links]
    links = gathered(links, around_zero=is_free) if is_free or clock_bias else links

    rows, all_ends = [], []
    for heard, (at_anchor, at_device), behind in zip(
        links, arrays, _starts_behind(channel, arrays, start), strict=True
    ):
        ends = (
            _End(at_anchor, 0, heard, time, scene.anchor_pattern),
            _End(at_device, 1, heard, time, scene.device_pattern),
        )
        _choose_sides(*ends, behind, start is not None)
        jitter = 0 * time if is_free else excess_variance(time, *first_ranges(heard))
        rows.append(_rows(heard, ends, jitter, range_std, angle_std))
        all_ends.append(ends)
    table = _table(rows)
    values, stds = table[..., :5].clone(), table[..., 5:10].clone()
    if is_free and timing.is_per_link:
        values[..., 0] = stds[..., 0] = torch.nan
        if values.isnan().all():
            raise ValueError(
                f"{timing.cause}, for each anchor apart, and without arrays there are no angles either"
            )

    anchor = torch.arange(scene.anchors).repeat(len(time), 1)
    poses = wrap(strip(scene.anchor_poses).detach().cpu().double())
    recording = Recording(
        channel.time_ns,
        NamedPoses(tuple(str(index + 1) for index in range(scene.anchors)), poses),
        NamedPoses(("",), pose_from_euler(torch.zeros(1, 3, dtype=torch.float64))),
        (*channel.notes, *notes, *_array_notes(all_ends, len(time))),
        values,
        stds,
        anchor,
        torch.zeros_like(anchor),
        has_differences=is_free and not timing.is_per_link,
    )
    return FoundPaths(recording, table[..., 10])


def find_paths(
    channel: ChannelRecording,
    *,
    clock_bias: bool | None = None,
    range_std: float = 0.0,
    angle_std: float = 0.0,
) -> Recording:
    """The paths of each snapshot and anchor as candidates, with their standard deviations. See docs/channel.md.

    If each snapshot has a timing offset of its own, the result ``has_differences``.

    Args:
        clock_bias: whether the delays hold an unknown offset; False takes them as true whatever they look like.
        range_std, angle_std: further errors (m, rad) that the data cannot show, such as the arrays' calibration.
    """
    if not isinstance(channel, ChannelRecording):
        raise TypeError(f"channel must come from torch6d.io.read_channel, got {type(channel).__name__}")
    for name, std in (("range_std", range_std), ("angle_std", angle_std)):
        check_positive(name, std, allow_zero=True)
    return search_channel(channel, clock_bias=clock_bias, range_std=range_std, angle_std=angle_std).recording
