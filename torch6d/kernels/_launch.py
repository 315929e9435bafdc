"""Compiles kernels on first use, caches them on disk, and spreads tracks over threads."""

import hashlib
import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event

_log = logging.getLogger("torch6d")
_compiling = threading.Lock()
# Below this many steps of a group of lanes, starting a thread costs more than it saves.
_STEPS_FOR_THREADS = 1000
# Without Numba's runtime there is no reference counting in the loops, and no allocation.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _source_digest() -> str:
    """Numba watches only a kernel's own file, but its stages and constants come from these."""
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), folder.parent / "_checks.py", folder.parent / "_rules.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class _Announcer(event.Listener):
    def __init__(self, name: str) -> None:
        self.name: str | None = name

    def on_start(self, _: Any) -> None:
        if self.name:
            _log.warning("torch6d: compiling the %s kernel; later runs load it from a cache", self.name)
        self.name = None

    def on_end(self, _: Any) -> None:
        pass


def _loose_type(value: Any) -> Any:
    """Any strides share one compiled version. Arrays inside tuples must be contiguous."""
    kind = numba.typeof(value)
    return kind.copy(layout="A") if isinstance(value, np.ndarray) else kind


def routine(function: Callable[..., Any], **options: Any) -> Any:
    """A helper that kernels call."""
    return numba.jit(no_cpython_wrapper=True, **options, **_OPTIONS)(function)


class Kernel:
    """A loop ``function(first_track, last_track, room, *arguments)``, compiled once for each dtype."""

    def __init__(self, function: Callable[..., None]) -> None:
        function.__qualname__ += f"_{_source_digest()}"
        self._function = function
        self._compiled: dict[Any, Any] = {}

    def _compile(self, arguments: tuple[Any, ...]) -> Any:
        try:
            dispatcher = numba.jit(cache=True, **_OPTIONS)(self._function)
        except RuntimeError:
            _log.warning("torch6d: found no writable folder to cache kernels in; set NUMBA_CACHE_DIR")
            dispatcher = numba.jit(**_OPTIONS)(self._function)
        with event.install_listener(
            "numba:compile", _Announcer(self._function.__name__.replace("_", " ").strip())
        ):
            return dispatcher.compile(tuple(_loose_type(value) for value in arguments))

    def __call__(
        self, tracks: int, steps: int, room: Callable[[], Any], *arguments: Any, lanes: int = 1
    ) -> None:
        """Run on all tracks, in groups of ``lanes``; ``room()`` makes one thread's working memory."""
        key = arguments[0].dtype
        if key not in self._compiled:
            with _compiling:
                self._compiled[key] = self._compile((0, 0, room(), *arguments))
        compiled = self._compiled[key]

        groups = -(-tracks // lanes)
        threads = min(torch.get_num_threads(), groups) if groups * steps >= _STEPS_FOR_THREADS else 1
        if threads <= 1:
            compiled(0, tracks, room(), *arguments)
            return
        edges = [min(tracks, lanes * (groups * i // threads)) for i in range(threads + 1)]
        # A pool for each call holds no threads across a fork, so DataLoader workers are safe.
        with ThreadPoolExecutor(threads - 1) as pool:
            jobs = [pool.submit(compiled, *edges[i : i + 2], room(), *arguments) for i in range(1, threads)]
            compiled(0, edges[1], room(), *arguments)
            for job in jobs:
                job.result()
