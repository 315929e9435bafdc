"""The reference path: a Python loop over any layers."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch6d._record import Record
from torch6d.filters._belief import Belief, Diagnostics, Track, as_diagnostics, check_belief
from torch6d.filters._inputs import Inputs


def split_steps(value: Any, count: int) -> list[Any]:
    if value is None:
        return [None] * count
    if isinstance(value, Record):
        return value._expand((*value.batch_shape[:-1], count))._unbind()
    if isinstance(value, Tensor):
        return list(value.expand(*value.shape[:-1], count).unbind(-1))
    return [list(parts) for parts in zip(*[split_steps(part, count) for part in value], strict=True)]


def step(
    predict: Any, update: Any, belief: Belief, measurement: Any, increment: Any, dt: Any
) -> tuple[Belief, Diagnostics]:
    updated, report = update(predict(belief, increment, dt=dt), measurement)
    check_belief("the update layer's first result", updated)
    return updated, as_diagnostics(report)


@cache
def _compiled_step() -> Any:
    return torch.compile(step, fullgraph=True)


def compiled_step(predict: Any, update: Any, belief: Belief, *inputs: Any) -> tuple[Belief, Diagnostics]:
    """``step`` as one graph. Inputs are laid out alike at every step, so that it compiles once."""

    def tidy(value: Tensor) -> Tensor:
        return value.clone(memory_format=torch.contiguous_format)

    return _compiled_step()(predict, update, *pytree.tree_map_only(Tensor, tidy, (belief, *inputs)))


def run_reference(
    predict: Callable[..., Belief], update: Callable[..., Any], inputs: Inputs, *, compiled: bool
) -> Track:
    count = inputs.shape[-1]
    belief = inputs.prior._with(inputs.prior._pose, inputs.prior.joint_covariance)
    columns = [split_steps(value, count) for value in (inputs.measurements, inputs.dt, inputs.active)]
    beliefs, reports = [], []
    for increment, measurement, dt, active in zip(
        split_steps(inputs.increments, count), *columns, strict=True
    ):
        if compiled:  # LieTensors cannot be traced, so the increment stays a record
            updated, report = compiled_step(
                predict, update, belief._expand(inputs.shape[:-1]), measurement, increment, dt
            )
        else:
            updated, report = step(
                predict, update, belief, measurement, increment and increment._as_given(), dt
            )
        if active is not None:
            updated = updated._alone()._where(active, belief._alone())._replace(twin=updated.twin)
            report = _blank_unless(active, report)
        belief = updated
        beliefs.append(belief._alone())
        reports.append(report)
    return Track._of(Belief.stack(beliefs, -1), Diagnostics.stack(reports, -1))


def _blank_unless(active: Tensor, report: Diagnostics) -> Diagnostics:
    """Zero the scores of padding, which a user's layer knows nothing about."""
    scores = {name: report[name] for name in ("log_likelihood", "nis")}
    return report._replace(**{k: torch.where(active, v, 0.0) for k, v in scores.items()})
