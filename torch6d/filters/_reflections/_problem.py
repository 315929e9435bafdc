"""A tracker's call as a plan whose tracks are hypotheses."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch6d._checks import is_transformed
from torch6d._linalg import eye
from torch6d._record import pad_right
from torch6d.filters._backends._execute import execute, needs_gradients, plain_torch
from torch6d.filters._backends._fused import Unfused, check_context, prediction_steps, update_steps
from torch6d.filters._backends._plan import Plan, belief_fields, make_plan
from torch6d.filters._backends._replay import replay
from torch6d.filters._backends._self_check import distrust
from torch6d.filters._belief import Belief
from torch6d.filters._chains import UpdateChain, flatten_layers
from torch6d.filters._core._step import Field, Step
from torch6d.filters._inputs import Inputs, map_parts
from torch6d.filters._motion import ConstantVelocity, WorldVelocity
from torch6d.filters._reflections._layer import Reflections
from torch6d.filters._reflections._manoeuvres import JUMPS, ManoeuvreModel
from torch6d.filters._reflections._memory import blank_memory
from torch6d.filters._reflections._update import ReflectionModel
from torch6d.filters._reflections._wavefronts import SIZE
from torch6d.filters._sensors import ChannelUpdate, Reacquire
from torch6d.lie import _se3 as se3
from torch6d.radio import ChannelMeasurement

_JUMPS = torch.tensor(JUMPS, dtype=torch.float64)


def has_reflections(update: nn.Module) -> bool:
    return any(isinstance(module, Reflections) for module in update.modules())


def with_wavefronts(belief: Belief, slots: int, links: int) -> Belief:
    like = belief.joint_covariance
    belief = belief.with_state("wavefronts", like.new_zeros(SIZE * slots), eye(SIZE * slots, like))
    return belief._replace(
        memory=blank_memory(belief._pose[..., :3], slots, links), first_variance=None, missed=None
    )


def shortest_first(paths: ChannelMeasurement) -> Tensor:
    """The order of each link's candidates. The direct path says most, so it should come before the others."""
    has_range = paths.valid & (paths.information[..., 0, 0] > 0)
    return torch.where(has_range, paths.parameters[..., 0], torch.inf).argsort(dim=-1, stable=True)


def _ordered(paths: ChannelMeasurement) -> tuple[ChannelMeasurement, Tensor]:
    paths = paths._expand(paths.batch_shape)
    order, axis = shortest_first(paths), paths.valid.ndim - 1
    fields = {name: paths._fields[name] for name in ("parameters", "information", "valid", "kind")}
    fields = {
        name: torch.take_along_dim(value, pad_right(order, value.ndim - order.ndim), axis)
        for name, value in fields.items()
    }
    return paths._replace(**fields), order


def _readings(paths: ChannelMeasurement) -> tuple[Tensor, Tensor]:
    """For each of the ordered candidates, the place of its path's first reading, and how many more follow it.

    An array's back or its grating lobes give a path several times, with the same range and one end unchanged.
    """
    same = paths.parameters[..., 1:, :] == paths.parameters[..., :-1, :]
    repeats = (
        same[..., 0]
        & (same[..., 1:4].all(-1) | same[..., 4:].all(-1))
        & (paths.information[..., 1:, 0, 0] > 0)
    )
    repeats = nn.functional.pad(repeats & paths.valid[..., 1:], (1, 0))
    place = torch.arange(repeats.shape[-1], device=repeats.device)
    first = torch.where(repeats, 0, place).cummax(-1).values.contiguous()
    return first, torch.searchsorted(first, first, right=True) - 1 - place


class Problem(NamedTuple):
    """The plan's steps are a manoeuvre, the steady motion, the manoeuvre's rest, and the updates."""

    plan: Plan
    shape: torch.Size
    inputs: Inputs  # in float64
    layers: list[Any]  # the updates
    is_chain: bool
    own: int  # the place among those of the one with reflections
    restarts: Reacquire | None
    paths: ChannelMeasurement
    order: Tensor  # [..., link, candidate], in which the plan has them
    obstacle: str | None  # to the kernel

    @property
    def channel(self) -> ChannelUpdate:
        return self.layers[self.own]

    @property
    def options(self) -> Reflections:
        assert self.channel.reflections is not None
        return self.channel.reflections

    @property
    def predictions(self) -> int:
        return len(self.plan.recipe.steps) - len(self.layers)

    @property
    def has_manoeuvres(self) -> bool:
        return bool(self.plan.recipe.steps[0][0].state)  # type: ignore[attr-defined]

    def field(self, name: str) -> str:
        """The plan's name for a field or a report of the update on reflections."""
        return f"{self.predictions + self.own}: {name}"

    def start(self, belief: Belief) -> Belief:
        return with_wavefronts(belief, self.options.wavefronts + 1, self.channel.layout.links)

    def choices(self, manoeuvres: Tensor, target: Tensor, penalties: Tensor) -> dict[str, Tensor]:
        """As the plan's tensors; each is ``[track, step, ...]``."""
        jumps, late = _JUMPS.to(target)[manoeuvres], self.predictions - 1
        return {
            "0: jumps": jumps,
            self.field("jumps"): jumps,
            f"{late}: jumps": jumps,
            f"{late}: target": target,
            self.field("penalties"): penalties,
        }

    def run(self, plan: Plan) -> dict[str, Tensor]:
        if self.obstacle is None and distrust(plan, needs_gradients(plan)) is None:
            return execute(plan)
        with plain_torch():
            return replay(plan)

    def log_likelihood(self, outputs: Mapping[str, Tensor]) -> Tensor:
        parts = [outputs[f"{self.predictions + i}: log_likelihood"] for i in range(len(self.layers))]
        return sum(parts[1:], parts[0])


