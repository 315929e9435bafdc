"""A network turns IMU windows into motion and its covariance, trained through the tracker with radio.

``python train/inertial_network.py``. It needs no truth: the loss is the likelihood of the radio's innovations.
"""

import math
from typing import Any

import torch
from jsonargparse import auto_cli
from torch import Tensor, nn

import torch6d as t6

ANCHORS = t6.lie.pose_from_euler([[25.0, 0, 4], [-15, 20, 4], [-15, -20, 4]])
SAMPLES, DT, RANGE_STD, ANGLE_STD = 25, 0.5, 0.3, 0.05


def draw(tracks: int, steps: int) -> dict[str, Any]:
    """Walkers bounce higher the faster they go. Some shake the device, which spoils what it says. Use your own data."""
    speed, shake, phase = torch.rand(3, tracks, steps, 1, dtype=torch.float64)
    speed, shake = 0.3 + 1.5 * speed, (shake > 0.7).double()
    noise = torch.randn(tracks, steps, 4, dtype=torch.float64)
    turn = 0.5 * noise[..., :1]
    slip = (0.02 + 0.25 * shake) * noise[..., 1:] * torch.tensor([1, 1, 0.4])
    twist = (torch.cat([speed, 0 * turn, turn], -1) * DT + slip) @ torch.eye(6, dtype=torch.float64)[
        [0, 1, 5]
    ]
    gait = torch.sin(2 * math.pi * (2 * torch.linspace(0, DT, SAMPLES) + phase))
    imu = torch.stack([2 * speed * gait, speed * gait.roll(6, -1), turn.expand_as(gait)], -2)
    imu = imu + (0.05 + 0.5 * shake[..., None]) * torch.tensor([[1], [1], [0.2]]) * torch.randn_like(imu)

    poses = [t6.lie.exp(0 * twist[:, 0])]
    for move in t6.lie.exp(twist).unbind(1):
        poses.append(poses[-1] * move)
    truth = torch.stack(poses[1:], 1)
    paths = t6.radio.channel_parameters(truth, ANCHORS)
    distance, azimuth = paths[..., 0], t6.radio.angles_from_direction(paths[..., 4:])[0]
    radio = t6.ChannelMeasurement.from_angles(
        range_m=distance + RANGE_STD * torch.randn_like(distance),
        aoa_az=azimuth + ANGLE_STD * torch.randn_like(azimuth),
        range_std=RANGE_STD,
        angle_std=ANGLE_STD,
    )
    return {
        "prior": t6.Belief(poses[0], 1e-6 * torch.eye(6).double()),
        "imu": imu,
        "radio": radio,
        "truth": truth,
    }


class InertialTracker(nn.Module):
    """The network gives a step's level motion. Its noise is the network's too, or else a learned constant."""

    def __init__(self, predicts_noise: bool) -> None:
        super().__init__()
        self.features = nn.Sequential(nn.Conv1d(3, 24, 3), nn.ReLU(), nn.Conv1d(24, 24, 3), nn.ReLU())
        self.head = nn.Sequential(nn.Linear(24, 32), nn.ReLU(), nn.Linear(32, 6))
        self.log_std, self.predicts_noise = nn.Parameter(torch.full([3], -1.5)), predicts_noise
        self.tracker = t6.Tracker(t6.Odometry([1e-4] * 6), t6.ChannelUpdate(ANCHORS, gate=None))

    def forward(self, data: dict[str, Any]) -> t6.Track:
        imu = data["imu"].float()
        outputs = self.head(self.features(imu.flatten(0, 1)).mean(-1)).unflatten(0, imu.shape[:2])
        level = torch.eye(6, dtype=torch.float64)[[0, 1, 5]]
        std = (self.log_std + self.predicts_noise * outputs[..., 3:]).exp().double() @ level
        motion = t6.Increment(t6.lie.exp(outputs[..., :3].double() @ level), std.square().diag_embed())
        return self.tracker(data["prior"], data["radio"], motion)


def scores(track: t6.Track, truth: Any) -> tuple[Tensor, Tensor]:
    """Position RMSE, and the NEES of the level axes."""
    error = t6.lie.pose_error(track.pose, truth)[..., [0, 1, 5]]
    covariance = track.covariance[..., [0, 1, 5], :][..., [0, 1, 5]]
    return error[..., :2].square().sum(-1).mean().sqrt(), (
        error * torch.linalg.solve(covariance, error)
    ).mean()


def main(
    iterations: int = 500, tracks: int = 32, steps: int = 20, test_tracks: int = 500, seed: int = 0
) -> None:
    torch.manual_seed(seed)
    unseen = draw(test_tracks, steps)
    for name, model in (("constant noise", InertialTracker(False)), ("network", InertialTracker(True))):
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
        for _ in range(iterations):
            optimizer.zero_grad()
            t6.learning.innovation_nll(model(draw(tracks, steps))).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
        with torch.no_grad():
            rmse, nees = scores(model(unseen), unseen["truth"])
        print(f"{name}: position RMSE {rmse:.4f} m, NEES {nees:.2f}")


if __name__ == "__main__":
    auto_cli(main, as_positional=False)
