"""Files of tensors, as ``torch.save`` writes them."""

import io
from pathlib import Path
from typing import Any

import torch

from torch6d.io._output import write_files
from torch6d.io._text import FileError, PathLike


def write_archive(path: PathLike, content: Any) -> None:
    """Replace the file only once the new one is whole."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_files(Path(path).parent, {Path(path).name: buffer.getvalue()})


def read_archive(path: PathLike, kind: str, complaint: str) -> Any:
    """Load plain tensors alone, and never code."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise FileError(path, f"cannot be read as {kind}: {error.strerror}") from None
    except Exception:  # a damaged archive surfaces as any of a dozen types
        raise FileError(path, complaint) from None
