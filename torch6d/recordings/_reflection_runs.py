"""One device's filter on reflections, for rows of settings."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d._linalg import LOG_2PI
from torch6d.filters import Belief, Reacquire, Reflections, Track, Tracker, UpdateChain
from torch6d.filters._layers import augmented
from torch6d.filters._reflections._follow import Followed, follow
from torch6d.filters._reflections._hypotheses import Hypotheses
from torch6d.filters._reflections._manoeuvres import RESTART_LOG_ODDS, manoeuvre_log_odds
from torch6d.filters._reflections._problem import pose_problem, shortest_first
from torch6d.filters._reflections._update import CLOCK_STD
from torch6d.filters._reflections._wavefronts import DIRECT
from torch6d.radio import ChannelMeasurement
from torch6d.recordings import _settings as settings
from torch6d.recordings._device import Device
from torch6d.recordings._frame import STATE, true_poses
from torch6d.recordings._lasting import Lasting, draw_errors, with_errors
from torch6d.recordings._likelihood import of_links
from torch6d.recordings._residuals import ends_of
from torch6d.recordings._scatter import link_numbers
from torch6d.recordings._spread import deviations, second_moment

_DRAWS = 16
# A short file gets more hypotheses, until paths × variants × hypotheses reach this, which is about a second's work.
_WORK, _LEAST_HYPOTHESES, _MOST_HYPOTHESES = 100_000, 16, 128
# The log-likelihood that moving reflectors must gain.
_MOVING_COST = 10.0


def lone_anchor(device: Device) -> Tensor:
    return ends_of(device.recording)[0][device.recording._values.isfinite().any(-1).any(-1)][0, :3].to(
        device.options.device
    )


class Reflected(NamedTuple):
    """A search's result."""

    device: Device
    row: Tensor
    moving: bool
    tracker: Tracker
    track: Track  # at the steps

    @property
    def report(self) -> Any:
        return of_links(self.track.diagnostics)

    @property
    def anchor(self) -> Tensor:
        """Where the anchor of a single link stands."""
        return lone_anchor(self.device)

    def followed(
        self, rows: Tensor, paths: ChannelMeasurement | None = None, smooth: bool = False
    ) -> Followed:
        """``[row, S]``: the likeliest lineage again, with other noise or other values of its paths."""
        lineages, (base, scale), steps = (
            self.track._fields["lineages"],
            self.device.unscaled(rows),
            self.device.steps,
        )
        tracker = _tracker(self.device, rows, torch.tensor(self.moving), noise_scale=scale)
        prior = lineages.priors[0]._expand([len(rows)])
        with unchecked():
            inputs = tracker._read(
                prior, self.device.measurement(base[0], paths), steps.increments, steps.dt, None
            )
            return follow(
                pose_problem(tracker.predict, tracker.update, inputs, "auto"),
                lineages,
                slice(1),
                smooth=smooth,
            )

    def gain(self, row: Tensor, prior: Belief) -> float:
        """How much better it foresees its direct paths than the filter on those alone, with this row, does."""
        device, steps, noted = self.device, self.device.steps, self.followed(self.row[None]).paths
        with_all = float(torch.where(noted.label == DIRECT, noted.log_density, 0.0).sum())
        if not device.stream:  # its manoeuvres were chosen with hindsight
            taken = self.track._fields["lineages"]._fields["manoeuvres"][:, :1]
            with_all += float(manoeuvre_log_odds(steps.dt).gather(1, taken).clamp(min=RESTART_LOG_ODDS).sum())
        if settings.has_free_clock(row):  # the other's likelihood is that of the differences alone
            with_all += float((noted.label == DIRECT).any(-1).sum()) * (math.log(CLOCK_STD) + LOG_2PI / 2)
        paths = device.paths(row)
        is_direct = (
            (noted.label[0, steps.is_epoch] == DIRECT)
            .view_as(paths.valid)
            .gather(-1, shortest_first(paths).argsort(-1))
        )
        with unchecked():
            report = device.tracker(row, gate=None).diagnose(
                prior, device.measurement(row, paths._replace(valid=is_direct)), steps.increments, dt=steps.dt
            )
        return with_all - float(report._fields.get("layer_0", report).log_likelihood.sum())

    def _draws(self, ranges: Lasting, angles: Lasting) -> Iterator[Tensor]:
        """``[T, link, candidate, 5]``, and first none at all. Each wavefront has errors of its own."""
        recording, random = self.device.recording, np.random.default_rng(0)
        links = np.unique(numbers := link_numbers(recording), return_inverse=True)[1].reshape(
            *numbers.shape, 1
        )
        slots = self.report.wavefront[self.device.steps.is_epoch].cpu().numpy()
        sources, time = (
            np.where(slots < 0, links, links.max() + 1 + slots).reshape(len(slots), -1),
            recording.dt.cumsum(0).numpy(),
        )
        errors = np.zeros((*slots.shape, 5))
        while True:
            yield torch.tensor(errors)
            for column, (part, offset) in enumerate(
                [(ranges, settings.RANGE_BIAS), *[(angles, settings.ANGLE_BIAS)] * 4]
            ):
                if part.std:
                    drawn = draw_errors(
                        random,
                        time,
                        sources,
                        part.time,
                        not (settings.is_on(self.row, offset) or (column % 2 and STATE in self.track.states)),
                    )
                    errors[..., column] = part.std * drawn.reshape(slots.shape)

    def spread_by(self, ranges: Lasting, angles: Lasting) -> tuple[Tensor, Tensor | None]:
        """As ``_lasting.spread_by``."""
        device, draws, rows = self.device, self._draws(ranges, angles), self.row.expand(_DRAWS // 2, -1)
        paths, parts = device.paths(device.unscaled(self.row)[0]), list[list[Tensor]]()
        for _ in range(2):
            drawn = torch.stack([with_errors(device.recording._values, next(draws)) for _ in rows])
            found = self.followed(
                rows, paths._replace(parameters=drawn.to(paths.parameters)), device.options.smooth
            )
            parts.append(
                [
                    true_poses(track, self.anchor)[:, device.steps.is_epoch].cpu()
                    for track in found[:2]
                    if track
                ]
            )
        spreads = [
            second_moment(deviations(poses[0], poses)) / (_DRAWS - 1)
            for poses in map(torch.cat, zip(*parts, strict=True))
        ]
        return spreads[0], spreads[1] if len(spreads) > 1 else None


def _tracker(device: Device, rows: Tensor, moving: Tensor, **changes: Any) -> Tracker:
    share = _WORK // (moving.numel() * int(device.recording._values.isfinite().any(-1).sum()))
    count = min(max(share // 8 * 8, _LEAST_HYPOTHESES), _MOST_HYPOTHESES)
    return device.tracker(
        rows, reflections=Reflections(moving=moving, hypotheses=count).to(device.options.device), **changes
    )


def _with_states(device: Device, row: Tensor, priors: Belief) -> Belief:
    """Each prior at each first speed. If hypotheses are too few for all, the first ones are tried."""
    speeds = [settings.changed(row, {settings.SPEED + settings.SPIN: pair}) for pair in settings.FIRST_SPEEDS]
    rows = [row] if device.stream else speeds
    return Belief.stack([augmented(device.tracker(each).predict, priors) for each in rows], -1)._flatten()


def search(device: Device, rows: Tensor, moving: Tensor, priors: Belief, restarts: Any = None) -> Reflected:
    """The likeliest of these variants, each from all priors at once. ``restarts`` is a snapshot estimator."""
    steps, (base, scale) = device.steps, device.unscaled(rows)
    tracker, measurement = _tracker(device, rows, moving, noise_scale=scale), device.measurement(base[0])
    if restarts is not None and isinstance(tracker.update, UpdateChain):
        tracker.update[0] = Reacquire(tracker.update[0], restarts)
    elif restarts is not None:
        tracker.update = Reacquire(tracker.update, restarts)
    with unchecked():
        first = _with_states(device, rows[0], priors)
        inputs = tracker._read(first[0], measurement, steps.increments, steps.dt, None)
        rivals = Hypotheses.of(pose_problem(tracker.predict, tracker.update, inputs, "auto").start(first))
        track = tracker(first[0]._replace(hypotheses=rivals), measurement, steps.increments, dt=steps.dt)
    best = int((track.log_likelihood.sum(-1).cpu() - _MOVING_COST * moving).argmax())
    own = _tracker(device, rows[best], moving[best], noise_scale=scale[best])
    return Reflected(device, rows[best], bool(moving[best]), own, track[best])
