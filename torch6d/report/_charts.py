"""The charts of a track's report that can be zoomed and hovered, as Plotly figures."""

import html
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6d._evaluation import WorldErrors
from torch6d._linalg import sandwich
from torch6d.filters import Track
from torch6d.filters._belief import pose_of
from torch6d.io import NamedPoses
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import strip
from torch6d.recordings._result import Residuals
from torch6d.report._drawing import ANCHOR_COLOR, FIX_COLOR, STYLES, TRUTH_COLOR
from torch6d.report._labels import place_labels

Figure = dict[str, Any]
KINDS = (
    "range (m)",
    "anchor azimuth (°)",
    "anchor elevation (°)",
    "device azimuth (°)",
    "device elevation (°)",
)
# A browser draws this many points without delay.
_MOST_POINTS, _ELLIPSES = 3000, 40
_PALETTE = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#7b3294", "#8c564b", "#555555"
_MAP_AREA = 860, 520  # pixels inside the route's axes, on a page of full width


def _text(name: str) -> str:
    """Plotly reads tags in any label."""
    return html.escape(name, quote=False)


def _values(values: Tensor | np.ndarray, digits: int = 4) -> list[float | None]:
    return [
        value if math.isfinite(value) else None for value in np.round(np.asarray(values), digits).tolist()
    ]


def _every(count: int, most: int = _MOST_POINTS) -> Tensor:
    return torch.linspace(0, count - 1, min(count, most), dtype=torch.float64).round().long()


def _line(x: Tensor, y: Tensor, name: str, color: str, **more: Any) -> Figure:
    return {
        "x": _values(x),
        "y": _values(y),
        "name": name,
        "mode": "lines",
        "line": {"color": color, "width": 1.5},
    } | more


def _layout(height: int, **more: Any) -> Figure:
    legend = {"orientation": "h", "yanchor": "bottom", "y": 1.01}
    return {
        "height": height,
        "margin": {"t": 40, "r": 10, "b": 45},
        "legend": legend,
        "hovermode": "closest",
    } | more


def _ellipses(position: Tensor, covariance: Tensor) -> Tensor:
    """Outlines that hold 95%, with gaps between them."""
    variances, axes = torch.linalg.eigh(covariance)
    turn = torch.linspace(0, 2 * math.pi, 26, dtype=torch.float64)
    circle = torch.stack([turn.cos(), turn.sin()], -1) * math.sqrt(-2 * math.log(0.05))
    outline = position[:, None] + (circle * variances.clamp(min=0).sqrt()[:, None]) @ axes.mT
    return torch.nn.functional.pad(outline, (0, 0, 0, 1), value=math.nan).flatten(0, 1)


def _anchor_traces(anchors: NamedPoses, size: float, has_angles: bool) -> list[Figure]:
    pose, names = strip(anchors.pose), [_text(name) for name in anchors.names]
    marks = {
        "mode": "markers",
        "text": names,
        "marker": {"symbol": "triangle-up", "size": 11, "color": ANCHOR_COLOR},
        "customdata": _values(pose[:, 2]),
        "hovertemplate": "%{text}<br>x %{x:.2f}, y %{y:.2f}, z %{customdata:.2f} m<extra></extra>",
    }
    traces = [_line(pose[:, 0], pose[:, 1], "anchors", ANCHOR_COLOR, **marks)]
    if has_angles or anchors.has_yaw:
        tips = pose[:, :2] + 0.08 * size * so3.matrix(pose[:, 3:])[:, :2, 0]
        sights = torch.stack([pose[:, :2], tips, tips * math.nan], 1).flatten(0, 1)
        traces.append(_line(sights[:, 0], sights[:, 1], "boresights", ANCHOR_COLOR, hoverinfo="skip"))
    return traces


def _anchor_names(anchors: NamedPoses, spans: list[list[float]]) -> list[Figure]:
    """Annotations, whose offsets are in pixels and so stay as they are in a zoom."""
    places, area, size = strip(anchors.pose)[:, :2].numpy(), np.array(_MAP_AREA), 12
    points = (places - np.mean(spans, 1)) * (area / np.ptp(spans, axis=1)).min() + area / 2
    return [
        {
            "text": _text(label.text),
            **dict(zip("xy", _values(places[label.point]), strict=True)),
            "ax": round(label.offset[0]),
            "ay": -round(label.offset[1]),
            "arrowcolor": ANCHOR_COLOR if label.needs_line else "rgba(0,0,0,0)",
            "arrowhead": 0,
            "arrowwidth": 0.7,
            "font": {"size": size, "color": ANCHOR_COLOR},
            "bgcolor": "rgba(255,255,255,0.75)",
            "borderpad": 0,
        }
        for label in place_labels(anchors.names, points, area, size, any_script=True)
    ]


