"""Compiles printed C++ with NVIDIA Warp, which brings Clang for the CPU and NVRTC for CUDA, and caches it."""

import atexit
import ctypes
import hashlib
import logging
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch

from torch6d._engine._source import Function, Source

_log = logging.getLogger("torch6d")
_lock = threading.RLock()
_CPU_FLAGS = "-march=native -w -ffp-contract=fast -fno-slp-vectorize -fno-vectorize"
_OPTIONS = {"enable_backward": False, "cpu_compiler_flags": _CPU_FLAGS}
_CUDA_BLOCK = 32
ENTRY = "const whole* table, whole worker"


@contextmanager
def _quietly() -> Iterator[Any]:
    """Warp, without its progress messages, and one compilation at a time."""
    import warp

    with _lock:
        level, warp.config.log_level = warp.config.log_level, warp.LOG_ERROR
        try:
            yield warp
        finally:
            warp.config.log_level = level


@contextmanager
def _without_driver_warning() -> Iterator[None]:
    """Where there is no GPU, Warp's native library says so on the standard error."""
    if torch.cuda.is_available() or sys.__stderr__ is None:
        yield
        return
    saved = os.dup(2)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked worker
        shutil.rmtree(folder, ignore_errors=True)


@cache
def cache_folder() -> Path:
    """Also starts Warp."""
    with _quietly() as warp:
        try:
            with _without_driver_warning():
                warp.init()
            folder = Path(warp.config.kernel_cache_dir, "torch6d")
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            _log.warning(
                "torch6d: cannot cache kernels (%s); set WARP_CACHE_PATH to a writable folder", error
            )
            folder = Path(tempfile.mkdtemp(prefix="torch6d-"))
            atexit.register(_remove, folder, os.getpid())
            warp.config.kernel_cache_dir = str(folder)
            with _without_driver_warning():
                warp.init()
    return folder


@cache
def _prelude(dtype: torch.dtype, lanes: int) -> str:
    scalar = "float" if dtype == torch.float32 else "double"
    text = files(__package__).joinpath("prelude.h").read_text(encoding="utf-8")
    return f"typedef {scalar} scalar;\n#define LANES {lanes}\n{text}"


def _warp_kernel(text: str, table_size: int, block: int) -> Any:
    """A kernel that runs ``text`` with ``words``, a table of integers, and its thread's number ``worker``."""
    cache_folder()
    with _quietly() as warp:
        table = warp.types.vector(table_size, warp.int64)

        @warp.func_native(text)
        def printed(words: table, worker: int) -> None: ...  # type: ignore[valid-type]

        @warp.kernel(module="unique", module_options=_OPTIONS | {"block_dim": block})
        def torch6d_kernel(words: table) -> None:  # type: ignore[valid-type]
            printed(words, warp.tid())

    return torch6d_kernel


def _checksum(folder: Path) -> str:
    parts = [
        file.name.encode() + file.read_bytes() for file in sorted(folder.iterdir()) if file.name != "checksum"
    ]
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _is_intact(folder: Path) -> bool:
    """The loader would abort the process on a damaged file."""
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder).encode()
    except OSError:
        return False


@cache
def _announce() -> None:
    _log.warning("torch6d: compiling kernels; later runs load them from a cache")


def _warp_device(warp: Any, device: torch.device) -> Any:
    """Warp's name for a device, or an error that says why it cannot use one that PyTorch can."""
    if device.type != "cuda":
        return warp.device_from_torch(device)
    toolkit, driver = (
        ".".join(map(str, version)) if version else "none"
        for version in (warp.get_cuda_toolkit_version(), warp.get_cuda_driver_version())
    )
    if device.index >= warp.get_cuda_device_count():
        cause = f"Warp is built for CUDA {toolkit} and finds no {device}, with a driver for CUDA {driver}"
    elif (place := warp.device_from_torch(device)).arch < (oldest := min(warp.get_cuda_supported_archs())):
        cause = f"{device} is an sm_{place.arch}, and this build of Warp compiles for sm_{oldest} and later"
    else:
        return place
    raise RuntimeError(
        f"{cause}. Warp's wheel on PyPI needs NVIDIA's driver R580 and a GPU of sm_75 or later: update the driver, "
        "or install a +cu12 wheel from https://github.com/NVIDIA/warp/releases"
    )


