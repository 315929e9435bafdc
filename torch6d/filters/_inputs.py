"""A tracker's inputs, with their shapes checked and their time axes lined up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch6d._checks import broadcast_batches, check_alike, check_mask, check_real, require
from torch6d._record import Bundle, Record, pad_right
from torch6d.filters._belief import Belief, check_belief
from torch6d.filters._increment import Control, Increment, read_control
from torch6d.filters._measurement import Measurement, named_parts
from torch6d.filters._process_std import named_stds, require_std
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip


def as_interval(dt: Tensor | float | None, like: Tensor) -> Tensor | None:
    if dt is None:
        return None
    return check_real("dt", dt).to(like) if isinstance(dt, Tensor) else like.new_full((), dt)


def require_interval(dt: Tensor) -> None:
    require("dt", dt.isfinite() & (dt >= 0), "must be finite and not negative")


def map_parts(function: Callable[[Any], Any], measurement: Any) -> Any:
    if isinstance(measurement, Record):
        return function(measurement)
    if measurement is None:
        return None
    return [map_parts(function, part) for part in measurement]


def with_time(value: Any) -> Any:
    """A record, a list of them or None, with a time dimension of one step."""
    return map_parts(lambda part: part[..., None], value)


@dataclass
class Inputs:
    prior: Belief
    measurements: Any
    increments: Control
    dt: Tensor | None
    active: Tensor | None
    shape: torch.Size  # [..., T]
    process_std: Sequence[Tensor | None] = ()  # for each prediction layer, if any has one

    @classmethod
    def read(
        cls,
        prior: Belief,
        measurements: Any,
        increments: Any,
        dt: Any,
        active: Tensor | None,
        process_std: Sequence[Tensor | None] = (),
    ) -> "Inputs":
        check_belief("prior", prior)
        like = prior.covariance
        shapes = {}
        for name, part in named_parts("measurements", measurements).items():
            shapes[name] = part.batch_shape
            for value in part._fields.values():
                if not isinstance(part, Bundle) and strip(value).is_floating_point():
                    check_alike(name, strip(value), "prior", like)
        increments = read_control("increments", increments, like)
        if increments is not None:
            shapes["increments"] = increments.batch_shape
        if dt is not None:
            dt = as_interval(dt, like)
            shapes["dt"] = dt.shape
        shapes.update({name: std.shape[:-1] for name, std in named_stds(process_std).items()})
        if active is not None:
            shapes["active"] = check_mask("active", active).shape
        if not any(shapes.values()):
            raise ValueError("measurements need a time dimension, the last of their batch dimensions")
        shape = broadcast_batches({"prior (with time)": (*prior.batch_shape, 1), **shapes})

        if active is not None:  # padding may hold anything, and must reach neither checks nor gradients
            measurements = map_parts(lambda part: _masked(part, active), measurements)
            if isinstance(increments, Measurement):
                increments = _masked(increments, active)
            elif isinstance(increments, Increment):
                still = {1: se3.identity(like), 2: like.new_zeros(())}
                increments = increments._map(
                    lambda value, dims: torch.where(pad_right(active, dims), value, still[dims])
                )
            if dt is not None:
                dt = torch.where(active, dt, 0.0)
            process_std = [
                None if std is None else torch.where(active[..., None], std, 1.0) for std in process_std
            ]
        return cls(prior, measurements, increments, dt, active, shape, process_std)

    def std_of(self, layer: int) -> Tensor | None:
        """The process noise of one of the prediction layers."""
        return self.process_std[layer] if self.process_std else None

    def validate_small(self, *, prior: bool) -> None:
        if prior:
            self.prior._validate("prior")
        if self.dt is not None:
            require_interval(self.dt)
        for name, std in named_stds(self.process_std).items():
            require_std(name, std)

    def validate_own_fields(self) -> None:
        """A user's model may mask NaN itself, so its inputs are blamed only after a breakdown."""
        parts = named_parts("measurements", self.measurements) | {"increments": self.increments}
        for name, part in parts.items():
            if isinstance(part, Measurement):
                part._require_finite(name)

    def validate(self) -> None:
        self.validate_small(prior=True)
        if self.increments is not None:
            self.increments._validate("increments")
        for name, part in named_parts("measurements", self.measurements).items():
            part._validate(name)


def _masked(part: Any, active: Tensor) -> Any:
    if isinstance(part, Measurement):
        return part._masked(active)
    if "valid" not in part._EVENT_DIMS:
        return part
    active = pad_right(active, part._EVENT_DIMS["valid"])
    return part._replace(valid=active & part._fields.get("valid", True))
