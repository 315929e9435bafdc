"""The report of ``torch6d bound``."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from torch6d.lie._boundary import strip
from torch6d.radio._iq import REFLECTION_GAIN
from torch6d.report._drawing import legend_below, log_scale, panels
from torch6d.report._report import Plot, Report, Table, number
from torch6d.report._study_report import TWIN_NOTE, scene_facts
from torch6d.simulation import Scenario
from torch6d.simulation._bound_study import (
    BEAM_DRAWS,
    MAP_BEAM_DRAWS,
    POWERS_DBM,
    PUBLISHED_AT_20_DBM,
    BoundMap,
    WithScatterers,
    power_scaling,
)
from torch6d.simulation._snapshot_study import GROSS_FACTOR, THRESHOLD_FACTOR, threshold_dbm

_NAMES = {"peb_m": "PEB (m)", "rmeb_rad": "RMEB (rad)", "ccrb": "CCRB"}
_AXES = {"peb_m": "position (m)", "rmeb_rad": "rotation angle (rad)", "ccrb": "rotation, Frobenius norm"}
_ERRORS = {"peb_m": "position_rmse_m", "rmeb_rad": "rotation_rmse_rad", "ccrb": "frobenius_rmse"}
_SOURCES = {
    "channel": ("channel parameters", {"color": "#009e73", "marker": "o"}),
    "iq": ("IQ samples", {"color": "#d55e00", "marker": "s"}),
}
_WITHOUT = ", without the scatterers"

_FACTORY_NOTE = (
    "These bounds are for direct paths in free space. Only `torch6d run` draws the links that clutter blocks."
)
_Errors = dict[str, dict[str, list[float]]]


def _error_table(errors: _Errors) -> Table:
    columns = [f"{source}: {what}" for source in ("channel", "IQ") for what in ("m", "rad", "gross")]
    rows = [[str(power)] for power in POWERS_DBM]
    for found in errors.values():
        for i, row in enumerate(rows):
            row += [
                number(found["position_rmse_m"][i]),
                number(found["rotation_rmse_rad"][i]),
                f"{found['gross_share'][i]:.1%}",
            ]
    caption = (
        f"Position (m) and rotation (rad) RMSE over all trials, and the share beyond {GROSS_FACTOR:g} times the bound. "
        "Channel parameters are drawn at their bound; from IQ samples they are estimated, with no initial guess. "
    )
    return Table("The snapshot estimator", ["power (dBm)", *columns], rows, caption + TWIN_NOTE)


def _power_figure(
    bounds: dict[str, Tensor],
    published: dict[str, list[float]],
    errors: _Errors,
    with_scatterers: dict[str, Tensor],
) -> Figure:
    figure, axes = panels(3, 4.4)
    without = ", no scatterers" * bool(with_scatterers)
    for axis, (key, values) in zip(axes, bounds.items(), strict=True):
        axis.set(xlabel="transmit power (dBm)", ylabel=_AXES[key], title=_NAMES[key].split()[0])
        axis.plot(POWERS_DBM, published[key], "k:", label="the paper's bound, in its scene")
        if values[:, 0].isfinite().all():
            axis.fill_between(
                POWERS_DBM,
                values[:, 1],
                values[:, 3],
                alpha=0.2,
                color="#0072b2",
                label="5-95% of beam draws",
            )
            axis.plot(POWERS_DBM, values[:, 0], color="#0072b2", label=f"bound{without}")
        else:
            axis.text(
                0.04,
                0.04,
                "not observable" + "\nwithout scatterers" * bool(with_scatterers),
                transform=axis.transAxes,
            )
        if key in with_scatterers and (helped := with_scatterers[key])[:, 0].isfinite().all():
            axis.fill_between(POWERS_DBM, helped[:, 1], helped[:, 3], alpha=0.2, color="#7b3294")
            axis.plot(POWERS_DBM, helped[:, 0], color="#7b3294", label="bound with scatterers")
        # The error of a pose that cannot be observed says only where the search began.
        for source, found in errors.items() if values[:, 0].isfinite().all() else ():
            name, style = _SOURCES[source]
            axis.plot(
                POWERS_DBM,
                found[_ERRORS[key]],
                label=f"RMSE from {name}{without}",
                linestyle="--",
                fillstyle="none",
                **style,
            )
            if (threshold := threshold_dbm(found, bounds)) is not None:
                axis.axvline(threshold, color=style["color"], linewidth=0.8, label=f"threshold from {name}")
        log_scale(axis.yaxis)
    legend_below(figure, 3)
    return figure


def _color_scale(maps: list[Tensor]) -> LogNorm:
    values = np.ma.masked_invalid(np.stack(maps)).compressed()
    return LogNorm(*np.quantile(values, [0.005, 0.995]))


def _map_figure(
    scenario: Scenario, grid: BoundMap, alike: list[BoundMap], scatterers: Tensor | None = None
) -> Figure:
    """The colours are those of all maps that are ``alike``, so that they can be compared."""
    figure, axes = panels(2, 4.6)
    route, anchors = strip(scenario.route.pose), strip(scenario.scene.anchor_poses)
    for axis, field, name in zip(axes, ("peb", "rmeb"), _NAMES.values(), strict=False):
        shown = np.ma.masked_invalid(getattr(grid, field).numpy())
        axis.grid(False, which="both")
        if shown.count():
            norm = _color_scale([getattr(each, field) for each in alike])
            figure.colorbar(
                axis.pcolormesh(grid.x, grid.y, shown, norm=norm), label=name, extend="both", shrink=0.85
            )
        else:
            axis.set_title(f"{name}: not observable anywhere")
        axis.plot(route[:, 0], route[:, 1], color="#d55e00", linewidth=1.2, label="route")
        axis.plot(
            anchors[:, 0],
            anchors[:, 1],
            "^",
            color="white",
            markeredgecolor="black",
            markersize=8,
            label="anchors",
        )
        if scatterers is not None:
            style = {"color": "white", "markeredgecolor": "black", "markersize": 7}
            axis.plot(scatterers[:, 0], scatterers[:, 1], "o", label="scatterers", **style)
        axis.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    legend_below(figure)
    return figure


def _add_scatterers(
    report: Report, scenario: Scenario, bounds: dict[str, Tensor], grid: BoundMap, scattered: WithScatterers
) -> Report:
    ours = {key: values[:, 0].tolist() for key, values in scattered.bounds.items()}
    found = {"power_dbm": list(POWERS_DBM), **ours, "scatterers_m": scattered.positions.tolist()}
    table = Table(
        "With and without the scatterers, at the start pose",
        ["power (dBm)", *[f"{_NAMES[key]} {which}" for key in ours for which in ("without", "with")]],
        [
            [
                str(power),
                *[number(float(each[key][i, 0])) for key in ours for each in (bounds, scattered.bounds)],
            ]
            for i, power in enumerate(POWERS_DBM)
        ],
        f"Root mean square over {BEAM_DRAWS} draws of random beams and of the paths' phases. The scatterers' "
        "positions and all gains are unknown, and paths that overlap interfere, so scatterers can also do harm.",
    )
    plot = Plot(
        "maps_with_scatterers",
        "Bounds over the scene, with the scatterers",
        _map_figure(scenario, scattered.grid, [grid, scattered.grid], scattered.positions),
        f"With the same beams and colours. Each bounce keeps {REFLECTION_GAIN:g} of its free-space amplitude, and has "
        "a random phase. Further ridges lie where the device sees a scatterer edge-on, or in line with an anchor.",
    )
    origin = "at the scenario's positions"
    if scenario.impairments._fixed_scatterers is None:
        origin = "drawn once near the start's shortest link; list their positions to choose them"
    return replace(
        report,
        facts={**report.facts, "Scatterers": f"{len(scattered.positions)}, {origin}"},
        metrics={**report.metrics, "bounds": {**report.metrics["bounds"], "with_scatterers": found}},
        tables=[table, *[each._replace(title=each.title + _WITHOUT) for each in report.tables]],
        plots=[report.plots[0], report.plots[1]._replace(title=report.plots[1].title + _WITHOUT), plot],
    )


def bound_report(
    scenario: Scenario,
    bounds: dict[str, Tensor],
    errors: _Errors,
    grid: BoundMap,
    facts: dict[str, str],
    scattered: WithScatterers | None = None,
) -> Report:
    published = {key: (value * power_scaling(20)).tolist() for key, value in PUBLISHED_AT_20_DBM.items()}
    ours = {key: values[:, 0].tolist() for key, values in bounds.items()}
    metrics: dict[str, Any] = {
        "bounds": {"snapshot": {"power_dbm": list(POWERS_DBM), **ours}, "published": published}
    }
    table = Table(
        "Snapshot bounds at the start pose",
        ["power (dBm)", *[label for name in _NAMES.values() for label in (name, "paper")]],
        [
            [str(power), *[number(source[key][i]) for key in ours for source in (ours, published)]]
            for i, power in enumerate(POWERS_DBM)
        ],
        f"Root mean square over {BEAM_DRAWS} draws of random beams. The paper's values are for its own scene. There, "
        "its rotation bounds lie within the spread of our draws, but its PEB is not reproduced, and no constant "
        "is fitted to hide that. The CCRB is √2 times the RMEB: it measures the same error in the Frobenius norm.",
    )
    metrics["snapshot_errors"] = {
        source: {**found, "threshold_dbm": threshold_dbm(found, bounds)} for source, found in errors.items()
    }
    for source, found in metrics["snapshot_errors"].items():
        threshold = found["threshold_dbm"]
        facts = {
            **facts,
            f"From {_SOURCES[source][0]}{_WITHOUT if scattered else ''}": "never near the bound"
            if threshold is None
            else f"near the bound from {threshold} dBm up",
        }
    power = float(scenario.scene.power_dbm)
    plots = [
        Plot(
            "bounds",
            "Bounds against power",
            _power_figure(bounds, published, errors, scattered.bounds if scattered else {}),
            "At the start pose. From its threshold up, an estimator stays within "
            f"{THRESHOLD_FACTOR:g} times the bound. "
            "Rotation errors level off at low power, because they cannot exceed π.",
        ),
        Plot(
            "maps",
            "Bounds over the scene",
            _map_figure(scenario, grid, [grid, scattered.grid] if scattered else [grid]),
            f"At {power:g} dBm, at the start pose's height and in its orientation; the median of {MAP_BEAM_DRAWS} beam "
            "draws. Ridges lie where a planar array sees the other end edge-on, or where the anchors line up. "
            "White cells are not observable.",
        ),
    ]
    report = Report(
        "Error bounds",
        {**facts, **scene_facts(scenario)},
        metrics,
        [*scenario.route.notes, *([_FACTORY_NOTE] if scenario.factory else [])],
        [table, _error_table(errors)] if errors else [table],
        plots,
    )
    return _add_scatterers(report, scenario, bounds, grid, scattered) if scattered else report
