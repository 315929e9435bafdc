"""The update straight from received samples."""

from typing import ClassVar

import torch
from torch import Tensor

from torch6d._checks import broadcast_batches, check_alike, check_count, checking_values
from torch6d._engine import batched
from torch6d._linalg import (
    LOG_2PI,
    block_scale,
    eye,
    full_precision,
    inverse,
    log_det_of_root,
    matvec,
    pivoted_root,
    symmetrize,
)
from torch6d._record import pad_right
from torch6d.filters._belief import Belief, Diagnostics, check_belief
from torch6d.filters._core._linear import absorb_rows
from torch6d.filters._layers import unmeasured
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import unwrap
from torch6d.radio import IQMeasurement, Scene
from torch6d.radio._beams import phasor
from torch6d.radio._geometry import link, link_jacobian
from torch6d.radio._information import gain_free_slopes, information_of_slopes
from torch6d.radio._iq import check_iq
from torch6d.radio._kinds import CHANNEL_BLOCKS
from torch6d.radio._scene import SceneLayer
from torch6d.radio._signal import beam_response_and_slopes, subcarrier_phases

# Lock is lost when a delay holds this many standard deviations more energy than noise would …
_CLEAR_SIGMAS = 8.0
# … and the predicted path explains less than this share of it.
_LOCKED_SHARE = 0.25


class DirectUpdate(SceneLayer):
    """Gauss-Newton on the likelihood of an ``IQMeasurement`` around the prediction, with the gains concentrated out.

    It needs no detection, and so works below the power at which a snapshot fails. It models the direct path
    alone. The prediction must be good to about half a beamwidth.

    Besides ``log_likelihood``, ``nis`` and ``dof``, the diagnostics hold for each link ``[..., link]`` the ``snr``
    along the predicted path, and ``rejected``, true where clear energy lies elsewhere and lock is lost.
    ``Reacquire`` acts on that.

    Args:
        iterations: how often to linearise.
    """

    _OPTIONS: ClassVar = {"iterations": check_count}

    def __init__(self, scene: Scene, *, iterations: int = 1) -> None:
        super().__init__()
        if scene.anchor_poses.ndim != 2:
            raise ValueError("scene.anchor_poses must not have batch dimensions")
        self.scene, self.iterations = scene, iterations

    def _check_values(self, measurement: IQMeasurement, name: str) -> None:
        check_iq(name, self.scene, measurement, values=True)

    def _score(
        self, measurement: IQMeasurement, samples: Tensor, parameters: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood's gradient ``[..., link, 7]`` and information, and the energy along the path."""
        scene = self.scene
        response, slopes = beam_response_and_slopes(scene, measurement.beams, parameters)
        energy, slopes = gain_free_slopes(response, slopes)
        phases = subcarrier_phases(scene, parameters)
        tones = phasor(-parameters[..., :1] * phases)
        plain, by_range = (samples @ torch.stack([tones, -1j * (phases - phases.mean()) * tones], -1)).unbind(
            -1
        )
        size = scene.subcarriers * torch.where(energy > 0, energy, 1.0)[..., 0, 0]
        gain = (response.conj() * plain).sum(-1) / size
        overlaps = torch.cat(
            [(response.conj() * by_range).sum(-1, keepdim=True), matvec(slopes.conj(), plain)], -1
        )
        power = gain.real.square() + gain.imag.square()
        information = information_of_slopes(
            scene, energy, slopes, torch.full_like(power, scene.noise_power**0.5)
        )
        return 2 * (gain.conj()[..., None] * overlaps).real, information * pad_right(power, 2), power * size

    @full_precision
    def forward(self, belief: Belief, measurement: IQMeasurement) -> tuple[Belief, Diagnostics]:
        if measurement is None:
            return unmeasured(belief)
        check_belief("belief", belief)
        check_iq("measurement", self.scene, measurement, values=checking_values())
        check_alike(
            "the real part of measurement.samples", measurement.samples.real, "belief", belief.covariance
        )
        batch = broadcast_batches({"belief": belief.batch_shape, "measurement": measurement.batch_shape})
        if checking_values():
            belief._validate("belief")
        predicted, covariance = se3.normalize(belief._pose), symmetrize(belief.joint_covariance)
        anchors = se3.normalize(unwrap(self.scene.anchor_poses).to(predicted))[measurement.anchor]
        samples, axes = measurement._whitened(self.scene), eye(covariance.shape[-1], covariance)
        clock = axes[belief.states["clock"].start] if "clock" in belief.states else 0 * axes[0]
        spectrum = (
            torch.view_as_real(torch.fft.ifft(samples.detach(), 2 * samples.shape[-1])).square().sum((-3, -1))
        )
        excess = 4 * samples.shape[-1] * spectrum.amax(-1) - samples.shape[-2]

        correction, first = 0 * axes[0], eye(7, predicted)[0]
        for iteration in range(self.iterations):
            twist = correction[..., :6]
            parameters, by_pose = _linearize(predicted[..., None, :], twist[..., None, :], anchors)
            bias = ((belief._extras + correction[..., 6:]) * clock[6:]).sum(-1)
            jacobian = by_pose @ axes[:6] + first[:, None] * clock
            gradient, information, snr = self._score(
                measurement, samples, parameters + pad_right(bias, 2) * first
            )
            if iteration == 0:
                lost = (excess > _CLEAR_SIGMAS * (samples.shape[-2] ** 0.5 + 1)) & (
                    snr < _LOCKED_SHARE * excess
                )
                used = measurement.valid & ~lost
            # The estimated gain holds one unit of noise energy, which is no information.
            root, step, rank, log_det = _as_measurement(information, gradient, used * snr / (snr + 1))
            innovation = step + matvec(jacobian, correction[..., None, :])
            rows, values = (root.mT @ jacobian).flatten(-3, -2), matvec(root.mT, innovation).flatten(-2)
            correction, posterior, nis, log_gain = absorb_rows(covariance, rows, values)

        dof = rank.sum(-1)
        log_likelihood = -(nis + log_gain + dof * LOG_2PI - log_det.sum(-1)) / 2
        links = {"snr": snr, "rejected": lost, "contradicts": lost, "choice": used.long() - 1}
        links = {name: value.expand(*batch, -1) for name, value in links.items()}
        diagnostics = Diagnostics(
            log_likelihood.expand(batch), nis.expand(batch), dof=dof.expand(batch), **links
        )
        return belief.corrected(correction, posterior)._expand(batch), diagnostics


@batched(1, 1, 1)
def _linearize(predicted: Tensor, twist: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
    """A link's parameters at a corrected pose, and their Jacobian ``[..., 7, 6]`` by the correction."""
    path = link(se3.retract(predicted, twist), anchor)
    return path.parameters, link_jacobian(path) @ se3.right_jacobian(twist)


@batched(2, 1, 0)
def _as_measurement(information: Tensor, gradient: Tensor, share: Tensor) -> tuple[Tensor, ...]:
    """A root of this share of the information; a solution of ``information · step = gradient``; its rank and log-det.

    The information is singular along an array's normal.
    """
    scale = block_scale(information, CHANNEL_BLOCKS)
    dropped = pivoted_root(information.detach(), scale).dropped
    step = matvec(inverse(information + torch.diag_embed(dropped * scale)), gradient)
    information = information * pad_right(share, 2)
    root, kept, _ = pivoted_root(information, block_scale(information, CHANNEL_BLOCKS))
    return root, step, kept.sum(-1).to(root.dtype), log_det_of_root(root, kept)
