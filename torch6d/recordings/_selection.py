"""Chooses the model for a file of paths: its start, its motion, and which offsets it has."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip
from torch6d.recordings import _settings as settings
from torch6d.recordings._choice import NoiseChoice
from torch6d.recordings._device import Device
from torch6d.recordings._likelihood import of_links
from torch6d.recordings._options import Options
from torch6d.recordings._rivals import gather_starts, require_a_position
from torch6d.recordings._scatter import link_numbers
from torch6d.recordings._scouts import scout
from torch6d.recordings._search import Group, lattice
from torch6d.recordings._settings import (
    ANGLE,
    ANGLE_BIAS,
    HEIGHT,
    LEVEL,
    OFF,
    RANGE,
    RANGE_BIAS,
    RANGE_SCALE,
    START,
    changed,
    is_on,
)
from torch6d.recordings._start import Starts, given_start

CLOCKS = settings.CLOCK + settings.FIRST_CLOCK
# The search runs the filter about a thousand times, on this many links and predictions.
_SEARCHED_LINKS, _SEARCHED_PREDICTIONS = 10_000, 20_000
# Epochs are left out at random, which keeps the whole route in view, but not below this rate (Hz) on a link.
_LEAST_RATE = 3.0
# A step's cost grows with the square of the number of states.
_MOST_STATES = 64
_USUAL_SCALE, _MOST_ANGLE_BIAS = 0.03, 0.1
# The log-likelihood that a further state must gain; and that for each measurement, since no model is exact. Errors
# that last make any state look useful, so among those it must explain a quarter of the variance.
_STATE_COST, _COST_IF_WHITE, _COST_IF_LASTING = 5.0, 0.01, 0.13
_USUAL_RISE, _CALIBRATED_HEIGHT_STD = 1.5, 0.02  # m; the first is from a device to its anchor
_FEW_STARTS, _MOST_HEADINGS, _MOST_HEADING_ROUNDS, _SAME_HEADING = 4, 8, 6, 0.2
# Ranges that scatter this many times as much as their noise hold many outliers.
_TIMES_NOISE = 5.0
# From this many measurements on, a state that gained nothing is not tried again.
_MANY, _MOST_CHANGES = 3000, 6


class Chosen(NamedTuple):
    row: Tensor
    starts: Starts
    searched: Device
    score: float
    margin: float  # the difference in log-likelihood that counts as evidence
    rivals: Tensor  # the same row with other starts
    weights: Tensor  # their likelihoods, tempered, as shares of its own

    @property
    def extras(self) -> int:
        """A device far above or below its anchors counts as one, since that stretches every range."""
        recording, position = self.searched.recording, self.starts.poses(self.row[None])[0, :3]
        lines = (strip(recording.anchors.pose)[recording._anchor[:20], :3] - position).flatten(0, 1)
        is_steep = (lines[:, 2].abs() > lines[:, :2].norm(dim=-1)).double().mean() > 0.5
        return _extras(self.row, self.searched.options) + bool(
            is_steep and not self.searched.survey.angles.size
        )

    @property
    def size(self) -> int:
        """Of the measured numbers that were searched."""
        return int(self.searched.dof.sum())

    @property
    def is_plain(self) -> bool:
        return self.is_white and not self.extras

    @property
    def is_white(self) -> bool:
        return self.margin < _STATE_COST + 3 * _COST_IF_WHITE * self.size

    @property
    def is_plausible(self) -> bool:
        """Whether most links fit, with noise that a healthy file could have."""
        device, steps = self.searched, self.searched.steps
        with unchecked():
            prior, measurement = self.starts.priors(self.row[None]), device.measurement(self.row)
            report = of_links(
                device.tracker(self.row).diagnose(prior, measurement, steps.increments, dt=steps.dt)
            )
        limits = zip((RANGE, ANGLE), device.survey.healthy_errors, strict=True)
        fits = device.against(report).sum() < 0.25 * (device.dof > 0).sum()
        return bool(fits) and all(self.row[group] <= limit for group, limit in limits)


def searched_part(device: Device) -> Device:
    recording, steps = device.recording, device.steps
    links = torch.from_numpy(link_numbers(recording) >= 0).sum(-1)
    kept = torch.arange(len(links))
    if device.stream is not None:
        kept = kept[
            : int(steps.epoch[min(int(_SEARCHED_PREDICTIONS / steps.samples), len(steps.dt) - 1)]) + 1
        ]
    if (count := int(links[kept].sum())) > 1.1 * _SEARCHED_LINKS:
        rate = count / device.survey.links / max(float(recording.dt[kept].sum()), 1e-9)
        share = max(_SEARCHED_LINKS / count, _LEAST_RATE / rate)
        draws = torch.rand(len(kept), generator=torch.Generator().manual_seed(0))
        kept = kept[(draws < share) | (kept == 0)]
        kept = kept[: max(int((links[kept].cumsum(0) <= 1.1 * _SEARCHED_LINKS).sum()), 2)]
    return device if len(kept) == len(links) else device.on(recording._at(kept))


def _can_show_offsets(device: Device) -> bool:
    """On one link they would be chosen only because they make the route look smoother."""
    return device.survey.links > 1 or device.stream is not None


def _clock_kinds(device: Device) -> list[tuple[float, ...]]:
    options = device.options
    if device.recording.has_differences:
        return [settings.FREE_CLOCK]
    if options.clock_bias is False or (not device.survey.ranges.size and device.recording._rates is None):
        return [settings.NO_CLOCK]
    if options.learned_clock is not None:
        return [(*options.learned_clock.std.tolist(), *settings.DRIFTING_CLOCKS[0][2:])]
    if options.clock_bias is None and not _can_show_offsets(device):
        return [settings.NO_CLOCK]
    kinds: list[tuple[float, ...]] = [
        settings.NO_CLOCK,
        settings.FIXED_OFFSET,
        *settings.DRIFTING_CLOCKS,
        settings.FREE_CLOCK,
    ]
    return kinds[bool(options.clock_bias) :]


def _clock_states(row: Tensor) -> int:
    return is_on(row, settings.FIRST_CLOCK) + (settings.has_drift(row) or bool(settings.has_free_clock(row)))


def _extras(row: Tensor, options: Options) -> int:
    """How many things the model has that the plainest lacks. An IMU measures the vertical, so that comes free."""
    offsets = sum(is_on(row, group) for group in (RANGE_SCALE, RANGE_BIAS, ANGLE_BIAS))
    return offsets + _clock_states(row) + (not is_on(row, LEVEL) and options.motion != "imu")


class _Selection:
    def __init__(self, device: Device, wait: float) -> None:
        self.device = searched = searched_part(device)
        self.options, self.survey, self.clocks = device.options, device.survey, _clock_kinds(device)
        options, survey = self.options, self.survey
        if options.initial_pose is None:
            require_a_position(device)
            seen = scout(
                device, [kind for kind in self.clocks if kind != settings.DRIFTING_CLOCKS[0]] or self.clocks
            )
            self.starts = gather_starts(device, seen, bool(seen and seen.clock != settings.NO_CLOCK))
        else:
            self.starts = given_start(options, wait)
        self.in_play = list(range(1, len(self.starts) + 1))
        floors = {RANGE: survey.ranges.floor, ANGLE: survey.angles.floor}
        if options.site:
            floors = {
                group: max(floors[group], known.std)
                for group, known in zip(floors, options.site.noise, strict=True)
            }
        self.given = [
            group for name, group in device.sensors.items() if getattr(options, name, None) is not None
        ]
        # A state's worth shows only at the noise that it leaves, so the user's noise is put back afterwards.
        held = self.given if survey.has_candidates or not _can_show_offsets(device) else []
        sensors = {group: floors.get(group, 0.0) for group in device.sensors.values() if group not in held}
        self.floors = floors
        self.noise = NoiseChoice(
            lambda rows: searched.scores(rows, self.starts.priors(rows)),
            options,
            len(searched.recording.time_ns),
            sensors,
        )
        self.search = self.noise.search
        measured = searched.recording._values[:, :, 0].isfinite()
        self.counts = {RANGE: int(measured[..., 0].sum()), ANGLE: int(measured[..., 1:].sum())}

    def _lasting_shares(self, row: Tensor) -> dict[Group, float]:
        """Of each noise's variance, what does not show from one epoch to the next."""
        shares = {}
        for group, scatter in ((RANGE, self.survey.ranges), (ANGLE, self.survey.angles)):
            white = scatter.white * (scatter.floor < scatter.white / 2)  # a rounding error lasts too
            shares[group] = max(0.0, 1 - (1.15 * white / float(row[group])) ** 2)
        return shares

    def _lasting_count(self, row: Tensor) -> float:
        return sum(self.counts[group] * share for group, share in self._lasting_shares(row).items())

    def _widened(self, row: Tensor) -> Tensor:
        """The track takes up half of a lasting error, which the likelihood never sees. A gate must allow for it."""
        shares = self._lasting_shares(row)
        return changed(
            row, {group: row[group] * (1 + shares.get(group, 0)) ** 0.5 for group in self.noise.sensors}
        )

    def margin(self, row: Tensor) -> float:
        return (
            _STATE_COST
            + _COST_IF_WHITE * sum(self.counts.values())
            + _COST_IF_LASTING * self._lasting_count(row)
        )

    def _other_starts(self, row: Tensor) -> Tensor:
        heights = range(1, len(self.starts.heights) + 2)
        return torch.cat([row[None], lattice(row, {START: self.in_play}), lattice(row, {HEIGHT: heights})])

    def _first_row(self) -> Tensor:
        options, survey = self.options, self.survey
        row = settings.first_guess(options, survey.ranges.white, survey.angles.white)
        changes: dict[Group, float] = {
            LEVEL: 1 if options.planar or (options.planar is None and options.motion != "imu") else OFF
        }
        changes |= {
            group: max(3 * float(row[group]), self.floors.get(group, 0)) for group in self.noise.sensors
        }
        if options.motion is None and not survey.sees_orientation and options.turn_std is None:
            row = settings.with_motion(row, "world")
        if settings.motion_of(row) == "world" and not survey.sees_orientation:
            changes[settings.TURN] = OFF
        changes |= {group: size for group, size, wish in self._offsets(row) if wish}
        rows = lattice(changed(row, changes), {CLOCKS: self.clocks, START: self.in_play})
        costs = torch.tensor([_clock_states(each) for each in rows]) * 0.3 * sum(self.counts.values())
        scores = self.search.scores(rows) - costs
        by_start = scores.reshape(len(self.clocks), -1).amax(0)
        if self.device.stream is None:  # a heading shows only once the noise is right
            self.in_play = (by_start.argsort(descending=True)[:_FEW_STARTS] + 1).tolist()
        return rows[scores.argmax()]

    def _offsets(self, row: Tensor) -> Iterator[tuple[Group, float, bool | None]]:
        """The constants that this file could have, each with its spread and the user's wish."""
        survey, options, links = self.survey, self.options, self.device.links
        if survey.ranges.size and (options.range_scale or _can_show_offsets(self.device)):
            yield RANGE_SCALE, _USUAL_SCALE, options.range_scale
        if options.link_biases or survey.links > 1:
            if survey.ranges.size and (options.link_biases or links <= _MOST_STATES):
                yield RANGE_BIAS, max(float(row[RANGE]), survey.ranges.white), options.link_biases
            if survey.angles.size and (options.link_biases or 4 * links <= _MOST_STATES):
                yield (
                    ANGLE_BIAS,
                    min(max(float(row[ANGLE]), survey.angles.white), _MOST_ANGLE_BIAS),
                    options.link_biases,
                )

    def _neighbours(self, row: Tensor) -> dict[Any, Tensor]:
        """The models that differ from this one in one respect that the user has left open, by that change."""
        own = _clock_states(row), bool(settings.has_free_clock(row))
        found: dict[Any, Tensor] = {}
        for kind in self.clocks:
            other = changed(row, {CLOCKS: kind})
            if (_clock_states(other), bool(settings.has_free_clock(other))) != own:
                found[kind] = other
        toggles = [(group, size) for group, size, wish in self._offsets(row) if wish is None]
        shows_height = self.survey.has_elevations or _can_show_offsets(self.device)
        for group, size in [*toggles, *[(LEVEL, 1)] * (self.options.planar is None and shows_height)]:
            found[group, is_on(row, group)] = changed(row, {group: OFF if is_on(row, group) else size})
        return found

    def _next(self, row: Tensor, others: dict[Any, Tensor], margin: float) -> Tensor | None:
        """The change that is worth most. What all links share comes before each one's own, and stays more easily."""
        best, options = None, self.options
        for late in (False, True):
            most = 0.0
            for other in others.values():
                added = _extras(other, options) - _extras(row, options)
                is_late = any(
                    is_on(other, group) and not is_on(row, group) for group in (RANGE_BIAS, ANGLE_BIAS)
                )
                gain = self.search.score(other) - self.search.score(row)
                cost = (
                    margin * added
                    if added > 0 or is_on(other, LEVEL) > is_on(row, LEVEL)
                    else added * _STATE_COST
                )
                if is_late == late and gain - cost > most:
                    best, most = other, gain - cost
            if best is not None:
                break
        return best

    def _adapted(self, row: Tensor) -> Tensor:
        """With the start and the noise that suit a changed model, roughly."""
        row = self.search.best(self._other_starts(row))
        ones = torch.ones_like(row)
        moves = [
            changed(ones, {group: factor})
            for group in self.noise.sensors
            for factor in (0.7, 0.4, 0.2, 0.07, 1.5)
        ]
        if not is_on(row, LEVEL) and self.device.stream is None and self.options.acceleration_std is None:
            moves += [changed(ones, {settings.ACCELERATION[2:]: factor}) for factor in (0.3, 0.1)]
        return self.search.best(self.search.moved(row, torch.stack([ones, *moves])))

    def _settled(self, row: Tensor) -> Tensor:
        row = self.noise.settle(row)
        return self.search.best(self._other_starts(row))

    def _with_best_motion(self, row: Tensor) -> Tensor:
        survey, options = self.survey, self.options
        # Among candidates, a model's score says more of its luck with them than of its motion.
        if options.motion or options.turn_std or survey.has_candidates or not survey.sees_orientation:
            return row
        other = self.noise.survey(
            settings.with_motion(row, "world" if settings.motion_of(row) == "body" else "body")
        )
        return self.search.best(row, other)

    def _smoothed_starts(self, rows: Tensor) -> Tensor:
        """Where the smoother puts each row's first pose, which is a better point to linearise at."""
        device, steps, poses = self.device, self.device.steps, self.starts.poses(rows)
        tracker = device.tracker(rows[0])
        with unchecked():
            track = tracker(
                self.starts.priors(rows), device.measurement(rows[0]), steps.increments, dt=steps.dt
            )
            first = tracker.smooth(track, steps.increments, dt=steps.dt)._pose[:, 0].cpu()
        if self.starts.heights and is_on(rows, LEVEL):  # the grid knows better
            first[:, 2] = poses[:, 2]
        return first.where(first.isfinite().all(-1, keepdim=True), poses)

    def _restarted(self, row: Tensor) -> Tensor:
        if self.options.initial_pose is not None:
            return row
        pose, std = self._smoothed_starts(row[None]), self.starts.std[settings.index_of(row[None], START)]
        self.starts = self.starts.plus(pose, std)
        self.in_play.append(len(self.starts))
        row = self.search.best(row, changed(row, {START: len(self.starts), HEIGHT: 1}))
        # Where outliers are many, a wide start lets them in, and only wide noise survives that.
        if self.survey.ranges.white > _TIMES_NOISE * row[RANGE] and not self.survey.has_candidates:
            self.starts = self.starts.plus(
                pose, torch.cat([std[:, :3].clamp(max=float(row[RANGE])), std[:, 3:]], -1)
            )
            self.in_play.append(len(self.starts))
            row = self.search.best(row, self.noise.settle(changed(row, {START: len(self.starts), HEIGHT: 1})))
        return row

    def _with_heading(self, row: Tensor) -> Tensor:
        """Every start is moved until the smoother agrees with it. A wrong heading can have luck with the gate."""
        if self.device.stream is None or self.options.initial_pose is not None:
            return row
        rows = lattice(row, {START: self.in_play})
        rows = rows[self.search.scores(rows).argsort(descending=True)[:_MOST_HEADINGS]]
        for _ in range(_MOST_HEADING_ROUNDS):
            before, poses = self.starts.poses(rows), self._smoothed_starts(rows)
            apart = se3.local(poses[:, None], poses)
            is_same = (apart[..., 3:].norm(dim=-1) < _SAME_HEADING) & (
                apart[..., :3].norm(dim=-1) < self.starts.std[0, 0]
            )
            is_new = ~is_same.tril(-1).any(-1)
            count, std = len(self.starts), self.starts.std[settings.index_of(rows, START)]
            self.starts = self.starts.plus(poses[is_new], std[is_new])
            self.in_play = list(range(count + 1, len(self.starts) + 1))
            rows = lattice(changed(row, {HEIGHT: 1}), {START: self.in_play})
            if se3.local(before, poses)[:, 3:].norm(dim=-1).max() < _SAME_HEADING / 2:
                break
        return self.search.best(rows)

    def _lower_if_as_good(self, row: Tensor, evidence: float) -> Tensor:
        """Anchors in one plane cannot tell a height from its mirror image."""
        heights = self.starts.heights
        if not heights:
            return row
        rows = lattice(row, {HEIGHT: range(2, len(heights) + 2)})
        own = float(self.starts.poses(row[None])[0, 2])
        if own > heights[0]:
            mirrored = self.starts.poses(row[None])
            mirrored[:, 2] = 2 * heights[0] - own
            self.starts = self.starts.plus(mirrored, self.starts.std[settings.index_of(row[None], START)])
            rows = torch.cat([rows, changed(row, {START: len(self.starts), HEIGHT: 1})[None]])
        enough = self.search.score(row) - evidence
        if self.options.site and self.options.site.height is not None and is_on(row, LEVEL):
            pose, std = self.starts.poses(row[None]), self.starts.std[settings.index_of(row[None], START)]
            pose[:, 2], std[:, 2] = self.options.site.height, _CALIBRATED_HEIGHT_STD
            self.starts = self.starts.plus(pose, std)
            if self.search.score(
                known := changed(row, {START: len(self.starts), HEIGHT: 1})
            ) >= enough - self.margin(row):
                self.starts, self.in_play = replace(self.starts, heights=()), [len(self.starts)]
                return known
        if self.search.score(rows[0]) >= enough or not _can_show_offsets(self.device):
            return rows[0]
        lower = rows[self.starts.poses(rows)[:, 2] < heights[0]]
        return (
            self.search.best(lower) if own > heights[0] and self.search.scores(lower).max() >= enough else row
        )

    def _with_best_states(self, row: Tensor) -> Tensor:
        """One change at a time, for as long as one is worth it."""
        hopeless: set[Any] = set()
        for _ in range(_MOST_CHANGES):
            others = {
                change: other for change, other in self._neighbours(row).items() if change not in hopeless
            }
            row, others = (
                self._adapted(row),
                {change: self._adapted(other) for change, other in others.items()},
            )
            margin = self.margin(likeliest := self.search.best(row, *others.values()))
            self.noise.stream_cost = _COST_IF_LASTING * self._lasting_count(likeliest)
            if (best := self._next(row, others, margin)) is None:
                break
            if sum(self.counts.values()) > _MANY:
                enough = self.search.score(row) + margin / 2
                hopeless |= {change for change, other in others.items() if self.search.score(other) < enough}
            if is_on(best, LEVEL) != is_on(row, LEVEL):
                best = self._with_best_motion(self.noise.survey(best))
            row = self._settled(best)
        return row

    def choose(self) -> Chosen:
        crowded = int((self.device.dof > 0).sum()) * self.survey.has_candidates
        row = self._with_heading(self.noise.survey(self._first_row(), crowded))
        row = self._with_best_motion(
            self._restarted(self._settled(self.search.best(self._other_starts(row))))
        )
        row = self._with_best_states(row)
        given = settings.first_guess(self.options, 1, 1)
        row = changed(row, {group: given[group] for group in self.given})
        self.noise.sensors = [group for group in self.noise.sensors if group not in self.given]
        row = self.noise.polish(self._restarted(row))
        margin = self.margin(row)
        temperature = max(2.0, margin / 10)
        score, first, row = self.search.score(row), row, self._lower_if_as_good(row, 3 * temperature)
        rivals = torch.cat([self._other_starts(row), *[first[None]] * bool(self.starts.heights)])
        weights = ((self.search.scores(rivals) - self.search.score(row)) / temperature).clamp(max=0).exp()
        if self.starts.heights and not _can_show_offsets(self.device):
            rises = (self.starts.poses(rivals)[:, 2] - self.starts.heights[0]) / self.starts.std[0, 2].clamp(
                min=_USUAL_RISE
            )
            weights = (-rises.abs()).exp()
        return Chosen(self._widened(row), self.starts, self.device, score, margin, rivals, weights)


def choose_model(device: Device, wait: float = 0.0) -> Chosen:
    """``wait`` is the time (s) from the user's initial pose to the first epoch."""
    return _Selection(device, wait).choose()