def route_chart(
    time: Tensor,
    track: Track,
    style: str,
    truth: Tensor | None,
    anchors: NamedPoses | None,
    has_angles: bool,
    reflectors: Tensor | None,
    fixes: Tensor | None = None,
) -> Figure:
    kept, color = _every(len(time)), STYLES[style]["color"]
    position = track.position[kept]
    covariance = sandwich(so3.matrix(pose_of(track)[kept, 3:]), track.covariance[kept, :3, :3])
    # A pose file may have another axis up, as KITTI's have.
    extent = position.amax(0) - position.amin(0)
    plane = (
        [0, 1] if anchors or extent[2] <= 2 * extent[:2].min() + 1 else sorted(extent.argsort()[1:].tolist())
    )
    some, (x, y) = _every(len(kept), _ELLIPSES), plane
    outline = _ellipses(position[some][:, plane], covariance[some][:, plane][:, :, plane])
    details = torch.cat([time[kept, None], position, covariance.diagonal(dim1=-2, dim2=-1).sqrt()], -1)
    hover = "%{customdata[0]:.2f} s" + "".join(
        f"<br>{axis} %{{customdata[{1 + k}]:.3f}} ± %{{customdata[{4 + k}]:.2g}} m"
        for k, axis in enumerate("xyz")
    )
    traces = [_line(outline[:, 0], outline[:, 1], "95% regions", "#9ecae1", hoverinfo="skip")]
    if truth is not None:
        shown = truth[_every(len(truth))]
        traces.append(_line(shown[:, x], shown[:, y], "truth", TRUTH_COLOR, hoverinfo="skip"))
    own = {
        "customdata": [_values(row, 5) for row in details.numpy()],
        "hovertemplate": hover + "<extra></extra>",
    }
    traces.append(_line(position[:, x], position[:, y], "estimate", color, **own))
    star = {"mode": "markers", "marker": {"symbol": "star", "size": 13, "color": color}, "hoverinfo": "skip"}
    traces.append(_line(position[:1, x], position[:1, y], "start", color, **star))
    places = position[:, plane]
    for name, given, shade in (("reflectors", reflectors, _PALETTE[3]), ("fixes", fixes, FIX_COLOR)):
        if given is None or not len(given):
            continue
        points, dots = given[_every(len(given))], {"color": shade, "size": 4, "opacity": 0.6}
        traces.insert(0, _line(points[:, 0], points[:, 1], name, shade, mode="markers", marker=dots))
        places = torch.cat([places, points[:, :2].quantile(points.new_tensor([0.02, 0.98]), 0)])
    if anchors:
        places = torch.cat([places, strip(anchors.pose)[:, :2]])
        traces += _anchor_traces(anchors, float((places.amax(0) - places.amin(0)).max()), has_angles)
    # The first regions may be far larger than the route.
    low, high = places.amin(0), places.amax(0)
    pad = 0.12 * (high - low).max() + 0.1
    spans = torch.stack([low - pad, high + pad], -1).tolist()
    axes = [
        {"title": {"text": f"{'xyz'[axis]} (m)"}, "range": span, "zeroline": False}
        for axis, span in zip(plane, spans, strict=True)
    ]
    names = _anchor_names(anchors, spans) if anchors else []
    layout = _layout(620, xaxis=axes[0], yaxis=axes[1] | {"scaleanchor": "x"}, annotations=names)
    return {"data": traces, "layout": layout}


def _stacked(titles: list[str], spans: list[list[float]], traces: list[Figure]) -> Figure:
    """Panels over one time axis. A trace names its own as ``yaxis``."""
    count, axes = len(titles), {}
    for row, (title, span) in enumerate(zip(titles, spans, strict=True)):
        domain = [(count - row - 0.92) / count, (count - row) / count]
        axes[f"yaxis{row + 1 if row else ''}"] = {"title": {"text": title}, "domain": domain, "range": span}
    bottom = {"title": {"text": "time (s)"}, "anchor": _panel(count - 1)}
    return {"data": traces, "layout": _layout(90 + 190 * count, xaxis=bottom, **axes)}


def _panel(row: int) -> str:
    return f"y{row + 1 if row else ''}"


