"""The device to compute on, and the process group under ``torchrun``."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import click
import torch
from torch import distributed


def usable_device(name: str) -> torch.device:
    """Under ``torchrun``, plain ``cuda`` means this process's own GPU."""
    try:
        device = torch.device(
            f"cuda:{os.environ['LOCAL_RANK']}" if name == "cuda" and "LOCAL_RANK" in os.environ else name
        )
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (
        RuntimeError,
        AssertionError,
        TypeError,
        ImportError,
    ) as error:  # each back end refuses in its own way
        raise click.BadParameter(
            f"{name!r} cannot be used here: {str(error).splitlines()[0]}", param_hint="--device"
        ) from None
    if (
        device.type == "cuda" and device.index is not None
    ):  # or pinned memory would open a context on the first GPU
        torch.cuda.set_device(device)
    return device


@contextmanager
def process_group() -> Iterator[bool]:
    """Join the group if there is one; give whether this process writes the results."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield True
        return
    distributed.init_process_group("gloo")  # only small totals are exchanged, from the CPU
    try:
        yield distributed.get_rank() == 0
    finally:
        distributed.destroy_process_group()
