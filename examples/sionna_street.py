"""Track a car through Sionna RT's street canyon, from traced paths and from the samples that they make.

It needs the ``sionna`` extra. On a CPU, DRJIT_LIBLLVM_PATH may have to name LLVM 19's library.
"""

import math

import pypose as pp
import torch
from sionna import rt

import torch6d as t6

STEPS, DT = 80, 0.1


def trace(anchors: pp.LieTensor, devices: pp.LieTensor, carrier_hz: float) -> t6.io.TracedPaths:
    """One receiver stands at each step of the route."""
    world = rt.load_scene(rt.scene.simple_street_canyon)
    world.frequency = carrier_hz
    world.tx_array = world.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    for kind, poses in ((rt.Transmitter, anchors), (rt.Receiver, devices)):
        for index, pose in enumerate(poses):
            world.add(
                kind(
                    f"{kind.__name__}{index}",
                    position=pose.translation().tolist(),
                    orientation=t6.lie.euler_angles(pose).tolist(),
                )
            )
    return t6.io.from_sionna(rt.PathSolver()(world, max_depth=2, samples_per_src=100_000), anchors, devices)


def main() -> dict[str, float]:
    torch.manual_seed(0)
    places = torch.tensor([[-35, 7, 8], [35, -6, 10], [5, 7, 6]], dtype=torch.float64)
    angles = torch.tensor([[-20, 10, 0], [160, 15, 0], [-100, 20, 5]], dtype=torch.float64).deg2rad()
    anchors = t6.lie.pose_from_euler(places, angles)
    scene = t6.Scene(
        anchors,
        t6.radio.planar_array(8, 8),
        t6.radio.planar_array(4, 4),
        subcarriers=256,
        subcarrier_spacing_hz=960e3,
        power_dbm=10.0,
    )

    time = DT * torch.arange(STEPS, dtype=torch.float64)
    route = torch.stack([-25 + 6 * time, 2 * (time / 2).sin(), 1.5 + 0 * time], -1)
    truth = t6.lie.pose_from_euler(
        route, torch.stack([((time / 2).cos() / 6).atan(), 0 * time, 0 * time], -1)
    )
    traced = trace(anchors, truth, scene.carrier_hz)

    inputs = {
        "traced paths": traced.measurement(range_std=0.1, angle_std=math.radians(1), noise=True),
        "IQ samples": t6.ChannelEstimator(scene)(traced.iq(scene, t6.Beams.random(scene, [STEPS]))),
    }
    # Unresolved reflections off the road keep a real receiver from its bound.
    inputs["IQ samples"] = t6.Calibration("channel", floor=(0.1, 0.02, 0.02), learnable=False)(
        inputs["IQ samples"]
    )
    tracker = t6.Tracker(
        t6.ConstantVelocity([0.5] * 3 + [0.2] * 3), t6.ChannelUpdate(anchors, loss="cauchy", max_iterations=5)
    )
    prior, errors = t6.Belief(truth[0], 0.01 * torch.eye(6, dtype=torch.float64)), {}
    for name, measurement in inputs.items():
        track = tracker(prior, measurement, dt=time.diff(prepend=time[:1]))
        errors[name] = float((track.position - route).square().sum(-1).mean().sqrt())
        print(f"from {name}: position RMSE {errors[name]:.3f} m")
    return errors


if __name__ == "__main__":
    main()
