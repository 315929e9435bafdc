"""Tells, in a few microseconds, that tracing a module again would give the same as before.

It follows what the module's code can reach: attributes, closures, the globals that it names, and their contents.
"""

import ctypes
import dis
import sys
from collections import deque
from collections.abc import Callable, Collection, Iterable
from functools import lru_cache, partial
from itertools import chain
from operator import attrgetter, call, is_
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MethodDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any
from weakref import ReferenceType

import numpy as np
import torch
from torch import Tensor, nn

# The code of these packages gives the same for the same arguments, or has no part in a result.
_STEADY = {"torch", "torch6d", "pypose", "numpy", "math", "builtins", "operator", "_operator", "functools"}
_STEADY |= {"itertools", "typing", "types", "abc", "_abc", "dataclasses", "collections", "_collections"}
_STEADY |= {"enum", "logging", "warnings", "_warnings"}
_ATOMS = None | int | float | complex | str | bytes | range | slice | np.generic | torch.dtype | torch.device
# With these, code can reach what it does not name.
_OPAQUE = frozenset(("eval", "exec", "globals", "open", "input"))
_BY_ANY_NAME = frozenset(("getattr", "vars", "__dict__", "attrgetter", "asdict", "astuple"))
_HOOKS = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
_OF_MODULES = "_parameters", "_buffers", "_modules", "training", "forward", *_HOOKS
_UNREAD = frozenset(vars(nn.Module())) - set(_OF_MODULES)
_CONSTRUCTORS = "__init__", "__new__", "__post_init__"
# Of an instance's class, what no model calls.
_NOT_RUN = {"__dict__", "__weakref__", "__annotations__", "__slotnames__", "__repr__", "__eq__", "__hash__"}
_NOT_RUN |= set(_CONSTRUCTORS)
_MOST_OBJECTS = 20_000
_MOST_COMPARED_BYTES = 2**16  # a larger tensor is known by its count of writes
_needs_gradient, _version = attrgetter("requires_grad"), attrgetter("_version")


