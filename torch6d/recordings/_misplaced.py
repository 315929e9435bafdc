"""Finds an anchor that is not where, or not turned as, its file says."""

import math

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.filters import Belief
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip, wrap
from torch6d.recordings import _settings as settings
from torch6d.recordings._mistakes import Cause, Reading, refit, with_yaw
from torch6d.recordings._residuals import differences, expected_values, shared_offsets
from torch6d.recordings._running import Inputs, run
from torch6d.recordings._scatter import link_numbers
from torch6d.recordings._selection import CLOCKS, Chosen
from torch6d.recordings._verdict import Finding

_MOST_SUSPECTS, _MOST_LINKS = 8, 300
# The log-likelihood that the best of several fits of four numbers may gain by chance.
_COST_OF_FIT = 12.0
# Lesser shifts (m) and turns (rad) cannot be told from the biases of measured data.
_LEAST_SHIFT, _LEAST_TURN = 0.5, math.radians(5)


def _plain_rows(chosen: Chosen) -> list[Tensor]:
    """The model without what may have been chosen to make up for the anchor, and then with the clock alone."""
    options, row = chosen.searched.options, chosen.row
    changes = {settings.RANGE_BIAS: settings.OFF, settings.ANGLE_BIAS: settings.OFF}
    if options.planar is None and options.motion != "imu" and not chosen.searched.survey.has_elevations:
        changes[settings.LEVEL] = 1
    row = settings.changed(row, changes)
    rows = [row]
    if not (options.clock_bias or options.range_scale):
        rows.append(settings.changed(row, {CLOCKS: settings.NO_CLOCK, settings.RANGE_SCALE: settings.OFF}))
    if (
        chosen.starts.heights and settings.index_of(row, settings.HEIGHT) == 1
    ):  # a filter cannot leave the anchors' plane
        rows.append(settings.changed(rows[-1], {settings.HEIGHT: 4}))
    return list(torch.stack(rows).unique(dim=0))


def _priors(chosen: Chosen, rows: Tensor) -> Belief:
    """Wider, since the start was found with that anchor."""
    priors = chosen.starts.priors(rows)
    covariance = priors.covariance.clone()
    covariance[:, :3, :3] *= 9
    return Belief(priors.pose, covariance)


