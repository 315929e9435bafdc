"""Named arrays of numbers from ``.npz`` and ``.mat`` files. Nothing in them is ever run."""

import math
import os
import zipfile
from collections.abc import Collection
from typing import BinaryIO

import numpy as np

from torch6d._limits import MAX_CHANNEL_BYTES
from torch6d.io._matlab import variables
from torch6d.io._text import FileError, PathLike

_HDF5 = b"\x89HDF\r\n\x1a\n"

Arrays = tuple[dict[str, np.ndarray], list[str]]


def _kind(start: bytes) -> str | None:
    if start.startswith(b"PK"):
        return "npz"
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if _HDF5 in (start[:8], start[512:520]):
        return "hdf5"
    return "mat" if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI") else None


def holds_arrays(path: PathLike) -> bool:
    """Whether it looks like such a file. A workbook is a zip archive too."""
    try:
        if not os.path.isfile(path):  # a pipe can be read only once
            return False
        with open(path, "rb") as file:
            start = file.read(520)
    except OSError:
        return False
    return _kind(start) is not None and (_kind(start) != "npz" or b".npy" in start)


def _check_size(path: PathLike, size: int) -> None:
    if size > MAX_CHANNEL_BYTES:
        raise FileError(
            path,
            f"holds {size / 2**30:.3g} GiB, above the limit of {MAX_CHANNEL_BYTES // 2**30} GiB; "
            "save it in single precision, or with fewer subcarriers or snapshots",
        )


def _not_numbers(path: PathLike, name: str, kind: object) -> FileError:
    return FileError(path, f"{name} must be one plain array of numbers, but is of type {kind}")


def _npz(path: PathLike, file: BinaryIO, wanted: Collection[str]) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        chosen, size = {name: member for name, member in members.items() if name.lower() in wanted}, 0
        for name, member in chosen.items():
            with archive.open(member) as content:
                is_first = np.lib.format.read_magic(content) == (1, 0)
                read = (
                    np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = read(content)
            if dtype.kind not in "biufc":
                raise _not_numbers(path, name, dtype)
            size += max(math.prod(shape) * dtype.itemsize, member.file_size)
        _check_size(path, size)
        arrays = {}
        for name, member in chosen.items():
            with archive.open(member) as content:
                arrays[name] = np.lib.format.read_array(content, allow_pickle=False)
                if content.read(1):  # the checksum is tested only at the end
                    raise ValueError(f"{name} is longer than its shape")
    return arrays, list(members)


def _mat(path: PathLike, file: BinaryIO, wanted: Collection[str]) -> Arrays:
    arrays, names, size = {}, [], 0
    for variable in variables(file):
        names += [variable.name] * bool(variable.name)
        if variable.name.lower() in wanted:
            if variable.dtype is None:
                raise _not_numbers(path, variable.name, variable.kind)
            _check_size(path, size := size + math.prod(variable.shape) * variable.dtype.itemsize)
            arrays[variable.name] = variable.values()
    return arrays, names


def read_arrays(path: PathLike, wanted: Collection[str]) -> Arrays:
    """The wanted arrays, whatever their names' case, and the names of the others. The content tells the kind."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}") from None
    with file:
        _check_size(path, os.fstat(file.fileno()).st_size)
        kind = _kind(file.read(520))
        if kind == "hdf5":
            raise FileError(path, "is HDF5, as MATLAB's -v7.3 is; save it again with save(..., '-v7')")
        if kind == "npy":
            raise FileError(
                path, "is a single .npy array; save it with numpy.savez(file, cfr=..., time_s=...)"
            )
        if kind is None:
            raise FileError(path, "is neither a .npz file nor a .mat file of MATLAB's -v6 or -v7")
        try:
            file.seek(0)
            arrays, names = (_npz if kind == "npz" else _mat)(path, file, wanted)
        except FileError:
            raise
        except Exception as error:  # damage surfaces as any of a dozen types
            raise FileError(
                path, f"is a damaged .{kind} file: {str(error) or type(error).__name__}"
            ) from None
    plain = {name.lower(): array for name, array in arrays.items()}
    if len(plain) < len(arrays):
        raise FileError(path, f"has names that differ only in case, among {', '.join(arrays)}")
    return plain, [name for name in names if name not in arrays]
