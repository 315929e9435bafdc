"""The filter: at each epoch the likeliest hypotheses branch, and the kernel updates all branches at once.

A branch is a manoeuvre and a set of penalties, under which each path takes its likeliest label. The first of each
manoeuvre has none, and the others' are drawn at random. They decide only what is tried: a weight is the joint
likelihood of the paths and the labels, whatever led to them.
"""

from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6d._record import pad_right
from torch6d.filters._belief import Belief, Diagnostics, Track
from torch6d.filters._chains import chained
from torch6d.filters._reflections._choices import Noted
from torch6d.filters._reflections._diagnostics import diagnose
from torch6d.filters._reflections._hypotheses import Hypotheses, merge_targets, mixture
from torch6d.filters._reflections._likeness import Likeness
from torch6d.filters._reflections._lineages import Epoch, trace_lineages
from torch6d.filters._reflections._manoeuvres import JUMPS, RESTART, RESTART_LOG_ODDS, manoeuvre_log_odds
from torch6d.filters._reflections._problem import Problem
from torch6d.filters._reflections._stepper import Stepper, for_branches, take_rows
from torch6d.filters._reflections._wavefronts import DIRECT
from torch6d.filters._sensors._paths import UNDERCUT_SIGMAS
from torch6d.filters._sensors._placeholders import without_placeholders
from torch6d.filters._sensors._reacquire import is_good_start
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import wrap

# The logarithm by which each further branch of one manoeuvre counts as less promising, and the penalties' scale.
_BRANCH_COSTS, _HANDICAP = np.array([0.0, *(2 + 1.5 * np.log(np.arange(1, 8)))]), 1.5
_DRAWS, _EPOCHS_AT_ONCE = 257, 32
_CARRIED = {
    "pose": "prior pose",
    "extras": "prior extras",
    "covariance": "prior covariance",
    "memory": "memory",
}


def _numbers(value: Tensor) -> np.ndarray:
    return value.detach().cpu().numpy()


class _Branches(NamedTuple):
    """Each ``[track, n]``."""

    parent: np.ndarray
    manoeuvre: np.ndarray
    copy: np.ndarray


def _branches(weight: np.ndarray, odds: np.ndarray, count: int) -> _Branches:
    """A restart is tried at least for the likeliest, whatever its odds."""
    priority = weight[:, :, None, None] + odds[:, None, :, None] - _BRANCH_COSTS
    priority[np.arange(len(weight)), weight.argmax(-1), RESTART, 0] -= RESTART_LOG_ODDS
    flat = priority.reshape(len(weight), -1)
    best = (-flat).argsort(-1, kind="stable")[:, :count]
    best = best[:, np.arange(count) % best.shape[1]]
    best = np.where(np.take_along_axis(flat, best, -1) > -np.inf, best, best[:, :1])
    return _Branches(*np.unravel_index(best, priority.shape[1:]))