def _as_current(device: torch.device) -> AbstractContextManager[Any]:
    """Warp may leave its GPU as the thread's current one, where PyTorch's next tensor would then land."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def load(text: str, table_size: int, device: torch.device) -> Any:
    """A Warp kernel that is ready to launch on the device."""
    kernel = _warp_kernel(text, table_size, _CUDA_BLOCK if device.type == "cuda" else 1)
    with _quietly() as warp, ExitStack() as stack:
        place = _warp_device(warp, device)
        stack.enter_context(_as_current(device))
        hardware = (
            place.arch if place.is_cuda else warp.get_cpu_kernel_cache_key(cpu_compiler_flags=_CPU_FLAGS)
        )
        folder = (
            cache_folder()
            / hashlib.sha256(f"{text}{table_size}{_OPTIONS}{hardware}".encode()).hexdigest()[:24]
        )
        if _is_intact(folder):
            with suppress(FileNotFoundError):  # Warp tells more kinds of machine apart
                warp.load_aot_module(kernel.module, place, module_dir=folder)
                return kernel
        _announce()
        with tempfile.TemporaryDirectory(dir=folder.parent) as draft:
            built = Path(draft, "built")
            warp.compile_aot_module(kernel.module, place, module_dir=built)
            warp.load_aot_module(kernel.module, place, module_dir=built)
            (built / "checksum").write_text(_checksum(built))
            with suppress(OSError):
                folder.rename(Path(draft, "damaged"))
            with suppress(OSError):  # another process was quicker
                built.rename(folder)
    return kernel


@lru_cache(maxsize=256)
def _warp_stream(stream: torch.cuda.Stream) -> Any:
    """Kept, since Warp creates and destroys a CUDA event with each of these."""
    import warp

    return warp.stream_from_torch(stream)


def launch(kernel: Any, table: list[int], workers: int, device: torch.device) -> None:
    """On CUDA, on PyTorch's current stream. The table goes by value, so nothing is copied and nothing waits."""
    import warp

    with _as_current(device):
        stream = _warp_stream(torch.cuda.current_stream(device)) if device.type == "cuda" else None
        warp.launch(
            kernel,
            workers,
            [warp.types.vector(len(table), warp.int64)(*table)],
            device=warp.device_from_torch(device),
            stream=stream,
            block_dim=_CUDA_BLOCK if stream else 1,
            record_tape=False,
        )


@cache
def address_of(function: Function, dtype: torch.dtype, lanes: int) -> int:
    """Compile one function for the CPU. It calls others through a table, so each is compiled once for all programs."""
    text = (
        f"{_prelude(dtype, lanes)}\n#define CALL(number, parameters) ((void (*) parameters)((whole*)links)[number])\n"
        f"static void run({function.parameters}) {{\n{function.body}\n}}\n}};\n*(void**)words[0] = (void*)&Code::run;"
    )
    address, cpu = ctypes.c_int64(), torch.device("cpu")
    with _lock:
        launch(load(text, 2, cpu), [ctypes.addressof(address), 0], 1, cpu)
    return address.value


def as_one_text(source: Source, dtype: torch.dtype) -> str:
    """A whole program, for one track a thread."""
    functions = [
        f"static __attribute__((noinline)) void f{number}({function.parameters}) {{\n{function.body}\n}}"
        for number, function in enumerate(source.functions)
    ]
    main = f"static void run({ENTRY}) {{\n{source.body}\n}}\n}};\nCode::run((const whole*)&words, worker);"
    return "\n".join([_prelude(dtype, 1), "#define CALL(number, parameters) f##number", *functions, main])


def compile_for_cuda(text: str, table_size: int, architecture: int) -> bytes:
    """The cubin for an architecture such as 80. It needs no GPU."""
    kernel = _warp_kernel(text, table_size, _CUDA_BLOCK)
    with _quietly() as warp, tempfile.TemporaryDirectory() as draft:
        folder = Path(draft, "built")
        warp.compile_aot_module(kernel.module, arch=architecture, module_dir=folder, use_ptx=False)
        return next(folder.glob("*.cubin")).read_bytes()
