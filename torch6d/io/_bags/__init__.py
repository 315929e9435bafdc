"""Topics of ROS bags as tables. See docs/live.md."""
