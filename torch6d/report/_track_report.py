"""The report and result files of ``torch6d track``."""

import math
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch6d.filters import Track
from torch6d.io import NamedPoses, Trajectory, format_tum
from torch6d.io._times import format_seconds
from torch6d.recordings._health import health, link_states
from torch6d.recordings._result import DeviceTrack
from torch6d.recordings._truth import Match
from torch6d.report._drawing import STYLES, legend_below, log_scale, panels, route_figure
from torch6d.report._report import Plot, Report, Table, number
from torch6d.simulation._statistics import Errors

_AXES = "tx", "ty", "tz", "rx", "ry", "rz"
_LINK_COLORS = {"used": "#009e73", "reflections alone": "#56b4e9", "rejected": "#d55e00"}
_TRACKS = {"error_state": "filtered", "smoother": "smoothed"}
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
    "range_scale_std": ("the ranges' scale", ""),
    "range_error_std": ("each link's slow range error", "m"),
    "angle_error_std": ("each link's slow angle error", "°"),
    "error_time": ("(how long slow errors last)", "s"),
    "range_rate_std": ("range rate", "m/s"),
    "world_acceleration_std": ("acceleration, world x y z", "m/s/√s"),
    "imu_std": ("gyro, accelerometer, their biases", "rad/√s, m/s/√s, each ÷ s"),
    "initial_imu_std": ("first biases, accelerometer scale", "rad/s, m/s², 1"),
    "odometry_std": ("odometry, in 1 s, 1 m and 1 rad", "m, rad"),
    "initial_odometry_std": ("odometry's scale and turn bias", "1, rad/s"),
}


def _wgs84_text(result: DeviceTrack, anchors: NamedPoses) -> str:
    places = zip(result.time_ns.tolist(), anchors.to_wgs84(result.track.position).tolist(), strict=True)
    lines = [
        f"{format_seconds(stamp)},{lat:.10f},{lon:.10f},{height:.4f}" for stamp, (lat, lon, height) in places
    ]
    return "\n".join(["time_s,latitude_deg,longitude_deg,height_m", *lines, ""])


def result_files(result: DeviceTrack, anchors: NamedPoses | None) -> dict[str, str]:
    track = result.track
    rows, columns = torch.triu_indices(6, 6).tolist()
    lines = [",".join(["time_s", *[f"{_AXES[i]}_{_AXES[j]}" for i, j in zip(rows, columns, strict=True)]])]
    for stamp, values in zip(
        result.time_ns.tolist(), track.covariance[:, rows, columns].tolist(), strict=True
    ):
        lines.append(",".join([format_seconds(stamp), *map(repr, values)]))
    return {
        "track.tum": format_tum(Trajectory(result.time_ns, track.pose)),
        "covariances.csv": "\n".join([*lines, ""]),
        **(
            {"track_wgs84.csv": _wgs84_text(result, anchors)}
            if anchors and anchors.origin is not None
            else {}
        ),
    }


def _error_figure(
    time: Tensor, tracks: dict[str, Track], errors: dict[str, Errors], match: Match | None
) -> Figure:
    figure, axes = panels(2)
    for row, (axis, label) in enumerate(zip(axes, ("position (m)", "rotation (rad)"), strict=True)):
        for name, track in tracks.items():
            color, who = STYLES[name]["color"], STYLES[name]["label"]
            if match and errors[name][row].isfinite().any():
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


def _health_figure(time: Tensor, track: Track) -> Figure:
    report = track.diagnostics
    has_links = "choice" in report._fields
    figure, axes = panels(1 + has_links, 3.2)
    axes[0].plot(time, report.nis / report.dof, ".", markersize=3, color="#0072b2")
    axes[0].axhline(1, color="black", linestyle=":")
    axes[0].set(xlabel="time (s)", ylabel="NIS ÷ degrees of freedom")
    if has_links:
        states = link_states(report)
        counts, colors = [state.sum(-1) for state in states.values()], [_LINK_COLORS[name] for name in states]
        axes[1].stackplot(time, *counts, labels=list(states), colors=colors, step="mid")
        axes[1].set(xlabel="time (s)", ylabel="links")
        axes[1].yaxis.get_major_locator().set_params(integer=True)
        legend_below(figure)
    return figure


def track_report(
    result: DeviceTrack, facts: dict[str, str], anchors: Tensor | None, match: Match | None, planar: bool
) -> Report:
    tracks = {"error_state": result.filtered} | ({"smoother": result.smoothed} if result.smoothed else {})
    time = (result.time_ns - result.time_ns[0]).double() / 1e9
    errors = {name: match.errors(track, planar) for name, track in tracks.items()} if match else {}
    estimators = {name: result.errors[_TRACKS[name]] for name in errors}
    fit = health(result.filtered)[0]
    metrics: dict[str, Any] = {
        "estimators": estimators,
        "bounds": {},
        "diagnostics": fit,
        "settings": {**result.noise, "backend": result.backend},
    }
    used = f"; {fit['links_used']:.0%} of the links used" if "links_used" in fit else ""
    used += f", with {fit['reflections_used']:,} reflections" if "reflections_used" in fit else ""
    facts = {
        **facts,
        "Epochs": f"{len(time):,} over {float(time[-1]):g} s, on the {result.backend} back end",
        "Fit": f"NIS ÷ degrees of freedom {number(fit['nis'])}{used}",
        "track.tum": "holds the smoothed track" if result.smoothed else "holds the filtered track",
    }
    rows = [
        [
            _SETTINGS[key][0],
            ", ".join(f"{math.degrees(v) if _SETTINGS[key][1] == '°' else v:.2g}" for v in values),
            _SETTINGS[key][1],
        ]
        for key, values in result.noise.items()
    ]
    tables = [
        Table(
            "Noise",
            ["standard deviation of", "value", "unit"],
            rows,
            "What no option fixed was chosen by the likelihood of this file.",
        )
    ]
    if match:
        axes = (3 if planar else 6) if match.has_orientation else (2 if planar else 3)
        columns = ["estimator", "position RMSE (m)", "rotation RMSE (rad)", f"NEES ÷ {axes}"]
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
        result.track._pose,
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
    return Report("Track", facts, metrics, result.notes, tables, plots)
