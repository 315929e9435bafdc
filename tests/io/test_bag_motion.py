"""ROS's messages of motion, and the commands on bags."""

import numpy as np
import pytest

from tests.bags import DELAY, FORMATS, START, header, stamped, write_bag, xyz
from tests.support import close
from torch6d.io import FileError, read_anchors, read_imu, read_trajectory
from torch6d.io._reader import read_table

SECONDS = np.arange(6) / 50
TIMES = START + 2 * 10**7 * np.arange(6)
GYRO, ACCEL = np.outer(SECONDS, [1, 2, 3]), np.outer(SECONDS, [3, -2, 1]) + np.array([0, 0, 9.8])
POSITIONS = np.outer(SECONDS, [10, 20, 5]) + 1
QUATERNIONS = np.stack([0.6 * np.sin(SECONDS), 0 * SECONDS, 0.8 * np.sin(SECONDS), np.cos(SECONDS)], -1)
ABSENT = [-1] + [0] * 8
every_format = pytest.mark.parametrize("form", FORMATS)


def imu(gyro=GYRO, accel=ACCEL, times=TIMES, **others):
    pairs = zip(gyro, accel, strict=True)
    messages = [{"angular_velocity": xyz(g), "linear_acceleration": xyz(a), **others} for g, a in pairs]
    return stamped("sensor_msgs/Imu", times, messages)


def poses(positions=POSITIONS, quaternions=QUATERNIONS, names=("position", "orientation")):
    return [
        dict(zip(names, map(xyz, pair), strict=True)) for pair in zip(positions, quaternions, strict=True)
    ]


def transforms(parent, child, positions=POSITIONS):
    return [
        {"header": header(int(time), parent), "child_frame_id": child, "transform": pose}
        for time, pose in zip(TIMES, poses(positions, names=("translation", "rotation")), strict=True)
    ]


def numbers(table, *names):
    return np.stack([table.numbers(table.header.index(name), required=False) for name in names], -1)


@every_format
def test_an_imu(tmp_path, form):
    found = read_imu(
        f"{write_bag(tmp_path / 'run', form, {'/imu': imu(orientation_covariance=ABSENT)})}:/imu"
    )
    assert found.time_ns.tolist() == TIMES.tolist() and found.lines == (1, 6) and not found.notes
    close(found.gyro, GYRO)
    close(found.accel, ACCEL)


def test_an_imu_s_sensors_may_be_absent_or_on_two_topics(tmp_path):
    topics = {
        "/gyro": imu(accel=0 * ACCEL, linear_acceleration_covariance=ABSENT),
        "/accel": imu(0 * GYRO[:5:2], ACCEL[:5:2], TIMES[:5:2], angular_velocity_covariance=ABSENT),
        "/marked": imu(angular_velocity_covariance=[-1] * 9),
        "/no_gravity": imu(accel=ACCEL - [0, 0, 9.8]),
    }
    path = write_bag(tmp_path / "run", "mcap", topics)
    found = read_imu(f"{path}:/gyro,/accel")
    assert found.time_ns.tolist() == TIMES[:5].tolist()
    close(found.gyro, GYRO[:5])
    close(found.accel, ACCEL[:5])
    assert "varies, and so is used" in read_imu(f"{path}:/marked").notes[0]
    for topic, words in {
        "/gyro": "reports no linear_acceleration",
        "/accel": "reports no angular_velocity",
        "/no_gravity": "/no_gravity, message 1: .*REP 145.*includes gravity",
        "/marked,/no_gravity": "several IMUs",
    }.items():
        with pytest.raises(FileError, match=words):
            read_imu(f"{path}:{topic}")