class _Search:
    def __init__(self, problem: Problem, pool: Executor) -> None:
        self.problem, self.plan, batch = problem, problem.plan, problem.shape[:-1]
        prior, self.tracks, self.count = problem.inputs.prior, problem.plan.tracks, problem.options.hypotheses
        self.size, self.like = prior.joint_covariance.shape[-1], prior.joint_covariance
        self.first = (
            (prior._fields.get("hypotheses") or Hypotheses.of(problem.start(prior)[..., None]))
            ._expand(batch)
            ._flatten()
        )
        self.held = {name: self.first._fields[name].flatten(0, 1)[:, None] for name in _CARRIED}
        if (
            self.held["memory"].shape[-1] != self.plan.settings["size of memory"]
            or self.held["covariance"].shape[-1] != self.plan.settings["size"]
        ):
            raise ValueError(
                "the belief carries the hypotheses of another tracker; pass t6.Belief(belief.pose, belief.covariance)"
            )
        self.weight, self.missed = self.first._fields["weight"], _numbers(self.first._fields["missed"]).copy()
        self.epoch, self.rows = _numbers(self.first._fields["epoch"]), np.arange(self.tracks)[:, None]
        dt = self.plan.tensors[problem.field("interval")].detach() * problem.has_manoeuvres
        self.odds = _numbers(manoeuvre_log_odds(dt).expand(self.tracks, -1, len(JUMPS)))
        self.links, self.candidates = problem.paths.valid.shape[-2:]
        # The same draws in every call, so that a track depends neither on its batch mates nor on how it is cut.
        self.draws = -_HANDICAP * np.random.default_rng(0).gumbel(
            size=(_DRAWS, self.links * self.candidates, 4)
        )
        self.factors = np.random.default_rng(0).integers(2**62, size=self.links * self.candidates)
        self.launch, self.likeness = Stepper(problem, self.count, pool), Likeness()
        self.no_target = se3.identity(self.like).repeat(self.tracks, 1)

    def _targets(self, step: int, odds: np.ndarray) -> Tensor:
        """Offers a restart to each track that has gone long without a direct path, where it must earn its place.

        No path is shorter than the direct one, so a track that keeps hearing such is given no other choice.
        """
        restarts, problem = self.problem.restarts, self.problem
        if restarts is None or not (is_lost := self.missed[:, 0] >= restarts.patience).any():
            return self.no_target
        lost, best = torch.from_numpy(is_lost).to(self.like.device), self.weight.argmax(-1)
        with torch.no_grad():
            poses = self.held["pose"].view(self.tracks, -1, 7)[torch.arange(self.tracks), best]
            found = restarts.snapshot(
                problem.paths._expand(problem.shape)[..., step]._flatten()[lost]
            ).nearer_to(wrap(poses[lost]))
        is_good = is_lost.copy()
        is_good[is_lost] = _numbers(is_good_start(found))
        odds[is_good & (self.missed[:, 1] >= restarts.patience)] = -np.inf
        odds[is_good, RESTART], self.missed[is_lost] = RESTART_LOG_ODDS, 0
        target = without_placeholders(found._pose, found.information, poses[lost])[0]
        return self.no_target.index_put((lost,), target.detach())

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.like.device)

    def _update(self, step: int, branches: _Branches, target: Tensor) -> dict[str, Tensor]:
        count = self.count
        parents = self._tensor((self.rows * self.weight.shape[1] + branches.parent).ravel())
        draws = self.draws[((self.epoch[:, None] + step) * count + np.arange(count)) % _DRAWS]
        penalties = (draws * (branches.copy > 0)[..., None, None]).reshape(
            -1, 1, self.links, self.candidates, 4
        )
        manoeuvres, targets = self._tensor(branches.manoeuvre.reshape(-1, 1)), target[:, None]
        tensors = self.problem.choices(manoeuvres, for_branches(targets, count), self._tensor(penalties))
        return self.launch(
            step,
            tensors | {field: take_rows(self.held[name], parents) for name, field in _CARRIED.items()},
        )

    def advance(self, step: int) -> tuple[Epoch, dict[str, Tensor]]:
        """Also gives the branches ``[track, n]`` without their wavefronts, with their weights and reports."""
        problem, odds, size = self.problem, self.odds[:, step].copy(), self.size
        target = self._targets(step, odds)
        branches = _branches(_numbers(self.weight), odds, self.count)
        outputs, shape = self._update(step, branches, target), branches.parent.shape
        self.held = {name: outputs.pop(name) for name in _CARRIED}
        found = {
            name: value.view(*shape, *value.shape[2:]) for name, value in outputs.items() if name != "fault"
        }
        found["pose"] = self.held["pose"].view(*shape, 7)
        found["extras"] = self.held["extras"][:, 0, : size - 6].view(*shape, size - 6)
        found["covariance"] = self.held["covariance"][:, 0, :size, :size].clone().view(*shape, size, size)

        noted, parts = (
            _numbers(found[problem.field("paths")]),
            [_numbers(found[name]) for name in ("pose", "extras", "covariance")],
        )
        labels, gained = noted[..., 0], problem.log_likelihood(found)
        # Sums of the choices with random factors tell the branches apart.
        keys = (labels + 4 * noted[..., 1]).astype(np.int64) @ self.factors + (
            branches.parent * len(JUMPS) + branches.manoeuvre
        )
        is_copy = (keys[:, :, None] == keys[:, None]).argmax(-1) < np.arange(self.count)
        is_sound = np.isfinite(_numbers(gained) + parts[0].sum(-1) + parts[2].trace(axis1=-2, axis2=-1))
        if not is_sound.any(-1).all():
            raise FloatingPointError(f"every hypothesis on reflections turned non-finite at step {step}")
        prior = self._tensor(np.where(is_copy | ~is_sound, -np.inf, odds[self.rows, branches.manoeuvre]))
        weight = self.weight.gather(1, self._tensor(branches.parent)) + prior + gained.nan_to_num(0, 0, 0)
        found["evidence"] = weight.logsumexp(-1, keepdim=True)
        found["weight"] = weight = weight - found["evidence"]

        directs, weights = (labels == DIRECT) @ self.factors, _numbers(weight)
        targets = merge_targets(*self.likeness(*parts), weights, directs)
        joined = self._tensor(targets[:, None] == np.arange(shape[1])[:, None])
        total = (joined * weight.exp()[:, None]).sum(-1)
        self.weight = torch.where(total > 0, total.clamp(min=1e-300).log(), -torch.inf)
        best = Noted(*np.moveaxis(noted[self.rows[:, 0], weights.argmax(-1)], -1, 0))
        misses = np.stack([best.label >= 0, (best.label >= 0) & (best.excess < -UNDERCUT_SIGMAS)], -1).any(1)
        self.missed = np.where((best.label == DIRECT).any(-1)[:, None], 0, self.missed + misses)
        return Epoch(
            branches.parent, branches.manoeuvre, labels.astype(np.int8), weights, targets, _numbers(target)
        ), found

    def summary(self, epochs: list[dict[str, Tensor]]) -> dict[str, Tensor]:
        """``[track, step]``: the mixtures, and the likeliest branches' reports."""
        found = {name: torch.stack([epoch[name] for epoch in epochs], 1) for name in epochs[0]}
        weight, evidence, static = (
            found.pop("weight"),
            found.pop("evidence"),
            self.problem.inputs.prior._static,
        )
        fields = {name: found.pop(name) for name in ("pose", "extras", "covariance")}
        mixed = mixture(Belief._build(fields if static else fields | {"extras": None}, static), weight)
        best = weight.argmax(-1, keepdim=True)
        found = {
            name: torch.take_along_dim(value, pad_right(best, value.ndim - 3), 2)[:, :, 0]
            for name, value in found.items()
        }
        return found | mixed._fields | {"evidence": evidence[..., 0]}

    def last(self) -> Hypotheses:
        fields = {name: value.view(self.tracks, -1, *value.shape[2:]) for name, value in self.held.items()}
        time = self.plan.tensors[self.problem.field("time")][:, -1].expand(self.tracks)
        counts = {"missed": self._tensor(self.missed), "epoch": self._tensor(self.epoch + self.plan.steps)}
        return Hypotheses._build(fields | counts | {"weight": self.weight, "time": time})


