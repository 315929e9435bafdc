"""The time loop."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torch6d._checks import (
    callers_level,
    check_choice,
    check_count,
    check_positive,
    checking_values,
    first_index,
    holds_anywhere,
    is_transformed,
    unchecked,
    warn_if_coarse,
)
from torch6d._linalg import full_precision
from torch6d._options import Configurable
from torch6d.filters._backends._execute import is_intercepted, plain_torch
from torch6d.filters._backends._fused import (
    Call,
    Unfused,
    plan_filter,
    plan_smoother,
    run_filter,
    run_smoother,
)
from torch6d.filters._backends._online import quick_step
from torch6d.filters._backends._reference import run_reference, smooth_reference, step
from torch6d.filters._belief import Belief, Diagnostics, Track, check_belief
from torch6d.filters._breakdown import blame, is_broken
from torch6d.filters._chains import flatten_layers
from torch6d.filters._core._kernel import BROKEN
from torch6d.filters._increment import Increments, read_control
from torch6d.filters._inputs import Inputs, with_time
from torch6d.filters._layers import Prediction, augmented, check_values, is_absent
from torch6d.filters._measurement import named_parts
from torch6d.filters._process_std import ProcessStd, read_process_std
from torch6d.filters._reflections._follow import smooth_lineages
from torch6d.filters._reflections._problem import has_reflections, pose_problem
from torch6d.filters._reflections._search import search
from torch6d.filters._sensors import ErrorStateUpdate, SensorUpdate
from torch6d.filters._solver._solution import Solution, solve

_told: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


class BackendChoice(NamedTuple):
    backend: str
    reason: str


class Tracker(Configurable):
    """Runs a prediction layer and an update layer over time. Every step predicts, then updates.

    Args:
        predict: ``predict(belief, increment, dt=dt) -> Belief``.
        update: ``update(belief, measurement) -> (Belief, diagnostics)``.
        backend: ``"reference"`` (plain PyTorch), ``"fused"`` (one compiled kernel; an error if the call
            does not fit it), ``"compiled"`` (the reference step through ``torch.compile``) or ``"auto"``, which
            is fused where that fits, and else reference, with one warning. ``choose_backend`` says which runs, and why.

    Example:
        >>> import torch, torch6d as t6
        >>> poses = t6.lie.exp(torch.zeros(4, 10, 6, dtype=torch.float64))
        >>> covariance = torch.eye(6, dtype=torch.float64)
        >>> tracker = t6.Tracker(t6.Odometry([0.1] * 6), t6.ErrorStateUpdate())
        >>> tracker(t6.Belief(poses[:, 0], covariance), t6.PoseMeasurement(poses, covariance), poses).position.shape
        torch.Size([4, 10, 3])
    """

    _OPTIONS: ClassVar = {
        "backend": partial(check_choice, choices=("auto", "reference", "fused", "compiled"))
    }

    def __init__(self, predict: nn.Module, update: nn.Module, backend: str = "auto") -> None:
        super().__init__()
        self.predict, self.update, self.backend = predict, update, backend

    @full_precision
    def forward(
        self,
        prior: Belief,
        measurements: Any,
        increments: Increments = None,
        *,
        dt: Tensor | float | None = None,
        active: Tensor | None = None,
        process_std: ProcessStd = None,
    ) -> Track:
        """Track a batch.

        Args:
            prior: ``[...]``, the state one step before the first measurement.
            measurements: ``[..., T]``, what the update layer takes: one measurement or a list; None is absent.
            increments: ``pypose.SE3`` ``[..., T]``, the motion into each step, for ``Odometry``; or a
                ``Measurement`` for a ``MotionPrediction``.
            dt: ``[..., T]`` (s), the time into each step, for layers that need it.
            active: ``[..., T]``, false for the padding of shorter tracks, where the belief stands still.
            process_std: ``[..., T, n]``, in place of the prediction layer's own ``std``, and in its units. For a
                chain: all its layers' columns side by side, those of the layer that moves the pose, or a list with
                a tensor or None for each layer.
        """
        track = self._run(self._read(prior, measurements, increments, dt, active, process_std))
        # The smoother could not tell that these were left out, and would give a wrong answer.
        mark = track.joint_covariance.new_ones((), dtype=torch.bool)
        return track._replace(
            had_increments=None if increments is None else mark,
            had_process_std=None if process_std is None else mark,
        )

    def _runs_as_built(self) -> bool:
        return type(self).forward is Tracker.forward and "forward" not in vars(self)

    def step(
        self,
        belief: Belief,
        measurement: Any,
        increment: Increments = None,
        *,
        dt: Tensor | float | None = None,
        process_std: ProcessStd = None,
    ) -> tuple[Belief, Diagnostics]:
        """One prediction and update, for online use. No argument has a time dimension.

        On the CPU, without gradients or ``process_std``, it is planned once for each form of its arguments.
        """
        is_plain = process_std is None and not torch.compiler.is_compiling()
        if is_plain and (quick := quick_step(self, belief, measurement, increment, dt)):
            return quick
        # A track has no room for a twin, and takes its length from its inputs.
        is_timeless = is_absent(measurement) and increment is None and not isinstance(dt, Tensor)
        is_search = has_reflections(self.update)
        check_belief("belief", belief)
        if not is_search and (getattr(self.update, "carry_twin", False) or is_timeless):
            belief = self._with_memories(belief)
            return step(self.predict, self.update, belief, measurement, increment, dt, process_std)
        stds = [None if std is None else std[..., None, :] for std in self._stds(process_std, belief)] or None
        named_parts("measurement", measurement)
        motion = read_control("increment", increment, belief.joint_covariance)
        interval = dt[..., None] if isinstance(dt, Tensor) else dt
        given = with_time(measurement), with_time(motion)
        if is_search:
            interval = belief.joint_covariance.new_full([1], float(dt or 0)) if is_timeless else interval
            track, hypotheses = self._search(self._read(belief, *given, interval, None, stds))
        else:
            track, hypotheses = self(belief, *given, dt=interval, process_std=stds), None
        last = track[..., 0]
        return last._with(last._pose, last.joint_covariance)._replace(hypotheses=hypotheses), last.diagnostics

    @full_precision
    def diagnose(
        self,
        prior: Belief,
        measurements: Any,
        increments: Increments = None,
        *,
        dt: Tensor | float | None = None,
        active: Tensor | None = None,
        process_std: ProcessStd = None,
    ) -> Diagnostics:
        """Only the diagnostics of a call. With many extra states, that can save most of its memory."""
        return self._run(
            self._read(prior, measurements, increments, dt, active, process_std), keep_beliefs=False
        ).diagnostics

    @full_precision
    def smooth(
        self,
        track: Track,
        increments: Increments = None,
        *,
        dt: Tensor | float | None = None,
        active: Tensor | None = None,
        process_std: ProcessStd = None,
    ) -> Track:
        """The Rauch-Tung-Striebel smoother, for a track and the motion inputs that made it.

        It works for any prediction layer, and does not smooth across a restart.
        """
        if not isinstance(track, Track) or not track.batch_shape:
            raise TypeError("track must be a tracker's result, with its time dimension")
        if increments is None and "had_increments" in track._fields:
            raise ValueError("this track was made with increments; give the smoother the same ones")
        if process_std is None and "had_process_std" in track._fields:
            raise ValueError("this track was made with process_std; give the smoother the same")
        if track.batch_shape[-1] == 0:
            return track
        inputs = Inputs.read(
            track[..., 0], track.diagnostics, increments, dt, active, self._stds(process_std, track)
        )
        if checking_values():
            self._validate(inputs)
        if has_reflections(self.update):
            return _finite(self._smooth_search(track, inputs), inputs)
        restarted = track.diagnostics._fields.get("restarted")
        if call := self._choose(lambda: plan_smoother(self.predict, track, inputs, restarted))[1]:
            smoothed, faults = run_smoother(track, call)
            _report_breakdown(faults == BROKEN, inputs)
            return smoothed
        with unchecked(), plain_torch():
            smoothed = smooth_reference(self.predict, track, inputs, restarted)
        return _finite(smoothed, inputs)

    @full_precision
    def solve(
        self,
        prior: Belief,
        measurements: Any,
        increments: Increments = None,
        *,
        dt: Tensor | float | None = None,
        active: Tensor | None = None,
        process_std: ProcessStd = None,
        unknowns: Mapping[str, Tensor | Sequence[float] | float] | None = None,
        noise_levels: Mapping[str, float] | None = None,
        start: Belief | None = None,
        max_iterations: int = 50,
        tolerance: float = 1e-2,
    ) -> Solution:
        """The most probable whole track, with marginal covariances, for the arguments of a call.

        It minimises the squared errors of the prior, the motion and the measurements, under each layer's ``loss``
        and ``gate``. It is differentiable at the optimum, and warns of a track that has not converged, or that can
        move in a direction that nothing measures. docs/solving.md has examples.

        Args:
            unknowns: parameters, buffers or other tensors of the layers to estimate too, by dotted names as in
                ``state_dict``. Each gets a Gaussian prior about its present value, with these standard deviations;
                0 holds an entry. All tracks share them, and the tracker keeps its own values.
            noise_levels: likewise, standard deviations or factors on them, which are chosen by their evidence. Each
                gets a log-normal prior about its present value, whose logarithm has this standard deviation.
            start: beliefs ``[..., T]`` to start from; by default the filter's.
            max_iterations: the most steps that are tried.
            tolerance: the decrease of χ² below which a step is the last; 0.01 is a step of a tenth of a standard
                deviation. With gradients it goes on as far as rounding allows.
        """
        if has_reflections(self.update):
            raise ValueError(
                "solve cannot search among the labels of reflections; use smooth, or leave them out"
            )
        if is_transformed() or torch.compiler.is_compiling():
            raise RuntimeError(
                "solve iterates on values, so torch.func, forward mode and compilers cannot follow it"
            )
        if start is not None:
            check_belief("start", start)
        limits = check_count("max_iterations", max_iterations), check_positive("tolerance", tolerance)
        given = prior, measurements, increments, dt, active, process_std
        inputs = self._read(*given)
        if inputs.shape.numel() == 0:
            raise ValueError(f"solve needs at least one track and one step, got shape {list(inputs.shape)}")
        found = solve(
            self,
            lambda own: own._read(*given),
            self._run(inputs),
            start,
            unknowns or {},
            noise_levels or {},
            *limits,
        )
        return cast(Solution, _finite(found, inputs))

    def forecast(
        self,
        belief: Belief,
        increments: Increments = None,
        *,
        dt: Tensor | float | None = None,
        process_std: ProcessStd = None,
    ) -> Belief:
        """Predict ahead with no measurements: beliefs ``[..., T]``, for inputs of which one has a time dimension."""
        check_belief("belief", belief)
        has_time = any([std is not None and std.ndim > 1 for std in self._stds(process_std, belief)])  # noqa: C419
        if increments is None and not has_time and not (isinstance(dt, Tensor) and dt.ndim):
            raise ValueError(
                "forecast needs increments or dt with a time dimension; for one step, call the prediction layer"
            )
        tracker = Tracker(self.predict, ErrorStateUpdate(), self.backend)
        track = tracker(self._with_memories(belief), None, increments, dt=dt, process_std=process_std)
        return track._with(track._pose, track.joint_covariance)

    def choose_backend(
        self,
        prior: Belief,
        measurements: Any,
        increments: Increments = None,
        *,
        dt: Tensor | float | None = None,
        active: Tensor | None = None,
        process_std: ProcessStd = None,
    ) -> BackendChoice:
        """Which back end a call with these arguments takes, and why."""
        inputs = self._read(prior, measurements, increments, dt, active, process_std)
        if has_reflections(self.update):
            obstacle = pose_problem(self.predict, self.update, inputs, self.backend).obstacle
            return BackendChoice(
                "reference" if obstacle else "fused", obstacle or "a kernel updates the hypotheses"
            )
        return self._choose(lambda: plan_filter(self.predict, self.update, inputs), warn=False)[0]

    @full_precision
    def _search(self, inputs: Inputs) -> tuple[Track, Any]:
        if checking_values():
            check_values(self.update, inputs.measurements, "measurements")
            self._validate(inputs)
        with unchecked():
            track, hypotheses = search(pose_problem(self.predict, self.update, inputs, self.backend))
        return _finite(_cast(track, inputs), inputs), hypotheses

    def _smooth_search(self, track: Track, inputs: Inputs) -> Track:
        lineages = track._fields.get("lineages")
        steps = None if lineages is None else lineages._fields["step"]
        if steps is None or (steps != torch.arange(inputs.shape[-1], device=steps.device)).any():
            raise ValueError(
                "with reflections the smoother needs a track of this tracker, from its first step on"
            )
        assert lineages is not None
        priors = lineages.priors._map(lambda value, dims: value.movedim(-1 - dims, 0))
        with unchecked():
            shape = torch.Size([len(priors), *inputs.shape])
            given = replace(inputs, prior=priors, measurements=lineages.measurements, shape=shape)
            smoothed = smooth_lineages(pose_problem(self.predict, self.update, given, self.backend), lineages)
        beliefs = track._with(
            smoothed._pose, smoothed.joint_covariance, extras=smoothed._fields.get("extras")
        )
        return _cast(Track._of(beliefs, track.diagnostics), inputs)

    def _choose(self, plan: Callable[[], Call], *, warn: bool = True) -> tuple[BackendChoice, Call | None]:
        if self.backend in ("reference", "compiled"):
            return BackendChoice(self.backend, "it was asked for"), None
        try:
            return BackendChoice("fused", "a kernel holds these layers"), plan()
        except Unfused as obstacle:
            reason, *layers = obstacle.args
            if self.backend == "fused":
                raise ValueError(f"backend='fused' cannot run this call: {reason}") from None
            if warn and not torch.compiler.is_compiling() and not is_intercepted():
                _warn_once(layers[0] if layers else self.predict, reason)
            return BackendChoice("reference", reason), None

    def _validate(self, inputs: Inputs) -> None:
        inputs.validate()
        for layer in flatten_layers(self.predict):
            if isinstance(layer, Prediction):
                layer._check_control(inputs.increments, "increments")

    def _stds(self, process_std: ProcessStd, belief: Belief) -> list[Tensor | None]:
        """One for each prediction layer, or none at all."""
        if process_std is None:
            return []
        return read_process_std(flatten_layers(self.predict), process_std, belief.joint_covariance)

    def _with_memories(self, belief: Belief) -> Belief:
        """A motion model may read a sensor's memory, even where that sensor does not run."""
        for layer in self.modules():
            if isinstance(layer, SensorUpdate):
                belief = layer._with_memories(belief)
        return belief

    def _read(
        self,
        prior: Belief,
        measurements: Any,
        increments: Any,
        dt: Any,
        active: Any,
        process_std: ProcessStd = None,
    ) -> Inputs:
        check_belief("prior", prior)
        prior = augmented(self.update, augmented(self.predict, prior))
        return Inputs.read(prior, measurements, increments, dt, active, self._stds(process_std, prior))

    def _run(self, inputs: Inputs, *, keep_beliefs: bool = True) -> Track:
        if inputs.shape[-1] == 0:
            none = inputs.prior.covariance.new_zeros(inputs.shape)
            return Track._of(inputs.prior[..., None]._expand(inputs.shape), Diagnostics(none, none, dof=none))
        if has_reflections(self.update):
            return self._search(inputs)[0]
        if checking_values():
            check_values(self.update, inputs.measurements, "measurements")
        call = self._choose(lambda: plan_filter(self.predict, self.update, inputs))[1]
        if call is None:
            if checking_values():
                self._validate(inputs)
            with unchecked(), plain_torch():
                track = run_reference(self.predict, self.update, inputs, compiled=self.backend == "compiled")
            return _finite(track, inputs, self)

        if checking_values():  # the kernel checks the rest as it reads it
            inputs.validate_small(prior=not call.plan.recipe.is_pose_only)
        with unchecked() if "missed" in call.plan.tensors else nullcontext():
            track, faults = run_filter(self.update, inputs, call, keep_beliefs=keep_beliefs)
        if checking_values() and faults.any():
            self._validate(inputs)  # the kernel knows only that something is wrong; this names it
            _report_breakdown(faults == BROKEN, inputs, self, track)
            warn_if_coarse("the track", track._pose)
        return track


