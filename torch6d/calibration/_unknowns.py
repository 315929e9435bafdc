"""A site's unknowns in groups, their priors, and those that are free as one vector."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch6d.calibration._sample import Sample
from torch6d.recordings import _settings as settings
from torch6d.recordings._scatter import link_numbers
from torch6d.recordings._site import Site

GEOMETRY = "anchor poses"
# In the order in which they are tried.
GROUPS = {
    "range offsets and scale": ("range_offset", "range_scale", "anchor_offset", "panel_offset"),
    "bias by bearing": ("anchor_pattern", "panel_pattern"),
    GEOMETRY: ("anchor_shift", "anchor_turn"),
    "lever arms": ("panel_shift", "panel_turn"),
    "the IMU's mounting and lag": ("imu_turn",),
}
# What a careless survey, a cable or an antenna may be off by (m, rad).
_SPREADS = {
    "anchor_shift": 0.5,
    "anchor_turn": math.radians(10),
    "panel_shift": 0.05,
    "panel_turn": math.radians(5),
    "range_offset": 1.0,
    "range_scale": 0.05,
    "anchor_offset": 0.2,
    "panel_offset": 0.1,
    "anchor_pattern": 0.03,
    "panel_pattern": 0.05,
    "imu_turn": math.radians(5),
}
_LEAST_LINKS = 20


def priors(site: Site, samples: Sequence[Sample], held: Collection[int]) -> dict[str, Tensor]:
    """Each unknown's standard deviation; zero for what these recordings cannot show at all, or is ``held``."""
    spread = {name: torch.full_like(site.values[name], std) for name, std in _SPREADS.items()}
    surveys, has_truth = [sample.device.survey for sample in samples], all(sample.truth for sample in samples)
    has_ranges, has_stream = (
        any(each.ranges.size for each in surveys),
        any(each.device.stream for each in samples),
    )
    has_departures, has_arrivals = (
        any(getattr(each, name) for each in surveys) for name in ("has_departures", "has_arrivals")
    )
    # A pattern on the device can be applied only where a track without the truth knows how the device is turned.
    turns = all(each.sees_orientation for each in surveys) or has_stream
    has_body = all(sample.has_true_orientation for sample in samples)
    has_clock = all(settings.is_on(sample.row, settings.FIRST_CLOCK) for sample in samples)
    shown: dict[str, bool | Tensor] = {
        "anchor_turn": has_departures,
        "panel_shift": turns and (has_body or has_stream or len(site.panels.names) > 1),
        "panel_turn": has_arrivals and (has_body or has_stream or len(site.panels.names) > 1),
        "range_offset": has_ranges and not has_clock,
        "range_scale": has_ranges and has_truth,
        "anchor_offset": has_ranges,
        "panel_offset": has_ranges and len(site.panels.names) > 1,
        "anchor_pattern": torch.tensor([[has_ranges], [has_departures]]) & has_truth,
        "panel_pattern": torch.tensor([[has_ranges], [has_arrivals]]) & (has_truth and turns),
        "imu_turn": any(sample.device.options.motion == "imu" for sample in samples)
        and (has_body or surveys[0].sees_orientation),
    }
    heard = torch.cat(
        [
            sample.recording._anchor[torch.from_numpy(link_numbers(sample.recording) >= 0)]
            for sample in samples
        ]
    )
    is_heard = heard.bincount(minlength=len(site.anchors.names)) >= _LEAST_LINKS
    for name, value in spread.items():
        value *= shown.get(name, True)
        if name.startswith("anchor"):
            value[~is_heard] = 0
    for name in GROUPS[GEOMETRY]:
        spread[name][list(held)] = 0
    if not (has_body or has_stream):  # the first panel then defines the body's frame
        for name in GROUPS["lever arms"]:
            spread[name][0] = 0
    return spread


class Unknowns:
    """The free ones, in units of their priors."""

    def __init__(self, site: Site, spread: dict[str, Tensor], groups: Collection[str]) -> None:
        names = [name for group in groups for name in GROUPS[group]]
        self.site = site
        self.spread = {name: value * (name in names) for name, value in spread.items()}
        self._flat = torch.cat([value.flatten() for value in self.spread.values()])
        self._free = self._flat.nonzero()[:, 0]

    def __len__(self) -> int:
        return len(self._free)

    def first(self) -> Tensor:
        return (
            torch.cat([self.site.values[name].flatten() for name in self.spread])[self._free]
            / self._flat[self._free]
        )

    def named(self, vector: Tensor) -> dict[str, Tensor]:
        """The vector laid out as the site's values, with zeros for what is not free."""
        flat = vector.new_zeros(len(self._flat)).index_put((self._free,), vector)
        parts = flat.split([value.numel() for value in self.spread.values()])
        return {
            name: part.view_as(value) for (name, value), part in zip(self.spread.items(), parts, strict=True)
        }

    def at(self, vector: Tensor) -> Site:
        values = {name: part * self.spread[name] for name, part in self.named(vector).items()}
        lag = self.site.values["imu_lag"] * bool(self.spread["imu_turn"].any())
        return replace(self.site, values={**values, "imu_lag": lag})
