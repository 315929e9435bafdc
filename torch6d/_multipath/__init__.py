"""Tracking on reflections as well as direct paths, with many hypotheses. docs/multipath.md has the model."""
