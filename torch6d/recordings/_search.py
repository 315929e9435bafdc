"""Chooses positive settings by likelihood. Candidates are rows, and a tracker takes them as a batch."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

_MOST_ROUNDS = 8

Group = tuple[int, ...]


def lattice(row: Tensor, axes: Mapping[Group, Sequence[Any]]) -> Tensor:
    """The row with every combination of the groups' values."""
    combinations = list(product(*axes.values()))
    rows = row.repeat(len(combinations), 1)
    for group, values in zip(axes, zip(*combinations, strict=True), strict=True):
        rows[:, list(group)] = rows.new_tensor(values).reshape(len(rows), -1)
    return rows


class Search:
    """A pattern search on a logarithmic lattice. Gates make the likelihood too rough for gradients."""

    def __init__(self, score: Callable[[Tensor], Tensor], bounds: Tensor, least_gain: float) -> None:
        self._score, self._bounds, self.least_gain = score, bounds, least_gain
        self._seen: dict[tuple[float, ...], float] = {}

    def scores(self, rows: Tensor) -> Tensor:
        keys = [tuple(row) for row in rows.log().round(decimals=6).tolist()]
        if new := {key: row for key, row in zip(keys, rows, strict=True) if key not in self._seen}:
            scores = self._score(torch.stack(list(new.values()))).nan_to_num(*[-1e300] * 3)
            self._seen.update(zip(new, scores.tolist(), strict=True))
        return torch.tensor([self._seen[key] for key in keys], dtype=torch.float64)

    def score(self, row: Tensor) -> float:
        return float(self.scores(row[None]))

    def moved(self, row: Tensor, factors: Tensor) -> Tensor:
        """Only what moves is kept within bounds; the user's own values may lie outside them."""
        return (row * factors).clamp(*self._bounds).where(factors != 1, row)

    def best(self, *batches: Tensor) -> Tensor:
        rows = torch.cat([batch.reshape(-1, batch.shape[-1]) for batch in batches])
        return rows[self.scores(rows).argmax()]

    def climb(self, row: Tensor, groups: Sequence[Group], factor: float, cost: float = 0.0) -> Tensor:
        """Scale each group up and down, and go on with those that gain more than the cost."""
        moves = row.new_ones(2 * len(groups), len(row))
        for index, (group, step) in enumerate(product(groups, (factor, 1 / factor))):
            moves[index, list(group)] = step
        for _ in range(_MOST_ROUNDS if groups else 0):
            rows = torch.cat([row[None], self.moved(row, moves)])
            scores = self.scores(rows)
            gains = scores[1:] > scores[0] + self.least_gain + cost
            if not gains.any():
                break
            together = moves[gains].prod(0)
            row = self.best(rows[1:][gains], self.moved(row, together), self.moved(row, together**2))
        return row