def read_inputs(tracker: Tracker, prior: Belief, measurements: Any, increments: Any, dt: Any) -> Inputs:
    """A call's arguments as the back ends and the solver take them."""
    return tracker._read(prior, measurements, increments, dt, None)


def _warn_once(layer: Any, reason: str) -> None:
    """For each layer and reason, whatever the warning filters are."""
    if reason not in (told := _told.setdefault(layer, set())):
        told.add(reason)
        warnings.warn(
            f"the tracker leaves its kernel for the reference back end, which is many times slower: {reason}. "
            "Pass backend='reference' if you mean that",
            RuntimeWarning,
            stacklevel=callers_level(),
        )


def _cast(track: Track, inputs: Inputs) -> Track:
    dtype = inputs.prior.joint_covariance.dtype
    return track if dtype == torch.float64 else track.to(dtype)


def _finite(track: Track, inputs: Inputs, tracker: Tracker | None = None) -> Track:
    if checking_values():
        _report_breakdown(is_broken(track).any(-1), inputs, tracker, track)
    return track


def _report_breakdown(
    faults: Tensor, inputs: Inputs, tracker: Tracker | None = None, track: Any = None
) -> None:
    """With the tracker and its filtered track, the error names the layer."""
    if checking_values() and holds_anywhere(faults):
        inputs.validate_own_fields()
        where = "" if tracker is None else blame(tracker, inputs, track)
        raise FloatingPointError(
            f"track{first_index(faults)} turned non-finite{where} from inputs that passed their checks: look at the "
            "layers' parameters and your models' standard deviations, or use float64 if its covariances span many "
            "orders of magnitude"
        )
