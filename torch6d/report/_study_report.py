"""The report of ``torch6d run``."""

from typing import Any

import torch
from matplotlib.figure import Figure
from scipy.special import chdtri

from torch6d.lie._boundary import strip
from torch6d.report._drawing import STYLES, legend_below, log_scale, panels, route_figure
from torch6d.report._report import Plot, Report, Table, number
from torch6d.simulation import Scenario, Statistics, Study
from torch6d.simulation._random import Streams
from torch6d.simulation._runs import true_routes

_SOURCES = {
    "pose": "poses drawn at the bound",
    "channel": "ranges and directions drawn at their bound",
    "iq": "received samples",
}
TWIN_NOTE = (
    "Where a snapshot has a twin that fits as well, as planar arrays allow, it is scored at the nearer one."
)
_FACTORY_NOTE = "Paths are drawn at their bound, with no diffuse multipath, so errors follow the power."
_QUANTITIES = ("position", "m"), ("rotation", "rad")
_PERCENTS = 50, 67, 80, 90
# Release 17's target for industrial positioning: this horizontal error (m), for this share of devices.
_FACTORY_TARGET = 0.2, 0.9


def scene_facts(scenario: Scenario) -> dict[str, str]:
    scene = scenario.scene
    serving = scenario.serving_anchors or scene.anchors
    heard = f", of which the nearest {serving} are heard" if serving < scene.anchors else ""
    return {
        "Anchors": f"{scene.anchors}{heard}; clock {'unknown' if scenario.has_clock else 'known'}",
        "Radio": f"{scene.carrier_hz / 1e9:g} GHz, {scene.subcarriers} subcarriers "
        f"{scene.subcarrier_spacing_hz / 1e3:g} kHz apart, {scene.transmissions} transmissions",
    }


def _rmse_figure(time: Any, curves: dict[str, Statistics]) -> Figure:
    figure, axes = panels(2)
    for row, (axis, (quantity, unit)) in enumerate(zip(axes, _QUANTITIES, strict=True)):
        for name, statistics in curves.items():
            axis.plot(time, statistics.over_time()[row], **STYLES[name])
        axis.set(xlabel="time (s)", ylabel=f"{quantity} RMSE ({unit})")
        log_scale(axis.yaxis)
    legend_below(figure, 7)
    return figure


def _plot_cdf(axis: Any, name: str, levels: torch.Tensor, shares: torch.Tensor) -> None:
    if shares[-1].isnan():  # it has no such errors
        return
    low, high = torch.searchsorted(shares, torch.tensor([0.002, 0.999])).tolist()
    shown = slice(max(low - 1, 0), high + 1)
    axis.plot(levels[shown], shares[shown], **STYLES[name])


def _cdf_figure(estimators: dict[str, Statistics], is_factory: bool) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplot_mosaic([["horizontal", "horizontal"], ["position", "rotation"]])
    for name, statistics in estimators.items():
        _plot_cdf(axes["horizontal"], name, *statistics.horizontal_cdf())
        levels, shares = statistics.cdf()
        for row, (quantity, _) in enumerate(_QUANTITIES):
            _plot_cdf(axes[quantity], name, levels, shares[row])
    if is_factory:
        axes["horizontal"].plot(*_FACTORY_TARGET, "X", color="#d55e00", markersize=9, label="3GPP's target")
    axes["horizontal"].set_yticks([0, 0.25, *[percent / 100 for percent in _PERCENTS], 1])
    for quantity, unit in (("horizontal", "m"), *_QUANTITIES):
        axes[quantity].set(
            xlabel=f"{quantity} error ({unit})", ylabel="share of errors below", ylim=(0, 1.01)
        )
        axes[quantity].grid(alpha=0.25, which="both")
        log_scale(axes[quantity].xaxis)
    legend_below(figure, 7)
    return figure


