"""Scenarios, simulated runs and Monte Carlo studies."""

from torch6d import _pypose  # noqa: F401
from torch6d.simulation._factory import IndoorFactory
from torch6d.simulation._placement import place_anchors
from torch6d.simulation._scenario import Impairments, Scenario
from torch6d.simulation._scenario_file import load_scenario
from torch6d.simulation._simulate import Simulation, simulate
from torch6d.simulation._statistics import Statistics
from torch6d.simulation._study import Study, run_study

__all__ = [
    "Impairments",
    "IndoorFactory",
    "Scenario",
    "Simulation",
    "Statistics",
    "Study",
    "load_scenario",
    "place_anchors",
    "run_study",
    "simulate",
]
