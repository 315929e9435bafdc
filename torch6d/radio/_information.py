"""Fisher information, from the signal to the pose.

Channel information is ``[..., anchor, 7, 7]`` over range, departure vector and arrival vector.
"""

import pypose as pp
import torch
from torch import Tensor

from torch6d._checks import (
    broadcast_batches,
    check_alike,
    check_mask,
    check_real,
    checking_values,
    require_positive,
)
from torch6d._engine import batched, wants_kernel
from torch6d._linalg import block_diagonal, eye, full_precision, join, sandwich, symmetrize
from torch6d.radio._beams import Beams, check_beams
from torch6d.radio._geometry import (
    ARRIVAL,
    DEPARTURE,
    Link,
    anchor_links,
    direction_from_angles,
    link_jacobian,
    tangent_basis,
)
from torch6d.radio._information_kernel import BeamKernel, BeamSeeds
from torch6d.radio._scene import SPEED_OF_LIGHT, Scene
from torch6d.radio._signal import beam_response_and_slopes, checked_links, path_amplitude

_POSES_FOR_KERNEL = 64


def _real_gram(rows: Tensor) -> Tensor:
    flat = torch.view_as_real(rows).flatten(-2)
    return flat @ flat.mT


def measured_axes(parameters: Tensor, planar: tuple[bool, bool] = (False, False)) -> Tensor:
    """``[..., 5, 7]``: range, then for each direction two tangent axes, or a planar array's two cosines."""
    ends = zip((DEPARTURE, ARRIVAL), planar, strict=True)
    bases = [eye(3, parameters)[1:] if flat else tangent_basis(parameters[..., end]) for end, flat in ends]
    return block_diagonal([parameters.new_ones(1, 1), *bases])


@full_precision
def tangent_information(scene: Scene, pose: pp.LieTensor, beams: Beams) -> Tensor:
    """The paper's channel information ``[..., anchor, 7, 7]``, with the gain still in it.

    The axes are range, departure and arrival along ``tangent_basis``, and the real and imaginary part
    of the gain's relative error.
    """
    path = checked_links(scene, pose, beams)
    response, slopes = beam_response_and_slopes(scene, beams, path.parameters)
    response = response[..., None, :]
    angles = measured_axes(path.parameters)[..., 1:, 1:].to(slopes.dtype) @ slopes
    # Only the range's derivative varies with the subcarrier: its mean goes here, its variance below.
    by_range = -0.5j * scene._range_wavenumber * (scene.subcarriers - 1) * response
    gram = _real_gram(join([by_range, angles, response, 1j * response], -2, 2))
    spread = gram[..., 5:6, 5:6] * _phase_variance(scene)
    gram = gram + torch.nn.functional.pad(spread, (0, 6, 0, 6))
    return _weight(scene, path_amplitude(scene, path)) * gram


@full_precision
def remove_gains(information: Tensor) -> Tensor:
    """The Schur complement ``[..., 5, 5]`` that takes the gain out of ``tangent_information``."""
    check_real("information", information, 7, 7)
    coupling, gain = information[..., :5, 5:], information[..., 5:, 5:]
    return symmetrize(information[..., :5, :5] - coupling @ torch.linalg.pinv(gain) @ coupling.mT)


@full_precision
def channel_information_from_tangent(information: Tensor, parameters: Tensor) -> Tensor:
    """Channel information from ``remove_gains`` ``[..., 5, 5]`` and ``channel_parameters`` ``[..., 7]``."""
    rows = measured_axes(check_real("parameters", parameters, 7))
    return sandwich(rows.mT, check_real("information", information, 5, 5))


