"""Imports PyPose without the warning that it draws from newer PyTorch. Each package imports this first."""

import warnings

import torch  # noqa: F401  (or the filters that it installs would be undone below)

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message="`torch.jit.script` is")
    import pypose  # noqa: F401