def _reflection_step(
    layer: ChannelUpdate, belief: Belief, paths: ChannelMeasurement, dt: Tensor, start: Tensor
) -> Step:
    step, options, like = layer._direct_step(belief, paths, "measurements"), layer.reflections, dt
    assert options is not None
    first, later = _readings(paths)
    fields = {
        "first reading": Field(first.to(like), 2),
        "later readings": Field(later.to(like), 2),
        "time": Field(start[..., None] + dt.cumsum(-1), 0),
        "interval": Field(dt, 0),
        "jumps": Field(like.new_zeros(4), 1),
        "drift": Field(options.drift.to(like), 1, False),
        "moving": Field(options.moving.to(like), 0, False),
        "penalties": Field(like.new_zeros(*paths.valid.shape[-2:], 4), 3),
    }
    sizes = {
        "slots": options.wavefronts + 1,
        "readings": int(later.max()) + 1 if later.any() else 0,
        "all links": layer.layout.links,
        "wavefronts": belief.joint_covariance.shape[-1],
    }
    model: Any = step.model
    return Step(
        ReflectionModel(model.loss, model.has_scale, model.has_angles),
        {**step.fields, **fields},
        {**step.settings, **sizes},
    )


def _in_double(inputs: Inputs) -> Inputs:
    """A new wavefront's variance spans more than float32 holds."""
    parts = map_parts(lambda part: part.to(torch.float64), inputs.measurements)
    increments = inputs.increments and inputs.increments.to(torch.float64)
    dt = None if inputs.dt is None else inputs.dt.double()
    stds = [None if std is None else std.double() for std in inputs.process_std]
    return Inputs(inputs.prior.to(torch.float64), parts, increments, dt, inputs.active, inputs.shape, stds)


def pose_problem(predict: nn.Module, update: nn.Module, inputs: Inputs, backend: str) -> Problem:
    if is_transformed() or torch.jit.is_tracing() or torch.compiler.is_exporting():
        raise RuntimeError(
            "the search on reflections depends on its data, so it cannot be exported, traced or mapped"
        )
    inputs, is_chain = _in_double(inputs), type(update) is UpdateChain
    prior, like, given = inputs.prior, inputs.prior.joint_covariance, inputs.measurements
    pairs = (
        update._pairs(given or [None] * len(update))
        if isinstance(update, UpdateChain) and is_chain
        else [(update, given)]
    )
    own, *others = [i for i, (layer, _) in enumerate(pairs) if has_reflections(layer)]
    (channel, paths), layers = pairs[own], [layer for layer, _ in pairs]
    restarts = channel if isinstance(channel, Reacquire) else None
    layers[own] = channel = restarts.update if restarts else channel
    if others or not isinstance(channel, ChannelUpdate):
        raise TypeError(
            "reflections need one ChannelUpdate: alone, in a Reacquire, or as a member of one UpdateChain"
        )
    if prior.memory:
        raise TypeError("reflections cannot go with a model's memory, since their hypotheses do not carry it")
    if paths is None:
        paths = ChannelMeasurement(like.new_zeros(1, 7), like.new_zeros(1, 7, 7), valid=like.new_zeros(1) > 0)
    channel.layout.check("measurements", paths, values=False)
    ordered, order = _ordered(paths)

    motion = flatten_layers(predict)
    steady = next((layer for layer in motion if isinstance(layer, ConstantVelocity | WorldVelocity)), None)
    state = "" if steady is None else "twist" if isinstance(steady, ConstantVelocity) else "velocity"
    planar = any(getattr(layer, "planar", False) for layer in motion)
    still = {"jumps": Field(like.new_zeros(4), 1), "target": Field(se3.identity(like), 1)}
    early, late = (Step(ManoeuvreModel(state, planar, is_late), still, {}) for is_late in (False, True))
    dt = like.new_zeros(()) if inputs.dt is None else inputs.dt
    dt, earlier = dt.expand(*dt.shape[:-1], inputs.shape[-1]), prior._fields.get("hypotheses")
    try:
        steps = [early, *prediction_steps(predict, prior, inputs), late]
        for i, (layer, part) in enumerate(pairs):
            start = earlier.time if earlier else like.new_zeros(())
            steps += (
                [_reflection_step(channel, prior, ordered, dt, start)]
                if i == own
                else update_steps(layer, prior, part, f"measurements[{i}]")
            )
    except Unfused as cause:
        raise TypeError(
            f"reflections need built-in layers, or models of yours that can be traced: {cause.args[0]}"
        ) from None
    obstacle = "it was asked for" if backend in ("reference", "compiled") else None
    try:
        check_context([], like)
    except Unfused as cause:
        obstacle = cause.args[0]

    assert channel.reflections is not None
    first = with_wavefronts(prior, channel.reflections.wavefronts + 1, channel.layout.links)
    fields = belief_fields("prior ", first) | {"memory": Field(first._fields["memory"], 1, False)}
    if inputs.active is not None:
        fields["active"] = Field(inputs.active, 0)
    plan, shape = make_plan(fields, steps, first, inputs.shape)
    settings = {**plan.settings, "checks": 0, "size of memory": first._fields["memory"].shape[-1]}
    return Problem(
        plan._replace(settings=settings),
        shape,
        inputs,
        layers,
        is_chain,
        own,
        restarts,
        paths,
        order,
        obstacle,
    )
