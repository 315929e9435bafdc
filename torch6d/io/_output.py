"""Writes results so that a failure leaves earlier ones whole."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from torch6d.io._text import FileError, PathLike


def prepare_folder(folder: PathLike) -> Path:
    """Make the folder and prove it writable, so that long work does not end in a refusal."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise FileError(folder, f"cannot be used as the output folder: {error.strerror}") from None
    return Path(folder)


def write_files(folder: PathLike, files: Mapping[str, str | bytes]) -> None:
    """Write every file in full beside its place, and only then rename them all into place."""
    folder = prepare_folder(folder)
    try:
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as staging:
            for name, content in files.items():
                with open(Path(staging, name), "wb") as file:
                    file.write(
                        content.encode(errors="backslashreplace") if isinstance(content, str) else content
                    )
                    file.flush()
                    os.fsync(file.fileno())
            for name in files:
                os.replace(Path(staging, name), folder / name)
    except OSError as error:
        raise FileError(folder, f"cannot write the results: {error.strerror}") from None
