"""Tracks recorded files with no tuning: what ``torch6d track`` does. Nothing here is public."""
