"""Keeps the package's own programs on disk, as printed, so that a later process need not trace them."""

import hashlib
import inspect
import os
import pickle
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from torch6d._engine._compiler import cache_folder

T = TypeVar("T")
_IMPORTED_AT, _PACKAGE = time.time(), Path(__file__).parents[1]


@cache
def _fingerprint() -> str | None:
    """Of all that a trace depends on. None if the package's files may not be the code that is running."""
    files = sorted(_PACKAGE.rglob("*.py"))
    digest = hashlib.sha256(f"{torch.__version__} {np.__version__}".encode())
    try:
        for file in files:
            digest.update(hashlib.sha256(file.read_bytes()).digest())
        return digest.hexdigest() if files and all(f.stat().st_ctime < _IMPORTED_AT for f in files) else None
    except OSError:
        return None


def _name_of(value: Any) -> str | None:
    """A text that means this value in any process. Code from outside the package has none, since it may change."""
    if value is None or type(value) in (bool, int, float, str, torch.dtype):
        return repr(value)
    if type(value) in (tuple, torch.Size):
        own, parts = "", list(value)
    else:
        code = value if inspect.isfunction(value) else type(value)
        own = f"{code.__module__}.{code.__qualname__}"
        if not own.startswith(f"{_PACKAGE.name}.") or "<" in own:  # a closure or a lambda
            return None
        if code is value:
            parts = []
        elif is_dataclass(value):
            parts = [getattr(value, field.name) for field in fields(value)]
        elif isinstance(value, tuple):
            parts = list(value)
        else:
            return None
    names = [_name_of(part) for part in parts]
    return None if None in names else f"{own}({', '.join(map(str, names))})"


def stored(key: Any, make: Callable[[], T]) -> T:
    """What ``make`` gives, which must depend on the key and the package's code alone. A damaged entry is made anew."""
    name = _name_of((key, torch.get_default_dtype()))
    if name is None or (fingerprint := _fingerprint()) is None:
        return make()
    path = cache_folder() / f"{hashlib.sha256((fingerprint + name).encode()).hexdigest()[:24]}.program"
    with suppress(OSError), path.open("rb") as file:
        checksum, content = file.read(hashlib.sha256().digest_size), file.read()
        if hashlib.sha256(content).digest() == checksum:
            return pickle.loads(content)
    content = pickle.dumps(found := make())
    with suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as draft:
        Path(draft, "built").write_bytes(hashlib.sha256(content).digest() + content)
        os.replace(Path(draft, "built"), path)
    return found
