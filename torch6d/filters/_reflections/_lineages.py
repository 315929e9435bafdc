"""Whole histories of manoeuvres and labels, drawn from what the search kept and merged."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from torch6d._record import Record
from torch6d.filters._belief import Belief
from torch6d.filters._reflections._hypotheses import Hypotheses
from torch6d.filters._reflections._problem import Problem

# The likeliest and seven more fill a vector unit.
COUNT = 8


class Epoch(NamedTuple):
    """Of its branches, each ``[track, n, ...]``; a history has the steps before that."""

    parent: np.ndarray
    manoeuvre: np.ndarray
    labels: np.ndarray
    weight: np.ndarray
    merged_into: np.ndarray
    target: np.ndarray  # [track, 7], of a restart


class Lineages(Record):
    """A track holds them for its smoother, with the measurements and each one's prior. The first is the likeliest."""

    _EVENT_DIMS: ClassVar = {
        "manoeuvres": 1,
        "labels": 2,
        "target": 1,
        "step": 0,
        "pose": 2,
        "extras": 2,
        "covariance": 3,
    }

    @property
    def measurements(self) -> Any:
        parts = [self._fields.get(f"measured {index}") for index in range(self._static[0] or 1)]
        return parts if self._static[0] else parts[0]

    @property
    def manoeuvres(self) -> Any:
        return self._fields["manoeuvres"]

    @property
    def priors(self) -> Belief:
        """``[..., lineage]``."""
        first = self[..., 0]._fields
        return Belief._build(
            {name: first.get(name) for name in ("pose", "extras", "covariance")}, self._static[1]
        )


def trace_lineages(problem: Problem, first: Hypotheses, history: Epoch) -> Lineages:
    """Back from the end, each goes to one of the hypotheses that were merged, by their weights."""
    random, rows = np.random.default_rng(0), np.arange(problem.plan.tracks)[:, None]
    is_drawn, survivor, manoeuvres, labels = (np.arange(COUNT) > 0)[:, None], None, [], []
    for epoch in map(Epoch._make, zip(*[part[::-1] for part in history], strict=True)):
        merged = epoch.merged_into[:, None]
        allowed = merged >= 0 if survivor is None else merged == survivor[..., None]
        scores = epoch.weight[:, None] + is_drawn * random.gumbel(size=(COUNT, epoch.weight.shape[1]))
        branch = np.where(allowed, scores, -np.inf).argmax(-1)
        manoeuvres.append(epoch.manoeuvre[rows, branch])
        labels.append(epoch.labels[rows, branch])
        survivor = epoch.parent[rows, branch]

    prior, shape, given = problem.inputs.prior, problem.shape, problem.inputs.measurements
    size, device = prior.joint_covariance.shape[-1], prior.joint_covariance.device
    roots = {name: first._fields[name][rows, survivor][:, None] for name in ("pose", "extras", "covariance")}
    fields = {
        "manoeuvres": torch.from_numpy(np.stack(manoeuvres[::-1], 1)).to(device),
        "labels": torch.from_numpy(np.stack(labels[::-1], 1)).to(device),
        "target": torch.from_numpy(history.target.swapaxes(0, 1).copy()).to(device),
        "pose": roots["pose"],
        **({"extras": roots["extras"][..., : size - 6]} if prior.states else {}),
        "covariance": roots["covariance"][..., :size, :size].clone(),
    }
    found: dict[str, Any] = {
        name: value.view(*shape[:-1], *value.shape[1:]) for name, value in fields.items()
    }
    found |= {
        f"measured {index}": part for index, part in enumerate(given or () if problem.is_chain else [given])
    }
    found["step"] = torch.arange(shape[-1], device=device)
    return Lineages._build(found, (len(problem.layers) * problem.is_chain, prior._static))


def lineages_of(track: Belief) -> Lineages:
    return track._fields["lineages"]
