"""Places anchors around a route."""

import numpy as np
import pypose as pp
import torch
from scipy.spatial import KDTree

from torch6d.lie import pose_from_euler
from torch6d.lie._boundary import plain_pose
from torch6d.radio import angles_from_direction

CLEARANCE_M = 10.0
# At the preset's power, a snapshot from much farther than this has rotation errors near a radian.
_CELL_RADIUS_M = 30.0
_MOST_CELLS = 1000


def _directions(points: np.ndarray, radius: float) -> np.ndarray:
    """Four diagonals at two heights. Up is +z, unless a long route is flat in y, as in camera frames."""
    directions = np.array([[1, 1, 0.7], [-1, 1, 0.3], [-1, -1, 0.7], [1, -1, 0.3]])
    extent = np.ptp(points, axis=0)
    if extent.max() > radius and extent[1] < extent[2] / 2:
        directions = directions[:, [0, 2, 1]] * [1, -1, 1]
    return directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def place_anchors(route: pp.LieTensor) -> pp.LieTensor:
    """Anchor poses ``[anchor]`` for poses ``[T]``: four around each 30 m cell of the route, facing its middle.

    Every anchor is at least 10 m from every pose.
    """
    points = plain_pose("route", route)[..., :3].reshape(-1, 3).numpy(force=True).astype(float)
    radius = max(_CELL_RADIUS_M, np.linalg.norm(np.diff(points, axis=0), axis=-1).sum() / _MOST_CELLS)
    tree, directions = KDTree(points), _directions(points, radius)
    positions, uncovered = [], np.ones(len(points), bool)
    while uncovered.any():
        cell = np.array(tree.query_ball_point(points[uncovered.argmax()], radius))
        middle = points[cell[uncovered[cell]]].mean(0)
        uncovered[cell] = False
        for direction in directions:
            position = middle + CLEARANCE_M * direction
            while (shortfall := CLEARANCE_M + 0.1 - tree.query(position)[0]) > 0:
                position = position + (shortfall + 0.1) * direction
            positions.append(position)
    azimuth, elevation = angles_from_direction(torch.from_numpy(-directions).repeat(len(positions) // 4, 1))
    return pose_from_euler(
        torch.from_numpy(np.array(positions)), torch.stack([azimuth, -elevation, 0 * azimuth], -1)
    )
