"""How far apart hypotheses lie, as a small kernel: PyTorch's many operators for it would cost as much as the update."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6d._engine import Kernel, Program
from torch6d.filters._core._gaussian import Gaussian, add_product, subtract_product
from torch6d.filters._core._smoother import factorize
from torch6d.lie import _se3 as se3


def _pose_gap(pose: Tensor, other: Tensor) -> Tensor:
    """To first order, which will do for those that are alike."""
    shift, turn, real = se3.between(pose, other).split([3, 3, 1], -1)
    return torch.cat([shift, torch.where(real < 0, -2.0, 2.0) * turn], -1)


def _program() -> Program:
    p = Program(torch.float64, torch.float64)
    p.each_step()
    own, count = Gaussian(p, p.size("size")), p.size("count")
    own.load("")
    factorize(own)
    spread, gap, distances = p.variable(p.constant(0.0)), p.rows(own.size), p.rows(count)
    with p.loop(own.size) as k:
        p.update(spread, lambda total, share: total - share.log(), own.entry(k, k))
    poses, extras = p.read("poses", p.rows(count, 7)), p.read("all extras", p.rows(count * (own.size - 6)))
    with p.loop(count) as other:
        p.call(_pose_gap, own.pose, poses[other], into=gap.block(0, (6,)))
        for j in own.extras():
            p.call(torch.sub, extras[other * (own.size - 6) + j - 6], own.mean[j], into=gap[j])
        p.copy(0.0, distances[other])
        with p.loop(own.size) as k:
            scaled = p.call(torch.mul, gap[k], own.entry(k, k))
            p.update(distances[other], add_product, scaled, gap[k])
            with p.loop(own.size, start=k + 1) as i:
                p.update(gap[i], subtract_product, own.entry(i, k), scaled)
    p.write("distances", distances)
    p.write("spread", spread)
    return p


@cache
def _kernel() -> Kernel:
    return Kernel(_program)


class Likeness:
    """For ``[track, n]`` hypotheses of one shape, on the CPU."""

    def __init__(self) -> None:
        self._run: Any = None

    def __call__(
        self, pose: np.ndarray, extras: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each one's squared Mahalanobis distances ``[track, n, n]``, and its log-determinant or NaN."""
        tracks, count = pose.shape[:2]
        own = {"pose": pose, "extras": extras, "covariance": covariance}
        inputs = {name: value.reshape(tracks * count, 1, *value.shape[2:]) for name, value in own.items()}
        for name, value in (("poses", pose), ("all extras", extras)):
            inputs[name] = (value if tracks == 1 else value.repeat(count, 0))[:, None]
        tensors = {name: torch.from_numpy(np.ascontiguousarray(value)) for name, value in inputs.items()}
        if self._run is None:
            self._run = _kernel().for_one_step(
                tensors, {"size": covariance.shape[-1], "count": count}, (tracks, count)
            )
        found = self._run(tensors.values())
        return found["distances"], found["spread"]
