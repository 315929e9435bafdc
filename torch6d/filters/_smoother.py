"""The Rauch-Tung-Striebel smoother, on the reference path."""

import torch
from torch import Tensor, nn

from torch6d._linalg import cholesky, eye, matvec, sandwich
from torch6d.filters._belief import Belief, Track, transform_pose_block
from torch6d.filters._chains import flatten_layers
from torch6d.filters._increment import Increment
from torch6d.filters._prediction import Prediction
from torch6d.filters._reference import split_steps
from torch6d.lie import _se3 as se3


def _by_autograd(
    layer: nn.Module, belief: Belief, increment: Increment | None, dt: Tensor | None
) -> tuple[Belief, Tensor]:
    """The prediction and its Jacobian, for a layer of the user's."""

    def predict(start: Belief) -> Belief:
        return layer(start, None if increment is None else increment._as_given(), dt=dt)

    predicted, keep_graph = predict(belief), torch.is_grad_enabled()
    covariance = belief.joint_covariance
    with torch.enable_grad():
        nudge = covariance.new_zeros(*predicted.batch_shape, covariance.shape[-1], requires_grad=True)
        errors = predicted._error_to(predict(belief.corrected(nudge, covariance))).unbind(-1)
        rows = [
            torch.autograd.grad(e.sum(), nudge, retain_graph=True, create_graph=keep_graph)[0] for e in errors
        ]
    return predicted, torch.stack(rows, -2)


def predict_with_jacobian(
    layers: list[nn.Module], belief: Belief, increment: Increment | None, dt: Tensor | None
) -> tuple[Belief, Tensor]:
    total = eye(belief.joint_covariance.shape[-1], belief.joint_covariance)
    for layer in layers:
        if isinstance(layer, Prediction) and type(layer).forward is Prediction.forward:
            belief, jacobian = layer._advance(belief, increment, dt)
        else:
            belief, jacobian = _by_autograd(layer, belief, increment, dt)
        total = jacobian @ total
    return belief, total


def smooth_reference(
    predict: nn.Module,
    track: Track,
    increments: Increment | None,
    dt: Tensor | None,
    active: Tensor | None,
    restarted: Tensor | None,
) -> Track:
    count, layers = track.batch_shape[-1], flatten_layers(predict)
    filtered = track._with(track._pose, track.joint_covariance)._unbind()
    columns = [
        split_steps(increments, count),
        *[split_steps(value, count) for value in (dt, active, restarted)],
    ]
    smoothed = [filtered[-1]]
    for belief, *following in reversed(
        list(zip(filtered, *[column[1:] for column in columns], strict=False))
    ):
        increment, interval, moves, is_cut = following
        later, covariance = smoothed[-1], belief.joint_covariance
        predicted, jacobian = predict_with_jacobian(layers, belief, increment, interval)
        gain = torch.cholesky_solve(jacobian @ covariance, cholesky(predicted.joint_covariance)).mT
        error = predicted._error_to(later)
        known = transform_pose_block(se3.right_jacobian_inverse(error[..., :6]), later.joint_covariance)
        result = belief.corrected(
            matvec(gain, error), covariance + sandwich(gain, known - predicted.joint_covariance)
        )
        if moves is not None:
            result = result._where(moves, later)
        smoothed.append(result if is_cut is None else belief._where(is_cut, result))
    return Track._of(Belief.stack(smoothed[::-1], -1), track.diagnostics)
