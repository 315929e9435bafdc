"""``FILE:TOPIC``, told from the name of an ordinary file."""

import glob
import os
from pathlib import Path
from typing import NamedTuple

ROS1_MAGIC = b"#ROSBAG V"
MAGICS = ROS1_MAGIC, b"SQLite format 3\0", b"\x89MCAP"
METADATA = "metadata.yaml"


class Address(NamedTuple):
    file: str  # or a folder, or a pattern
    topics: str
    frame: str = ""


def first_bytes(file: str | Path) -> bytes:
    try:
        with open(file, "rb") as stream:
            return stream.read(16)
    except OSError:
        return b""


def parts_of(file: str) -> list[Path]:
    """What is to be opened: a file, a ROS 2 folder, or the pieces in a plain folder or of a pattern."""
    path = Path(file)
    if os.path.isfile(path):
        return [path.parent if path.name == METADATA else path]
    if os.path.isfile(path / METADATA):
        return [path]
    if os.path.isdir(path):
        return sorted(part for kind in ("bag", "db3", "mcap") for part in path.glob(f"*.{kind}"))
    return sorted(map(Path, glob.glob(file))) if "*" in file else []


def address_of(path: str | os.PathLike[str]) -> Address | None:
    """The bag and the topics that a path names, or None if it is not about a bag.

    A file that exists keeps its whole name, and else the longest start that exists is the bag.
    """
    text = os.fspath(path)
    if os.path.exists(text):
        # A pipe is no file, and can be read only once.
        is_bag = first_bytes(text).startswith(MAGICS) if os.path.isfile(text) else parts_of(text)
        return Address(text, "") if is_bag else None
    for colon in range(len(text) - 1, len(os.path.splitdrive(text)[0]), -1):
        if text[colon] == ":" and parts_of(text[:colon]):
            # On Windows, pathlib turns a topic's slashes round.
            topics, _, frame = text[colon + 1 :].replace("\\", "/").partition(":")
            return Address(text[:colon], topics, frame.strip("/"))
    return None


def row_word(path: str | os.PathLike[str]) -> str:
    """What the numbers in an error or a note count."""
    return "message" if address_of(path) else "line"
