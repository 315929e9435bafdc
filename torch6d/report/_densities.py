"""Each link's range residuals against the density that was fitted to them all."""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch6d.radio._blockage import log_densities
from torch6d.recordings._result import RangeErrors
from torch6d.report._drawing import legend_below
from torch6d.report._labels import printable

MOST_LINKS = 24
_COLUMNS, _BINS, _MOST_ROWS = 4, 60, 200


def expected_density(errors: RangeErrors, rows: Tensor, at: Tensor) -> Tensor:
    """``[2, len(at)]`` (1/m), of direct and of blocked paths, averaged over these rows' distances and noise."""
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    parts = log_densities(at[:, None], errors.std[rows].square(), errors.distance[rows], errors.blockage)
    return torch.stack(parts).exp().mean(-1)


def density_figure(errors: RangeErrors) -> Figure:
    """For the links that were heard most."""
    counts = errors.link.bincount(minlength=len(errors.names))
    shown = sorted(counts.argsort(descending=True, stable=True)[:MOST_LINKS].tolist())
    columns = min(len(shown), _COLUMNS)
    figure = Figure(figsize=(10, 1 + 1.7 * (rows := math.ceil(len(shown) / columns))), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flatten()
    std, ordered = float(errors.std.median()), errors.error.sort().values
    low, high = (float(ordered[round(share * (len(ordered) - 1))]) for share in (0.01, 0.98))
    edges = torch.linspace(min(low, -4 * std), max(high, 4 * std), _BINS + 1, dtype=torch.float64)
    at, width, peak = torch.linspace(edges[0], edges[-1], 400).double(), float(edges[1] - edges[0]), 0.0
    for axis, link in zip(grid, shown, strict=False):
        own = (errors.link == link).nonzero()[:, 0]
        heights = torch.histogram(errors.error[own], edges).hist / (len(own) * width)
        parts = expected_density(errors, own, at)
        axis.stairs(heights, edges, fill=True, color="#9ecae1", label="residuals")
        axis.plot(at, parts.sum(0), color="black", linewidth=1.2, label="fitted density")
        if errors.blockage.any():
            axis.plot(at, parts[1], color="#d55e00", linewidth=1, linestyle="--", label="of blocked paths")
        axis.set_title(printable(errors.names[link]), fontsize=9, parse_math=False)
        peak = max(peak, float(heights.max()), float(parts.sum(0).max()))
    for index, axis in enumerate(grid):
        axis.set_visible(index < len(shown))
        if len(shown) - columns <= index:
            axis.set_xlabel("too long by (m)")
            axis.tick_params(labelbottom=True)
    grid[0].set(yscale="log", ylim=(min(0.5 / (int(counts.max()) * width), peak / 100), 1.5 * peak))
    figure.supylabel("density (1/m)", fontsize=10)
    legend_below(figure)
    return figure
