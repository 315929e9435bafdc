"""Names of anchors and panels, matched between files."""

import re
from collections.abc import Sequence

import numpy as np

from torch6d.io._table import Table


def name_patterns(kind: str) -> tuple[str, ...]:
    """What a column of names is called, from our own name to the loosest."""
    others = {
        "anchor": [r"(?:base_station|bs|gnb|trp|beacon|ap)(?:_?id|_name)?"],
        "device": [r"tag(?:_?id|_name)?", r"ue(?:_?id)?"],
    }
    return (kind, rf"{kind}_?id", rf"{kind}_name", *others.get(kind, []))


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (", …" if len(names) > 12 else "")


def plain_name(name: str) -> str:
    """A whole number without the zeros that spreadsheets and data frames add or drop."""
    match = re.fullmatch(r"0*(\d+)(?:[.,_]0+)?", name)
    return match[1] if match else name


def indices(
    table: Table, column: int | None, kind: str, known: Sequence[str], needed: np.ndarray
) -> np.ndarray:
    """Each row's place among the ``known`` names. Only a row that is not ``needed`` may have none, as -1."""
    names, codes = table.labels(column)
    places = {name: index for index, name in enumerate(known)}
    if len(places) == 1:
        places[""] = 0
    alike: dict[str, list[int]] = {}
    for index, name in enumerate(known):
        alike.setdefault(plain_name(name), []).append(index)
    respelt = [name for name in names if name not in places and len(alike.get(plain_name(name), ())) == 1]
    places |= {name: alike[plain_name(name)][0] for name in respelt}
    if respelt:
        table.note(f"{kind} {respelt[0]!r} is taken as {known[places[respelt[0]]]!r}, and others alike")
    found = np.array([places.get(name, -1) for name in names])[codes]
    if len(unknown := np.flatnonzero((found < 0) & needed)):
        name, plural = names[codes[unknown[0]]], f"{kind.split()[-1]}s"
        raise table.error(f"unknown {kind} {name!r}; the {plural} are {listed(known)}", int(unknown[0]))
    return found
