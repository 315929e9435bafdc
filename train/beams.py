"""Optimise one set of beams for a region of poses, through the ICRB."""

import math
from pathlib import Path

import pypose as pp
import torch
from jsonargparse import auto_cli

import torch6d as t6


def main(
    iterations: int,
    poses: int,
    test_poses: int,
    learning_rate: float,
    position_spread_m: float,
    angle_spread_rad: float,
    seed: int,
) -> None:
    torch.manual_seed(seed)
    scene = t6.Scene.paper()
    icrb, start = (
        t6.ICRB(scene),
        t6.lie.pose_from_euler([-5, -5, 0], [math.radians(20), math.radians(-30), 0]),
    )
    spread = torch.tensor([position_spread_m] * 3 + [angle_spread_rad] * 3, dtype=torch.float64)

    def region(count: int) -> pp.LieTensor:
        return t6.lie.retract(start, spread * (2 * torch.rand(count, 6, dtype=torch.float64) - 1))

    beams = t6.learning.LearnableBeams(t6.Beams.random(scene))
    optimizer = torch.optim.Adam(beams.parameters(), learning_rate)
    for _ in range(iterations):
        bound = icrb(region(poses), beams())
        optimizer.zero_grad()
        (bound.peb.log() + bound.rmeb.log()).mean().backward()
        optimizer.step()

    unseen = region(test_poses)
    for name, tried in (("random", t6.Beams.random(scene, [test_poses])), ("learned", beams().detach())):
        bound = icrb(unseen, tried)
        print(
            f"{name}: PEB {bound.peb.square().mean().sqrt():.4f} m, RMEB {bound.rmeb.square().mean().sqrt():.5f} rad"
        )


if __name__ == "__main__":
    auto_cli(
        main,
        as_positional=False,
        default_config_files=[str(Path(__file__).parent.parent / "configs/train-beams.yaml")],
    )
