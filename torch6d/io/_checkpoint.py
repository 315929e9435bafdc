"""The noise that ``torch6d train`` learns, and its checkpoint. None of this needs Lightning."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torch6d._checks import check_choice
from torch6d.filters import Calibration, Clock, ConstantVelocity, Odometry, PredictionChain
from torch6d.io._archives import read_archive
from torch6d.io._text import FileError, PathLike

# Version 1 holds a noise model, and version 2 a site.
CHECKPOINT_VERSION, SITE_VERSION = 1, 2


class NoiseModel(nn.Module):
    """A prediction layer with learnable noise, ``predict``, and maybe a ``calibration`` of the measurements.

    Args:
        motion: ``"odometry"`` or ``"constant_velocity"``.
        process_std: the six standard deviations to start from.
        full: whether correlations are learned too.
        calibration: None, ``"pose"`` or ``"channel"``.
        full_calibration: whether that has values for each axis, and correlations.
    """

    def __init__(
        self,
        motion: str,
        process_std: Sequence[float],
        *,
        full: bool = False,
        planar: bool = False,
        clock: bool = False,
        calibration: str | None = None,
        full_calibration: bool = False,
    ) -> None:
        super().__init__()
        check_choice("motion", motion, ("odometry", "constant_velocity"))
        if planar and motion == "odometry":
            raise ValueError("planar needs motion='constant_velocity'")
        std = [float(value) for value in process_std]
        self.settings = {
            "motion": motion,
            "process_std": std,
            "full": full,
            "planar": planar,
            "clock": clock,
            "calibration": calibration,
        }
        if full_calibration:  # else left out, so that earlier releases can read the checkpoint
            self.settings["full_calibration"] = True
        self.motion = (
            Odometry(std, True, full=full)
            if motion == "odometry"
            else ConstantVelocity(std, True, full=full, planar=planar)
        )
        self.clock = Clock(learnable=True) if clock else None
        self.calibration = Calibration(calibration, full=full_calibration) if calibration else None
        # The range (m) and angle (rad) noise that the calibration was learned on top of, for a recording.
        self.stated_std: list[float | None] = [None, None]

    @property
    def predict(self) -> nn.Module:
        return self.motion if self.clock is None else PredictionChain(self.motion, self.clock)

    def calibrate(self, measurement: Any) -> Any:
        return measurement if self.calibration is None else self.calibration(measurement)

    def values(self) -> dict[str, float]:
        """What has been learned, by name."""
        axes = "tx", "ty", "tz", "rx", "ry", "rz"
        named: dict[str, tuple[torch.Tensor, Sequence[str]]] = {"process_std": (self.motion.std, axes)}
        if self.clock is not None:
            named["clock_std"] = self.clock.std, ("bias", "drift")
        if self.calibration is not None:
            parts: Sequence[str] = (
                ("translation", "rotation")
                if self.calibration.kind == "pose"
                else ("range", "departure", "arrival")
            )
            if self.calibration.full:
                parts = (
                    axes
                    if self.calibration.kind == "pose"
                    else ("range", *[end + axis for end in ("aod_", "aoa_") for axis in "xyz"])
                )
            named |= {"scale": (self.calibration.scale, parts), "floor": (self.calibration.floor, parts)}
        return {
            f"{group}/{name}": value
            for group, (values, names) in named.items()
            for name, value in zip(names, values.tolist(), strict=True)
        }

    def _record(self) -> dict[str, Any]:
        return {
            "version": CHECKPOINT_VERSION,
            "settings": self.settings,
            "stated_std": self.stated_std,
            "state": self.state_dict(),
        }


def read_tensors(path: PathLike) -> Any:
    return read_archive(
        path, "a checkpoint", "is not a checkpoint of plain tensors; it may be damaged, or hold code"
    )


def read_record(path: PathLike) -> dict[str, Any]:
    """Our part of a checkpoint of either kind."""
    checkpoint = read_tensors(path)
    record = checkpoint.get("torch6d") if isinstance(checkpoint, dict) else None
    if not isinstance(record, dict):
        raise FileError(path, "was not written by torch6d train or torch6d calibrate")
    if record.get("version") not in (CHECKPOINT_VERSION, SITE_VERSION):
        raise FileError(
            path, f"has format version {record.get('version')}, and this release reads up to {SITE_VERSION}"
        )
    return record


def read_training_record(path: PathLike) -> dict[str, Any]:
    if (record := read_record(path))["version"] == SITE_VERSION:
        raise FileError(path, "is a site's calibration, which only torch6d track takes")
    return record


def load_checkpoint(path: PathLike) -> NoiseModel:
    """The model in a checkpoint of ``torch6d train``, loaded with ``weights_only=True``."""
    record = read_training_record(path)
    try:
        model = NoiseModel(**record["settings"])
        model.load_state_dict(record["state"])
        model.stated_std = [None if value is None else float(value) for value in record["stated_std"]]
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"holds a model that cannot be rebuilt: {error}") from None
    if not all(value.isfinite().all() for value in model.state_dict().values()):
        raise FileError(path, "holds values that are not finite")
    return model
