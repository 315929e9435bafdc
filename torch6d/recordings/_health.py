"""How well a track fits its measurements."""

from torch import Tensor

from torch6d.filters import Diagnostics, Track


def link_states(report: Diagnostics) -> dict[str, Tensor]:
    states = {"used": report.choice >= 0}
    if "reflections" in report._fields:
        states["reflections alone"] = (report.reflections > 0) & ~states["used"]
    return states | {"rejected": report.rejected}


def health(track: Track) -> tuple[dict[str, float], list[str]]:
    """Figures, and warnings."""
    report, notes = track.diagnostics, []
    found = {
        "log_likelihood": float(report.log_likelihood.sum()),
        "nis": float(report.nis.sum() / report.dof.sum()),
    }
    if "choice" in report._fields:
        heard = sum(state.sum() for state in link_states(report).values())
        found["links_used"] = float(1 - report.rejected.sum().double() / heard)
        if "reflections" in report._fields:
            found["reflections_used"] = int(report.reflections.sum())
        # Reflections follow one another whatever the conventions, so only direct paths can vouch for those.
        if (direct := float((report.choice >= 0).sum() / heard)) < 0.25:
            notes.append(
                f"Only {direct:.0%} of the links have a direct path that fits the track. "
                "Check the anchors, the angle conventions and --initial-pose."
            )
    if found["nis"] > 2:
        notes.append(
            "The measurements scatter more than their standard deviations say, so the covariances are too small."
        )
    return found, notes