def search(problem: Problem) -> tuple[Track, Hypotheses]:
    """The track, and the hypotheses after its last step."""
    # Results go into arrays made once, since many small ones between the large would hold on to all that memory.
    shape, found, waiting, history = problem.shape, dict[str, Tensor](), [], None
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        searching = _Search(problem, pool)
        for step in range(shape[-1]):
            epoch, branches = searching.advance(step)
            history = history or Epoch(*[np.empty((shape[-1], *part.shape), part.dtype) for part in epoch])
            for whole, part in zip(history, epoch, strict=True):
                whole[step] = part
            waiting.append(branches)
            if len(waiting) * searching.tracks >= _EPOCHS_AT_ONCE or step == shape[-1] - 1:
                for name, value in searching.summary(waiting).items():
                    if name not in found:
                        found[name] = value.new_empty(len(value), shape[-1], *value.shape[2:])
                    found[name][:, step + 1 - len(waiting) : step + 1] = value
                waiting = []
    assert history is not None
    found = {name: value.view(*shape, *value.shape[2:]) for name, value in found.items()}

    reports: list[Any] = [
        {name: found[f"{index}: {name}"] for name in model.reports}
        for index, (model, _) in enumerate(problem.plan.recipe.steps)
        if model.reports
    ]
    # The evidence is of all layers together, and this one's share is what the others' likeliest branches leave.
    others = problem.log_likelihood(found) - found[problem.field("log_likelihood")]
    taken = np.take_along_axis(history.manoeuvre, history.weight.argmax(-1)[..., None], -1)[..., 0].T
    restarted = searching._tensor(taken == RESTART).reshape(shape) if problem.restarts else None
    own = diagnose(found[problem.field("paths")], problem.order, found["evidence"] - others, restarted)
    reports = [own if index == problem.own else Diagnostics(**report) for index, report in enumerate(reports)]
    if (active := problem.inputs.active) is not None:  # merging would move the mixture a little
        last = (torch.arange(shape[-1], device=active.device) * active).cummax(-1).values.expand(shape)
        for name in found.keys() & _CARRIED.keys():
            found[name] = torch.take_along_dim(
                found[name], pad_right(last, found[name].ndim - last.ndim), last.ndim - 1
            )
    beliefs = problem.inputs.prior._replace(hypotheses=None)[..., None]
    beliefs = beliefs._with(found["pose"], found["covariance"], extras=found.get("extras"))._expand(shape)
    track = Track._of(beliefs, chained(reports) if problem.is_chain else own)
    hypotheses = searching.last()._map(lambda value, _: value.view((*shape[:-1], *value.shape[1:])))
    return track._replace(lineages=trace_lineages(problem, searching.first, history)), hypotheses
