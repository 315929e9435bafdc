"""The report of ``torch6d calibrate``."""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch6d.calibration import CalibratedSite
from torch6d.calibration._files import site_of
from torch6d.lie._boundary import strip
from torch6d.recordings._input._site import Site, harmonics
from torch6d.report._drawing import ANCHOR_COLOR, panels
from torch6d.report._report import Plot, Report, Table, number
from torch6d.report._track_report import FIGURES

_DEGREES = 180 / math.pi
_FIT = {
    "range_residual_m": ("range residuals (m)", 1),
    "angle_residual_rad": ("angle residuals (°)", _DEGREES),
    "nis": ("NIS", 1),
    "links_used": ("share of links used", 1),
}
_MOST_NAMES = 12


def _plain(name: str) -> str:
    """Matplotlib reads dollars as mathematics, and hides labels that start with an underscore."""
    return " " + name.replace("$", r"\$")


def _pattern_figure(site: Site) -> Figure:
    bearing = torch.linspace(-math.pi, math.pi, 181, dtype=torch.float64)
    shown = [
        (end, poses.names, kind, site.values[f"{end}_pattern"][:, kind])
        for kind in range(2)
        for end, poses in (("panel", site.panels), ("anchor", site.anchors))
        if site.values[f"{end}_pattern"][:, kind].any()
    ]
    figure, axes = panels(len(shown))
    for axis, (end, names, kind, weights) in zip(axes, shown, strict=True):
        curves = weights @ harmonics(bearing, weights.shape[-1] // 2).T * (_DEGREES if kind else 1)
        for name, curve in zip(names, curves, strict=True):
            axis.plot(bearing * _DEGREES, curve, label=_plain(name or "the device"))
        axis.set(
            xlabel=f"azimuth at the {end} (°)",
            ylabel="azimuth bias (°)" if kind else "range bias (m)",
            xticks=range(-180, 181, 90),
        )
        if len(names) <= _MOST_NAMES:
            axis.legend(fontsize="small", ncols=2)
    return figure


def _anchor_figure(site: Site, stds: Tensor | None) -> Figure:
    figure, (axis,) = panels(1, 5)
    listed, corrected = strip(site.anchors.pose)[:, :2], site.anchor_poses[:, :2]
    if stds is None:
        axis.plot(*listed.T, "^", color="#999999", markerfacecolor="none", markersize=10, label="listed")
        axis.plot(*corrected.T, "^", color=ANCHOR_COLOR, label="corrected")
    else:
        bars = {"xerr": 2 * stds[:, 0], "yerr": 2 * stds[:, 1]}
        axis.errorbar(
            *corrected.T, **bars, fmt="^", color=ANCHOR_COLOR, label="found, ± 2 standard deviations"
        )
    for name, place in zip(site.anchors.names[: 5 * _MOST_NAMES], corrected.tolist(), strict=False):
        axis.annotate(_plain(name), place, xytext=(6, 6), textcoords="offset points")
    axis.set(xlabel="x (m)", ylabel="y (m)")
    axis.set_aspect("equal", adjustable="datalim")
    axis.margins(0.1)
    axis.legend()
    return figure


def _corrections(site: Site, end: str, names: tuple[str, ...]) -> Table:
    shift, turn, offset = (site.values[f"{end}_{name}"] for name in ("shift", "turn", "offset"))
    values = torch.cat([shift, turn.norm(dim=-1, keepdim=True) * _DEGREES, offset[:, None]], -1)
    rows = [
        [name or "the device", *[f"{value:z.3f}" for value in row]]
        for name, row in zip(names, values.tolist(), strict=True)
    ]
    columns = [end, "x (m)", "y (m)", "z (m)", "turn (°)", "range offset (m)"]
    return Table(
        f"Corrections to the {end}s",
        columns,
        rows,
        "What is added to each listed pose, and by how much its ranges read long.",
    )


def _found_anchors(site: Site, stds: Tensor) -> Table:
    places = zip(site.anchors.names, site.anchor_poses[:, :3].tolist(), stds.tolist(), strict=True)
    rows = [[name, *[f"{a:z.2f} ± {b:.2f}" for a, b in zip(*own, strict=True)]] for name, *own in places]
    return Table("Anchors", ["anchor", "x (m)", "y (m)", "z (m)"], rows, "With their standard deviations.")


def _shared_values(site: Site) -> Table:
    own, (ranges, angles) = site.values, site.noise
    values = {
        "range offset (m)": float(own["range_offset"]),
        "range scale (%)": 100 * float(own["range_scale"]),
        "IMU turn (°)": float(own["imu_turn"].norm()) * _DEGREES,
        "IMU lag (s)": float(own["imu_lag"]),
        "device's height (m)": site.height,
    }
    for name, noise, unit, factor in (("range", ranges, "m", 1), ("angle", angles, "°", _DEGREES)):
        values |= {
            f"{name} noise ({unit})": noise.std * factor,
            f"its time-correlated part ({unit})": noise.correlated_std * factor,
        }
        values[f"which lasts, in {name}s (s)"] = noise.time
    rows = [[name, number(value)] for name, value in values.items() if value]
    return Table("Shared values", ["", "value"], rows, "What is not listed stays zero.")


def calibration_report(found: CalibratedSite, facts: dict[str, str]) -> Report:
    site = site_of(found)
    rows = [
        [label, *[number(figures[key] * factor) for figures in (found.before, found.after)]]
        for key, (label, factor) in (FIGURES | _FIT).items()
        if not math.isnan(found.before.get(key, math.nan))
    ]
    caption = "From torch6d track on the last 30% of each recording, with a calibration that had not seen it."
    held_back = Table("On the part that was held back", ["", "before", "after"], rows, caption)
    tables = [
        held_back if found.anchor_stds is None else _found_anchors(site, found.anchor_stds),
        _shared_values(site),
    ]
    plots = [Plot("anchors", "Anchors", _anchor_figure(site, found.anchor_stds), "Seen from above.")]
    if site.has_patterns:
        caption = "By how much a measurement reads high. At bearings that the recordings lack, it is a guess."
        plots.insert(0, Plot("patterns", "Bias by bearing", _pattern_figure(site), caption))
    metrics = {
        "estimators": {"error_state": found.after} if "nees" in found.after else {},
        "bounds": {},
        "held_back": {"before": found.before, "after": found.after},
        "groups": found.groups,
    }
    facts = facts | {group[0].upper() + group[1:]: fate for group, fate in found.groups.items()}
    details = [
        _corrections(site, "anchor", site.anchors.names),
        _corrections(site, "panel", site.panels.names),
    ]
    return Report(
        "Calibration", facts, metrics, found.notes, tables, plots, page_tables=details if found.before else []
    )
