"""Short studies of every kind. ``tests/stored/results-242b850.json`` holds what that release gave for them."""

from torch6d.io import Trajectory
from torch6d.radio import planar_array, sector_pattern
from torch6d.simulation import Impairments, Scenario


def shortened(scenario, steps=6, **changes):
    route = Trajectory(scenario.route.time_ns[: steps + 1], scenario.route.pose[: steps + 1])
    return scenario.replace(route=route, **changes)


def cases():
    paper = Scenario.paper(15)
    faults = Impairments(blockage=0.2, outliers=0.15, clock_drift_m_s=0.1)
    odd = paper.scene.replace(
        anchor_elements=[planar_array(3, 5), planar_array(2, 3)],
        device_elements=planar_array(3, 3),
        transmissions=7,
        anchor_pattern=sector_pattern,
        power_dbm=45,
    )
    return {
        "pose": (shortened(paper), "pose"),
        "channel": (shortened(paper), "channel"),
        "iq": (shortened(paper, 3), "iq"),
        "odd arrays": (shortened(paper, scene=odd, noise_scale=2), "channel"),
        "shared beams": (shortened(Scenario.around(paper.route), serving_anchors=3, clock_bias=True), "pose"),
        "faults": (
            shortened(Scenario.around(paper.route, 15), serving_anchors=3, impairments=faults),
            "channel",
        ),
    }


def summary(study):
    parts = study.estimators | {f"{name} bound": found for name, found in study.bounds.items()}
    return {
        name: [found.position_rmse_m, found.rotation_rmse_rad, found.nees] for name, found in parts.items()
    }
