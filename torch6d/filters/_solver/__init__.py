"""The most probable whole track, by Gauss-Newton on the filter's own models.

All steps are linearised at once (``_motion``, ``_chain``). A Kalman filter and smoother on the deviations then solve
the linear problem (``_sweeps``), with a column for each constant, whose small dense system remains (``_linear``).
``_problem`` damps and judges the steps, ``_noise`` fits noise levels, and ``_solution`` is ``Tracker.solve``.
"""

from torch6d.filters._solver._chain import Chain, Start, Trajectory, linearize_prior
from torch6d.filters._solver._linear import Posterior, column_moments, log_evidence
from torch6d.filters._solver._noise import Level, fit_noise
from torch6d.filters._solver._problem import Point, Problem, Unknown

__all__ = [
    "Chain",
    "Level",
    "Point",
    "Posterior",
    "Problem",
    "Start",
    "Trajectory",
    "Unknown",
    "column_moments",
    "fit_noise",
    "linearize_prior",
    "log_evidence",
]
