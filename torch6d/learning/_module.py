"""The LightningModule that learns a tracker's noise."""

from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor

from torch6d._checks import check_choice, check_count, check_positive
from torch6d._evaluation import Errors
from torch6d.filters import ChannelUpdate, ErrorStateUpdate, FusionUpdate, Track, Tracker
from torch6d.filters._layers import augmented
from torch6d.io._checkpoint import NoiseModel
from torch6d.learning._data import Batch
from torch6d.learning._losses import geodesic_loss, innovation_nll, pose_nll
from torch6d.learning._schedule import FallingRate
from torch6d.learning._windows import windows
from torch6d.lie._boundary import unwrap
from torch6d.radio import ChannelMeasurement

# How many measurements' graphs are held at once, for windows of poses and of paths.
_POSES_AT_ONCE, _PATHS_AT_ONCE = 200_000, 40_000


class TrackingModule(lightning.LightningModule):
    """Learns a ``NoiseModel``, which is its ``model``, through the tracker.

    Args:
        motion: the prediction layer.
        process_std: the six standard deviations to start from.
        full: whether the process noise has correlations.
        planar: for constant velocity, keep to the level plane.
        clock: whether a clock is tracked, and its noise learned.
        calibration: the kind of measurement whose scale and floor are learned, if any.
        update: fusion iterates; the error-state update linearises once.
        loss: ``"innovation"`` needs no ground truth.
        window: steps that gradients flow back through; by default all.
        learning_rate: Adam's, on logarithms of standard deviations. It falls along a cosine, and never rises.
        full_calibration: whether the calibration has values for each axis, and correlations.
    """

    def __init__(
        self,
        motion: Literal["odometry", "constant_velocity"] = "odometry",
        process_std: tuple[float, float, float, float, float, float] = (0.2, 0.2, 0.2, 0.05, 0.05, 0.05),
        full: bool = False,
        planar: bool = False,
        clock: bool = False,
        calibration: Literal["pose", "channel"] | None = None,
        update: Literal["error_state", "fusion"] = "error_state",
        loss: Literal["pose_nll", "geodesic", "innovation"] = "pose_nll",
        window: int | None = None,
        learning_rate: float = 0.2,
        full_calibration: bool = False,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        check_choice("update", update, ("error_state", "fusion"))
        check_choice("loss", loss, ("pose_nll", "geodesic", "innovation"))
        self.model = NoiseModel(
            motion,
            process_std,
            full=full,
            planar=planar,
            clock=clock,
            calibration=calibration,
            full_calibration=full_calibration,
        )
        self.iterates, self.loss_name = update == "fusion", loss
        self.window = None if window is None else check_count("window", window)
        self.learning_rate = check_positive("learning_rate", learning_rate)
        self.history: list[dict[str, float]] = []

    def forward(self, batch: Batch) -> Track:
        """Track a batch. Override this to put a network of your own in front."""
        update: torch.nn.Module = FusionUpdate() if self.iterates else ErrorStateUpdate()
        if isinstance(batch["measurements"], ChannelMeasurement):
            ends = batch["anchor_poses"], batch.get("panel_poses")
            update = ChannelUpdate(*ends, loss="cauchy", max_iterations=3 if self.iterates else 1)
        increments = batch.get("increments")
        if self.model.settings["motion"] != "odometry":
            increments = None
        elif increments is None:
            raise ValueError("this data has no odometry; set the model's motion to constant_velocity")
        measurements = self.model.calibrate(batch["measurements"])
        return Tracker(self.model.predict, update)(
            batch["prior"], measurements, increments, dt=batch["dt"], active=batch.get("active")
        )

    def _scored_steps(self, batch: Batch, track: Track) -> Tensor:
        scored = torch.ones_like(track.log_likelihood, dtype=torch.bool) & batch.get("active", True)
        return scored if self.loss_name == "innovation" else scored & batch.get("has_truth", True)

    def loss(self, batch: Batch, track: Track) -> Tensor:
        where = self._scored_steps(batch, track)
        if self.loss_name == "innovation":
            return innovation_nll(track, where=where)
        if batch.get("truth") is None:
            raise ValueError(
                f"the loss {self.loss_name} needs ground truth; give some, or use the loss innovation"
            )
        return (pose_nll if self.loss_name == "pose_nll" else geodesic_loss)(
            track, batch["truth"], where=where
        )

    def _truncated_loss(self, batch: Batch, window: int) -> Tensor:
        """A loss with the right value and gradient, whose windows' graphs have been freed already."""
        with torch.no_grad():
            whole = self(batch)
            prior, total = (
                augmented(self.model.predict, batch["prior"]),
                self._scored_steps(batch, whole).sum(),
            )
        measurements, parameters = batch["measurements"], [p for p in self.parameters() if p.requires_grad]
        at_once = _POSES_AT_ONCE
        if isinstance(measurements, ChannelMeasurement):
            at_once = _PATHS_AT_ONCE // measurements.valid.shape[-2:].numel()
        loss = self.loss(batch, whole)
        for part in windows(batch, prior, whole, window, max(1, at_once // window)):
            track = self(part)
            share = self.loss(part, track) * self._scored_steps(part, track).sum() / total
            gradients = torch.autograd.grad(share, parameters, materialize_grads=True)
            loss = loss + sum(
                ((p - p.detach()) * g).sum() for p, g in zip(parameters, gradients, strict=True)
            )
        return loss

    def training_step(self, batch: Batch, _: int) -> Tensor:
        try:
            loss = self._truncated_loss(batch, self.window) if self.window else self.loss(batch, self(batch))
        except FloatingPointError:
            loss = torch.tensor(torch.nan, device=self.device)
        self._stop_unless(bool(loss.isfinite()), "the loss")
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        values = torch.cat([p.detach().flatten() for p in self.parameters()]).tolist()
        learned = torch.tensor(list(self.model.values().values()), dtype=torch.float64).log()
        self._stop_unless(
            bool(torch.tensor(values).isfinite().all() and (learned.abs() < 100).all()), "a learned value"
        )

    def _stop_unless(self, is_finite: bool, what: str) -> None:
        # All processes must agree, or the others would wait for this one for ever.
        if self.trainer.strategy.reduce_boolean_decision(not is_finite, all=False):
            raise FloatingPointError(
                f"{what} is not finite at step {self.global_step}, so training stops; the last checkpoint is "
                "untouched. Try a lower learning_rate, or other starting values"
            )

    def validation_step(self, batch: Batch, _: int) -> None:
        track = self(batch)
        found = {"loss": self.loss(batch, track), "nis": track.nis.sum() / track.diagnostics.dof.sum()}
        if batch.get("truth") is not None:
            errors = Errors.of_track(
                track, unwrap(batch["truth"]), planar=bool(self.model.settings["planar"])
            )
            position, rotation, nees = (
                value[errors.defined & batch.get("has_truth", True)].mean() for value in errors[:3]
            )
            found |= {"position_rmse_m": position.sqrt(), "rotation_rmse_rad": rotation.sqrt(), "nees": nees}
        row = {f"val/{name}": float(self.trainer.strategy.reduce(value)) for name, value in found.items()}
        self.history = [earlier for earlier in self.history if earlier["step"] < self.global_step]
        self.history.append({"step": self.global_step, **row, **self.model.values()})
        if self.trainer.sanity_checking:
            return
        self.log_dict({**row, **self.model.values()}, batch_size=1, sync_dist=True)
        if isinstance(self.logger, TensorBoardLogger) and self.trainer.is_global_zero:
            self.logger.experiment.add_figure(
                "learned", history_figure(self.history), self.global_step, close=False
            )

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.7, 0.9))
        schedule = FallingRate(optimizer, self.trainer.estimated_stepping_batches)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        # From a start that is too small, gradients shrink a hundredfold, and Adam would remember the first ones.
        if gradient_clip_val is None:
            gradient_clip_val, gradient_clip_algorithm = 0.3, "value"
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def setup(self, stage: str) -> None:
        self.model.stated_std = list(
            getattr(getattr(self.trainer, "datamodule", None), "stated_std", (None, None))
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch6d"] = {**self.model._record(), "history": self.history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["torch6d"]["history"]


def history_figure(history: list[dict[str, float]]) -> Figure:
    """The validation loss, and each learned value, against the training step."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    loss, values = figure.subplots(1, 2)
    steps = [row["step"] for row in history]
    loss.plot(steps, [row["val/loss"] for row in history], ".-")
    loss.set(xlabel="step", ylabel="validation loss")
    for index, name in enumerate(name for name in history[0] if "/" in name and not name.startswith("val/")):
        values.plot(steps, [row[name] for row in history], ".-" if index < 10 else ".--", label=name)
    values.set(xlabel="step", ylabel="learned value", yscale="log")
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return figure
