"""A study's running totals on disk, so that an interrupted one can go on."""

import hashlib
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torch6d.io import FileError
from torch6d.io._archives import read_archive, write_archive
from torch6d.lie._boundary import strip

# Version 2 adds the histogram of horizontal errors.
STUDY_VERSION = 2


def _describe(value: Any) -> bytes:
    if isinstance(value, Tensor):
        return strip(value).numpy(force=True).tobytes()
    if isinstance(value, nn.Module):
        return _describe(list(value.state_dict().items()))
    if is_dataclass(value):
        # A scenario with no factory keeps the name that it had before there was such a field.
        left_out = {"notes"} | ({"factory"} if getattr(value, "factory", None) is None else set())
        return _describe(
            [getattr(value, field.name) for field in fields(value) if field.name not in left_out]
        )
    if isinstance(value, list | tuple):
        return b"(" + b",".join(map(_describe, value)) + b")"
    return repr(getattr(value, "__qualname__", value)).encode()


def state_file(folder: Path, *settings: Any) -> Path:
    """Named after everything that the result depends on, so that no study can take up another's totals."""
    return folder / f"study-{hashlib.sha256(_describe(settings)).hexdigest()[:16]}.pt"


def save_state(path: Path, state: dict[str, Any]) -> None:
    write_archive(path, {"version": STUDY_VERSION, **state})


def load_state(path: Path) -> dict[str, Any]:
    complaint = "is not a saved study; delete it to start afresh"
    state = read_archive(path, "a saved study", complaint)
    if not isinstance(state, dict) or (version := state.get("version")) is None:
        raise FileError(path, complaint)
    if version not in range(1, STUDY_VERSION + 1):
        raise FileError(path, f"has format version {version}, and this release reads up to {STUDY_VERSION}")
    return state
