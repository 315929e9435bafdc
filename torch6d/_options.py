"""Layers whose options can be set again after they are built."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from torch import nn

Check = Callable[[str, Any], Any]


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


class Configurable(nn.Module):
    """Checks an option whenever it is set, and refuses those that only the constructor can act on."""

    _OPTIONS: ClassVar[Mapping[str, Check]] = {}
    _FIXED: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        # A user's subclass may give these names a meaning of its own.
        if name in self._FIXED and type(self).__module__.startswith("torch6d."):
            raise AttributeError(f"{name} cannot be changed; build a new {type(self).__name__}")
        if name in self._OPTIONS:
            value = self._OPTIONS[name](name, value)
            if isinstance(value, str):  # it may take the place of a module
                self._modules.pop(name, None)
        super().__setattr__(name, value)
