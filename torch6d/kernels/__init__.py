"""Compiled CPU kernels behind the fused path. Nothing here is public."""
