"""The report of ``torch6d bound``."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from torch6d.lie._boundary import strip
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


def _power_figure(bounds: dict[str, Tensor], published: dict[str, list[float]], errors: _Errors) -> Figure:
    figure, axes = panels(3, 4.4)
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
            axis.plot(POWERS_DBM, values[:, 0], color="#0072b2", label="bound")
        else:
            axis.text(0.5, 0.9, "not observable", transform=axis.transAxes, ha="center")
        for source, found in errors.items():
            name, style = _SOURCES[source]
            axis.plot(
                POWERS_DBM,
                found[_ERRORS[key]],
                label=f"RMSE from {name}",
                linestyle="--",
                fillstyle="none",
                **style,
            )
            if (threshold := threshold_dbm(found, bounds)) is not None:
                axis.axvline(threshold, color=style["color"], linewidth=0.8, label=f"threshold from {name}")
        log_scale(axis.yaxis)
    legend_below(figure, 3)
    return figure


def _map_figure(scenario: Scenario, grid: BoundMap) -> Figure:
    figure, axes = panels(2, 4.6)
    route, anchors = strip(scenario.route.pose), strip(scenario.scene.anchor_poses)
    for axis, values, name in zip(axes, (grid.peb, grid.rmeb), _NAMES.values(), strict=False):
        shown = np.ma.masked_invalid(values.numpy())
        axis.grid(False, which="both")
        if shown.count():
            norm = LogNorm(*np.quantile(shown.compressed(), [0.005, 0.995]))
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
        axis.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    legend_below(figure)
    return figure


def bound_report(
    scenario: Scenario, bounds: dict[str, Tensor], errors: _Errors, grid: BoundMap, facts: dict[str, str]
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
            f"From {_SOURCES[source][0]}": "never near the bound"
            if threshold is None
            else f"near the bound from {threshold} dBm up",
        }
    power = float(scenario.scene.power_dbm)
    plots = [
        Plot(
            "bounds",
            "Bounds against power",
            _power_figure(bounds, published, errors),
            "At the start pose. From its threshold up, an estimator stays within "
            f"{THRESHOLD_FACTOR:g} times the bound. "
            "Rotation errors level off at low power, because they cannot exceed π.",
        ),
        Plot(
            "maps",
            "Bounds over the scene",
            _map_figure(scenario, grid),
            f"At {power:g} dBm, at the start pose's height and in its orientation; the median of {MAP_BEAM_DRAWS} beam "
            "draws. Ridges lie where a planar array sees the other end edge-on, or where the anchors line up. "
            "White cells are not observable.",
        ),
    ]
    return Report(
        "Error bounds",
        {**facts, **scene_facts(scenario)},
        metrics,
        list(scenario.route.notes),
        [table, _error_table(errors)] if errors else [table],
        plots,
    )
