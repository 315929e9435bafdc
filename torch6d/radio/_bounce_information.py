"""Fisher information about the pose from the direct paths and single bounces together."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import (
    broadcast_batches,
    check_alike,
    check_mask,
    check_positive,
    check_real,
    checking_values,
    is_transformed,
    require,
    require_finite,
)
from torch6d._linalg import eye, join
from torch6d._record import pad_right
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import unwrap
from torch6d.radio._beams import Beams, phasor
from torch6d.radio._bounces import Bounce
from torch6d.radio._geometry import link, link_jacobian
from torch6d.radio._nuisance import column_energy, project_out, remaining_information
from torch6d.radio._scene import Scene
from torch6d.radio._signal import beam_response_and_slopes, path_amplitude, subcarrier_phases


class Multipath(NamedTuple):
    """Checked scatterers and paths, all with one batch shape."""

    scatterers: Tensor  # [..., scatterer, 3]
    phases: Tensor  # [..., anchor, path], the direct path first
    gains: Tensor  # [..., anchor, path], over free space; 0 for a path that is blocked or unheard


def _check_gain(gain: float | Tensor) -> None:
    if not isinstance(gain, Tensor):
        check_positive("reflection_gain", gain, allow_zero=True)
    elif check_real("reflection_gain", gain).ndim:
        raise ValueError(f"reflection_gain must be one number, got shape {list(gain.shape)}")
    elif checking_values():
        require("reflection_gain", gain.isfinite() & (gain >= 0), "must be a finite number ≥ 0")


def checked_multipath(
    scene: Scene,
    like: Tensor,
    beams: Beams,
    *,
    scatterers: Tensor | None,
    reflection_gain: float | Tensor,
    phases: Tensor | None,
    direct: Tensor | None,
    valid: Tensor | None,
) -> Multipath:
    """The arguments of ``ICRB``, for links ``like`` ``[..., anchor]``."""
    scatterers = like.new_zeros(0, 3) if scatterers is None else scatterers
    check_alike("scatterers", check_real("scatterers", scatterers, None, 3), "pose", like)
    count, everywhere = scatterers.shape[-2], like.new_ones(scene.anchors, dtype=torch.bool)
    phases = like.new_zeros(scene.anchors, 1 + count) if phases is None else phases
    check_alike("phases", check_real("phases", phases, scene.anchors, 1 + count), "pose", like)
    direct = everywhere if direct is None else check_mask("direct", direct, scene.anchors)
    valid = everywhere if valid is None else check_mask("valid", valid, None)
    _check_gain(reflection_gain)
    broadcast_batches({"valid": valid.shape, "the links": like.shape})
    batch = broadcast_batches(
        {
            "pose": like.shape[:-1],
            "beams": beams.batch_shape,
            "power_dbm": getattr(scene.power_dbm, "shape", ()),
            "scatterers": scatterers.shape[:-2],
            "phases": phases.shape[:-2],
            "direct": direct.shape[:-1],
            "valid": valid.shape[:-1],
        }
    )
    gains = join([direct[..., None].to(like), like.new_ones(count) * reflection_gain], -1, 1)
    gains = (gains * valid[..., None]).expand(*batch, -1, -1)
    phases = torch.where(gains > 0, phases, 0.0)
    if checking_values():
        require_finite("scatterers", scatterers, 1)
        require_finite("phases", phases, 0)
    return Multipath(scatterers.expand(*batch, -1, -1), phases, gains)


def _paths(scene: Scene, pose: Tensor, scatterers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Parameters, free-space amplitudes and Jacobians ``[path, ..., anchor]``.

    The Jacobians' columns are the pose's error, the clock bias, and each scatterer's position.
    """
    count, anchors = scatterers.shape[-2], se3.normalize(unwrap(scene.anchor_poses).to(pose))
    device = se3.normalize(pose).expand(*scatterers.shape[:-2], 7)[..., None, :]
    direct = link(device, anchors)
    bounces = Bounce.between(device, scatterers.movedim(-2, 0)[..., None, :], anchors)
    paths = direct._replace(
        parameters=torch.cat([direct.parameters[None], bounces.parameters]),
        apart=torch.cat([direct.apart[None], bounces.apart]),
    )
    by_pose, by_point = bounces.jacobians()
    by_pose = torch.cat([link_jacobian(direct)[None], by_pose.expand(*by_point.shape[:-1], 6)])
    by_points = [
        torch.cat([by_point.new_zeros(1, *by_point.shape[1:]), by_point * pad_right(own, by_point.ndim - 1)])
        for own in eye(count, pose)
    ]
    jacobian = join([by_pose, eye(7, pose)[:, :1], *by_points], -1, 2)
    return paths.parameters, path_amplitude(scene, paths), jacobian