def _span(values: Tensor) -> list[float]:
    size = 1.5 * float(np.nanquantile(values.abs().numpy(), 0.97)) + 1e-6
    return [-size, size]


def in_file_units(residuals: Residuals) -> Tensor:
    return residuals.values * torch.tensor([1, *[180 / math.pi] * 4])


def residual_chart(time: Tensor, residuals: Residuals, names: tuple[str, ...]) -> Figure:
    values, traces, titles, spans = in_file_units(residuals), [], list[str](), []
    heard = residuals.anchor[values.isfinite().any(-1)].unique().tolist()
    for kind in values.isfinite().flatten(0, 1).any(0).nonzero()[:, 0].tolist():
        for order, anchor in enumerate(heard):
            epoch, slot = ((residuals.anchor == anchor) & values[..., kind].isfinite()).nonzero().T
            kept = _every(len(epoch), max(_MOST_POINTS // len(heard), 50))
            epoch, slot, color = epoch[kept], slot[kept], _PALETTE[order % len(_PALETTE)]
            symbols = ["circle" if used else "x-thin-open" for used in residuals.used[epoch, slot].tolist()]
            more: Figure = {
                "mode": "markers",
                "marker": {"size": 4, "color": color, "symbol": symbols},
                "yaxis": _panel(len(titles)),
            }
            more |= {"legendgroup": str(anchor), "showlegend": not titles}
            traces.append(_line(time[epoch], values[epoch, slot, kind], _text(names[anchor]), color, **more))
        titles.append(KINDS[kind])
        own = values[..., kind]
        spans.append(
            _span(
                own[residuals.used]
                if own[residuals.used].isfinite().any() and residuals.used.sum() < own.isfinite().sum() * 0.7
                else own
            )
        )
    return _stacked(titles, spans, traces)


def _in_shown_units(errors: WorldErrors) -> list[tuple[str, Tensor, Tensor]]:
    parts = [("m", errors.position, errors.position_covariance)]
    if errors.rotation.isfinite().any():
        parts.append(("°", errors.rotation.rad2deg(), errors.rotation_covariance * (180 / math.pi) ** 2))
    return parts


def axis_error_chart(time: Tensor, errors: WorldErrors, style: str) -> Figure:
    kept, color = _every(len(time), _MOST_POINTS // 3), STYLES[style]["color"]
    traces, titles, spans = list[Figure](), list[str](), []
    for unit, error, covariance in _in_shown_units(errors):
        for axis, name in enumerate("xyz"):
            band, shared = (
                2 * covariance[kept, axis, axis].sqrt(),
                {"yaxis": _panel(len(titles)), "showlegend": not titles},
            )
            x, y = torch.cat([time[kept], time[kept].flip(0)]), torch.cat([band, -band.flip(0)])
            traces.append(
                _line(x, y, "±2σ", "#deebf7", fill="toself", legendgroup="band", hoverinfo="skip", **shared)
            )
            traces.append(_line(time[kept], error[kept, axis], "error", color, legendgroup="error", **shared))
            titles.append(f"{'along' if unit == 'm' else 'about'} {name} ({unit})")
            spans.append(
                _span(torch.cat([error[kept, axis], band.median().expand(len(kept)).clamp(max=120) / 1.2]))
            )
    figure = _stacked(titles, spans, traces)
    figure["layout"]["height"] = 90 + 125 * len(titles)
    return figure


def cdf_chart(errors: dict[str, WorldErrors]) -> Figure:
    traces, axes = [], {}
    for style, own in errors.items():
        parts = _in_shown_units(own)
        for column, (unit, error, _) in enumerate(parts):
            sizes, axis = error.norm(dim=-1).sort().values, "2" * column
            kept = _every(len(sizes), 400)
            more = {"xaxis": f"x{axis}", "legendgroup": style, "showlegend": not column}
            traces.append(
                _line(
                    sizes[kept],
                    (kept + 1) / len(sizes),
                    STYLES[style]["label"],
                    STYLES[style]["color"],
                    **more,
                )
            )
            title = {"text": f"{'position' if unit == 'm' else 'rotation'} error ({unit})"}
            axes[f"xaxis{axis}"] = {
                "title": title,
                "rangemode": "tozero",
                "domain": [column / len(parts) + 0.04 * column, (column + 1) / len(parts)],
            }
    return {
        "data": traces,
        "layout": _layout(340, yaxis={"title": {"text": "share of epochs"}, "range": [0, 1.02]}, **axes),
    }