def _nees_figure(time: Any, estimators: dict[str, Statistics], runs: int) -> Figure:
    figure, (axis,) = panels(1, 3.4)
    band = chdtri(6 * runs, [0.975, 0.025]) / (6 * runs)
    axis.axhspan(*band, color="#009e73", alpha=0.15, label="95% band")
    for name, statistics in estimators.items():
        axis.plot(time, statistics.over_time()[2], **{**STYLES[name], "linewidth": 1.1})
    axis.set(xlabel="time (s)", ylabel="NEES ÷ 6")
    if axis.get_ylim()[1] > 4:
        log_scale(axis.yaxis)
    legend_below(figure, 7)
    return figure


def _rmse(statistics: Statistics) -> dict[str, float]:
    return {"position_rmse_m": statistics.position_rmse_m, "rotation_rmse_rad": statistics.rotation_rmse_rad}


def _percentiles(statistics: Statistics) -> dict[str, float]:
    return {f"horizontal_p{percent}_m": statistics.horizontal_percentile_m(percent) for percent in _PERCENTS}


def _has_horizontal(statistics: Statistics) -> bool:
    return not statistics.horizontal_cdf()[1][-1].isnan()


def _notes(study: Study, source: str) -> list[str]:
    snapshot = study.estimators.get("snapshot")
    if snapshot is None:
        return []
    if snapshot.coverage == 0:
        if _has_horizontal(snapshot):
            return ["No snapshot agrees with most of its links, so only their horizontal errors are scored."]
        return ["No snapshot gives a whole pose in this scene, so only the trackers are scored."]
    notes = [TWIN_NOTE] if source != "pose" else []
    if snapshot.coverage < 0.999:
        notes.append(
            f"Only {snapshot.coverage:.1%} of the snapshots give a whole, consistent pose; "
            "the snapshot's errors count only those, but its horizontal ones count every whole pose."
        )
    if snapshot.rotation_rmse_rad > 1:
        notes.append(
            "Snapshot rotation errors exceed a radian, where they are no longer Gaussian; expect a high NEES."
        )
    return notes


def _row(name: str, found: Statistics, is_estimator: bool) -> list[str]:
    lost = f"{found.lost:.1%}" if is_estimator and name != "snapshot" else "–"
    return [
        STYLES[name]["label"],
        *map(number, [*_rmse(found).values(), found.nees if is_estimator else None]),
        lost,
    ]


def _inputs(scenario: Scenario, source: str) -> str:
    faults = scenario.impairments
    parts = {
        _SOURCES[source]: True,
        "no odometry" if scenario.unknown_velocity else "odometry": True,
        f"{faults.blockage:.0%} of links blocked": faults.blockage,
        f"{faults.outliers:.0%} of the rest only reflections": faults.outliers,
        f"clock drift {faults.clock_drift_m_s:g} m/s": faults.clock_drift_m_s,
        f"noise {scenario.noise_scale:g} times the bound": scenario.noise_scale != 1,
        f"{faults._scatterer_count} scatterers on each link": faults.scatterers,
        "beams steered by the direct tracker": scenario.beams == "steered",
        "an outage from {:g} to {:g} s".format(*faults.outage_s or (0, 0)): faults.outage_s,
    }
    return "; ".join(text for text, applies in parts.items() if applies)


