"""The time loop."""

from typing import Any

import torch
from torch import Tensor, nn

from torch6d._checks import check_choice, checking_values, unchecked, warn_if_coarse
from torch6d._linalg import diagonal, eye, full_precision
from torch6d.filters._backend import BackendChoice, choose, choose_for_smoother, fits_pose_kernel, has_hooks
from torch6d.filters._belief import Belief, Diagnostics, Track, check_belief
from torch6d.filters._chains import UpdateChain
from torch6d.filters._channel_update import ChannelUpdate
from torch6d.filters._direct_update import DirectUpdate
from torch6d.filters._fused import METHODS, iteration_limits, run_fused
from torch6d.filters._fused_joint import run_joint, smooth_joint
from torch6d.filters._increment import Increment, Increments
from torch6d.filters._inputs import Inputs, map_parts
from torch6d.filters._measurement import PoseMeasurement, named_parts
from torch6d.filters._motion import Odometry
from torch6d.filters._online import plain_torch, quick_step
from torch6d.filters._pose_updates import ErrorStateUpdate
from torch6d.filters._prediction import augmented
from torch6d.filters._reacquire import Reacquire
from torch6d.filters._reference import run_reference, step
from torch6d.filters._smoother import smooth_reference
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip, wrap
from torch6d.radio._iq import check_iq