def _tones(scene: Scene, ranges: Tensor) -> tuple[Tensor, Tensor]:
    """The subcarrier parts ``[..., row, path]`` of paths at ``ranges`` ``[..., path]``, and their slopes.

    The rows are an orthonormal basis, three for each path, in place of the subcarriers. It also spans the second
    slopes, so it can be held constant and leave first and second derivatives exact.
    """
    phases = subcarrier_phases(scene, ranges)[:, None]
    tones = phasor(phases * ranges[..., None, :])
    centred = 1j * (phases - phases.mean())  # the mean is a turn of the unknown gain
    basis = torch.linalg.qr(torch.cat([tones, centred * tones, centred * centred * tones], -1).detach()).Q
    return basis.mH @ tones, basis.mH @ (centred * tones)


def bounce_information(
    scene: Scene, pose: Tensor, beams: Beams, paths: Multipath, clock_bias: bool
) -> Tensor:
    """``[..., 6, 6]`` at plain poses, with every complex gain and the scatterers' positions unknown.

    It computes in float64, since paths within a resolution cell differ by less than float32 holds.
    """
    parameters, amplitude, jacobian = _paths(scene, pose.double(), paths.scatterers.double())
    response, slopes = beam_response_and_slopes(scene, beams.to(torch.float64), parameters)
    amplitude = amplitude.movedim(0, -1) * paths.gains * (2 / scene.noise_power) ** 0.5
    gain = phasor(paths.phases.double(), amplitude)[..., None, :]
    tones, tone_slopes = _tones(scene, parameters[..., 0].movedim(0, -1))

    # Each path adds outer products of a beam part and a subcarrier part: one for its range, one for its directions.
    jacobian = jacobian.to(slopes.dtype)
    by_beam = torch.cat([response[..., None] * jacobian[..., :1, :], slopes.mT @ jacobian[..., 1:, :]])
    by_tone = torch.cat([gain * tone_slopes, gain * tones], -1)
    columns = torch.einsum("p...gn,...cp->...gcn", by_beam, by_tone).flatten(-3, -2)
    by_gain = torch.einsum("p...g,...cp->...gcp", response, tones * (amplitude != 0)[..., None, :])
    by_gain = by_gain.flatten(-3, -2)

    energy = column_energy(columns.detach()).sum(-2)
    columns = project_out(columns, by_gain, column_energy(by_gain)).flatten(-3, -2)
    columns = torch.cat([columns.real, columns.imag], -2)
    if not columns.requires_grad and not is_transformed():
        columns = torch.linalg.qr(
            columns, mode="r"
        ).R  # the same products in fewer rows, but with no derivative
    of_points = energy[..., 7:].unflatten(-1, (-1, 3)).sum(-1).repeat_interleave(3, -1)
    scale, first = torch.cat([energy[..., :7], of_points], -1), 6 if clock_bias else 7
    columns = project_out(columns[..., :6], columns[..., first:], scale[..., first:])
    return remaining_information(columns, energy[..., :6]).to(pose.dtype)
