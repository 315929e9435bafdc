"""Tries the usual mistakes on a file that fits poorly, and names the one that explains it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.estimation._snapshot_result import known_axes
from torch6d.filters._chains import of_first_layer
from torch6d.io import Recording
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip, wrap
from torch6d.radio import SPEED_OF_LIGHT, ChannelMeasurement
from torch6d.recordings._input._columns import AZIMUTHS, DEPARTURES, ELEVATIONS, ends_of, expected_values
from torch6d.recordings._input._conventions import Conventions, read_as
from torch6d.recordings._input._summary import summarise
from torch6d.recordings._model._device import RadioDevice
from torch6d.recordings._solve._choice import Chosen, choose_model
from torch6d.recordings._start._gather import merged, snapshot_estimator, windows
from torch6d.recordings._tuning import TUNING
from torch6d.recordings._verdict import Finding

_WHERE = {"anchor": "at the anchors", "device": "at the device", "both": "at both ends"}
_RANGE_UNITS = {
    0.5: "are too long by a scale of 2: they are round trips; name the column rtt_ns",
    2.0: "are too short by a scale of 2: one-way times were halved as if they were round trips",
    0.3048: "are in feet",
    1 / 0.3048: "are in metres while the anchors are in feet; convert the anchors",
    SPEED_OF_LIGHT * 1e-9: "are nanoseconds under the name of a length; name the column delay_ns",
    1e9 / SPEED_OF_LIGHT: "are metres under the name of a time; name the column range_m",
    1e-2: "are in centimetres; name the column range_cm",
    1e-3: "are in millimetres; name the column range_mm",
    1e2: "are in metres while the anchors are in centimetres; name their columns x_cm and so on",
    1e3: "are in metres while the anchors are in millimetres; name their columns x_mm and so on",
}


class Reading(NamedTuple):
    """Another way to read the file."""

    code: str
    words: str
    conventions: Conventions = Conventions()
    anchors: Tensor | None = None  # in place of the listed poses

    def of(self, recording: Recording) -> Recording:
        read = read_as(self.conventions, recording)
        if self.anchors is None:
            return read
        return replace(read, anchors=replace(read.anchors, pose=wrap(self.anchors)))


_AS_READ = Reading("", "")


class Cause(NamedTuple):
    finding: Finding
    gain: float  # of log-likelihood
    is_complete: bool  # whether it leaves nothing but white noise


def with_yaw(anchors: Tensor, yaw: Tensor) -> Tensor:
    angles = torch.cat([yaw[:, None], so3.to_euler(anchors[:, 3:])[:, 1:]], -1)
    return se3.assemble(anchors[:, :3], so3.from_euler(angles))


def _angle_readings(recording: Recording) -> Iterator[Reading]:
    has = recording.values.isfinite().flatten(0, 2).any(0).tolist()

    def ends(at_anchor: bool, at_device: bool) -> list[str]:
        return list(compress(_WHERE, (at_anchor, at_device, at_anchor and at_device)))

    words = "Departure and arrival are exchanged: aod_* and anchor_* are the angles at the anchor, even in an uplink"
    yield Reading("ends-exchanged", words, Conventions(swap_ends=True))
    for end in ends(has[1], has[3]):
        words = f"The azimuths {_WHERE[end]} have the other sense: they turn clockwise"
        yield Reading("azimuth-sense", words, Conventions(clockwise=end))
        if end != "device":
            words += ", and at the anchors from north"
            yield Reading("azimuth-sense", words, Conventions(clockwise=end, azimuth_offset_deg=90))
    for end in ends(has[2], has[4]):
        yield Reading("zenith", f"The elevations {_WHERE[end]} are zenith angles", Conventions(zenith=end))
        words = f"The elevations {_WHERE[end]} have the other sense: they are positive downwards"
        yield Reading("elevation-sense", words, Conventions(elevation_down=end))
    if recording.values[..., 1:].nan_to_num().abs().max() < math.radians(7):
        words = "The angles are radians under the name of degrees"
        yield Reading("angle-unit", words, Conventions(angle_factor=180 / math.pi))
    if has[1]:
        for offset in (90, -90, 180):
            words = f"Every anchor's azimuths have a common offset of {abs(offset)}°, as from another zero"
            yield Reading("azimuth-offset", words, Conventions(azimuth_offset_deg=offset))
        anchors = strip(recording.anchors.pose)
        if not recording.anchors.has_yaw and len(anchors) > 2:
            x, y, _ = (anchors[:, :3].mean(0) - anchors[:, :3]).T
            words = (
                "The anchors' orientation is missing: they seem to face the middle of the site; give "
                "each its yaw_deg"
            )
            yield Reading("anchor-orientation", words, anchors=with_yaw(anchors, torch.atan2(y, x)))
        if (yaw := so3.to_euler(anchors[:, 3:])[:, 0]).any():
            words = "The anchors' orientation is given as a compass bearing; make yaw_deg 90° less it"
            yield Reading("anchor-orientation", words, anchors=with_yaw(anchors, math.pi / 2 - yaw))
            words = "The anchors' orientation turns clockwise; change the sign of yaw_deg"
            yield Reading("anchor-orientation", words, anchors=with_yaw(anchors, -yaw))


def _range_readings() -> Iterator[Reading]:
    for factor, words in _RANGE_UNITS.items():
        yield Reading("range-unit", f"The ranges {words}", Conventions(range_factor=factor))


class _Screen:
    """Fits snapshots from all over the file."""

    def __init__(self, chosen: Chosen) -> None:
        self.device = device = chosen.device
        summary, settings, model = device.summary, device.settings, chosen.model
        self.epochs = windows(device, torch.linspace(0, len(device.time_ns) - 1, TUNING.snapshots).long())
        # With ranges alone, a constant offset would leave too little to tell their unit by.
        clock = bool(settings.clock_bias or model.clock_states > (not summary.angles.size))
        level = not summary.has_elevations if settings.planar is None else settings.planar
        self.estimator = snapshot_estimator(device, clock=clock, level=level, height=settings.height)
        self.estimator.max_iterations = 15

    def _paths(self, reading: Reading, recording: Recording) -> ChannelMeasurement:
        found, conventions = self.device.summary, reading.conventions
        read = reading.of(recording.at(self.epochs.flatten()))
        stds = found.ranges.white * conventions.range_factor, found.angles.white * conventions.angle_factor
        paths = merged(read, torch.arange(self.epochs.numel()).reshape(self.epochs.shape), *stds)
        return paths.with_anchors(read.anchors.pose[paths.anchor]).to(self.device.settings.device)

    def costs(self, readings: list[Reading]) -> Tensor:
        paths = ChannelMeasurement.stack([self._paths(each, self.device.recording) for each in readings])
        with unchecked():
            found = self.estimator(paths).to("cpu")
        # Upside down, a device explains angles of the wrong sense.
        upturned = (so3.matrix(strip(found.pose)[..., 3:])[..., 2, 2] < 0) & self.device.summary.has_arrivals
        # What a snapshot is free to choose takes up noise, and more than that where it may go far off.
        freedom = 3 * known_axes(found)[..., 3:].sum(-1)
        return (found.chi_square + freedom + 10 * upturned).nan_to_num(torch.inf).sum(-1)

    def fitted_yaw(self) -> Reading:
        """Each anchor's, from positions that its angles have no part in."""
        recording = self.device.recording
        blind = recording.values.clone()
        blind[..., DEPARTURES] = torch.nan
        with unchecked():
            poses = strip(self.estimator(self._paths(_AS_READ, recording.with_values(blind))).pose).cpu()
        seen, anchors = recording.at(self.epochs.flatten()), strip(recording.anchors.pose)
        expected = expected_values(poses.repeat_interleave(self.epochs.shape[1], 0)[:, None], *ends_of(seen))
        turns = torch.polar(torch.ones(()).double(), expected[..., 1] - seen.values[:, :, 0, 1]).nan_to_num()
        offset = turns.new_zeros(len(anchors)).index_add(0, seen.anchor.flatten(), turns.flatten()).angle()
        yaw = so3.wrap_angle(so3.to_euler(anchors[:, 3:])[:, 0] + offset)
        heard = seen.anchor[turns != 0].unique()
        common = torch.polar(torch.ones(()).double(), offset[heard]).mean()
        if common.abs() > math.cos(math.radians(4)):
            words = (
                f"Every anchor's azimuths have a common offset of {abs(math.degrees(common.angle())):.0f}°; "
                f"add {math.degrees(common.angle()):.0f}° to each yaw_deg"
            )
            return Reading("azimuth-offset", words, anchors=with_yaw(anchors, yaw - offset + common.angle()))
        values = ", ".join(
            f"{recording.anchors.names[k]} {math.degrees(yaw[k]):.0f}°" for k in heard[:12].tolist()
        )
        words = f"The anchors' orientation is wrong or missing; the file fits a yaw_deg of about {values}"
        return Reading("anchor-orientation", words, anchors=with_yaw(anchors, yaw))


