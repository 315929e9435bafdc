"""A site's unknowns in groups, and their priors."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torch6d.calibration._sample import Sample
from torch6d.filters._solver import Unknown
from torch6d.recordings._input._columns import is_heard, link_owners
from torch6d.recordings._input._site import Site
from torch6d.recordings._tuning import TUNING

GEOMETRY, LEVER_ARMS, PATTERNS = "anchor poses", "lever arms", "bias by bearing"
# What a careless survey, a cable, an antenna or a mounting may be off by (m, rad, s).
GROUPS = {
    "range offsets and scale": {
        "range_offset": 1.0,
        "range_scale": 0.05,
        "anchor_offset": 0.2,
        "panel_offset": 0.1,
    },
    PATTERNS: {"anchor_pattern": 0.03, "panel_pattern": 0.05},
    GEOMETRY: {"anchor_shift": 0.5, "anchor_turn": math.radians(10)},
    LEVER_ARMS: {"panel_shift": 0.05, "panel_turn": math.radians(5)},
    "the IMU's mounting and lag": {"imu_turn": math.radians(5), "imu_lag": TUNING.lag_std},
}


def hides_heights(samples: Sequence[Sample]) -> bool:
    """Ranges from one height near the anchors' plane cannot tell an anchor's height from its range offset."""
    return all(each.model.level and each.prepared.fit.start.heights and not each.truth for each in samples)


def priors(site: Site, samples: Sequence[Sample], held: Collection[int]) -> dict[str, Tensor]:
    """Each unknown's standard deviation; zero for what these recordings cannot show at all, or is ``held``."""
    usual = {name: std for group in GROUPS.values() for name, std in group.items()}
    spread = {name: torch.full_like(site.values[name], std) for name, std in usual.items()}
    summaries = [each.device.summary for each in samples]
    streams = {k for each in samples for k in each.device.streams}
    has_ranges, has_truth = any(each.ranges.size for each in summaries), all(each.truth for each in samples)
    has_departures = any(each.has_departures for each in summaries)
    has_arrivals = any(each.has_arrivals for each in summaries)
    turns, has_body = all(each.turns for each in samples), all(each.has_true_orientation for each in samples)
    has_frame = has_body or bool(streams) or len(site.panels.names) > 1
    has_mounting = "imu" in streams and (has_body or summaries[0].sees_orientation)
    shown: dict[str, bool | Tensor] = {
        "anchor_shift": torch.tensor([True, True, not hides_heights(samples)]),
        "anchor_turn": has_departures,
        "panel_shift": turns and has_frame,
        "panel_turn": has_arrivals and has_frame,
        "range_offset": has_ranges and any(each.model.clock == "none" for each in samples),
        "range_scale": has_ranges and has_truth,
        "anchor_offset": has_ranges,
        "panel_offset": has_ranges and len(site.panels.names) > 1,
        "anchor_pattern": torch.tensor([[has_ranges], [has_departures]]) & has_truth,
        "panel_pattern": torch.tensor([[has_ranges], [has_arrivals]]) & (has_truth and turns),
        **dict.fromkeys(("imu_turn", "imu_lag"), has_mounting),
    }
    heard = torch.cat([each.recording.anchor[is_heard(each.recording)] for each in samples])
    for name, value in spread.items():
        value *= shown[name]
        if name.startswith("anchor"):
            value[heard.bincount(minlength=len(value)) < TUNING.fewest] = 0
        if name in GROUPS[GEOMETRY]:
            value[list(held)] = 0
        if name in GROUPS[LEVER_ARMS] and not (
            has_body or streams
        ):  # the first panel then defines the body's frame
            value[0] = 0
    return spread


def as_unknowns(site: Site, spread: dict[str, Tensor]) -> dict[str, Unknown]:
    owners = link_owners(site.anchors, site.panels)
    return {
        name: Unknown(
            0 * std,
            std,
            in_motion=name.startswith("imu"),
            in_sensors=not name.startswith("imu"),
            by_link=owners.get(name.partition("_")[0]),
            step=TUNING.lag_step if name == "imu_lag" else None,
        )
        for name, std in spread.items()
    }
