"""The report and result files of ``torch6d track``."""

import math
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch6d.filters import Diagnostics, Track
from torch6d.io import Trajectory, format_tum
from torch6d.io._times import format_seconds
from torch6d.recordings._result import Result
from torch6d.recordings._truth import Match
from torch6d.report._drawing import STYLES, legend_below, log_scale, panels, route_figure
from torch6d.report._report import Plot, Report, Table, number
from torch6d.simulation._statistics import Errors

_AXES = "tx", "ty", "tz", "rx", "ry", "rz"
_LINK_COLORS = {"used": "#009e73", "reflections alone": "#56b4e9", "rejected": "#d55e00"}
_SETTINGS = {
    "acceleration_std": ("acceleration, body x y z", "m/s/√s"),
    "turn_std": ("turn acceleration, body x y z", "rad/s/√s"),
    "initial_speed_std": ("initial speed", "m/s"),
    "range_std": ("range", "m"),
    "angle_std": ("angle", "°"),
    "position_std": ("position", "m"),
    "rotation_std": ("rotation", "°"),
    "clock_std": ("clock bias and drift", "m/√s, m/s/√s"),
    "range_bias_std": ("each link's range bias", "m"),
}


def result_files(result: Result) -> dict[str, str]:
    track = result.smoothed or result.filtered
    rows, columns = torch.triu_indices(6, 6).tolist()
    lines = [",".join(["time_s", *[f"{_AXES[i]}_{_AXES[j]}" for i, j in zip(rows, columns, strict=True)]])]
    for stamp, values in zip(
        result.time_ns.tolist(), track.covariance[:, rows, columns].tolist(), strict=True
    ):
        lines.append(",".join([format_seconds(stamp), *map(repr, values)]))
    return {
        "track.tum": format_tum(Trajectory(result.time_ns, track.pose)),
        "covariances.csv": "\n".join([*lines, ""]),
    }


def _error_figure(
    time: Tensor, tracks: dict[str, Track], errors: dict[str, Errors], match: Match | None
) -> Figure:
    figure, axes = panels(2)
    for row, (axis, label) in enumerate(zip(axes, ("position (m)", "rotation (rad)"), strict=True)):
        for name, track in tracks.items():
            color, who = STYLES[name]["color"], STYLES[name]["label"]
            if match:
                axis.plot(
                    time[match.epochs],
                    errors[name][row].sqrt(),
                    color=color,
                    alpha=0.45,
                    linewidth=0.8,
                    label=f"{who}: error",
                )
            expected = Errors.of_bound(track.covariance)[row].sqrt()
            axis.plot(time, expected, color=color, linestyle="--", label=f"{who}: expected error")
        axis.set(xlabel="time (s)", ylabel=label)
        log_scale(axis.yaxis)
    legend_below(figure)
    return figure


def _link_states(report: Diagnostics) -> dict[str, Tensor]:
    states = {"used": report.choice >= 0}
    if "reflections" in report._fields:
        states["reflections alone"] = (report.reflections > 0) & ~states["used"]
    return states | {"rejected": report.rejected}


def _health_figure(time: Tensor, track: Track) -> Figure:
    report = track.diagnostics
    has_links = "choice" in report._fields
    figure, axes = panels(1 + has_links, 3.2)
    axes[0].plot(time, report.nis / report.dof, ".", markersize=3, color="#0072b2")
    axes[0].axhline(1, color="black", linestyle=":")
    axes[0].set(xlabel="time (s)", ylabel="NIS ÷ degrees of freedom")
    if has_links:
        states = _link_states(report)
        counts, colors = [state.sum(-1) for state in states.values()], [_LINK_COLORS[name] for name in states]
        axes[1].stackplot(time, *counts, labels=list(states), colors=colors, step="mid")
        axes[1].set(xlabel="time (s)", ylabel="links")
        axes[1].yaxis.get_major_locator().set_params(integer=True)
        legend_below(figure)
    return figure


def _health(track: Track) -> tuple[dict[str, float], list[str]]:
    report, notes = track.diagnostics, []
    found = {
        "log_likelihood": float(report.log_likelihood.sum()),
        "nis": float(report.nis.sum() / report.dof.sum()),
    }
    if "choice" in report._fields:
        heard = sum(state.sum() for state in _link_states(report).values())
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


def track_report(
    result: Result, facts: dict[str, str], anchors: Tensor | None, match: Match | None, planar: bool
) -> Report:
    tracks = {"error_state": result.filtered} | ({"smoother": result.smoothed} if result.smoothed else {})
    time = (result.time_ns - result.time_ns[0]).double() / 1e9
    errors = {name: match.errors(track, planar) for name, track in tracks.items()} if match else {}
    estimators = {
        name: {
            "position_rmse_m": float(found.position_squared.mean().sqrt()),
            "rotation_rmse_rad": float(found.rotation_squared.mean().sqrt()),
            "nees": float(found.nees.mean()),
        }
        for name, found in errors.items()
    }
    health, warnings = _health(result.filtered)
    metrics: dict[str, Any] = {
        "estimators": estimators,
        "bounds": {},
        "diagnostics": health,
        "settings": {**result.settings, "backend": result.backend},
    }
    used = f"; {health['links_used']:.0%} of the links used" if "links_used" in health else ""
    used += f", with {health['reflections_used']:,} reflections" if "reflections_used" in health else ""
    facts = {
        **facts,
        "Epochs": f"{len(time):,} over {float(time[-1]):g} s, on the {result.backend} path",
        "Fit": f"NIS ÷ degrees of freedom {number(health['nis'])}{used}",
        "track.tum": "holds the smoothed track" if result.smoothed else "holds the filtered track",
    }
    rows = [
        [
            _SETTINGS[key][0],
            ", ".join(f"{math.degrees(v) if _SETTINGS[key][1] == '°' else v:.2g}" for v in values),
            _SETTINGS[key][1],
        ]
        for key, values in result.settings.items()
    ]
    tables = [
        Table(
            "Noise",
            ["standard deviation of", "value", "unit"],
            rows,
            "What no option fixed was chosen by the likelihood of this file.",
        )
    ]
    if estimators:
        columns = ["estimator", "position RMSE (m)", "rotation RMSE (rad)", f"NEES ÷ {3 if planar else 6}"]
        rows = [[STYLES[name]["label"], *map(number, row.values())] for name, row in estimators.items()]
        tables.append(
            Table(
                "Errors against the truth",
                columns,
                rows,
                "NEES above 1 means errors larger than the covariances say, as from a bias that no state explains.",
            )
        )

    route = route_figure(
        (result.smoothed or result.filtered)._pose,
        "estimate",
        {"truth": match.truth} if match else {},
        anchors,
    )
    plots = [
        Plot("route", "Route", route, "The estimate, with the device's axes."),
        Plot(
            "errors",
            "Error over time",
            _error_figure(time, tracks, errors, match),
            "The expected error is the root of the covariance's trace.",
        ),
        Plot(
            "health",
            "Fit",
            _health_figure(time, result.filtered),
            "NIS averages 1 when the noise is right. A link is rejected when none of its paths fits the track.",
        ),
    ]
    notes = [*result.notes, *([match.note] if match and match.note else []), *warnings]
    return Report("Track", facts, metrics, notes, tables, plots)
