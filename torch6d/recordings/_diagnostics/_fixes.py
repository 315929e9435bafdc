"""Whether position fixes and paths tell of the same route."""

import math
from collections.abc import Iterator

from torch6d._linalg import mahalanobis_squared
from torch6d.recordings._input._fixes import FixStream
from torch6d.recordings._solve._fit import Fit, fit_model
from torch6d.recordings._tuning import TUNING
from torch6d.recordings._verdict import Finding

_CAUSES = "Check that they are in the anchors' frame and on the paths' clock, and check --fix-lever-arm"


def _disagreement(words: str, size: float, limit: float, is_sure: bool) -> Finding:
    message = f"{words} {_CAUSES}. If they are no better than that, give --fix-std."
    is_bad = is_sure and size > TUNING.healthy_scatters * limit
    return Finding("fixes-disagree", message, "bad" if is_bad else "doubtful")


def fix_findings(fit: Fit, fixes: FixStream) -> Iterator[Finding]:
    """Where fixes only hand over to paths, a track takes another frame for a dash. So their shift is solved for."""
    model, device = fit.model, fit.device
    freed = model.changed({"fix_shift": TUNING.fix_shift})
    other = fit_model(device, freed, fit.start, fit, device.given_stds)
    place = other.first.states["fix_shift"].start
    shift = other.first.state("fix_shift")[:2]
    covariance = other.first.joint_covariance[place : place + 2, place : place + 2]
    size, spread = float(shift.norm()), float(covariance.trace().sqrt())
    error = math.hypot(model.fix, model.fix_slow)
    limit = TUNING.healthy_scatters * math.hypot(fixes.accuracy, TUNING.healthy_range)
    claim = f"they {'state' if fixes.is_stated else 'scatter by'} {fixes.accuracy:.2g} m"
    position = fixes.at(device.time_ns)[0]
    apart = position - fit.trajectory.pose[0, 1:, :3][device.steps.is_epoch].cpu()
    # A robust loss sets aside fixes that are all far off, and then no level shows them.
    typical = float(apart[:, :2].norm(dim=-1).nanmedian()) - math.hypot(*fixes.lever_arm[:2])
    if size > limit and mahalanobis_squared(covariance, shift) > TUNING.healthy_scatters**2:
        words = f"The fixes lie {shift[0]:+z.1f} m in x and {shift[1]:+z.1f} m in y from the paths' track; {claim}."
        yield _disagreement(words, size, limit, fixes.is_stated)
    elif (worst := max(error, typical / math.sqrt(2))) > limit:
        yield _disagreement(
            f"The fixes miss the track by about {worst:.2g} m; {claim}.", worst, limit, fixes.is_stated
        )
    elif spread > TUNING.healthy_scatters * limit:
        message = f"The paths check the fixes' frame only to {spread:.2g} m, since the two hardly meet."
        yield Finding("fixes-unchecked", message, "good" if fixes.is_stated else "doubtful")
    if model.fix_datum and abs(datum := float(fit.first.state("fix_shift")[2])) > model.fix:
        message = (
            f"The fixes' heights read {abs(datum):.1f} m too {'high' if datum > 0 else 'low'}, as on another "
            "datum. That is taken out, so only their changes count."
        )
        yield Finding("fix-datum", message)
