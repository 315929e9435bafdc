"""The prediction layers, linearised about a trajectory at all its steps at once."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6d._engine import Program, Routine, Untraceable, wants_kernel
from torch6d._linalg import block_diagonal, diagonal, eye, join, outer, sandwich
from torch6d._record import pad_right
from torch6d.filters._backends._plan import flatten_steps
from torch6d.filters._backends._reference import predict_with_jacobian
from torch6d.filters._belief import MEMORY, Belief, pad_identity
from torch6d.filters._core._gaussian import Gaussian
from torch6d.filters._core._kernel import KernelCore
from torch6d.filters._core._step import Field, Step
from torch6d.filters._core._user import UserModel
from torch6d.filters._inputs import Inputs
from torch6d.filters._motion import WorldVelocity
from torch6d.filters._sensors._unknown_clock import is_unknown
from torch6d.lie import _se3 as se3

# A state that is new at each step, as a free clock, gets this variance about its estimate: (1 km)².
_WIDE_VARIANCE = 1e6
# What a layer that checks its belief is shown as the extra states' variance.
_TOKEN_VARIANCE = 1e-6


class Dynamics(NamedTuple):
    """``δ_t = jacobian·δ_(t−1) − defect + noise``, for deviations from a trajectory; each ``[..., T, ...]``."""

    jacobian: Tensor
    noise: Tensor
    defect: Tensor  # the trajectory, less its prediction from the step before


def _about(
    pose: Tensor,
    means: Tensor,
    active: Tensor,
    in_body: Tensor,
    predicted: Tensor,
    extras: Tensor,
    jacobian: Tensor,
    noise: Tensor,
) -> Dynamics:
    """From errors about the prediction to those about the trajectory, exactly, so that symmetries stay.

    A translation's noise turns with the body if it is ``in_body``. Noise in the world says nothing of the rotation.
    """
    twist, size = se3.local(predicted, pose), jacobian.shape[-1]
    back, lever = se3.between(pose, predicted), in_body[..., None]
    back = se3.assemble(back[..., :3] * lever, back[..., 3:])
    jacobian = pad_identity(se3.adjoint(back), size) @ jacobian
    is_new = is_unknown(diagonal(noise))
    noise = torch.where(outer(~is_new, ~is_new), noise, _WIDE_VARIANCE * is_new[..., None] * eye(size, noise))
    slope = se3.right_jacobian(join([twist[..., :3] * lever, twist[..., 3:]], -1, 1))
    noise = sandwich(pad_identity(slope, size), noise)
    moves = pad_right(active, 2)
    return Dynamics(
        torch.where(moves, torch.where(is_new[..., None], 0.0, jacobian), eye(size, noise)),
        torch.where(moves, noise, 0.0),
        torch.where(moves[..., 0] & ~is_new, join([twist, means - extras], -1, 1), 0.0),
    )


def read_state(p: Program, size: int, memories: Sequence[str]) -> Gaussian:
    """A belief from the fields of ``state_fields``, with no covariance."""
    belief = Gaussian(p, p.size("size") if size > 6 else 6)
    p.call(se3.normalize, p.read("pose", p.new(7)), into=belief.pose)
    if size > 6:
        p.read("extras", belief.mean.block(6, (size - 6,)))
    belief.load_memories(memories)
    return belief


def state_fields(belief: Belief) -> tuple[dict[str, Field], tuple[int, tuple[str, ...]]]:
    """Also the arguments of ``read_state``."""
    memories = {MEMORY + name: Field(value, 1) for name, value in belief.memory.items()}
    fields = {
        "pose": Field(belief._pose, 1),
        "extras": Field(belief._extras, 1),
        "spread": Field(belief.covariance, 2),
    }
    return fields | memories, (belief.joint_covariance.shape[-1], tuple(memories))


def core_for(
    belief: Gaussian, index: int, fields: Sequence[str], is_users: bool, cross: Any = None
) -> KernelCore:
    """A user's model may read the pose's covariance, which is then the one that came with the state."""
    core, p = KernelCore(belief, f"{index}: ", fields, None, cross), belief.program
    if is_users:
        core.pose_covariance = p.read("spread", p.new(6, 6))
    return core


def traced(step: Step, belief: Belief, backend: str) -> Step | None:
    """The step as a kernel takes it, if one is wanted and can hold it."""
    if backend not in ("auto", "fused"):
        return None
    try:
        return step.model.traced(belief._pose, step) if isinstance(step.model, UserModel) else step
    except Untraceable:  # the filter's pass has warned of that
        return None


def run_routine(routine: Routine, own: Mapping[str, Field], steps: Sequence[Step], belief: Belief) -> Any:
    """The outputs at each of the beliefs ``[..., T]``, or None where PyTorch must do the work."""
    state, kinds = state_fields(belief)
    fields, settings = flatten_steps({**state, **own}, steps, belief)
    timed = {
        name: f.value if f.is_timed else f.value.unsqueeze(-1 - f.event_dims) for name, f in fields.items()
    }
    inputs = {
        name: (value.to(belief.position.device), fields[name].event_dims) for name, value in timed.items()
    }
    if not wants_kernel([value for value, _ in inputs.values()], 1):
        return None
    return routine(inputs, settings, tuple((step.model, tuple(step.fields)) for step in steps), *kinds)


def _describe(p: Program, steps: Any, size: int, memories: Sequence[str]) -> None:
    belief, cross = read_state(p, size, memories), p.rows(size * size)
    p.copy(0.0, belief.covariance)
    p.copy(p.constant(torch.eye(size).numpy()), cross.block(0, (size, size)))
    for index, (model, fields) in enumerate(steps):
        model.run(core_for(belief, index, fields, isinstance(model, UserModel), cross))
    none = p.constant(torch.zeros(0).numpy())
    found = p.call(
        _about,
        p.read("next pose", p.new(7)),
        p.read("next extras", p.new(size - 6)) if size > 6 else none,
        p.read("active", p.new(dtype=torch.bool)),
        p.read("in body", p.new()),
        belief.pose,
        belief.mean.block(6, (size - 6,)) if size > 6 else none,
        cross.block(0, (size, size)),
        belief.covariance.symmetric(size),
    )
    for name, value in found._asdict().items():
        p.write(name, value)


_ROUTINE = Routine("the solver's motion", _describe)


def linearize_motion(
    layers: list[Any], steps: Sequence[Step] | None, inputs: Inputs, before: Belief, after: Belief
) -> Dynamics:
    """For the beliefs ``[..., T]`` at both ends of each step. Without the layers' ``steps``, in PyTorch."""
    like = before.joint_covariance
    active = like.new_ones((), dtype=torch.bool) if inputs.active is None else inputs.active
    in_body = like.new_tensor(not any(isinstance(layer, WorldVelocity) for layer in layers))
    own = {
        "in body": Field(in_body, 0, False),
        "next pose": Field(after._pose, 1),
        "next extras": Field(after._extras, 1),
        "active": Field(active, 0),
    }
    if steps is not None and (found := run_routine(_ROUTINE, own, steps, before)):
        return Dynamics(**found)
    shown = block_diagonal([before.covariance, _TOKEN_VARIANCE * eye(like.shape[-1] - 6, like)])
    predicted, jacobian = predict_with_jacobian(
        layers, before._with(before._pose, shown), inputs.increments, inputs.dt, list(inputs.process_std)
    )
    noise = predicted.joint_covariance - sandwich(jacobian, shown)
    return _about(
        after._pose, after._extras, active, in_body, predicted._pose, predicted._extras, jacobian, noise
    )
