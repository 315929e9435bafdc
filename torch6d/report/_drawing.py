"""What the reports' figures share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from torch import Tensor

from torch6d.lie import _so3 as so3
from torch6d.report._labels import place_labels

# Colours are safe for colour-blind readers; line styles keep curves that coincide apart.
STYLES: dict[str, dict[str, Any]] = {
    "snapshot": {"label": "snapshot", "color": "#999999"},
    "error_state": {"label": "error state", "color": "#0072b2", "linewidth": 2.4},
    "fusion": {"label": "fusion", "color": "#e69f00", "linestyle": "--"},
    "euler": {"label": "Euler EKF", "color": "#cc79a7", "linestyle": "-."},
    "smoother": {"label": "smoother", "color": "#009e73"},
    "direct": {"label": "direct", "color": "#d55e00"},
    "snapshot_bound": {"label": "snapshot bound", "color": "#555555", "linestyle": (0, (1, 3))},
    "posterior": {"label": "posterior bound", "color": "black", "linestyle": ":"},
}
TRUTH_COLOR, ANCHOR_COLOR, FIX_COLOR = "#1c2330", "#7b3294", "#e69f00"


def panels(columns: int, height: float = 3.8) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10, height), layout="constrained")
    axes = list(figure.subplots(1, columns, squeeze=False)[0])
    for axis in axes:
        axis.grid(alpha=0.25, which="both")
    return figure, axes


def legend_below(figure: Figure, columns: int = 6) -> None:
    entries: dict[str, Any] = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    place: Any = "outside lower center"  # missing from matplotlib's type hints
    figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)


def log_scale(axis: Any) -> None:
    """Make an x or y axis logarithmic with plain labels, once its data is drawn."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    low, high = axis.get_view_interval()
    steps = (1,) if high / low > 300 else (1, 2, 5) if high / low > 4 else (1, 1.2, 1.5, 2, 3, 4, 5, 6, 8)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))
    axis.set_minor_formatter(NullFormatter())


def _name_points(axis: Any, names: Sequence[str], places: np.ndarray) -> None:
    axis.margins(0.1)
    axis.figure.draw_without_rendering()  # settles the layout and the limits
    area, size = axis.bbox.size * 72 / axis.figure.dpi, 8
    points = (axis.transData - axis.transAxes).transform(places) * area
    line = {"arrowstyle": "-", "color": ANCHOR_COLOR, "linewidth": 0.5, "shrinkA": 0}
    for label in place_labels(names, points, area, size):
        axis.annotate(
            label.text,
            places[label.point],
            label.offset,
            textcoords="offset points",
            arrowprops=line if label.needs_line else None,
            bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5},
            color=ANCHOR_COLOR,
            fontsize=size,
            ha="center",
            va="center",
            in_layout=False,
            parse_math=False,
        )


def route_figure(
    main: Tensor,
    label: str,
    others: Mapping[str, Tensor],
    anchors: Tensor | None,
    anchor_names: Sequence[str] = (),
    fixes: Tensor | None = None,
) -> Figure:
    """Poses ``[T, 7]`` in 3D with their body axes, and in the plane of their two longest extents.

    With ``fixes`` ``[n, 2]`` that plane is theirs, of x and y.
    """
    points = main[:, :3].numpy(force=True)
    extent = np.ptp(points, axis=0)
    shift = np.where(np.abs(points[0]) > 1e4 + 10 * extent.max(), points[0].round(-2), 0)
    names = [
        f"{name} − {offset:,.0f} (m)" if offset else f"{name} (m)"
        for name, offset in zip("xyz", shift, strict=True)
    ]
    plane = [0, 1] if extent[2] <= 2 * extent[:2].min() + 1 else sorted(np.argsort(extent)[1:])
    plane, points = plane if fixes is None else [0, 1], points - shift

    figure = Figure(figsize=(10, 5), layout="constrained")
    space: Any = figure.add_subplot(1, 2, 1, projection="3d")
    flat = figure.add_subplot(1, 2, 2)
    colors = {
        name: TRUTH_COLOR if name == "truth" else STYLES["error_state"]["color"] for name in (label, *others)
    }
    for axis, dims in ((space, [0, 1, 2]), (flat, plane)):
        for name, poses in others.items():
            line = (poses[:, :3].numpy(force=True) - shift)[:, dims]
            axis.plot(*line.T, color=colors[name], linewidth=0.9, label=name)
        axis.plot(*points[:, dims].T, color=colors[label], linewidth=1.2, label=label)
        axis.plot(*points[:1, dims].T, "*", color="#0072b2", markersize=13, label="start")
    if fixes is not None:
        flat.plot(
            *(fixes.numpy(force=True) - shift[:2]).T,
            ".",
            color=FIX_COLOR,
            markersize=3,
            label="fixes",
            zorder=1,
        )
    if anchors is not None:
        places = (anchors[:, :3].numpy(force=True) - shift)[:, plane]
        flat.plot(
            *places.T, "^", color=ANCHOR_COLOR, markersize=8 if len(places) < 30 else 3, label="anchors"
        )

    chosen = np.unique(np.linspace(0, len(points) - 1, 12).astype(int))
    rotations = so3.matrix(main[chosen, 3:]).numpy(force=True) * 0.09 * max(extent.max(), 0.1)
    for column, color in enumerate(("#d62728", "#2ca02c", "#1f77b4")):
        space.quiver(
            *points[chosen].T,
            *rotations[..., column].T,
            color=color,
            linewidth=1.2,
            label=f"body {'xyz'[column]}",
        )
    space.set(xlabel=names[0], ylabel=names[1], zlabel=names[2])
    middle, half = points.min(0) + extent / 2, 0.55 * max(extent.max(), 0.1)
    space.set(**{f"{name}lim": (c - half, c + half) for name, c in zip("xyz", middle, strict=True)})
    space.set_box_aspect((1, 1, 1), zoom=0.88)
    space.locator_params(nbins=3)
    flat.set(xlabel=names[plane[0]], ylabel=names[plane[1]])
    flat.set_aspect("equal", adjustable="datalim")
    flat.grid(alpha=0.25)
    legend_below(figure, 8)
    if anchor_names:
        _name_points(flat, anchor_names, places)
    return figure