def _sphere_measure(recording: Recording) -> float:
    """What turns a density of directions into one of azimuths and elevations."""
    values = recording.values[:, :, 0]
    areas = values[..., ELEVATIONS].cos().abs().clamp(min=1e-3).log()
    return float(areas[values[..., AZIMUTHS].isfinite()].nansum())


def extras_of(chosen: Chosen) -> int:
    """What the model has that the plainest lacks. A device far above or below its anchors stretches every range."""
    recording = chosen.device.recording
    places = strip(recording.anchors.pose)[recording.anchor[: TUNING.fewest].flatten(), :3]
    lines = places - chosen.fit.start.pose[0, :3]
    is_steep = (lines[:, 2].abs() > lines[:, :2].norm(dim=-1)).double().mean() > 0.5
    return chosen.fitted.extras + bool(is_steep and not chosen.device.summary.angles.size)


def is_white(chosen: Chosen) -> bool:
    return chosen.margin < TUNING.state_cost + 3 * TUNING.cost_if_white * int(chosen.device.dof.sum())


def is_plain(chosen: Chosen) -> bool:
    return is_white(chosen) and not extras_of(chosen)


def is_plausible(chosen: Chosen) -> bool:
    """Whether most links fit, with noise that a healthy file could have."""
    device, model = chosen.device, chosen.model
    report = of_first_layer(device.diagnostics(model, chosen.fit.start.priors(model, device.settings)))
    by_range, by_angle = device.summary.healthy_errors
    fits = device.against(report).sum() < TUNING.few_links[0] * (device.dof > 0).sum()
    return bool(fits) and model.range <= by_range and model.angle <= by_angle


