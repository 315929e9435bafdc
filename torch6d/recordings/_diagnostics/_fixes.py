"""Whether position fixes and paths tell of the same route."""

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torch6d._linalg import mahalanobis_squared
from torch6d.recordings._input._columns import heard_anchors
from torch6d.recordings._input._fixes import FixStream
from torch6d.recordings._solve._choice import Chosen
from torch6d.recordings._solve._fit import Fit, fit_model
from torch6d.recordings._start._multi_start import first_positions
from torch6d.recordings._tuning import TUNING
from torch6d.recordings._verdict import Finding


def _places(chosen: Chosen) -> Tensor:
    """``[T, 2]``, the solved track's x and y."""
    return chosen.fit.trajectory.pose[0, 1:, :2][chosen.device.steps.is_epoch].cpu()


def _with_shift(chosen: Chosen, limit: float) -> Fit:
    """With the fixes in a frame of their own. No descent reaches one far off, so the paths' own start is tried too."""
    fit, device = chosen.fit, chosen.device
    model = fit.model.changed({"fix_shift": TUNING.fix_shift})
    near = fit_model(device, model, fit.start, fit, device.given_stds)
    if (seen := first_positions(device, [fit.model])) is None:
        return near
    move, pose = seen.position[0, :2] - _places(chosen)[device.has_paths][0], fit.start.pose.clone()
    if move.norm() < limit:
        return near
    pose[:, :2] += move
    model = model.changed({"fix_shift": max(TUNING.fix_shift, float(move.norm()))})
    far = fit_model(device, model, replace(fit.start, pose=pose), held=device.given_stds)
    own, theirs = (float(device.scores([each.model], each.start)) for each in (near, far))
    return far if theirs > own + chosen.margin else near


def _agreement(chosen: Chosen, fixes: FixStream) -> Iterator[Finding]:
    """Where fixes only hand over to paths, a track takes another frame for a dash. So their shift is solved for."""
    model, times = chosen.model, TUNING.healthy_scatters
    limit = times * math.hypot(fixes.accuracy, TUNING.healthy_range)
    first = _with_shift(chosen, limit).first
    axes = slice(first.states["fix_shift"].start, first.states["fix_shift"].stop - 1)
    shift, covariance = first.state("fix_shift")[:2], first.joint_covariance[axes, axes]
    size = float(shift.norm()) * bool(mahalanobis_squared(covariance, shift) > times**2)
    # A robust loss sets aside fixes that are all far off, and then no noise level shows them.
    apart = (fixes.at(chosen.device.time_ns)[0][:, :2] - _places(chosen)).norm(dim=-1).nanmedian()
    typical = (float(apart) - math.hypot(*fixes.lever_arm[:2])) / math.sqrt(2)
    error = math.hypot(model.fix, model.fix_slow)
    claim = f"they {'are stated to be good to' if fixes.is_stated else 'scatter by'} {fixes.accuracy:.2g} m"
    if (worst := max(size, typical, error / times)) > limit:
        how = (
            f"{shift[0]:+z.1f} m in x and {shift[1]:+z.1f} m in y"
            if size > limit
            else f"about {max(typical, error):.2g} m"
        )
        message = (
            f"The fixes lie {how} from the paths' track, and {claim}. Check that they are in the anchors' frame "
            "and on the paths' clock, and check --fix-lever-arm. If they are no better than that, give --fix-std."
        )
        is_bad = fixes.is_stated and worst > times * limit
        yield Finding("fixes-disagree", message, "bad" if is_bad else "doubtful")
        return
    if (spread := float(covariance.trace().sqrt())) > limit:
        message = f"The paths check the fixes' frame only to {spread:.2g} m, since the two hardly meet."
        yield Finding("fixes-unchecked", message, "good" if fixes.is_stated else "doubtful")
    if error > TUNING.notable_fix * fixes.accuracy:
        yield Finding("fix-noise", f"The fixes are taken to be off by {error:.2g} m, though {claim}.")


def fix_findings(chosen: Chosen, fixes: FixStream) -> Iterator[Finding]:
    device, model = chosen.device, chosen.model
    yield from _agreement(chosen, fixes)
    if model.fix_datum:
        datum = float(chosen.fit.first.state("fix_shift")[2])
        message = (
            f"The fixes' heights read {abs(datum):.1f} m too {'high' if datum > 0 else 'low'}, as on another "
            "datum. That is taken out, so only their changes count."
        )
        yield Finding("fix-datum", message)
    if len(heard_anchors(device.recording)) <= 2 and not (device.summary.angles.size or device.streams):
        wait = float((device.time_ns - fixes.latest(device.time_ns)).max()) / 1e9
        if wait > TUNING.first_fixes[1]:
            message = (
                f"For {wait:.0f} s there is no fix, and ranges to so few anchors do not give the position. "
                "The covariances do not show that."
            )
            yield Finding("position-uncertain", message, "doubtful")
