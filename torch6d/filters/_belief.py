"""The Gaussian state, and the results built from it."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any, ClassVar

import pypose as pp
from torch import Tensor

from torch6d._checks import (
    HALVES,
    check_alike,
    check_real,
    require_finite,
    require_pose,
    require_positive,
    widened,
)
from torch6d._linalg import block_diagonal, diagonal, eye, full_precision, join, sandwich
from torch6d._record import Bundle, Record
from torch6d.filters._core._charts import SCREW, Chart
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import pose_matrix, restored, unwrap, wrap

# How the field of each of the models' memories starts.
MEMORY = "memory of "


class Belief(Record):
    """A pose with body-frame Gaussian error: ``X_true = pose · Exp(δ)``, ``δ ~ N(0, covariance)``.

    It may carry further named states, such as ``"twist"`` and ``"clock"``, jointly Gaussian with ``δ``.
    Layers add the ones they need; ``with_state`` sets one yourself. Every update corrects them all.

    Args:
        pose: ``pypose.SE3`` ``[...]``, body to world.
        covariance: ``[..., 6, 6]`` over translation (m) and rotation (rad).
    """

    # "covariance" is the joint one. The static part lists each extra state's name and size.
    _EVENT_DIMS: ClassVar = {
        "pose": 1,
        "covariance": 2,
        "extras": 1,
        "first_variance": 1,  # of the extras when they were added, which a restart goes back to
        "missed": 0,  # steps in a row at which the measurements contradicted the belief
        "had_increments": 0,  # only in a track that was given them
        "had_process_std": 0,  # likewise
        "memory": 1,  # only in a hypothesis on reflections
        "evidence": 0,  # only in a twin: its log-likelihood since the restart, less its partner's
    }

    def __init__(self, pose: pp.LieTensor, covariance: Tensor) -> None:
        pose = restored(pose)
        self._fields = {"pose": pose, "covariance": pose_matrix("covariance", covariance, pose)}
        _ = self.batch_shape

    @property
    def pose(self) -> pp.LieTensor:
        return wrap(self._fields["pose"])

    @property
    def position(self) -> Tensor:
        """``[..., 3]`` (m). Unlike ``pose.translation()``, its gradients are right."""
        return self._pose[..., :3]

    @property
    def covariance(self) -> Tensor:
        """The pose's covariance ``[..., 6, 6]``."""
        return self.joint_covariance[..., :6, :6] if self._static else self.joint_covariance

    @property
    def joint_covariance(self) -> Tensor:
        """``[..., n, n]`` over the pose's error and then the extra states."""
        return self._fields["covariance"]

    @property
    def states(self) -> dict[str, slice]:
        """Each extra state's place in ``joint_covariance``."""
        ends = list(accumulate([size for _, size in self._static or ()], initial=6))[:-1]
        return {
            name: slice(end, end + size) for (name, size), end in zip(self._static or (), ends, strict=True)
        }

    def state(self, name: str) -> Tensor:
        """An extra state's mean ``[..., size]``."""
        if name not in self.states:
            raise KeyError(f"the belief has no state {name!r}; it has {list(self.states)}")
        place = self.states[name]
        return self._extras[..., place.start - 6 : place.stop - 6]

    @property
    def memory(self) -> dict[str, Tensor]:
        """What models carry from step to step, each ``[..., size]``. It has no part in the covariance."""
        return {name[len(MEMORY) :]: value for name, value in self._fields.items() if name.startswith(MEMORY)}

    def with_memory(self, name: str, value: Tensor) -> "Belief":
        """Set a model's memory ``[..., size]``, such as a recurrent network's first hidden state."""
        value = check_real("value", widened(value, self.joint_covariance), None)
        check_alike("value", value, "the belief", self.joint_covariance)
        made = self._replace(**{MEMORY + name: value})
        _ = made.batch_shape
        return made

    def _event_dims(self, name: str) -> int:
        return 1 if name.startswith(MEMORY) else self._EVENT_DIMS[name]

    def with_state(self, name: str, mean: Tensor, covariance: Tensor) -> "Belief":
        """Add a state ``[..., size]``, with covariance ``[..., size, size]``, independent of the rest."""
        if name in self.states:
            raise ValueError(f"the belief already has a state {name!r}")
        mean, covariance = widened(mean, self.joint_covariance), widened(covariance, self.joint_covariance)
        size = check_real("mean", mean, None).shape[-1]
        for label, value in (
            ("mean", mean),
            ("covariance", check_real("covariance", covariance, size, size)),
        ):
            check_alike(label, value, "the belief", self.joint_covariance)
        before = self._fields.get("first_variance", self._extras)
        grown = self._with(
            self._pose,
            block_diagonal([self.joint_covariance, covariance]),
            extras=join([self._extras, mean], -1, 1),
            first_variance=join([before, diagonal(covariance)], -1, 1),
        )
        grown._static = (*(self._static or ()), (name, size))
        return grown

    @full_precision
    def corrected(self, correction: Tensor, covariance: Tensor) -> "Belief":
        """Apply a Kalman correction ``[..., n]`` with its joint covariance, and carry that to the new pose."""
        return corrected_in(SCREW, self, correction, covariance)

    @property
    def _pose(self) -> Tensor:
        return unwrap(self._fields["pose"])

    @property
    def _extras(self) -> Tensor:
        return self._fields["extras"] if self._static else self.joint_covariance.new_zeros(0)

    def _with(self, pose: Tensor, covariance: Tensor, **more: Tensor | None) -> "Belief":
        fields = {
            **self._fields,
            "pose": pose,
            "covariance": covariance,
            "diagnostics": None,
            **dict.fromkeys(("had_increments", "had_process_std", "hypotheses", "lineages")),
        }
        return Belief._build(fields | {k: v for k, v in more.items() if v is not None}, self._static)

    @property
    def twin(self) -> "Belief | None":
        """A second hypothesis that ``Reacquire`` is carrying, if any; equal to this one where there is none."""
        return self._fields.get("twin")

    def _require_size(self, name: str, size: int) -> None:
        if name in self.states and self.state(name).shape[-1] != size:
            raise ValueError(f"the belief's state {name!r} must have size {size}")

    def _ensure_state(self, name: str, std: Tensor) -> "Belief":
        """With a state that starts at zero, unless it is there already."""
        self._require_size(name, std.shape[-1])
        if name in self.states:
            return self
        std = std.to(self.joint_covariance)
        return self.with_state(name, std.new_zeros(std.shape[-1]), std.square().diag_embed())

    def _alone(self) -> "Belief":
        return self._replace(twin=None) if "twin" in self._fields else self

    def _error_to(self, other: "Belief") -> Tensor:
        """The correction ``[..., n]`` that leads to another belief's mean."""
        return join([se3.local(self._pose, other._pose), other._extras - self._extras], -1, 1)

    def _validate(self, name: str) -> None:
        require_pose(f"{name}.pose", self._pose)
        require_finite(f"{name}.state", self._extras, 1)
        require_positive(f"{name}.covariance", self.joint_covariance)
        for key, value in self.memory.items():
            require_finite(f"{name}.memory[{key!r}]", value, 1)


