"""A measured pose holds arbitrary numbers on the axes that its information leaves open."""

import torch
from torch import Tensor

from torch6d._linalg import block_diagonal, block_scale, dot, eye, matvec, outer, pivoted_root, sandwich
from torch6d._record import pad_right
from torch6d.lie import _se3 as se3
from torch6d.lie import _so3 as so3

# The cosine of half a radian, which is a quaternion's real part at a turn of one.
_NEAR = 0.8776


def _measured_axes(block: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The projector onto what a block measures, and its rank."""
    root, kept, _ = pivoted_root(block, scale)
    projector = torch.zeros_like(block)
    for column, keep in zip(root.unbind(-1), kept.unbind(-1), strict=True):
        column = column - matvec(projector, column)
        projector = projector + outer(column, column) / pad_right(
            torch.where(keep, dot(column, column), 1.0), 2
        )
    return projector, kept.sum(-1)


def _part_about(axes: Tensor, quaternion: Tensor) -> Tensor:
    """The part of a rotation about the axes of a projector; none, where any would do."""
    part = torch.cat([matvec(axes, quaternion[..., :3]), quaternion[..., 3:]], -1)
    return so3.normalize(torch.where(dot(part, part)[..., None] > 1e-12, part, se3.identity(part)[3:]))


def without_placeholders(pose: Tensor, information: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
    """The same measurement, with the prediction's values on its open axes, and its information in the new frame.

    The logarithm would mix a placeholder's distance from the truth into the axes that are measured. Open directions
    that join translation and rotation, such as an orbit, are straight lines of the logarithm already.
    """
    scale = block_scale(information)
    (placed, translations), (turned, rotations) = (
        _measured_axes(information[..., part, part], scale[..., part]) for part in (slice(3), slice(3, 6))
    )
    offset, turn = se3.between(pose, predicted).split([3, 4], -1)
    about_the_open = _part_about(eye(3, turned) - turned, turn)
    after_the_measured = so3.compose(so3.inverse(_part_about(turned, turn)), turn)
    turn = torch.where(rotations[..., None] >= 2, about_the_open, after_the_measured)
    moved = se3.compose(pose, se3.assemble(offset - matvec(placed, offset), turn))
    restated = sandwich(block_diagonal([so3.matrix(turn).mT] * 2), information)

    is_open, are_apart = (
        translations + rotations < 6,
        pivoted_root(information, scale).kept.sum(-1) == translations + rotations,
    )

    # Where information ties translation to rotation, as one anchor's does, it holds only at the turn that it was stated
    # for. So a turn near the predicted one is taken as meant.
    is_meant = (information[..., :3, 3:] != 0).flatten(-2).any(-1) & (turn[..., 3].abs() > _NEAR)
    are_apart = are_apart & ~is_meant

    def where_needed(
        new: Tensor, old: Tensor, dims: int
    ) -> Tensor:  # nested, so that a kernel can skip all this
        return torch.where(pad_right(is_open, dims), torch.where(pad_right(are_apart, dims), new, old), old)

    return where_needed(moved, pose, 1), where_needed(restated, information, 2)