def _is_steady(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _STEADY


@lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> tuple[frozenset[str], ...]:
    """All that it uses; those of globals; and those of the modules that it imports."""
    steps = list(dis.get_instructions(code))
    own = [[step.argval for step in steps if step.opname == name] for name in ("LOAD_GLOBAL", "IMPORT_NAME")]
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return tuple(frozenset(chain(*parts)) for parts in zip([code.co_names, *own], *inner, strict=True))


def _hides_state(kind: type) -> bool:
    """Whether its instances may hold what Python cannot see, as iterators and generators of random numbers do."""
    own = [base for base in kind.__mro__ if not _is_steady(base.__module__)]
    is_native = any(isinstance(value, MethodDescriptorType) for base in own for value in vars(base).values())
    is_random = kind.__module__.startswith("numpy.random")
    return is_native or is_random or hasattr(kind, "__next__") or kind is ReferenceType


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


class Guard:
    """A snapshot of all that these objects' code can read.

    Attributes:
        obstacle: something that it reads and that cannot be watched, in words; or None.
    """

    def __init__(self, *roots: object) -> None:
        self.obstacle: str | None = None
        self._names: set[str] = set()
        known = -1
        while known < len(self._names):  # a method's code may name an attribute that was passed over
            known = len(self._names)
            self._walk(roots)
        self._objects, self._addresses = self._references(), list(map(Tensor.data_ptr, self._tensors))
        self._versions, self._bytes = list(map(_version, self._large)), b"".join(self._memory)

    def holds(self) -> bool:
        now = self._references()
        return (
            len(now) == len(self._objects)
            and not any(self._empty)
            and all(map(is_, now, self._objects))
            and list(map(Tensor.data_ptr, self._tensors)) == self._addresses  # or the memory may be gone
            and list(map(_version, self._large)) == self._versions
            and b"".join(self._memory) == self._bytes
        )

    @property
    def needs_gradients(self) -> bool:
        return any(map(_needs_gradient, self._tensors))

    def _references(self) -> list[Any]:
        return [*chain.from_iterable(self._collections), *map(call, self._getters)]

    def _walk(self, roots: Iterable[object]) -> None:
        self._collections: list[Collection[Any]] = []
        self._empty: list[Collection[Any]] = []  # most of a module's are
        self._getters: list[Callable[[], Any]] = []
        self._tensors: list[Tensor] = []
        self._large: list[Tensor] = []
        self._memory: list[Any] = []
        self._classes: set[tuple[type, bool]] = set()
        seen: dict[int, object] = {}
        waiting = list(roots)
        while waiting:
            if not isinstance(value := waiting.pop(), _ATOMS) and id(value) not in seen:
                seen[id(value)] = value
                waiting += self._parts(value)
                if len(seen) + len(waiting) > _MOST_OBJECTS:
                    self.obstacle, waiting = f"over {_MOST_OBJECTS:,} objects", []

    def _all_of(self, values: Collection[Any]) -> Collection[Any]:
        (self._collections if values else self._empty).append(values)
        return values

    def _read(self, getters: Iterable[Callable[[], Any]]) -> list[Any]:
        self._getters += (getters := list(getters))
        return list(map(call, getters))

    def _named(self, space: Any, names: Iterable[str]) -> list[Any]:
        return self._read(partial(space.get, name) for name in names if name in space)

    def _parts(self, value: Any) -> Iterable[Any]:
        """Watch one object, and give those that it leads to."""
        if isinstance(value, Tensor | np.ndarray):
            return self._watch_numbers(value)
        if isinstance(value, tuple | frozenset):
            return [*value, *self._of_class(type(value))]
        if isinstance(value, dict | MappingProxyType):
            return self._all_of(value.values())
        if isinstance(value, list | set | deque | bytearray):
            return self._all_of(value)
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, MethodType):
            return value.__self__, value.__func__
        if isinstance(value, partial):
            return value.func, value.args, value.keywords
        if isinstance(value, property | staticmethod | classmethod):
            return [value.fget if isinstance(value, property) else value.__func__]
        if isinstance(value, ModuleType):
            if value is np and "random" in self._names:
                self.obstacle = "numpy.random"
            return () if _is_steady(value.__name__) else self._named(vars(value), self._names)
        if isinstance(value, type):
            if _hides_state(value) and not _is_steady(value.__module__):  # such as datetime, with its now()
                self.obstacle = value.__name__
            return self._of_class(value, is_called=True)
        return self._of_instance(value)

    def _watch_numbers(self, value: Tensor | np.ndarray) -> Iterable[Any]:
        if isinstance(value, np.ndarray):
            whole = value.base if isinstance(value.base, np.ndarray) else value
            if whole.flags.forc and whole.nbytes <= _MOST_COMPARED_BYTES and not whole.dtype.hasobject:
                self._memory.append(whole.ravel("K").view(np.uint8))
            else:
                self.obstacle = "a large NumPy array"
        elif value.layout != torch.strided or nn.parameter.is_lazy(value):
            self.obstacle = "a sparse or uninitialised tensor"
        elif type(value).__torch_dispatch__ is not Tensor.__torch_dispatch__:
            self.obstacle = f"a {type(value).__name__}"
        else:
            self._tensors.append(value)
            if value.is_cpu and (storage := value.untyped_storage()).nbytes() <= _MOST_COMPARED_BYTES:
                # Writes through .data or NumPy are not counted, so the bytes themselves are compared.
                self._memory.append(
                    memory := (ctypes.c_char * storage.nbytes()).from_address(storage.data_ptr())
                )
                memory.owner = storage  # type: ignore[attr-defined]
            elif value.is_inference():
                self.obstacle = "a large tensor from inference mode"
            else:
                self._large.append(value)
        return ()

    def _of_function(self, function: FunctionType) -> list[Any]:
        found = self._read(partial(_contents, cell) for cell in function.__closure__ or ())
        if _is_steady(function.__globals__.get("__name__")):
            return found
        names, of_globals, imported = _names_in(function.__code__)
        self._names |= names
        if opaque := of_globals & _OPAQUE:
            self.obstacle = f"the result of {min(opaque)}"
        found += map(sys.modules.get, imported)
        own = self._read(partial(getattr, function, name) for name in ("__code__", "__defaults__"))
        return [
            *found,
            own[1],
            function.__kwdefaults__,
            vars(function),
            *self._named(function.__globals__, of_globals),
        ]

    def _of_class(self, kind: type, is_called: bool = False) -> list[Any]:
        if (kind, is_called) in self._classes:
            return []
        self._classes.add((kind, is_called))
        found = []
        for space in [vars(base) for base in kind.__mro__ if not _is_steady(base.__module__)]:
            special = [name for name, value in space.items() if name.startswith("__") and callable(value)]
            # A class of the user's may override anything that a steady base class calls.
            names = set(space if self._reads_all(kind) else [*self._names, "forward", *special]) - _NOT_RUN
            found += self._named(space, [*names, *_CONSTRUCTORS * is_called])
        return found

    def _reads_all(self, kind: type) -> bool:
        bases = [base for base in kind.__mro__ if base not in (object, nn.Module)]
        return any(_is_steady(base.__module__) for base in bases) or not self._names.isdisjoint(_BY_ANY_NAME)

    def _of_instance(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if isinstance(value, BuiltinFunctionType):
            owner = value.__self__
            if owner is not None and not isinstance(owner, ModuleType):
                return [owner]
            if not _is_steady(value.__module__):
                self.obstacle = f"{value.__module__}.{value.__name__}"
            return ()
        if _hides_state(kind):
            self.obstacle = f"a {kind.__name__}"
            return ()
        if isinstance(value, Guarded) or kind.__module__ == "logging":
            return ()
        if not hasattr(value, "__dict__"):
            slots = [name for base in kind.__mro__ for name in getattr(base, "__slots__", ())]
            return [*self._of_class(kind), *self._read(partial(getattr, value, name, None) for name in slots)]
        own, is_module = vars(value), isinstance(value, nn.Module)
        if self._reads_all(kind):
            self._all_of(own.values())
            return [
                *self._of_class(kind),
                *[part for name, part in own.items() if not (is_module and name in _UNREAD)],
            ]
        names = {*self._names, *_OF_MODULES * is_module}
        return [
            *self._of_class(kind),
            *self._read(partial(own.get, name) for name in names if name in own or hasattr(kind, name)),
        ]


class Guarded:
    """What is kept for as long as a guard holds. It may lie on the guarded object; copies and pickles get None."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()
