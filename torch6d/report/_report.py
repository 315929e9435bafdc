"""A report's content, and the files that it becomes."""

import base64
import io
import json
import math
from dataclasses import dataclass, field
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from torch6d import __version__

if TYPE_CHECKING:
    from torch6d.recordings import Verdict

METRICS_VERSION = 1


class Table(NamedTuple):
    title: str
    columns: list[str]
    rows: list[list[str]]
    caption: str


class Plot(NamedTuple):
    name: str
    title: str
    figure: Figure
    caption: str


class Chart(NamedTuple):
    name: str
    title: str
    figure: dict[str, Any]  # as Plotly's script takes it
    caption: str


@dataclass
class Report:
    title: str
    facts: dict[str, str]
    metrics: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    verdict: "Verdict | None" = None
    charts: list[Chart] = field(default_factory=list)
    page_tables: list[Table] = field(default_factory=list)  # too long for the terminal

    def files(self) -> dict[str, str | bytes]:
        images = {f"{plot.name}.png": _png(plot.figure) for plot in self.plots}
        encoded = [base64.b64encode(image).decode() for image in images.values()]
        source = resources.files("torch6d.report").joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Template(source, autoescape=True)
        plots = zip(self.plots, encoded, strict=True)
        page = template.render(
            report=self, plots=plots, version=__version__, script=self.charts and _plotly_script()
        )
        metrics = json.dumps(_finite({"version": METRICS_VERSION, **self.metrics}), indent=2, allow_nan=False)
        return {**images, "metrics.json": metrics + "\n", "report.html": page}


def number(value: float | None, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return "–"
    return "∞" if math.isinf(value) else f"{value:#.{digits}g}".rstrip(".")


def _plotly_script() -> str:
    from plotly.offline import get_plotlyjs

    return get_plotlyjs()


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _finite(value: Any) -> Any:
    """JSON has no infinity: a bound that does not exist is null."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
