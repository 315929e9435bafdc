"""Compiled CPU kernels behind the fused path. Nothing here is public."""

from torch6d.kernels import _pose_gradient  # noqa: F401  (registers the operator's backward)
