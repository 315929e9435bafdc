"""Turns each epoch's range differences into pseudo-ranges that share one unknown offset."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from torch6d.io._path_columns import ANGLES, RANGE, Rows
from torch6d.io._table import Table

_LINKS_IN_SOLVE = 20_000  # bounds the solver's memory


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


def to_pseudo_ranges(
    table: Table,
    rows: Rows,
    reference: np.ndarray,
    epoch: np.ndarray,
    panel: np.ndarray,
    strength: np.ndarray,
) -> Rows:
    """Give every anchor in a difference its arrival. All arrays but ``rows`` run over the table's rows."""
    anchors, panels = max(rows.anchor.max(), reference.max()) + 1, panel.max() + 1
    place = (epoch * panels + panel)[rows.source] * anchors
    own, values, stds = place + rows.anchor, rows.values, rows.stds

    # Rows of one pair are candidates: the shortest stands for the pair, and the others keep their excess.
    given = np.flatnonzero(~np.isnan(values[:, RANGE]))
    given = given[np.lexsort((values[given, RANGE], reference[rows.source[given]], own[given]))]
    starts = _firsts(own[given] * anchors + reference[rows.source[given]])
    pairs = given[starts]
    links, ends = np.unique(
        np.concatenate([own[pairs], place[pairs] + reference[rows.source[pairs]]]), return_inverse=True
    )
    (heads, tails), link_epoch = ends.reshape(2, -1), links // (anchors * panels)
    _require_connected(table, heads, tails, link_epoch, rows.source[pairs])
    differences, weights = values[pairs, RANGE], _weights(stds[pairs, RANGE], link_epoch[heads])
    arrivals = _least_squares(heads, tails, differences, weights, link_epoch)
    values[given, RANGE] += np.repeat(arrivals[heads] - differences, np.diff(starts, append=len(given)))
    stds[given, RANGE] /= np.sqrt(2)

    # An anchor's differences to several references are one path.
    main = np.full(len(links), -1)
    main[heads[_firsts(heads)]] = pairs[_firsts(heads)]
    kept = np.ones(len(own), bool)

    def merge(link: np.ndarray, other: np.ndarray) -> None:
        kept[other] = False
        for column in range(1, values.shape[1]):
            fills = np.isnan(values[main[link], column]) & ~np.isnan(values[other, column])
            for array in (values, stds):
                array[main[link[fills]], column] = array[other[fills], column]

    repeated = main[heads] != pairs
    merge(heads[repeated], pairs[repeated])

    # A reference's own row holds no difference. Of several, the strongest is the one that was timed.
    loose = np.flatnonzero(np.isnan(values[:, RANGE]) & np.isin(own, links[tails]))
    loose = loose[
        np.lexsort((-strength[rows.source[loose]], np.isnan(values[loose, ANGLES]).all(-1), own[loose]))
    ]
    loose = loose[_firsts(own[loose])]
    link = np.searchsorted(links, own[loose])
    has_row = main[link] >= 0
    joins = has_row & (np.isnan(values[main[link], ANGLES]) | np.isnan(values[loose, ANGLES])).all(-1)
    merge(link[joins], loose[joins])
    only_reference = np.flatnonzero(main < 0)
    main[link[~has_row]] = loose[~has_row]

    stated = ~np.isnan(stds[pairs, RANGE])
    squares, counts = (
        np.bincount(tails[stated], part, len(links))[only_reference]
        for part in (stds[pairs[stated], RANGE] ** 2, None)
    )
    new = np.flatnonzero(main < 0)
    named_by = np.empty(len(links), np.int64)
    named_by[tails] = pairs
    chosen = np.concatenate([np.flatnonzero(kept), named_by[new]])
    result, added = rows[chosen], slice(len(chosen) - len(new), None)
    result.anchor[added], result.values[added], result.stds[added] = links[new] % anchors, np.nan, np.nan
    main = (np.cumsum(kept) - 1)[main]
    main[new] = np.arange(len(chosen))[added]
    result.values[main[only_reference], RANGE] = arrivals[only_reference]
    result.stds[main[only_reference], RANGE] = np.sqrt(squares / np.where(counts, counts, np.nan))
    return result