def pose_of(belief: Belief) -> Tensor:
    """The seven numbers ``[..., 7]``."""
    return belief._pose


def state_means(belief: Belief) -> dict[str, Tensor]:
    return {name: belief.state(name) for name in belief.states}


def pad_identity(matrix: Tensor, size: int, start: int = 0) -> Tensor:
    """Set a square block into the identity."""
    after = size - start - matrix.shape[-1]
    return block_diagonal([eye(start, matrix), matrix, eye(after, matrix)]) if start or after else matrix


def transform_pose_block(transform: Tensor, covariance: Tensor) -> Tensor:
    return sandwich(pad_identity(transform, covariance.shape[-1]), covariance)


def corrected_in(chart: Chart, belief: Belief, correction: Tensor, covariance: Tensor) -> Belief:
    pose, slope = chart.moved(se3.normalize(belief._pose), correction[..., :6])
    extras = belief._extras + correction[..., 6:] if belief._static else None
    return belief._with(pose, transform_pose_block(slope, covariance), extras=extras)


def check_belief(name: str, belief: object) -> None:
    if not isinstance(belief, Belief):
        raise TypeError(f"{name} must be a torch6d.Belief, got {type(belief).__name__}")
    if belief.joint_covariance.dtype in HALVES:  # only .to() makes such a belief
        check_real(name, belief.joint_covariance)


class Diagnostics(Bundle):
    """What an update saw. Further tensors, led by the same batch dimensions, become attributes too.

    Args:
        log_likelihood: ``[...]``, of the innovations; 0 without a measurement.
        nis: ``[...]``, the normalised innovation squared. The built-in layers add its ``dof``.
    """

    def __init__(self, log_likelihood: Tensor, nis: Tensor, **more: Any) -> None:
        self._fill(log_likelihood.ndim, {"log_likelihood": log_likelihood, "nis": nis, **more})

    def __getitem__(self, index: Any) -> Any:
        return self._fields[index] if isinstance(index, str) else super().__getitem__(index)


def as_diagnostics(found: Any) -> Diagnostics:
    """A user's layer may report in a mapping, a named tuple or a plain object."""
    if isinstance(found, Diagnostics):
        return found
    if not isinstance(found, Mapping):
        found = found._asdict() if hasattr(found, "_asdict") else getattr(found, "__dict__", {})
    if not {"log_likelihood", "nis"} <= found.keys():
        raise TypeError("an update layer must return diagnostics that hold log_likelihood and nis")
    return Diagnostics(**{name: value for name, value in found.items() if isinstance(value, Tensor)})


class Track(Belief):
    """The belief after each step, with time as the last batch dimension. ``track[..., -1]`` can be a prior."""

    @classmethod
    def _of(cls, beliefs: Belief, diagnostics: Diagnostics) -> "Track":
        return cls._build({**beliefs._fields, "diagnostics": diagnostics}, beliefs._static)

    @property
    def diagnostics(self) -> Diagnostics:
        return self._fields["diagnostics"]

    @property
    def log_likelihood(self) -> Tensor:
        """``[..., T]``, of each step's innovations."""
        return self.diagnostics.log_likelihood

    @property
    def nis(self) -> Tensor:
        """``[..., T]``, the normalised innovation squared."""
        return self.diagnostics.nis


def as_track(beliefs: Belief, diagnostics: Diagnostics) -> Track:
    return Track._of(beliefs, diagnostics)


def as_belief(track: Belief) -> Belief:
    """Without what only a track holds, in memory of its own."""
    return track._with(track._pose.clone(), track.joint_covariance.clone())
