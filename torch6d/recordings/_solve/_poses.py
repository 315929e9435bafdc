"""Fits a model to a file of noisy poses."""

import math

from torch import Tensor

from torch6d.io import FileError, Trajectory
from torch6d.lie import _se3 as se3
from torch6d.lie._boundary import strip
from torch6d.recordings._model._device import PoseDevice
from torch6d.recordings._model._hyperparameters import USUAL
from torch6d.recordings._solve._coarse import first_model
from torch6d.recordings._solve._fit import Fit, coarse_fit, fit_model, with_best_motion
from torch6d.recordings._start._starts import Starts
from torch6d.recordings._tuning import TUNING


def _roughness(poses: Tensor) -> tuple[float, float]:
    """The position and rotation noise that would explain all of the second differences."""
    if len(poses) < 3:
        return USUAL.range, USUAL.angle
    differences = se3.local(poses[:-1], poses[1:]).diff(dim=0).abs()
    position, rotation = (
        max(float(part.median()) * 1.48 / 6**0.5, 1e-4) for part in differences.split(3, -1)
    )
    return position, min(rotation, math.pi / 4)


def _require_z_up(poses: Tensor, noise: float, source: str) -> None:
    *level, rise = (poses[:, :3].amax(0) - poses[:, :3].amin(0)).tolist()
    if rise > 20 * noise and rise > 2 * min(level) and rise > 0.3 * max(level):
        raise FileError(
            source,
            f"moves {rise:.3g} m along z, and {min(level):.3g} m along {'xy'[level[1] < level[0]]}, so its frame does "
            "not have z up, as --planar needs; in KITTI's camera frame y is down. Leave out --planar",
        )


def fit_poses(device: PoseDevice, trajectory: Trajectory, wait: float) -> Fit:
    """``wait`` is the time (s) from the user's initial pose to the first epoch."""
    poses, settings = strip(trajectory.pose), device.settings
    roughness = _roughness(poses)
    if settings.planar:
        _require_z_up(poses, roughness[0], trajectory.source or "the file")
    model = first_model(device, False, dict(zip(device.sensors, roughness, strict=True)))
    std = 10 * poses.new_tensor([[model.range] * 3 + [model.angle] * 3])
    start = Starts(poses[:1], std, tilt_is_known=True)
    if settings.first_pose is not None:
        start = Starts.given(settings.first_pose, settings, wait)
    device = device.at(slice(TUNING.fitted_samples))
    fit = with_best_motion(coarse_fit(device, model, start, held := settings.given_stds), held)
    return fit_model(device, fit.model, fit.start, fit, held, fine=True)
