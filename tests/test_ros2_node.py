"""The example node, with stand-ins for ROS, and under ROS where that is installed."""

import runpy
import signal
import subprocess
import sys
import time
from types import SimpleNamespace as Space
from unittest.mock import Mock

import numpy as np
import pytest

from tests.support import ROOT

ANCHORS = np.array([[0, 0, 3], [12, 0, 2.5], [12, 9, 3], [0, 9, 0.5]])


@pytest.fixture(autouse=True)
def beside_anchors(tmp_path, monkeypatch):
    rows = [f"A{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate(ANCHORS)]
    (tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m\n" + "".join(rows))
    monkeypatch.chdir(tmp_path)


def test_ranges_in_and_poses_out(monkeypatch):
    published, logger, callbacks = [], Mock(), []

    class Node:
        def __init__(self, name):
            self.declare_parameter = lambda _, default: Space(value=default)
            self.create_publisher = lambda *_: Space(publish=published.append)
            self.create_subscription = lambda kind, topic, callback, qos: callbacks.append(callback)
            self.get_logger = lambda: logger

    def send(step, anchor, distance):
        stamp = Space(sec=1_800_000_000 + step // 20, nanosec=step % 20 * 50_000_000)
        callbacks[0](Space(header=Space(stamp=stamp, frame_id=anchor), range=distance))

    def spin(_):
        for step in [*range(50), 51, 50, *range(52, 200)]:
            send(step, f"A{step % 4}", np.linalg.norm([3 + step / 40, 4, 1] - ANCHORS[step % 4]))
        send(200, "B", 3.0)
        send(200, "A0", np.inf)
        raise KeyboardInterrupt

    def pose():
        return Space(header=Space(), pose=Space(pose=Space(position=Space(), orientation=Space())))

    stand_ins = {
        "rclpy": Mock(spin=spin),
        "rclpy.node": Space(Node=Node),
        "rclpy.qos": Mock(),
        "rclpy.executors": Space(ExternalShutdownException=SystemExit),
        "geometry_msgs.msg": Space(PoseWithCovarianceStamped=pose),
        "sensor_msgs.msg": Mock(),
    }
    for name, module in stand_ins.items():
        monkeypatch.setitem(sys.modules, name, module)
    runpy.run_path(str(ROOT / "examples/ros2_node.py"), run_name="__main__")

    assert len(published) == 199 and logger.warning.call_count == 2
    last = published[-1].pose
    np.testing.assert_allclose(list(vars(last.pose.position).values()), [3 + 199 / 40, 4, 1], atol=0.1)
    assert 0.001 < np.reshape(last.covariance, (6, 6))[0, 0] < 0.1


def test_under_ros(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path))
    rclpy = pytest.importorskip("rclpy")
    from geometry_msgs.msg import PoseWithCovarianceStamped
    from sensor_msgs.msg import Range

    rclpy.init()
    node, poses = rclpy.create_node("radio"), []
    ranges = node.create_publisher(Range, "/uwb/range", 10)
    node.create_subscription(PoseWithCovarianceStamped, "/pose", poses.append, 10)
    command = [sys.executable, ROOT / "examples/ros2_node.py", "--ros-args", "-r", "range:=/uwb/range"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        deadline, step = time.monotonic() + 120, 0
        while len(poses) < 100 and time.monotonic() < deadline and process.poll() is None:
            message = Range(range=float(np.linalg.norm([3, 4, 1] - ANCHORS[step % 4])))
            message.header.stamp, message.header.frame_id = node.get_clock().now().to_msg(), f"A{step % 4}"
            ranges.publish(message)
            rclpy.spin_once(node, timeout_sec=0.02)
            time.sleep(0.02)
            step += 1
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    rclpy.try_shutdown()
    assert len(poses) == 100 and process.returncode == 0, errors
    place = poses[-1].pose.pose.position
    np.testing.assert_allclose([place.x, place.y, place.z], [3, 4, 1], atol=0.1)
