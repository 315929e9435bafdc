"""A ROS 2 node on ``LiveTracker``: ranges in, and a pose with its covariance out.

    python examples/ros2_node.py --ros-args -p anchors:=anchors.csv -r range:=/uwb/range

Each ``sensor_msgs/Range`` names its anchor in ``header.frame_id``.

It has run under rclpy 9.1 (Kilted) on simulated ranges, and not on a robot.
"""

from contextlib import suppress

import rclpy
import torch
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Range

import torch6d as t6


class RangeTracker(Node):
    def __init__(self) -> None:
        super().__init__("torch6d")
        self.anchors = t6.io.read_anchors(self.declare_parameter("anchors", "anchors.csv").value)
        self.range_std = self.declare_parameter("range_std", 0.2).value
        update = t6.ChannelUpdate(self.anchors.pose, loss="cauchy", max_iterations=5)
        tracker = t6.Tracker(t6.WorldVelocity([0.5, 0.5, 0.1, 0.0], initial_std=[1.0] * 3), update)
        # It starts amid the anchors, and below them. Ranges do not tell the orientation.
        start = t6.lie.pose_from_euler(self.anchors.pose.translation().mean(0) - torch.tensor([0, 0, 1]))
        prior = t6.Belief(start, torch.tensor([25, 25, 1, 1, 1, 1], dtype=torch.float64).diag())
        self.start = lambda time: t6.LiveTracker(tracker, prior, time=time, lag=0.5)
        self.live: t6.LiveTracker | None = None
        self.poses = self.create_publisher(PoseWithCovarianceStamped, "pose", 10)
        self.create_subscription(Range, "range", self.on_range, qos_profile_sensor_data)

    def on_range(self, message: Range) -> None:
        time = message.header.stamp.sec + message.header.stamp.nanosec / 1e9
        self.live = self.live or self.start(time)
        try:
            measured = t6.ChannelMeasurement.from_angles(
                range_m=torch.tensor([message.range], dtype=torch.float64),
                range_std=self.range_std,
                anchor=torch.tensor([self.anchors.names.index(message.header.frame_id)]),
            )
            self.live.update(time, measured)
        except ValueError as error:
            self.get_logger().warning(f"the range from {message.header.frame_id!r} is skipped: {error}")
            return
        if time == self.live.time:  # a late range shows in the next pose
            self.publish(self.live.belief(), message)

    def publish(self, belief: t6.Belief, cause: Range) -> None:
        out = PoseWithCovarianceStamped()
        out.header.stamp, out.header.frame_id = cause.header.stamp, "map"
        place, turn = out.pose.pose.position, out.pose.pose.orientation
        place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w = t6.lie.from_pypose(belief.pose).tolist()
        to_world = torch.block_diag(*[belief.pose.rotation().matrix()] * 2)  # ours is in the body frame
        out.pose.covariance = (to_world @ belief.covariance @ to_world.T).flatten().tolist()
        self.poses.publish(out)


if __name__ == "__main__":
    rclpy.init()
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(RangeTracker())
    rclpy.try_shutdown()
