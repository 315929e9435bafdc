"""Searches each link of channel data for its paths, around whatever is missing in it."""

from collections import Counter

import numpy as np
import torch

from torch6d.estimation._aperture import Aperture
from torch6d.estimation._path_series import Heard
from torch6d.estimation._response_search import ResponseSearch
from torch6d.estimation._sounding import Band, Beamformed, Elements
from torch6d.io import ChannelRecording
from torch6d.recordings._tuning import TUNING

Ends = tuple[Aperture, Aperture]


def apertures(channel: ChannelRecording) -> list[Ends]:
    """Each link's."""
    scene = channel.scene
    *anchors, device = (Aperture(each, scene.wavelength) for each in (*scene._layouts, scene.device_elements))
    if any(end.is_slanted for end in (*anchors, device)):
        raise ValueError("a linear array must be level or upright in its own frame; turn the frame instead")
    return [(anchors[index % len(anchors)], device) for index in range(scene.anchors)]


class LinkReader:
    """One anchor's snapshots. ``counts`` says in how many each thing was missing."""

    def __init__(self, channel: ChannelRecording, anchor: int, ends: Ends) -> None:
        self.channel, self.anchor, self.ends, self.counts = channel, anchor, ends, Counter[str]()
        self._order = channel.frequencies_hz.argsort().numpy()
        self._last: tuple[list[np.ndarray], ResponseSearch] | None = None

    def _search(self, snapshot: int, carriers: np.ndarray, alive: list[np.ndarray]) -> ResponseSearch:
        """The last one again, if nothing that it depends on has changed."""
        beams, size = self.channel.beams, len(self.ends[0].phases)
        if beams is not None:
            own = beams[snapshot]
            sent, heard = (
                each.expand(self.channel.scene.anchors, -1, -1)[self.anchor].numpy()
                for each in (own.precoders, own.combiners)
            )
            alive = [sent[:, :size] * alive[0][:, None], heard]
        key = [carriers, *alive]
        if self._last is None or not all(map(np.array_equal, key, self._last[0])):
            kind = Elements if beams is None else Beamformed
            space = kind(self.ends, (torch.tensor(alive[0]), torch.tensor(alive[1])))
            self._last = key, ResponseSearch(Band(self.channel.frequencies_hz[carriers]), space)
        return self._last[1]

    def heard(self, snapshot: int) -> Heard | None:
        values = self.channel.values[snapshot, self.anchor].numpy()
        if values.ndim == 3:
            values = values[:, : len(self.ends[0].phases)]
        present = np.abs(values) > 0
        carriers = self._order[present.reshape(-1, values.shape[-1]).any(0)[self._order]]
        if len(carriers) < 2:
            self.counts["empty"] += 1
            return None
        rows = present.any(-1)
        alive = [rows.any(0), rows.any(1)] if rows.ndim == 2 else [rows]
        holes = 1 - present.sum() / (len(carriers) * np.prod([each.sum() for each in alive]))
        if holes > TUNING.most_holes:
            raise ValueError(
                f"in snapshot {snapshot}, {holes:.0%} of anchor {self.anchor + 1}'s values are missing for some "
                "elements or beams and not for others; interpolate them all to the same subcarriers"
            )
        self.counts.update(
            carriers=len(carriers) < values.shape[-1], rows=not all(map(np.all, alive)), holes=bool(holes)
        )
        search = self._search(snapshot, carriers, alive)
        filled = np.where(present, values, 0).reshape(-1, values.shape[-1]).take(carriers, -1)
        if (paths := search.paths(torch.from_numpy(filled))) is None:
            self.counts["noise"] += 1
            return None
        band, strongest = search.band, float(paths.ranges[0])
        # Few paths come before the strongest, and a range may fall a little below 0 only by noise.
        early, slack = band.period / 8, min(band.period / 8, 2 * band.resolution)
        behind = (paths.ranges - strongest + early) % band.period - early
        ranges = behind + (strongest + slack) % band.period - slack
        return Heard(paths._replace(ranges=ranges), band.period, band.resolution)
