"""Widens a track's covariances by what they leave out, and gives its verdict."""

import numpy as np
import torch
from torch import Tensor

from torch6d._record import replaced
from torch6d.filters import Track
from torch6d.filters._belief import pose_of
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip
from torch6d.recordings._diagnostics import _spread as spread
from torch6d.recordings._diagnostics._findings import findings_of, fits_poorly, noise_findings
from torch6d.recordings._diagnostics._fixes import fix_findings
from torch6d.recordings._diagnostics._misplaced import misplaced_anchor
from torch6d.recordings._diagnostics._mistakes import extras_of, misreading
from torch6d.recordings._diagnostics._observed import Observed
from torch6d.recordings._diagnostics._offsets import hidden_offsets, offset_spread
from torch6d.recordings._model._device import PoseDevice, RadioDevice
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._model._residuals import Correlated, correlated_errors, correlated_part, link_offsets
from torch6d.recordings._result import DeviceTrack, Residuals
from torch6d.recordings._solve._choice import Chosen
from torch6d.recordings._solve._reflection_runs import Reflected
from torch6d.recordings._tuning import TUNING
from torch6d.recordings._verdict import Finding


def _widen(result: DeviceTrack, filtered: Tensor, smoothed: Tensor | None = None) -> None:
    """Add to the poses' covariances ``[T, 6, 6]``."""

    def widened(track: Track, added: Tensor) -> Track:
        covariance = track.joint_covariance.clone()
        covariance[..., :6, :6] += added
        return replaced(track, covariance=covariance)

    result.filtered = widened(result.filtered, filtered)
    result.smoothed = result.smoothed and widened(result.smoothed, filtered if smoothed is None else smoothed)


def _redundancy(device: RadioDevice, model: Hyperparameters) -> float:
    """The share of a round of measurements that is left once it has given the pose."""
    summary, heard = device.summary, device.dof > 0
    # Links that report in turns: as many as a track holds together, and those that a new clock takes up.
    links = max(float(heard.sum() / heard.any(-1).sum()), min(summary.links, 4 + 2 * (model.clock == "free")))
    unknown = 3 - model.level + summary.sees_orientation * (1 if model.level else 3) + (model.clock == "free")
    share = 0.5 if device.streams else 1  # the stream gives the rest
    return 1 - share * unknown / (links * float(device.dof[heard].double().mean()))


def _cause(chosen: Chosen, is_good: bool) -> Finding | None:
    causes = [misreading(chosen, is_good)]
    if not (causes[0] and causes[0].is_complete):
        causes.append(misplaced_anchor(chosen))
    found = [cause for cause in causes if cause]
    return max(found, key=lambda cause: cause.gain).finding if found else None


def judge_paths(
    device: RadioDevice,
    chosen: Chosen,
    result: DeviceTrack,
    states: dict[str, Tensor],
    residuals: Residuals,
    reflected: Reflected | None,
    explains: bool,
) -> list[Finding]:
    """``states`` and ``residuals`` are the filter's, at the epochs."""
    recording, track = device.recording, result.filtered
    model = reflected.model if reflected else chosen.model
    redundancy = max(_redundancy(device, model), TUNING.reflected_redundancy if reflected else -torch.inf)
    left = (residuals.values - link_offsets(recording, states)).where(residuals.used[..., None], torch.nan)
    if model.blocking:
        left[..., 0].masked_fill_(track.diagnostics.weight < TUNING.direct_weight, torch.nan)
    correlated = correlated_errors(recording, left, redundancy, bool(model.range_bias))
    if site := device.settings.site:  # a truth shows what no residual does
        known = [
            Correlated(each.correlated_std, each.time, own.correlation)
            for own, each in zip(correlated, site.noise, strict=True)
        ]
        correlated = [max(pair, key=lambda each: each.std) for pair in zip(correlated, known, strict=True)]
    if any(part.std for part in correlated):
        _widen(result, *spread.correlated_spread(device, chosen, track, correlated, reflected))
    # The hypotheses on reflections hold every start, though at one height.
    modes = spread.alternative_modes(chosen, recording.time_ns, bool(reflected) and not chosen.modes.heights)
    _widen(result, modes.spread + spread.unmeasured_axes(device, model, track))
    if not reflected:
        size = offset_spread(device, model, track, states, left)
        _widen(result, hidden_offsets(chosen.fit, size, recording.time_ns))
    seen = Observed(device, model, result.filtered, states, residuals, left, correlated, modes, redundancy)
    fixes = device.settings.fixes
    findings = [*(fix_findings(chosen, fixes) if fixes else ()), *findings_of(seen)]
    is_good = all(finding.status == "good" for finding in findings)
    # Offsets that were chosen may only make up for a mistake.
    is_suspect = not is_good or fits_poorly(seen) or extras_of(chosen) > 2 * recording.has_differences
    if explains and is_suspect and (cause := _cause(chosen, is_good)):
        # What was read wrongly says nothing of the anchors or the clock.
        rest = [each for each in findings if cause.anchor or (each.status != "good" and not each.anchor)]
        return [cause, *[each for each in rest if each.code != cause.code]]
    return findings


def judge_poses(device: PoseDevice, model: Hyperparameters, track: Track) -> list[Finding]:
    time = device.steps.seconds(device.time_ns).numpy()
    residuals = se3.local(pose_of(track), strip(device.pose).cpu())
    found = correlated_part(time, np.zeros((len(time), 1), int), residuals[:, None, :3].numpy())
    findings = list(noise_findings(device, model, track))
    if found.std > 0 and found.correlation > 0.5:
        message = (
            f"The residuals are not white: they correlate {found.correlation:.2f} from one pose to the next. "
            "The poses' errors last, or the motion does not fit the model, and the covariances are too small."
        )
        findings.append(Finding("lasting-errors", message, "doubtful"))
    return findings
