"""What a fit's data says of constants that its model may lack, from one linearisation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6d._checks import unchecked
from torch6d.filters import Belief
from torch6d.filters._layers import augmented
from torch6d.filters._solver import Chain, Problem, Start, Trajectory, column_moments, linearize_prior
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.recordings._solve._fit import Fit
from torch6d.recordings._tuning import TUNING


class Constants(NamedTuple):
    """The columns are the data, the constants, and the first moving states."""

    fit: Fit
    full: Hyperparameters
    chain: Chain
    trajectory: Trajectory
    innovations: Tensor  # [S, row, column], with unit noise
    responses: Tensor  # [S, column, 6], of a filter's pose
    information: Tensor  # [1, column, column]

    @classmethod
    def of(cls, fit: Fit, full: Hyperparameters, prior: Belief) -> "Constants":
        """``full`` has all the constants that are of interest."""
        device = fit.device
        chain = device.chain(
            full, prior, loss="cauchy", gate=device.settings.gate if device.has_candidates else None
        )
        problem, trajectory = Problem(lambda _: [chain]), fit.carried(chain.prior.states)
        found = problem.posterior(problem.point([trajectory]), moments=False).chains[0]
        filtered = found.swept.filtered
        return cls(
            fit,
            full,
            chain,
            trajectory,
            filtered.innovations[0],
            filtered.means[0, ..., :6],
            found.information,
        )

    def priors(self, models: list[Hyperparameters], first: Belief) -> tuple[Belief, Start]:
        """``[..., model]``, with all the constants; and the same as linearised."""
        with unchecked():
            priors = augmented(self.fit.device.tracker([*models, self.full]).predict, first)[..., :-1]
        return priors, linearize_prior(priors, *[part[0, 0] for part in self.trajectory])

    def moments(self, start: Start) -> tuple[Tensor, Tensor]:
        return column_moments(self.information, start, self.chain.size)

    def columns(self, state: str) -> slice:
        """Its place in the ``moments``."""
        own = self.chain.prior.states[state]
        return slice(own.start - self.chain.size, own.stop - self.chain.size)

    def repeats(self, state: str) -> float:
        """How many measurements are worth one independent one to these constants, as Cochran's Q shows.

        Each stretch of the recording is asked for its own. With white noise they agree within their spreads.
        """
        start, own = (
            linearize_prior(self.chain.prior, *[part[0, 0] for part in self.trajectory]),
            self.columns(state),
        )
        step, place, count = self.moments(start)[0][0], self.chain.prior.states[state], TUNING.stretches
        prior, squares, freedom = self.chain.prior.joint_covariance[place, place].inverse(), 0.0, 0.0
        for part in self.innovations.tensor_split(count):
            data, slopes = part[..., 0].flatten(), part[..., 1:].flatten(0, 1)
            normal, slope = slopes[:, own].mT @ slopes[:, own], slopes[:, own].mT @ (data + slopes @ step)
            squares += float(slope @ torch.linalg.solve(normal + prior, slope))
            freedom += float(torch.linalg.solve(normal + prior, normal).trace()) * (1 - 1 / count)
        return max(1.0, (squares - 2 * math.sqrt(2 * freedom)) / max(freedom, 1))
