"""A network predicts each link's reliability, and trains through a tracker that also has a camera."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from jsonargparse import auto_cli
from torch import Tensor, nn

import torch6d as t6

torch.set_default_dtype(torch.float64)
ANCHORS = t6.lie.pose_from_euler(torch.tensor([[8.0, 0, 3], [-4, 7, 2], [-4, -7, 4]]))
ODOMETRY_STD, CAMERA_STD, LINK_STD = (
    torch.tensor([0.05, 0.01]),
    torch.tensor([0.6, 0.1]),
    torch.tensor([0.1, 0.01]),
)


def draw(tracks: int, steps: int, degraded_share: float) -> dict[str, Any]:
    """Some links are up to 30 times noisier than stated. Two noisy features hint at it; a third is idle."""

    def noise(std: Tensor) -> Tensor:
        return std.repeat_interleave(3) * torch.randn(tracks, steps, 6)

    start, moves = t6.lie.exp(torch.zeros(tracks, 6)), t6.lie.exp(noise(torch.tensor([0.3, 0.1])))
    poses = [start]
    for move in t6.lie.retract(moves, noise(ODOMETRY_STD)).unbind(1):
        poses.append(poses[-1] * move)
    truth = torch.stack(poses[1:], 1)
    badness = torch.rand(tracks, steps, 3, 1) * (torch.rand(tracks, steps, 3, 1) < degraded_share)
    std = torch.cat([LINK_STD[:1], LINK_STD[1:].expand(6)])
    paths = t6.radio.channel_parameters(truth, ANCHORS) + 30**badness * std * torch.randn(tracks, steps, 3, 7)
    paths[..., 1:] = nn.functional.normalize(paths[..., 1:].unflatten(-1, (2, 3)), dim=-1).flatten(-2)
    return {
        "prior": t6.Belief(start, 1e-4 * torch.eye(6)),
        "radio": t6.ChannelMeasurement(paths, torch.diag(std**-2)),
        "camera": t6.PoseMeasurement(
            t6.lie.retract(truth, noise(CAMERA_STD)), torch.diag(CAMERA_STD.repeat_interleave(3) ** 2)
        ),
        "features": torch.cat([-4 * badness, 4 * badness**2, 0 * badness], -1)
        + 0.5 * torch.randn(tracks, steps, 3, 3),
        "moves": moves,
        "truth": truth,
    }


class Stack(nn.Module):
    """Without a network it learns the best constant noise. Both have a robust loss and a gate."""

    def __init__(self, network: nn.Module | None) -> None:
        super().__init__()
        self.network, self.calibration = network, t6.Calibration("channel")
        sensors = t6.UpdateChain(t6.ChannelUpdate(ANCHORS, loss="cauchy"), t6.ErrorStateUpdate())
        self.tracker = t6.Tracker(t6.Odometry(ODOMETRY_STD.repeat_interleave(3), learnable=True), sensors)

    def forward(self, data: dict[str, Any]) -> t6.Track:
        radio = self.calibration(data["radio"])
        if self.network is not None:
            radio = radio.with_information(
                radio.information * self.network(data["features"]).exp()[..., None, None]
            )
        return self.tracker(data["prior"], [radio, data["camera"]], data["moves"])


def fit(stack: Stack, batches: Callable[[], dict[str, Any]], iterations: int, learning_rate: float) -> Stack:
    optimizer = torch.optim.Adam(stack.parameters(), learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    for _ in range(iterations):
        data = batches()
        optimizer.zero_grad()
        t6.learning.pose_nll(stack(data), data["truth"]).backward()
        optimizer.step()
        schedule.step()
    return stack


def main(
    iterations: int,
    tracks: int,
    steps: int,
    test_tracks: int,
    learning_rate: float,
    degraded_share: float,
    seed: int,
) -> None:
    torch.manual_seed(seed)
    unseen = draw(test_tracks, steps, degraded_share)
    for name, network in (
        ("constant", None),
        ("network", nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))),
    ):
        stack = fit(Stack(network), lambda: draw(tracks, steps, degraded_share), iterations, learning_rate)
        with torch.no_grad():
            track = stack(unseen)
        rmse = (track.position - unseen["truth"].translation()).square().sum(-1).mean().sqrt()
        loss = t6.learning.pose_nll(track, unseen["truth"])
        print(f"{name}: position RMSE {rmse:.4f} m, negative log-likelihood {loss:.3f}")


if __name__ == "__main__":
    auto_cli(
        main,
        as_positional=False,
        default_config_files=[str(Path(__file__).parent.parent / "configs/train-reliability.yaml")],
    )
