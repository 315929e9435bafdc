"""Tracking on reflections: one hypothesis's update as a model, and a search among hypotheses around its kernel."""
