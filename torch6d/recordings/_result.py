"""What tracking a file gives."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torch6d.filters import Diagnostics, Track
from torch6d.recordings._verdict import Verdict


class RangeErrors(NamedTuple):
    """Each range ``[n]`` less the filter's, after all offsets; and what the fitted density depends on (m)."""

    error: Tensor
    link: Tensor  # its place among the names
    std: Tensor
    distance: Tensor
    names: tuple[str, ...]
    blockage: Tensor  # [4], as ``log_densities`` takes them


class Residuals(NamedTuple):
    """Measured less expected ``[T, link]``, after the clock and the scale but with the link's own bias."""

    values: Tensor  # [T, link, 5]: range (m) and four angles (rad, as arcs); NaN where not measured
    used: Tensor
    anchor: Tensor
    ranges: RangeErrors | None = None


@dataclass
class DeviceTrack:
    """One device's result.

    Attributes:
        time_ns: ``[T]``, the epochs.
        filtered, smoothed: tracks ``[T]``; the second only if it was asked for.
        backend: the back end that ran.
        verdict: whether to trust it.
        model: each choice of model, in words.
        noise: the standard deviations that were used, by name.
        notes: what the readers assumed or mended, and how the work was done.
        errors: with a truth, the figures of ``metrics.json`` for ``"filtered"`` and ``"smoothed"``.
        reflectors: ``[n, 3]`` (m), where paths bounced once, if reflections were tracked.
    """

    time_ns: Tensor
    filtered: Track
    smoothed: Track | None
    backend: str
    verdict: Verdict = field(default_factory=lambda: Verdict.of([]))
    model: dict[str, str] = field(default_factory=dict)
    noise: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    errors: dict[str, dict[str, float]] = field(default_factory=dict)
    reflectors: Tensor | None = None
    _residuals: Residuals | None = None
    _fixes: Tensor | None = None

    @property
    def track(self) -> Track:
        """The smoothed track if there is one, and else the filtered one."""
        return self.smoothed or self.filtered


def residuals_in(result: DeviceTrack) -> Residuals | None:
    return result._residuals


def fixes_in(result: DeviceTrack) -> Tensor | None:
    """``[n, 2]``, their x and y (m); without gross outliers, beside which the route would shrink to a dot."""
    if (fixes := result._fixes) is None:
        return None
    low, high = fixes.quantile(fixes.new_tensor([0.05, 0.95]), 0)
    return fixes[(fixes - fixes.clamp(low, high)).norm(dim=-1) <= (high - low).norm() / 3]


def link_states(report: Diagnostics) -> dict[str, Tensor]:
    states = {"used": report.choice >= 0}
    if hasattr(report, "reflections"):
        states["reflections alone"] = (report.reflections > 0) & ~states["used"]
    return states | {"rejected": report.rejected}


def fit_of(track: Track) -> dict[str, float]:
    report = track.diagnostics
    found = {
        "log_likelihood": float(report.log_likelihood.sum()),
        "nis": float(report.nis.sum() / report.dof.sum()),
    }
    if hasattr(report, "choice"):
        heard = sum(state.sum() for state in link_states(report).values())
        found["links_used"] = float(1 - report.rejected.sum().double() / heard)
        if hasattr(report, "reflections"):
            found["reflections_used"] = int(report.reflections.sum())
    return found
