"""Helpers that several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pypose as pp
import pytest
import torch
from torch.utils import _pytree as pytree

import torch6d as t6
from torch6d import lie

ROOT = Path(__file__).parent.parent
STD = torch.tensor([0.02] * 3 + [0.005] * 3, dtype=torch.float64)
WALK_OPTIONS = "--planar", "--range-std", 0.15, "--angle-std-deg", 3


def shared(*parts):
    path = ROOT.parent.joinpath("shared", *parts)
    if not path.exists():
        pytest.skip(f"needs shared/{'/'.join(parts)} beside the checkout")
    return path


def files(folder):
    """A recording's folder as the arguments of ``torch6d track``."""
    panels = ["--panels", folder / "panels.csv"] * (folder / "panels.csv").exists()
    return folder / "paths.csv", "--anchors", folder / "anchors.csv", *panels, "--truth", folder / "truth.tum"


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def eye(size=6):
    return torch.eye(size, dtype=torch.float64)


def random_covariance(*batch, scale=0.1, size=6):
    root = randn(*batch, size, size) * 0.4
    return (root @ root.mT + 0.3 * eye(size)) * scale**2


def close(actual, expected, tolerance=1e-9):
    actual, expected = (torch.as_tensor(v, dtype=torch.float64) for v in (actual, expected))
    torch.testing.assert_close(actual, expected.expand_as(actual), atol=tolerance, rtol=tolerance)


def same_numbers(actual, expected, tolerance=1e-7):
    """For nested lists and mappings, such as metrics: floats agree to a tolerance, and all else exactly."""
    (found, layout), (wanted, wanted_layout) = pytree.tree_flatten(actual), pytree.tree_flatten(expected)
    assert layout == wanted_layout
    assert found == [
        pytest.approx(value, rel=tolerance) if type(value) is float else value for value in wanted
    ]


def same_pose(actual, expected, tolerance=1e-9):
    close(lie.pose_error(actual, expected), 0, tolerance)


def same_track(actual, expected, tolerance=1e-9):
    same_pose(actual.pose, expected.pose, tolerance)
    for name in ("covariance", "log_likelihood", "nis"):
        close(getattr(actual, name), getattr(expected, name), tolerance)


def shifted(pose, offset):
    return pp.SE3(pose.tensor() + tensor([*offset, 0, 0, 0, 0]))


def random_problem(tracks=3, steps=6, scale=0.1):
    """A prior, measured poses, their covariances and increments."""
    pose = start = lie.exp(randn(tracks, 6))
    increments, truth = lie.exp(0.4 * randn(tracks, steps, 6)), []
    for step in range(steps):
        pose = pose * increments[:, step]
        truth.append(pose.tensor())
    measured = lie.retract(pp.SE3(torch.stack(truth, 1)), scale * randn(tracks, steps, 6))
    prior = t6.Belief(start, random_covariance(tracks))
    return prior, measured, random_covariance(tracks, steps, scale=scale), increments


def central_differences(function, point, step=1e-6):
    columns = [
        (function(point + step * axis) - function(point - step * axis)) / (2 * step)
        for axis in eye(len(point))
    ]
    return torch.stack(columns, -1)


def random_layout(anchors=3, panels=2):
    spread = tensor([8, 8, 3, 0.5, 0.5, 0.5])
    return lie.exp(randn(anchors, 6) * spread), lie.exp(0.4 * randn(panels, 6))


def true_angles(poses, anchors, panels):
    """Range and four angles ``[..., link, 5]`` from homogeneous matrices, and each link's anchor and panel."""
    anchor, panel = torch.cartesian_prod(torch.arange(len(anchors)), torch.arange(len(panels))).unbind(-1)
    device, base = poses.matrix()[..., None, :, :] @ panels.matrix()[panel], anchors.matrix()[anchor]
    columns = [(device - base)[..., :3, 3].norm(dim=-1)]
    for x, y, z in (
        (base.inverse() @ device)[..., :3, 3].unbind(-1),
        (device.inverse() @ base)[..., :3, 3].unbind(-1),
    ):
        columns += [torch.atan2(y, x), torch.atan2(z, x.hypot(y))]
    return torch.stack(columns, -1), {"anchor": anchor, "panel": panel}


def from_columns(values, range_std=0.1, angle_std=0.02, **options):
    names = "range_m", "aod_az", "aod_el", "aoa_az", "aoa_el"
    columns = dict(zip(names, values.unbind(-1), strict=True))
    return t6.ChannelMeasurement.from_angles(**columns, range_std=range_std, angle_std=angle_std, **options)


def wandering(tracks, steps, dt=0.2, std=(0.3, 0.3, 0.3, 0.1, 0.1, 0.1), planar=False):
    """Poses ``[track, step]`` under white acceleration, from the origin, integrated in small steps."""
    free = tensor([1, 1, 0, 0, 0, 1] if planar else [1] * 6)
    pose, twist, poses = lie.exp(0 * randn(tracks, 6)), randn(tracks, 6) * tensor(std) * free, []
    for _ in range(steps):
        for _ in range(8):
            change = randn(tracks, 6) * tensor(std) * free * (dt / 8) ** 0.5
            pose, twist = lie.retract(pose, (twist + change / 2) * dt / 8), twist + change
        poses.append(pose.tensor())
    return pp.SE3(torch.stack(poses, 1))


def nees(track, truth):
    error = lie.pose_error(track.pose, truth)
    return (error * torch.linalg.solve(track.covariance, error)).mean().item()


ON_LOOPBACK = {**os.environ, "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=ON_LOOPBACK | environment,
        timeout=600,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


class Compass(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.north = torch.nn.Parameter(tensor([0.4, 0, -0.9]))
        self.log_std = torch.nn.Parameter(tensor([-2, -2.2, -1.8]))

    def forward(self, state, measurement):
        return measurement.field - state.rotation.mT @ self.north, self.log_std.exp()


def wheels(state, control, dt):
    """Speed and turn rate, and a slope that slows the device."""
    speed, turn = control.rates * dt
    zero = 0 * speed
    return torch.stack([speed * (1 - state.rotation[2, 0]), zero, zero, zero, zero, turn]), 0.05 * dt.sqrt()
