"""What tracking a file gives."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch6d.filters import Belief, Diagnostics, Track, Tracker
from torch6d.recordings._options import Options
from torch6d.recordings._steps import Steps

# The most numbers that a track's joint covariances may take, and so a piece of a longer one.
_MOST_NUMBERS = 20_000_000


@dataclass
class DeviceTrack:
    """One device's result.

    Attributes:
        time_ns: ``[T]``, the epochs.
        filtered, smoothed: tracks ``[T]``; the second only if it was asked for.
        noise: the standard deviations that were used, by name.
        backend: the back end that ran.
        notes: what was assumed or chosen, and what to beware of.
        errors: with a truth, ``position_rmse_m``, ``rotation_rmse_rad`` and ``nees`` for each of the two tracks.
    """

    time_ns: Tensor
    filtered: Track
    smoothed: Track | None
    noise: dict[str, Any]
    backend: str
    notes: list[str] = field(default_factory=list)
    errors: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def track(self) -> Track:
        """The smoothed track if there is one, and else the filtered one."""
        return self.smoothed or self.filtered


def of_links(diagnostics: Diagnostics) -> Diagnostics:
    """A chain's diagnostics as those of its first layer, with the sums of all."""
    fields = diagnostics._fields
    if "layer_0" not in fields:
        return diagnostics
    dof = fields["layer_0"].dof + fields["layer_1"].dof
    return Diagnostics(
        **{
            **fields["layer_0"]._fields,
            "log_likelihood": fields["log_likelihood"],
            "nis": fields["nis"],
            "dof": dof,
        }
    )


def _part(value: Any, piece: slice) -> Any:
    if isinstance(value, list):
        return [_part(each, piece) for each in value]
    return None if value is None else value[:, piece]


def run(
    tracker: Tracker, prior: Belief, inputs: tuple[Any, Any, Tensor, Tensor | None], *, whole: bool
) -> Track:
    """Track measurements, increments, dt and active ``[device, S]``.

    Unless it must be ``whole``, a track too large to hold runs in pieces and keeps the pose alone.
    """
    size, (devices, steps) = tracker.predict.augment(prior).joint_covariance.shape[-1], inputs[2].shape  # type: ignore[operator]
    length = steps if whole else max(1, _MOST_NUMBERS // (devices * size**2))
    pieces = []
    for start in range(0, steps, length):
        measurement, increments, dt, active = (_part(part, slice(start, start + length)) for part in inputs)
        track = tracker(prior, measurement, increments, dt=dt, active=active)
        if length >= steps:
            return Track._of(track, of_links(track.diagnostics))
        prior = track[:, -1]
        prior = prior._with(prior._pose, prior.joint_covariance)
        pieces.append(Track._of(Belief(track.pose, track.covariance.clone()), of_links(track.diagnostics)))
    return Track._zip(pieces, lambda parts, _: torch.cat(parts, 1))


def finish(
    tracker: Tracker, track: Track, backend: str, steps: Steps, time_ns: Tensor, options: Options
) -> DeviceTrack:
    """From a track ``[S]``, the result at the epochs."""
    smoothed = tracker.smooth(track, steps.increments, dt=steps.dt) if options.smooth else None
    if not steps.is_epoch.all():
        track, smoothed = track[steps.is_epoch], smoothed and smoothed[steps.is_epoch]
    return DeviceTrack(
        time_ns[steps.epoch[steps.is_epoch].cpu()],
        track.to("cpu"),
        smoothed and smoothed.to("cpu"),
        {},
        backend,
    )
