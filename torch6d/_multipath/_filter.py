"""The forward pass: every path branches every hypothesis, and the likeliest go on."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import outer
from torch6d._multipath._hypotheses import Hypotheses, merged, survivors
from torch6d._multipath._memory import Labels, Memory, length_log_odds
from torch6d._multipath._motion import Motion, manoeuvre_log_odds
from torch6d._multipath._paths import Path
from torch6d._multipath._state import State, with_wavefronts
from torch6d._multipath._update import absorb_, fit, trials, within_reach
from torch6d.filters import Belief
from torch6d.filters._layers import augmented


class Epoch(NamedTuple):
    """What is kept of an epoch's hypotheses."""

    pose: State
    weight: Tensor
    variant: Tensor
    parent: Tensor
    choices: Tensor
    nis: Tensor


def start(priors: Belief, motion: Motion, links: int) -> Hypotheses:
    """Each of the priors ``[n]`` in each variant."""
    like = priors.covariance
    variant, prior = (
        torch.cartesian_prod(torch.arange(len(motion.reflectors_move)), torch.arange(len(priors)))
        .to(like.device)
        .mT
    )
    belief = with_wavefronts(augmented(motion.steady(variant), priors[prior]))._flatten()
    memory = Memory.blank(motion.reflectors_move[variant], links, like)
    zeros = like.new_zeros(len(prior))
    return Hypotheses(State.of(belief), memory, zeros, variant, prior, prior[:, None], zeros)


def _predict(hypotheses: Hypotheses, motion: Motion, dt: Tensor) -> Hypotheses:
    state, jacobian = motion.predict(hypotheses.state, hypotheses.variant, dt)
    odds = manoeuvre_log_odds(dt)
    parent, manoeuvre = odds.isfinite().expand(len(jacobian), -1).nonzero().mT
    branched = hypotheses._replace(state=state).take(parent)
    motion.manoeuvre_(branched.state, jacobian[parent], manoeuvre)
    return branched._replace(
        weight=branched.weight + odds[manoeuvre],
        parent=parent,
        choices=manoeuvre[:, None],
        nis=torch.zeros_like(branched.nis),
    )


def _explain(hypotheses: Hypotheses, path: Path) -> Hypotheses:
    state, memory, device = hypotheses.state, hypotheses.memory, hypotheses.state.device()
    rows, labels, odds = memory.options(path, within_reach(state, memory, device, path))
    trial = trials(state, memory, device, path, rows, labels)
    found = fit(state, device, path, rows, labels.slot, trial)
    weight = hypotheses.weight[rows] + odds + found.log_density
    if path.has_range:
        weight += length_log_odds(labels.kind, found.excess[rows])

    kept = survivors(weight, hypotheses.variant[rows])
    chosen, labels = hypotheses.take(rows[kept]), Labels(labels.kind[kept], labels.slot[kept])
    absorb_(chosen.state, path, labels.slot, trial.take(kept), found.step[kept])
    return chosen._replace(
        memory=chosen.memory.labelled(path, labels, device.event(path)[rows[kept]]),
        weight=weight[kept],
        choices=torch.cat([chosen.choices, torch.stack(labels, -1)], -1),
        nis=chosen.nis + found.nis[kept],
    )


def run_filter(hypotheses: Hypotheses, epochs: list[list[Path]], motion: Motion, dt: Tensor) -> list[Epoch]:
    history = []
    for paths, interval in zip(epochs, dt, strict=True):
        hypotheses = _predict(hypotheses, motion, interval)
        links = hypotheses.parent.new_tensor(sorted({path.link for path in paths}))
        memory, silent = hypotheses.memory.opened(links)
        hypotheses = hypotheses._replace(memory=memory, weight=hypotheses.weight + silent)
        for path in paths:
            hypotheses = _explain(hypotheses, path)
        if not paths:
            hypotheses = hypotheses.take(survivors(hypotheses.weight, hypotheses.variant))
        hypotheses = merged(hypotheses._replace(memory=hypotheses.memory.closed(links)))
        history.append(Epoch(hypotheses.state.marginal(6), *hypotheses[2:]))
    return history


def mixture(epoch: Epoch, variant: Tensor) -> State:
    """The pose's mean and covariance ``[1]`` over one variant's hypotheses."""
    rows = (epoch.variant == variant).nonzero()[:, 0]
    poses, share = epoch.pose.take(rows), epoch.weight[rows].softmax(0)
    poses = poses.about(poses.turned()[share.argmax()])
    mean = share[None] @ poses.mean
    spread = poses.covariance + outer(poses.mean - mean, poses.mean - mean)
    return State(poses.orientation[:1], mean, (share[:, None, None] * spread).sum(0, keepdim=True), None)
