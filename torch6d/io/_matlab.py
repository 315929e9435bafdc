"""The numeric arrays of a level 5 MAT-file, as ``-v6`` and ``-v7`` write it.

SciPy's reader can crash the process on one damaged byte, and unpacks before any size can be checked.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

_MATRIX, _COMPRESSED, _COMPLEX, _LOGICAL = 14, 15, 0x800, 0x200
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMBERS = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_OTHERS = {1: "cell", 2: "struct", 4: "char", 5: "sparse"}
_OPAQUE, _LONGEST_HEADER_PART = 17, 1024


class _Inflating(io.RawIOBase):
    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._left, self._zlib = file, size, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = b""
        while not data and not self._zlib.eof:
            if not (packed := self._zlib.unconsumed_tail):
                packed = self._file.read(min(self._left, 2**20))
                self._left -= len(packed)
            data = self._zlib.decompress(packed, len(buffer))
            if not (packed or data):
                raise ValueError("it is cut short")
        buffer[: len(data)] = data
        return len(data)


class Variable:
    """Its header is read at once, and its values only on demand and before the next variable is taken."""

    def __init__(self, stream: BinaryIO, order: str, is_packed: bool) -> None:
        self._stream, self._order, self._is_packed = stream, order, is_packed
        (flags,) = struct.unpack_from(order + "I", self._element(_LONGEST_HEADER_PART)[1])
        kind = flags & 0xFF
        sizes = b"" if kind == _OPAQUE else self._element(_LONGEST_HEADER_PART)[1]
        self.shape = tuple(np.frombuffer(sizes, order + "u4").tolist())
        self.name = self._element(_LONGEST_HEADER_PART)[1].decode(errors="replace")
        self.kind, self.dtype = _OTHERS.get(kind, "object"), None
        if kind in _NUMBERS:
            self.dtype = np.dtype(bool if flags & _LOGICAL else _NUMBERS[kind])
            self.dtype = np.result_type(self.dtype, np.complex64) if flags & _COMPLEX else self.dtype

    def _exactly(self, size: int) -> bytes:
        if len(data := self._stream.read(size)) < size:
            raise ValueError("it is cut short")
        return data

    def _element(self, most_bytes: int) -> tuple[int, bytes]:
        kind, size = struct.unpack(self._order + "II", tag := self._exactly(8))
        if kind >> 16:  # up to four bytes share the tag
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if size > most_bytes:
            raise ValueError("a part is longer than it can be")
        data = self._exactly(size)
        self._stream.read(-size % 8)
        return kind, data

    def _part(self) -> np.ndarray:
        kind, data = self._element(8 * math.prod(self.shape))
        if kind not in _STORED:
            raise ValueError(f"{self.name} is stored as no kind of number")
        return np.frombuffer(data, self._order + _STORED[kind]).reshape(self.shape, order="F")

    def values(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self._part().astype(self.dtype, order="C")
            if values.dtype.kind == "c":
                values.imag = self._part()
        if self._is_packed and self._stream.read(1):  # the checksum is tested only at the end
            raise ValueError(f"{self.name} is longer than its shape")
        return values


def variables(file: BinaryIO) -> Iterator[Variable]:
    end = file.seek(0, io.SEEK_END)
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    while tag := file.read(8):
        kind, size = struct.unpack(order + "II", tag) if len(tag) == 8 else (0, end)
        if (following := file.tell() + size) > end:
            raise ValueError("it is cut short")
        stream: BinaryIO = file
        if is_packed := kind == _COMPRESSED:
            stream = io.BufferedReader(_Inflating(file, size))
            kind, _ = struct.unpack(order + "II", stream.read(8))
        if kind != _MATRIX:
            raise ValueError("it holds something that is no variable")
        yield Variable(stream, order, is_packed)
        file.seek(following)
