"""The reference path: a Python loop over any layers."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch6d._record import Record
from torch6d.filters._belief import Belief, Diagnostics, Track, check_belief
from torch6d.filters._inputs import Inputs
from torch6d.lie._boundary import wrap


def as_diagnostics(found: Any) -> Diagnostics:
    """A user's layer may report in a mapping, a named tuple or a plain object."""
    if isinstance(found, Diagnostics):
        return found
    if not isinstance(found, Mapping):
        found = found._asdict() if hasattr(found, "_asdict") else getattr(found, "__dict__", {})
    if not {"log_likelihood", "nis"} <= found.keys():
        raise TypeError("an update layer must return diagnostics that hold log_likelihood and nis")
    return Diagnostics(**{name: value for name, value in found.items() if isinstance(value, Tensor)})


def _steps(value: Any, count: int, event_dims: int = 0) -> list[Any]:
    if value is None:
        return [None] * count
    if isinstance(value, Record):
        return value._expand((*value.batch_shape[:-1], count))._unbind()
    if isinstance(value, Tensor):
        split = value.ndim - event_dims
        return list(
            value.expand(*value.shape[:split][:-1], count, *value.shape[split:]).unbind(-1 - event_dims)
        )
    return [list(parts) for parts in zip(*[_steps(part, count) for part in value], strict=True)]


def run_reference(predict: Callable[..., Belief], update: Callable[..., Any], inputs: Inputs) -> Track:
    count = inputs.shape[-1]
    belief = inputs.prior._with(inputs.prior._pose, inputs.prior.covariance)
    columns = [_steps(value, count) for value in (inputs.measurements, inputs.dt, inputs.active)]
    beliefs, reports = [], []
    for increment, measurement, dt, active in zip(_steps(inputs.increments, count, 1), *columns, strict=True):
        predicted = predict(belief, None if increment is None else wrap(increment), dt=dt)
        updated, report = update(predicted, measurement)
        check_belief("the update layer's first result", updated)
        report = as_diagnostics(report)
        if active is not None:
            updated = updated._where(active, belief)
            report = _blank_unless(active, report)
        belief = updated
        beliefs.append(belief)
        reports.append(report)
    return Track._of(Belief.stack(beliefs, -1), Diagnostics.stack(reports, -1))


def _blank_unless(active: Tensor, report: Diagnostics) -> Diagnostics:
    """Zero the scores of padding, which a user's layer knows nothing about."""
    scores = {name: report[name] for name in ("log_likelihood", "nis")}
    return report._replace(**{k: torch.where(active, v, 0.0) for k, v in scores.items()})
