"""Turns each epoch's range differences into pseudo-ranges that share one unknown offset."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from torch6d.io._path_columns import ANGLES, RANGE, Rows
from torch6d.io._table import Table

_LINKS_IN_SOLVE = 20_000  # bounds the solver's memory


class _Graph(NamedTuple):
    """The links of all epochs, joined by pairs of an anchor (the head) and its reference (the tail)."""

    links: np.ndarray  # sorted keys
    arrivals: np.ndarray  # of each link
    pairs: np.ndarray  # each one's row, in the order of the heads
    heads: np.ndarray
    tails: np.ndarray


def _firsts(keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys starts."""
    return np.flatnonzero(np.diff(keys, prepend=-1))


def _least_squares(
    heads: np.ndarray, tails: np.ndarray, differences: np.ndarray, weights: np.ndarray, epoch: np.ndarray
) -> np.ndarray:
    """The arrivals that fit ``arrival[head] − arrival[tail]`` best, with 0 at each epoch's main reference."""
    count = len(epoch)
    uses, is_head = np.bincount(tails, minlength=count), np.bincount(heads, minlength=count) > 0
    free = np.ones(count, bool)
    free[np.lexsort((-uses, is_head, epoch))[_firsts(epoch)]] = False
    arrivals, starts = np.zeros(count), _firsts(epoch)
    bounds = [*starts[_firsts(starts // _LINKS_IN_SOLVE)], count]
    for start, end in pairwise(bounds):
        pairs = slice(*np.searchsorted(heads, [start, end]))
        root, unknown = np.sqrt(weights[pairs]), np.flatnonzero(free[start:end])
        places = np.tile(np.arange(len(root)), 2), np.concatenate([heads[pairs], tails[pairs]]) - start
        design = sparse.csc_matrix((np.concatenate([root, -root]), places), (len(root), end - start))[
            :, unknown
        ]
        arrivals[start + unknown] = spsolve(
            (design.T @ design).tocsc(), design.T @ (root * differences[pairs])
        )
    return arrivals


def _require_connected(
    table: Table, heads: np.ndarray, tails: np.ndarray, epoch: np.ndarray, source: np.ndarray
) -> None:
    graph = sparse.coo_matrix((np.ones(len(heads), bool), (heads, tails)), (len(epoch),) * 2)
    group = connected_components(graph, directed=False)[1]
    apart = group[heads] != group[np.searchsorted(epoch, epoch[heads])]
    if apart.any():
        raise table.error(
            "this difference shares no anchor, on its panel, with others of the same time; "
            "give them a common reference, or times of their own",
            int(source[apart].min()),
        )


def _weights(stds: np.ndarray, epoch: np.ndarray) -> np.ndarray:
    """Inverse variances within each epoch, and equal ones in an epoch that lacks any."""
    starts = _firsts(epoch)
    smallest = np.repeat(np.minimum.reduceat(stds, starts), np.diff(starts, append=len(stds)))
    return np.nan_to_num((smallest / stds) ** 2, nan=1.0).clip(1e-8)


def _solve(table: Table, rows: Rows, own: np.ndarray, other: np.ndarray, keys_in_epoch: int) -> _Graph:
    """Replace the rows' differences with arrivals. ``own`` and ``other`` are the keys of each row's two links."""
    ranges, stds = rows.values[:, RANGE], rows.stds[:, RANGE]
    # Rows of one pair are candidates: the shortest stands for the pair, and the others keep their excess.
    given = np.flatnonzero(~np.isnan(ranges))
    given = given[np.lexsort((ranges[given], other[given], own[given]))]
    starts = np.flatnonzero(np.diff(own[given], prepend=-1) | np.diff(other[given], prepend=-1))
    pairs = given[starts]
    links = np.sort(np.concatenate([own[pairs], other[pairs]]))
    links = links[_firsts(links)]
    heads, tails = (np.searchsorted(links, keys[pairs]) for keys in (own, other))
    epoch = links // keys_in_epoch
    _require_connected(table, heads, tails, epoch, rows.source[pairs])
    arrivals = _least_squares(heads, tails, ranges[pairs], _weights(stds[pairs], epoch[heads]), epoch)
    ranges[given] += np.repeat(arrivals[heads] - ranges[pairs], np.diff(starts, append=len(given)))
    stds[given] /= np.sqrt(2)
    return _Graph(links, arrivals, pairs, heads, tails)


def _merge(rows: Rows, graph: _Graph, own: np.ndarray, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the rows that describe one path. Gives the rows to keep, and each link's main row, or else -1."""
    links, _, pairs, heads, tails = graph
    values, kept, main = rows.values, np.ones(len(own), bool), np.full(len(links), -1)
    main[heads[_firsts(heads)]] = pairs[_firsts(heads)]

    def absorb(link: np.ndarray, other: np.ndarray) -> None:
        kept[other] = False
        for column in range(1, values.shape[1]):
            fills = np.isnan(values[main[link], column]) & ~np.isnan(values[other, column])
            for array in (values, rows.stds):
                array[main[link[fills]], column] = array[other[fills], column]

    repeated = main[heads] != pairs  # an anchor's differences to several references
    absorb(heads[repeated], pairs[repeated])

    # A reference's own row holds no difference. Of several, the strongest is the one that was timed.
    loose = np.flatnonzero(np.isnan(values[:, RANGE]))
    loose = loose[np.isin(own[loose], links[tails])]
    lacks_angles = np.isnan(values[loose, ANGLES]).all(-1)
    loose = loose[np.lexsort((-strength[rows.source[loose]], lacks_angles, own[loose]))]
    loose = loose[_firsts(own[loose])]
    link = np.searchsorted(links, own[loose])
    has_row = main[link] >= 0
    joins = has_row & (np.isnan(values[main[link], ANGLES]) | np.isnan(values[loose, ANGLES])).all(-1)
    absorb(link[joins], loose[joins])
    main[link[~has_row]] = loose[~has_row]
    return kept, main


def _reference_stds(rows: Rows, graph: _Graph, chosen: np.ndarray) -> np.ndarray:
    """For each chosen link, the root mean square over the differences that refer to it."""
    stds = rows.stds[graph.pairs, RANGE]
    stated = ~np.isnan(stds)
    squares, counts = (
        np.bincount(graph.tails[stated], part, len(graph.links))[chosen] for part in (stds[stated] ** 2, None)
    )
    return np.sqrt(squares / np.where(counts, counts, np.nan))


def make_pseudo_ranges(
    table: Table,
    rows: Rows,
    reference: np.ndarray,
    epoch: np.ndarray,
    panel: np.ndarray,
    strength: np.ndarray,
) -> None:
    """Give every anchor in a difference its arrival, in ``rows``. The other arrays run over the table's rows."""
    anchors, panels = max(rows.anchor.max(), reference.max()) + 1, panel.max() + 1
    own = (epoch * panels + panel)[rows.source] * anchors + rows.anchor
    graph = _solve(table, rows, own, own - rows.anchor + reference[rows.source], anchors * panels)
    kept, main = _merge(rows, graph, own, strength)

    # Links that are only referred to take their arrival on their own row, or else on a new one.
    referred, first = np.unique(graph.tails, return_index=True)
    is_bare = np.bincount(graph.heads, minlength=len(main))[referred] == 0
    referred, model = referred[is_bare], graph.pairs[first[is_bare]]
    arrivals, stds = graph.arrivals[referred], _reference_stds(rows, graph, referred)
    is_new, anchor = main[referred] < 0, graph.links[referred] % anchors
    places = np.where(is_new, kept.sum() + np.cumsum(is_new) - 1, (np.cumsum(kept) - 1)[main[referred]])
    del graph, own, main
    rows.keep(np.concatenate([np.flatnonzero(kept), model[is_new]]))
    rows.values[places[is_new]] = rows.stds[places[is_new]] = np.nan
    rows.anchor[places], rows.values[places, RANGE], rows.stds[places, RANGE] = anchor, arrivals, stds
