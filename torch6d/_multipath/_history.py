"""Looks back along the likeliest hypothesis: its diagnostics, and its Rauch-Tung-Striebel smoother."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import cholesky, eye, matvec, sandwich
from torch6d._multipath._filter import Epoch
from torch6d._multipath._hypotheses import Hypotheses
from torch6d._multipath._memory import Labels
from torch6d._multipath._motion import Motion
from torch6d._multipath._paths import Path
from torch6d._multipath._state import WAVEFRONT_STATES, State
from torch6d._multipath._update import absorb_, fit, trials
from torch6d._multipath._wavefronts import DIRECT, KNOWN, SINGLE, SIZE, STRAY
from torch6d.filters import Diagnostics


class Lineage(NamedTuple):
    root: Tensor  # [1], its row among the first hypotheses
    variant: Tensor
    manoeuvres: Tensor  # [T]
    labels: list[Tensor]  # each [path, 2]
    nis: Tensor  # [T]


def likeliest(history: list[Epoch]) -> Lineage:
    row = history[-1].weight.argmax()
    variant, choices, nis = history[-1].variant[row], [], []
    for epoch in reversed(history):
        choices.append(epoch.choices[row])
        nis.append(epoch.nis[row])
        row = epoch.parent[row]
    manoeuvres = torch.stack([each[0] for each in reversed(choices)])
    labels = [each[1:].view(-1, 2) for each in reversed(choices)]
    return Lineage(row[None], variant, manoeuvres, labels, torch.stack(nis[::-1]))


def diagnose(history: list[Epoch], lineage: Lineage, epochs: list[list[Path]], links: int) -> Diagnostics:
    """As ``ChannelUpdate``'s, with the number of ``reflections`` used on each link."""
    choice, reflections = (
        torch.full((len(epochs), links), -1),
        torch.zeros(len(epochs), links, dtype=torch.long),
    )
    present, dof = (
        torch.zeros_like(choice, dtype=torch.bool),
        torch.zeros(len(epochs), dtype=lineage.nis.dtype),
    )
    for step, (paths, labels) in enumerate(zip(epochs, lineage.labels, strict=True)):
        for path, kind in zip(paths, labels[:, 0].tolist(), strict=True):
            link, candidate = path.place
            present[step, link] = True
            reflections[step, link] += kind in (KNOWN, SINGLE)
            dof[step] += sum({SINGLE: path.measured[1:3], STRAY: ()}.get(kind, path.measured))
            if kind == DIRECT:
                choice[step, link] = candidate
    evidence = torch.stack(
        [epoch.weight[epoch.variant == lineage.variant].logsumexp(0) for epoch in history]
    ).cpu()
    return Diagnostics(
        evidence.diff(prepend=evidence.new_zeros(1)),
        lineage.nis.cpu(),
        dof=dof,
        choice=choice,
        rejected=present & (choice < 0) & (reflections == 0),
        reflections=reflections,
    )


def smooth(
    first: Hypotheses, lineage: Lineage, epochs: list[list[Path]], motion: Motion, dt: Tensor
) -> list[State]:
    """The pose ``[1]`` at each epoch. The filter keeps no joint covariances, so the lineage is run again."""
    state, memory = first.take(lineage.root)[:2]
    steps, only = [], torch.zeros_like(lineage.root)
    for paths, interval, manoeuvre, labels in zip(
        epochs, dt, lineage.manoeuvres, lineage.labels, strict=True
    ):
        predicted, jacobian = motion.predict(state, lineage.variant[None], interval)
        motion.manoeuvre_(predicted, jacobian, manoeuvre[None])
        updated, lasts = predicted.take(only), torch.ones_like(state.mean[0], dtype=torch.bool)
        for path, pair in zip(paths, labels, strict=True):
            label, device = Labels(*pair[:, None]), updated.device()
            trial = trials(updated, memory, device, path, only, label)
            memory = memory.labelled(path, label, device.event(path))
            absorb_(
                updated, path, label.slot, trial, fit(updated, device, path, only, label.slot, trial).step
            )
            if label.kind >= SINGLE:  # the slot's new wavefront says nothing of its old one
                lasts[-WAVEFRONT_STATES:].view(-1, SIZE)[label.slot] = False
        steps.append(
            (state, predicted, torch.block_diag(jacobian[0], eye(WAVEFRONT_STATES, dt))[lasts], lasts)
        )
        state = updated

    poses = [state.marginal(6)]
    for before, predicted, jacobian, lasts in reversed(steps[1:]):
        factor = cholesky(predicted.covariance[0, lasts][:, lasts])
        gain = torch.cholesky_solve(jacobian @ before.covariance[0], factor).mT
        change = (state.covariance - predicted.covariance)[:, lasts][..., lasts]
        state = before._replace(
            mean=before.mean + matvec(gain, (state.mean - predicted.mean)[:, lasts]),
            covariance=before.covariance + sandwich(gain, change),
        )
        poses.append(state.marginal(6))
    return poses[::-1]
