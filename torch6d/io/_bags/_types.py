"""Message definitions: the bag's own, or else ROS 2's standard ones, or ``.msg`` files beside the bag."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.interfaces import Connection, MessageDefinitionFormat, Nodetype
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

# A bag with no definitions does not say its release either, and Range gained a variance after Humble.
_RELEASES = Stores.LATEST, Stores.ROS2_HUMBLE, Stores.ROS2_FOXY


class UndefinedTypeError(Exception):
    pass


@cache
def _standard(release: Stores) -> dict[str, Any]:
    return get_typestore(release).fielddefs


def _embedded(connection: Connection) -> dict[str, Any]:
    form, text = connection.msgdef.format, connection.msgdef.data
    if form == MessageDefinitionFormat.NONE or not text.strip():
        return {}
    if form == MessageDefinitionFormat.MSG:
        return get_types_from_msg(text, connection.msgtype)
    files = filter(str.strip, re.split(r"(?m)^={80}\nIDL: .*\n", text))
    return {name: definition for file in files for name, definition in get_types_from_idl(file).items()}


def _beside(folder: Path, name: str) -> Any:
    package, *_, short = name.split("/")
    for place in (folder / package / "msg", folder / "msg", folder):
        if (file := place / f"{short}.msg").is_file():
            return get_types_from_msg(file.read_text(encoding="utf-8-sig", errors="replace"), name)[name]
    return None


def _with_parts(name: str, own: dict[str, Any], release: Stores, folder: Path) -> dict[str, Any]:
    """The definitions of a type and of all that it holds."""
    found: dict[str, Any] = {}
    wanted = [name]
    while wanted:
        if (name := wanted.pop()) in found:
            continue
        found[name] = own.get(name) or _beside(folder, name) or _standard(release).get(name)
        if found[name] is None:
            raise UndefinedTypeError(
                f"the bag holds no definition of {name}; copy {name.rpartition('/')[2]}.msg "
                f"from its package into {folder.absolute()}"
            )
        for _, (kind, content) in found[name][1]:
            kind, content = (kind, content) if kind in (Nodetype.BASE, Nodetype.NAME) else content[0]
            if kind == Nodetype.NAME:
                wanted.append(content)
    return found


def definitions_of(connection: Connection, folder: Path) -> Iterator[dict[str, Any]]:
    """The definitions that a connection's messages may follow, from the newest."""
    own = _embedded(connection)
    for release in _RELEASES:
        yield _with_parts(connection.msgtype, own, release, folder)


def store_of(definitions: dict[str, Any]) -> Typestore:
    store = get_typestore(Stores.EMPTY)
    store.register(definitions)
    return store
