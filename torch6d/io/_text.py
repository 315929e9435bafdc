"""From a file's bytes to text, and the error that every reader raises."""

import codecs
import os
from pathlib import Path

from torch6d.io._bags._address import row_word

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FileError(ValueError):
    """A file that cannot be used. The message names the file, the line where there is one, and the cause.

    In a ROS bag, ``line`` is the message's number in its topic.
    """

    def __init__(self, path: PathLike, reason: str, line: int | None = None) -> None:
        super().__init__(path, reason, line)
        self.path, self.reason, self.line = Path(path), reason, line
        self._place = "" if line is None else f", {row_word(path)} {line}"

    def __str__(self) -> str:
        return f"{self.path}{self._place}: {self.reason}"


def marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark: in text that is mostly ASCII, every other byte is zero.
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        sample = data[start:4096:2]
        if sample.count(0) > len(sample) / 2:
            return encoding
    return None


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    too_large = FileError(path, f"is larger than the limit of {max_bytes // 2**20} MiB")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > max_bytes:
                raise too_large
            data = file.read(size or max_bytes + 1)  # a pipe has no size
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}") from None
    if len(data) > max_bytes:
        raise too_large
    return data


def read_text(path: PathLike, max_bytes: int) -> tuple[str, list[str]]:
    return decode(path, read_bytes(path, max_bytes))


def decode(path: PathLike, data: bytes) -> tuple[str, list[str]]:
    """The text with plain line feeds, and notes on anything that had to be assumed."""
    notes, encoding = [], marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise FileError(path, f"looks like {encoding}, but byte {error.start} is not") from None
        text = data.decode("cp1252", errors="backslashreplace")
        notes.append(f"{path}: not UTF-8, so names are read as Windows-1252; numbers are unaffected")
    if "\0" in text:
        raise FileError(path, "is not a text file; export it as CSV or plain text")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a"), notes
