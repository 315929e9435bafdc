"""The filter and the smoother along given lineages. With the choices made, a kernel runs many steps at once."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torch6d._engine import by_track
from torch6d.filters._backends._plan import Plan, Recipe
from torch6d.filters._belief import Belief
from torch6d.filters._core._step import Field
from torch6d.filters._reflections._choices import Noted, drift_variances
from torch6d.filters._reflections._hypotheses import mixture
from torch6d.filters._reflections._lineages import Lineages
from torch6d.filters._reflections._manoeuvres import RenewalModel
from torch6d.filters._reflections._problem import Problem
from torch6d.filters._reflections._wavefronts import SINGLE, SIZE

# The penalty of every label but the lineage's, which thus gives way only to the gate.
_UNWANTED = 1e3
# Of the joint covariances that are held at once.
_MOST_NUMBERS = 4_000_000
# A lineage was drawn from hypotheses that were only alike, and may go astray. So it counts less where it trails the
# likeliest by more than this log-likelihood over so many steps.
_ALLOWED_LAG, _WINDOW = 12.0, 9
_BELIEF = "pose", "extras", "covariance"


class Followed(NamedTuple):
    """Each ``[..., T]``, without the wavefronts."""

    filtered: Belief
    smoothed: Belief | None
    log_likelihood: Tensor
    paths: Noted  # [..., T, path], shortest first on each link


def _pieces(problem: Problem, lineages: dict[str, Tensor]) -> Iterator[Plan]:
    """Each starts with the last one's last step, which the smoother needs in both."""
    plan, batch = problem.plan, problem.shape[:-1]
    fields = {name: Field(value, int(name != "manoeuvres")) for name, value in lineages.items()}
    chosen = {name: by_track(f.value, f.batch_shape, f.event_dims, batch) for name, f in fields.items()}
    length = max(2, _MOST_NUMBERS // (plan.tracks * int(plan.settings["size"]) ** 2))
    for start in range(0, max(plan.steps - 1, 1), length - 1):
        steps = slice(start, start + length)
        piece, labels = plan.part(slice(None), steps), chosen["labels"][:, steps, :, None]
        penalties = _UNWANTED * (labels != torch.arange(4, device=labels.device)).double()
        choices = problem.choices(
            chosen["manoeuvres"][:, steps],
            chosen["target"][:, steps],
            penalties.unflatten(2, problem.order.shape[-2:]),
        )
        yield piece._replace(tensors={**piece.tensors, **choices})


def _smoother(
    problem: Problem, piece: Plan, filtered: dict[str, Tensor], later: dict[str, Tensor] | None
) -> Plan:
    size, count = problem.inputs.prior.joint_covariance.shape[-1], problem.predictions
    wavefronts, paths = (
        filtered["extras"][..., size - 6 :].unflatten(-1, (-1, SIZE)),
        Noted(*filtered[problem.field("paths")].unbind(-1)),
    )
    slots = torch.arange(wavefronts.shape[-2], device=wavefronts.device)
    # A slot's new wavefront says nothing of its old one.
    is_new = (
        ((paths.label >= SINGLE)[..., None] & (paths.slot[..., None] == slots)).any(-2)[..., None].roll(-1, 1)
    )
    drift, moved = (
        piece.tensors[problem.field("drift")][:, :, None],
        filtered[problem.field("moved")].roll(-1, 1),
    )
    added = torch.where(is_new, 1.0, drift_variances(wavefronts, drift, moved[..., None]))
    is_last = torch.arange(piece.steps, device=slots.device)[None] == piece.steps - 1
    tensors = {
        f"filtered {name}": filtered[name]
        if later is None
        else torch.cat([filtered[name][:, :-1], later[name][:, :1]], 1)
        for name in _BELIEF
    }
    tensors |= {"cut": is_last, "active": piece.tensors.get("active", is_last | True).roll(-1, 1)}
    own, steps = tuple(tensors), piece.recipe.steps[:count]
    tensors |= {
        f"{i}: {name}": piece.tensors[f"{i}: {name}"].roll(-1, 1)
        for i, (_, names) in enumerate(steps)
        for name in names
    }
    tensors |= {
        f"{count}: lasts": (~is_new).to(added).expand_as(added).flatten(2),
        f"{count}: added": added.flatten(2),
    }
    recipe = Recipe(True, False, piece.recipe.dtype, own, (*steps, (RenewalModel(), ("lasts", "added"))))
    return piece._replace(recipe=recipe, tensors=tensors)


def follow(problem: Problem, lineages: Lineages, which: slice, *, smooth: bool) -> Followed:
    """The problem's first batch dimension runs over these lineages, or all follow the one."""
    prior, shape = problem.inputs.prior, problem.shape
    size, fields = prior.joint_covariance.shape[-1], lineages._fields
    chosen = {
        "manoeuvres": fields["manoeuvres"][..., which].movedim(-1, 0),
        "labels": fields["labels"][..., which, :].movedim(-2, 0),
        "target": fields["target"],
    }

    def small(outputs: dict[str, Tensor], first: int) -> dict[str, Tensor]:
        parts = outputs["pose"], outputs["extras"][..., : size - 6], outputs["covariance"][..., :size, :size]
        return {name: part[:, first:].clone() for name, part in zip(_BELIEF, parts, strict=True)}

    def joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
        found = {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}
        return {name: value.view(*shape, *value.shape[2:]) for name, value in found.items()}

    def beliefs(found: dict[str, Tensor]) -> Belief:
        return Belief._build(
            {name: found[name] for name in _BELIEF if prior.states or name != "extras"}, prior._static
        )

    pieces, filtered, carried = list[Plan](), [], dict[str, Tensor]()
    for piece in _pieces(problem, chosen):
        piece = piece._replace(tensors={**piece.tensors, **carried})
        outputs, first = problem.run(piece), int(bool(carried))
        scores = {"score": problem.log_likelihood(outputs), "paths": outputs[problem.field("paths")]}
        filtered.append(small(outputs, first) | {name: value[:, first:] for name, value in scores.items()})
        carried = {
            name if name == "memory" else f"prior {name}": outputs[name][:, -2:-1].clone()
            for name in (*_BELIEF, "memory")
        }
        pieces += [piece] * smooth
    smoothed, later = [], None
    for index, piece in reversed(list(enumerate(pieces))):
        outputs = outputs if later is None else problem.run(piece)
        later = problem.run(_smoother(problem, piece, outputs, later))
        smoothed.append(small(later, int(index > 0)))
    found = joined(filtered)
    return Followed(
        beliefs(found),
        beliefs(joined(smoothed[::-1])) if smooth else None,
        found["score"],
        Noted(*found["paths"].unbind(-1)),
    )


def smooth_lineages(problem: Problem, lineages: Lineages) -> Belief:
    """Their mixture, whose covariance thus includes the doubt about labels and manoeuvres."""
    found = follow(problem, lineages, slice(None), smooth=True)
    assert found.smoothed is not None
    lead = (found.log_likelihood - found.log_likelihood[:1]).detach().nan_to_num(-1e9)
    lead = _WINDOW * avg_pool1d(lead.reshape(-1, 1, lead.shape[-1]), _WINDOW, 1, _WINDOW // 2).view_as(lead)
    lanes = found.smoothed._map(lambda value, dims: value.movedim(0, -1 - dims))
    return mixture(lanes, (lead + _ALLOWED_LAG).clamp(max=0).movedim(0, -1))
