"""``--column OURS=THEIRS``: a paths file's columns under our names."""

from collections.abc import Mapping
from difflib import get_close_matches

import numpy as np

from torch6d.io._devices import NamedPoses
from torch6d.io._path_columns import USUAL_NAMES, quantity_of, wide_columns
from torch6d.io._table import Table, normalize_name
from torch6d.io._text import FileError
from torch6d.io._units import end_in_units

# No file's header can hold this name, so a column that is merely called "valid" drops no rows.
VALID = "(valid)"
_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


class NoValidRow(FileError):
    """An error in a file, but none in a part of a stream."""


def our_names(columns: Mapping[str, str] | None) -> dict[str, str]:
    """Their names by ours, which are normalised."""
    found: dict[str, str] = {}
    for given, theirs in (columns or {}).items():
        ours = VALID if normalize_name(given) == "valid" else normalize_name(given)
        if ours in found:
            raise ValueError(f"--column gives {given} twice")
        if normalize_name(theirs) in map(normalize_name, found.values()):
            raise ValueError(f"--column gives two names to {theirs!r}")
        found[ours] = theirs
    return found


def check_known(ours: str, anchors: NamedPoses | None) -> None:
    is_anchor = anchors is not None and wide_columns([ours], anchors)
    if not (quantity_of(ours) or ours == VALID or ours.startswith("unused_") or is_anchor):
        usual = ", ".join(get_close_matches(ours, USUAL_NAMES) or USUAL_NAMES)
        raise ValueError(f"--column OURS=THEIRS: {ours!r} is none of our columns, which are such as {usual}")


def renamed(names: list[str], columns: Mapping[str, str] | None) -> list[str]:
    """Normalised names under ours, with no check: for telling whether a line is the header."""
    ours = {normalize_name(theirs): name for name, theirs in our_names(columns).items()}
    return [ours.get(name, name) for name in names]


def rename_columns(
    table: Table, columns: Mapping[str, str] | None, anchors: NamedPoses | None = None
) -> None:
    """Give a table's header our names, in place. With ``anchors``, a column may be named after one of them."""
    if not (given := our_names(columns)):
        return
    is_title = table.header is None
    if table.header is None:  # a mistaken name has kept the reader from telling the header from a title
        if not (titles := [title for title in table.titles if not any(c[:1].isdigit() for c in title[1])]):
            raise FileError(table.path, "has no header, so --column has no names to go by")
        table.header_line, words = titles[-1]
        table.header = [normalize_name(word) for word in words]
    # A row of units has ended the names by now, and has to end ours in their place.
    bare, units = table.units or (table.header, [])
    header, places = bare[: len(table.header)], []
    for ours, theirs in given.items():
        both = enumerate(zip(bare, table.header, strict=False))
        if len(found := [column for column, names in both if normalize_name(theirs) in names]) != 1:
            raise table.error(
                f"has {len(found) or 'no'} column{'s' * bool(found)} {theirs!r}, which --column names; "
                f"the columns are {', '.join(filter(None, bare))}"
            )
        header[found[0]] = ours
        places += found
    table.unit_faults = end_in_units(header, units)
    for column in places:
        check_known(header[column], anchors)
        if twins := [i for i, name in enumerate(header) if name == header[column] and i != column]:
            raise table.error(
                f"--column makes {bare[column]!r} a second {header[column]}; "
                f"leave the other out with --column unused_{bare[twins[0]]}={bare[twins[0]]}"
            )
    table.header = None if is_title else header  # the rows under a title may not all have been taken


def drop_invalid(table: Table) -> None:
    """Leave out the rows in which the column that was named as ``valid`` is 0 or false."""
    if not table.header or VALID not in table.header:
        return
    column = table.header.index(VALID)
    table.columns[column] = "\n".join(_TRUTHS.get(cell.lower(), cell) for cell in table.cells(column))
    valid = table.numbers(column) != 0
    table.header[column] = ""
    if not valid.any():
        raise NoValidRow(table.path, "holds no valid row")
    if not valid.all():
        first = f"{table.row_word} {table.lines[np.argmin(valid)]}"
        table.note(f"{(~valid).sum():,} rows are not valid and are left out, first at {first}")
        table.keep(valid)
