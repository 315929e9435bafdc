"""``Tracker.solve``: from a tracker's arguments to a problem, and from its optimum to a track."""

import warnings
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch6d._checks import callers_level, check_positive, checking_values, first_index, require
from torch6d._linalg import symmetrize
from torch6d._solve import Status
from torch6d.filters._belief import Belief, Track
from torch6d.filters._inputs import Inputs
from torch6d.filters._solver._chain import Chain, Trajectory
from torch6d.filters._solver._gradient import with_gradients
from torch6d.filters._solver._linear import count_unmeasured
from torch6d.filters._solver._noise import Level, fit_noise
from torch6d.filters._solver._problem import Problem, Unknown

# A gradient is that of the exact optimum, so the value must be as near to it as rounding allows (χ²).
_TOLERANCE_FOR_GRADIENTS = 1e-14
# What rounding leaves of a step in float32, for each step of the track (χ²).
_FLOAT32_TOLERANCE = 1e-6
# Damping can make any step small. A track has converged if an undamped one is under a tenth of a deviation too.
_LARGEST_UNDAMPED = 1e-2
_NOISE_ROUNDS, _NOISE_TOLERANCE = 60, 1e-3


class Estimate(NamedTuple):
    """An unknown's most probable value, and its marginal standard deviations."""

    mean: Tensor
    std: Tensor


class Solution(Track):
    """What ``Tracker.solve`` returns: the most probable track, with each step's marginal covariance.

    Its diagnostics are those of the filter's pass. Indexing, ``to`` and ``detach`` give a plain ``Track``.

    Attributes:
        converged: ``[...]``, whether each track reached its optimum.
        iterations: ``[...]``, the steps that were tried.
        cost: ``[...]``, −2 log-posterior up to a constant; one number for tracks that share unknowns.
        unmeasured: ``[...]``, in how many directions the track can move as a whole, so that only the prior holds it.
        unknowns: an ``Estimate`` for each of the unknowns.
        noise_levels: the value of each of the noise levels.
    """

    converged: Tensor
    iterations: Tensor
    cost: Tensor
    unmeasured: Tensor
    unknowns: dict[str, Estimate]
    noise_levels: dict[str, Tensor]

    @classmethod
    def _build(cls, fields: dict[str, Any], static: Any = None) -> Any:
        return Track._build(fields, static)

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in Solution.__annotations__}
        own["unknowns"] = {
            name: tuple(part.detach() for part in each) for name, each in self.unknowns.items()
        }
        return super().__getstate__() | {"solution": own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).update(state["solution"])
        self.unknowns = {name: Estimate(*each) for name, each in self.unknowns.items()}


def _tensors(tracker: nn.Module) -> dict[str, Tensor]:
    """Parameters, buffers, and tensors that are plain attributes."""
    return {
        f"{path}.{name}".lstrip("."): value
        for path, module in tracker.named_modules(remove_duplicate=False)
        for name, value in (module._parameters | module._buffers | vars(module)).items()
        if isinstance(value, Tensor) and not name.startswith("_")
    }


def _replaced(module: nn.Module, path: str, value: Tensor) -> nn.Module:
    """A copy that shares all but this tensor."""
    (head, _, rest), made = path.partition("."), copy(module)
    if rest:
        made._modules = {**module._modules, head: _replaced(getattr(module, head), rest, value)}
    else:
        vars(made).pop(head, None)
        made._parameters = {name: each for name, each in module._parameters.items() if name != head}
        made._buffers = {**module._buffers, head: value}
    return made


def _look_up(tracker: nn.Module, argument: str, name: str) -> Tensor:
    known = {key: value for key, value in _tensors(tracker).items() if value.is_floating_point()}
    if name not in known:
        raise ValueError(f"{argument} names {name!r}; the tracker's tensors are {', '.join(known)}")
    if type(known[name]) not in (Tensor, nn.Parameter):
        raise TypeError(f"{argument} names the poses {name!r}; name the offset beside them")
    return known[name]


