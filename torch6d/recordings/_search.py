"""Chooses positive settings by likelihood. Candidates are rows, and a tracker takes them as a batch."""

from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

# A move must gain this much log-likelihood, and this share of a nat for each epoch, to be worth making.
_LEAST_GAIN, _LEAST_GAIN_IN_EPOCH = 2.0, 0.005
_MOST_ROUNDS = 8

Group = tuple[int, ...]


class Search:
    """A pattern search on a logarithmic lattice. Gates make the likelihood too rough for gradients."""

    def __init__(self, score: Callable[[Tensor], Tensor], start: Tensor, bounds: Tensor, epochs: int) -> None:
        self.best, self.best_score = start, -torch.inf
        self._score, self._bounds = score, bounds
        self._least_gain = _LEAST_GAIN + _LEAST_GAIN_IN_EPOCH * epochs
        self._seen: dict[tuple[float, ...], float] = {}

    def _scores(self, rows: Tensor) -> Tensor:
        keys = [tuple(row) for row in rows.log().round(decimals=6).tolist()]
        if new := {key: row for key, row in zip(keys, rows, strict=True) if key not in self._seen}:
            scores = self._score(torch.stack(list(new.values()))).nan_to_num(
                -torch.inf, -torch.inf, -torch.inf
            )
            self._seen.update(zip(new, scores.tolist(), strict=True))
        return torch.tensor([self._seen[key] for key in keys], dtype=torch.float64)

    def _take_best(self, rows: Tensor) -> None:
        scores = self._scores(rows)
        if scores.max() > self.best_score:
            self.best, self.best_score = rows[scores.argmax()], float(scores.max())

    def grid(self, axes: dict[Group, Sequence[float]]) -> None:
        """Try every combination, with each group's settings equal."""
        rows = self.best.repeat(len(list(product(*axes.values()))), 1)
        for row, values in zip(rows, product(*axes.values()), strict=True):
            for group, value in zip(axes, values, strict=True):
                row[list(group)] = value
        self._take_best(rows)

    def attempt(self, group: Group, values: Sequence[float]) -> None:
        """Set the group to the best of these values, if that gains enough."""
        rows = self.best.repeat(len(values), 1)
        rows[:, list(group)] = rows.new_tensor(values)[:, None]
        self._take_best(self.best[None])
        if self._scores(rows).max() > self.best_score + self._least_gain:
            self._take_best(rows)

    def climb(self, groups: Sequence[Group], factor: float, cost: float = 0.0) -> None:
        """Scale each group up and down, and go on with those that gain more than the cost."""
        moves = self.best.new_ones(2 * len(groups), len(self.best))
        for index, (group, step) in enumerate(product(groups, (factor, 1 / factor))):
            moves[index, list(group)] = step
        self._take_best(self.best[None])
        for _ in range(_MOST_ROUNDS):
            if len(moves) == 0:
                return
            rows = (self.best * moves).clamp(*self._bounds)
            gains = self._scores(rows) > self.best_score + self._least_gain + cost
            if not gains.any():
                return
            together = (self.best * moves[gains].prod(0)).clamp(*self._bounds)
            self._take_best(torch.cat([rows[gains], together[None]]))
