"""Gzip, workbooks and Parquet, unpacked to the text of a table."""

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

from torch6d._limits import MAX_TABLE_BYTES
from torch6d.io._text import FileError, PathLike, decode, read_bytes


def _too_large(path: PathLike) -> FileError:
    return FileError(path, f"unpacks to more than the limit of {MAX_TABLE_BYTES // 2**20} MiB")


def _gather(path: PathLike, pieces: Iterable[bytes]) -> bytes:
    whole = io.BytesIO()
    for piece in pieces:
        whole.write(piece)
        if whole.tell() > MAX_TABLE_BYTES:
            raise _too_large(path)
    return whole.getvalue()


def _gunzip(path: PathLike, data: bytes) -> bytes:
    try:
        with gzip.open(io.BytesIO(data)) as file:
            return _gather(path, iter(lambda: file.read(2**20), b""))
    except (OSError, EOFError, zlib.error) as error:
        raise FileError(path, f"is a damaged gzip file: {error}") from None


def _line(cells: Iterable[Any]) -> bytes:
    """One row on one line, so that a line's number is the row's."""
    texts = (
        ""
        if cell is None
        else cell.isoformat()
        if isinstance(cell, datetime)
        else " ".join(str(cell).splitlines())
        for cell in cells
    )
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(texts)
    return line.getvalue().encode()


def _workbook(path: PathLike, data: bytes, notes: list[str]) -> bytes:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
            raise _too_large(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        filled = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            if sheet.sheet_state == "visible" and any(
                cell is not None for row in sheet.values for cell in row
            ):
                filled.append(sheet)
        if not filled:
            return b""
        # Beside the data there may be a cover, or notes: the data is where the numbers are.
        sheet = next((sheet for sheet in filled if _holds_numbers(sheet)), filled[0])
        if len(filled) > 1:
            notes.append(f"{path}: of {len(filled)} sheets, only {sheet.title!r} is read")
        width = max(map(len, sheet.iter_rows(max_row=100, values_only=True)))
        rows = sheet.values
        if _has_uncomputed_formulas(data):
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
            formulas.reset_dimensions()
            rows = (
                [formula if cell is None else cell for cell, formula in zip(*pair, strict=True)]
                for pair in zip(rows, formulas.values, strict=True)
            )
        # A row ends at its last filled cell, and must not look cut short.
        return _gather(path, (_line([*row, *[None] * (width - len(row))]) for row in rows))


def _has_uncomputed_formulas(data: bytes) -> bool:
    """Programs write formulas without their values, and such a cell must not pass for an empty one."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"</f>(?:<v ?/>|<v></v>)?</c>", sheet) for sheet in sheets)


def _holds_numbers(sheet: Any) -> bool:
    return any(sum(isinstance(cell, int | float | datetime) for cell in row) > 1 for row in sheet.values)


def _parquet(path: PathLike, data: bytes) -> Iterator[bytes]:
    import pyarrow
    import pyarrow.csv
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
    about = file.metadata
    if sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)) > MAX_TABLE_BYTES:
        raise _too_large(path)
    yield _line(file.schema_arrow.names)
    for batch in file.iter_batches(batch_size=4096, use_threads=False):
        text = io.BytesIO()
        try:  # text without quotes is read faster
            pyarrow.csv.write_csv(
                batch, text, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            )
        except pyarrow.ArrowInvalid:
            texts = [column.cast(pyarrow.string()).to_pylist() for column in batch.columns]
            yield b"".join(map(_line, zip(*texts, strict=True)))
        else:
            yield text.getvalue()


def table_text(path: PathLike) -> tuple[str, list[str]]:
    """A table as text, whatever holds it. The content tells the kind of file, and not the name."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    notes: list[str] = []
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(path, data)
    if data.startswith((b"PK\x03\x04", b"PAR1\x15")):
        is_workbook = data.startswith(b"PK")
        try:
            data = _workbook(path, data, notes) if is_workbook else _gather(path, _parquet(path, data))
        except (FileError, ImportError):
            raise
        except Exception as error:  # damage surfaces as any of a dozen types
            kind = "an .xlsx workbook" if is_workbook else "a flat Parquet table"
            raise FileError(path, f"is not a text file, and cannot be read as {kind}: {error}") from None
    text, assumed = decode(path, data)
    return text, notes + assumed
