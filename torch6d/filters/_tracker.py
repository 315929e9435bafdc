"""The time loop, and the choice of path."""

from typing import Any, NamedTuple

import pypose as pp
import torch
from torch import Tensor, nn

from torch6d._checks import check_choice, checking_values, unchecked
from torch6d._linalg import diagonal, full_precision
from torch6d.filters._belief import Belief, Track
from torch6d.filters._fused import METHODS, run_fused
from torch6d.filters._inputs import Inputs
from torch6d.filters._measurement import PoseMeasurement, named_parts
from torch6d.filters._odometry import Odometry
from torch6d.filters._reference import run_reference


class BackendChoice(NamedTuple):
    backend: str
    reason: str


class Tracker(nn.Module):
    """Runs a prediction layer and an update layer over time. Every step predicts, then updates.

    Args:
        predict: ``predict(belief, increment, dt=dt) -> Belief``.
        update: ``update(belief, measurement) -> (Belief, diagnostics)``.
        backend: ``"reference"`` (plain PyTorch), ``"fused"`` (one compiled CPU kernel; an error if the call
            does not fit it) or ``"auto"``. ``choose_backend`` says which runs, and why.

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
        check_choice("backend", backend, ("auto", "reference", "fused"))
        self.predict, self.update, self.backend = predict, update, backend

    @full_precision
    def forward(
        self,
        prior: Belief,
        measurements: Any,
        increments: pp.LieTensor | None = None,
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
        inputs = Inputs.read(prior, measurements, increments, dt, active)
        if inputs.shape[-1] == 0:
            raise ValueError("measurements hold no time steps")
        if self._choose(inputs).backend == "fused":
            track, faults = run_fused(self.predict, self.update, inputs)  # type: ignore[arg-type]
            if checking_values() and faults.any():
                inputs.validate()  # the kernel knows only that something is wrong; this names it
                _report_breakdown(faults)
            return track

        if checking_values():
            inputs.validate()
        with unchecked():
            track = run_reference(self.predict, self.update, inputs)
        if checking_values() and not prior.covariance.is_meta:
            _report_breakdown(
                ~(track._pose.sum((-2, -1)) + diagonal(track.covariance).sum((-2, -1))).isfinite()
            )
        return track

    def choose_backend(
        self,
        prior: Belief,
        measurements: Any,
        increments: pp.LieTensor | None = None,
        *,
        dt: Tensor | float | None = None,
        active: Tensor | None = None,
    ) -> BackendChoice:
        """Which path a call with these arguments takes, and why."""
        return self._choose(Inputs.read(prior, measurements, increments, dt, active))

    def _choose(self, inputs: Inputs) -> BackendChoice:
        if self.backend == "reference":
            return BackendChoice("reference", "it was asked for")
        obstacle = self._obstacle(inputs)
        if obstacle is None:
            return BackendChoice("fused", "these are built-in layers on the CPU")
        if self.backend == "fused":
            raise ValueError(f"backend='fused' cannot run this call: {obstacle}")
        return BackendChoice("reference", obstacle)

    def _obstacle(self, inputs: Inputs) -> str | None:
        layers = self.predict, self.update
        parts = named_parts("measurements", inputs.measurements).values()
        if type(layers[0]) is not Odometry or type(layers[1]) not in METHODS:
            return f"no kernel holds {type(layers[0]).__name__} with {type(layers[1]).__name__}"
        if not all(isinstance(part, PoseMeasurement) for part in parts):
            return "the measurements are not all PoseMeasurements"
        if any(layer._forward_hooks or layer._forward_pre_hooks for layer in layers):
            return "a layer has hooks, which the kernel would skip"
        if not inputs.prior.covariance.is_cpu:
            return "the inputs are not on the CPU"
        if torch._C._are_functorch_transforms_active():
            return "a torch.func transform is active"
        tensors = torch.utils._pytree.tree_leaves([inputs.prior, inputs.measurements, inputs.increments])
        tensors.append(self.predict.covariance)
        if torch.is_grad_enabled() and any(getattr(value, "requires_grad", False) for value in tensors):
            return "gradients are needed"
        return None


def _report_breakdown(faults: Tensor) -> None:
    if faults.any():
        index = faults.nonzero()[0].tolist()
        raise FloatingPointError(
            f"track{index if index else ''} turned non-finite from inputs that passed their checks: look at the "
            "layers' parameters, or use float64 if its covariances span many orders of magnitude"
        )
