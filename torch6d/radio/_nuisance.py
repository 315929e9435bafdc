"""Takes unknowns out of a whitened Jacobian.

A Schur complement of the information would cancel to rounding errors that pass for information. Projecting the
Jacobian's columns leaves only the square of those errors.
"""

import torch
from torch import Tensor

from torch6d._linalg import RANK_EPSILONS, block_scale, pivoted_root, symmetrize


def column_energy(columns: Tensor) -> Tensor:
    """The squared norms ``[..., n]`` of real or complex columns ``[..., row, n]``."""
    return (columns * columns.conj()).real.sum(-2)


def project_out(columns: Tensor, nuisance: Tensor, scale: Tensor) -> Tensor:
    """The part of ``columns`` ``[..., row, m]`` that no mix of ``nuisance`` ``[..., row, n]`` can mimic.

    It is Gram-Schmidt with pivoting. What is left of a nuisance column counts as rounding once its energy is a few
    epsilons of its ``scale`` ``[..., n]``.
    """
    scale = torch.where(scale > 0, scale.detach(), 1.0)
    threshold = RANK_EPSILONS * torch.finfo(scale.dtype).eps
    units = [nuisance[..., :0]]
    for _ in range(nuisance.shape[-1]):
        largest, index = (column_energy(nuisance.detach()) / scale).max(-1, keepdim=True)
        keep, pivot = largest > threshold, torch.take_along_dim(nuisance, index[..., None], -1)
        unit = pivot * (keep * torch.where(keep, column_energy(pivot), 1.0).rsqrt())[..., None]
        nuisance = nuisance - unit * (unit.mH @ nuisance)
        units.append(unit)
    basis = torch.cat(units, -1)
    for _ in range(2):  # nearly dependent columns leave the basis a little off orthogonal
        columns = columns - basis @ (basis.mH @ columns)
    return columns


def remaining_information(columns: Tensor, energy: Tensor) -> Tensor:
    """Information from projected columns ``[..., row, 6]``, less what is rounding beside their former ``energy``."""
    root = pivoted_root(columns.mT @ columns, block_scale(torch.diag_embed(energy))).root
    return symmetrize(root @ root.mT)
