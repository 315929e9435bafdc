"""Errors against a truth, for studies and for recordings."""

from torch6d._evaluation._errors import Errors, WorldErrors
from torch6d._evaluation._truth import Match, align_truth, match_truth

__all__ = ["Errors", "Match", "WorldErrors", "align_truth", "match_truth"]