@every_format
def test_every_kind_of_pose(tmp_path, form):
    covariances = [np.diag([4, 9, 16, 1, 1, 1]).ravel()] * 3 + [[0] * 36, [-1] + [1] * 35, [4] + [0] * 35]
    uncertain = [{"pose": {"pose": p, "covariance": c}} for p, c in zip(poses(), covariances, strict=True)]
    topics = {
        "/odom": stamped("nav_msgs/Odometry", TIMES, uncertain),
        "/amcl": stamped("geometry_msgs/PoseWithCovarianceStamped", TIMES, uncertain),
        "/pose": stamped("geometry_msgs/PoseStamped", TIMES, [{"pose": pose} for pose in poses()]),
        "/vicon": stamped("geometry_msgs/TransformStamped", TIMES, transforms("world", "body")),
        "/tf": (
            "tf2_msgs/TFMessage",
            [(START + k, {"transforms": [t]}) for k, t in enumerate(transforms("a", "b"))],
        ),
    }
    path = write_bag(tmp_path / "run", form, topics)
    for topic in topics:
        found = read_trajectory(f"{path}:{topic}")
        assert found.time_ns.tolist() == TIMES.tolist() and not found.notes
        close(found.pose.tensor(), np.hstack([POSITIONS, QUATERNIONS]))
    for topic in ("/odom", "/amcl"):
        table = read_table(f"{path}:{topic}", lambda _: True)
        assert table.header[:8] == ["time_ns", "x_m", "y_m", "z_m", "qx", "qy", "qz", "qw"]
        stds = np.nan_to_num(numbers(table, *table.header[8:]), nan=-1)
        close(stds, [[2, 3, 4]] * 3 + [[-1] * 3] * 2 + [[2, -1, -1]])
    with pytest.raises(FileError, match=r"gyro_x_rad_s .*is missing. The fields of nav_msgs/msg/Odometry"):
        read_imu(f"{path}:/odom")


def test_positions_alone_and_lost_poses(tmp_path):
    lost = np.where(np.arange(6)[:, None] == 2, np.nan, POSITIONS)
    topics = {
        "/point": stamped("geometry_msgs/PointStamped", TIMES, [{"point": xyz(p)} for p in lost]),
        "/pose": stamped(
            "geometry_msgs/PoseStamped", TIMES, [{"pose": p} for p in poses(lost, 0 * QUATERNIONS)]
        ),
    }
    path = write_bag(tmp_path / "run", "sqlite", topics)
    for topic in topics:
        found = read_trajectory(f"{path}:{topic}", positions_only=True)
        assert not found.has_orientation and "first at message 3" in found.notes[0]
        close(found.pose.tensor()[:, :3], np.delete(POSITIONS, 2, 0))
        with pytest.raises(FileError, match="no column for qx"):
            read_trajectory(f"{path}:{topic}")


@every_format
def test_frames_of_tf(tmp_path, form):
    trees = (
        transforms("/odom", "/base"),
        transforms("map", "odom", -POSITIONS),
        transforms("map", "a", 2 * POSITIONS),
    )
    messages = [(int(t) + DELAY, {"transforms": each}) for t, *each in zip(TIMES, *trees, strict=True)]
    path = write_bag(tmp_path / "run", form, {"/tf": ("tf2_msgs/TFMessage", messages)})
    close(read_trajectory(f"{path}:/tf:base").pose.tensor()[:, :3], POSITIONS)
    close(read_trajectory(f"{path}:/tf:map.odom").pose.tensor()[:, :3], -POSITIONS)
    for frame in ("", ":wheel"):
        with pytest.raises(FileError, match=r"FILE:TOPIC:CHILD.*map.a, map.odom, odom.base"):
            read_trajectory(f"{path}:/tf{frame}")
    found = read_anchors(f"{path}:/tf:map")
    assert found.names == ("odom", "a")
    close(found.pose.tensor()[1], [*2 * POSITIONS[-1], *QUATERNIONS[-1]])
    with pytest.raises(FileError, match="need one frame"):
        read_anchors(f"{path}:/tf")


