"""Finds the layer in which a track turned non-finite, by running that one step again in PyTorch."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch6d._checks import holds_anywhere, is_transformed, unchecked
from torch6d._linalg import diagonal
from torch6d.filters._backends._execute import plain_torch
from torch6d.filters._belief import Belief
from torch6d.filters._chains import flatten_layers, sensors_with
from torch6d.filters._increment import as_given
from torch6d.filters._inputs import Inputs, map_parts
from torch6d.filters._layers import predict_by, update_with
from torch6d.filters._motion import MotionPrediction
from torch6d.filters._sensors import SensorUpdate


def is_broken(belief: Belief) -> Tensor:
    return ~(belief._pose.sum(-1) + diagonal(belief.covariance).sum(-1)).isfinite()


@torch.no_grad()
def blame(tracker: Any, inputs: Inputs, track: Belief) -> str:
    """Words such as " in SensorUpdate (update.1), at step 3", for a tracker with models of the user's.

    Where a kernel gave NaN for an error, such as an index out of range, that error is raised here.
    """
    paths = {module: path for path, module in tracker.named_modules()}
    if is_transformed() or not any(isinstance(module, SensorUpdate | MotionPrediction) for module in paths):
        return ""
    shape = track.batch_shape
    step = int(is_broken(track).reshape(-1, shape[-1]).any(0).byte().argmax())
    belief = track[..., step - 1] if step else inputs.prior
    control = inputs.increments and inputs.increments._expand(shape)[..., step]
    dt = None if inputs.dt is None else inputs.dt.expand(shape)[..., step]
    measurement = map_parts(lambda part: part._expand(shape)[..., step], inputs.measurements)

    def results() -> Iterator[tuple[nn.Module, Belief]]:
        now = belief
        for i, layer in enumerate(flatten_layers(tracker.predict)):
            std = inputs.std_of(i)
            std = None if std is None else std.expand(*shape, -1)[..., step, :]
            yield layer, (now := predict_by(layer, now, as_given(control), dt, std))
        for layer, part in sensors_with(tracker.update, measurement):
            yield layer, (now := update_with(layer, now, part)[0])

    with unchecked(), plain_torch():
        layer = next((layer for layer, result in results() if holds_anywhere(is_broken(result))), None)
    return "" if layer is None else f" in {type(layer).__name__} ({paths[layer]}), at step {step},"
