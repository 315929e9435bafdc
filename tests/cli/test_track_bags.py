"""``track`` on whole bags."""

import numpy as np
import pymap3d
import pytest

import torch6d as t6
from tests.bags import START, stamped, write_bag
from tests.support import shared

ORIGIN = 48.1, 11.5, 0.0
ANCHORS = np.array([[0, 0, 3], [12, 0, 2], [12, 10, 3], [0, 10, 0.5], [6, 12, 2.5]])


def test_a_bags_satellite_fixes_carry_a_route_to_its_ranges(tmp_path):
    random, time = np.random.default_rng(0), np.arange(200) / 5
    place = np.stack([time - 30, 5 + 2 * np.sin(time / 6), 0 * time + 1], -1)
    stamps, is_indoors = START + 2 * 10**8 * np.arange(200), place[:, 0] > -2
    geodetic = np.transpose(pymap3d.enu2geodetic(*(place + random.normal(0, 0.3, place.shape)).T, *ORIGIN))
    stated = {"position_covariance": 0.09 * np.eye(3).ravel(), "position_covariance_type": 2}
    fixes = [
        dict(
            zip(("latitude", "longitude", "altitude"), own, strict=True),
            status={"status": -int(x > 1)},
            **stated,
        )
        for own, x in zip(geodetic, place[:, 0], strict=True)
    ]
    ranges = np.linalg.norm(place[is_indoors, None] - ANCHORS, axis=-1) + random.normal(
        0, 0.05, (is_indoors.sum(), 5)
    )
    topics = {
        f"/uwb/A{k}": stamped("sensor_msgs/Range", stamps[is_indoors], [{"range": v} for v in own])
        for k, own in enumerate(ranges.T)
    }
    bag = write_bag(
        tmp_path / "run", "mcap", topics | {"/fix": stamped("sensor_msgs/NavSatFix", stamps, fixes)}
    )
    rows = [
        f"A{k},{','.join(map(str, pymap3d.enu2geodetic(*own, *ORIGIN)))}\n" for k, own in enumerate(ANCHORS)
    ]
    (tmp_path / "anchors.csv").write_text("anchor,latitude,longitude,height_m\n" + "".join(rows))

    found = t6.track_file(f"{bag}:/uwb/*", tmp_path / "anchors.csv", fixes=f"{bag}:/fix")
    errors = np.linalg.norm(found.track.position.numpy()[:, :2] - place[:, :2], axis=1)
    assert found.verdict.status == "good" and found.time_ns.tolist() == stamps.tolist()
    assert np.median(errors[~is_indoors]) < 0.3 and np.median(errors[is_indoors]) < 0.07


def apart(ours, theirs, start_s):
    """The RMS distance (m), where the conversion's clock starts at this time of the bag's."""
    own, other = ours.time_ns.numpy() / 1e9 - start_s, theirs.time_ns.numpy() / 1e9
    places = np.stack([np.interp(other, own, axis) for axis in ours.track.position.T], -1)
    return np.sqrt(np.square(places - theirs.track.position.numpy()).sum(-1).mean())


@pytest.mark.long
def test_the_public_ros_1_bag_gives_its_conversions_track():
    bag, folder = shared("data", "bags", "ISAS-Walk1.bag"), shared("data", "walk-imu")
    site, columns = (
        (folder / "anchors.csv", folder / "panels.csv"),
        {"anchor": "ranges.id", "range_m": "ranges.range"},
    )
    ours = t6.track_file(f"{bag}:/rtls_flares", *site, columns=columns, imu=f"{bag}:/waveshare_sense_hat_b")
    theirs = t6.track_file(folder / "paths.csv", *site, imu=folder / "imu.csv")
    assert apart(ours, theirs, int(ours.time_ns[0]) / 1e9) < 0.03


@pytest.mark.long
def test_the_public_ros_2_bag_gives_its_conversions_track():
    """The conversion goes by the times of recording, and so starts 0.08 s later. Each gets its own true first pose."""
    bag, folder = shared("data", "bags", "turtlebot"), shared("data", "lone-anchor")
    ours = t6.track_file(
        f"{bag}:/uwb/tof/n_2/n_3/distance",
        folder / "anchors.csv",
        odometry=f"{bag}:/turtle01/odom",
        initial_pose=[1.987, 1.603, 0.138, -59.82, -0.29, -1.72],
    )
    theirs = t6.track_file(
        folder / "paths.csv",
        folder / "anchors.csv",
        odometry=folder / "odometry.tum",
        initial_pose=[1.997, 1.584, 0.138, -61.16, -0.45, -1.58],
    )
    assert apart(ours, theirs, 1662561160.8009) < 0.03