@every_format
def test_satellite_fixes(tmp_path, form):
    fix = {"latitude": 48.123456789, "longitude": -11.5, "altitude": 520.5, "position_covariance_type": 2}
    fix["position_covariance"] = np.diag([1, 4, 9]).ravel()
    changes = {}, {"status": {"status": -1}}, {"altitude": np.nan}, {"position_covariance_type": 0}
    topics = {
        "/fix": stamped("sensor_msgs/NavSatFix", TIMES[:4], [fix | change for change in changes]),
        "/indoors": stamped("sensor_msgs/NavSatFix", TIMES, [fix | changes[1]] * 6),
    }
    path = write_bag(tmp_path / "run", form, topics)
    table = read_table(f"{path}:/fix", lambda _: True)
    assert table.header == [
        "time_ns",
        "latitude_deg",
        "longitude_deg",
        "height_m",
        "x_std_m",
        "y_std_m",
        "z_std_m",
    ]
    assert table.cells(0) == list(map(str, TIMES[[0, 2, 3]])) and "1 rows have no fix" in table.notes[0]
    expected = [
        [48.123456789, -11.5, *rest] for rest in ([520.5, 1, 2, 3], [-1, 1, 2, 3], [520.5, -1, -1, -1])
    ]
    close(np.nan_to_num(numbers(table, *table.header[1:]), nan=-1), expected, 1e-12)
    with pytest.raises(FileError, match="all 6 rows have no fix"):
        read_table(f"{path}:/indoors", lambda _: True)


CORNERS = np.array([[-5, -4, 2.5], [6, -5, 2.5], [5, 6, 2.5], [-6, 5, 2.5]])
COLUMNS = "--column", "anchor=links.id", "--column", "range_m=links.range"


@pytest.fixture
def drive(tmp_path):
    """A bag of a robot that drives a circle and a half among four anchors."""
    seconds, rng = np.arange(150) / 5, np.random.default_rng(0)
    times, yaw = START + 2 * 10**8 * np.arange(150), 0.3 * seconds
    positions = np.stack([3 * np.sin(yaw), 3 - 3 * np.cos(yaw), 0 * yaw], -1)
    route = poses(positions, np.stack([0 * yaw, 0 * yaw, np.sin(yaw / 2), np.cos(yaw / 2)], -1))
    ranges = np.linalg.norm(positions[:, None] - CORNERS, axis=-1) + rng.normal(0, 0.03, (150, 4))
    links = [
        {"links": [{"id": k, "range": r[k], "position": xyz(CORNERS[k])} for k in range(4)]} for r in ranges
    ]
    topics = {
        "/uwb": stamped("uwb/Links", times, links),
        "/odom": stamped("nav_msgs/Odometry", times, [{"pose": {"pose": pose}} for pose in route]),
        "/mocap": stamped("geometry_msgs/PoseStamped", times, [{"pose": pose} for pose in route]),
    }
    return write_bag(tmp_path / "drive", "mcap", topics)


def test_track_takes_every_file_from_a_bag(command, drive):
    others = "--odometry", f"{drive}:/odom", "--truth", f"{drive}:/mocap"
    metrics = command("track", f"{drive}/:/uwb", "--anchors", f"{drive}:/uwb", *COLUMNS, *others)
    assert metrics["estimators"]["error_state"]["horizontal_rmse_m"] < 0.05
    assert "needs --anchors" in command("track", f"{drive}:/uwb", fails=True)
    assert "links[].range" in command("track", drive, fails=True)


@pytest.mark.long
def test_calibrate_finds_the_anchors_of_a_bag(command, drive, tmp_path):
    command("calibrate", f"{drive}:/uwb", *COLUMNS, "--odometry", f"{drive}:/odom")
    found = read_anchors(tmp_path / "out" / "anchors.csv")
    assert found.names == ("0", "1", "2", "3")
    assert np.abs(found.pose.tensor()[:, :2].numpy() - CORNERS[:, :2]).max() < 0.3


@pytest.mark.long
def test_train_and_run_take_a_bag(command, drive, tmp_path):
    data = "--data=RecordedTracks", f"--data.file={drive}:/uwb", f"--data.anchors={drive}:/uwb"
    options = "--model.motion=constant_velocity", "--model.loss=innovation", "--trainer.max_epochs=1"
    command("train", *data, *options, *COLUMNS)
    assert "range_m: links.range" in next((tmp_path / "out").rglob("config.yaml")).read_text()
    metrics = command("run", "--trajectory", f"{drive}:/mocap", "--runs", 2, out="study")
    assert metrics["estimators"]["error_state"]["position_rmse_m"] < 1
