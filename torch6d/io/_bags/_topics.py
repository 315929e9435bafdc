"""Opens a bag, picks its topics, and gives their messages one at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Connection
from rosbags.serde import SerdeError

from torch6d.io._bags._address import MAGICS, ROS1_MAGIC, Address, first_bytes, parts_of
from torch6d.io._bags._fields import Fields, field_list, fields_of
from torch6d.io._bags._types import UndefinedTypeError, definitions_of, store_of
from torch6d.io._text import FileError, PathLike

Reader = rosbag1.Reader | rosbag2.Reader


@contextmanager
def _damage_named(reader: Reader) -> Iterator[None]:
    try:
        yield
    except (FileError, MemoryError):
        raise
    except PermissionError as error:
        raise FileError(str(reader.path), f"cannot be read: {error.strerror}") from None
    except Exception as error:  # damage surfaces as any of a dozen types
        tool = "rosbag reindex" if isinstance(reader, rosbag1.Reader) else "mcap recover or sqlite3 .recover"
        raise FileError(
            str(reader.path),
            f"cannot be read, and may be truncated or damaged ({str(error).rstrip('.') or type(error).__name__}); "
            f"copy the bag again, or mend it with {tool}",
        ) from None


def _reader(part: Path) -> Reader:
    start = first_bytes(part)
    if start.startswith(ROS1_MAGIC):
        return rosbag1.Reader(part)
    if part.is_dir() or (start.startswith(MAGICS) and part.suffix in (".db3", ".mcap")):
        return rosbag2.Reader(part)
    raise FileError(
        part,
        "is not a ROS bag, or is truncated; FILE:TOPIC takes a ROS 1 bag, a .db3 or .mcap file, "
        "or a ROS 2 bag's folder",
    )


def _folder(reader: Reader) -> Path:
    path = Path(str(reader.path))
    return path if path.is_dir() else path.parent


def _contents(readers: list[Reader]) -> str:
    """Each topic with its type, its count and its fields."""
    counts, lines = Counter[tuple[str, str]](), {}
    for reader in readers:
        for connection in reader.connections:
            counts[key := (connection.topic, connection.msgtype)] += connection.msgcount
            if key not in lines:
                try:
                    lines[key] = field_list(_decoder(reader, connection)[1])
                except FileError as error:
                    lines[key] = error.reason
    listing = (
        f"\n  {t} ({kind}, {counts[t, kind]:,} messages): {lines[t, kind]}" for t, kind in sorted(lines)
    )
    return f"Its topics and their fields are:{''.join(listing)}" if lines else "It has no topics."


def _decoder(reader: Reader, connection: Connection) -> tuple[Callable[[bytes], Any], Fields]:
    """What reads a connection's messages, and their fields: by the first definition that fits a message."""
    name, is_ros1, first = connection.msgtype, isinstance(reader, rosbag1.Reader), None
    if not is_ros1 and not connection.msgdef.data:
        with _damage_named(reader), closing(reader.messages([connection])) as messages:
            first = next(messages, None)
    try:
        for definitions in definitions_of(connection, _folder(reader)):
            store = store_of(definitions)
            decode = store.deserialize_ros1 if is_ros1 else store.deserialize_cdr
            with suppress(SerdeError):
                if first is None or decode(first[2], name):
                    break
        return lambda data: decode(data, name), fields_of(definitions, name)
    except UndefinedTypeError as error:
        raise FileError(str(reader.path), str(error)) from None
    except Exception as error:  # of the parser, or of the code that it generates
        raise FileError(str(reader.path), f"the definition of {name} cannot be read: {error}") from None


def _chosen(readers: list[Reader], address: Address) -> list[str]:
    known = sorted({connection.topic for reader in readers for connection in reader.connections})
    if not (patterns := [text.strip(" /") for text in address.topics.split(",") if text.strip(" /")]):
        raise FileError(address.file, f"is a ROS bag; name a topic, as in FILE:TOPIC. {_contents(readers)}")
    for pattern in patterns:
        if not any(fnmatchcase(topic.strip("/"), pattern) for topic in known):
            raise FileError(address.file, f"has no topic /{pattern}. {_contents(readers)}")
    return [topic for topic in known if any(fnmatchcase(topic.strip("/"), each) for each in patterns)]


class Topics:
    """The chosen topics of an open bag, which share one message type."""

    def __init__(self, path: PathLike, address: Address, readers: list[Reader]) -> None:
        self.path, self.address, self.notes = path, address, list[str]()
        chosen = _chosen(readers, address)
        used = [(r, c) for r in readers for c in r.connections if c.topic in chosen and c.msgcount]
        self.names = sorted({connection.topic for _, connection in used})
        if not used:
            raise FileError(path, f"holds no messages. {_contents(readers)}")
        if len(types := {c.msgtype: c.topic for _, c in used}) > 1:
            found = " and ".join(f"{topic} is {name}" for name, topic in types.items())
            raise FileError(path, f"topics that are read together need one type, but {found}")
        self.type = used[0][1].msgtype
        self._used = [(reader, connection, *_decoder(reader, connection)) for reader, connection in used]
        self._readers = [reader for reader in readers if any(reader is own for own, _ in used)]
        layouts = [fields for *_, fields in self._used]
        self.fields = {k: v for k, v in layouts[0].items() if all(each.get(k) == v for each in layouts)}
        if len(self._readers) > 1:
            self.note(f"{len(self._readers)} files are read as one bag")

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path}: {text}")

    def error(self, reason: str) -> FileError:
        """An error about the topics as a whole, with their fields."""
        return FileError(self.path, f"{reason}. The fields of {self.type} are {field_list(self.fields)}")

    def error_at(self, topic: int, number: int, reason: str) -> FileError:
        return FileError(f"{self.address.file}:{self.names[topic]}", reason, number)

    def messages(self) -> Iterator[tuple[int, int, int, Any]]:
        """Each message, after its topic's index, its number in that topic from 1, and its time of recording."""
        counts = [0] * len(self.names)
        for reader in sorted(self._readers, key=lambda reader: reader.start_time):
            own = [(connection, decode) for each, connection, decode, _ in self._used if each is reader]
            by_id = {c.id: (self.names.index(c.topic), decode) for c, decode in own}
            with _damage_named(reader):
                for connection, recorded, data in reader.messages([connection for connection, _ in own]):
                    topic, decode = by_id[connection.id]
                    counts[topic] += 1
                    try:
                        message = decode(data)
                    except SerdeError as error:
                        reason = f"is damaged, or does not follow its definition: {error}"
                        raise self.error_at(topic, counts[topic], reason) from None
                    yield topic, counts[topic], recorded, message
        if sum(counts) < (listed := sum(connection.msgcount for _, connection, *_ in self._used)):
            self.note(f"the bag lists {listed:,} messages and holds {sum(counts):,}, so it may be truncated")


@contextmanager
def opened(path: PathLike, address: Address) -> Iterator[Topics]:
    with ExitStack() as stack:
        readers = [_reader(part) for part in parts_of(address.file)]
        for reader in readers:
            with _damage_named(reader):
                stack.enter_context(reader)
        yield Topics(path, address, readers)