def angle_rows(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """The derivative ``[..., 2, 3]`` of azimuth and elevation by the unit vector."""
    east = direction_from_angles(azimuth + torch.pi / 2, torch.zeros_like(elevation))
    north = direction_from_angles(azimuth, elevation + torch.pi / 2)
    return torch.stack([east / elevation.cos()[..., None], north], -2)


@full_precision
def channel_information_from_angles(information: Tensor, angles: Tensor) -> Tensor:
    """Channel information from information over delay and angles.

    Args:
        information: ``[..., 5, 5]`` over delay (s), departure azimuth and elevation, and arrival azimuth
            and elevation (rad), with gains removed.
        angles: ``[..., 4]``, those four angles (rad).
    """
    check_alike(
        "angles", check_real("angles", angles, 4), "information", check_real("information", information, 5, 5)
    )
    blocks = [angle_rows(angles[..., i], angles[..., i + 1]) for i in (0, 2)]
    rows = block_diagonal([angles.new_full((1, 1), 1 / SPEED_OF_LIGHT), *blocks])
    return sandwich(rows.mT, information)


def _phase_variance(scene: Scene) -> float:
    return scene._range_wavenumber**2 * (scene.subcarriers**2 - 1) / 12


def _weight(scene: Scene, amplitude: Tensor) -> Tensor:
    return 2 * scene.subcarriers * (amplitude[..., None, None] / scene.noise_power**0.5).square()


def gain_free_slopes(response: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The response's energy ``[..., 1, 1]``, and the part of the slopes that no gain can mimic."""
    response = response[..., None, :]
    energy = torch.view_as_real(response).square().sum((-2, -1))[..., None]
    overlap = (slopes * response.conj()).sum(-1, keepdim=True)
    return energy, slopes - overlap / torch.where(energy > 0, energy, 1.0) * response


def information_of_slopes(scene: Scene, energy: Tensor, free_slopes: Tensor, amplitude: Tensor) -> Tensor:
    # With the gain gone, range and directions decouple, and the sum over subcarriers has a closed form.
    return _weight(scene, amplitude) * block_diagonal(
        [energy * _phase_variance(scene), _real_gram(free_slopes)]
    )


def _fits_kernel(scene: Scene, beams: Beams, parameters: Tensor, amplitude: Tensor) -> bool:
    """Many links, with beams of their own or all the same, and no gradients."""
    if torch.compiler.is_compiling():
        return False
    tensors = parameters, beams.precoders, beams.combiners, amplitude, scene.device_elements, *scene._layouts
    batches = {weights.shape[:-3] for weights in tensors[1:3] if weights.shape[:-3].numel() != 1}
    batch = broadcast_batches({"paths": amplitude.shape[:-1], "beams": beams.batch_shape})
    return batches <= {batch} and wants_kernel(tensors, batch.numel(), _POSES_FOR_KERNEL)


def beam_kernel(scene: Scene, beams: Beams | BeamSeeds, parameters: Tensor, amplitude: Tensor) -> BeamKernel:
    """For the information of paths ``[..., link, 7]`` with these amplitudes ``[..., link]``."""
    return BeamKernel(scene, beams, parameters, _weight(scene, amplitude)[..., 0, 0], _phase_variance(scene))


def information_and_energy(
    scene: Scene, beams: Beams, parameters: Tensor, amplitude: Tensor
) -> tuple[Tensor, Tensor]:
    """What ``beam_kernel`` gives, in PyTorch."""
    energy, slopes = gain_free_slopes(*beam_response_and_slopes(scene, beams, parameters))
    return information_of_slopes(scene, energy, slopes, amplitude), energy[..., 0, 0]


def link_information(scene: Scene, beams: Beams, path: Link) -> Tensor:
    given = scene, beams, path.parameters, path_amplitude(scene, path)
    if _fits_kernel(*given) and (kernel := beam_kernel(*given)).runs_in_place():
        return kernel()[0]
    return information_and_energy(*given)[0]


def checked_information(scene: Scene, pose: pp.LieTensor, beams: Beams) -> tuple[Link, Tensor]:
    """The beams' values are looked at only if the result shows a fault, which spares a pass over them."""
    path = checked_links(scene, pose, beams, beam_values=False)
    information = link_information(scene, beams, path)
    if checking_values() and not information.is_meta and not information.detach().sum().isfinite():
        check_beams(scene, beams, path.parameters)
        raise ValueError(
            f"the information is not finite in {information.dtype}; check power_dbm and the element patterns"
        )
    return path, information


@full_precision
def channel_information(scene: Scene, pose: pp.LieTensor, beams: Beams) -> Tensor:
    """Channel information ``[..., anchor, 7, 7]`` with gains removed, in one step.

    On the tangent planes it equals the staged result. Off them it keeps the array's own form: a planar
    array informs its two in-plane direction cosines, and nothing along its normal.
    """
    return checked_information(scene, pose, beams)[1]


def mask_links(information: Tensor, valid: Tensor | None) -> Tensor:
    if valid is None:
        return information
    check_mask("valid", valid, None)
    broadcast_batches({"valid": valid.shape, "the links": information.shape[:-2]})
    return torch.where(valid[..., None, None], information, 0.0)


@batched(2, 2, summed=True)
def _range_sums(jacobian: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    slopes = information[..., :1, :] @ jacobian
    return slopes, information[..., :1, :1].expand(*slopes.shape[:-1], 1)


@batched(2, 2, 2, summed=True)
def _pose_terms(jacobian: Tensor, information: Tensor, mean: Tensor) -> Tensor:
    return sandwich((jacobian - torch.nn.functional.pad(mean, (0, 0, 0, 6))).mT, information)


def chain(jacobian: Tensor, information: Tensor, clock_bias: bool) -> Tensor:
    """``Σ JᵀFJ`` over anchors, less what a range offset common to all of them can explain."""
    mean = jacobian.new_zeros(1, jacobian.shape[-1])
    if clock_bias:
        # Centring the Jacobian, unlike a Schur complement, cannot cancel its way to a false direction.
        slopes, total = _range_sums(jacobian, information)
        mean = (slopes / torch.where(total > 0, total, 1.0))[..., None, :, :]
    return _pose_terms(jacobian, information, mean)


@full_precision
def pose_information(
    pose: pp.LieTensor,
    anchor_poses: pp.LieTensor,
    information: Tensor,
    *,
    valid: Tensor | None = None,
    clock_bias: bool = False,
) -> Tensor:
    """Body-frame information ``[..., 6, 6]`` from channel information ``[..., anchor, 7, 7]``.

    Args:
        valid: ``[..., anchor]``, false for a blocked anchor, whose information may then hold anything.
        clock_bias: whether all ranges share an unknown offset.
    """
    path = anchor_links(pose, anchor_poses)
    check_real("information", information, path.apart.shape[-1], 7, 7)
    check_alike("information", information, "pose", path.parameters)
    broadcast_batches({"pose": path.apart.shape[:-1], "information": information.shape[:-3]})
    information = mask_links(information, valid)
    if checking_values():
        require_positive("information", information, allow_singular=True)
    return chain(link_jacobian(path), information, clock_bias)