class Tracker(nn.Module):
    """Runs a prediction layer and an update layer over time. Every step predicts, then updates.

    Args:
        predict: ``predict(belief, increment, dt=dt) -> Belief``.
        update: ``update(belief, measurement) -> (Belief, diagnostics)``.
        backend: ``"reference"`` (plain PyTorch), ``"fused"`` (one compiled CPU kernel; an error if the call
            does not fit it), ``"compiled"`` (the reference step through ``torch.compile``) or ``"auto"``, which
            is fused where that fits, and else reference. ``choose_backend`` says which runs, and why.

    Example:
        >>> import torch, torch6d as t6
        >>> poses = t6.lie.exp(torch.zeros(4, 10, 6, dtype=torch.float64))
        >>> covariance = torch.eye(6, dtype=torch.float64)
        >>> tracker = t6.Tracker(t6.Odometry([0.1] * 6), t6.ErrorStateUpdate())
        >>> tracker(t6.Belief(poses[:, 0], covariance), t6.PoseMeasurement(poses, covariance), poses).position.shape
        torch.Size([4, 10, 3])
    """

    def __init__(self, predict: nn.Module, update: nn.Module, backend: str = "auto") -> None:
        super().__init__()
        check_choice("backend", backend, ("auto", "reference", "fused", "compiled"))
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
    ) -> Track:
        """Track a batch.

        Args:
            prior: ``[...]``, the state one step before the first measurement.
            measurements: ``[..., T]``, what the update layer takes: one measurement or a list.
            increments: ``pypose.SE3`` ``[..., T]``, the motion into each step, for ``Odometry``.
            dt: ``[..., T]`` (s), the time into each step, for layers that need it.
            active: ``[..., T]``, false for the padding of shorter tracks, where the belief stands still.
        """
        if dt is None and active is None and type(measurements) is PoseMeasurement:
            steps = tuple(strip(measurements._fields["pose"]).shape[-2:-1])
            if steps and (quick := self._quick(prior, measurements, increments, steps)):
                return Track._of(*quick)
        return self._run(self._read(prior, measurements, increments, dt, active))

    def _quick(
        self, belief: Any, measurement: Any, increment: Any, steps: tuple[int, ...]
    ) -> tuple[Belief, Diagnostics] | None:
        predict, update = self.predict, self.update
        if (
            self.backend not in ("auto", "fused")
            or type(predict) is not Odometry
            or type(update) not in METHODS
        ):
            return None
        if measurement is None or not isinstance(belief, Belief) or has_hooks([predict, update]):
            return None
        limits = iteration_limits(update, belief.joint_covariance.dtype)
        return quick_step(belief, predict.noise, increment, measurement, METHODS[type(update)], limits, steps)

    def step(
        self,
        belief: Belief,
        measurement: Any,
        increment: Increments = None,
        *,
        dt: Tensor | float | None = None,
    ) -> tuple[Belief, Diagnostics]:
        """One prediction and update, for online use. No argument has a time dimension."""
        if dt is None and (quick := self._quick(belief, measurement, increment, ())):
            return quick
        if getattr(self.update, "carry_twin", False):  # a track has no room for the twin
            return step(self.predict, self.update, belief, measurement, increment, dt)
        check_belief("belief", belief)
        named_parts("measurement", measurement)
        motion = Increment._read("increment", increment, belief.joint_covariance)
        interval = dt[..., None] if isinstance(dt, Tensor) else dt
        last = self(
            belief,
            map_parts(lambda part: part[..., None], measurement),
            motion and motion[..., None],
            dt=interval,
        )[..., 0]
        return last._with(last._pose, last.joint_covariance), last.diagnostics

    @full_precision
    def diagnose(
        self,
        prior: Belief,
        measurements: Any,
        increments: Increments = None,
        *,
        dt: Tensor | float | None = None,
        active: Tensor | None = None,
    ) -> Diagnostics:
        """Only the diagnostics of a call. With many extra states, that can save most of its memory."""
        return self._run(
            self._read(prior, measurements, increments, dt, active), keep_beliefs=False
        ).diagnostics

    @full_precision
    def smooth(
        self,
        track: Track,
        increments: Increments = None,
        *,
        dt: Tensor | float | None = None,
        active: Tensor | None = None,
    ) -> Track:
        """The Rauch-Tung-Striebel smoother, for a track and the motion inputs that made it.

        It works for any prediction layer, and does not smooth across a restart.
        """
        if not isinstance(track, Track) or not track.batch_shape:
            raise TypeError("track must be a tracker's result, with its time dimension")
        if track.batch_shape[-1] == 0:
            return track
        inputs = Inputs.read(track[..., 0], track.diagnostics, increments, dt, active)
        if checking_values():
            inputs.validate()
        restarted = track.diagnostics._fields.get("restarted")
        with unchecked(), plain_torch():
            if choose_for_smoother(self.backend, self.predict, track, inputs).backend == "fused":
                smoothed = smooth_joint(self.predict, track, inputs, restarted)
            else:
                smoothed = smooth_reference(
                    self.predict, track, inputs.increments, inputs.dt, inputs.active, restarted
                )
        return _finite(smoothed)

    def forecast(
        self, belief: Belief, increments: Increments = None, *, dt: Tensor | float | None = None
    ) -> Belief:
        """Predict ahead with no measurements: beliefs ``[..., T]`` for ``increments`` or ``dt`` ``[..., T]``."""
        if increments is None and not (isinstance(dt, Tensor) and dt.ndim):
            raise ValueError(
                "forecast needs increments or dt with a time dimension; for one step, call the prediction layer"
            )
        check_belief("belief", belief)
        like = belief.covariance
        nothing = PoseMeasurement(
            wrap(se3.identity(like)),
            eye(6, like),
            valid=torch.zeros((), dtype=torch.bool, device=like.device),
        )
        track = Tracker(self.predict, ErrorStateUpdate(), self.backend)(belief, nothing, increments, dt=dt)
        return track._with(track._pose, track.joint_covariance)

    def choose_backend(
        self,
        prior: Belief,
        measurements: Any,
        increments: Increments = None,
        *,
        dt: Tensor | float | None = None,
        active: Tensor | None = None,
    ) -> BackendChoice:
        """Which path a call with these arguments takes, and why."""
        return choose(
            self.backend, self.predict, self.update, self._read(prior, measurements, increments, dt, active)
        )

    def _read(self, prior: Belief, *arguments: Any) -> Inputs:
        check_belief("prior", prior)
        return Inputs.read(augmented(self.update, augmented(self.predict, prior)), *arguments)

    def _run(self, inputs: Inputs, *, keep_beliefs: bool = True) -> Track:
        if inputs.shape[-1] == 0:
            none = inputs.prior.covariance.new_zeros(inputs.shape)
            return Track._of(inputs.prior[..., None]._expand(inputs.shape), Diagnostics(none, none, dof=none))
        is_fused = choose(self.backend, self.predict, self.update, inputs).backend == "fused"
        if is_fused and fits_pose_kernel(self.predict, self.update, inputs):
            track, faults = run_fused(self.predict, self.update, inputs)  # type: ignore[arg-type]
            if checking_values() and faults.any():
                inputs.validate()  # the kernel knows only that something is wrong; this names it
                _report_breakdown(faults)
            if checking_values():
                warn_if_coarse("the track", track._pose[..., :: max(1, inputs.shape[-1] - 1), :])
            return track

        if checking_values():
            inputs.validate()
            _check_links(self.update, inputs.measurements, "measurements")
        with unchecked(), plain_torch():
            if is_fused:
                track = run_joint(self.predict, self.update, inputs, keep_beliefs=keep_beliefs)
            else:
                track = run_reference(self.predict, self.update, inputs, compiled=self.backend == "compiled")
        return _finite(track)


def _check_links(update: nn.Module, measurement: Any, name: str) -> None:
    """Check anchor and panel indices once, since the loop runs unchecked."""
    if isinstance(update, UpdateChain) and isinstance(measurement, list | tuple):
        for index, (layer, part) in enumerate(zip(update, measurement, strict=False)):
            _check_links(layer, part, f"{name}[{index}]")
    elif isinstance(update, Reacquire):
        _check_links(update.update, measurement, name)
    elif isinstance(update, ChannelUpdate):
        update.layout.check(name, measurement)
    elif isinstance(update, DirectUpdate):
        check_iq(name, update.scene, measurement, values=True)


def _finite(track: Track) -> Track:
    if checking_values() and not track.covariance.is_meta:
        _report_breakdown(~(track._pose.sum((-2, -1)) + diagonal(track.covariance).sum((-2, -1))).isfinite())
    return track


def _report_breakdown(faults: Tensor) -> None:
    if faults.any():
        index = faults.nonzero()[0].tolist()
        raise FloatingPointError(
            f"track{index if index else ''} turned non-finite from inputs that passed their checks: look at the "
            "layers' parameters, or use float64 if its covariances span many orders of magnitude"
        )
