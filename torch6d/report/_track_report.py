"""The report of ``torch6d track``."""

import math
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from torch import Tensor

from torch6d._evaluation import Errors, Match, WorldErrors
from torch6d.filters import Track
from torch6d.filters._belief import pose_of
from torch6d.io import NamedPoses
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.recordings import DeviceTrack
from torch6d.recordings._result import Residuals, fit_of, fixes_in, link_states, residuals_in
from torch6d.report import _charts as charts
from torch6d.report._densities import MOST_LINKS, density_figure
from torch6d.report._drawing import STYLES, legend_below, log_scale, panels, route_figure
from torch6d.report._report import Chart, Plot, Report, Table, number

_LINK_COLORS = {"used": "#009e73", "reflections alone": "#56b4e9", "rejected": "#d55e00"}
_TRACKS = {"error_state": "filtered", "smoother": "smoothed"}
FIGURES = {
    "position_rmse_m": ("position RMSE (m)", 1),
    "horizontal_rmse_m": ("horizontal RMSE (m)", 1),
    "position_median_m": ("position, median (m)", 1),
    "position_p95_m": ("position, 95th percentile (m)", 1),
    "rotation_rmse_rad": ("rotation RMSE (°)", 180 / math.pi),
    "rotation_median_deg": ("rotation, median (°)", 1),
    "rotation_p95_deg": ("rotation, 95th percentile (°)", 1),
    "horizontal_nees": ("horizontal NEES", 1),
    "position_nees": ("position NEES", 1),
    "rotation_nees": ("rotation NEES", 1),
}


class _Level(NamedTuple):
    label: str
    unit: str = ""  # as shown; "°" is converted from radians
    off_plane: bool = False  # whether a level model does without it


# The rows for each key of ``DeviceTrack.noise``, in the order of its list. None marks an entry that repeats another.
_NOISE: dict[str, list[_Level | None]] = {
    "initial_speed_std": [_Level("initial speed", "m/s")],
    "acceleration_std": [
        _Level("acceleration along body x", "m/s/√s"),
        _Level("acceleration along body y", "m/s/√s"),
        _Level("acceleration along body z", "m/s/√s", off_plane=True),
    ],
    "turn_std": [
        _Level("turn acceleration about body x and y", "rad/s/√s", off_plane=True),
        None,
        _Level("turn acceleration about body z", "rad/s/√s"),
    ],
    "world_acceleration_std": [
        _Level("horizontal acceleration", "m/s/√s"),
        None,
        _Level("vertical acceleration", "m/s/√s", off_plane=True),
    ],
    "orientation_std": [_Level("orientation's wander", "rad/√s")],
    "imu_std": [
        _Level("gyro", "rad/√s"),
        _Level("accelerometer", "m/s/√s"),
        _Level("gyro bias's wander", "rad/s/√s"),
        _Level("accelerometer bias's wander", "m/s²/√s"),
    ],
    "initial_imu_std": [
        _Level("initial gyro bias", "rad/s"),
        _Level("initial accelerometer bias", "m/s²"),
        _Level("accelerometer's scale"),
    ],
    "odometry_std": [
        _Level("odometry's position, after 1 s, 1 m or 1 rad", "m"),
        _Level("odometry's rotation, after 1 s, 1 m or 1 rad", "rad"),
        *[None] * 4,
    ],
    "initial_odometry_std": [_Level("odometry's scale"), _Level("odometry's turn bias", "rad/s")],
    "clock_std": [_Level("clock bias's wander", "m/√s"), _Level("clock drift's wander", "m/s/√s")],
    "range_std": [_Level("range", "m")],
    "angle_std": [_Level("angle", "°")],
    "range_rate_std": [_Level("range rate", "m/s")],
    "fix_std": [_Level("a typical fix, white", "m"), _Level("a typical fix, slow", "m")],
    "position_std": [_Level("position", "m")],
    "rotation_std": [_Level("rotation", "°")],
    "range_bias_std": [_Level("each link's range bias", "m")],
    "range_scale_std": [_Level("the ranges' scale")],
    "angle_bias_std": [_Level("each link's angle bias", "°")],
    "blocked_share": [_Level("share of the shortest paths that are blocked")],
    "blocked_rate_per_m": [_Level("obstacles that a path meets", "1/m")],
    "blocked_excess_m": [_Level("median excess of the shortest blocked paths", "m")],
    "blocked_excess_per_m": [_Level("growth of that excess with the distance", "m/m")],
    "stated_range_scale": [_Level("factor on the stated range deviations")],
    "stated_range_floor": [_Level("floor of the stated range deviations", "m")],
    "stated_angle_scale": [_Level("factor on the stated angle deviations")],
    "stated_angle_floor": [_Level("floor of the stated angle deviations", "°")],
}


