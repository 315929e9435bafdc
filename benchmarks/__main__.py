"""The fused error-state filter beside plain PyPose."""

import pypose as pp
import torch

import torch6d as t6
from benchmarks import peer_pypose
from benchmarks.problem import best_seconds, make_problem

problem = make_problem(4096, 120)
tracker = t6.Tracker(t6.Odometry(problem.std), t6.ErrorStateUpdate(), "fused")


def ours() -> t6.Track:
    prior = t6.Belief(pp.SE3(problem.prior_pose), problem.prior_covariance)
    return tracker(
        prior, t6.PoseMeasurement(pp.SE3(problem.measured), problem.covariances), pp.SE3(problem.increments)
    )


torch.testing.assert_close(ours().position, peer_pypose.track(problem)[0][..., :3], atol=1e-4, rtol=0)
fused, plain = (best_seconds(work) * 1e9 / 4096 / 120 for work in (ours, lambda: peer_pypose.track(problem)))
print(f"ns for one track and step: fused {fused:.0f}, PyPose {plain:.0f}; {plain / fused:.0f}× (target 10×)")
