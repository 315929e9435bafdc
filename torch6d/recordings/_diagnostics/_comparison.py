"""A result's errors against the truth, and hints where the truth seems to be at fault."""

import math

import torch
from torch import Tensor

from torch6d._evaluation import Match, WorldErrors, align_truth, match_truth
from torch6d._linalg import diagonal
from torch6d.filters import Belief
from torch6d.io import Trajectory
from torch6d.recordings._result import DeviceTrack
from torch6d.recordings._tuning import TUNING
from torch6d.recordings._verdict import Finding, Verdict


def _rms(errors: Tensor) -> float:
    return float(errors.square().sum(-1).mean().sqrt())


def _figures(track: Belief, match: Match, planar: bool) -> dict[str, float]:
    errors, held = WorldErrors.of(track, match), 2 if planar else 0
    distance, angle = errors.position.norm(dim=-1), errors.rotation.norm(dim=-1).rad2deg()
    return {
        "position_rmse_m": _rms(errors.position),
        "rotation_rmse_rad": _rms(errors.rotation),
        "nees": float(match.errors(track, planar).nees.mean()),
        "horizontal_rmse_m": _rms(errors.position[:, :2]),
        "position_median_m": float(distance.median()),
        "position_p95_m": float(distance.quantile(0.95)),
        "rotation_median_deg": float(angle.median()),
        "rotation_p95_deg": float(angle.quantile(0.95)),
        "position_nees": float(errors.position_nees(slice(held or 3)).mean()),
        "horizontal_nees": float(errors.position_nees(slice(2)).mean()),
        "rotation_nees": float(errors.rotation_nees(slice(held, 3)).mean()),
    }


def _hint(result: DeviceTrack, truth: Trajectory, error: float) -> Finding | None:
    """The simplest alignment that explains most of the error, or a clearly better one."""
    best, limit = None, 0.4 * error
    own = float(diagonal(result.track.covariance)[:, :3].sum(-1).mean().sqrt())
    for code, words, offset, frame in (
        ("truth-time", "on another clock: give --truth-offset auto", "auto", False),
        ("truth-frame", "in another frame: give --align-truth", 0.0, True),
        (
            "truth-frame",
            "on another clock and in another frame: give --truth-offset auto --align-truth",
            "auto",
            True,
        ),
    ):
        try:
            moved = align_truth(result.time_ns, result.track, truth, time_offset=offset, frame=frame)
            left = _rms(WorldErrors.of(result.track, match_truth(result.time_ns, moved)).position)
        except ValueError:  # too short to align
            continue
        if left < limit:
            message = f"The truth may be {words}. That takes the error from {error:.2g} to {left:.2g} m."
            if offset:
                message += f" Its stamps move by {int(moved.time_ns[0] - truth.time_ns[0]) / 1e9:+.2f} s."
            best, limit = Finding(code, message), 0.7 * left * (left > 2 * own)
    return best


@torch.no_grad()
def compare(result: DeviceTrack, truth: Trajectory, offset: float | str, frame: bool, planar: bool) -> Match:
    """Fill in the result's errors. The truth adds hints, but has no say in the verdict's status."""
    if offset or frame:
        truth = align_truth(result.time_ns, result.track, truth, time_offset=offset, frame=frame)
    match = match_truth(result.time_ns, truth)
    result.notes += [note for note in (*truth.notes, match.note) if note]
    for name, track in (("filtered", result.filtered), ("smoothed", result.smoothed)):
        if track is not None:
            result.errors[name] = figures = _figures(track, match, planar)
    if figures["horizontal_nees"] > TUNING.at_odds and result.verdict.status == "good":
        message = (
            f"The truth lies {math.sqrt(figures['horizontal_nees']):.1f} standard deviations from the track, "
            "so one of the two is wrong."
        )
        hint = _hint(result, truth, figures["position_rmse_m"]) or Finding("truth-disagrees", message)
        result.verdict = Verdict.of([hint, *result.verdict.findings])
    return match
