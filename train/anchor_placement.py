"""Place and aim three anchors for a route, through the bound: ``python train/anchor_placement.py``."""

import math

import pypose as pp
import torch
from jsonargparse import auto_cli

import torch6d as t6

HALL_LOW, HALL_HIGH = torch.tensor([0.0, 0, 2.5]), torch.tensor([40.0, 20, 6])


def along_route(count: int) -> pp.LieTensor:
    """Poses at random places on a figure of eight at one end of the hall, facing any way. Put your own route here."""
    turn, yaw = 2 * math.pi * torch.rand(2, count, dtype=torch.float64)
    position = torch.stack([12 + 8 * turn.sin(), 10 + 5 * (2 * turn).sin(), 1 + 0 * turn], -1)
    return t6.lie.pose_from_euler(position, torch.stack([yaw, 0 * yaw, 0 * yaw], -1))


def main(iterations: int = 200, poses: int = 64, test_poses: int = 2000, seed: int = 0) -> None:
    torch.manual_seed(seed)
    corners = t6.lie.pose_from_euler(
        [[0, 0, 4], [40, 0, 4], [20, 20, 4]], [[0.5, 0, 0], [2.7, 0, 0], [-1.6, 0, 0]]
    )
    anchors = t6.lie.Poses(corners, learnable=True)
    scene = t6.Scene.paper().replace(anchor_poses=anchors, anchor_pattern=t6.radio.sector_pattern)
    icrb, unseen = t6.ICRB(scene), along_route(test_poses)
    unseen_beams = t6.Beams.random(scene, [test_poses])

    def show(name: str) -> None:
        with torch.no_grad():
            bound = icrb(unseen, unseen_beams)
        print(
            f"{name}: PEB {bound.peb.square().mean().sqrt():.4f} m, RMEB {bound.rmeb.median():.5f} rad in the median"
        )

    show("at the walls")
    optimizer = torch.optim.Adam(icrb.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    for _ in range(iterations):
        bound = icrb(along_route(poses), t6.Beams.random(scene, [poses]))
        place = t6.lie.from_pypose(anchors())[:, :3]
        outside = (HALL_LOW - place).relu() + (place - HALL_HIGH).relu()
        optimizer.zero_grad()
        (bound.peb.square().mean().log() + bound.rmeb.log().mean() + 10 * outside.square().sum()).backward()
        optimizer.step()
        schedule.step()
    show("placed")
    placed = anchors().detach()
    for place, angles in zip(placed.translation(), t6.lie.euler_angles(placed).rad2deg(), strict=True):
        print("position", place.numpy().round(1), "yaw, pitch and roll", angles.numpy().round())


if __name__ == "__main__":
    auto_cli(main, as_positional=False)
