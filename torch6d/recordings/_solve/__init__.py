"""Fits the model with the solver, and then filters and smooths under it."""
