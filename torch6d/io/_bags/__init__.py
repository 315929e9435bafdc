"""Topics of ROS bags as tables. See docs/bags.md."""