def refit(chosen: Chosen, reading: Reading) -> tuple[Chosen, float]:
    """The model for the file as read this way, and its gain in log-likelihood, less what further states cost."""
    device, conventions = chosen.device, reading.conventions
    recording = reading.of(device.recording)
    summary = summarise(recording)
    other = choose_model(RadioDevice(recording, device.streams, device.settings, summary))
    # The likelihoods must be densities of the same numbers.
    stretch = summary.ranges.size * math.log(conventions.range_factor)
    stretch += summary.angles.size * math.log(conventions.angle_factor)
    stretch += _sphere_measure(recording) - _sphere_measure(device.recording)
    added = extras_of(other) - extras_of(chosen)
    cost = added * max(other.margin, chosen.margin * (added > 0))
    return other, other.score + stretch - chosen.score - cost


def _worth_refitting(chosen: Chosen, is_good: bool) -> list[Reading]:
    found, recording, screen = chosen.device.summary, chosen.device.recording, _Screen(chosen)
    readings = [_AS_READ]
    has_scale = chosen.device.shows_offsets or chosen.device.settings.planar  # or the route takes up any
    readings += [*_range_readings()] if found.ranges.size and has_scale else []
    readings += [*_angle_readings(recording)] if found.angles.size else []
    if is_fitted := found.has_departures and found.ranges.size and found.links > 2:
        readings.append(screen.fitted_yaw())
    costs = screen.costs(readings)
    costs[-1] *= 1.5 if is_fitted else 1  # to these very snapshots
    enough = costs < (0.4 if is_good else 0.8) * costs[0] - 2
    best = [index for index in costs.argsort(stable=True)[: TUNING.refits].tolist() if enough[index]]

    def is_suspect(reading: Reading, cost: Tensor) -> bool:
        """Where snapshots are no fair test."""
        if reading.conventions.range_factor == 0.5:  # a device far below the anchors has much the same ranges
            return bool(extras_of(chosen) and cost < 1.5 * costs[0] + 10)
        if reading.conventions.swap_ends:  # angles at the device leave more freedom
            return found.has_arrivals and not found.has_departures
        return reading.anchors is not None and not recording.anchors.has_yaw and not (is_good or is_fitted)

    suspects = [index for index, reading in enumerate(readings) if is_suspect(reading, costs[index])]
    return [readings[index] for index in dict.fromkeys(suspects + best)]


def misreading(chosen: Chosen, is_good: bool) -> Cause | None:
    """``is_good`` says that nothing else speaks against the file as it is read."""
    best, least = None, 0.0
    for reading in _worth_refitting(chosen, is_good):
        other, gain = refit(chosen, reading)
        is_decisive = gain > max(TUNING.decisive_gain * int(chosen.device.dof.sum()), other.margin)
        is_decisive &= chosen.device.shows_offsets or not is_good  # one link fits any reading, by luck better
        if gain > least and (is_decisive or (is_plain(other) and extras_of(chosen))) and is_plausible(other):
            how = "far better" if is_white(other) else "far better, though not wholly"
            how, status = (how, "bad") if is_decisive else ("as well, and more simply", "doubtful")
            mend = f" To read it so, give {reading.conventions}." if reading.anchors is None else ""
            words = f"{reading.words}. That explains the file {how}; this track does not assume it.{mend}"
            best = Cause(Finding(reading.code, words, status), gain, is_plain(other))
            least = gain + other.margin
            if best.is_complete:
                break
    return best
