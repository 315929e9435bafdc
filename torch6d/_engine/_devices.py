"""What differs between a CPU and a GPU: the size of a piece of work, transfers, and a kernel's first-use check."""

import warnings
from collections.abc import Callable, Hashable, MutableMapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from torch6d._engine._kernel import one_track_a_thread
from torch6d._engine._trace import build_apart

# Of a GPU's memory, for one piece. Pieces nest, and the user's own models need room.
_MEMORY_SHARE = 1 / 8


def piece_size(device: torch.device, on_cpu: int, bytes_each: int) -> int:
    """How many items to work on at once: ``on_cpu``, which suits a cache, or what a share of a GPU's memory holds."""
    if device.type != "cuda":
        return max(1, on_cpu)
    return max(1, int(_MEMORY_SHARE * torch.cuda.get_device_properties(device).total_memory / bytes_each))


def upload(value: Tensor, device: torch.device) -> Tensor:
    """``value.to(device)``. From the host to a GPU it is queued, where a plain copy would wait for all earlier work."""
    if device.type == "cuda" and value.is_cpu:
        return value.contiguous().pin_memory().to(device, non_blocking=True)
    return value.to(device)


def apart(device: torch.device, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a GPU's kernels outside the caller's autograd and compiler modes, but on its device and stream."""
    stream = torch.cuda.current_stream(device) if device.type == "cuda" else None

    def run() -> Any:
        with ExitStack() as stack, one_track_a_thread(), torch.no_grad():
            if stream is not None:  # a new thread starts on the first GPU
                stack.enter_context(torch.cuda.device(device))
                stack.enter_context(torch.cuda.stream(stream))
            return function(*arguments)

    return build_apart(run)


def first_use(
    findings: MutableMapping[Any, str | None],
    key: Hashable,
    device: torch.device,
    check: Callable[[], None],
    instead: str,
) -> str | None:
    """Why a kernel cannot be used on the device, if so. ``check`` runs once for a key, and raises for a fault."""
    if key not in findings:
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                "a kernel is compiled and checked at its first use, which a CUDA graph cannot capture; "
                "make the same call once before the capture"
            )
        try:
            apart(device, check)
            findings[key] = None
        except torch.OutOfMemoryError:  # says nothing of the kernel
            raise
        except Exception as error:  # whatever a driver or compiler raises
            findings[key] = f"the kernel failed its check on {device}: {error}"
            warnings.warn(f"{findings[key]}; using {instead}", RuntimeWarning, stacklevel=2)
    return findings[key]