def _error_figure(
    time: Tensor, tracks: dict[str, Track], errors: dict[str, Errors], match: Match | None
) -> Figure:
    figure, axes = panels(2)
    for row, (axis, label) in enumerate(zip(axes, ("position (m)", "rotation (°)"), strict=True)):
        unit = (1, 180 / math.pi)[row]
        for name, track in tracks.items():
            color, who = STYLES[name]["color"], STYLES[name]["label"]
            if match and errors[name][row].isfinite().any():
                axis.plot(
                    time[match.epochs],
                    errors[name][row].sqrt() * unit,
                    color=color,
                    alpha=0.45,
                    linewidth=0.8,
                    label=f"{who}: error",
                )
            expected = Errors.of_bound(track.covariance)[row].sqrt() * unit
            axis.plot(time, expected, color=color, linestyle="--", label=f"{who}: expected error")
        axis.set(xlabel="time (s)", ylabel=label)
        log_scale(axis.yaxis)
    legend_below(figure)
    return figure


def _health_figure(time: Tensor, track: Track) -> Figure:
    report = track.diagnostics
    has_links = hasattr(report, "choice")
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


def _noise_table(noise: dict[str, Any], is_level: bool) -> Table:
    rows = [
        [level.label, f"{math.degrees(value) if level.unit == '°' else value:.2g}", level.unit]
        for key, values in noise.items()
        for level, value in zip(_NOISE[key], values, strict=True)
        if level and not (is_level and level.off_plane)
    ]
    caption = "Standard deviations, unless named otherwise. What no option fixed was fitted to this file."
    return Table("Noise", ["", "value", "unit"], rows, caption)


def _is_level(result: DeviceTrack) -> bool:
    """Whether the model keeps to a plane across the z axis of its noise, which on a tilted body it does not."""
    is_upright = bool(so3.matrix(pose_of(result.track)[0, 3:])[2, 2].abs() > 0.99)
    in_world = "world_acceleration_std" in result.noise
    return result.model["height and tilt"].startswith("level") and (in_world or is_upright)


def _error_table(estimators: dict[str, dict[str, float]]) -> Table:
    rows = [
        [label, *[number(figures[key] * factor) for figures in estimators.values()]]
        for key, (label, factor) in FIGURES.items()
        if not math.isnan(estimators["error_state"][key])
    ]
    caption = (
        "NEES is divided by its degrees of freedom. Above 1, the errors are larger than the covariances say."
    )
    return Table(
        "Errors against the truth", ["", *[STYLES[name]["label"] for name in estimators]], rows, caption
    )


def _anchor_table(residuals: Residuals, names: tuple[str, ...]) -> Table:
    values, rows = charts.in_file_units(residuals), []
    heard = values.isfinite().any(-1)
    kinds = values.isfinite().flatten(0, 1).any(0).nonzero()[:, 0].tolist()
    for anchor in residuals.anchor[heard].unique().tolist():
        own = heard & (residuals.anchor == anchor)
        used = own & residuals.used
        sample = values[used if used.any() else own][:, kinds]
        middle = sample.nanmedian(0).values
        spread = (sample - middle).abs().nanmedian(0).values / 0.6745
        cells = [
            "–" if math.isnan(a) else f"{a:+.2f} ± {b:.2f}"
            for a, b in zip(middle.tolist(), spread.tolist(), strict=True)
        ]
        rows.append([names[anchor], f"{int(own.sum()):,}", f"{float(used.sum() / own.sum()):.0%}", *cells])
    caption = "The median and spread of each anchor's residuals, on the links that were used."
    return Table(
        "Anchors", ["anchor", "links", "used", *[charts.KINDS[kind] for kind in kinds]], rows, caption
    )


