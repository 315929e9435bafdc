"""The intrinsic and the constrained Cramér-Rao bound."""

from typing import Any, ClassVar

import pypose as pp
import torch
from torch import Tensor, nn

from torch6d._checks import check_real, checking_values, require_positive
from torch6d._engine import batched
from torch6d._linalg import (
    block_diagonal,
    block_matrix,
    diagonal,
    eye,
    full_precision,
    generalized_inverse,
    outer,
    sandwich,
)
from torch6d._record import Record
from torch6d.lie import _so3 as so3
from torch6d.lie._boundary import unwrap
from torch6d.radio._beams import Beams
from torch6d.radio._bounce_information import bounce_information, checked_multipath
from torch6d.radio._geometry import ARRIVAL, link_jacobian, link_jacobians
from torch6d.radio._information import (
    chain,
    checked_information,
    link_information,
    mask_links,
    pose_information,
)
from torch6d.radio._iq import REFLECTION_GAIN
from torch6d.radio._scene import Scene, SceneLayer
from torch6d.radio._signal import checked_links


def covariance_or_infinity(inverse: Tensor, known: Tensor) -> Tensor:
    """Infinite variance, and no correlation, on the axes that are not ``known``."""
    covariance = torch.where(outer(known, known), inverse, 0.0)
    return torch.where(torch.diag_embed(~known), torch.inf, covariance)


@batched(2)
def bound_covariance(information: Tensor) -> Tensor:
    return covariance_or_infinity(*generalized_inverse(information))


def _root_sum(variances: Tensor) -> Tensor:
    total = variances.sum(-1)
    return torch.where(total.isinf(), torch.inf, torch.where(total.isinf(), 1.0, total).sqrt())


class Bound(Record):
    """The bound that follows from body-frame pose information ``[..., 6, 6]``, which may be singular."""

    _EVENT_DIMS: ClassVar = {"information": 2, "covariance": 2}

    def __init__(self, information: Tensor) -> None:
        check_real("information", information, 6, 6)
        if checking_values():
            require_positive("information", information, allow_singular=True)
        self._fields = self._of(information)._fields

    @classmethod
    @full_precision
    def _of(cls, information: Tensor) -> "Bound":
        return cls._build(
            {
                "information": information,
                "covariance": bound_covariance(information),
            }
        )

    @property
    def information(self) -> Tensor:
        """``[..., 6, 6]``; always finite."""
        return self._fields["information"]

    @property
    def covariance(self) -> Tensor:
        """``[..., 6, 6]``; infinite on the diagonal for each axis that cannot be observed."""
        return self._fields["covariance"]

    @property
    def peb(self) -> Tensor:
        """The position error bound ``[...]`` (m)."""
        return _root_sum(diagonal(self.covariance)[..., :3])

    @property
    def rmeb(self) -> Tensor:
        """The bound on the rotation error's angle ``[...]`` (rad)."""
        return _root_sum(diagonal(self.covariance)[..., 3:])