def _fit(chosen: Chosen, anchor: int, pose: Tensor, states: dict[str, Tensor]) -> Tensor:
    """The shift and the turn ``[4]`` with which the anchor's links fit a track ``[T]``."""
    recording, found = chosen.searched.recording, chosen.searched.survey
    epoch, slot = ((recording._anchor == anchor) & torch.from_numpy(link_numbers(recording) >= 0)).nonzero().T
    kept = torch.linspace(len(epoch) // 10, len(epoch) - 1, min(len(epoch), _MOST_LINKS)).long()
    epoch, slot = epoch[kept], slot[kept]
    listed, panels = (
        strip(recording.anchors.pose)[anchor, None],
        strip(recording.panels.pose)[recording._panel[epoch, slot]],
    )
    states = {name: value[epoch] for name, value in states.items()}
    noise = 2 * pose.new_tensor([found.ranges.white, *[found.angles.white] * 4])

    def misfit(move: np.ndarray) -> np.ndarray:
        expected = expected_values(pose[epoch], _moved(listed, torch.from_numpy(move)[None]), panels)
        left = (
            differences(recording._values[epoch, slot, 0], shared_offsets(expected[:, None], states)[:, 0])
            / noise
        )
        return np.concatenate(
            [left.nan_to_num().flatten().numpy(), move * [0.5, 0.5, 2, 1]]
        )  # what is open stays put

    return torch.from_numpy(least_squares(misfit, np.zeros(4), loss="soft_l1", max_nfev=15, ftol=1e-3).x)


def _moved(anchors: Tensor, move: Tensor) -> Tensor:
    turned = with_yaw(anchors, so3.to_euler(anchors[:, 3:])[:, 0] + move[:, 3])
    return torch.cat([turned[:, :3] + move[:, :3], turned[:, 3:]], -1)


def _is_large(move: Tensor, row: Tensor) -> tuple[bool, bool]:
    shift, turn = float(move[:3].norm()), abs(float(move[3]))
    return shift > max(_LEAST_SHIFT, 2 * float(row[settings.RANGE])), turn > max(
        _LEAST_TURN, 2 * float(row[settings.ANGLE])
    )


def _moves(chosen: Chosen, row: Tensor, suspects: Tensor) -> Tensor:
    """For each suspect ``[n, 4]``, from the track that the other anchors give."""
    device, steps = chosen.searched, chosen.searched.steps
    paths = device.paths(row)
    others = paths._replace(
        valid=paths.valid & (paths.anchor != suspects.to(paths.anchor)[:, None, None])[..., None]
    )
    inputs = Inputs(device.measurement(row, others), steps.increments, steps.dt)
    with unchecked():
        track, states = run(
            device.tracker(row, gate=None), _priors(chosen, row.expand(len(suspects), -1)), inputs
        )
    poses = track._pose[:, steps.is_epoch].cpu()
    moves = torch.zeros(len(suspects), 4, dtype=torch.float64)
    for index in poses.isfinite().all(-1).all(-1).nonzero()[:, 0].tolist():
        own = {name: value[index, steps.is_epoch].cpu() for name, value in states.items()}
        moves[index] = _fit(chosen, int(suspects[index]), poses[index], own)
    return moves


def _score(chosen: Chosen, row: Tensor, anchors: Tensor) -> float:
    """Roughly, with these anchors ``[anchor, 7]`` and the noise that suits them."""
    device, steps = chosen.searched, chosen.searched.steps
    rows = row.repeat(8, 1)
    rows[:, settings.RANGE + settings.ANGLE] *= torch.tensor(
        [[1, 1], [0.7, 1], [0.5, 0.7], [0.3, 1], [0.3, 0.3], [0.15, 0.5], [1, 0.5], [1, 0.2]]
    )
    base, scale = device.unscaled(rows)
    paths = device.paths(base[0])
    measurement = device.measurement(row, paths.with_anchors(wrap(anchors.to(steps.dt.device)[paths.anchor])))
    with unchecked():
        found = device.tracker(rows, noise_scale=scale).diagnose(
            _priors(chosen, rows), measurement, steps.increments, dt=steps.dt
        )
    return float(device.likelihood(found, rows).nan_to_num(-1e300).max())


def misplaced_anchor(chosen: Chosen, misfit: Tensor) -> Cause | None:
    """``misfit`` ``[anchor]`` says which to suspect first, and is NaN for those that are not heard."""
    recording, found = chosen.searched.recording, chosen.searched.survey
    heard = (
        recording._anchor[torch.from_numpy(link_numbers(recording) >= 0)].bincount(minlength=len(misfit))
        >= 10
    )
    if heard.sum() < (2 if found.has_departures and found.ranges.size else 3):
        return None
    suspects = misfit.nan_to_num().where(heard, -1).topk(min(int(heard.sum()), _MOST_SUSPECTS)).indices
    listed, candidates = strip(recording.anchors.pose), []
    finest = settings.changed(
        chosen.row, {settings.RANGE: found.ranges.white, settings.ANGLE: found.angles.white}
    )
    for row in _plain_rows(chosen):
        for anchor, move in zip(suspects.tolist(), _moves(chosen, row, suspects), strict=True):
            if any(_is_large(move, finest)):
                anchors = _moved(listed, move * (torch.arange(len(listed)) == anchor)[:, None])
                candidates.append((_score(chosen, row, anchors), anchor, move, anchors))
    if not candidates:
        return None
    score, anchor, move, anchors = max(candidates, key=lambda candidate: candidate[0])
    if score < chosen.score - min(chosen.margin * chosen.extras, 0.1 * chosen.size):
        return None
    other, gain = refit(chosen, Reading("", "", anchors=anchors))
    is_shifted, is_turned = _is_large(move, other.row)
    least = _COST_OF_FIT + other.margin * (
        1 if other.is_white else 3
    )  # any anchor can take up some lasting errors
    if gain < least or not (is_shifted or is_turned) or not other.is_plausible:
        return None
    name, (x, y, z) = recording.anchors.names[anchor], anchors[anchor, :3].tolist()
    yaw = math.degrees(so3.to_euler(anchors[anchor, 3:])[0])
    parts = [
        f"stand {float(move[:3].norm()):.1f} m from its listed place, near ({x:z.1f}, {y:z.1f}, {z:z.1f})"
    ] * is_shifted
    parts += [f"be turned by {math.degrees(move[3]):.0f}°, to a yaw_deg of about {yaw:.0f}"] * is_turned
    words = (
        f"Anchor {name} seems to {' and to '.join(parts)}: the other anchors agree better with that. Survey "
        "it again, or leave it out."
    )
    if heard.sum() == 2:
        pair = " and ".join(recording.anchors.names[k] for k in suspects.tolist())
        words = (
            f"Anchors {pair} disagree, and either may be at fault. They would agree if {name} were to "
            f"{' and to '.join(parts)}."
        )
    code = "anchor-position" if is_shifted else "anchor-orientation"
    return Cause(Finding(code, words, "doubtful", name), gain, other.is_plain)
