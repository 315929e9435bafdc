"""Names beside the points of a map, placed so that they cover neither one another nor any point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.textpath import text_to_path

_MOST_NAMES, _LONGEST = 150, 24
# In units of the font's size: a marker's radius, and the distances from its centre that are tried.
_MARKER, _GAPS = 0.6, (0.8, 1.6, 2.8, 4.0, 5.5, 7.0, 9.0)
_TURNS = np.radians([90, 270, 0, 180, 45, 135, 315, 225, 20, 160, 340, 200, 70, 110, 290, 250])


class Label(NamedTuple):
    point: int
    text: str
    offset: tuple[float, float]  # from the point to the text's centre, with y up
    needs_line: bool  # whether it could be taken for another point's


def printable(name: str, any_script: bool = False) -> str:
    """With escapes for what cannot be drawn. A long name keeps both ends, since either may tell it apart."""
    glyphs = get_font(findfont(FontProperties())).get_charmap()
    if len(name) > _LONGEST:
        name = f"{name[: _LONGEST // 2]}…{name[1 - _LONGEST // 2 :]}"
    return "".join(
        sign if sign.isprintable() and (any_script or ord(sign) in glyphs) else ascii(sign)[1:-1]
        for sign in name
    )


def _passes(ends: np.ndarray, points: np.ndarray, size: float) -> np.ndarray:
    """Whether the line from the origin to each end runs through a point's marker, other than one at the origin."""
    lengths = np.linalg.norm(ends, axis=-1, keepdims=True)
    along = ends @ points.T / lengths
    is_near = (points**2).sum(-1) - along**2 < (_MARKER * size) ** 2
    return np.asarray((is_near & (along > 0.1 * size) & (along < lengths)).any(-1))


def place_labels(
    names: Sequence[str], points: np.ndarray, area: np.ndarray, size: float, *, any_script: bool = False
) -> list[Label]:
    """The nearest free place for each name that has one, among ``points`` ``[n, 2]`` in an ``area`` ``[2]``.

    Args:
        size: the font's, in the unit of the points.
        any_script: whether all printable characters can be drawn, and not only those of Matplotlib's font.
    """
    if len(names) > _MOST_NAMES:
        return []
    font = FontProperties(size=size)
    glyphs = get_font(findfont(font)).get_charmap()
    directions = np.stack([np.cos(_TURNS), np.sin(_TURNS)], -1)
    gaps = size * np.array(_GAPS)[:, None, None] * directions
    centres, halves, labels = points, np.full(points.shape, _MARKER * size), []
    for index, (name, point) in enumerate(zip(names, points, strict=True)):
        text = printable(name, any_script)
        measured = "".join(sign if ord(sign) in glyphs else "W" for sign in text)
        width = text_to_path.get_text_width_height_descent(measured, font, ismath=False)[0]
        half = np.array([width / 2 + 0.25 * size, 0.7 * size])
        places = (point + gaps + half * directions / np.abs(directions).max(-1)[:, None]).reshape(-1, 2)
        clearance = (np.abs(places[:, None] - centres) - halves - half).max(-1)
        is_free = (clearance >= 0).all(-1) & ((places >= half) & (places <= area - half)).all(-1)
        if is_free.any():
            # Two rings further out is better than behind another point.
            cost = np.arange(len(places)) + 2 * len(_TURNS) * _passes(places - point, points - point, size)
            best = int(np.where(is_free, cost, np.inf).argmin())
            is_crowded = (clearance[best, : len(points)] < 1.5 * size).sum() > 1
            x, y = (places[best] - point).tolist()
            labels.append(Label(index, text, (x, y), bool(best >= len(_TURNS) or is_crowded)))
            centres, halves = np.vstack([centres, places[best]]), np.vstack([halves, half])
    return labels
