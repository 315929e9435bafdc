"""The reference back end: a Python loop over any layers."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torch6d._engine import linearize
from torch6d._linalg import eye
from torch6d._record import Record
from torch6d.filters._belief import Belief, Diagnostics, Track, as_diagnostics, check_belief
from torch6d.filters._chains import flatten_layers
from torch6d.filters._core._smoother import smooth_step
from torch6d.filters._increment import Control, as_given
from torch6d.filters._inputs import Inputs
from torch6d.filters._layers import predict_by, runs_its_step, update_with

_MOST_VARIANTS = 4096


def split_steps(value: Any, count: int) -> list[Any]:
    if value is None:
        return [None] * count
    if isinstance(value, Record):
        return value._expand((*value.batch_shape[:-1], count))._unbind()
    if isinstance(value, Tensor):
        return list(value.expand(*value.shape[:-1], count).unbind(-1))
    return [list(parts) for parts in zip(*[split_steps(part, count) for part in value], strict=True)]


def _split_process_std(inputs: Inputs) -> list[list[Tensor | None]]:
    """For each step, a list with an entry for each layer; it is empty without any ``process_std``."""
    count = inputs.shape[-1]
    columns = [
        [None] * count if std is None else std.expand(*std.shape[:-2], count, -1).unbind(-2)
        for std in inputs.process_std
    ]
    return [[column[step] for column in columns] for step in range(count)]


def step(
    predict: Any, update: Any, belief: Belief, measurement: Any, increment: Any, dt: Any, std: Any
) -> tuple[Belief, Diagnostics]:
    updated, report = update_with(update, predict_by(predict, belief, increment, dt, std), measurement)
    check_belief("the update layer's first result", updated)
    return updated, as_diagnostics(report)


@cache
def _compiled_step() -> Any:
    return torch.compile(step, fullgraph=True)


def compiled_step(predict: Any, update: Any, belief: Belief, *inputs: Any) -> tuple[Belief, Diagnostics]:
    """``step`` as one graph. Inputs are laid out alike at every step, so that it compiles once."""

    def tidy(value: Tensor) -> Tensor:
        return value.clone(memory_format=torch.contiguous_format)

    # All trackers share one function, whose variants would soon pass the compiler's limit.
    compiled = _compiled_step()
    with torch._dynamo.config.patch(
        recompile_limit=_MOST_VARIANTS, accumulated_recompile_limit=_MOST_VARIANTS
    ):
        return compiled(predict, update, *pytree.tree_map_only(Tensor, tidy, (belief, *inputs)))


def run_reference(
    predict: Callable[..., Belief], update: Callable[..., Any], inputs: Inputs, *, compiled: bool
) -> Track:
    count = inputs.shape[-1]
    belief = inputs.prior._with(inputs.prior._pose, inputs.prior.joint_covariance)
    columns = [split_steps(value, count) for value in (inputs.measurements, inputs.dt, inputs.active)]
    beliefs, reports = [], []
    for increment, measurement, dt, active, stds in zip(
        split_steps(inputs.increments, count), *columns, _split_process_std(inputs), strict=True
    ):
        std = stds[0] if len(stds) == 1 else stds or None
        if compiled:  # LieTensors cannot be traced, so the increment stays a record
            updated, report = compiled_step(
                predict, update, belief._expand(inputs.shape[:-1]), measurement, increment, dt, std
            )
        else:
            updated, report = step(predict, update, belief, measurement, as_given(increment), dt, std)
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


def _by_autograd(
    layer: nn.Module, belief: Belief, control: Control, dt: Tensor | None, std: Tensor | None
) -> tuple[Belief, Tensor]:
    """The prediction and its Jacobian, for a layer of the user's."""
    predicted, covariance = predict_by(layer, belief, as_given(control), dt, std), belief.joint_covariance
    zero = covariance.new_zeros(*predicted.batch_shape, covariance.shape[-1])

    def error(delta: Tensor) -> tuple[Tensor, ...]:
        moved = predict_by(layer, belief.corrected(delta, covariance), as_given(control), dt, std)
        return (predicted._error_to(moved),)

    return predicted, linearize(error, zero, plain=True)[0]


def predict_with_jacobian(
    layers: list[Any], belief: Belief, control: Control, dt: Tensor | None, stds: list[Tensor | None]
) -> tuple[Belief, Tensor]:
    total = eye(belief.joint_covariance.shape[-1], belief.joint_covariance)
    for layer, std in zip(layers, stds or [None] * len(layers), strict=True):
        if runs_its_step(layer):
            belief, jacobian = layer._advance(belief, control, dt, std)
        else:
            belief, jacobian = _by_autograd(layer, belief, control, dt, std)
        total = jacobian @ total
    return belief, total


def smooth_reference(predict: nn.Module, track: Track, inputs: Inputs, restarted: Tensor | None) -> Track:
    count, layers = track.batch_shape[-1], flatten_layers(predict)
    filtered = track._with(track._pose, track.joint_covariance)._unbind()
    columns = [
        split_steps(value, count) for value in (inputs.increments, inputs.dt, inputs.active, restarted)
    ]
    smoothed, stds = [filtered[-1]], _split_process_std(inputs)
    for step in range(count - 1, 0, -1):
        (control, dt, moves, is_cut), belief = [column[step] for column in columns], filtered[step - 1]
        result = smooth_step(
            belief, *predict_with_jacobian(layers, belief, control, dt, stds[step]), smoothed[-1]
        )
        if moves is not None:
            result = result._where(moves, smoothed[-1])
        smoothed.append(result if is_cut is None else belief._where(is_cut, result))
    return Track._of(Belief.stack(smoothed[::-1], -1), track.diagnostics)
