"""A learnable correction to stated measurement noise."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch6d._checks import check_choice, checking_values
from torch6d._linalg import (
    block_scale,
    cholesky,
    eye,
    full_precision,
    outer,
    pivoted_root,
    symmetrize,
    whiten,
)
from torch6d._options import Configurable
from torch6d._record import pad_right
from torch6d.filters._measurement import PoseMeasurement
from torch6d.filters._motion._noise import Noise, as_std
from torch6d.radio import ChannelMeasurement
from torch6d.radio._kinds import CHANNEL_BLOCKS

_Measurement = TypeVar("_Measurement", PoseMeasurement, ChannelMeasurement)
_KINDS = {"pose": ((3, 3), (1e-2, 1e-3)), "channel": (CHANNEL_BLOCKS, (1e-2, 1e-3, 1e-3))}


class Calibration(Configurable):
    """``S ← D·S·D + F²``: real receivers miss the bound by a factor ``D``, and level off at a floor ``F``.

    It maps a measurement to one of the same form. Singular information keeps its rank.

    Args:
        kind: ``"pose"``, with values for translation and rotation, or ``"channel"``, with values for range,
            departure and arrival.
        scale: the factors on the standard deviations; by default 1.
        floor: the standard deviations (m, rad) that are added; by default 0.01 m and 0.001 rad.
        full: whether each of the six or seven axes has its own scale and floor, and the floor has correlations. So any
            covariance can be learned.
    """

    _FIXED = ("kind", "learnable", "full")
    kind: str

    def __init__(
        self,
        kind: str = "pose",
        *,
        scale: Sequence[float] | None = None,
        floor: Sequence[float] | None = None,
        learnable: bool = True,
        full: bool = False,
    ) -> None:
        super().__init__()
        vars(self)["kind"] = check_choice("kind", kind, list(_KINDS))
        self._blocks, usual_floor = _KINDS[kind]
        values: list[Any] = [
            [1.0] * len(self._blocks) if scale is None else scale,
            usual_floor if floor is None else floor,
        ]
        size = sum(self._blocks) if full else len(self._blocks)
        if full:
            values = [
                self._on_axes(as_std(name, each, None))
                for name, each in zip(("scale", "floor"), values, strict=True)
            ]
        self.scaling = Noise("scale", values[0], size, learnable)
        self.flooring = Noise("floor", values[1], size, learnable, full)

    def _on_axes(self, values: Tensor) -> Tensor:
        if len(values) != len(self._blocks):
            return values
        return torch.cat([value.expand(size) for value, size in zip(values, self._blocks, strict=True)])

    @property
    def full(self) -> bool:
        return self.flooring.coupling is not None

    @property
    def floor_covariance(self) -> Tensor:
        """``F²``, over the six or seven axes."""
        return self.flooring.covariance if self.full else self._on_axes(self.floor).square().diag()

    @property
    def scale(self) -> Tensor:
        return self.scaling.std

    @property
    def floor(self) -> Tensor:
        return self.flooring.std

    @full_precision
    def forward(self, measurement: _Measurement) -> _Measurement:
        expected = PoseMeasurement if self.kind == "pose" else ChannelMeasurement
        if not isinstance(measurement, expected):
            raise TypeError(
                f"measurement must be a torch6d.{expected.__name__}, got {type(measurement).__name__}"
            )
        if checking_values():
            measurement._validate("measurement")
        form = "information" if "information" in measurement._fields else "covariance"
        matrix = measurement._fields[form]
        if measurement.valid is not None:
            matrix = torch.where(pad_right(measurement.valid, 2), matrix, 0.0)
        scale, floor = self._on_axes(self.scale).to(matrix), self.floor_covariance.to(matrix)
        if form == "covariance":
            return measurement._replace(covariance=matrix * outer(scale, scale) + floor)
        # Through a root, since rounding in a plain solve would give a singular matrix false directions.
        root = pivoted_root(symmetrize(matrix), block_scale(matrix, self._blocks)).root / scale[:, None]
        rows = whiten(cholesky(eye(len(scale), root) + root.mT @ floor @ root), root.mT)
        return measurement._replace(information=rows.mT @ rows)
