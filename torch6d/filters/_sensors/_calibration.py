"""A learnable correction to stated measurement noise."""

from collections.abc import Sequence
from typing import TypeVar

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
from torch6d.filters._motion._noise import Noise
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
    """

    _FIXED = ("kind", "learnable")
    kind: str

    def __init__(
        self,
        kind: str = "pose",
        *,
        scale: Sequence[float] | None = None,
        floor: Sequence[float] | None = None,
        learnable: bool = True,
    ) -> None:
        super().__init__()
        vars(self)["kind"] = check_choice("kind", kind, list(_KINDS))
        self._blocks, usual_floor = _KINDS[kind]
        size = len(self._blocks)
        self.scaling = Noise("scale", [1.0] * size if scale is None else scale, size, learnable)
        self.flooring = Noise("floor", usual_floor if floor is None else floor, size, learnable)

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
        scale, floor = (
            torch.cat(
                [value.to(matrix).expand(size) for value, size in zip(values, self._blocks, strict=True)]
            )
            for values in (self.scale, self.floor)
        )
        if form == "covariance":
            return measurement._replace(covariance=matrix * outer(scale, scale) + torch.diag(floor**2))
        # Through a root, since rounding in a plain solve would give a singular matrix false directions.
        root = pivoted_root(symmetrize(matrix), block_scale(matrix, self._blocks)).root / scale[:, None]
        floored = root * floor[:, None]
        rows = whiten(cholesky(eye(len(scale), root) + floored.mT @ floored), root.mT)
        return measurement._replace(information=rows.mT @ rows)