class ICRB(SceneLayer):
    """The intrinsic Cramér-Rao bound of a snapshot: ``(Σ Jᵀ F J)⁻¹`` over the anchors, in the body frame.

    It is differentiable in the pose, the beams, the scatterers, and the scene's anchor poses and power. Those of the
    layer's that are ``lie.Poses``, parameters or modules are among its own parameters.

    Args:
        scene: the radio set-up.
        clock_bias: whether all ranges share an unknown offset.
        beams: those to use where a call gives none, such as ``learning.LearnableBeams``.

    Example:
        >>> import torch6d as t6
        >>> scene = t6.Scene.paper()
        >>> bound = t6.ICRB(scene)(t6.lie.pose_from_euler([-5, -5, 0]), t6.Beams.random(scene, [8]))
        >>> bound.peb.shape
        torch.Size([8])
    """

    def __init__(
        self, scene: Scene, *, clock_bias: bool = False, beams: Beams | nn.Module | None = None
    ) -> None:
        super().__init__()
        if not isinstance(scene, Scene):
            raise TypeError(f"scene must be a torch6d.Scene, got {type(scene).__name__}")
        self.scene = scene
        self.clock_bias, self.beams = clock_bias, beams

    def _beams(self, beams: Beams | nn.Module | None) -> Any:
        beams = getattr(self, "beams", None) if beams is None else beams
        return beams() if isinstance(beams, nn.Module) else beams

    @full_precision
    def forward(
        self,
        pose: pp.LieTensor,
        beams: Beams | nn.Module | None = None,
        *,
        valid: Tensor | None = None,
        scatterers: Tensor | None = None,
        reflection_gain: float | Tensor = REFLECTION_GAIN,
        phases: Tensor | None = None,
        direct: Tensor | None = None,
    ) -> Bound:
        """The bound at poses ``[...]``.

        With scatterers, their positions and the complex gain of every path are unknown, and paths that overlap
        interfere. A path is known to be absent if it is blocked, has no gain, or bounces on either of its ends.

        Args:
            valid: ``[..., anchor]``, false where nothing is heard of an anchor.
            scatterers: ``[..., scatterer, 3]`` (m), points in the world that each add one bounce to every link.
            reflection_gain: what a bounce leaves of the free-space amplitude.
            phases: ``[..., anchor, 1 + scatterer]`` (rad), each path's phase on the first subcarrier, the direct
                path first. By default all are 0, which keeps the bound smooth in the pose; they matter only as
                far as paths overlap. For a typical bound, draw them uniformly, as ``radio.receive`` does.
            direct: ``[..., anchor]``, false where the direct path is blocked and the bounces are still heard.
        """
        scene, weights = self.scene, self._beams(beams)
        path, information = checked_information(scene, pose, weights)
        if scatterers is not None or phases is not None or direct is not None:
            paths = checked_multipath(
                scene,
                path.parameters[..., 0],
                weights,
                scatterers=scatterers,
                reflection_gain=reflection_gain,
                phases=phases,
                direct=direct,
                valid=valid,
            )
            if paths.scatterers.shape[-2]:
                return Bound._of(bounce_information(scene, unwrap(pose), weights, paths, self.clock_bias))
            valid = paths.gains[..., 0] > 0
        return Bound._of(chain(link_jacobians(*path), mask_links(information, valid), self.clock_bias))

    @full_precision
    def from_channel_information(
        self, pose: pp.LieTensor, information: Tensor, *, valid: Tensor | None = None
    ) -> Bound:
        """The bound for your own channel information ``[..., anchor, 7, 7]``, with gains removed."""
        anchors = self.scene.anchor_poses
        return Bound(pose_information(pose, anchors, information, valid=valid, clock_bias=self.clock_bias))


@full_precision
def ccrb(
    scene: Scene, pose: pp.LieTensor, beams: Beams, *, valid: Tensor | None = None, clock_bias: bool = False
) -> Tensor:
    """The constrained bound ``U (UᵀFU)⁻¹ Uᵀ``, ``[..., 12, 12]``, over world position and the rows of ``R``.

    ``F`` treats the nine entries of ``R`` as free, and ``U`` spans the null space of the gradient of
    ``RᵀR = I``. The root of the trace of the last nine axes bounds ``‖R̂ − R‖`` in the Frobenius norm.
    """
    path = checked_links(scene, pose, beams)
    rotation = so3.matrix(so3.normalize(unwrap(pose)[..., 3:]))
    by_position = link_jacobian(path)[..., :3] @ rotation[..., None, :, :].mT
    # The arrival vector is Rᵀu for the world direction u, so it is linear in the entries of R.
    towards_anchor = path.parameters[..., ARRIVAL] @ rotation.mT * path.apart[..., None]
    by_entries = (towards_anchor[..., None, :, None] * eye(3, rotation)[:, None, :]).flatten(-2)
    jacobian = block_matrix([[by_position, nn.functional.pad(by_entries, (0, 0, 4, 0))]])
    free = chain(jacobian, mask_links(link_information(scene, beams, path), valid), clock_bias)

    turns = (rotation[..., None, :, :] @ so3.hat(eye(3, rotation))).flatten(-2).mT / 2**0.5
    null_space = block_diagonal([rotation, turns])
    inverse, known = generalized_inverse(sandwich(null_space.mT, free))
    known = torch.cat([part.all(-1, keepdim=True) for part in known.split(3, -1)], -1)
    known = torch.cat([known[..., :1]] * 3 + [known[..., 1:]] * 9, -1)
    return covariance_or_infinity(sandwich(null_space, inverse), known)
