"""A message's fields under their dotted names, and how to take them from a message."""

import keyword
import re
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, Literal, NamedTuple

import numpy as np
from rosbags.interfaces import Nodetype

from torch6d.io._table import normalize_name

_TIME = "builtin_interfaces/msg/Time"
_TEXT = "string", "wstring", "int64", "uint64"  # a double would round a long id or stamp
_MOST_LISTED = 40

Kind = Literal["number", "text", "time"]
Steps = tuple[str | int | None, ...]  # attributes, places in arrays, and None for each element


class Field(NamedTuple):
    steps: Steps
    kind: Kind

    @property
    def arrays(self) -> tuple[Steps, ...]:
        """Those whose elements it is in, from the outermost."""
        return tuple(self.steps[:place] for place, step in enumerate(self.steps) if step is None)

    def __str__(self) -> str:
        steps = ("[]" if s is None else f"[{s}]" if isinstance(s, int) else f".{s}" for s in self.steps)
        return "".join(steps)[1:]


Fields = dict[str, Field]


def _leaves(definitions: dict[str, Any], node: Any, steps: Steps) -> Iterator[Field]:
    kind, content = node
    if kind == Nodetype.BASE:
        yield Field(steps, "text" if content[0] in _TEXT else "number")
    elif kind != Nodetype.NAME:
        yield from _leaves(definitions, content[0], (*steps, None))
    elif content == _TIME and steps:
        yield Field(steps, "time")
    else:
        for name, inner in definitions[content][1]:
            yield from _leaves(definitions, inner, (*steps, f"{name}_" if keyword.iskeyword(name) else name))


def fields_of(definitions: dict[str, Any], message_type: str) -> Fields:
    leaves = _leaves(definitions, (Nodetype.NAME, message_type), ())
    return {str(field).replace("[]", ""): field for field in leaves}


def field_list(fields: Fields) -> str:
    names = list(map(str, fields.values()))
    return ", ".join(names[:_MOST_LISTED]) + (", …" if len(names) > _MOST_LISTED else "")


def find_field(fields: Fields, name: str) -> Field | None:
    """The field of a name such as ``ranges.id``. ``data[1]`` or ``data.1`` is one element, and not each."""
    words = re.findall(r"[^.\[\]]+", name)
    plain = ".".join(word for word in words if not word.isdecimal())
    alike = (field for own, field in fields.items() if normalize_name(own) == normalize_name(plain))
    if (field := fields.get(plain) or next(alike, None)) is None:
        return None
    steps, arrays = list(field.steps), {len(array) - n: len(array) for n, array in enumerate(field.arrays)}
    places = [(place, int(word)) for place, word in enumerate(words) if word.isdecimal()]
    for earlier, (place, element) in enumerate(places):
        if place - earlier not in arrays:
            return None
        steps[arrays[place - earlier]] = element
    return Field(tuple(steps), field.kind)


def prefixes(fields: Fields, *names: str) -> list[str]:
    """The starts under which all these names are fields, so that a maker's message may wrap a standard one."""
    starts = (own.removesuffix(names[0]) for own in fields if f".{own}".endswith(f".{names[0]}"))
    return [start for start in starts if all(start + name in fields for name in names)]


def getter(field: Field) -> Callable[[Any], Any]:
    """Takes a field from a message: a value, lists of them for arrays, or None beyond an array's end."""
    steps = field.steps
    first = next((place for place, step in enumerate(steps) if not isinstance(step, str)), len(steps))
    head: Callable[[Any], Any] = attrgetter(".".join(map(str, steps[:first]))) if first else lambda part: part
    if first == len(steps):
        if field.kind == "time":
            return lambda message: (stamp := head(message)).sec * 10**9 + stamp.nanosec
        return head
    inner, place = getter(Field(steps[first + 1 :], field.kind)), steps[first]
    if isinstance(place, int):
        return lambda message: inner(array[place]) if place < len(array := head(message)) else None

    def each(message: Any) -> list[Any]:
        array = head(message)
        return array.tolist() if isinstance(array, np.ndarray) else list(map(inner, array))

    return each