def _unknown(tracker: nn.Module, name: str, std: Any) -> Unknown:
    mean = _look_up(tracker, "unknowns", name)
    std = torch.as_tensor(std, dtype=torch.float64, device=mean.device)
    if std.ndim > mean.ndim or any(
        own not in (1, size) for own, size in zip(std.shape[::-1], mean.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"unknowns[{name!r}] must broadcast to shape {list(mean.shape)}, got {list(std.shape)}"
        )
    require(f"unknowns[{name!r}]", std.isfinite() & (std >= 0), "must be finite and not negative")
    return Unknown(mean.double(), std)


def _level(tracker: nn.Module, name: str, spread: float) -> Level:
    median = _look_up(tracker, "noise_levels", name).detach().double().contiguous()
    if not (median.isfinite().all() and (median >= 0).all() and median.any()):
        raise ValueError(
            f"noise_levels names {name!r}, which must hold standard deviations or factors on them"
        )
    return Level(median, check_positive(f"noise_levels[{name!r}]", spread))


def _warn(solution: Solution, max_iterations: int, open_unknowns: int) -> None:
    messages = []
    if (stuck := ~solution.converged).any():
        messages.append(
            f"{int(stuck.sum())} of {stuck.numel()} tracks did not converge in {max_iterations} iterations, the first "
            f"being the track{first_index(stuck)}; give more, or a better start"
        )
    if (free := solution.unmeasured > 0).any():
        messages.append(
            f"nothing measures {int(solution.unmeasured[free][0])} of the directions in which the "
            f"track{first_index(free)} can move as a whole, such as a turn about a lone anchor; "
            "there it rests on the prior alone"
        )
    if open_unknowns:
        messages.append(
            f"nothing measures {open_unknowns} of the unknowns' directions; they rest on their priors"
        )
    for message in messages:
        warnings.warn(f"solve: {message}", RuntimeWarning, stacklevel=callers_level())


def solve(
    tracker: Any,
    read: Callable[[Any], Inputs],
    filtered: Track,
    start: Belief | None,
    unknowns: Mapping[str, Any],
    noise_levels: Mapping[str, float],
    max_iterations: int,
    tolerance: float,
) -> Solution:
    """``read`` gives the inputs as a tracker reads them, and ``filtered`` is this tracker's pass over them."""
    if both := set(unknowns) & set(noise_levels):
        raise ValueError(f"{both.pop()!r} is among both the unknowns and the noise_levels")
    tensors, shape, prior = _tensors(tracker), filtered.batch_shape, read(tracker).prior
    plain = [
        Belief._build(
            {k: v for k, v in each._fields.items() if k in filtered._fields and k in prior._fields},
            prior._static,
        )
        for each in (prior[..., None]._expand([*shape[:-1], 1]), filtered)
    ]
    seen = Belief._zip(plain, lambda parts, dims: torch.cat(parts, -1 - dims)).detach()
    if start is not None and (start.batch_shape != shape or start.states != filtered.states):
        raise ValueError(f"start must be beliefs {list(shape)} with the states {list(filtered.states)}")

    def build(values: dict[str, Tensor]) -> list[Chain]:
        own = tracker
        for name, value in values.items():
            for path in [path for path, each in tensors.items() if each is tensors[name]]:
                own = _replaced(own, path, value.to(tensors[name]))
        return [Chain(own, read(own), seen)]

    constants = {name: _unknown(tracker, name, std) for name, std in unknowns.items()}
    levels = {name: _level(tracker, name, spread) for name, spread in noise_levels.items()}
    problem = Problem(build, constants, {name: level.median for name, level in levels.items()})
    point, settled = problem.point([Trajectory.of(prior, start or filtered)]), True
    differentiates = filtered.position.requires_grad
    aim = min(tolerance, _TOLERANCE_FOR_GRADIENTS) if differentiates else tolerance
    if filtered.position.dtype == torch.float32:
        aim = tolerance = max(tolerance, _FLOAT32_TOLERANCE * shape[-1])
    if levels:
        point = problem.solve(point, max_iterations, 1.0).point
        point, _, settled = fit_noise(problem, point, levels, _NOISE_ROUNDS, _NOISE_TOLERANCE)
    found = problem.solve(point, max_iterations, aim)
    point, fit = found.point, found.fit
    if differentiates:
        problem = Problem(build, constants, problem.given)  # the last one's chains have no gradients
        fit = problem.fit(point := with_gradients(problem, point))
    posterior = problem.posterior(point, fit)
    with torch.no_grad():
        left = problem.follow(point, posterior)[1]

    def shaped(value: Tensor) -> Tensor:
        return value.expand(shape[:-1].numel(), *value.shape[1:]).reshape((*shape[:-1], *value.shape[1:]))

    (track,), (marginals,) = point.tracks, posterior.chains
    covariance = shaped(symmetrize(marginals.covariances())).to(track.pose)
    beliefs = filtered._with(
        shaped(track.pose[:, 1:]), covariance, extras=shaped(track.extras[:, 1:]) if filtered.states else None
    )
    solution = object.__new__(Solution)
    vars(solution).update(vars(Track._of(beliefs, filtered.diagnostics)))
    is_near = left < max(_LARGEST_UNDAMPED, 10 * tolerance)
    solution.converged = shaped(((found.status == Status.CONVERGED) & is_near | (left < tolerance)) & settled)
    solution.iterations, solution.cost = shaped(found.iterations), shaped(fit.cost).to(track.pose)
    solution.unmeasured, solution.noise_levels = shaped(marginals.unmeasured()), problem.given
    stds = problem.named(posterior.root.norm(dim=-1))
    solution.unknowns = {
        k: Estimate(value, stds[k] * constants[k].std) for k, value in problem.values(point).items()
    }
    if checking_values():
        information = posterior.information[1:, 1:].detach()
        _warn(solution, max_iterations, int(count_unmeasured(information, 1 + information.diagonal())))
    return solution