def _charts(
    time: Tensor,
    result: DeviceTrack,
    tracks: dict[str, Track],
    anchors: NamedPoses | None,
    match: Match | None,
) -> list[Chart]:
    style, residuals = list(tracks)[-1], residuals_in(result)
    has_angles = residuals is not None and bool(residuals.values[..., 1:3].isfinite().any())
    route = charts.route_chart(
        time,
        result.track,
        style,
        match and match.truth,
        anchors,
        has_angles,
        result.reflectors,
        fixes_in(result),
    )
    found = [
        Chart(
            "route", "Route", route, "Drag to zoom, and hover for the position and its standard deviations."
        )
    ]
    if residuals and anchors:
        caption = (
            "Measured less expected, after the clock and the scale. Crosses were rejected. Double-click a "
            "name to see it alone."
        )
        found.append(
            Chart("residuals", "Residuals", charts.residual_chart(time, residuals, anchors.names), caption)
        )
    if match:
        errors = {name: WorldErrors.of(track, match) for name, track in tracks.items()}
        by_axis = charts.axis_error_chart(time[match.epochs], errors[style], style)
        found.append(
            Chart(
                "cdf",
                "Distribution of the errors",
                charts.cdf_chart(errors),
                "The share of epochs with an error below each size.",
            )
        )
        found.append(
            Chart("axes", "Errors on each axis", by_axis, "Estimate less truth, on the world's axes.")
        )
    return found


def track_report(
    result: DeviceTrack, facts: dict[str, str], anchors: NamedPoses | None, match: Match | None, planar: bool
) -> Report:
    tracks = {"error_state": result.filtered} | ({"smoother": result.smoothed} if result.smoothed else {})
    time = (result.time_ns - result.time_ns[0]).double() / 1e9
    errors = {name: match.errors(track, planar) for name, track in tracks.items()} if match else {}
    estimators, fit = {name: result.errors[_TRACKS[name]] for name in errors}, fit_of(result.filtered)
    findings = [
        {key: value for key, value in vars(each).items() if value is not None}
        for each in result.verdict.findings
    ]
    metrics: dict[str, Any] = {
        "verdict": {"status": result.verdict.status, "findings": findings},
        "estimators": estimators,
        "bounds": {},
        "diagnostics": fit,
        "model": result.model,
        "settings": {**result.noise, "backend": result.backend},
    }
    used = f"; {fit['links_used']:.0%} of the links used" if "links_used" in fit else ""
    used += f", with {fit['reflections_used']:,} reflections" if "reflections_used" in fit else ""
    facts = {
        **facts,
        "Epochs": f"{len(time):,} over {float(time[-1]):g} s, on the {result.backend} back end",
        **{name[0].upper() + name[1:]: words for name, words in result.model.items()},
        "Fit": f"NIS ÷ degrees of freedom {number(fit['nis'])}{used}",
        "track.tum": "holds the smoothed track" if result.smoothed else "holds the filtered track",
    }
    tables = [_noise_table(result.noise, _is_level(result)), *([_error_table(estimators)] if match else [])]
    residuals = residuals_in(result)
    long_tables = [_anchor_table(residuals, anchors.names)] if residuals and anchors else []
    route = route_figure(
        pose_of(result.track),
        "estimate",
        {"truth": match.truth} if match else {},
        strip(anchors.pose) if anchors else None,
        anchors.names if anchors else (),
        fixes_in(result),
    )
    health = (
        "NIS averages 1 when the noise is right. A link is rejected when none of its paths fits the track."
    )
    plots = [
        Plot(
            "errors",
            "Error over time",
            _error_figure(time, tracks, errors, match),
            "The expected error is the root of the covariance's trace.",
        ),
        Plot("health", "Fit", _health_figure(time, result.filtered), health),
        Plot("route", "Route in space", route, "The estimate, with the device's axes."),
    ]
    if residuals and residuals.ranges:
        caption = (
            "Each link's range residuals, after all offsets, against the density that was fitted to all links. A "
            "link that departs from it is blocked more or less than the rest, or its anchor is misplaced."
        )
        if len(residuals.ranges.names) > MOST_LINKS:
            caption += f" These are the {MOST_LINKS} that were heard most."
        plots.insert(2, Plot("densities", "Range errors", density_figure(residuals.ranges), caption))
    shown = _charts(time, result, tracks, anchors, match)
    return Report("Track", facts, metrics, result.notes, tables, plots, result.verdict, shown, long_tables)