def study_report(scenario: Scenario, study: Study, facts: dict[str, str], settings: dict[str, Any]) -> Report:
    estimators = {name: found for name, found in study.estimators.items() if found.coverage > 0}
    scored = {
        name: found
        for name, found in study.estimators.items()
        if name in estimators or _has_horizontal(found)
    }
    time, runs = scenario.route.elapsed[1:], study.bounds["posterior"].runs
    bounds = {name: found for name, found in study.bounds.items() if found.coverage > 0}
    curves = estimators | {
        name.replace("snapshot", "snapshot_bound"): found for name, found in bounds.items()
    }
    metrics: dict[str, Any] = {
        "estimators": {
            name: _rmse(found)
            | {"nees": found.nees, "lost": found.lost, "coverage": found.coverage}
            | _percentiles(found)
            for name, found in scored.items()
        },
        "bounds": {name: _rmse(found) for name, found in bounds.items()},
        "settings": {**settings, "steps": scenario.steps, "backend": study.backend},
    }
    rows = [_row(name, found, name in estimators) for name, found in curves.items()]
    facts = {
        **facts,
        "Runs": f"{runs:,} of {scenario.steps:,} steps, seed {settings['seed']}, on the {study.backend} path",
        "Power": f"{float(scenario.scene.power_dbm):g} dBm",
        **scene_facts(scenario),
        **({"Factory": str(scenario.factory)} if scenario.factory else {}),
        "Inputs": _inputs(scenario, settings["source"]),
    }
    table = Table(
        "Errors over all runs and steps",
        ["estimator", "position RMSE (m)", "rotation RMSE (rad)", "NEES ÷ 6", "lost"],
        rows,
        "NEES ÷ 6 is 1 when an estimator's covariance matches its errors, and above 1 when it is overconfident. "
        "The posterior bound is the least error of any filter, to first order. "
        "A run is lost if it ends more than 1 m or 0.3 rad off.",
    )
    percentiles = Table(
        "Horizontal error (m)",
        ["estimator", *[f"{percent}%" for percent in _PERCENTS]],
        [
            [STYLES[name]["label"], *map(number, _percentiles(found).values())]
            for name, found in scored.items()
        ],
        "The error in the x-y plane that this share of all runs' steps stay within.",
    )
    notes = [*scenario.route.notes, *_notes(study, settings["source"])]
    if scenario.factory is not None:
        notes.append(_FACTORY_NOTE)
    if any(found.horizontal_runs < runs for found in estimators.values()):
        notes.append(
            "The horizontal errors leave out the runs that an earlier release saved, which did not keep them."
        )
    routes = true_routes(scenario, Streams(settings["seed"], [0]))
    route = route_figure(
        routes.reshape(-1, 7),
        "truth",
        {"estimate, first run": strip(study.example)},
        strip(scenario.scene.anchor_poses),
    )
    plots = [
        Plot("route", "Route", route, "The first run's true route with the device's axes, and its estimate."),
        Plot(
            "rmse",
            "Error over time",
            _rmse_figure(time, curves),
            "Root mean square over the runs.",
        ),
        Plot(
            "cdf",
            "Error distribution",
            _cdf_figure(scored, scenario.factory is not None),
            "All runs and steps together. Horizontal is in the x-y plane.",
        ),
        Plot(
            "nees",
            "Consistency",
            _nees_figure(time, estimators, runs),
            "The mean over the runs. A consistent estimator stays in the band at 95% of the steps.",
        ),
    ]
    return Report(
        "Tracking study",
        facts,
        metrics,
        notes,
        [table, percentiles],
        plots,
    )


def add_sweep(report: Report, studies: dict[float, Study]) -> None:
    """Add each estimator's errors against power."""
    rows = [{**study.estimators, "posterior": study.bounds["posterior"]} for study in studies.values()]
    curves = {
        name: {key: [_rmse(row[name])[key] for row in rows] for key in _rmse(found)}
        for name, found in rows[0].items()
    }
    report.metrics["sweep"] = {"power_dbm": list(studies), **curves}
    figure, axes = panels(2)
    for axis, (quantity, unit) in zip(axes, _QUANTITIES, strict=True):
        for name, curve in curves.items():
            axis.plot(list(studies), curve[f"{quantity}_rmse_{unit}"], marker=".", **STYLES[name])
        axis.set(xlabel="transmit power (dBm)", ylabel=f"{quantity} RMSE ({unit})")
        log_scale(axis.yaxis)
    legend_below(figure, 7)
    report.plots.append(Plot("sweep", "Error against power", figure, "The same runs at every power."))
    cells = [
        [f"{power:g}", *[number(found.position_rmse_m) for found in row.values()]]
        for power, row in zip(studies, rows, strict=True)
    ]
    report.tables.append(
        Table(
            "Position RMSE (m) against power", ["dBm", *[STYLES[name]["label"] for name in curves]], cells, ""
        )
    )
