"""Several layers as one."""

from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor, nn

from torch6d.filters._belief import Belief, Diagnostics, as_diagnostics, check_belief
from torch6d.filters._increment import Increments
from torch6d.filters._layers import augmented, check_values, predict_by, update_with
from torch6d.filters._process_std import ProcessStd, read_process_std


class _Chain(nn.ModuleList):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__(layers)

    def augment(self, belief: Belief) -> Belief:
        for layer in self:
            belief = augmented(layer, belief)
        return belief


class PredictionChain(_Chain):
    """Several prediction layers as one, such as ``PredictionChain(ConstantVelocity(std), Clock())``."""

    def forward(
        self,
        belief: Belief,
        increment: Increments = None,
        *,
        dt: Tensor | float | None = None,
        process_std: ProcessStd = None,
    ) -> Belief:
        """``process_std`` is as for ``Tracker``, without the time dimension."""
        layers = (
            list(self) if process_std is None else [part for child in self for part in flatten_layers(child)]
        )
        check_belief("belief", belief)
        for layer, std in zip(
            layers, read_process_std(layers, process_std, belief.joint_covariance), strict=True
        ):
            belief = predict_by(layer, belief, increment, dt, std)
        return belief


def flatten_layers(layer: nn.Module) -> list[Any]:
    return (
        [part for child in layer for part in flatten_layers(child)]
        if type(layer) is PredictionChain
        else [layer]
    )


class UpdateChain(_Chain):
    """Several update layers as one. It takes a list with one measurement for each, or None for a layer that has none.

    Log-likelihood and NIS are summed, and each layer's own diagnostics are ``layer_0``, ``layer_1``, …
    """

    def _pairs(self, measurements: Any) -> list[tuple[Any, Any]]:
        if not isinstance(measurements, (list, tuple)) or len(measurements) != len(self):
            raise ValueError(f"measurements must be a list of {len(self)}, one for each layer of the chain")
        return list(zip(self, measurements, strict=True))

    def _check_values(self, measurements: Any, name: str) -> None:
        for index, (layer, measurement) in enumerate(self._pairs(measurements)):
            check_values(layer, measurement, f"{name}[{index}]")

    def forward(self, belief: Belief, measurements: Sequence[Any]) -> tuple[Belief, Diagnostics]:
        reports = []
        for layer, measurement in self._pairs(measurements):
            belief, report = update_with(layer, belief, measurement)
            reports.append(as_diagnostics(report))
        return belief, chained(reports)


def sensors_with(update: Any, measurement: Any) -> Iterator[tuple[Any, Any]]:
    """Each update layer, with its part of the measurement."""
    if type(update) is UpdateChain and measurement is not None:
        for pair in update._pairs(measurement):
            yield from sensors_with(*pair)
    else:
        yield update, measurement


def chained(reports: Sequence[Diagnostics]) -> Diagnostics:
    totals: Any = [sum([report[name] for report in reports]) for name in ("log_likelihood", "nis")]
    parts: dict[str, Any] = {f"layer_{index}": report for index, report in enumerate(reports)}
    return Diagnostics(*totals, **parts)


def of_first_layer(diagnostics: Diagnostics) -> Diagnostics:
    """A chain's diagnostics as those of its first layer, with the sums of all."""
    layers = [part for name, part in diagnostics._fields.items() if name.startswith("layer_")]
    if not layers:
        return diagnostics
    return Diagnostics(
        **layers[0]._fields | {k: sum(each[k] for each in layers) for k in ("log_likelihood", "nis", "dof")}
    )
