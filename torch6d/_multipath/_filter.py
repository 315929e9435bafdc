"""The forward pass: every path branches every hypothesis, and the likeliest go on."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._linalg import outer
from torch6d._multipath._hypotheses import Hypotheses, merged, survivors
from torch6d._multipath._motion import Motion, manoeuvre_log_odds
from torch6d._multipath._odds import Memory, new_point_log_odds, stray_log_odds
from torch6d._multipath._paths import Path, surface_normal
from torch6d._multipath._state import NEW, State, absorb_, fit, new_point_variance, with_points, within_reach
from torch6d.filters import Belief
from torch6d.filters._prediction import augmented


class Epoch(NamedTuple):
    """What is kept of an epoch's hypotheses."""

    pose: State
    weight: Tensor
    variant: Tensor
    parent: Tensor
    choices: Tensor
    nis: Tensor


def start(priors: Belief, motion: Motion) -> Hypotheses:
    """Each of the priors ``[n]`` in each variant."""
    like = priors.covariance
    variant, prior = (
        torch.cartesian_prod(torch.arange(motion.variants), torch.arange(len(priors))).to(like.device).mT
    )
    belief = with_points(augmented(motion.steady(variant), priors[prior]))._flatten()
    memory = Memory.blank(len(prior), motion.layout.anchors * motion.layout.panels, like)
    zeros = like.new_zeros(len(prior))
    return Hypotheses(State.of(belief), memory, zeros, variant, prior, prior[:, None], zeros)


def _predict(hypotheses: Hypotheses, motion: Motion, dt: Tensor) -> Hypotheses:
    state, jacobian = motion.predict(hypotheses.state, hypotheses.variant, hypotheses.memory.owner, dt)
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
    state, device = hypotheses.state, hypotheses.state.device()
    rows, labels, odds = hypotheses.memory.options(path, within_reach(state, device, path))
    guess, fitted = path.guess_point(device), slice(-len(state.mean))  # all but the clutter
    found = fit(state, device, path, rows[fitted], labels.take(fitted), guess)
    odds[fitted] += found.log_density
    if path.places_a_point:
        normal = surface_normal(guess, path.anchor, path.receiver(device))
        odds[labels.kind == NEW] += new_point_log_odds(path, normal, new_point_variance(path))
    if path.has_range:
        odds += stray_log_odds(labels.kind, found.excess[rows])

    weight = hypotheses.weight[rows] + odds
    kept = survivors(weight, hypotheses.variant[rows])
    chosen, labels, used = hypotheses.take(rows[kept]), labels.take(kept), kept < len(found.nis)
    found = found.take(kept * used)
    absorb_(chosen.state, path, labels, found)
    return chosen._replace(
        memory=chosen.memory.labelled(path, labels),
        weight=weight[kept],
        choices=torch.cat([chosen.choices, torch.stack(labels, -1)], -1),
        nis=chosen.nis + torch.where(used, found.nis, 0.0),
    )


def run_filter(priors: Belief, epochs: list[list[Path]], motion: Motion, dt: Tensor) -> list[Epoch]:
    hypotheses, history = start(priors, motion), []
    for step, (paths, interval) in enumerate(zip(epochs, dt, strict=True)):
        hypotheses = _predict(hypotheses, motion, interval)
        links = hypotheses.parent.new_tensor(sorted({path.link for path in paths}))
        memory, silent = hypotheses.memory.opened(links)
        hypotheses = hypotheses._replace(memory=memory, weight=hypotheses.weight + silent)
        for path in paths:
            hypotheses = _explain(hypotheses, path)
        if not paths:
            hypotheses = hypotheses.take(survivors(hypotheses.weight, hypotheses.variant))
        if len(hypotheses.weight) == 0:
            raise FloatingPointError(f"no hypothesis is finite at epoch {step}; try --reflections ignore")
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
