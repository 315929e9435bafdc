"""Measured minus predicted channel parameters, on the sphere, with their Jacobians."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, dot, eye, join, outer, sandwich
from torch6d._record import pad_right
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3
from torch6d.radio._geometry import link, link_jacobian, tangent_basis
from torch6d.radio._kinds import AZIMUTH, COSINES, SIDED_COSINES, SPHERE

# Keeps azimuth's Jacobian finite for a prediction at the pole.
POLE_GUARD = 1e-12
# Two directions are clearly on opposite sides of an array if their x components multiply to less.
_OPPOSITE_SIDES = -0.05
# A candidate that exceeds another by this many standard deviations is probably a reflection.
_LONGER_SIGMAS = 3.0


def clean_path(parameters: Tensor, information: Tensor, valid: Tensor, kind: Tensor) -> tuple[Tensor, Tensor]:
    """Parameters ``[..., 7]`` with unit directions, and their information; harmless where masked."""
    parameters = torch.where(valid[..., None], parameters, 0.0)
    vectors = parameters[..., 1:].unflatten(-1, (2, 3))
    vectors = torch.where(dot(vectors, vectors)[..., None] > 0.25, vectors, eye(3, vectors)[0])
    vectors = vectors * dot(vectors, vectors).rsqrt()[..., None]
    # On the sphere only the tangent part of the information counts, also for the degrees of freedom.
    across = eye(3, vectors) - outer(vectors, vectors) * pad_right(kind == SPHERE, 2)
    projector = block_diagonal([vectors.new_ones(1, 1), *across.unbind(-3)])
    information = sandwich(projector, torch.where(pad_right(valid, 2), information, 0.0))
    return join([parameters[..., :1], vectors.flatten(-2)], -1, 1), information


def on_wrong_side(measured: Tensor, kind: Tensor, residual: Tensor) -> Tensor:
    """Cosines fit both sides of an array, so this is asked apart."""
    normal = measured[..., 1::3]
    return ((kind == SIDED_COSINES) & (normal * (normal - residual[..., 1::3]) < _OPPOSITE_SIDES)).any(-1)


def is_clearly_longer(distance: Tensor, weight: Tensor, other: Tensor, other_weight: Tensor) -> Tensor:
    """For two ranges, each with its information."""
    variance = torch.where((weight > 0) & (other_weight > 0), 1 / weight + 1 / other_weight, torch.inf)
    return distance - other > _LONGER_SIGMAS * variance.sqrt()


class Paths(NamedTuple):
    """A measurement with masked values made harmless, and each link's two ends looked up."""

    parameters: Tensor  # [..., link, candidate, 7]
    information: Tensor  # [..., link, candidate, 7, 7]
    kind: Tensor  # [..., link, candidate, 2]
    anchor: Tensor  # [..., link, 7]
    panel: Tensor  # [..., link, 7]

    def clearly_longer(self) -> Tensor:
        """``[..., link, candidate]``: whether another of the link's candidates is shorter beyond doubt."""
        weight, distance = self.information[..., :1, 0].detach(), self.parameters[..., :1].detach()
        return is_clearly_longer(distance, weight, distance.mT, weight.mT).any(-1)


def take_candidate(value: Tensor, choice: Tensor, event_dims: int = 0) -> Tensor:
    """Index the candidate dimension, and keep it."""
    value = value.expand(*choice.shape, *value.shape[-1 - event_dims :])
    return torch.take_along_dim(value, pad_right(choice, 1 + event_dims), -1 - event_dims)


def _on_sphere(measured: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the sphere's logarithm at the measurement, and the logarithm's Jacobian."""
    cosine = dot(measured, predicted)[..., None]
    across = predicted - cosine * measured
    tiny = torch.finfo(cosine.dtype).eps ** (1 / 3)
    opposite = (dot(across, across)[..., None] < tiny**3) & (cosine < 0)  # any way round will do
    across = torch.where(opposite, tiny * tangent_basis(measured)[..., 0, :], across)
    sine_squared = dot(across, across)[..., None]
    near = (sine_squared < tiny) & (cosine > 0)
    safe = torch.where(near, 1.0, sine_squared)
    stretch = torch.atan2(safe.sqrt(), cosine) * safe.rsqrt()
    slope = torch.where(near, -1 / 3 - 2 / 15 * sine_squared, (stretch * cosine - 1) / safe)
    stretch = torch.where(near, 1 + sine_squared * (1 / 6 + 3 / 40 * sine_squared), stretch)
    jacobian = stretch[..., None] * (eye(3, cosine) - outer(measured, measured)) + outer(
        slope * across, measured
    )
    return -stretch * across, jacobian


def _lone_angle(measured: Tensor, predicted: Tensor, is_azimuth: Tensor) -> tuple[Tensor, Tensor]:
    def angle_and_slope(vector: Tensor) -> tuple[Tensor, Tensor]:
        x, y, z = vector.unbind(-1)
        flat_squared = x * x + y * y + POLE_GUARD
        flat, zero = flat_squared.sqrt(), torch.zeros_like(x)
        azimuth = torch.atan2(y, torch.where(flat_squared > 2 * POLE_GUARD, x, 1.0))
        east = torch.stack([-y, x, zero], -1) / flat_squared[..., None]
        north = torch.stack([-x * z / flat, -y * z / flat, flat], -1)
        return torch.where(is_azimuth, azimuth, torch.atan2(z, flat)), torch.where(
            is_azimuth[..., None], east, north
        )

    angle, slope = angle_and_slope(predicted)
    first = eye(3, predicted)[0]
    return so3.wrap_angle(angle_and_slope(measured)[0] - angle)[..., None] * first, outer(first, slope)


def predict_path(pose: Tensor, anchor: Tensor, panel: Tensor) -> tuple[Tensor, Tensor]:
    """The direct path's parameters ``[..., 7]``, and their Jacobian ``[..., 7, 6]`` by the body-frame error."""
    path = link(se3.compose(pose, panel), anchor)
    return path.parameters, link_jacobian(path) @ se3.adjoint(se3.inverse(panel))


def path_residual(
    parameters: Tensor,
    kind: Tensor,
    expected: Tensor,
    geometry: Tensor,
    offset: Tensor,
    *,
    simple: bool = False,
) -> tuple[Tensor, Tensor]:
    """Residuals ``[..., 7]``, and ``H`` ``[..., 7, 6]`` with ``r(X·Exp δ) ≈ r − Hδ``.

    Args:
        expected, geometry: from ``predict_path``.
        offset: what clock and biases add to the range.
        simple: a promise that all directions are cosines, which saves the other forms' work.
    """
    measured, predicted = (values[..., 1:].unflatten(-1, (2, 3)) for values in (parameters, expected))
    residual, jacobian = measured - predicted, geometry[..., 1:, :].unflatten(-2, (2, 3))
    if not simple:
        forms = zip(
            _on_sphere(measured, predicted),
            (residual, eye(3, residual)),
            _lone_angle(measured, predicted, kind == AZIMUTH),
            (1, 2),
            strict=True,
        )
        residual, slope = (
            torch.where(
                pad_right(kind == SPHERE, dims),
                sphere,
                torch.where(pad_right(kind >= COSINES, dims), cosines, lone),
            )
            for sphere, cosines, lone, dims in forms
        )
        jacobian = slope @ jacobian
    by_range = parameters[..., :1] - (expected[..., :1] + offset[..., None])
    return join([by_range, residual.flatten(-2)], -1, 1), join(
        [geometry[..., :1, :], jacobian.flatten(-3, -2)], -2, 2
    )
